//! What can go wrong in a pair's network, and the repair of each. Faults may overlap.

use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::Signal;

use super::{PES, Pair, Program, igp};

/// Numbers are those of sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Both ends of the link lose their carrier.
    CustomerLink(u8),
    /// The PE's core port loses its carrier, and in a ring so does the port at the other end.
    CoreLink(u8),
    /// The core link keeps its carrier and carries nothing.
    SilentCore(u8),
    /// The core carries nothing between pe1 and pe2. Each still reaches pe3.
    PathBetweenPair,
    /// Nothing passes between two route servers, and neither is told.
    Bgp(u8, u8),
    /// The same between one route server and all others.
    AllBgp(u8),
    /// The site's links go dark, and no connection is closed. The repair boots the site.
    Power(u8),
    /// SIGKILL. The repair starts the program again.
    Killed(Program),
    /// SIGTERM. The repair starts the program again.
    Terminated(Program),
    /// SIGSTOP. The repair is SIGCONT.
    StandsStill(Program),
    /// `sidestep drain`. The repair is `sidestep undrain`.
    Drained(u8),
}

impl Fault {
    /// Whether it keeps the route servers of two sites apart.
    fn separates(self, sites: [u8; 2]) -> bool {
        match self {
            Self::Bgp(one, other) => sites.contains(&one) && sites.contains(&other),
            Self::AllBgp(site) | Self::Power(site) => sites.contains(&site),
            _ => false,
        }
    }
}

impl Pair {
    pub fn inject(&mut self, fault: Fault) -> Result<()> {
        ensure!(!self.faults.contains(&fault), "{fault:?} is there already");
        let needs_bgp = matches!(fault, Fault::Bgp(..) | Fault::AllBgp(_));
        ensure!(!(needs_bgp && self.plan.shared_server), "a shared route server speaks no BGP");
        let needs_management = needs_bgp || matches!(fault, Fault::Power(_));
        ensure!(!(needs_management && self.plan.has_igp), "a ring has no management subnet to cut");
        self.journal.note(&format!("injecting {fault:?}"));
        self.faults.push(fault);
        match fault {
            Fault::CustomerLink(pe) => self.set_customer_links(pe, false),
            Fault::CoreLink(pe) => self.set_core_link(pe, false),
            Fault::SilentCore(pe) => self.wiring.set_core_carries(pe, false),
            Fault::PathBetweenPair => self.wiring.set_pair_path(false),
            Fault::Bgp(..) | Fault::AllBgp(_) => self.update_management_paths(),
            Fault::Power(site) => self.power_off(site),
            Fault::Killed(program) => self.end(program, Signal::SIGKILL),
            Fault::Terminated(program) => self.end(program, Signal::SIGTERM),
            Fault::StandsStill(program) => self.signal(program, Signal::SIGSTOP),
            Fault::Drained(pe) => self.pe(pe)?.ask("drain").map(drop),
        }
        .with_context(|| format!("cannot inject {fault:?}"))
    }

    pub fn repair(&mut self, fault: Fault) -> Result<()> {
        ensure!(self.faults.contains(&fault), "there is no {fault:?} to repair");
        self.journal.note(&format!("repairing {fault:?}"));
        self.faults.retain(|&other| other != fault);
        match fault {
            Fault::CustomerLink(pe) => self.set_customer_links(pe, true),
            Fault::CoreLink(pe) => self.set_core_link(pe, true),
            Fault::SilentCore(pe) => self.wiring.set_core_carries(pe, true),
            Fault::PathBetweenPair => self.wiring.set_pair_path(true),
            Fault::Bgp(..) | Fault::AllBgp(_) => self.update_management_paths(),
            Fault::Power(site) => self.boot(site),
            Fault::Killed(program) | Fault::Terminated(program) => self.launch(program),
            Fault::StandsStill(program) => self.signal(program, Signal::SIGCONT),
            Fault::Drained(pe) => self.pe(pe)?.ask("undrain").map(drop),
        }
        .with_context(|| format!("cannot repair {fault:?}"))
    }

