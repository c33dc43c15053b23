//! Where each MAC is: best path, mobility and sticky MACs (rfc7432bis §15).

use std::{net::IpAddr, sync::Arc};

use sidestep_dataplane::tables::{CircuitId, MacEntry, ServiceId};

use super::{Bridging, host_nlri};
use crate::{
    bgp::{
        best_path::{Candidates, Criteria, Rules, keep_best},
        route::{Attributes, Esi, Mobility, Redundancy, is_later, later},
    },
    evpn::{
        context::Context,
        keys::MacKey,
        paths::Location,
        rib::{RibKey, Route},
    },
};

/// A MAC that this PE advertises as its own.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct LocalMac {
    pub circuit: CircuitId,
    pub mobility: Mobility,
}

impl Bridging {
    /// Decides where a MAC is, and advertises or withdraws our route for it. Returns `None` if the
    /// MAC is frozen as a duplicate, and must stay where it is.
    pub fn update_mac(&mut self, cx: &mut Context, key: MacKey) -> Option<Location> {
        if let Some(pbb) = cx.config.pbb(key.0) {
            return Some(self.locate_in_pbb(cx, key, pbb));
        }
        if self.is_frozen(key) {
            return None;
        }
        let best = best_route(cx, key).cloned();
        let learned = self.learning.entry(key);
        let local = learned.and_then(|(circuit, _)| self.contest(cx, key, circuit, best.as_ref()));
        if local.is_none() {
            self.learning.forget(key);
        }
        // The contest may have counted one move too many.
        if self.is_frozen(key) {
            return None;
        }
        if learned.is_some() && local.is_none() && self.local_macs.contains_key(&key) {
            // The MAC has moved away, and its addresses may or may not have (RFC 9721 §6.3).
            for ip in self.bindings.of_mac(key).collect::<Vec<_>>() {
                self.verify_snooped(cx, ip);
            }
        }

        match local {
            Some(local) => self.local_macs.insert(key, local),
            None => self.local_macs.remove(&key),
        };
        cx.dirty.bindings.extend(self.bindings.of_mac(key));
        if let Some(nlri) = host_nlri(cx, key, None) {
            cx.own_routes.set(nlri, local.and_then(|local| self.mac_route(local)));
        }

        // We have not seen such a MAC ourselves. It is watched, so that its first frame is reported.
        let unlearned = |circuit| Location::Local(MacEntry::Local { circuit, watched: true });
        Some(match (local.and(learned), best) {
            (Some((_, entry)), _) => Location::Local(entry),
            (None, Some(best)) => match cx.circuit_on(best.esi, key.0) {
                Some(circuit) if reaches_segment(cx, circuit, best.esi) => unlearned(circuit),
                _ => Location::Remote(best),
            },
            (None, None) => {
                self.proxied_mac(key).map_or(Location::Unknown, |mac| unlearned(mac.circuit))
            }
        })
    }

    /// Weighs a MAC that was seen on a circuit against the best route of another PE. Returns the MAC
    /// with its sequence number if it is ours, and `None` if it belongs elsewhere.
    fn contest(
        &mut self,
        cx: &mut Context,
        key: MacKey,
        circuit: CircuitId,
        route: Option<&Route>,
    ) -> Option<LocalMac> {
        // Even a static MAC gives way to a default gateway (rfc7432bis §10.1.1).
        if let Some(gateway) = route.filter(|route| route.is_default_gateway) {
            self.duplicates.log_refusal(key, gateway.next_hop, "a default gateway", cx.now());
            return None;
        }
        // A route for the same segment is our peer's, and no rival.
        let (peer, rival) = match route {
            Some(route) if reaches_segment(cx, circuit, route.esi) => {
                (Some(route.mobility()), None)
            }
            other => (None, other),
        };
        let sticky_rival = rival.filter(|rival| rival.mobility().sticky);
        if self.learning.is_fixed(key) {
            if let Some(rival) = sticky_rival {
                tracing::warn!(mac = %key.1, pe = %rival.next_hop, "a static MAC is static there too");
            }
            return Some(LocalMac { circuit, mobility: Mobility { sticky: true, sequence: 0 } });
        }
        let before = self.local_macs.get(&key).copied();
        let is_new_here = before.is_none_or(|before| before.circuit != circuit);
        let mut sequence = match before {
            Some(before) => Some(before.mobility.sequence),
            None => self.flushed.next_sequence(circuit, key.1),
        };
        let latest = |a: Option<u32>, b: Option<u32>| a.into_iter().chain(b).reduce(later);
        if let Some(proxied) = self.proxied_mac(key) {
            let has_moved = proxied.circuit != circuit && rival.is_none();
            sequence =
                latest(sequence, Some(proxied.mobility.sequence.wrapping_add(has_moved.into())));
        }
        if let Some(rival) = sticky_rival {
            self.duplicates.log_refusal(key, rival.next_hop, "static", cx.now());
            return None;
        }
        // A circuit that is out of service cannot take a MAC, and must not count a move either.
        if rival.is_some() && !self.status(circuit).advertises_macs {
            return None;
        }
        if is_new_here && (rival.is_some() || before.is_some()) {
            let circuits = [Some(circuit), before.map(|before| before.circuit)];
            let may_be_looped = circuits.into_iter().flatten().any(|id| self.status(id).may_loop)
                || rival.is_some_and(|rival| self.may_have_two_dfs(cx, rival.esi, key.0));
            if !may_be_looped && !self.allows_mac_move(cx, key, circuit) {
                return None;
            }
            sequence = latest(sequence, rival.map(|rival| rival.mobility().sequence));
            sequence = sequence.map(|sequence| sequence.wrapping_add(1));
        }
        // The PEs of one segment advertise the same sequence number.
        let sequence = latest(sequence, peer.map(|peer| peer.sequence)).unwrap_or(0);
        let mobility = Mobility { sticky: false, sequence };
        let wins = rival.is_none_or(|rival| {
            let (ours, theirs) = cx.rib.tie_breakers(cx.address_in(key.0), rival);
            let own = (Criteria { mobility, ..Criteria::default() }, ours);
            best([(rival.criteria(), theirs), own], |&route| route) == Some(own)
        });
        wins.then_some(LocalMac { circuit, mobility })
    }

