//! Who may send VXLAN and MPLS in UDP to this PE, and which segments each sender shares with it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv6Addr},
};

use hashbrown::HashMap;
use ipnet::IpNet;

use super::{LinkSet, PortId};
use crate::address;

/// The other PEs of a segment that has VXLAN bridges. VXLAN has no ESI label, so split horizon goes
/// by a packet's source address: this is local bias (RFC 8365 §8.3.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentPeers {
    /// The PEs that flood to the segment themselves, so that we must not repeat their floods there.
    pub attached: BTreeSet<IpAddr>,
    /// The PEs that may send to the segment's redirect VNIs. One that reroutes has lost its link,
    /// and may no longer be attached.
    pub may_reroute: BTreeSet<IpAddr>,
    /// The peers take us for attached, and leave it to us to flood our own frames to the segment.
    pub floods_locally: bool,
}

/// What one sender is to our segments, each of which is named by its port.
#[derive(Clone, Copy, Default)]
pub(crate) struct Source {
    pub attached_to: LinkSet,
    pub may_reroute_to: LinkSet,
}

#[derive(Clone, Default)]
pub(crate) struct Sources {
    by_address: HashMap<u128, Source>,
    prefixes: Vec<IpNet>,
    /// The segments for which `SegmentPeers::floods_locally` holds.
    pub floods_locally: LinkSet,
}

impl Sources {
    /// Returns `None` for a stranger.
    #[inline(always)]
    pub fn get(&self, address: Ipv6Addr) -> Option<Source> {
        let is_listed = || self.prefixes.iter().any(|net| net.contains(&address.to_canonical()));
        self.by_address
            .get(&address.to_bits())
            .copied()
            .or_else(|| is_listed().then(Source::default))
    }
}

/// What the writer has been told, from which it builds `Sources`.
#[derive(Default)]
pub(super) struct Facts {
    pub pes: BTreeSet<IpAddr>,
    pub prefixes: Vec<IpNet>,
    pub segments: BTreeMap<PortId, SegmentPeers>,
}

impl Facts {
    pub fn sources(&self) -> Sources {
        let key = |&pe| address::widen(pe).to_bits();
        let mut by_address: HashMap<_, _> =
            self.pes.iter().map(|pe| (key(pe), Source::default())).collect();
        for (&port, peers) in &self.segments {
            for pe in peers.attached.union(&peers.may_reroute) {
                let Source { attached_to, may_reroute_to } = by_address.entry(key(pe)).or_default();
                *attached_to = attached_to.with(port, peers.attached.contains(pe));
                *may_reroute_to = may_reroute_to.with(port, peers.may_reroute.contains(pe));
            }
        }
        let biased = self.segments.iter().filter(|(_, peers)| peers.floods_locally);
        let floods_locally = biased.map(|(&port, _)| port).collect();
        Sources { by_address, prefixes: self.prefixes.clone(), floods_locally }
    }
}
