//! The classes of the frames that pass between a core port and its host interface.

use std::time::Duration;

use super::{
    bfd, ethernet, icmpv4, icmpv6,
    ip::UDP,
    ipv4::ICMP,
    ipv6::{ICMPV6, Outer, UpperLayer},
    nd,
};

const MAX_LENGTH_FIELD: u16 = 1500;
/// IS-IS pads its hellos to the MTU. An LLC frame too long for a length field has this type.
const JUMBO_LLC: u16 = 0x8870;
const OSI_LLC: [u8; 3] = [0xfe, 0xfe, 3];
const LLDP: u16 = 0x88cc;

const TCP: u8 = 6;
const OSPF: u8 = 89;
const BGP_PORT: u16 = 179;
const ROUTER_SOLICITATION: u8 = 133;

/// Each class has a rate limit and a queue of its own. The kernel gets them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PuntClass {
    Bfd,
    Igp,
    Neighbors,
    MultihopBfd,
    Bgp,
    Other,
    Ping,
}

impl PuntClass {
    pub const ALL: [Self; 7] = {
        use PuntClass::*;
        [Bfd, Igp, Neighbors, MultihopBfd, Bgp, Other, Ping]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::Bfd => "bfd",
            Self::Igp => "igp",
            Self::Neighbors => "neighbors",
            Self::MultihopBfd => "multihop-bfd",
            Self::Bgp => "bgp",
            Self::Other => "other",
            Self::Ping => "ping",
        }
    }

    /// The most frames a second that each worker passes up from each port.
    pub fn limit(self) -> u32 {
        match self {
            Self::Ping => 1000,
            Self::Neighbors => 2000,
            Self::Bfd | Self::Igp | Self::MultihopBfd => 10_000,
            Self::Other => 20_000,
            Self::Bgp => 100_000,
        }
    }

    pub(crate) fn interval(self) -> Duration {
        Duration::from_secs(1) / self.limit()
    }

    /// Whether the kernel's frames of this class go first when their port is full.
    pub(crate) fn is_control(self) -> bool {
        !matches!(self, Self::Other | Self::Ping)
    }

    /// Returns `None` for a frame that is of no protocol that a router takes. That includes every
    /// frame with a VLAN tag.
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        let payload = frame.get(ethernet::HEADER_LEN..)?;
        match ethernet::Header::of(frame).ok()?.ether_type.get() {
            ..=MAX_LENGTH_FIELD | JUMBO_LLC => payload.starts_with(&OSI_LLC).then_some(Self::Igp),
            ethernet::ARP => Some(Self::Neighbors),
            ethernet::IPV4 => Some(Self::of_ipv4(payload).unwrap_or(Self::Other)),
            ethernet::IPV6 => Some(Self::of_ipv6(frame).unwrap_or(Self::Other)),
            LLDP => Some(Self::Other),
            _ => None,
        }
    }

    fn of_ipv4(packet: &[u8]) -> Option<Self> {
        let &[first, .., ttl, protocol] = packet.first_chunk::<10>()?;
        let payload = packet.get(usize::from(first & 0x0f) * 4..)?;
        match (protocol, payload) {
            (OSPF, _) if ttl == 1 => Some(Self::Igp),
            (ICMP, [icmpv4::ECHO_REQUEST, ..]) => Some(Self::Ping),
            _ => Self::by_port(protocol, ttl, payload),
        }
    }

    /// Only a neighbour can send with the full hop limit, or from a link-local address. So nobody
    /// farther away can use up the classes that keep the link in the IGP.
    fn of_ipv6(frame: &[u8]) -> Option<Self> {
        let (outer, payload) = Outer::parse(frame).ok()?;
        let upper_layer = UpperLayer::find(outer, payload).ok()?;
        match (upper_layer.protocol, upper_layer.of(frame)) {
            (OSPF, _) if outer.source().is_unicast_link_local() => Some(Self::Igp),
            (ICMPV6, [icmpv6::ECHO_REQUEST, ..]) => Some(Self::Ping),
            (ICMPV6, [ROUTER_SOLICITATION..=nd::ADVERTISEMENT, ..]) => {
                (outer.hop_limit == u8::MAX).then_some(Self::Neighbors)
            }
            (protocol, payload) => Self::by_port(protocol, outer.hop_limit, payload),
        }
    }

    fn by_port(protocol: u8, hop_limit: u8, payload: &[u8]) -> Option<Self> {
        let &[a, b, c, d] = payload.first_chunk()?;
        match (protocol, u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])) {
            (UDP, _, bfd::SINGLE_HOP_PORT) if hop_limit == bfd::HOP_LIMIT => Some(Self::Bfd),
            (UDP, _, bfd::MULTIHOP_PORT) => Some(Self::MultihopBfd),
            (TCP, BGP_PORT, _) | (TCP, _, BGP_PORT) => Some(Self::Bgp),
            _ => None,
        }
    }
}
