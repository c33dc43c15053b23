//! The transports, and how each lays out its labels.
//!
//! A route carries a `Label`. The engine turns it into an `Encap`, which it compares and hands to the
//! workers' tables without looking inside.

pub(crate) mod mpls;
pub(crate) mod srv6;
pub(crate) mod vxlan;

use std::net::{IpAddr, Ipv6Addr};

pub(crate) use sidestep_dataplane::encap::{Colors, Encap, Framing};
pub(crate) use srv6::{Argument, OwnSids};

/// What carries a service's frames through the core.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Transport {
    #[default]
    Srv6,
    Vxlan,
    Mpls,
    MplsUdp,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Srv6 => "srv6",
            Self::Vxlan => "vxlan",
            Self::Mpls => "mpls",
            Self::MplsUdp => "mpls-udp",
        }
    }

    pub fn is_mpls(self) -> bool {
        matches!(self, Self::Mpls | Self::MplsUdp)
    }
}

/// What names a service on one PE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Label {
    Sid(srv6::Label),
    /// Zero stands for the VNI that the receiver has for the same bridge.
    Vni(u32),
    Mpls(u32),
}

impl Label {
    /// `next_hop` is that of the label's route. A SID needs none, since it is an address itself.
    pub fn encap(self, next_hop: IpAddr) -> Encap {
        match self {
            Self::Sid(label) => label.encap(),
            Self::Vni(vni) => Encap::vxlan(next_hop, vni),
            Self::Mpls(label) => Encap::mpls(next_hop, label),
        }
    }

    /// Returns how to flood a frame to this label. `split_horizon` is the same PE's, if the frame is
    /// from a segment that we share with it. Returns `None` if the two cannot be combined.
    pub fn flood_encap(self, next_hop: IpAddr, split_horizon: SplitHorizon) -> Option<Encap> {
        match self {
            Self::Sid(label) => label.flood_encap(split_horizon.argument),
            Self::Vni(_) => Some(self.encap(next_hop)),
            Self::Mpls(label) => Some(Encap::mpls_flood(next_hop, label, split_horizon.label)),
        }
    }

    /// Returns the 24 bits of a route's label field. We transpose no bits of a SID into it.
    pub fn field(self) -> u32 {
        match self {
            Self::Sid(_) => mpls::field(mpls::IMPLICIT_NULL),
            Self::Vni(vni) => vni,
            Self::Mpls(label) => mpls::field(label),
        }
    }

    pub fn srv6(self) -> Option<srv6::Label> {
        match self {
            Self::Sid(label) => Some(label),
            Self::Vni(_) | Self::Mpls(_) => None,
        }
    }

    pub fn sid(self) -> Option<Ipv6Addr> {
        Some(self.srv6()?.sid)
    }

    /// Returns the VNI or the MPLS label.
    pub fn number(self) -> Option<u32> {
        match self {
            Self::Sid(_) => None,
            Self::Vni(number) | Self::Mpls(number) => Some(number),
        }
    }
}

/// What a PE asks its peers to add to the frames that they flood from a shared segment. VXLAN has
/// nothing of the kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct SplitHorizon {
    /// Arg.FE2, from the SID of its A-D per ES route (RFC 9819 §3).
    pub argument: Option<Argument>,
    /// The ESI label (rfc7432bis §8.3.1).
    pub label: Option<u32>,
}
