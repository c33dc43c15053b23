//! What the headers of IPv4 and IPv6 have in common, for the code that serves both.

use std::net::Ipv6Addr;

use zerocopy::FromBytes;

use super::{checksum, ethernet, ipv4, ipv6};
use crate::packet::DropReason;

pub(crate) const UDP: u8 = 17;

/// IPv4 addresses are in their mapped form.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub hop_limit: u8,
}

impl Envelope {
    pub fn of(frame: &[u8]) -> Result<Self, DropReason> {
        match ipv6::Outer::parse(frame) {
            Err(DropReason::NotIpv6) => Ok(ipv4::Outer::parse(frame)?.0.envelope()),
            parsed => Ok(parsed?.0.envelope()),
        }
    }

    /// Returns the ones' complement sum of the pseudo-header and the message. The prefix of a mapped
    /// address adds nothing to such a sum, so this holds for IPv4 too.
    pub fn sum(&self, protocol: u8, message: &[u8]) -> u16 {
        let parts = [&self.source.octets(), &self.destination.octets(), message];
        let sum: u64 = parts.into_iter().map(|part| u64::from(checksum::sum(part))).sum();
        checksum::fold(sum + message.len() as u64 + u64::from(protocol))
    }
}

/// Lowers the TTL or the hop limit of the packet in a frame, unless it is zero.
pub(crate) fn count_hop(frame: &mut [u8]) -> Result<(), DropReason> {
    if ethernet::Header::of(frame)?.ether_type == ethernet::IPV4 {
        ipv4::Outer::mut_from_prefix(frame).or(Err(DropReason::Truncated))?.0.count_hop();
    } else {
        let (outer, _) = ipv6::Outer::mut_from_prefix(frame).or(Err(DropReason::Truncated))?;
        outer.hop_limit = outer.hop_limit.saturating_sub(1);
    }
    Ok(())
}

/// The start of the packet that an ICMP or ICMPv6 error is about.
pub(crate) struct Quote<'a> {
    pub protocol: u8,
    pub destination: Ipv6Addr,
    pub payload: &'a [u8],
}
