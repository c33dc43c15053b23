//! A PE's configuration, checked and with its defaults filled in.

mod eal;
mod evpn;
mod file;
mod instances;
mod lacp;
mod ranges;
mod reload;
pub(crate) mod route_client;
mod route_server;
mod services;
mod slots;
mod source;
#[cfg(test)]
pub(crate) mod tests;
mod time;
mod tls;
mod underlay;
mod values;
mod warnings;

use std::{
    net::{Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub(crate) use evpn::{Evpn, Mode, Segment};
pub(crate) use instances::Instance;
use ipnet::Ipv6Net;
pub(crate) use route_server::{BgpPeerConfig, ServerConfig};
use sidestep_dataplane::{
    dpdk::PortSettings,
    tables::{Attachment, CircuitId, DestinationId, Gate, Locator, PortId, ServiceId},
    wire::{Mac, ethernet::Tagging},
    worker::Poll,
};
pub(crate) use slots::Slots;
use source::Fault;
pub use time::parse_time;
pub(crate) use underlay::Prefixes;

use crate::Error;

pub const DEFAULT_SOCKET: &str = "/run/sidestep/sidestep.sock";

#[derive(Debug)]
pub struct Config {
    /// Where a reload reads it from.
    pub(crate) path: PathBuf,
    pub(crate) node: Node,
    pub(crate) dpdk: Dpdk,
    /// Where Prometheus metrics are served, if anywhere.
    pub(crate) metrics: Option<SocketAddr>,
    /// Each list is in the order of its IDs.
    pub(crate) ports: Vec<Port>,
    pub(crate) routes: Vec<Route>,
    pub(crate) prefixes: Prefixes,
    pub(crate) services: Slots<Service>,
    pub(crate) circuits: Slots<Circuit>,
    /// `None` if every remote SID is written down.
    pub(crate) evpn: Option<Arc<Evpn>>,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub name: String,
    pub address: Ipv6Addr,
    pub locator: Locator,
    pub block_length: u8,
    pub sid_sources: Vec<Ipv6Net>,
    pub source_entropy_bits: u8,
    pub socket: PathBuf,
}

#[derive(Debug)]
pub(crate) struct Dpdk {
    pub workers: Vec<usize>,
    pub poll: Poll,
    pub hugepages: bool,
    pub eal_args: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Core,
    Access,
}

#[derive(Debug)]
pub(crate) struct Port {
    pub id: PortId,
    pub role: Role,
    pub settings: PortSettings,
    pub address: Option<Ipv6Net>,
    pub flow_control: bool,
    /// It may forward while its partner speaks no LACP.
    pub lacp_fallback: bool,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub prefix: Ipv6Net,
    pub port: PortId,
    pub via: Ipv6Addr,
    pub mac: Option<Mac>,
}

#[derive(Debug)]
pub(crate) struct Service {
    pub id: ServiceId,
    pub evi: u32,
    pub function: u16,
    pub circuits: Vec<CircuitId>,
    pub kind: Kind,
    /// With EVPN.
    pub instance: Option<Instance>,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Bridge(Bridge),
    Vpws,
}

#[derive(Debug)]
pub(crate) struct Bridge {
    pub flood_function: u16,
    pub remote_macs: Vec<(Mac, Ipv6Addr)>,
    pub mac_limit: usize,
    pub mac_age: Duration,
    pub proxy_arp: bool,
    pub neighbor_limit: usize,
    pub neighbor_age: Duration,
}

#[derive(Debug)]
pub(crate) struct Circuit {
    pub id: CircuitId,
    pub name: String,
    pub attachment: Attachment,
    pub tagging: Tagging,
    /// Of a VPWS: its port is held down while the far end is down.
    pub link_loss_forwarding: bool,
    /// The V of the DF election.
    pub election_tag: u32,
    pub macs: Vec<Mac>,
    pub gate: Gate,
    pub backup_sid: Option<Ipv6Addr>,
    /// A bridge's flood SIDs, or the remote SID of a VPWS.
    pub remote_sids: Vec<Ipv6Addr>,
    pub limits: Limits,
}

/// What one customer may take of a bridge.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub macs: usize,
    pub neighbors: usize,
    /// Flooded frames a second.
    pub storm: Option<u32>,
}

/// Checks the config of a PE or of a route server, and returns its summary.
pub fn check(path: &Path) -> Result<String, Error> {
    Ok(check_with_warnings(path)?.0)
}

/// Returns the summary, and what is valid but unlikely to be meant.
pub fn check_with_warnings(path: &Path) -> Result<(String, Vec<String>), Error> {
    check_bytes(path, &source::read(path)?)
}

pub(crate) fn check_bytes(path: &Path, bytes: &[u8]) -> Result<(String, Vec<String>), Error> {
    source::interpret(path, bytes, |text, folder| match Config::parse(text, folder) {
        Err(_) if route_server::is_for_server(text) => {
            Ok((ServerConfig::parse(text, folder)?.summary(), Vec::new()))
        }
        config => config.map(|config| (config.summary(), config.warnings())),
    })
}

pub(crate) fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Config {
    /// Needs neither DPDK nor privileges. An error names the file, the line and the cause.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Ok(Self { path: path.to_owned(), ..source::load(path, Self::parse)? })
    }

    fn parse(text: &str, folder: &Path) -> Result<Self, Fault> {
        let mut file: file::File = toml::from_str(text).map_err(|error| {
            let misplaced = "this is a route server's config: give it to `sidestep route-server`";
            if route_server::is_for_server(text) {
                Fault::within(0..0, misplaced)
            } else {
                error.into()
            }
        })?;
        ranges::expand(&mut file)?;
        let mut config = underlay::check(&file, folder)?;
        config.evpn = evpn::check(&file, &config, folder)?.map(Arc::new);
        lacp::check(&file, &mut config)?;
        services::check(&file, &mut config)?;
        instances::check(&file, &mut config)?;
        Ok(config)
    }

    /// One line that shows the file was understood.
    pub fn summary(&self) -> String {
        let ports = count(self.ports.len(), "port");
        let services = count(self.services.count(), "service");
        format!(
            "{}: {ports}, {services}, {}",
            self.node.name,
            count(self.circuits.count(), "circuit")
        )
    }

    pub(crate) fn service(&self, id: ServiceId) -> Option<&Service> {
        self.services.get(id)
    }

    /// The segment that a port is attached to.
    pub(crate) fn segment(&self, port: PortId) -> Option<&Segment> {
        self.evpn.as_ref()?.segments.get(&port)
    }

    pub(crate) fn segment_of(&self, circuit: &Circuit) -> Option<&Segment> {
        self.segment(circuit.attachment.port).filter(|it| it.covers(circuit.attachment.kind))
    }

    pub(crate) fn segment_under(&self, circuit: CircuitId) -> Option<&Segment> {
        self.segment_of(self.circuit(circuit)?)
    }

    pub(crate) fn port_name(&self, port: PortId) -> &str {
        self.ports.get(usize::from(port)).map_or("", |port| &port.settings.name)
    }

    pub(crate) fn circuits_on(&self, port: PortId) -> impl Iterator<Item = &Circuit> {
        self.circuits.iter().filter(move |circuit| circuit.attachment.port == port)
    }

    /// Why frames cannot be sent to a SID, if they cannot.
    pub(crate) fn why_unreachable(&self, sid: Ipv6Addr) -> Option<String> {
        if self.node.locator.contains(&sid.octets()) {
            return Some(format!("{sid} is in this node's own locator: use a SID of another PE"));
        }
        (!self.prefixes.cover(sid)).then(|| format!("no [[route]] leads to {sid}: add one"))
    }

    pub(crate) fn circuit(&self, id: CircuitId) -> Option<&Circuit> {
        self.circuits.get(id)
    }
}

impl Circuit {
    /// Returns the ID of the destination that holds a circuit's flood list, or its VPWS's far end.
    /// Circuits have the even IDs and remote MACs the odd ones, so that either number can grow.
    fn destination(id: CircuitId) -> DestinationId {
        DestinationId(2 * u32::from(id.0))
    }
}

impl Service {
    pub fn bridge(&self) -> Option<&Bridge> {
        match &self.kind {
            Kind::Bridge(bridge) => Some(bridge),
            Kind::Vpws => None,
        }
    }

    /// Of its service SID.
    pub fn behavior_name(&self) -> &'static str {
        if self.bridge().is_some() { "End.DT2U" } else { "End.DX2" }
    }

    pub fn kind_name(&self) -> &'static str {
        if self.bridge().is_some() { "bridge" } else { "vpws" }
    }
}
