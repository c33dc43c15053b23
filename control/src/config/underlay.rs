//! Checks the ports and the routes.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
};

use ipnet::IpNet;
use sidestep_dataplane::{
    address::widen,
    dpdk::{Device, PortSettings},
    links::{MAX_PORTS, Policy},
    tables::{MAX_TRANSPORT_LABELS, PortId},
    wire::Mac,
};
use toml::Spanned;

use super::{
    Config, NextHopId, Node, Port, Role, Route, Slots, dpdk, file, node,
    source::{Fault, is_set, on, refuse_keys, require, span},
    values::Text,
};
use crate::encap::mpls;

const METRICS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9779);
const MAX_ROUTES: usize = 65_536;
const ACCESS_MTU: u16 = 1500;
const MAX_ACCESS_MTU: u16 = 9000;
const MIN_IPV6_MTU: u16 = 1280;
/// How much the default core MTU exceeds the access MTU. The longest usual headers, of MPLS in UDP
/// over IPv6, need 82 bytes with an Ethernet header and two tags, and 100 with PBB.
const TUNNEL_ROOM: u16 = 100;

/// The prefixes of all `[[route]]` tables.
#[derive(Debug)]
pub(crate) struct Prefixes {
    all: BTreeSet<IpNet>,
    lengths: BTreeSet<u8>,
}

impl Prefixes {
    fn new(routes: &[Route]) -> Self {
        let all: BTreeSet<_> = routes.iter().map(|route| route.prefix).collect();
        Self { lengths: all.iter().map(IpNet::prefix_len).collect(), all }
    }

    pub fn cover(&self, address: IpAddr) -> bool {
        let mut covering = self.lengths.iter().flat_map(|&length| IpNet::new(address, length));
        covering.any(|prefix| self.all.contains(&prefix.trunc()))
    }
}

/// Returns a config with the node, the ports and the routes, and no services yet.
pub(super) fn check(file: &file::File, folder: &Path) -> Result<Config, Fault> {
    let node = node::check(file.node.as_ref(), folder)?;
    require!(!file.port.is_empty(), &file.node, "the node has no ports: add a [[port]]");
    let ports = ports(&file.port, node.addresses.primary())?;
    let routes = routes(&file.route, &node, &ports)?;
    let file::Underlay { kernel_routes, transit, udp6_checksum } = &file.underlay;
    if ports.iter().all(|port| port.host_interface.is_none()) {
        refuse_keys(
            [("kernel_routes", on(kernel_routes))],
            "needs a core port with a `host_interface`",
        )?;
    }
    // A node that is in the IGP, or that has End SIDs, is sent other nodes' packets.
    let attracts_transit = is_set(kernel_routes) || !file.sid.is_empty();
    Ok(Config {
        follows_kernel: is_set(kernel_routes),
        is_router: transit.as_ref().map_or(attracts_transit, |flag| *flag.as_ref()),
        sids: Vec::new(),
        policies: Vec::new(),
        path: Default::default(),
        bfd: super::bfd::check(&file.bfd)?,
        metrics: file.metrics.as_ref().map(|table| table.listen.map_or(METRICS, |listen| listen.0)),
        node,
        dpdk: dpdk::check(&file.dpdk)?,
        ports,
        prefixes: Prefixes::new(&routes),
        routes,
        evpn: None,
        border: None,
        udp6_checksum: *udp6_checksum,
        services: Slots::default(),
        circuits: Slots::default(),
    })
}

