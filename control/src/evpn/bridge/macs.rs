//! Where each MAC is: best path, mobility and sticky MACs (rfc7432bis §15).

use std::{net::IpAddr, sync::Arc};

use sidestep_dataplane::tables::{CircuitId, MacEntry};

use super::learning::MacKey;
use crate::{
    bgp::{
        best_path::{Candidates, Criteria, Rules, keep_best},
        route::{Attributes, Esi, Mobility, Nlri, is_later, later},
    },
    config::Circuit,
    evpn::{
        Engine,
        paths::selection::Advertisers,
        rib::{import::RibKey, table::Route},
    },
    fib::Change,
};

/// This PE's claim to a MAC.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::evpn) struct Claim {
    pub circuit: CircuitId,
    pub mobility: Mobility,
}

/// rfc7432bis §7.13.1, and of the routes that tie there, that of the lowest address (§15).
fn best<T>(
    routes: impl IntoIterator<Item = T>,
    of: impl Fn(&T) -> (Criteria, IpAddr),
) -> Option<T> {
    let mut routes: Candidates<T> = routes.into_iter().collect();
    keep_best(Rules::MacIp, &mut routes, |route| of(route).0);
    routes.into_iter().min_by_key(|route| of(route).1)
}

impl Engine {
    pub(in crate::evpn) fn update_mac(&mut self, key @ (bridge, mac): MacKey) {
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
        if local.is_some() && claim.is_none() && self.claims.contains_key(&key) {
            // The MAC has moved away, and its addresses may or may not have (RFC 9721 §6.3).
            self.bindings
                .of_mac(key)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|ip| self.challenge(ip));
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

    pub(in crate::evpn) fn best_route(&self, (bridge, mac): MacKey) -> Option<&Route> {
        best(self.rib.on(RibKey::Mac(bridge, mac)), |route| (route.criteria(), route.next_hop))
    }

    /// Gives a local MAC at least this sequence, which its addresses inherit (RFC 9721 §5.1).
    /// Returns false if the MAC is not local.
    pub(in crate::evpn) fn raise_sequence(&mut self, key: MacKey, least: u32) -> bool {
        let Some(Claim { mobility, .. }) = self.claims.get_mut(&key) else { return false };
        // A static MAC's sequence is always zero (rfc7432bis §15.2).
        if !mobility.sticky && (mobility.sequence == 0 || is_later(least, mobility.sequence)) {
            mobility.sequence = least;
            self.dirty.macs.push(key);
        }
        true
    }

    /// `None` if the MAC, though seen on this circuit, belongs elsewhere.
    fn claim(
        &mut self,
        key: MacKey,
        circuit: CircuitId,
        route: Option<&Attributes>,
    ) -> Option<Claim> {
        let now = self.clock.now.monotonic;
        // Even a static MAC gives way to it (rfc7432bis §10.1.1).
        if let Some(gateway) = route.filter(|route| route.is_default_gateway) {
            self.duplicates.log_refusal(key, gateway.next_hop, "a default gateway", now);
            return None;
        }
        let (peer, rival) = match route {
            Some(route) if self.is_site(circuit, route.esi) => (Some(route.mobility()), None),
            other => (None, other),
        };
        let sticky_rival = rival.filter(|rival| rival.mobility().sticky);
        if self.learning.is_fixed(key) {
            if let Some(rival) = sticky_rival {
                tracing::warn!(mac = %key.1, pe = %rival.next_hop, "a static MAC is static there too");
            }
            return Some(Claim { circuit, mobility: Mobility { sticky: true, sequence: 0 } });
        }
        let before = self.claims.get(&key).copied();
        let is_new_here = before.is_none_or(|claim| claim.circuit != circuit);
        let mut sequence = match before {
            Some(claim) => Some(claim.mobility.sequence),
            None => self.sequence_after_flush(key, circuit),
        };
        let latest = |a: Option<u32>, b: Option<u32>| a.into_iter().chain(b).reduce(later);
        if let Some(proxied) = self.proxied_mac(key) {
            let has_moved = proxied.circuit != circuit && rival.is_none();
            sequence =
                latest(sequence, Some(proxied.mobility.sequence.wrapping_add(has_moved.into())));
        }
        if let Some(rival) = sticky_rival {
            self.duplicates.log_refusal(key, rival.next_hop, "static", now);
            return None;
        }
        // A circuit that is out of service cannot take a MAC, so that must not count as a move.
        if rival.is_some() && !self.circuit(circuit)?.advertises_macs {
            return None;
        }
        if is_new_here && (rival.is_some() || before.is_some()) {
            self.count_move(key, circuit)?;
            sequence = latest(sequence, rival.map(|rival| rival.mobility().sequence));
            sequence = sequence.map(|sequence| sequence.wrapping_add(1));
        }
        // The PEs of one segment share a sequence.
        let sequence = latest(sequence, peer.map(|peer| peer.sequence)).unwrap_or(0);
        let mobility = Mobility { sticky: false, sequence };
        let own = (Criteria { mobility, ..Criteria::default() }, self.address());
        let rival = rival.map(|rival| (rival.criteria(), rival.next_hop));
        let holds = best(rival.into_iter().chain([own]), |&route| route) == Some(own);
        holds.then_some(Claim { circuit, mobility })
    }

    /// Whether a MAC from this ESI can be reached on this circuit. In a ring it cannot: each host
    /// is on one side of the blocked link.
    pub(in crate::evpn) fn is_site(&self, circuit: CircuitId, esi: Esi) -> bool {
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
        let is_beside_best = |route: &&Route| {
            route.esi == best.esi && (!best.esi.is_reserved() || route.next_hop == best.next_hop)
        };
        let mut routes: Candidates<_> =
            self.rib.on(RibKey::Mac(bridge, mac)).filter(is_beside_best).collect();
        // A PE of the segment that has only learned a MAC reaches it as well as one that has it
        // in its config.
        let unstuck = |criteria: Criteria| Criteria {
            mobility: Mobility { sticky: false, ..criteria.mobility },
            ..criteria
        };
        keep_best(Rules::MacIp, &mut routes, |route| unstuck(route.criteria()));
        let mut advertisers: Advertisers =
            routes.into_iter().filter_map(|it| Some((it.next_hop, it.label?))).collect();
        advertisers.sort();
        advertisers.dedup_by_key(|&mut (pe, _)| pe);
        self.point(key, Some((best.esi, bridge, advertisers))).map(MacEntry::Remote)
    }

    pub(in crate::evpn) fn mac_route(&self, claim: Claim) -> Option<Arc<Attributes>> {
        let common = &self.circuit(claim.circuit).filter(|state| state.advertises_macs)?.mac_route;
        Some(if claim.mobility == Mobility::default() {
            common.clone()
        } else {
            Attributes { mobility: Some(claim.mobility), ..Attributes::clone(common) }.into()
        })
    }

    pub(in crate::evpn) fn set_advertising_macs(&mut self, circuit: &Circuit, advertises: bool) {
        if let Some(state) = self.circuits.get_mut(&circuit.id)
            && std::mem::replace(&mut state.advertises_macs, advertises) != advertises
        {
            let macs = self.learning.learned_on(circuit.id).chain(circuit.macs.iter().copied());
            self.dirty.macs.extend(macs.map(|mac| (circuit.attachment.service, mac)));
        }
    }

    pub(in crate::evpn) fn flush(&mut self, circuit: CircuitId) {
        self.dirty.macs.extend(self.learning.flush(circuit).into_iter().map(|(key, _)| key));
    }
}
