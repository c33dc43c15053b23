//! UDP (RFC 768, RFC 8200 §8.1), for tunnels and for the PE's own liveness messages.

use std::net::Ipv6Addr;

use arrayvec::ArrayVec;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::{
    Mac, bfd, checksum, class,
    ip::{Envelope, UDP},
    ipv4, ipv6,
};

pub(crate) const HEADER_LEN: usize = size_of::<Header>();
/// Traffic class CS6, which routers serve first when a link is congested (RFC 4594 §3.2).
const NETWORK_CONTROL: u8 = 0xc0;

/// A short frame that this node has written.
pub(crate) type Frame = ArrayVec<u8, 128>;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    pub source_port: U16,
    pub destination_port: U16,
    pub length: U16,
    pub checksum: U16,
}

impl Header {
    /// Returns a header without a checksum.
    #[inline(always)]
    pub fn new(source_port: u16, destination_port: u16, payload_length: usize) -> Self {
        Self {
            source_port: source_port.into(),
            destination_port: destination_port.into(),
            length: U16::new((HEADER_LEN + payload_length) as u16),
            checksum: U16::ZERO,
        }
    }

    #[inline(always)]
    pub fn of(datagram: &[u8]) -> Option<&Self> {
        Self::ref_from_prefix(datagram).ok().map(|(header, _)| header)
    }
}

pub(crate) fn destination_port(datagram: &[u8]) -> Option<u16> {
    Some(Header::of(datagram)?.destination_port.get())
}

/// Fills in the checksum of a datagram that has none.
pub(crate) fn seal(envelope: &Envelope, datagram: &mut [u8]) {
    let sum = envelope.sum(UDP, datagram);
    if let Ok((header, _)) = Header::mut_from_prefix(datagram) {
        // A checksum of zero would mean "none", so it is sent in its other form.
        header.checksum.set(if !sum == 0 { u16::MAX } else { !sum });
    }
}

/// Returns the payload of a datagram whose length and checksum are right. Only over IPv4 may it have
/// no checksum.
pub(crate) fn payload<'a>(envelope: &Envelope, datagram: &'a [u8]) -> Option<&'a [u8]> {
    let (header, payload) = Header::ref_from_prefix(datagram).ok()?;
    let is_intact = match header.checksum.get() {
        0 => crate::address::is_ipv4(envelope.source),
        _ => envelope.sum(UDP, datagram) == checksum::RIGHT,
    };
    (usize::from(header.length.get()) == datagram.len() && is_intact).then_some(payload)
}

/// Returns a datagram with BFD's hop limit, over IPv4 if both addresses are mapped ones. Its MACs are
/// left for the worker that sends it.
pub(crate) fn frame(from: (Ipv6Addr, u16), to: (Ipv6Addr, u16), payload: &[u8]) -> Frame {
    let envelope = Envelope { source: from.0, destination: to.0, hop_limit: bfd::HOP_LIMIT };
    let join = |parts: [&[u8]; 2]| -> Frame {
        parts.into_iter().flatten().copied().take(Frame::new().capacity()).collect()
    };
    let mut datagram = join([Header::new(from.1, to.1, payload.len()).as_bytes(), payload]);
    seal(&envelope, &mut datagram);
    let none = Mac::default();
    if let Some((source, destination)) = from.0.to_ipv4_mapped().zip(to.0.to_ipv4_mapped()) {
        let mut outer = ipv4::Outer::new((none, source), (none, destination), UDP);
        (outer.class, outer.ttl) = (NETWORK_CONTROL, envelope.hop_limit);
        return join([outer.seal(datagram.len()).as_bytes(), &datagram]);
    }
    let outer = ipv6::Outer {
        first_word: class::first_word(NETWORK_CONTROL),
        payload_length: U16::new(datagram.len() as u16),
        hop_limit: envelope.hop_limit,
        ..ipv6::Outer::new((none, from.0), (none, to.0), UDP)
    };
    join([outer.as_bytes(), &datagram])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_has_the_checksum_that_another_parser_expects_and_no_flipped_bit_passes() {
        let [from, to] = ["2001:db8::1", "2001:db8::2"].map(|address| address.parse().unwrap());
        for word in 0..=u16::MAX {
            let bytes = frame((from, 49152), (to, 4784), &word.to_be_bytes());
            let (outer, datagram) = ipv6::Outer::parse(&bytes).unwrap();
            assert_eq!(payload(&outer.envelope(), datagram), Some(&word.to_be_bytes()[..]));
        }

        let bytes = frame((from, 49152), (to, 4784), b"odd");
        let (outer, datagram) = ipv6::Outer::parse(&bytes).unwrap();
        let (header, _) = etherparse::UdpHeader::from_slice(datagram).unwrap();
        let expected = header.calc_checksum_ipv6_raw(outer.source, outer.destination, b"odd");
        assert_eq!(header.checksum, expected.unwrap());
        for bit in 0..8 * datagram.len() {
            let mut damaged = datagram.to_vec();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(payload(&outer.envelope(), &damaged), None);
        }
    }
}
