//! Advertising a segment peer's bindings, so that they outlive that peer
//! (draft-rbickhart-evpn-ip-mac-proxy-adv-02 §3).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Duration,
};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{Binding, CircuitId, PortId, Trust},
    wire::Mac,
};

use super::{
    bindings::{IpKey, Neighbor, flags, keys_of},
    learning::MacKey,
    macs::Claim,
};
use crate::{
    bgp::route::{ArpNd, Attributes, Esi, Mobility, Redundancy},
    config::Circuit,
    evpn::{
        Engine,
        rib::{import::RibKey, table::Route},
        timers::Timer,
    },
};

/// The ageing time passes in this many steps, each but the last ending in a probe.
const STEPS: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
struct Proxied {
    mac: Mac,
    /// With the sequence of the peer's route (§3.3).
    claim: Claim,
    flags: ArpNd,
    /// The peer, while it still advertises the binding as its own.
    source: Option<IpAddr>,
    steps_left: u8,
}

#[derive(Default)]
pub(in crate::evpn) struct Proxies {
    proxied: BTreeMap<IpKey, Proxied>,
    per_segment: HashMap<PortId, usize>,
    allowed: BTreeSet<CircuitId>,
    /// The ESI of each MAC's best route. A MAC has as many routes as addresses, so to search them
    /// for each address would take quadratic time.
    best_sites: HashMap<MacKey, Option<Esi>>,
}

impl Proxies {
    /// Whenever routes may have changed.
    pub fn forget_best_sites(&mut self) {
        self.best_sites = HashMap::new();
    }
}

impl Engine {
    pub(in crate::evpn) fn allow_proxying(&mut self, circuit: &Circuit) -> Option<()> {
        let segment = self.config.segment_of(circuit).filter(|it| it.proxy_mac_ip)?;
        let bridge = circuit.attachment.service;
        // §3.2: without P and B flags, remote PEs know the DF only by who advertises MACs.
        let mut peers = self.rib.on(RibKey::PerEvi(segment.esi, bridge));
        let is_safe = segment.mode.redundancy() == Redundancy::AllActive
            || peers.all(|it| it.layer2.is_some());
        let is_allowed =
            is_safe && self.links.is_up(segment.port) && !self.circuit(circuit.id)?.is_shut;
        let allowed = &mut self.proxies.allowed;
        let has_changed =
            if is_allowed { allowed.insert(circuit.id) } else { allowed.remove(&circuit.id) };
        if has_changed {
            let heard = self.rib.addresses_on(segment.esi, bridge).map(|ip| (bridge, ip));
            let held = self
                .proxies
                .proxied
                .range(keys_of(bridge))
                .filter(|(_, it)| it.claim.circuit == circuit.id);
            self.dirty.bindings.extend(heard.chain(held.map(|(&key, _)| key)));
        }
        Some(())
    }

    pub(in crate::evpn) fn reconsider_proxies(&mut self) {
        let port = |id| {
            let circuit = self.config.circuit(id).filter(|it| it.attachment.proxy_arp)?;
            self.config.segment_of(circuit).filter(|it| it.proxy_mac_ip).map(|it| it.port)
        };
        let Proxies { proxied, per_segment, allowed, .. } = &mut self.proxies;
        allowed.retain(|&circuit| port(circuit).is_some());
        proxied.retain(|_, it| port(it.claim.circuit).is_some());
        per_segment.clear();
        for port in proxied.values().filter_map(|it| port(it.claim.circuit)) {
            *per_segment.entry(port).or_default() += 1;
        }
    }

    /// Returns the proxy route for an address, if it is to have one.
    pub(in crate::evpn) fn update_proxy(
        &mut self,
        key: IpKey,
        best: Option<&(Mac, Route)>,
        is_learned_here: bool,
    ) -> Option<(Mac, Attributes)> {
        let old = self.proxies.proxied.get(&key).copied();
        // A proxy route is never proxied, or two PEs would keep a dead host alive.
        let new = match best.filter(|(_, route)| !flags(route, key.1).proxy) {
            _ if is_learned_here => None,
            Some((mac, route)) => self.copy(key, *mac, route),
            None => old.map(|old| Proxied { source: None, ..old }),
        };
        let new = new.filter(|new| self.may_proxy(key, new, old.is_some()));
        self.record_proxy(key, old, new);

        let Proxied { mac, claim, flags, .. } = new?;
        let route = Attributes {
            mobility: Some(claim.mobility).filter(|mobility| mobility.sequence != 0),
            arp_nd: Some(ArpNd { proxy: true, ..flags }),
            ..Attributes::clone(&self.circuit(claim.circuit)?.mac_route)
        };
        Some((mac, route))
    }

