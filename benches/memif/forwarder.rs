//! The programs under test. Each is a memif server with one busy thread on CPU 1.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result};
use sidestep_dataplane::packet::BURST;

use crate::{
    load::Load,
    works::{self, Work},
};

#[derive(Clone, Copy, Debug)]
pub enum Forwarder {
    Sidestep,
    /// It reads no header, so it shows what the ports allow.
    Testpmd,
}

impl Forwarder {
    /// Starts it afresh, and gives the frames per second of one run whose output was right.
    pub fn measure(self, work: &Work) -> Result<f64> {
        let folder = tempfile::tempdir()?;
        let (socket, log) = (folder.path().join("memif.sock"), folder.path().join("log"));
        let mut command = self.command(work, &socket)?;
        let output = File::create(&log)?;
        // testpmd runs until its input ends.
        command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output);
        let process = Process(command.spawn().with_context(|| format!("cannot start {self:?}"))?);

        let run = || {
            let mut load = Load::connect(&socket, &work.input)?;
            let rate = load.rate(&process.worker()?)?;
            match self {
                Self::Sidestep => load.check(&work.output, works::same_but_for_flow_label)?,
                Self::Testpmd => load.check(&work.input, <[u8]>::eq)?,
            }
            anyhow::Ok(rate)
        };
        run().with_context(|| {
            format!("{self:?} failed, and said:\n{}", fs::read_to_string(&log).unwrap_or_default())
        })
    }

    fn command(self, work: &Work, socket: &Path) -> Result<Command> {
        let device = |id: usize| {
            let socket = socket.display();
            format!("net_memif{id},role=server,id={id},socket-abstract=no,socket={socket}")
        };
        Ok(match self {
            Self::Sidestep => {
                let config = socket.with_file_name("pe.toml");
                fs::write(&config, work.config(device))?;
                let mut command = Command::new(env!("CARGO_BIN_EXE_sidestep"));
                command.arg("run").arg(config);
                command
            }
            Self::Testpmd => {
                let mut command = Command::new("dpdk-testpmd");
                command
                    .args([
                        "-l0,1",
                        "-m256",
                        "--no-huge",
                        "--no-pci",
                        "--no-shconf",
                        "--no-telemetry",
                    ])
                    .args([0, 1].map(|id| format!("--vdev={}", device(id))))
                    .args(["--", "--forward-mode=io", "--total-num-mbufs=16384", "--mbcache=256"])
                    .args(["--no-mlockall", "--disable-link-check", &format!("--burst={BURST}")]);
                command
            }
        })
    }
}

struct Process(Child);

impl Process {
    /// The folder in /proc of the thread that forwards.
    fn worker(&self) -> Result<PathBuf> {
        let is_worker = |thread: &PathBuf| {
            fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.contains("worker-1"))
        };
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id()))?;
        threads.flatten().map(|thread| thread.path()).find(is_worker).context("no worker on CPU 1")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
