//! A set of ports in one machine word, so that a worker reads every link state with one load.

use super::PortId;

pub const MAX_PORTS: usize = 64;

/// A set of ports. Most often it holds those whose link is up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSet(pub(crate) u64);

impl LinkSet {
    #[inline(always)]
    pub fn is_up(self, port: PortId) -> bool {
        self.contains(port)
    }

    #[inline(always)]
    pub(crate) fn contains(self, port: PortId) -> bool {
        self.0.wrapping_shr(port.0.into()) & 1 != 0
    }

    pub fn with(self, port: PortId, up: bool) -> Self {
        let bit = 1u64.wrapping_shl(port.0.into());
        Self(if up { self.0 | bit } else { self.0 & !bit })
    }
}

impl FromIterator<PortId> for LinkSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> Self {
        ports.into_iter().fold(Self::default(), |set, port| set.with(port, true))
    }
}
