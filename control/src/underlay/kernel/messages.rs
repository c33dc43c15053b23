//! From rtnetlink's messages to the changes that concern the host interfaces. It does no I/O.

use std::{
    collections::BTreeMap,
    iter,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;
use netlink_packet_core::{
    DecodeError, Emitable, NLM_F_REPLACE, NetlinkBuffer, NlasIterator, Parseable, parse_ip,
    parse_u16, parse_u32,
};
use netlink_packet_route::{
    AddressFamily,
    link::LinkHeader,
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteLwEnCapType, RouteMessage,
        RouteNextHopFlags, RouteProtocol, RouteType, RouteVia,
    },
};
use nix::libc::{
    self, RTM_DELLINK, RTM_DELNEIGH, RTM_DELROUTE, RTM_NEWLINK, RTM_NEWNEIGH, RTM_NEWROUTE,
};
use sidestep_dataplane::{address::is_link_local, tables::PortId, wire::Mac};

use crate::{config::NextHopId, encap::mpls};

// Nexthop objects, from linux/nexthop.h. The crate does not know them.
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;
pub(super) const NEXTHOP_HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;
// From linux/lwtunnel.h and linux/mpls_iptunnel.h.
const LWTUNNEL_ENCAP_MPLS: u16 = 1;
const MPLS_IPTUNNEL_DST: u16 = 1;

/// The port of each host interface, by its index.
pub(super) type Ports = BTreeMap<u32, PortId>;

/// Where a route or a nexthop object sends a packet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Via {
    /// With its MPLS labels, outermost first.
    Gateway(NextHopId, Vec<u32>),
    Link(PortId),
    Object(u32),
    Discard,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Edit {
    Add,
    Replace,
    Remove,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Neighbor {
    pub mac: Mac,
    pub is_permanent: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Change {
    /// `vias` leaves out those by other interfaces.
    Route {
        prefix: IpNet,
        metric: u32,
        edit: Edit,
        vias: Vec<Via>,
        /// A routing daemon has added it, and neither the kernel nor an operator.
        is_of_daemon: bool,
    },
    /// With `None` the object has been deleted.
    Object(u32, Option<Vec<Via>>),
    Neighbor(NextHopId, Option<Neighbor>),
    Address {
        address: IpAddr,
        interface: u32,
        is_present: bool,
    },
    /// The interface with this index has changed in some way.
    Link(u32),
}

pub(super) type Message<'a> = NetlinkBuffer<&'a [u8]>;

/// Splits a datagram. Nothing can be found after a message with a bad length.
pub(super) fn split(mut bytes: &[u8]) -> impl Iterator<Item = Result<Message<'_>, DecodeError>> {
    iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(Some(bytes).filter(|bytes| !bytes.is_empty())?);
        let length =
            message.as_ref().map_or(usize::MAX, |it| (it.length() as usize).next_multiple_of(4));
        bytes = bytes.get(length..).unwrap_or_default();
        Some(message)
    })
}

/// Returns `None` for a message that does not concern us.
pub(super) fn read(message: &Message, ports: &Ports) -> Result<Option<Change>, DecodeError> {
    let payload = message.payload();
    let is_ip = payload
        .first()
        .is_some_and(|&family| [libc::AF_INET, libc::AF_INET6].contains(&family.into()));
    let edit = if message.flags() & NLM_F_REPLACE == 0 { Edit::Add } else { Edit::Replace };
    match message.message_type() {
        RTM_NEWROUTE if is_ip => route(RouteMessage::parse(payload)?, edit, ports),
        RTM_DELROUTE if is_ip => route(RouteMessage::parse(payload)?, Edit::Remove, ports),
        kind @ (RTM_NEWNEIGH | RTM_DELNEIGH) if is_ip => {
            Ok(neighbor(NeighbourMessage::parse(payload)?, kind == RTM_NEWNEIGH, ports))
        }
        kind @ (RTM_NEWNEXTHOP | RTM_DELNEXTHOP) => {
            let (id, vias) = object(payload, ports)?;
            Ok(Some(Change::Object(id, (kind == RTM_NEWNEXTHOP).then_some(vias))))
        }
        RTM_NEWLINK | RTM_DELLINK => Ok(Some(Change::Link(LinkHeader::parse(payload)?.index))),
        _ => Ok(None),
    }
}

