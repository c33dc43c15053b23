//! The configs of a PE and of a route server, checked and with their defaults filled in.
//!
//! `source` reads the text and `file` parses it into the keys as written. `node`, `underlay`,
//! `sids`, `policies`, `evpn`, `border`, `lacp`, `services`, `vrfs` and `instances` then check it, in that
//! order, and build the `Config` below. `services` has the help of `transport`, `labels`, `circuits`,
//! `remotes` and `pbb`.

mod bfd;
mod border;
mod circuits;
mod class;
mod dpdk;
mod evpn;
mod file;
mod instances;
mod labels;
mod lacp;
mod mtu;
mod neighbor;
mod node;
mod pbb;
mod policies;
mod ranges;
mod reload;
mod remotes;
pub(crate) mod route_client;
mod route_server;
mod services;
mod sids;
mod slots;
mod source;
mod static_routes;
#[cfg(test)]
pub(crate) mod tests;
#[cfg(test)]
mod tests_of_pbb;
#[cfg(test)]
pub(crate) mod tests_of_transports;
#[cfg(test)]
mod tests_of_underlay;
#[cfg(test)]
mod tests_of_vrfs;
mod time;
mod tls;
mod transport;
mod underlay;
mod values;
mod vrfs;
mod warnings;

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub(crate) use border::{Border, Side as BorderSide};
pub(crate) use evpn::{Evpn, Mode, ProxyWithdrawal, Segment};
pub(crate) use instances::Instance;
use ipnet::IpNet;
pub(crate) use neighbor::{BgpPeerConfig, External, PeerAddress};
pub(crate) use node::{Addresses, Node};
pub(crate) use pbb::Pbb;
pub(crate) use policies::Policy;
pub(crate) use route_server::{GracefulRestart, ServerConfig};
use sidestep_dataplane::{
    dpdk::PortSettings,
    links::bfd::Timing,
    tables::{Attachment, CircuitId, Class, DestinationId, Gate, PortId, ServiceId},
    wire::{Mac, ethernet::Tagging},
    worker::Poll,
};
pub(crate) use sids::EndSid;
pub(crate) use slots::Slots;
use source::Fault;
pub(crate) use static_routes::StaticRoute;
pub use time::parse_time;
pub(crate) use transport::framing;
pub(crate) use underlay::Prefixes;
pub(crate) use vrfs::{Gateway, Vrf};

use crate::{
    Error,
    encap::{Encap, Framing, Label, Transport},
};

pub const DEFAULT_SOCKET: &str = "/run/sidestep/sidestep.sock";

#[derive(Debug)]
pub struct Config {
    /// The file that a reload reads.
    pub(crate) path: PathBuf,
    pub(crate) node: Node,
    pub(crate) dpdk: Dpdk,
    /// Where Prometheus metrics are served, if anywhere.
    pub(crate) metrics: Option<SocketAddr>,
    /// `None` if BFD is turned off.
    pub(crate) bfd: Option<Timing>,
    /// Each list is in the order of its IDs.
    pub(crate) ports: Vec<Port>,
    pub(crate) routes: Vec<Route>,
    pub(crate) prefixes: Prefixes,
    /// `kernel_routes` is on.
    pub(crate) follows_kernel: bool,
    /// The PE forwards IP between its core ports.
    pub(crate) is_router: bool,
    pub(crate) sids: Vec<EndSid>,
    /// In the order of preference.
    pub(crate) policies: Vec<Policy>,
    pub(crate) services: Slots<Service>,
    pub(crate) circuits: Slots<Circuit>,
    /// `None` in static mode, where the config lists every remote SID.
    pub(crate) evpn: Option<Arc<Evpn>>,
    pub(crate) border: Option<Border>,
    /// `[underlay] udp6_checksum`, if it is written.
    pub(crate) udp6_checksum: Option<bool>,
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
    /// At most one of each family.
    pub addresses: Vec<IpNet>,
    pub flow_control: bool,
    /// The port may forward while its partner speaks no LACP.
    pub lacp_fallback: bool,
    pub host_interface: Option<String>,
}

/// A neighbour on the link of a core port.
pub(crate) type NextHopId = (PortId, IpAddr);

#[derive(Debug)]
pub(crate) struct Route {
    pub prefix: IpNet,
    pub port: PortId,
    pub via: IpAddr,
    pub mac: Option<Mac>,
    /// The transport labels of MPLS on Ethernet, outermost first.
    pub labels: Vec<u32>,
}

/// A bridge domain, a VPWS or a VRF: what frames are forwarded within, and what a `ServiceId` names.
#[derive(Debug)]
pub(crate) struct Service {
    pub id: ServiceId,
    /// The number of its EVI. One EVI may hold several services, which their Ethernet Tags tell apart.
    pub evi: u32,
    /// How BGP names that EVI. `None` in static mode.
    pub instance: Option<Instance>,
    pub transport: Transport,
    pub framing: Framing,
    /// The node's address that is the next hop of its routes.
    pub address: IpAddr,
    /// Our service SID, VNI or service label.
    pub label: Label,
    pub circuits: Vec<CircuitId>,
    pub kind: Kind,
    pub class: Class,
    /// The colour of the policies that its frames take, before any that a route names.
    pub color: Option<u32>,
    /// The colour of its own routes.
    pub advertised_color: Option<u32>,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Bridge(BridgeDomain),
    Vpws(Vpws),
    Vrf(Vrf),
}

