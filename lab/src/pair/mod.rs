//! A pair of PEs as docs/deployment.md sets it up, and a remote PE, at their default timers.
//!
//! ```text
//!            ┌─ ce1 ─ pe1 ─ core1 ─┐
//! customer ──┤                     ├─ router ─ core3 ─ pe3 ─ ce3 ── remote
//!            └─ ce2 ─ pe2 ─ core2 ─┘
//! ```
//!
//! Each PE and its route server share a site, which is a namespace of its own. The servers form an
//! iBGP mesh on a management subnet, which does not cross the core. `wiring::Core` has
//! the other kinds of core.

mod customer;
mod faults;
mod health;
mod igp;
mod journal;
mod mixed;
mod plan;
mod streams;
mod wiring;

use std::{collections::BTreeMap, fmt, fs, path::Path};

use anyhow::{Context, Result, ensure};
use customer::Switch;
pub use faults::Fault;
use journal::Journal;
pub use mixed::MIXED_VLANS;
use mixed::SecondCustomer;
pub use plan::PairPlan;
pub use streams::{Cost, Direction, Kind, Outcome, Report, Streams};
use wiring::Wiring;

use crate::{Capture, Daemon, Fabric, Host, Mode, Process, Site, Subnet, Transport};

const PES: [u8; 3] = [1, 2, 3];

/// A process of the network, by the number of its site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    Pe(u8),
    /// If the PEs share one server, every number means that one.
    RouteServer(u8),
}

impl fmt::Display for Program {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Pe(number) => write!(out, "pe{number}"),
            Self::RouteServer(number) => write!(out, "rs{number}"),
        }
    }
}

pub struct Pair {
    pub customer: Host,
    pub remote: Host,
    pub plan: PairPlan,
    running: BTreeMap<Program, Daemon>,
    /// Those that are yet to be repaired.
    faults: Vec<Fault>,
    journal: Journal,
    /// FRR's daemons, if the core runs IS-IS.
    routers: Vec<Process>,
    switch: Switch,
    /// Only a mixed pair has one.
    second: Option<SecondCustomer>,
    wiring: Wiring,
}

impl Pair {
    /// Returns once the network is ready to carry traffic. `binary` is `sidestep`.
    pub fn start(binary: &Path, plan: PairPlan) -> Result<Self> {
        Self::start_on(binary, plan, Fabric::default())
    }

    /// The same on any transport.
    pub fn start_on(binary: &Path, plan: PairPlan, fabric: Fabric) -> Result<Self> {
        Self::start_with(binary, plan, fabric, None)
    }

    /// The same with the further services of `MIXED_VLANS`, and a VRF that routes untagged frames
    /// between `Subnet::CUSTOMER` and `Subnet::REMOTE`.
    pub fn start_mixed(binary: &Path, plan: PairPlan) -> Result<Self> {
        let this = Self::start_with(binary, plan, Fabric::default(), Some(Site::new(binary)?))?;
        Subnet::CUSTOMER.join(&this.customer)?;
        Subnet::REMOTE.join(&this.remote)?;
        Ok(this)
    }

    fn start_with(
        binary: &Path,
        plan: PairPlan,
        fabric: Fabric,
        second: Option<Site>,
    ) -> Result<Self> {
        ensure!(plan.mode != Mode::SingleFlowActive, "this network has no ring");
        ensure!(
            !(plan.has_igp && fabric.transport() == Transport::Mpls),
            "nothing in this ring switches labels: use MPLS in UDP"
        );
        let wiring = Wiring::new(binary, &plan, fabric)?;
        let (customer, remote) = wiring.hosts()?;
        // Only now, so that no cable gets an address.
        for number in PES.into_iter().filter(|_| plan.has_igp) {
            igp::prepare(wiring.site(number)?, fabric, number)?;
        }
        let switch = Switch::start(&wiring, plan.has_lag())?;
        let second = second.map(|site| SecondCustomer::start(&wiring, site)).transpose()?;
        let (running, faults, journal, routers) = Default::default();
        let mut this = Self {
            customer,
            remote,
            plan,
            running,
            faults,
            journal,
            routers,
            switch,
            second,
            wiring,
        };
        for program in this.route_servers().into_iter().chain(PES.map(Program::Pe)) {
            this.launch(program)?;
        }
        for number in PES.into_iter().filter(|_| this.plan.has_igp) {
            this.routers.extend(igp::start(this.wiring.site(number)?, fabric, number)?);
        }
        this.converge().map_err(|error| error.context(this.log()))?;
        Ok(this)
    }