fn ports(written: &[file::Port], node: IpAddr) -> Result<Vec<Port>, Fault> {
    let written_mtu = |port: &file::Port| port.mtu.as_ref().map(|mtu| mtu.as_ref().0);
    let access_mtus =
        written.iter().filter(|port| port.role.0 == Role::Access).filter_map(written_mtu);
    let core_mtu = access_mtus.fold(ACCESS_MTU, u16::max) + TUNNEL_ROOM;

    let mut ports: Vec<Port> = Vec::new();
    for (port, id) in written.iter().zip(0..=u8::MAX) {
        let (name, role) = (name(&port.name)?, port.role.0);
        let device = Device::parse(port.device.as_ref().trim());
        require!(ports.len() < MAX_PORTS, &port.name, "a node has at most {MAX_PORTS} ports");
        require!(
            matches!(device, Device::Pci(_))
                || device.name().starts_with("net_")
                || device.name().starts_with("eth_"),
            &port.device,
            "a device is a PCI address such as \"0000:3b:00.0\" or a vdev such as \"net_tap0,iface=ce\""
        );
        for other in ports.iter().map(|other| &other.settings) {
            require!(other.name != name, &port.name, "another port is named {name:?}");
            let used = other.device.name() == device.name();
            require!(!used, &port.device, "port {:?} already uses {}", other.name, device.name());
        }
        let addresses = port_addresses(port)?;
        let mtu =
            written_mtu(port).unwrap_or(if role == Role::Core { core_mtu } else { ACCESS_MTU });
        match (&port.mtu, role) {
            (Some(at), Role::Core) => {
                require!(mtu >= MIN_IPV6_MTU, at, "IPv6 needs an MTU of at least {MIN_IPV6_MTU}")
            }
            (Some(at), Role::Access) => {
                require!(
                    mtu <= MAX_ACCESS_MTU,
                    at,
                    "an access port's MTU is at most {MAX_ACCESS_MTU}"
                );
            }
            (None, _) => {}
        }
        if let Some(objection) = device.objection(mtu) {
            return Err(Fault::within(span(&port.mtu).unwrap_or(port.device.span()), objection));
        }
        if !matches!(device, Device::Pci(_)) {
            refuse_keys([("flow_control", on(&port.flow_control))], "is for a NIC: remove it")?;
        }
        let mac =
            port.mac.map(|mac| mac.0).or_else(|| device.is_tap().then(|| tap_mac(node, &name)));
        let host_interface = port.host_interface.as_ref();
        let host_interface =
            host_interface.map(|name| host_name(name, role, &ports)).transpose()?;
        ports.push(Port {
            host_interface,
            id: PortId(id),
            role,
            addresses,
            flow_control: is_set(&port.flow_control),
            lacp_fallback: false,
            settings: PortSettings { name, device, mtu, mac, link: Policy::default() },
        });
    }
    Ok(ports)
}

fn host_name(written: &Spanned<String>, role: Role, others: &[Port]) -> Result<String, Fault> {
    require!(role == Role::Core, written, "only a core port has a host interface");
    let name = written.as_ref().trim();
    require!(
        is_interface_name(name),
        written,
        "an interface's name has 1 to 15 letters, digits, `.`, `-` or `_`"
    );
    let is_new = others.iter().all(|other| other.host_interface.as_deref() != Some(name));
    require!(is_new, written, "another port has the host interface {name}");
    Ok(name.to_owned())
}

pub(super) fn is_interface_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    (1..=15).contains(&name.len()) && name.bytes().all(is_plain) && !matches!(name, "." | "..")
}

