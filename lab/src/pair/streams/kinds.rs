//! The streams that cross a pair's network.

use std::fmt;

use serde::Serialize;

use crate::{
    Host, Pair, Traffic,
    pair::plan::{BRIDGE_VLAN, VPWS_VLAN},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    ToCustomer,
    FromCustomer,
}

impl Direction {
    /// The sender and the receiver on a VLAN.
    pub(in crate::pair) fn hosts(self, net: &Pair, vlan: u16) -> (&Host, &Host) {
        match self {
            Self::ToCustomer => (&net.remote, net.customer_on(vlan)),
            Self::FromCustomer => (net.customer_on(vlan), &net.remote),
        }
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::ToCustomer => "to the customer",
            Self::FromCustomer => "from the customer",
        })
    }
}

/// All but the last cross the bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    KnownUnicast,
    Broadcast,
    UnknownUnicast,
    Vpws,
}

impl Kind {
    pub(super) const ALL: [Self; 4] =
        [Self::KnownUnicast, Self::Broadcast, Self::UnknownUnicast, Self::Vpws];

    /// Describes a new stream of this kind.
    pub fn traffic(self, net: &Pair, direction: Direction) -> Traffic {
        self.traffic_on(net, direction, BRIDGE_VLAN)
    }

    /// The same, with the bridged service of this VLAN in the place of the bridge.
    pub fn traffic_on(self, net: &Pair, direction: Direction, vlan: u16) -> Traffic {
        const NOBODY: [u8; 6] = [2, 0xce, 0, 0, 0, 0xee];
        let vlan = if self == Self::Vpws { VPWS_VLAN } else { vlan };
        // The customer's bridge has one table for all VLANs, so each further one needs MACs of its own.
        // With these, pe3 hashes the two flows of the VPWS to both PEs.
        let own = |[a, b, c, d, e, f]: [u8; 6]| match vlan {
            BRIDGE_VLAN => [a, b, c, d, e, f],
            VPWS_VLAN => [a, b, c, d, 4, f],
            _ => [a, b, c, d, (vlan / 10) as u8, f],
        };
        let (from, to) = direction.hosts(net, vlan);
        let destination = match self {
            Self::KnownUnicast | Self::Vpws => own(to.mac),
            Self::Broadcast => [0xff; 6],
            Self::UnknownUnicast => NOBODY,
        };
        Traffic::new(own(from.mac), destination).with_vlan(Some(vlan))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::KnownUnicast => "known unicast",
            Self::Broadcast => "broadcast",
            Self::UnknownUnicast => "unknown unicast",
            Self::Vpws => "VPWS",
        })
    }
}