    fn copy(&self, (bridge, ip): IpKey, mac: Mac, route: &Route) -> Option<Proxied> {
        let circuit = *self.on_segments.get(&(route.esi, bridge))?;
        let mobility = Mobility { sticky: false, ..route.mobility() };
        let flags = ArpNd { immutable: false, ..flags(route, ip) };
        let (claim, source) = (Claim { circuit, mobility }, Some(route.next_hop));
        Some(Proxied { mac, claim, flags, source, steps_left: STEPS })
    }

    fn best_site(&mut self, mac: MacKey) -> Option<Esi> {
        let known = self.proxies.best_sites.get(&mac).copied();
        let esi = known.unwrap_or_else(|| self.best_route(mac).map(|route| route.esi));
        self.proxies.best_sites.insert(mac, esi);
        esi
    }

    fn may_proxy(&mut self, key @ (bridge, _): IpKey, proxied: &Proxied, is_counted: bool) -> bool {
        let (mac, circuit) = ((bridge, proxied.mac), proxied.claim.circuit);
        let has_moved = match self.claims.get(&mac) {
            Some(claim) => claim.circuit != circuit,
            None => self.best_site(mac).is_some_and(|esi| !self.is_site(circuit, esi)),
        };
        let segment = self.config.segment_under(circuit);
        let count = |port| self.proxies.per_segment.get(&port).copied().unwrap_or(0);
        let has_room = is_counted || segment.is_some_and(|it| count(it.port) < it.proxy_limit);
        let is_displaced =
            self.ip_moves.is_displaced(key, proxied.mac, Some(proxied.claim.mobility.sequence));
        let is_wanted = !has_moved && !is_displaced && proxied.steps_left > 0;
        self.proxies.allowed.contains(&circuit) && has_room && is_wanted
    }

    fn record_proxy(&mut self, key: IpKey, old: Option<Proxied>, new: Option<Proxied>) {
        match new.filter(|new| new.source.is_none()).and_then(|new| self.ageing_step(new)) {
            Some(_) if self.clock.is_running(Timer::Proxied(key)) => {}
            Some(step) => self.clock.start(Timer::Proxied(key), step),
            None => self.clock.stop(Timer::Proxied(key)),
        }
        if old == new {
            return;
        }
        for (proxied, change) in [(old, -1), (new, 1)] {
            if let Some(proxied) = proxied
                && let Some(circuit) = self.config.circuit(proxied.claim.circuit)
            {
                let count = self.proxies.per_segment.entry(circuit.attachment.port).or_default();
                *count = count.saturating_add_signed(change);
                self.dirty.macs.push((key.0, proxied.mac));
            }
        }
        match new {
            Some(new) => self.proxies.proxied.insert(key, new),
            None => self.proxies.proxied.remove(&key),
        };
        // The host is asked at once, and its answer makes the binding our own.
        if let Some(new) = new.filter(|new| new.source.is_none()) {
            self.probes.ask_everyone(new.claim.circuit, key.1);
        }
    }

    fn ageing_step(&self, proxied: Proxied) -> Option<Duration> {
        let circuit = self.config.circuit(proxied.claim.circuit)?;
        let usual = self.config.service(circuit.attachment.service)?.bridge()?.neighbor_age;
        Some(self.config.segment_of(circuit)?.proxy_age.unwrap_or(usual) / STEPS.into())
    }

    pub(in crate::evpn) fn age_proxied(&mut self, key: IpKey) -> Option<()> {
        let proxied = self.proxies.proxied.get_mut(&key)?;
        proxied.steps_left = proxied.steps_left.saturating_sub(1);
        if proxied.steps_left > 0 {
            self.probes.ask_everyone(proxied.claim.circuit, key.1);
        }
        self.dirty.bindings.insert(key);
        Some(())
    }

    pub(in crate::evpn) fn proxied(&self, key: IpKey) -> Option<Neighbor> {
        let Proxied { mac, claim, flags, source, .. } = *self.proxies.proxied.get(&key)?;
        Some(Neighbor {
            binding: Binding { mac, router: flags.router },
            origin: if source.is_some() { "proxy" } else { "proxy-ageing" },
            circuit: Some(claim.circuit),
            pe: source,
            trust: Trust::Settled,
        })
    }

    pub(in crate::evpn) fn proxied_sequence(&self, key: IpKey) -> Option<(Mac, u32)> {
        self.proxies.proxied.get(&key).map(|it| (it.mac, it.claim.mobility.sequence))
    }

    /// A MAC stays on its circuit for as long as one of its addresses is proxied.
    pub(in crate::evpn) fn proxied_mac(&self, key: MacKey) -> Option<Claim> {
        let proxied = self.bindings.of_mac(key).filter_map(|ip| self.proxies.proxied.get(&ip));
        proxied.map(|it| it.claim).max_by_key(|claim| claim.mobility)
    }
}
