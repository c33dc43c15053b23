//! The programs under test. Each is a memif server with one busy thread on CPU 1, which takes
//! frames in on memif 0 and sends them out on memif 1.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use sidestep_dataplane::packet::BURST;
use sidestep_lab::{Process, Profile, Site, Template, Workload};

use crate::{binary, load::Load};

#[derive(Clone, Copy, Debug)]
pub enum Forwarder<'a> {
    Sidestep(&'a Path),
    /// It reads no header, so it shows what the ports allow.
    Testpmd,
    Vpp(&'a Path),
}

impl<'a> Forwarder<'a> {
    /// Returns once it has forwarded a frame, and leaves it stopped.
    pub fn start(self, workload: Workload) -> Result<Runner<'a>> {
        let site = Site::new(binary())?;
        let socket = site.path("memif.sock");
        let mut process = site.spawn("forwarder", self.command(&site, workload, &socket)?)?;
        let load = Load::connect(&socket, &Vec::from_iter(workload.input()));
        let load = load.with_context(|| self.failure(&process))?;
        let thread = busy_thread(&process)?;
        process.signal(Signal::SIGSTOP)?;
        Ok(Runner { forwarder: self, workload, load, thread, process, _site: site })
    }

    fn failure(self, process: &Process) -> String {
        format!("{self:?} failed, and said:\n{}", process.log())
    }

    fn command(self, site: &Site, workload: Workload, socket: &Path) -> Result<Command> {
        let [input, output] = [0, 1].map(|id| {
            let socket = socket.display();
            format!("net_memif{id},role=server,id={id},socket-abstract=no,socket={socket}")
        });
        let mut command = site.namespace.command(match self {
            Self::Sidestep(program) | Self::Vpp(program) => program,
            Self::Testpmd => Path::new("dpdk-testpmd"),
        });
        let config = site.path("config");
        match self {
            Self::Sidestep(_) => {
                let dpdk = "[dpdk]\nworkers = [1]\nhugepages = false";
                fs::write(&config, workload.pe_config([&input, &output]) + dpdk)?;
                command.arg("run").arg(config)
            }
            // It runs until its input ends.
            Self::Testpmd => command
                .stdin(Stdio::piped())
                .args(["-l0,1", "-m256", "--no-huge", "--no-pci", "--no-shconf", "--no-telemetry"])
                .args(["--vdev", &input, "--vdev", &output])
                .args(["--", "--forward-mode=io", "--total-num-mbufs=16384", "--mbcache=512"])
                .args(["--no-mlockall", "--disable-link-check", &format!("--burst={BURST}")]),
            Self::Vpp(_) => {
                fs::write(&config, vpp_config(workload.profile, socket))?;
                let (folder, config) = (site.path(""), config.display());
                let (folder, id) = (folder.display(), std::process::id());
                command.arg(format!(
                    "unix {{ nodaemon nosyslog runtime-dir {folder} exec {config} }} \
                     cpu {{ main-core 1 }} buffers {{ page-size default }} \
                     api-segment {{ prefix sidestep-{id} }} \
                     plugins {{ plugin default {{ disable }} plugin memif_plugin.so {{ enable }} }}"
                ))
            }
        };
        Ok(command)
    }
}

/// VPP has no Reroute SID, so a second End.DX2 SID stands for it.
fn vpp_config(profile: Profile, socket: &Path) -> String {
    let (core, access) = if profile == Profile::HEncaps { (1, 0) } else { (0, 1) };
    let socket = socket.display();
    let (core_port, access_port) = (format!("memif1/{core}"), format!("memif1/{access}"));
    format!(
        "create memif socket id 1 filename {socket}
        create interface memif id {core} socket-id 1 master hw-addr 02:00:00:00:00:01
        create interface memif id {access} socket-id 1 master
        set interface ip address {core_port} 2001:db8:f::1/64
        ip6 nd {core_port} ra-suppress
        set ip neighbor {core_port} 2001:db8:f::fe 02:00:00:00:00:fe static
        ip route add 2001:db8::/32 via 2001:db8:f::fe {core_port}
        set sr encaps source addr 2001:db8:1::1
        sr localsid address 2001:db8:1:e001:: behavior end.dx2 {access_port}
        sr localsid address 2001:db8:1:e001:aaaa:: behavior end.dx2 {access_port}
        sr policy add bsid 2001:db8:1:b::1 next 2001:db8:3:e001:: encap
        sr steer l2 {access_port} via bsid 2001:db8:1:b::1
        set interface state {core_port} up
        set interface state {access_port} up
        "
    )
}

/// The folder in /proc of the thread that forwards.
fn busy_thread(process: &Process) -> Result<PathBuf> {
    let is_busy = |thread: &PathBuf| {
        let name = fs::read_to_string(thread.join("comm")).unwrap_or_default();
        name.contains("worker-1") || name.contains("vpp_main")
    };
    let threads = fs::read_dir(format!("/proc/{}/task", process.id()))?;
    threads.flatten().map(|thread| thread.path()).find(is_busy).context("no worker on CPU 1")
}

pub struct Runner<'a> {
    forwarder: Forwarder<'a>,
    workload: Workload,
    load: Load,
    thread: PathBuf,
    process: Process,
    _site: Site,
}

impl Runner<'_> {
    /// Lets it run for a moment, and gives its frames a second.
    pub fn turn(&mut self) -> Result<f64> {
        self.process.signal(Signal::SIGCONT)?;
        let rate = self.load.rate(&self.thread);
        self.process.signal(Signal::SIGSTOP)?;
        rate.with_context(|| self.forwarder.failure(&self.process))
    }

    pub fn check(mut self) -> Result<()> {
        self.process.signal(Signal::SIGCONT)?;
        let expected: Vec<Template> = match self.forwarder {
            Forwarder::Testpmd => self.workload.input().collect(),
            Forwarder::Sidestep(_) | Forwarder::Vpp(_) => self.workload.output().collect(),
        };
        self.load.check(&expected).with_context(|| self.forwarder.failure(&self.process))?;
        // VPP removes its shared memory only if it is asked to stop.
        if let Forwarder::Vpp(_) = self.forwarder {
            self.process.signal(Signal::SIGTERM)?;
            self.process.wait()?;
        }
        Ok(())
    }
}