    /// A segment with two DFs sends hosts' frames back into the core, so that they seem to move.
    /// Freezing those hosts would make the outage last long after the segment has recovered.
    fn may_have_two_dfs(&self, cx: &Context, esi: Esi, bridge: ServiceId) -> bool {
        let routes = cx.rib.best_of_each_pe(RibKey::PerEvi(esi, bridge));
        let primaries =
            routes.iter().filter(|route| route.layer2.is_some_and(|flags| flags.primary));
        let is_single_active = cx.rib.routes(RibKey::PerEs(esi)).any(|route| {
            route.esi_label.is_some_and(|label| label.redundancy == Redundancy::SingleActive)
        });
        is_single_active && primaries.count() > 1
            || cx.circuit_on(esi, bridge).is_some_and(|own| self.status(own).may_loop)
    }

    /// Gives a local MAC at least this sequence number, which the routes of its IP addresses inherit
    /// (RFC 9721 §5.1). Returns false if the MAC is not local.
    pub(super) fn raise_sequence(&mut self, cx: &mut Context, key: MacKey, minimum: u32) -> bool {
        let Some(LocalMac { mobility, .. }) = self.local_macs.get_mut(&key) else { return false };
        // A static MAC's sequence number is always zero (rfc7432bis §15.2).
        if !mobility.sticky && (mobility.sequence == 0 || is_later(minimum, mobility.sequence)) {
            mobility.sequence = minimum;
            cx.dirty.macs.push(key);
        }
        true
    }

    /// Returns the attributes of a local MAC's route, unless its circuit advertises no MACs.
    pub(super) fn mac_route(&self, mac: LocalMac) -> Option<Arc<Attributes>> {
        let circuit = self.circuits.get(&mac.circuit)?;
        circuit.status.advertises_macs.then(|| match mac.mobility == Mobility::default() {
            true => circuit.mac_route.clone(),
            false => {
                let common = Attributes::clone(&circuit.mac_route);
                Attributes { mobility: Some(mac.mobility), ..common }.into()
            }
        })
    }
}

pub(super) fn best_route(cx: &Context, (bridge, mac): MacKey) -> Option<&Route> {
    best(cx.rib.routes(RibKey::Mac(bridge, mac)), |route| (route.criteria(), route.next_hop))
}

/// Selects by rfc7432bis §7.13.1. The PE with the lowest address wins a tie (§15).
fn best<T>(
    routes: impl IntoIterator<Item = T>,
    criteria_and_pe: impl Fn(&T) -> (Criteria, IpAddr),
) -> Option<T> {
    let mut routes: Candidates<T> = routes.into_iter().collect();
    keep_best(Rules::MacIp, &mut routes, |route| criteria_and_pe(route).0);
    routes.into_iter().min_by_key(|route| criteria_and_pe(route).1)
}

/// Returns whether every host with this ESI can be reached on this circuit. That does not hold on a
/// ring, where each host is on one side of the blocked link.
pub(super) fn reaches_segment(cx: &Context, circuit: CircuitId, esi: Esi) -> bool {
    cx.config.segment_of_id(circuit).is_some_and(|segment| segment.esi == esi && !segment.is_ring())
}
