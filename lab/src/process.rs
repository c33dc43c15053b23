//! Programs that the lab runs in the background.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command, ExitStatus},
};

use anyhow::{Context, Result, bail};
use nix::{
    sys::{
        signal::{Signal, kill},
        wait::{Id, WaitPidFlag, WaitStatus, waitid},
    },
    unistd::Pid,
};

use crate::{wait_for, wait_until};

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn start(mut command: Command, log: PathBuf) -> Result<Self> {
        let file = File::create(&log)?;
        let child = command.stdout(file.try_clone()?).stderr(file).spawn();
        let program = command.get_program().display();
        let child = child.with_context(|| format!("cannot run `{program}`: is it installed?"))?;
        Ok(Self { child, log })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Its heap and stacks. DPDK's memory is apart, and never grows.
    pub fn kilobytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        Ok(line.context("no RssAnon")?.trim_end_matches("kB").trim().parse()?)
    }

    /// Sends a signal. After SIGSTOP it waits until every thread has stopped, since the kernel lets
    /// them run on for a moment.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it is reaped, its ID may be another's.
        self.require_running()?;
        let pid = Pid::from_raw(self.id().cast_signed());
        kill(pid, signal)?;
        if signal == Signal::SIGSTOP {
            let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
            wait_until("a process to stop", || {
                Ok(waitid(Id::Pid(pid), flags)? != WaitStatus::StillAlive)
            })?;
        }
        Ok(())
    }

    pub fn pause(&mut self, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        self.signal(Signal::SIGSTOP)?;
        meanwhile()?;
        self.signal(Signal::SIGCONT)
    }

    pub fn require_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("a process has ended ({status}): {}", self.log().trim()),
            None => Ok(()),
        }
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.child.try_wait()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}
