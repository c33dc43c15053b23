//! The namespace in which the PEs run, and their wiring.
//!
//! A TAP that is moved to another namespace reads as down for good. So TAPs stay here, and Linux
//! bridges join them to each other and to the hosts' veths.

use std::{
    fs,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, anyhow};
use nix::{
    sched::{CpuSet, sched_getaffinity},
    unistd::Pid,
};
use tempfile::TempDir;

use crate::{Daemon, Fabric, Host, Namespace, Process, wait_until};

pub struct Site {
    pub namespace: Namespace,
    /// How the PEs that share this site reach each other.
    pub(crate) fabric: Fabric,
    binary: PathBuf,
    folder: TempDir,
}

impl Site {
    /// `binary` is `sidestep`.
    pub fn new(binary: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("sidestep-").tempdir()?;
        let (namespace, fabric) = (Namespace::new()?, Fabric::default());
        Ok(Self { namespace, fabric, binary: binary.to_owned(), folder })
    }

    /// The CPUs that this process may use.
    pub fn cpus() -> Result<Vec<usize>> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        Ok((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
    }

    /// A path in the site's own folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn spawn(&self, name: &str, mut command: Command) -> Result<Process> {
        // DPDK would otherwise leave a folder in /var/run.
        command.env("RUNTIME_DIRECTORY", self.folder.path()).current_dir(self.folder.path());
        Process::start(command, self.path(&format!("{name}.log")))
    }

    /// Runs `sidestep VERB NAME.toml` until it answers on `NAME.sock`.
    pub fn start(&self, verb: &str, name: &str, config: &str) -> Result<Daemon> {
        let (file, socket) =
            (self.path(&format!("{name}.toml")), self.path(&format!("{name}.sock")));
        fs::write(&file, config)?;
        let mut command = self.namespace.command(&self.binary);
        command.arg(verb).arg(file);
        let mut process = self.spawn(name, command)?;
        wait_until(&format!("{name} to start"), || {
            process.require_running().map_err(|error| anyhow!("{name} did not start: {error}"))?;
            Ok(UnixStream::connect(&socket).is_ok())
        })?;
        Ok(Daemon { process, binary: self.binary.clone(), socket })
    }

    /// The keys under `[route_server]` by which PEs reach that of `start_route_server`.
    pub const ROUTE_SERVER: &str = "kind = 'sidestep'\naddress = 'unix:route-server.sock'";

    pub fn start_route_server(&self) -> Result<Daemon> {
        let config = "router_id = '192.0.2.254'\nasn = 65000\ngrpc = 'unix:route-server.sock'";
        self.start("route-server", "route-server", config)
    }

    /// A Linux bridge.
    pub fn switch(&self, name: &str, ports: &[&str]) -> Result<()> {
        self.namespace.ip(&format!("link add {name} up type bridge mcast_snooping 0"))?;
        ports.iter().try_for_each(|port| self.plug(port, name))
    }

    /// The long queue lets a PE on a busy machine fall behind without loss.
    pub fn plug(&self, port: &str, switch: &str) -> Result<()> {
        self.plug_with(port, switch, "")
    }

    /// `options` are those of `ip link set type bridge_slave`.
    pub(crate) fn plug_with(&self, port: &str, switch: &str, options: &str) -> Result<()> {
        // A TAP has 256 qdiscs. To lengthen them all, the kernel would clear over 100 MB and let
        // nothing else run on that CPU meanwhile.
        self.namespace.run(&format!("tc qdisc replace dev {port} root noqueue"))?;
        let mut lines = format!("link set {port} master {switch} txqueuelen 20000");
        if !options.is_empty() {
            lines += &format!("\nlink set {port} type bridge_slave {options}");
        }
        self.namespace.ip(&lines)
    }

    /// A kernel host, whose link ends here as `name`.
    pub fn host(&self, name: &str, number: u8) -> Result<Host> {
        Host::new(&self.namespace, name, number)
    }

    pub fn set_link(&self, name: &str, up: bool) -> Result<()> {
        self.namespace.ip(&format!("link set {name} {}", if up { "up" } else { "down" }))
    }
}
