//! IPv4 over Ethernet (RFC 791).

use std::net::Ipv4Addr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::{Mac, checksum, ethernet, ip::Envelope, ipv6::HOP_LIMIT};
use crate::packet::DropReason;

pub const HEADER_LEN: usize = 20;
pub const ICMP: u8 = 1;

/// Version 4, and a header of five words: one without options.
const PLAIN: u8 = 0x45;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

/// The Ethernet and IPv4 headers of a frame on a core port, without any options.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Outer {
    pub ethernet: ethernet::Header,
    version_and_length: u8,
    pub class: u8,
    total_length: U16,
    identification: U16,
    fragment: U16,
    pub ttl: u8,
    pub protocol: u8,
    checksum: U16,
    source: [u8; 4],
    destination: [u8; 4],
}

impl Outer {
    pub const LEN: usize = size_of::<Self>();

    /// Returns headers that need `seal`. No router may fragment the packet, so it needs no
    /// identification (RFC 6864 §4.1).
    #[inline(always)]
    pub fn new(from: (Mac, Ipv4Addr), to: (Mac, Ipv4Addr), protocol: u8) -> Self {
        let ether_type = ethernet::IPV4.into();
        Self {
            ethernet: ethernet::Header { destination: to.0, source: from.0, ether_type },
            version_and_length: PLAIN,
            class: 0,
            total_length: U16::ZERO,
            identification: U16::ZERO,
            fragment: DONT_FRAGMENT.into(),
            ttl: HOP_LIMIT,
            protocol,
            checksum: U16::ZERO,
            source: from.1.octets(),
            destination: to.1.octets(),
        }
    }

    /// Fills in the length and the checksum of headers from `new`. The sum is made from the fields,
    /// since reading the bytes back would wait for each of their stores.
    #[inline(always)]
    pub fn seal(mut self, payload_length: usize) -> Self {
        let length = (HEADER_LEN + payload_length) as u16;
        let halves = [
            u16::from_be_bytes([PLAIN, self.class]),
            length,
            DONT_FRAGMENT,
            u16::from_be_bytes([self.ttl, self.protocol]),
        ];
        let addresses =
            u64::from(self.source().to_bits()) + u64::from(self.destination().to_bits());
        self.total_length.set(length);
        self.checksum.set(!checksum::fold(addresses + halves.map(u64::from).iter().sum::<u64>()));
        self
    }

    /// Gives sealed headers a length of zero, and the checksum to match.
    pub fn clear_length(&mut self) {
        let old = std::mem::take(&mut self.total_length).get();
        self.checksum.set(checksum::fold(u64::from(self.checksum.get()) + u64::from(old)));
    }

    /// Sets the total length in a copy of such headers, and mends the checksum (RFC 1624). That works
    /// in either byte order.
    #[inline(always)]
    pub fn set_length(&mut self, cleared: &Self, length: u16) {
        self.total_length.set(length);
        let (checksum, borrow) =
            u16::from_ne_bytes(cleared.checksum.to_bytes()).overflowing_sub(length.to_be());
        self.checksum = U16::from_bytes(checksum.wrapping_sub(borrow.into()).to_ne_bytes());
    }

    /// Makes the checks of RFC 1812 §5.2.2. Returns the headers, and the payload without the options
    /// before it or any Ethernet padding after it.
    pub fn parse(frame: &[u8]) -> Result<(&Self, &[u8]), DropReason> {
        if ethernet::Header::of(frame)?.ether_type != ethernet::IPV4 {
            return Err(DropReason::NotIpv6);
        }
        let (outer, _) = Self::ref_from_prefix(frame).or(Err(DropReason::Truncated))?;
        let (start, end) = (outer.header_length(), usize::from(outer.total_length.get()));
        if outer.version_and_length >> 4 != 4 || !(HEADER_LEN..=end).contains(&start) {
            return Err(DropReason::BadIpv4);
        }
        let packet = frame.get(ethernet::HEADER_LEN..ethernet::HEADER_LEN + end);
        let parts = packet.and_then(|packet| packet.split_at_checked(start));
        let (header, payload) = parts.ok_or(DropReason::Truncated)?;
        if checksum::sum(header) != checksum::RIGHT {
            return Err(DropReason::BadChecksum);
        }
        Ok((outer, payload))
    }

