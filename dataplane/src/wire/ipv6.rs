//! IPv6 over Ethernet, and the walk through its extension headers (RFC 8200).

use std::net::Ipv6Addr;

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    network_endian::{U16, U32},
};

use super::{Mac, class::Marks, ethernet, icmpv6::Problem, ip::Envelope, srh};
use crate::{address, packet::DropReason};

pub const HEADER_LEN: usize = 40;
pub const HOP_LIMIT: u8 = 64;
pub const VERSION_WORD: u32 = 6 << 28;

pub const HOP_BY_HOP: u8 = 0;
pub const IPV4_IN_IP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;
pub const NO_NEXT_HEADER: u8 = 59;
pub const DESTINATION_OPTIONS: u8 = 60;
pub const ETHERNET: u8 = 143;

pub const MAX_EXTENSIONS: usize = 8;

/// The Ethernet and IPv6 headers of a frame on a core port.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Outer {
    pub ethernet: ethernet::Header,
    /// Version, traffic class and flow label.
    pub first_word: U32,
    pub payload_length: U16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: [u8; 16],
    pub destination: [u8; 16],
}

impl Outer {
    pub const LEN: usize = size_of::<Self>();

    #[inline(always)]
    pub fn new(from: (Mac, Ipv6Addr), to: (Mac, Ipv6Addr), next_header: u8) -> Self {
        let ether_type = ethernet::IPV6.into();
        Self {
            ethernet: ethernet::Header { destination: to.0, source: from.0, ether_type },
            first_word: VERSION_WORD.into(),
            payload_length: U16::ZERO,
            next_header,
            hop_limit: HOP_LIMIT,
            source: from.1.octets(),
            destination: to.1.octets(),
        }
    }

    /// Returns the headers, and the payload without any Ethernet padding after it.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<(&Self, &[u8]), DropReason> {
        if ethernet::Header::of(frame)?.ether_type != ethernet::IPV6 {
            return Err(DropReason::NotIpv6);
        }
        let (outer, rest) = Self::ref_from_prefix(frame).or(Err(DropReason::Truncated))?;
        if outer.first_word.get() >> 28 != 6 {
            return Err(DropReason::NotIpv6);
        }
        let payload = rest.get(..outer.payload_length.get().into()).ok_or(DropReason::Truncated)?;
        Ok((outer, payload))
    }

    #[inline(always)]
    pub fn source(&self) -> Ipv6Addr {
        self.source.into()
    }

    #[inline(always)]
    pub fn destination(&self) -> Ipv6Addr {
        self.destination.into()
    }

    #[inline(always)]
    pub fn envelope(&self) -> Envelope {
        let (source, destination) = (self.source(), self.destination());
        Envelope { source, destination, hop_limit: self.hop_limit }
    }

    /// Such addresses have no place on the wire (RFC 4291 §2.5.5.2), and must not pass for IPv4's.
    #[inline(always)]
    pub fn has_mapped_address(&self) -> bool {
        address::is_ipv4(self.source()) || address::is_ipv4(self.destination())
    }

    #[inline(always)]
    pub(crate) fn marks(&self) -> Marks {
        Marks::of(self.first_word)
    }

    /// Returns whether a router may forward a packet with these addresses (RFC 4291 §2.5).
    pub fn is_routable(&self) -> bool {
        is_routable(self.source()) && is_routable(self.destination())
    }

    /// Returns the sender's MAC and address, to which a reply goes.
    pub fn sender(&self) -> (Mac, Ipv6Addr) {
        (self.ethernet.source, self.source())
    }
}

pub fn is_routable(address: Ipv6Addr) -> bool {
    !address.is_multicast()
        && !address.is_unicast_link_local()
        && !address.is_loopback()
        && !address.is_unspecified()
        && !address::is_ipv4(address)
}

/// What follows the extension headers. Offsets count from the start of the IPv6 header, as the
/// pointer of an ICMPv6 error does.
#[derive(Clone, Copy, Debug)]
pub struct UpperLayer {
    pub protocol: u8,
    /// Where the Next Header field that names the protocol is.
    pub named_at: usize,
    pub start: usize,
    pub end: usize,
    /// The first extension header or option that forbids processing the upper layer.
    pub objection: Option<Objection>,
}