    pub fn fabric(&self) -> Fabric {
        self.wiring.fabric
    }

    /// Returns the multihomed host that has a VLAN.
    pub fn customer_on(&self, vlan: u16) -> &Host {
        let second = self.second.as_ref().filter(|_| vlan == mixed::SECOND_VLAN);
        second.map_or(&self.customer, |second| &second.host)
    }

    /// Returns a PE's access ports.
    fn access_ports(&self, pe: u8) -> impl Iterator<Item = &'static str> + use<> {
        let has_second = self.second.is_some() && pe != 3;
        ["ce"].into_iter().chain(has_second.then_some(mixed::SECOND_PORT))
    }

    /// Fails if that process is not running.
    pub fn daemon(&self, program: Program) -> Result<&Daemon> {
        self.running
            .get(&self.resolve(program))
            .with_context(|| format!("{program} is not running"))
    }

    pub fn pe(&self, number: u8) -> Result<&Daemon> {
        self.daemon(Program::Pe(number))
    }

    /// Each server once.
    pub fn route_servers(&self) -> Vec<Program> {
        let mut servers = PES.map(|number| self.resolve(Program::RouteServer(number))).to_vec();
        servers.dedup();
        servers
    }

    /// Has a PE reload its config, with `more` at the end of it. Returns what the command printed.
    pub fn reload(&mut self, pe: u8, more: &str) -> Result<String> {
        self.journal.note(&format!("reloading pe{pe}"));
        let file = self.wiring.site(pe)?.path(&format!("pe{pe}.toml"));
        fs::write(file, self.pe_config(pe)? + more)?;
        self.pe(pe)?.ask("reload")
    }

    /// Counts the frames that the customer's LAG has refused, on members that were not collecting.
    pub fn discarded_by_lag(&self) -> u64 {
        self.switch.discarded()
    }

    /// Records each of the PEs' links, by name. The incoming frames are those that the PE sent.
    pub fn capture_links(&self) -> Result<Vec<(&'static str, Capture)>> {
        let mut links = self.wiring.capture_cables()?;
        links.push(("ce3", self.remote.capture()?));
        Ok(links)
    }

    /// What every process has logged, also in earlier lives, and the faults, in order of time.
    pub fn log(&self) -> String {
        self.journal.merge(&self.running)
    }

    fn resolve(&self, program: Program) -> Program {
        match program {
            Program::RouteServer(_) if self.plan.shared_server => Program::RouteServer(0),
            _ => program,
        }
    }

    fn pe_config(&self, pe: u8) -> Result<String> {
        let shared = self.wiring.management.path("route-server.sock");
        let socket = if self.plan.shared_server { &shared } else { Path::new("route-server.sock") };
        self.plan.pe_config(self.fabric(), pe, socket, self.second.is_some())
    }

    fn launch(&mut self, program: Program) -> Result<()> {
        let daemon = match program {
            Program::RouteServer(_) if self.plan.shared_server => {
                self.wiring.management.start_route_server()?
            }
            Program::RouteServer(number) => {
                let config = self.plan.server_config(self.fabric(), number)?;
                self.wiring.site(number)?.start("route-server", "route-server", &config)?
            }
            Program::Pe(number) => {
                let site = self.wiring.site(number)?;
                let pe = site.start("run", &program.to_string(), &self.pe_config(number)?)?;
                self.restate_cuts(number)?;
                self.wiring.plug_in(number, self.access_ports(number))?;
                pe
            }
        };
        self.running.insert(self.resolve(program), daemon);
        Ok(())
    }
}
