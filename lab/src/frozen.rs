//! Holding one thread of a process still, as a debugger does.

use std::fs;

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::{
        ptrace,
        wait::{WaitPidFlag, waitpid},
    },
    unistd::Pid,
};

use crate::Process;

/// The thread goes on when this is dropped.
pub struct Frozen(Pid);

impl Process {
    /// Takes the first thread whose name starts so. The control thread has the program's name.
    pub fn freeze(&self, name: &str) -> Result<Frozen> {
        let mut tasks = fs::read_dir(format!("/proc/{}/task", self.id()))?.flatten();
        let task = tasks.find(|task| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|comm| comm.starts_with(name))
        });
        let id = task.context("no such thread")?.file_name().to_string_lossy().parse()?;
        let thread = Pid::from_raw(id);
        ptrace::seize(thread, ptrace::Options::empty()).context("cannot trace a thread")?;
        let frozen = Frozen(thread);
        ptrace::interrupt(thread)?;
        match waitpid(thread, Some(WaitPidFlag::__WALL)) {
            // It has stopped for TAP's real-time signal, which nix cannot name.
            Ok(_) | Err(Errno::EINVAL) => Ok(frozen),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = ptrace::detach(self.0, None);
    }
}
