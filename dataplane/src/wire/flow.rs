//! The flow label of a customer frame (RFC 6438).

use zerocopy::network_endian::{U16, U32};

use super::{ethernet, pbb};

pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Twenty bits that are the same for every frame of a flow, and never zero. They stay in wire order, as
/// the CPU loads them from an IPv6 header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowLabel(u32);

impl FlowLabel {
    const MASK: u32 = 0xf_ffff_u32.to_be();

    /// For headers that get their flow later, or need none.
    pub const NONE: Self = Self(0);

    /// Reads the label from an IPv6 header's first word. Returns `None` if the sender set none.
    #[inline(always)]
    pub fn received(first_word: u32) -> Option<Self> {
        Some(first_word & Self::MASK).filter(|&label| label != 0).map(Self)
    }

    /// Hashes the MACs and, where present, the IP addresses and ports. Tags are left out, as they
    /// change on the way.
    #[inline(always)]
    pub fn of(frame: &[u8]) -> Self {
        if let Some(label) = Self::of_plain_ipv4(frame, 12) {
            return label;
        }
        if ethernet::outer_vlan(frame).is_some()
            && let Some(label) = Self::of_plain_ipv4(frame, 16)
        {
            return label;
        }
        Self::of_any(frame)
    }

    /// IPv4 without options is the usual payload, and has everything at a fixed place.
    #[inline(always)]
    fn of_plain_ipv4(frame: &[u8], ether_type_at: usize) -> Option<Self> {
        let rest @ [_, _, packet @ ..] = frame.get(ether_type_at..)?.first_chunk::<26>()?;
        if word::<4>(rest, 0) & 0xff_ffff != word::<3>(&[0x08, 0x00, 0x45], 0) {
            return None;
        }
        Some(Self::hash(frame, ipv4(packet, 20)))
    }

    /// Returns the same label as `of`, without its shortcut for IPv4.
    #[inline(never)]
    pub fn of_any(frame: &[u8]) -> Self {
        let frame = pbb::customer_frame(frame);
        let inner = match ethernet::payload(frame) {
            Some((ethernet::IPV4, packet @ [first, ..])) => {
                ipv4(packet, usize::from(first & 0x0f) * 4)
            }
            Some((ethernet::IPV6, packet)) => ipv6(packet),
            _ => None,
        };
        Self::hash(frame, inner)
    }

    /// For a routed packet, whose MACs and tag do not count.
    #[inline(always)]
    pub fn of_routed(frame: &[u8]) -> Self {
        let inner = match frame.get(12..) {
            Some([0x08, 0x00, packet @ ..])
                if let Some(plain @ [0x45, ..]) = packet.first_chunk::<24>() =>
            {
                ipv4(plain, 20)
            }
            Some([0x08, 0x00, packet @ ..]) => {
                ipv4(packet, packet.first().map_or(0, |first| usize::from(first & 0x0f) * 4))
            }
            _ => frame.get(ethernet::HEADER_LEN..).and_then(ipv6),
        };
        // The hash multiplies by the MACs, so they cannot be left at zero.
        Self::hash(&[0xa5; 12], inner)
    }

    /// Returns the label of a flow that is known only by these bytes of its outer headers.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self::hash(&[], Some((bytes.iter().fold(0, |all, &byte| mix(all) ^ u64::from(byte)), 1)))
    }

    #[inline(always)]
    fn hash(macs: &[u8], addresses_and_ports: Option<(u64, u64)>) -> Self {
        let (addresses, ports) = addresses_and_ports.unwrap_or_default();
        let rest = word::<4>(macs, 8) << 32 | ports;
        let others = word::<8>(macs, 0) ^ rest.wrapping_mul(GOLDEN);
        let product = u128::from(others) * u128::from(addresses ^ GOLDEN);
        let hash = product as u64 ^ (product >> 64) as u64;
        Self((hash >> 32) as u32 & Self::MASK | (1u32 << 19).to_be())
    }

    #[inline(always)]
    pub fn get(self) -> u32 {
        u32::from_be(self.0)
    }

    /// Returns a UDP source port from the dynamic range (RFC 7348 §5, RFC 7510 §3).
    #[inline(always)]
    pub fn source_port(self) -> U16 {
        U16::from_bytes(((self.0 >> 16) as u16 | 0xc0).to_le_bytes())
    }

    #[inline(always)]
    pub fn in_wire_order(self) -> U32 {
        U32::from_bytes(self.0.to_ne_bytes())
    }

    /// Returns an index below `count` for this flow. Choices made with different `salt` are
    /// independent.
    #[inline(always)]
    pub fn pick(self, count: usize, salt: u64) -> usize {
        (((mix(mix(u64::from(self.get()) ^ salt)) >> 32) * count as u64) >> 32) as usize
    }
}

#[inline(always)]
fn ipv4(packet: &[u8], payload_at: usize) -> Option<(u64, u64)> {
    let header = packet.first_chunk::<20>()?;
    // Only a datagram's first fragment has ports, so no fragment may be hashed by them.
    let is_fragment = word::<2>(header, 6) & word::<2>(&[0x3f, 0xff], 0) != 0;
    let ports = if is_fragment { 0 } else { ports(header[9], packet, payload_at) };
    Some((word::<8>(header, 12), ports))
}

#[inline(always)]
fn ipv6(packet: &[u8]) -> Option<(u64, u64)> {
    let header = packet.first_chunk::<40>()?;
    let addresses = [8, 16, 24, 32].iter().fold(0, |hash, &at| mix(hash) ^ word::<8>(header, at));
    Some((addresses, ports(header[6], packet, header.len())))
}

#[inline(always)]
fn ports(protocol: u8, packet: &[u8], at: usize) -> u64 {
    const TCP: u8 = 6;
    const UDP: u8 = 17;
    const SCTP: u8 = 132;
    if matches!(protocol, TCP | UDP | SCTP) { word::<4>(packet, at) } else { 0 }
}

/// `N` bytes at `at`, or zero if the frame ends before them.
#[inline(always)]
fn word<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    if let (Some(from), Some(to)) = (bytes.get(at..at + N), word.get_mut(..N)) {
        to.copy_from_slice(from);
    }
    u64::from_le_bytes(word)
}

#[inline(always)]
fn mix(value: u64) -> u64 {
    (value ^ value >> 32).wrapping_mul(GOLDEN)
}
