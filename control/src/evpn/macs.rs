//! Where each MAC is: best path, mobility and sticky MACs (rfc7432bis §15).

use std::{cmp::Reverse, net::IpAddr, sync::Arc};

use sidestep_dataplane::tables::{CircuitId, MacEntry};

use super::{
    Engine,
    import::Topic,
    paths::Advertisers,
    rib::Route,
    route::{Attributes, Esi, Mobility, Nlri},
};
use crate::{config::Circuit, fib::Change, learning::MacKey};

/// This PE's claim to a MAC.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Claim {
    pub circuit: CircuitId,
    pub mobility: Mobility,
}

/// Sticky wins, then the higher sequence, then the lower address.
fn rank(mobility: Mobility, pe: IpAddr) -> impl Ord {
    (mobility, Reverse(pe))
}

impl Engine {
    pub(super) fn update_mac(&mut self, key @ (bridge, mac): MacKey) {
        if self.is_frozen(key) {
            return;
        }
        let best = self.best_route(key).cloned();
        let local = self.learning.entry(key);
        let claim = local.and_then(|(circuit, _)| self.claim(key, circuit, best.as_deref()));
        if claim.is_none() {
            self.learning.forget(key);
        }
        if self.is_frozen(key) {
            return;
        }

        let entry = match (claim, best) {
            (Some(_), _) => {
                self.point(key, None);
                local.map(|(_, entry)| entry)
            }
            (None, Some(best)) => self.remote_entry(key, &best),
            (None, None) => {
                self.point(key, None);
                self.proxied_mac(key)
                    .map(|it| MacEntry::Local { circuit: it.circuit, watched: true })
            }
        };
        self.changes.push(Change::Mac { bridge, mac, entry });
        match claim {
            Some(claim) => self.claims.insert(key, claim),
            None => self.claims.remove(&key),
        };
        self.dirty.bindings.extend(self.bindings.of_mac(key));
        if let Some((_, instance)) = self.instance(bridge) {
            let nlri = Nlri::MacIp { rd: instance.rd, tag: 0, mac, ip: None };
            self.origin.set(nlri, claim.and_then(|claim| self.mac_route(claim)));
        }
    }

    pub(super) fn best_route(&self, (bridge, mac): MacKey) -> Option<&Route> {
        self.rib
            .on(Topic::Mac(bridge, mac))
            .max_by_key(|route| rank(route.mobility(), route.next_hop))
    }

    /// `None` if the MAC, though seen on this circuit, belongs elsewhere.
    fn claim(
        &mut self,
        key: MacKey,
        circuit: CircuitId,
        best: Option<&Attributes>,
    ) -> Option<Claim> {
        if self.learning.is_fixed(key) {
            if let Some(rival) =
                best.filter(|it| it.mobility().sticky && !self.is_site(circuit, it.esi))
            {
                tracing::warn!(mac = %key.1, pe = %rival.next_hop, "a static MAC is static there too");
            }
            return Some(Claim { circuit, mobility: Mobility { sticky: true, sequence: 0 } });
        }
        let (peer, rival) = match best {
            Some(best) if self.is_site(circuit, best.esi) => (Some(best.mobility()), None),
            other => (None, other),
        };
        let before = self.claims.get(&key).copied();
        let is_new_here = before.is_none_or(|claim| claim.circuit != circuit);
        let mut sequence = match before {
            Some(claim) => claim.mobility.sequence,
            None => self.sequence_after_flush(key, circuit),
        };
        if let Some(proxied) = self.proxied_mac(key) {
            let has_moved = proxied.circuit != circuit && rival.is_none();
            sequence = sequence.max(proxied.mobility.sequence.saturating_add(has_moved.into()));
        }
        if let Some(rival) = rival.filter(|rival| rival.mobility().sticky) {
            self.duplicates.log_sticky(key, rival.next_hop, self.clock.now.monotonic);
            return None;
        }
        // A circuit that is out of service cannot take a MAC, so that must not count as a move.
        if rival.is_some() && !self.circuit(circuit)?.advertises_macs {
            return None;
        }
        if is_new_here && (rival.is_some() || before.is_some()) {
            self.count_move(key, circuit)?;
            let latest = rival.map_or(0, |rival| rival.mobility().sequence).max(sequence);
            sequence = latest.saturating_add(1);
        }
        // The PEs of one segment share a sequence.
        let own =
            Mobility { sticky: false, sequence: sequence.max(peer.unwrap_or_default().sequence) };
        let holds = rival
            .is_none_or(|rival| rank(own, self.address()) > rank(rival.mobility(), rival.next_hop));
        holds.then_some(Claim { circuit, mobility: own })
    }

    /// Whether a MAC from this ESI can be reached on this circuit. In a ring it cannot: each host
    /// is on one side of the blocked link.
    pub(super) fn is_site(&self, circuit: CircuitId, esi: Esi) -> bool {
        let segment = self.config.segment_under(circuit);
        segment.is_some_and(|segment| segment.esi == esi && !segment.is_ring())
    }

    fn remote_entry(&mut self, key @ (bridge, mac): MacKey, best: &Route) -> Option<MacEntry> {
        if let Some(&circuit) = self.on_segments.get(&(best.esi, bridge))
            && self.is_site(circuit, best.esi)
        {
            self.point(key, None);
            // Watched, so that its first frame here is learned.
            return Some(MacEntry::Local { circuit, watched: true });
        }
        let agrees = |route: &&Route| {
            let is_peer = !best.esi.is_reserved() || route.next_hop == best.next_hop;
            is_peer
                && route.esi == best.esi
                && route.mobility().sequence == best.mobility().sequence
        };
        let routes = self.rib.on(Topic::Mac(bridge, mac)).filter(agrees);
        let mut advertisers: Advertisers =
            routes.filter_map(|it| Some((it.next_hop, it.label?))).collect();
        advertisers.sort();
        advertisers.dedup_by_key(|&mut (pe, _)| pe);
        self.point(key, Some((best.esi, bridge, advertisers))).map(MacEntry::Remote)
    }

    pub(super) fn mac_route(&self, claim: Claim) -> Option<Arc<Attributes>> {
        let common = &self.circuit(claim.circuit).filter(|state| state.advertises_macs)?.mac_route;
        Some(if claim.mobility == Mobility::default() {
            common.clone()
        } else {
            Attributes { mobility: Some(claim.mobility), ..Attributes::clone(common) }.into()
        })
    }

    pub(super) fn set_advertising_macs(&mut self, circuit: &Circuit, advertises: bool) {
        if let Some(state) = self.circuits.get_mut(&circuit.id)
            && std::mem::replace(&mut state.advertises_macs, advertises) != advertises
        {
            let macs = self.learning.learned_on(circuit.id).chain(circuit.macs.iter().copied());
            self.dirty.macs.extend(macs.map(|mac| (circuit.attachment.service, mac)));
        }
    }

    pub(super) fn flush(&mut self, circuit: CircuitId) {
        self.dirty.macs.extend(self.learning.flush(circuit).into_iter().map(|(key, _)| key));
    }
}