/// The IDs are the Ethernet Tags of the two ends' routes. In static mode they are zero.
#[derive(Debug)]
pub(crate) struct Vpws {
    pub local_id: u32,
    pub remote_id: u32,
    pub mtu_check: bool,
}

/// One MAC table, with its flood list.
#[derive(Debug)]
pub(crate) struct BridgeDomain {
    /// The Ethernet Tag of its routes.
    pub ethernet_tag: u32,
    /// With VXLAN it is the same as the service's label.
    pub flood_label: Label,
    /// The remote MACs that a static config lists.
    pub remote_macs: Vec<(Mac, Encap)>,
    pub mac_limit: usize,
    pub mac_age: Duration,
    pub proxy_arp: bool,
    pub proxy_dad: bool,
    pub neighbor_limit: usize,
    pub neighbor_age: Duration,
    pub gateway: Option<Gateway>,
    pub pbb: Option<Pbb>,
}

#[derive(Debug)]
pub(crate) struct Circuit {
    pub id: CircuitId,
    pub name: String,
    pub attachment: Attachment,
    pub tagging: Tagging,
    /// The VLANs of a VLAN bundle, in ascending order.
    pub bundle: Vec<u16>,
    /// Our Reroute SID, redirect label or redirect VNI, by which the peer reaches this circuit.
    pub reroute_label: Option<Label>,
    /// The label by which the peers mark the frames that they flood from its segment, with MPLS.
    pub esi_label: Option<u32>,
    /// For a VPWS: hold the port down while the far end is down.
    pub link_loss_forwarding: bool,
    /// The number that the DF election runs on: V, in the words of RFC 7432 and RFC 8584.
    pub election_tag: u32,
    /// The same without AC-DF, where all the tags of a VLAN-aware bundle have one DF (RFC 8584 §4.1).
    pub shared_election_tag: u32,
    pub macs: Vec<Mac>,
    pub gate: Gate,
    /// In static mode, the peer's Reroute SID or redirect label.
    pub backup_sid: Option<Encap>,
    /// In static mode, a bridge's flood SIDs or the remote SID of a VPWS.
    pub remote_sids: Vec<Encap>,
    pub limits: Limits,
}

/// How much of a bridge's resources one circuit may use.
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

