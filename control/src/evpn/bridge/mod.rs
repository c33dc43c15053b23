//! Bridging: where each MAC is, and which MAC each IP address has.
//!
//! `learning` holds the MACs seen on our circuits. `macs` weighs each against the other PEs' routes,
//! and advertises those that are ours. `bindings` does the same for the IP addresses that ARP and ND
//! have shown, with `ip_moves` for an address that changes its MAC, and `proxy` for the bindings
//! that we advertise on a peer's behalf. `duplicates` freezes addresses that move too often, `probes`
//! asks hosts whether they are still there, and `flush` forgets a circuit's MACs. For PBB-EVPN,
//! `customer_macs` takes the place of `macs`.

mod bindings;
mod customer_macs;
mod duplicates;
mod flush;
mod ip_moves;
mod learning;
mod macs;
mod probes;
mod proxy;
mod quota;

use std::sync::Arc;

pub(crate) use bindings::ActiveBinding;
pub(super) use bindings::Host;
use hashbrown::HashMap;
pub(crate) use learning::{Learned, Learning};
use sidestep_dataplane::{
    tables::{CircuitId, ServiceId},
    wire::Mac,
};

use super::{
    context::Context,
    keys::{IpKey, MacKey},
};
use crate::{
    bgp::route::{Attributes, Esi, Layer2, Nlri},
    config::{Circuit, Kind, Pbb},
    event::MAX_BATCH,
};

/// What multihoming has decided about a circuit, as far as its hosts are concerned.
#[derive(Clone, Copy, Default)]
pub(super) struct CircuitStatus {
    /// Its link is up, and it is not shut down.
    pub is_up: bool,
    /// The customer's unicast flows through it.
    pub is_active: bool,
    /// Its MACs are advertised. This outlasts `is_active` while the peer takes over.
    pub advertises_macs: bool,
    /// Other PEs are to route to the hosts and prefixes behind it. This ends with the handover, since
    /// no mass withdrawal covers a prefix. The VRF keeps its own routes for as long as the MACs stay.
    pub draws_packets: bool,
    /// Its MACs must go at once: it has stopped forwarding and cannot reroute, or has had two DFs.
    pub must_flush: bool,
    /// It may have a second DF, whose frames the customer would send back to us.
    pub may_loop: bool,
    /// It is single-active, and `is_active` has just changed.
    pub has_changed_hands: bool,
    /// It has a backup.
    pub is_protected: bool,
}

struct BridgeCircuit {
    status: CircuitStatus,
    /// The attributes that the routes of its MACs share, as long as those have never moved.
    mac_route: Arc<Attributes>,
}

pub(super) struct Bridging {
    circuits: HashMap<CircuitId, BridgeCircuit>,
    learning: Learning,
    /// The MACs that are ours: learned or configured here, and not outranked by another PE's route.
    local_macs: HashMap<MacKey, macs::LocalMac>,
    duplicates: duplicates::Duplicates,
    flushed: flush::Flushed,
    bindings: bindings::Bindings,
    ip_moves: ip_moves::IpMoves,
    proxies: proxy::Proxies,
    probes: probes::Probes,
}

impl Bridging {
    pub fn new(cx: &mut Context) -> Self {
        let mut this = Self {
            circuits: HashMap::new(),
            learning: Learning::new(cx.config.clone()),
            local_macs: HashMap::new(),
            duplicates: Default::default(),
            flushed: Default::default(),
            bindings: bindings::Bindings::new(),
            ip_moves: Default::default(),
            proxies: Default::default(),
            probes: Default::default(),
        };
        this.adopt_config(cx);
        this
    }

    /// Takes the reloaded config in `cx`.
    pub fn reconfigure(&mut self, cx: &mut Context) {
        self.learning.reconfigure(cx.config.clone());
        self.release_duplicates(cx);
        self.flushed.reconfigure(cx);
        self.reconfigure_bindings(cx);
        self.proxies.reconfigure(cx);
        self.adopt_config(cx);
    }

    fn adopt_config(&mut self, cx: &mut Context) {
        let (config, before) = (cx.config.clone(), std::mem::take(&mut self.circuits));
        for (service, instance) in config.instances() {
            let domain = match &service.kind {
                // A backbone is flooded to only in the name of an I-SID (RFC 7623 §5.3).
                Kind::Bridge(domain) if domain.pbb == Some(Pbb::Backbone) => continue,
                Kind::Bridge(domain) => domain,
                Kind::Vpws(_) | Kind::Vrf(_) => continue,
            };
            let common = cx.service_attributes(service, instance);
            for circuit in service.circuits.iter().filter_map(|&id| config.circuit(id)) {
                let esi = config.segment_of(circuit).map(|segment| segment.esi).unwrap_or_default();
                let status = before.get(&circuit.id).map(|old| old.status).unwrap_or_default();
                let mac_route = Arc::new(Attributes { esi, ..common.clone() });
                self.circuits.insert(circuit.id, BridgeCircuit { status, mac_route });
                cx.dirty.macs.extend(circuit.macs.iter().map(|&mac| (service.id, mac)));
            }
            // The inclusive multicast route asks for the domain's flooded frames (rfc7432bis §11).
            let (rd, tag, originator) = (instance.rd, domain.ethernet_tag, service.address);
            let is_negotiated = service.transport.is_mpls() && cx.evpn.carries_all_communities;
            let layer2 = is_negotiated.then(|| Layer2::of(service.framing));
            let route = Attributes { label: Some(domain.flood_label), layer2, ..common };
            cx.own_routes.set(Nlri::Multicast { rd, tag, originator }, Some(route.into()));
        }
    }

    pub fn learning(&self) -> &Learning {
        &self.learning
    }

