//! The namespaces of a pair's network, and the cables between them.
//!
//! A TAP must stay in its PE's namespace. So a cable is a bridge there that learns nothing, with
//! the TAP as one port and a veth to the far end as the other. It outlives the PE and its TAPs.

use std::{net::Ipv4Addr, path::Path};

use anyhow::{Context, Result};

use super::{PES, PairPlan, igp};
use crate::{Capture, Fabric, Host, Namespace, Site, Transport};

/// The core router's number on the core's subnet. It has that address on each of its links.
pub(super) const ROUTER: u8 = 0xfe;
/// The link of the customer's switch that leads to its host.
pub(super) const HOST_PORT: &str = "host";
/// A bridge port's option, without which LACPDUs end at the bridge.
const PASS_LACP: &str = "group_fwd_mask 4";

pub(super) fn management_address(site: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, site)
}

/// What joins the PEs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Core {
    /// Linux, as an IP router.
    Router,
    /// A Linux bridge, on which the PEs are each other's next hops. It is for MPLS on Ethernet,
    /// which many kernels cannot route.
    Switch,
    /// The PEs themselves: see `igp`.
    Ring,
}

impl Core {
    pub fn of(plan: &PairPlan, fabric: Fabric) -> Self {
        match (plan.has_igp, fabric.transport()) {
            (true, _) => Self::Ring,
            (false, Transport::Mpls) => Self::Switch,
            (false, _) => Self::Router,
        }
    }
}

pub(super) struct Wiring {
    pub fabric: Fabric,
    pub core: Core,
    sites: Vec<Site>,
    /// Has the management switch, and the shared route server if there is one.
    pub management: Site,
    /// Has the customer's switch, whose uplinks are `ce1` and `ce2`.
    pub customer: Site,
    /// Its links are `core1` to `core3`.
    router: Namespace,
}

impl Wiring {
    pub fn new(binary: &Path, plan: &PairPlan, fabric: Fabric) -> Result<Self> {
        let site = |number| match &plan.other_binary {
            Some((chosen, other)) if *chosen == number => Site::new(other),
            _ => Site::new(binary),
        };
        let this = Self {
            fabric,
            core: Core::of(plan, fabric),
            sites: PES.into_iter().map(site).collect::<Result<_>>()?,
            management: Site::new(binary)?,
            customer: Site::new(binary)?,
            router: Namespace::new()?,
        };
        this.management.switch("management", &[])?;
        match this.core {
            Core::Router if fabric.is_ipv6() => {
                this.router.sysctl("ipv6/conf/all/forwarding", "1")?
            }
            Core::Router => this.router.sysctl("ipv4/ip_forward", "1")?,
            Core::Switch => this.router.ip("link add core up type bridge mcast_snooping 0")?,
            Core::Ring => {}
        }
        for number in PES {
            match this.core {
                Core::Router => this.join_router(number)?,
                Core::Switch => this.join_switch(number)?,
                Core::Ring => this.join_ring(number)?,
            }
            if this.core != Core::Ring {
                this.join_management(number)?;
            }
        }
        for number in [1, 2] {
            this.lay_cable(number, "ce", &this.customer.namespace)?;
        }
        Ok(this)
    }

    pub fn site(&self, number: u8) -> Result<&Site> {
        let index = PES.iter().position(|&pe| pe == number);
        index.and_then(|index| self.sites.get(index)).context("the sites are 1, 2 and 3")
    }

    /// Makes the customer's host and the remote one.
    pub fn hosts(&self) -> Result<(Host, Host)> {
        let site = self.site(3)?;
        let remote = site.host("remote", 3)?;
        site.switch("ce-cable", &["remote"])?;
        site.namespace.ip("link set ce-cable type bridge ageing_time 0")?;
        // With this MAC, pe3 hashes the two flows of known unicast to both PEs. A test checks that.
        Ok((self.customer.host(HOST_PORT, 2)?, remote))
    }

    /// Plugs in the TAPs of a PE that has just started. The core comes last, so that the PE cannot
    /// attract traffic before it has a way to the customer.
    pub fn plug_in(&self, pe: u8, access_ports: impl Iterator<Item = &'static str>) -> Result<()> {
        let site = self.site(pe)?;
        for port in access_ports {
            site.plug_with(&format!("{port}{pe}"), &format!("{port}-cable"), PASS_LACP)?;
        }
        if self.core == Core::Ring {
            for port in ["ce", "core", "onward"] {
                site.namespace.sysctl(&format!("ipv6/conf/{port}{pe}/disable_ipv6"), "1")?;
            }
            site.plug(&format!("onward{pe}"), "onward-cable")?;
        }
        site.plug(&format!("core{pe}"), "core-cable")
    }

    /// Both ends of the cable keep their carrier.
    pub fn set_core_carries(&self, pe: u8, carries: bool) -> Result<()> {
        let state = if carries { "up" } else { "down" };
        self.site(pe)?.namespace.ip(&format!("link set core-cable {state}"))
    }

