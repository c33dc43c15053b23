//! The MAC flush that a PE on a ring signals after a topology change. It raises the sequence number
//! of its A-D per EVI route, which voids its MAC routes (draft-ietf-bess-evpn-l2gw-proto-03 §3.2.3).

use sidestep_dataplane::tables::ServiceId;

use super::{Origin, Rib, RibKey};
use crate::bgp::route::{Esi, Nlri, Update, is_later};

/// One PE's request to flush the MACs that it has advertised for a segment and a bridge domain.
#[derive(Clone, Copy)]
pub(in crate::evpn) struct PeerFlush {
    pub pe: Origin,
    pub esi: Esi,
    pub bridge: ServiceId,
}

impl Rib {
    /// Call it before `update`, since it compares the new route with the stored one.
    pub fn flushes_signalled_by(&self, (nlri, new): &Update) -> Vec<PeerFlush> {
        let (&Nlri::AutoDiscovery { esi, .. }, Some(new)) = (nlri, new) else { return Vec::new() };
        let old_sequence = self.fresh(nlri).map(|old| old.mobility().sequence);
        let pe = Origin::of(nlri, new);
        if !old_sequence.is_some_and(|old| is_later(new.mobility().sequence, old)) {
            return Vec::new();
        }
        let flush = |key| match key {
            RibKey::PerEvi(_, bridge) => Some(PeerFlush { pe, esi, bridge }),
            _ => None,
        };
        self.import.keys(nlri, new).into_iter().filter_map(flush).collect()
    }

    /// Static MACs and gateways stay: they have not moved, and will not be advertised again.
    pub fn remove_flushed(&mut self, PeerFlush { pe, esi, bridge }: PeerFlush) {
        let flushed = self.host_routes(bridge).filter(|(_, route)| {
            let is_fixed = route.mobility().sticky || route.is_default_gateway;
            route.esi == esi && self.is_same_pe(route.origin(), pe) && !is_fixed
        });
        let flushed: Vec<Nlri> = flushed.map(|(&nlri, _)| nlri).collect();
        flushed.into_iter().for_each(|nlri| self.update((nlri, None)));
    }
}
