//! A customer's IP packet, as a VRF routes it.
//!
//! From its arrival until it leaves, the packet has an Ethernet header without a tag. Only the
//! EtherType of that header means anything.

use std::net::IpAddr;

use zerocopy::{FromBytes, transmute};

use super::{
    Mac, ethernet, icmpv4, icmpv6, ipv4,
    ipv6::{self, UpperLayer},
    labelled::push,
};
use crate::packet::{DropReason, Packet};

/// What routing needs of either family's header.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub hop_limit: u8,
    /// That of the whole IP packet.
    pub length: usize,
}

impl Header {
    pub fn of(frame: &[u8]) -> Result<Self, DropReason> {
        if ethernet::Header::of(frame)?.ether_type == ethernet::IPV4 {
            let (outer, payload) = ipv4::Outer::parse(frame)?;
            let (source, destination) = (outer.source().into(), outer.destination().into());
            let length = outer.header_length() + payload.len();
            return Ok(Self { source, destination, hop_limit: outer.ttl, length });
        }
        let (outer, payload) = match ipv6::Outer::parse(frame) {
            Err(DropReason::NotIpv6) => return Err(DropReason::NotIp),
            parsed => parsed?,
        };
        let (source, destination) = (outer.source().into(), outer.destination().into());
        let length = ipv6::HEADER_LEN + payload.len();
        Ok(Self { source, destination, hop_limit: outer.hop_limit, length })
    }
}

/// Returns whether a packet from or to this address may cross a router.
pub(crate) fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => ipv4::is_routable(address),
        IpAddr::V6(address) => ipv6::is_routable(address),
    }
}

/// Gives a bare IP packet its Ethernet header.
pub(crate) fn frame(packet: &mut impl Packet, ether_type: u16) -> Result<(), DropReason> {
    let (destination, source) = Default::default();
    let header = ethernet::Header { destination, source, ether_type: ether_type.into() };
    push::<{ ethernet::HEADER_LEN }>(packet, transmute!(header))
}

/// Returns the EtherType of a bare IP packet, which under an MPLS label only its version shows.
pub(crate) fn ether_type_of(packet: &[u8]) -> Option<u16> {
    match packet.first()? >> 4 {
        4 => Some(ethernet::IPV4),
        6 => Some(ethernet::IPV6),
        _ => None,
    }
}

#[inline(always)]
pub(crate) fn set_macs(frame: &mut [u8], source: Mac, destination: Mac) {
    if let Ok((header, _)) = ethernet::Header::mut_from_prefix(frame) {
        (header.source, header.destination) = (source, destination);
    }
}

/// What a router tells the sender of a packet that it drops.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    HopLimit,
    /// With the MTU that the packet exceeds.
    TooBig(u16),
    NoRoute,
    HostSilent,
    /// The packet is for the router itself, where nothing listens.
    NoListener,
}

impl Fault {
    pub fn reason(self) -> DropReason {
        match self {
            Self::HopLimit => DropReason::HopLimit,
            Self::TooBig(_) => DropReason::Mtu,
            Self::NoRoute => DropReason::NoVrfRoute,
            Self::HostSilent => DropReason::HostSilent,
            Self::NoListener => DropReason::UpperLayer,
        }
    }

    /// Returns the ICMP or ICMPv6 error from this address, unless the packet may cause none (RFC 1812
    /// §4.3.2.7, RFC 4443 §2.4).
    pub fn error_for(self, frame: &[u8], from: IpAddr) -> Option<icmpv6::Frame> {
        let (invoking, no_mac) = (frame.get(ethernet::HEADER_LEN..)?, Mac::default());
        match from {
            IpAddr::V4(from) => {
                let (outer, payload) = ipv4::Outer::parse(frame).ok()?;
                let problem = match self {
                    Self::HopLimit => icmpv4::Problem::TTL_EXCEEDED,
                    Self::TooBig(mtu) if outer.forbids_fragments() => icmpv4::Problem::too_big(mtu),
                    Self::TooBig(_) => return None,
                    Self::NoRoute => icmpv4::Problem::NO_ROUTE,
                    Self::HostSilent => icmpv4::Problem::NO_HOST,
                    Self::NoListener => icmpv4::Problem::UNKNOWN_PORT,
                };
                let reply = ipv4::Outer::new((no_mac, from), (no_mac, outer.source()), ipv4::ICMP);
                (outer.starts_datagram()
                    && (outer.protocol != ipv4::ICMP || icmpv4::may_cause_error(payload)))
                .then(|| problem.frame(reply, invoking).as_ref().iter().copied().collect())
            }
            IpAddr::V6(from) => {
                let (outer, payload) = ipv6::Outer::parse(frame).ok()?;
                let problem = match self {
                    Self::HopLimit => icmpv6::Problem::HOP_LIMIT_EXCEEDED,
                    Self::TooBig(mtu) => icmpv6::Problem::too_big(mtu),
                    Self::NoRoute => icmpv6::Problem::NO_ROUTE,
                    Self::HostSilent => icmpv6::Problem::NO_HOST,
                    Self::NoListener => icmpv6::Problem::UNKNOWN_PORT,
                };
                let is_error = UpperLayer::find(outer, payload).is_ok_and(|upper| {
                    upper.protocol == ipv6::ICMPV6 && !icmpv6::may_cause_error(upper.of(frame))
                });
                let reply =
                    ipv6::Outer::new((no_mac, from), (no_mac, outer.source()), ipv6::ICMPV6);
                (!is_error).then(|| problem.frame(reply, invoking))
            }
        }
    }
}