fn route(message: RouteMessage, edit: Edit, ports: &Ports) -> Result<Option<Change>, DecodeError> {
    let RouteMessage { header, attributes, .. } = message;
    let mut address: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    let (mut metric, mut interface, mut object, mut multipath) = (0, 0, None, None);
    for attribute in &attributes {
        match attribute {
            RouteAttribute::Destination(value) => address = ip(value).unwrap_or(address),
            &RouteAttribute::Priority(value) => metric = value,
            &RouteAttribute::Oif(value) => interface = value,
            &RouteAttribute::NhId(id) => object = Some(id),
            RouteAttribute::MultiPath(hops) => multipath = Some(hops),
            _ => {}
        }
    }
    let prefix = IpNet::new(address, header.destination_prefix_length);
    let prefix = prefix.or(Err(DecodeError::from("a prefix is longer than its address")))?.trunc();
    if header.kind == RouteType::Local && prefix == address.into() && !address.is_loopback() {
        return Ok(Some(Change::Address { address, interface, is_present: edit != Edit::Remove }));
    }
    let is_plain = header.source_prefix_length == 0 && !header.flags.contains(RouteFlags::Cloned);
    // Some systems have a route for the IPv4-mapped addresses, which must not pass for IPv4's.
    let is_routable =
        !address.is_multicast() && !is_link_local(address) && address == address.to_canonical();
    if header.table != RouteHeader::RT_TABLE_MAIN || !is_plain || !is_routable {
        return Ok(None);
    }
    // A route's own flags have the same bits as those of a next hop in a list.
    let is_wanted = |flags: u8| {
        let dead = RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown;
        edit == Edit::Remove || flags & dead.bits() == 0
    };
    // A route with an object may repeat that object's next hops, but only the object stays current.
    let vias = match (object, header.kind, multipath) {
        (Some(id), ..) => vec![Via::Object(id)],
        (_, RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit, _) => {
            vec![Via::Discard]
        }
        (_, RouteType::Unicast, Some(hops)) => {
            let hops = hops.iter().filter(|hop| is_wanted(hop.flags.bits()));
            hops.filter_map(|hop| via(hop.interface_index, &hop.attributes, ports)).collect()
        }
        (_, RouteType::Unicast, None) if is_wanted(header.flags.bits() as u8) => {
            via(interface, &attributes, ports).into_iter().collect()
        }
        _ => Vec::new(),
    };
    let is_of_daemon =
        u8::from(header.protocol) > libc::RTPROT_STATIC && header.protocol != RouteProtocol::Ra;
    Ok(Some(Change::Route { prefix, metric, edit, vias, is_of_daemon }))
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

/// A next hop with any encapsulation but MPLS is left out, since we would send the packet without it.
fn via(interface: u32, attributes: &[RouteAttribute], ports: &Ports) -> Option<Via> {
    let (mut gateway, mut labels) = (None, Vec::new());
    for attribute in attributes {
        match attribute {
            RouteAttribute::Gateway(address) => gateway = Some(ip(address)?),
            // An IPv4 route may have an IPv6 next hop (RFC 8950).
            &RouteAttribute::Via(RouteVia::Inet6(address)) => gateway = Some(address.into()),
            RouteAttribute::Via(_) => return None,
            RouteAttribute::Encap(parts) => {
                // In a list of next hops each has its own type, which the crate does not look for.
                // It leaves their labels undecoded, so all are read from their bytes.
                if !attributes.contains(&RouteAttribute::EncapType(RouteLwEnCapType::Mpls)) {
                    return None;
                }
                labels = mpls_labels(&bytes_of(&parts.as_slice())).ok()?;
            }
            _ => {}
        }
    }
    by_port(*ports.get(&interface)?, gateway, labels)
}

fn by_port(port: PortId, gateway: Option<IpAddr>, mut labels: Vec<u32>) -> Option<Via> {
    labels.retain(|&label| label != mpls::IMPLICIT_NULL);
    match gateway {
        Some(gateway) => Some(Via::Gateway((port, gateway), labels)),
        None => labels.is_empty().then_some(Via::Link(port)),
    }
}

fn object(payload: &[u8], ports: &Ports) -> Result<(u32, Vec<Via>), DecodeError> {
    let attributes = payload.get(NEXTHOP_HEADER_LEN..).ok_or("a nexthop object is cut off")?;
    let (mut id, mut port, mut gateway, mut vias) = (None, None, None, Vec::new());
    let (mut encap_type, mut encap) = (None, Vec::new());
    for attribute in NlasIterator::new(attributes) {
        let attribute = attribute?;
        let value = attribute.value();
        match attribute.kind() {
            NHA_ID => id = Some(parse_u32(value)?),
            NHA_OIF => port = ports.get(&parse_u32(value)?).copied(),
            NHA_BLACKHOLE => vias.push(Via::Discard),
            NHA_GROUP => {
                let members = value.as_chunks::<8>().0.iter();
                vias.extend(
                    members.map(|&[id @ .., _, _, _, _]| Via::Object(u32::from_ne_bytes(id))),
                );
            }
            NHA_GATEWAY => gateway = Some(parse_ip(value)?),
            NHA_ENCAP_TYPE => encap_type = Some(parse_u16(value)?),
            NHA_ENCAP => encap = value.into(),
            _ => {}
        }
    }
    let labels = match encap_type {
        None => Some(Vec::new()),
        Some(LWTUNNEL_ENCAP_MPLS) => Some(mpls_labels(&encap)?),
        Some(_) => None,
    };
    vias.extend(port.zip(labels).and_then(|(port, labels)| by_port(port, gateway, labels)));
    Ok((id.ok_or("a nexthop object has no ID")?, vias))
}

fn mpls_labels(encap: &[u8]) -> Result<Vec<u32>, DecodeError> {
    for attribute in NlasIterator::new(encap) {
        let attribute = attribute?;
        if attribute.kind() == MPLS_IPTUNNEL_DST {
            let entries = attribute.value().as_chunks().0.iter();
            return Ok(entries.map(|&entry| u32::from_be_bytes(entry) >> 12).collect());
        }
    }
    Err("an MPLS nexthop has no labels".into())
}

fn neighbor(message: NeighbourMessage, is_new: bool, ports: &Ports) -> Option<Change> {
    use NeighbourState::{Delay, Permanent, Probe, Reachable, Stale};
    let NeighbourMessage { header, attributes, .. } = message;
    let is_real = !header.flags.contains(NeighbourFlags::Proxy);
    let port = *ports.get(&header.ifindex).filter(|_| is_real)?;
    let (mut address, mut mac) = (None, None);
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(value)) => {
                address = Some(value.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(value)) => {
                address = Some(value.into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok().map(Mac),
            _ => {}
        }
    }
    let is_valid = is_new && matches!(header.state, Reachable | Stale | Delay | Probe | Permanent);
    let mac = mac.filter(|mac| is_valid && mac.is_station());
    let entry = mac.map(|mac| Neighbor { mac, is_permanent: header.state == Permanent });
    Some(Change::Neighbor((port, address?), entry))
}

pub(super) fn bytes_of(part: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; part.buffer_len()];
    part.emit(&mut bytes);
    bytes
}