    /// Returns the bits in which headers from `new` equal those of any whole packet without options,
    /// if it has the same destination and protocol.
    pub fn plain_mask() -> Self {
        let mut mask = Self::new(
            (Mac::default(), Ipv4Addr::UNSPECIFIED),
            (Mac::BROADCAST, Ipv4Addr::BROADCAST),
            !0,
        );
        mask.ethernet.ether_type.set(!0);
        mask.fragment.set(MORE_FRAGMENTS | OFFSET);
        Self { version_and_length: !0, ttl: 0, ..mask }
    }

    /// Returns whether such a packet has the right checksum, and fills a frame of this length.
    #[inline(always)]
    pub fn is_sound(&self, frame_length: usize) -> bool {
        self.total_length == U16::new(frame_length.wrapping_sub(ethernet::HEADER_LEN) as u16)
            && self.as_bytes().last_chunk::<HEADER_LEN>().is_some_and(checksum::is_right)
    }

    /// The same checks as in `parse`, made quickly for a packet without options. Returns the headers,
    /// and the length of the packet.
    #[inline(always)]
    pub fn parse_plain(frame: &[u8]) -> Option<(&Self, usize)> {
        let (outer, _) = Self::ref_from_prefix(frame).ok()?;
        let length = usize::from(outer.total_length.get());
        (outer.ethernet.ether_type == U16::new(ethernet::IPV4)
            && outer.version_and_length == PLAIN
            && (HEADER_LEN..=frame.len() - ethernet::HEADER_LEN).contains(&length)
            && outer.as_bytes().last_chunk::<HEADER_LEN>().is_some_and(checksum::is_right))
        .then_some((outer, length))
    }

    pub fn header_length(&self) -> usize {
        4 * usize::from(self.version_and_length & 0x0f)
    }

    #[inline(always)]
    pub fn source(&self) -> Ipv4Addr {
        self.source.into()
    }

    #[inline(always)]
    pub fn destination(&self) -> Ipv4Addr {
        self.destination.into()
    }

    #[inline(always)]
    pub fn envelope(&self) -> Envelope {
        let [source, destination] =
            [self.source(), self.destination()].map(|ip| ip.to_ipv6_mapped());
        Envelope { source, destination, hop_limit: self.ttl }
    }

    /// Returns the sender's MAC and address, to which a reply goes.
    pub fn sender(&self) -> (Mac, Ipv4Addr) {
        (self.ethernet.source, self.source())
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.fragment & U16::new(MORE_FRAGMENTS | OFFSET) != U16::ZERO
    }

    /// Returns whether the payload starts with its protocol's header, as only a first fragment's does.
    pub fn starts_datagram(&self) -> bool {
        self.fragment.get() & OFFSET == 0
    }

    pub fn forbids_fragments(&self) -> bool {
        self.fragment.get() & DONT_FRAGMENT != 0
    }

    /// Returns whether a router may forward a packet with these addresses (RFC 1812 §5.3.7).
    #[inline(always)]
    pub fn is_routable(&self) -> bool {
        is_routable(self.source()) && is_routable(self.destination())
    }

    /// Lowers the TTL, and corrects the checksum as in RFC 1624.
    #[inline(always)]
    pub fn count_hop(&mut self) {
        if let Some(ttl) = self.ttl.checked_sub(1) {
            self.ttl = ttl;
            // This adds 0x0100 in one's complement, and turns a result of 0xffff into zero.
            let (sum, carry) = self.checksum.get().overflowing_add(0x0101);
            self.checksum.set(sum.wrapping_sub((!carry).into()));
        }
    }
}

#[inline(always)]
pub fn is_routable(address: Ipv4Addr) -> bool {
    is_host(address) && !address.is_link_local()
}

/// Returns whether one host on a network can have this address.
#[inline(always)]
pub fn is_host(address: Ipv4Addr) -> bool {
    matches!(address.octets(), [1..=126 | 128..=223, ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hop_corrects_every_checksum_as_the_general_sum_does() {
        let end = (Mac::default(), Ipv4Addr::UNSPECIFIED);
        for before in 0..=u16::MAX {
            let mut outer = Outer::new(end, end, ICMP);
            outer.checksum.set(before);
            outer.count_hop();
            assert_eq!(outer.checksum.get(), checksum::corrected(!before, 0x0100), "{before:#x}");
        }
    }
}
