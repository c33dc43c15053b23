//! The traffic class of the outer header (RFC 2474).

use zerocopy::network_endian::{U16, U32};

use super::{ethernet, flow::FlowLabel, ipv6::VERSION_WORD, pbb};

/// Where a service's outer DSCP comes from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    Fixed(u8),
    /// The DSCP for each priority of the outer VLAN tag. An untagged frame has priority zero.
    ByPcp([u8; 8]),
    /// The DSCP for each DSCP of the customer's packet. A frame that is not IP has DSCP zero.
    ByDscp([u8; 64]),
}

impl Default for Class {
    fn default() -> Self {
        Self::Fixed(0)
    }
}

impl Class {
    /// Returns the Traffic Class field for a customer's frame. Its ECN bits stay zero, since the
    /// far end could not pass a congestion mark on (RFC 6040 §4.1).
    pub(crate) fn of(&self, frame: &[u8]) -> u8 {
        let frame = pbb::customer_frame(frame);
        let dscp = match self {
            Self::Fixed(dscp) => Some(dscp),
            Self::ByPcp(map) => map.get(usize::from(pcp(frame).unwrap_or(0))),
            Self::ByDscp(map) => map.get(usize::from(dscp(frame).unwrap_or(0))),
        };
        dscp.map_or(0, |dscp| dscp << 2)
    }
}

fn pcp(frame: &[u8]) -> Option<u8> {
    ethernet::outer_vlan(frame)?;
    Some(frame.get(ethernet::HEADER_LEN)? >> 5)
}

fn dscp(frame: &[u8]) -> Option<u8> {
    match ethernet::payload(frame)? {
        (ethernet::IPV4, &[_, class, ..]) => Some(class >> 2),
        (ethernet::IPV6, &[high, low, ..]) => Some((high << 4 | low >> 4) >> 2),
        _ => None,
    }
}

/// Returns the first word of an IPv6 header, without its flow label.
#[inline(always)]
pub(crate) fn first_word(class: u8) -> U32 {
    U32::from_bytes((VERSION_WORD.to_be() | Marks::of_class_byte(class).0).to_le_bytes())
}

/// The traffic class and the flow label with which a frame came from the core. It keeps both if it
/// is sent on to the peer.
///
/// It holds the header's first word as the CPU loads it. As four bytes, it would be taken apart and
/// put together again for every frame.
#[derive(Clone, Copy)]
pub(crate) struct Marks(u32);

impl Marks {
    /// Stands for "no class", so that `class_byte` can say that too. It is an experimental DSCP
    /// with a congestion mark.
    const NO_CLASS: u8 = 0xff;

    #[inline(always)]
    pub fn of(first_word: U32) -> Self {
        Self(u32::from_le_bytes(first_word.to_bytes()))
    }

    /// For a frame that has not come from the core.
    #[inline(always)]
    pub fn none() -> Self {
        Self::of_class_byte(Self::NO_CLASS)
    }

    #[inline(always)]
    pub fn of_class_byte(class: u8) -> Self {
        Self(u32::from(u16::from(class).rotate_right(4)))
    }

    /// Adds a flow, which the sender has hashed to this UDP source port.
    #[inline(always)]
    pub fn with_flow(self, port: U16) -> Self {
        Self(self.0 | 0x800 | u32::from(u16::from_le_bytes(port.to_bytes())) << 16)
    }

    #[inline(always)]
    pub fn class_byte(self) -> u8 {
        (self.0 as u16).rotate_left(4) as u8
    }

    #[inline(always)]
    pub fn class(self) -> Option<u8> {
        Some(self.class_byte()).filter(|&class| class != Self::NO_CLASS)
    }

    /// Returns the flow label, which is made from the frame if it came without one.
    #[inline(always)]
    pub fn flow(self, frame: &[u8]) -> FlowLabel {
        FlowLabel::received(self.0).unwrap_or_else(|| FlowLabel::of_any(frame))
    }
}
