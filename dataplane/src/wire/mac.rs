//! Ethernet addresses.

use std::fmt;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

#[derive(
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Multicast or broadcast.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// Whether a host can have this address.
    #[inline]
    pub fn is_station(self) -> bool {
        !self.is_group() && self != Self::default()
    }

    /// STP, LACP, LLDP and the like, which no bridge relays (IEEE 802.1Q §8.6.3).
    #[inline]
    pub(crate) fn is_link_local(self) -> bool {
        matches!(self.0, [0x01, 0x80, 0xc2, 0, 0, 0..=0x0f])
    }

    /// Returns whether a frame is for this MAC. It compares two words, as `==` would join them first.
    #[inline(always)]
    pub(crate) fn starts(&self, frame: &[u8]) -> bool {
        frame.first_chunk::<4>() == self.0.first_chunk() && frame.get(4..6) == self.0.get(4..)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