/// Returns the summary, and warnings about what is valid but probably not intended.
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
    /// Reads and checks a file, which needs neither DPDK nor privileges. An error names the file,
    /// the line and the cause.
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
        sids::check(&file.sid, &mut config)?;
        policies::check(&file.policy, &mut config)?;
        config.evpn = evpn::check(&file, &config, folder)?.map(Arc::new);
        config.border = border::check(&file, &config, folder)?;
        lacp::check(&file, &mut config)?;
        vrfs::check_route_server(&file, &config)?;
        services::check(&file, &mut config)?;
        vrfs::check(&file, &mut config)?;
        transport::check_segments(&file, &mut config)?;
        pbb::check_segments(&file, &config)?;
        instances::check(&file, &mut config)?;
        Ok(config)
    }

    /// Returns one line that shows the operator how the file was understood.
    pub fn summary(&self) -> String {
        let ports = count(self.ports.len(), "port");
        if self.border.is_some() {
            return format!("{}: {ports}, a border", self.node.name);
        }
        let transports: BTreeSet<_> =
            self.services.iter().map(|service| service.transport).collect();
        let mut services = count(self.services.count(), "service");
        if transports.iter().any(|&transport| transport != Transport::Srv6) {
            let names: Vec<_> = transports.into_iter().map(Transport::name).collect();
            services += &format!(" on {}", names.join(" and "));
        }
        format!(
            "{}: {ports}, {services}, {}",
            self.node.name,
            count(self.circuits.count(), "circuit")
        )
    }

    pub(crate) fn service(&self, id: ServiceId) -> Option<&Service> {
        self.services.get(id)
    }

    /// Returns a service with its EVI. `None` in static mode, or if a reload has removed the service.
    pub(crate) fn instance(&self, id: ServiceId) -> Option<(&Service, &Instance)> {
        self.service(id).and_then(|service| Some((service, service.instance.as_ref()?)))
    }

    pub(crate) fn instances(&self) -> impl Iterator<Item = (&Service, &Instance)> {
        self.services.iter().filter_map(|service| self.instance(service.id))
    }

    pub(crate) fn bridge(&self, id: ServiceId) -> Option<&BridgeDomain> {
        self.service(id)?.bridge()
    }

    /// Returns a circuit with its bridge domain, or `None` if it belongs to no bridge.
    pub(crate) fn bridge_circuit(&self, id: CircuitId) -> Option<(&Circuit, &BridgeDomain)> {
        let circuit = self.circuit(id)?;
        Some((circuit, self.bridge(circuit.attachment.service)?))
    }

    /// Returns the segment that a port is attached to.
    pub(crate) fn segment(&self, port: PortId) -> Option<&Segment> {
        self.evpn.as_ref()?.segments.get(&port)
    }

    pub(crate) fn segment_of(&self, circuit: &Circuit) -> Option<&Segment> {
        self.segment(circuit.attachment.port)
            .filter(|segment| segment.covers(circuit.attachment.kind))
    }

    pub(crate) fn segment_of_id(&self, circuit: CircuitId) -> Option<&Segment> {
        self.segment_of(self.circuit(circuit)?)
    }

    /// Returns a circuit's segment if that is a ring.
    pub(crate) fn ring_of_id(&self, circuit: CircuitId) -> Option<&Segment> {
        self.segment_of_id(circuit).filter(|segment| segment.is_ring())
    }

    pub(crate) fn is_on_vxlan(&self, circuit: &Circuit) -> bool {
        self.service(circuit.attachment.service).is_some_and(|it| it.transport == Transport::Vxlan)
    }

    pub(crate) fn port_name(&self, port: PortId) -> &str {
        self.ports.get(usize::from(port)).map_or("", |port| &port.settings.name)
    }

    pub(crate) fn circuits_on(&self, port: PortId) -> impl Iterator<Item = &Circuit> {
        self.circuits.iter().filter(move |circuit| circuit.attachment.port == port)
    }

    /// Returns whether the node or a port has an IPv4 address. Otherwise IPv4 is left to the kernel.
    pub(crate) fn runs_ipv4(&self) -> bool {
        let of_ports = self.ports.iter().flat_map(|port| &port.addresses);
        self.node.addresses.ipv4.is_some() || of_ports.map(IpNet::addr).any(|ip| ip.is_ipv4())
    }

    pub(crate) fn runs_ipv6(&self) -> bool {
        let of_ports = self.ports.iter().flat_map(|port| &port.addresses);
        self.node.addresses.ipv6.is_some() || of_ports.map(IpNet::addr).any(|ip| ip.is_ipv6())
    }

    /// If frames cannot be sent to a remote SID or PE, returns the cause and the cure.
    pub(crate) fn why_unreachable(&self, end: IpAddr) -> Option<String> {
        if let (IpAddr::V6(sid), Some(sids)) = (end, self.node.sids)
            && sids.function_of(sid).is_some()
        {
            return Some(format!("{sid} is in this node's own locator: use a SID of another PE"));
        }
        if self.node.addresses.contains(end) {
            return Some(format!("{end} is this node's own address: use that of another PE"));
        }
        // A route from the kernel may come at any time.
        let is_routed = self.follows_kernel || self.prefixes.cover(end);
        (!is_routed).then(|| format!("no [[route]] leads to {end}: add one"))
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

impl Port {
    /// Returns the port's address and subnet in the family of another address.
    pub fn subnet_like(&self, other: IpAddr) -> Option<IpNet> {
        self.addresses.iter().copied().find(|own| own.addr().is_ipv4() == other.is_ipv4())
    }
}

impl Service {
    pub fn bridge(&self) -> Option<&BridgeDomain> {
        match &self.kind {
            Kind::Bridge(domain) => Some(domain),
            Kind::Vpws(_) | Kind::Vrf(_) => None,
        }
    }

    /// Returns the Ethernet Tag of the routes that we advertise for this service.
    pub fn ethernet_tag(&self) -> u32 {
        match &self.kind {
            Kind::Bridge(domain) => domain.ethernet_tag,
            Kind::Vpws(vpws) => vpws.local_id,
            Kind::Vrf(_) => 0,
        }
    }

    /// Returns the Ethernet Tag of a bridge that has one. It tells the bridges of one EVI apart.
    pub fn bridge_tag(&self) -> Option<u32> {
        Some(self.bridge()?.ethernet_tag).filter(|&tag| tag != 0)
    }

    /// If frames cannot be sent to a remote end in this service's transport, returns why.
    pub fn why_unsuitable(&self, end: IpAddr) -> Option<String> {
        let has_ip_header = matches!(self.transport, Transport::Vxlan | Transport::MplsUdp);
        (has_ip_header && end.is_ipv4() != self.address.is_ipv4())
            .then(|| format!("{end} is not of the family of {}: see `underlay`", self.address))
    }

    /// Returns how a message to the operator names it.
    pub fn title(&self) -> String {
        match self.backbone() {
            Some(_) => format!("I-SID {}", self.ethernet_tag()),
            None => format!("{} {}", self.kind_name(), self.evi),
        }
    }

    pub fn kind_name(&self) -> &'static str {
        match &self.kind {
            Kind::Bridge(domain) => match domain.pbb {
                None => "bridge",
                Some(Pbb::Backbone) => "backbone",
                Some(Pbb::Component { .. }) => "pbb",
            },
            Kind::Vpws(_) => "vpws",
            Kind::Vrf(_) => "vrf",
        }
    }
}