#[derive(Clone, Copy, Debug)]
pub enum Objection {
    /// A routing header at this offset has segments left.
    SegmentsLeft { at: usize, is_srh: bool },
    /// An option that may not be skipped, and whether its sender is to get an ICMPv6 error.
    UnknownOption { at: usize, report: bool },
    /// A Hop-by-Hop header that is not first, named at this offset.
    Misplaced { at: usize },
}

impl Objection {
    /// Returns the drop reason, and the ICMPv6 error to send: by RFC 8986 §4.9 for a SID, and by
    /// RFC 8754 §4.3.2 and RFC 8200 §4 for any other address.
    pub fn verdict(self, to_sid: bool) -> (DropReason, Option<Problem>) {
        match self {
            Self::SegmentsLeft { at, is_srh } => {
                let field = if is_srh && to_sid { 3 } else { 2 };
                (DropReason::SegmentsLeft, Some(Problem::erroneous_field(at + field)))
            }
            Self::UnknownOption { at, report } => {
                (DropReason::UnknownOption, report.then_some(Problem::unrecognized_option(at)))
            }
            Self::Misplaced { at } => {
                (DropReason::BadExtensionHeader, Some(Problem::unrecognized_next_header(at)))
            }
        }
    }
}

impl UpperLayer {
    /// Returns the upper layer of a packet that has no extension header.
    #[inline(always)]
    pub fn first(protocol: u8, payload: &[u8]) -> Self {
        Self {
            protocol,
            named_at: 6,
            start: HEADER_LEN,
            end: HEADER_LEN + payload.len(),
            objection: None,
        }
    }

    #[inline(always)]
    pub fn find(outer: &Outer, payload: &[u8]) -> Result<Self, DropReason> {
        Self::first(outer.next_header, payload).skip_extensions(payload)
    }

    fn skip_extensions(mut self, mut rest: &[u8]) -> Result<Self, DropReason> {
        for _ in 0..=MAX_EXTENSIONS {
            if !matches!(self.protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
                return Ok(self);
            }
            let &[next, units, third, fourth] = rest.first_chunk().ok_or(DropReason::Truncated)?;
            let length = if self.protocol == FRAGMENT { 8 } else { 8 + 8 * usize::from(units) };
            let (header, after) = rest.split_at_checked(length).ok_or(DropReason::Truncated)?;
            let at = self.start;
            let objection = match self.protocol {
                ROUTING => (fourth != 0)
                    .then_some(Objection::SegmentsLeft { at, is_srh: third == srh::ROUTING_TYPE }),
                // An atomic fragment is a whole packet (RFC 6946).
                FRAGMENT if u16::from_be_bytes([third, fourth]) & 0xfff9 == 0 => None,
                FRAGMENT => return Err(DropReason::Fragment),
                HOP_BY_HOP if at != HEADER_LEN => Some(Objection::Misplaced { at: self.named_at }),
                _ => unknown_option(header, at)?,
            };
            self.objection = self.objection.or(objection);
            (self.protocol, self.named_at, self.start, rest) = (next, at, at + length, after);
        }
        Err(DropReason::BadExtensionHeader)
    }

    /// The upper layer's own bytes.
    #[inline(always)]
    pub fn of(self, frame: &[u8]) -> &[u8] {
        let link = ethernet::HEADER_LEN;
        frame.get(link + self.start..link + self.end).unwrap_or_default()
    }
}

/// We know no option but padding. An option's top two bits say what to do then (RFC 8200 §4.2).
fn unknown_option(header: &[u8], header_at: usize) -> Result<Option<Objection>, DropReason> {
    const PAD1: u8 = 0;
    let mut at = 2;
    while let Some(&kind) = header.get(at) {
        if kind >> 6 != 0 {
            return Ok(Some(Objection::UnknownOption {
                at: header_at + at,
                report: kind >> 6 > 1,
            }));
        }
        at += match header.get(at + 1) {
            _ if kind == PAD1 => 1,
            Some(&length) => 2 + usize::from(length),
            None => 2,
        };
    }
    if at == header.len() { Ok(None) } else { Err(DropReason::BadExtensionHeader) }
}
