//! The programs under test. Each has one busy thread on CPU 1, which takes frames in on memif 0 and
//! sends them out on memif 1.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use sidestep_lab::{Process, Profile, Site, Template, TunneledWorkload, Workload};

use crate::{
    binary,
    copying::Copying,
    load::{Load, retry},
    nic::{Arrival, Nic},
    protocol::Listener,
};

const SOCKET: &str = "memif.sock";

#[derive(Clone, Copy, Debug)]
pub enum Forwarder<'a> {
    Sidestep(&'a Path),
    /// With bursts of this size. It reads no header, so it shows what the ports allow.
    Testpmd(usize),
    Vpp(&'a Path),
}

/// A forwarder's end of its memifs.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It copies each frame in and out.
    Server,
    /// It shares its own buffers, which must be on hugepages.
    ZeroCopyClient,
}

impl<'a> Forwarder<'a> {
    pub fn on_copying_ports(
        self,
        workload: impl Into<TunneledWorkload>,
    ) -> Result<Runner<'a, Copying>> {
        let site = Site::new(binary())?;
        let socket = site.path(SOCKET);
        self.start(site, workload.into(), Role::Server, |frames| Copying::connect(&socket, frames))
    }

    pub fn behind_nic(
        self,
        workload: impl Into<TunneledWorkload>,
        arrival: Arrival,
    ) -> Result<Runner<'a, Nic>> {
        let site = Site::new(binary())?;
        let listener = Listener::bind(&site.path(SOCKET))?;
        let connect = |frames: &[Template]| Nic::connect(listener, frames, arrival);
        self.start(site, workload.into(), Role::ZeroCopyClient, connect)
    }

    /// Returns once it has all its routes and has forwarded a frame, and leaves it stopped.
    fn start<L>(
        self,
        site: Site,
        workload: TunneledWorkload,
        role: Role,
        connect: impl FnOnce(&[Template]) -> Result<L>,
    ) -> Result<Runner<'a, L>> {
        let frames = Vec::from_iter(workload.input());
        let mut process = site.spawn("forwarder", self.command(&site, workload, role)?)?;
        let load = connect(&frames).with_context(|| self.failure(&process))?;
        if let (Self::Sidestep(program), Profile::Routed) = (self, workload.workload.profile) {
            retry(|| require_prefixes(program, &site, workload.workload.macs))
                .with_context(|| self.failure(&process))?;
        }
        let thread = busy_thread(&process)?;
        process.signal(Signal::SIGSTOP)?;
        Ok(Runner { forwarder: self, workload, load, thread, process, _site: site })
    }

    fn failure(self, process: &Process) -> String {
        format!("{self:?} failed, and said:\n{}", process.log())
    }

    fn command(self, site: &Site, workload: TunneledWorkload, role: Role) -> Result<Command> {
        let (socket, config) = (site.path(SOCKET), site.path("config"));
        let pick = |server, client| if role == Role::Server { server } else { client };
        let [input, output] = [0, 1].map(|id| {
            let (role, socket) = (pick("server", "client,zero-copy=yes"), socket.display());
            format!("net_memif{id},role={role},id={id},socket-abstract=no,socket={socket}")
        });
        let mut command = site.namespace.command(match self {
            Self::Sidestep(program) | Self::Vpp(program) => program,
            Self::Testpmd(_) => Path::new("dpdk-testpmd"),
        });
        match self {
            Self::Sidestep(_) => {
                let memory = pick("hugepages = false", "eal_args = ['--single-file-segments']");
                let ports = workload.pe_config([&input, &output]);
                fs::write(&config, format!("{ports}[dpdk]\nworkers = [1]\n{memory}"))?;
                command.arg("run").arg(config)
            }
            // It runs until its input ends.
            Self::Testpmd(burst) => command
                .stdin(Stdio::piped())
                .args(
                    pick("-m256 --no-huge --no-shconf", "--in-memory --single-file-segments")
                        .split(' '),
                )
                .args(["-l0,1", "--no-pci", "--no-telemetry", "--vdev", &input, "--vdev", &output])
                .args(["--", "--forward-mode=io", "--total-num-mbufs=16384", "--mbcache=512"])
                .args(["--no-mlockall", "--disable-link-check", &format!("--burst={burst}")]),
            Self::Vpp(_) => {
                fs::write(
                    &config,
                    vpp_config(workload.workload, &socket, pick("master", "slave")),
                )?;
                let (folder, config) = (site.path(""), config.display());
                let (folder, id) = (folder.display(), std::process::id());
                let pages = pick("default", "default-hugepage");
                command.arg(format!(
                    "unix {{ nodaemon nosyslog runtime-dir {folder} exec {config} }} \
                     cpu {{ main-core 1 }} memory {{ main-heap-size 4G }} statseg {{ size 512M }} \
                     buffers {{ page-size {pages} }} \
                     api-segment {{ prefix sidestep-{id} }} \
                     plugins {{ plugin default {{ disable }} plugin memif_plugin.so {{ enable }} }}"
                ))
            }
        };
        Ok(command)
    }
}