/// Derives a MAC for a TAP port. DPDK would give both ends of the TAP one MAC, and a Linux bridge
/// would then keep our frames for itself.
fn tap_mac(node: IpAddr, port: &str) -> Mac {
    let bytes = widen(node).octets().into_iter().chain(port.bytes());
    let hash = bytes.fold(0u64, |hash, byte| {
        (hash.rotate_left(29) ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    });
    let [a, b, c, d, e, ..] = hash.to_be_bytes();
    Mac([0x02, a, b, c, d, e])
}

fn routes(written: &[file::Route], node: &Node, ports: &[Port]) -> Result<Vec<Route>, Fault> {
    let (mut seen, mut macs) = (HashSet::new(), HashMap::new());
    let check = |route: &file::Route| {
        let (prefix, (port, via)) =
            (prefix(&route.prefix)?, next_hop(&route.via, &route.port, ports)?);
        require!(seen.insert((prefix, port, via)), &route.prefix, "this route is written twice");
        require!(seen.len() <= MAX_ROUTES, &route.prefix, "a node has at most {MAX_ROUTES} routes");
        let mac = route.mac.map(|mac| mac.0);
        require!(
            mac.is_none_or(|mac| *macs.entry((port, via)).or_insert(mac) == mac),
            &route.via,
            "another route gives {via} another `mac`: make them alike"
        );
        let has_ipv4 =
            node.addresses.ipv4.is_some() || ports.iter().any(|own| own.subnet_like(via).is_some());
        require!(
            via.is_ipv6() || has_ipv4,
            &route.via,
            "an IPv4 next hop needs an IPv4 `address` on the node or a port"
        );
        Ok(Route { prefix, port, via, mac, labels: transport_labels(route)? })
    };
    written.iter().map(check).collect()
}

/// Implicit null stands for a label that the next hop wants left out (RFC 3032 §2.1).
fn transport_labels(route: &file::Route) -> Result<Vec<u32>, Fault> {
    let Some(at) = &route.labels else { return Ok(Vec::new()) };
    let labels =
        at.as_ref().iter().map(|label| label.0).filter(|&label| label != mpls::IMPLICIT_NULL);
    let labels: Vec<_> = labels.collect();
    require!(
        labels.len() <= MAX_TRANSPORT_LABELS,
        at,
        "list at most {MAX_TRANSPORT_LABELS} labels"
    );
    let is_valid = |label| matches!(label, &0 | &2) || mpls::ASSIGNABLE.contains(label);
    require!(
        labels.iter().all(is_valid),
        at,
        "of the labels below 16, only 0, 2 and 3 can be used"
    );
    Ok(labels)
}

fn port_addresses(port: &file::Port) -> Result<Vec<IpNet>, Fault> {
    let Some(at) = &port.address else { return Ok(Vec::new()) };
    require!(port.role.0 == Role::Core, at, "only a core port has an address");
    let mut addresses = Vec::<IpNet>::new();
    for &Text(subnet) in &at.as_ref().0 {
        let host = subnet.addr();
        // A /31 has no network or broadcast address (RFC 3021).
        let is_of_subnet = host.is_ipv4()
            && subnet.prefix_len() < 31
            && [subnet.network(), subnet.broadcast()].contains(&host);
        require!(
            !host.is_multicast() && !host.is_unspecified() && !is_of_subnet,
            at,
            "{host} is not a unicast address"
        );
        let is_first = addresses.iter().all(|other| other.addr().is_ipv4() != host.is_ipv4());
        require!(is_first, at, "a port has at most one IPv4 and one IPv6 address");
        addresses.push(subnet);
    }
    Ok(addresses)
}

/// Finds the core port on which a neighbour is.
pub(super) fn next_hop(
    written: &file::Address,
    port: &Option<Spanned<String>>,
    ports: &[Port],
) -> Result<NextHopId, Fault> {
    let via = written.as_ref().0;
    let on_link =
        ports.iter().filter(|port| port.addresses.iter().any(|subnet| subnet.contains(&via)));
    let port = match port {
        Some(name) => port_named(ports, name, Role::Core)?,
        None => on_link
            .max_by_key(|port| port.subnet_like(via).map(|subnet| subnet.prefix_len()))
            .ok_or_else(|| {
                Fault::at(
                    written,
                    format!("{via} is in no core port's subnet: correct it, or name the `port`"),
                )
            })?,
    };
    let is_other = port.subnet_like(via).is_none_or(|own| own.addr() != via);
    require!(is_other, written, "{via} is this port's own address");
    Ok((port.id, via))
}

pub(super) fn port_named<'a>(
    ports: &'a [Port],
    name: &Spanned<String>,
    role: Role,
) -> Result<&'a Port, Fault> {
    let fitting = || ports.iter().filter(|port| port.role == role);
    fitting().find(|port| port.settings.name == name.as_ref().trim()).ok_or_else(|| {
        let names: Vec<_> = fitting().map(|port| &port.settings.name).collect();
        let role = if role == Role::Core { "core" } else { "access" };
        Fault::at(
            name,
            format!("no {role} port is named {:?}: the {role} ports are {names:?}", name.as_ref()),
        )
    })
}

pub(super) fn prefix<T: Copy + Into<IpNet>>(written: &Spanned<Text<T>>) -> Result<T, Fault> {
    let prefix: IpNet = written.as_ref().0.into();
    require!(
        prefix == prefix.trunc(),
        written,
        "{prefix} has bits set past its length: write {}",
        prefix.trunc()
    );
    Ok(written.as_ref().0)
}

pub(super) fn name(written: &Spanned<String>) -> Result<String, Fault> {
    let name = written.as_ref().trim();
    let is_plain = (1..=64).contains(&name.chars().count()) && !name.contains(char::is_control);
    require!(is_plain, written, "a name has 1 to 64 printable characters");
    Ok(name.to_owned())
}