    /// Has the core forward between pe1 and pe2, or discard that traffic in silence.
    pub fn set_pair_path(&self, carries: bool) -> Result<()> {
        if self.core == Core::Switch {
            let state = if carries { "off" } else { "on" };
            let isolate = |pe| format!("link set core{pe} type bridge_slave isolated {state}");
            return self.router.ip(&[1, 2].map(isolate).join("\n"));
        }
        let verb = if carries { "del" } else { "add" };
        let family = if self.fabric.is_ipv6() { "-6" } else { "-4" };
        for (from, to) in [(1, 2), (2, 1)] {
            let rule = format!("iif core{from} to {} blackhole", self.fabric.prefix(to));
            self.router.run(&format!("ip {family} rule {verb} {rule}"))?;
        }
        Ok(())
    }

    /// Says which other sites a site's management traffic reaches. What it sends to the rest goes
    /// to a MAC that nobody has, so that neither end gets an error.
    pub fn set_management_paths(&self, site: u8, reaches: impl Fn(u8) -> bool) -> Result<()> {
        let entry = |other| {
            let (address, station) =
                (management_address(other), if reaches(other) { other } else { 0 });
            format!("neighbour replace {address} lladdr 02:aa:00:00:00:0{station} dev management")
        };
        let entries: Vec<_> = PES.into_iter().filter(|&other| other != site).map(entry).collect();
        self.site(site)?.namespace.ip(&entries.join("\n"))
    }

    /// Records the far ends of the cables.
    pub fn capture_cables(&self) -> Result<Vec<(&'static str, Capture)>> {
        let core = ["core1", "core2", "core3"].map(|link| (link, &self.router));
        let access = ["ce1", "ce2"].map(|link| (link, &self.customer.namespace));
        let capture = |(link, namespace)| Ok((link, Capture::start(namespace, link)?));
        core.into_iter().chain(access).map(capture).collect()
    }

    /// The far end gets the name of the PE's TAP, such as `core1`.
    pub fn lay_cable(&self, pe: u8, port: &str, far_end: &Namespace) -> Result<()> {
        let site = self.site(pe)?;
        site.switch(&format!("{port}-cable"), &[])?;
        site.namespace.ip(&format!(
            "link set {port}-cable type bridge ageing_time 0
            link add {port}-veth up mtu 9000 type veth peer {port}{pe} mtu 9000 netns {}
            link set {port}-veth master {port}-cable
            link set {port}-veth type bridge_slave {PASS_LACP}",
            far_end.path()
        ))?;
        far_end.ip(&format!("link set {port}{pe} up"))
    }

    fn join_router(&self, pe: u8) -> Result<()> {
        self.lay_cable(pe, "core", &self.router)?;
        let family = if self.fabric.is_ipv6() { "ipv6" } else { "ipv4" };
        if self.fabric.is_ipv6() {
            self.router.sysctl(&format!("ipv6/conf/core{pe}/accept_dad"), "0")?;
            self.router.sysctl(&format!("ipv6/conf/core{pe}/disable_ipv6"), "0")?;
        }
        // Linux would keep seconds of traffic for a neighbour that is away, and deliver it late.
        self.router.sysctl(&format!("{family}/neigh/core{pe}/unres_qlen_bytes"), "0")?;
        let [ours, theirs] = [ROUTER, pe].map(|station| self.fabric.core_address(station));
        let flags = if self.fabric.is_ipv6() { "nodad" } else { "" };
        self.router.ip(&format!(
            "address add {ours} dev core{pe} {flags}
            route add {theirs} dev core{pe}
            route add {} via {theirs} dev core{pe}",
            self.fabric.prefix(pe)
        ))
    }

    fn join_switch(&self, pe: u8) -> Result<()> {
        self.lay_cable(pe, "core", &self.router)?;
        self.router.ip(&format!("link set core{pe} master core"))
    }

    fn join_ring(&self, pe: u8) -> Result<()> {
        let before = self.site(igp::site_before(pe))?;
        self.lay_cable(pe, "core", &before.namespace)?;
        before.switch("onward-cable", &[&format!("core{pe}")])?;
        before.namespace.ip("link set onward-cable type bridge ageing_time 0")
    }

    fn join_management(&self, number: u8) -> Result<()> {
        let site = &self.site(number)?.namespace;
        self.management.namespace.ip(&format!(
            "link add site{number} up master management type veth \
             peer management address 02:aa:00:00:00:0{number} netns {}",
            site.path()
        ))?;
        let address = management_address(number);
        site.ip(&format!("address add {address}/24 dev management\nlink set management up"))?;
        // The kernel outlives a site's loss of power. It must soon forget the connections of the
        // dead processes, or it would close them once the power is back.
        site.sysctl("ipv4/tcp_orphan_retries", "1")?;
        self.set_management_paths(number, |_| true)
    }
}