/// A PE installs prefixes in batches while it forwards, so a probe may pass before it has them all.
fn require_prefixes(program: &Path, site: &Site, prefixes: u32) -> Result<()> {
    let mut show = Command::new(program);
    show.args(["show", "vrfs", "--json", "--socket"]).arg(site.path("tested.sock"));
    let vrfs: serde_json::Value = serde_json::from_slice(&show.output()?.stdout)?;
    let routes = vrfs.pointer("/0/ipv4_routes").and_then(|it| it.as_u64()).context("no VRF")?;
    // The gateway's address and its subnet are routes too.
    let wanted = u64::from(prefixes) + 2;
    ensure!(routes == wanted, "the VRF has {routes} of its {wanted} routes");
    Ok(())
}

/// VPP has no Reroute SID, so a second End.DX2 SID stands for it.
fn vpp_config(Workload { profile, macs, .. }: Workload, socket: &Path, role: &str) -> String {
    let is_from_access = matches!(profile, Profile::HEncaps | Profile::Routed);
    let (core, access) = if is_from_access { (1, 0) } else { (0, 1) };
    let socket = socket.display();
    let (core_port, access_port) = (format!("memif1/{core}"), format!("memif1/{access}"));
    let steer = |what| format!("sr steer {what} via bsid 2001:db8:1:b::1");
    let steering = if profile == Profile::Routed {
        let route = |it| steer(format!("l3 {}/24", Workload::prefix(it))) + " fib-table 1\n";
        format!(
            "ip table add 1
            set interface ip table {access_port} 1
            set interface ip address {access_port} 198.18.0.254/24
            {}",
            String::from_iter((0..macs).map(route))
        )
    } else {
        steer(format!("l2 {access_port}"))
    };
    format!(
        "create memif socket id 1 filename {socket}
        create interface memif id {core} socket-id 1 {role} hw-addr 02:00:00:00:00:01
        create interface memif id {access} socket-id 1 {role} hw-addr 00:00:5e:00:01:01
        set interface ip address {core_port} 2001:db8:f::1/64
        ip6 nd {core_port} ra-suppress
        set ip neighbor {core_port} 2001:db8:f::fe 02:00:00:00:00:fe static
        ip route add 2001:db8::/32 via 2001:db8:f::fe {core_port}
        set sr encaps source addr 2001:db8:1::1
        sr localsid address 2001:db8:1:e001:: behavior end.dx2 {access_port}
        sr localsid address 2001:db8:1:e001:aaaa:: behavior end.dx2 {access_port}
        sr policy add bsid 2001:db8:1:b::1 next 2001:db8:3:e001:: encap
        {steering}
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

pub struct Runner<'a, L> {
    forwarder: Forwarder<'a>,
    workload: TunneledWorkload,
    load: L,
    thread: PathBuf,
    process: Process,
    _site: Site,
}

impl<L: Load> Runner<'_, L> {
    /// Lets it run while `work` lasts. That gets the load, and the busy thread's folder in /proc.
    pub fn turn<T>(&mut self, work: impl FnOnce(&mut L, &Path) -> Result<T>) -> Result<T> {
        self.process.signal(Signal::SIGCONT)?;
        let outcome = work(&mut self.load, &self.thread);
        self.process.signal(Signal::SIGSTOP)?;
        outcome.with_context(|| self.forwarder.failure(&self.process))
    }

    /// Returns its frames a second in one turn.
    pub fn rate(&mut self) -> Result<f64> {
        self.turn(L::rate)
    }

    pub fn check(mut self) -> Result<()> {
        self.process.signal(Signal::SIGCONT)?;
        let expected: Vec<Template> = match self.forwarder {
            Forwarder::Testpmd(_) => self.workload.input().collect(),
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
