//! The flow label of a customer frame (RFC 6438).

use super::ethernet;

/// Twenty bits that are the same for every frame of a flow, and never zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowLabel(u32);

impl FlowLabel {
    const BITS: u32 = 20;

    /// From an IPv6 header's first word. `None` if the sender set no label.
    #[inline(always)]
    pub fn received(first_word: u32) -> Option<Self> {
        Some(first_word % (1 << Self::BITS)).filter(|&label| label != 0).map(Self)
    }

    /// Hashes the MACs and, where present, the IP addresses and ports. Tags are left out, as they
    /// change on the way.
    #[inline(always)]
    pub fn of(frame: &[u8]) -> Self {
        let tag = if ethernet::outer_vlan(frame).is_some() { ethernet::TAG_LEN } else { 0 };
        // IPv4 without options is the usual payload, and has everything at a fixed place.
        if let Some(macs) = frame.first_chunk::<12>()
            && let Some([0x08, 0x00, packet @ ..]) =
                frame.get(12 + tag..).and_then(<[u8]>::first_chunk::<26>)
            && packet[0] == 0x45
        {
            Self::hash(macs, ipv4(packet))
        } else {
            Self::of_any(frame)
        }
    }

    #[inline(never)]
    fn of_any(frame: &[u8]) -> Self {
        let inner = match ethernet::payload(frame) {
            Some((ethernet::IPV4, packet)) => ipv4(packet),
            Some((ethernet::IPV6, packet)) => ipv6(packet),
            _ => None,
        };
        Self::hash(frame, inner)
    }

    #[inline(always)]
    fn hash(macs: &[u8], addresses_and_ports: Option<(u64, u64)>) -> Self {
        let (addresses, ports) = addresses_and_ports.unwrap_or_default();
        let rest = word::<4>(macs, 8) << 32 | ports;
        let hash = mix(mix(mix(word::<8>(macs, 0)) ^ addresses) ^ rest);
        Self(((hash >> (64 - Self::BITS)) as u32).max(1))
    }

    #[inline(always)]
    pub fn get(self) -> u32 {
        self.0
    }

    /// An index below `count`. Choices made with different `salt` are independent.
    #[inline(always)]
    pub fn pick(self, count: usize, salt: u64) -> usize {
        (((mix(mix(u64::from(self.0) ^ salt)) >> 32) * count as u64) >> 32) as usize
    }
}

#[inline(always)]
fn ipv4(packet: &[u8]) -> Option<(u64, u64)> {
    let header = packet.first_chunk::<20>()?;
    // Only a datagram's first fragment has ports, so no fragment may be hashed by them.
    let is_fragment = u16::from_be_bytes([header[6], header[7]]) & 0x3fff != 0;
    let payload_at = usize::from(header[0] & 0x0f) * 4;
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
    (value ^ value >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