    /// Takes the customer's link to a PE down and up so many times, as fast as the kernel can.
    pub fn flap(&mut self, pe: u8, times: usize) -> Result<()> {
        self.journal.note(&format!("flapping ce{pe} {times} times"));
        let of_port = |port| format!("link set {port}{pe} down\nlink set {port}{pe} up\n");
        let flap = String::from_iter(self.access_ports(pe).map(of_port));
        self.wiring.site(pe)?.namespace.ip(&flap.repeat(times))
    }

    /// A PE that has just started has new TAPs, which are up whatever was cut before.
    pub(super) fn restate_cuts(&self, pe: u8) -> Result<()> {
        let access = self.access_ports(pe).map(|port| (Fault::CustomerLink(pe), port));
        for (fault, port) in access.chain([(Fault::CoreLink(pe), "core")]) {
            if self.faults.contains(&fault) {
                self.wiring.site(pe)?.set_link(&format!("{port}{pe}"), false)?;
            }
        }
        Ok(())
    }

    /// A PE that is not running has no TAPs.
    fn set_link(&self, pe: u8, port: &str, up: bool) -> Result<()> {
        let site = self.wiring.site(pe)?;
        if self.pe(pe).is_ok() { site.set_link(&format!("{port}{pe}"), up) } else { Ok(()) }
    }

    fn set_customer_links(&self, pe: u8, up: bool) -> Result<()> {
        self.access_ports(pe).try_for_each(|port| self.set_link(pe, port, up))
    }

    fn set_core_link(&self, pe: u8, up: bool) -> Result<()> {
        if !self.plan.has_igp {
            return self.set_link(pe, "core", up);
        }
        // Both ends at once, as on a cable.
        let (before, near) = (igp::site_before(pe), self.wiring.site(pe)?);
        let far = self.wiring.site(before)?;
        thread::scope(|scope| {
            let other = scope.spawn(|| far.set_link(&format!("onward{before}"), up));
            near.set_link(&format!("core{pe}"), up)?;
            other.join().map_err(|_| anyhow!("a thread panicked"))?
        })
    }

    fn update_management_paths(&self) -> Result<()> {
        PES.into_iter().try_for_each(|site| {
            let reaches = |other| !self.faults.iter().any(|fault| fault.separates([site, other]));
            self.wiring.set_management_paths(site, reaches)
        })
    }

    fn signal(&mut self, program: Program, signal: Signal) -> Result<()> {
        let daemon = self.running.get_mut(&self.resolve(program));
        daemon.with_context(|| format!("{program} is not running"))?.signal(signal)
    }

    fn end(&mut self, program: Program, signal: Signal) -> Result<()> {
        self.signal(program, signal)?;
        if let Some((program, mut daemon)) = self.running.remove_entry(&self.resolve(program)) {
            let status = daemon.wait();
            self.journal.keep(program, &daemon);
            let status = status?;
            ensure!(signal == Signal::SIGKILL || status.success(), "{program} ended with {status}");
        }
        Ok(())
    }

    fn programs_of(&self, site: u8) -> Vec<Program> {
        let server = (!self.plan.shared_server).then_some(Program::RouteServer(site));
        server.into_iter().chain([Program::Pe(site)]).collect()
    }

    /// The processes are held still first, so that none sees its links go and tells of it.
    fn power_off(&mut self, site: u8) -> Result<()> {
        let mut programs = self.programs_of(site);
        programs.retain(|program| self.running.contains_key(program));
        programs.iter().try_for_each(|&program| self.signal(program, Signal::SIGSTOP))?;
        self.set_customer_links(site, false)?;
        self.set_link(site, "core", false)?;
        self.update_management_paths()?;
        // A shared server would see the death of a PE on its Unix socket, so that waits for the boot.
        if self.plan.shared_server { Ok(()) } else { self.wipe(site) }
    }

    /// Kills a site's processes, and empties its folder as a reboot empties /run.
    fn wipe(&mut self, site: u8) -> Result<()> {
        for program in self.programs_of(site) {
            if self.running.contains_key(&program) {
                self.end(program, Signal::SIGKILL)?;
            }
        }
        for entry in fs::read_dir(self.wiring.site(site)?.path(""))? {
            let path = entry?.path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
        Ok(())
    }

    fn boot(&mut self, site: u8) -> Result<()> {
        self.wipe(site)?;
        self.update_management_paths()?;
        self.programs_of(site).into_iter().try_for_each(|program| self.launch(program))
    }
}