    /// Records that a frame from this MAC has come in on a circuit.
    pub fn learn_mac(&mut self, cx: &mut Context, circuit: CircuitId, mac: Mac) {
        let key = cx.config.circuit(circuit).map(|circuit| (circuit.attachment.service, mac));
        if key.is_some_and(|key| !self.is_frozen(key)) {
            let learned = self.learning.learn(circuit, mac, cx.now());
            cx.dirty.macs.extend(learned.map(|(key, _)| key));
        }
    }

    pub fn age_macs(&mut self, cx: &mut Context) {
        let now = cx.now();
        let aged = std::iter::from_fn(|| self.learning.age(now));
        cx.dirty.macs.extend(aged.take(MAX_BATCH).map(|(key, _)| key));
    }

    /// Takes a circuit's new status, and marks the hosts that it affects.
    pub fn update_circuit(&mut self, cx: &mut Context, circuit: &Circuit, status: CircuitStatus) {
        if status.must_flush {
            self.flush_circuit(cx, circuit.id);
        }
        if self.status(circuit.id).draws_packets != status.draws_packets
            && cx.config.gateway(circuit.attachment.service).is_some()
        {
            cx.dirty.bindings.extend(self.bindings.active_on(circuit));
        }
        if let Some(known) = self.circuits.get_mut(&circuit.id)
            && std::mem::replace(&mut known.status, status).advertises_macs
                != status.advertises_macs
        {
            let macs = self.learning.learned_on(circuit.id).chain(circuit.macs.iter().copied());
            cx.dirty.macs.extend(macs.map(|mac| (circuit.attachment.service, mac)));
            // Remote PEs will now flood to these hosts, and VXLAN does not mark a flood. If we still
            // knew a host, we would reroute our copy to the DF, which has its own.
            if !status.advertises_macs && cx.config.is_on_vxlan(circuit) {
                self.flush_circuit(cx, circuit.id);
            }
        }
        self.proxies.update_circuit(cx, circuit, status.is_up);
    }

    /// Asks for an address on each circuit of its bridge.
    pub fn probe(&mut self, cx: &Context, (bridge, ip): IpKey) {
        let circuits = cx.config.service(bridge).into_iter().flat_map(|service| &service.circuits);
        circuits.for_each(|&circuit| self.probes.broadcast(circuit, ip));
    }

    /// Returns the hosts on this PE's other circuits of the same bridge.
    pub fn hosts_beside(&self, cx: &Context, circuit: &Circuit) -> impl Iterator<Item = Mac> {
        let service = cx.config.service(circuit.attachment.service);
        let ids = service.into_iter().flat_map(|service| &service.circuits);
        let others = ids.filter(|&&id| id != circuit.id).filter_map(|&id| cx.config.circuit(id));
        others
            .flat_map(|other| self.learning.learned_on(other.id).chain(other.macs.iter().copied()))
    }

    /// Returns whether a circuit's customer reaches a host through the core. `esi` is that of any
    /// of the host's routes, and saves the search for the best one if the host is the customer's.
    pub fn is_across_core(&self, cx: &Context, circuit: &Circuit, mac: Mac, esi: Esi) -> bool {
        let key = (circuit.attachment.service, mac);
        let is_elsewhere = |esi| !macs::reaches_segment(cx, circuit.id, esi);
        is_elsewhere(esi)
            && self.learning.entry(key).is_none()
            && macs::best_route(cx, key).is_some_and(|best| is_elsewhere(best.esi))
    }

    fn status(&self, circuit: CircuitId) -> CircuitStatus {
        self.circuits.get(&circuit).map(|circuit| circuit.status).unwrap_or_default()
    }
}

/// Returns the NLRI of our route for a MAC, or `None` if a reload has removed its bridge.
fn host_nlri(cx: &Context, (bridge, mac): MacKey, ip: Option<std::net::IpAddr>) -> Option<Nlri> {
    let (service, instance) = cx.config.instance(bridge)?;
    Some(Nlri::MacIp { rd: instance.rd, tag: service.ethernet_tag(), mac, ip })
}

fn proxies_arp(cx: &Context, bridge: ServiceId) -> bool {
    cx.config.bridge(bridge).is_some_and(|domain| domain.proxy_arp)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        bgp::{
            route::Esi,
            samples::{edited, mac, moved},
        },
        evpn::paths::Location,
    };

    #[test]
    fn a_mac_moves_here_with_the_next_sequence_number_and_away_with_a_higher_one() {
        let mut cx = Context::sample("");
        let (mut bridging, config) = (Bridging::new(&mut cx), cx.config.clone());
        let (circuit, key) = (CircuitId(0), (ServiceId(0), Mac([2, 0, 0, 0, 0, 1])));
        let active = CircuitStatus { is_active: true, advertises_macs: true, ..Default::default() };
        bridging.update_circuit(&mut cx, config.circuit(circuit).unwrap(), active);
        let elsewhere = edited(mac(3, 1), |route| route.esi = Esi::default());
        let our_sequence = |cx: &Context| {
            let mut routes = cx.own_routes.iter();
            let route = routes.find(|(nlri, _)| matches!(nlri, Nlri::MacIp { .. }));
            route.map(|(_, route)| route.mobility().sequence)
        };

        cx.rib.update(moved(elsewhere.clone(), 4));
        bridging.learn_mac(&mut cx, circuit, key.1);
        assert!(matches!(bridging.update_mac(&mut cx, key), Some(Location::Local(_))));
        assert_eq!(our_sequence(&cx), Some(5));

        cx.rib.update(moved(elsewhere, 6));
        assert!(matches!(bridging.update_mac(&mut cx, key), Some(Location::Remote(_))));
        assert_eq!(our_sequence(&cx), None);
    }
}
