//! IP-to-MAC bindings, snooped here or received by EVPN, from which the workers answer ARP and ND
//! (RFC 9161).

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use hashbrown::{HashMap, hash_map::Entry};
use sidestep_dataplane::{
    tables::{Binding, CircuitId, ServiceId, Trust},
    wire::Mac,
};

use super::{
    Bridging, host_nlri, proxies_arp,
    quota::{Limited, Place, Quota},
};
use crate::{
    bgp::{
        best_path::{Candidates, keep_best_by_bgp, keep_highest, keep_latest},
        route::{ArpNd, Attributes, Nlri, is_later},
    },
    config::Circuit,
    evpn::{
        context::Context,
        keys::{IpKey, MacKey, ip_keys_of},
        rib::{RibKey, Route},
        timers::Timer,
    },
    fib::Change,
};

/// A disputed binding is verified as a host verifies its own neighbours (RFC 4861 §10).
const PROBES: u8 = 3;
pub(super) const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The binding that is in use for an IP address, and where it came from.
#[derive(Clone, Copy)]
pub(crate) struct ActiveBinding {
    pub binding: Binding,
    /// As `show neighbors` prints it.
    pub origin: &'static str,
    pub circuit: Option<CircuitId>,
    pub pe: Option<IpAddr>,
    pub trust: Trust,
}

/// What routing needs to know of the host that has an address.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::evpn) struct Host {
    pub mac: Mac,
    /// The circuit on which we reach it, whichever PE has learned it.
    pub circuit: Option<CircuitId>,
    /// It is on that circuit, or on the peer's side of our ring.
    pub is_on_our_segment: bool,
}

/// A binding from a local host's ARP or ND.
#[derive(Clone, Copy)]
struct Snooped {
    binding: Binding,
    circuit: CircuitId,
    refreshed: Instant,
    /// The RIB's `last_arrival` at that refresh. Only a later route can dispute the binding.
    after_arrival: u64,
    /// The sequence number that its MAC still needs, having taken the address from another MAC.
    min_sequence: Option<u32>,
    /// Set while the host must answer a probe to keep the binding.
    probes_left: Option<u8>,
}

pub(super) struct Bindings {
    snooped: BTreeMap<IpKey, Snooped>,
    quota: Quota,
    active: BTreeMap<IpKey, ActiveBinding>,
    /// The MAC of each address that we have snooped or proxy.
    own: HashMap<IpKey, Mac>,
    /// The reverse of `own`, since a change to a MAC affects all its addresses.
    own_by_mac: HashMap<MacKey, BTreeSet<IpAddr>>,
}

impl Bindings {
    pub fn new() -> Self {
        let (snooped, active, own, own_by_mac) = Default::default();
        Self { snooped, quota: Quota::new(Limited::Bindings), active, own, own_by_mac }
    }

    /// Returns the addresses that we have snooped or proxy for a MAC.
    pub fn of_mac(&self, key: MacKey) -> impl Iterator<Item = IpKey> {
        self.own_by_mac.get(&key).into_iter().flatten().map(move |&ip| (key.0, ip))
    }

    pub fn snooped_mac(&self, key: IpKey) -> Option<Mac> {
        self.snooped.get(&key).map(|snooped| snooped.binding.mac)
    }

    pub fn snooped_on(
        &self,
        bridge: ServiceId,
        circuit: CircuitId,
    ) -> impl Iterator<Item = IpAddr> {
        let all = self.snooped.range(ip_keys_of(bridge));
        all.filter(move |(_, snooped)| snooped.circuit == circuit).map(|(&(_, ip), _)| ip)
    }

    /// Returns the addresses that we have snooped or proxy on a circuit.
    pub fn active_on(&self, circuit: &Circuit) -> impl Iterator<Item = IpKey> {
        let all = self.active.range(ip_keys_of(circuit.attachment.service));
        all.filter(|(_, active)| active.circuit == Some(circuit.id)).map(|(&key, _)| key)
    }

    /// Records our MAC for an address. If that replaces another MAC, returns the old one.
    fn set_own(&mut self, key @ (bridge, ip): IpKey, mac: Option<Mac>) -> Option<Mac> {
        let old = match mac {
            Some(mac) => self.own.insert(key, mac),
            None => self.own.remove(&key),
        };
        if old == mac {
            return None;
        }
        if let Some(mac) = mac {
            self.own_by_mac.entry((bridge, mac)).or_default().insert(ip);
        }
        if let Entry::Occupied(mut addresses) = self.own_by_mac.entry((bridge, old?)) {
            addresses.get_mut().remove(&ip);
            if addresses.get().is_empty() {
                addresses.remove();
            }
        }
        old
    }

    fn forget_snooped(&mut self, key: IpKey) {
        if let Some(snooped) = self.snooped.remove(&key) {
            self.quota.release(key.0, Place::Circuit(snooped.circuit));
        }
    }
}

impl Bridging {
    /// Records a binding that a worker has snooped.
    pub fn learn_binding(&mut self, cx: &mut Context, id: CircuitId, ip: IpAddr, binding: Binding) {
        let config = cx.config.clone();
        // A reload may have removed the circuit since the worker reported.
        let Some((circuit, domain)) = config.bridge_circuit(id) else { return };
        let Some(service) = config.service(circuit.attachment.service) else { return };
        let key = (service.id, ip);
        let before = self.bindings.snooped.get(&key).copied();
        let min_sequence = match before.filter(|before| before.binding.mac == binding.mac) {
            Some(same) => same.min_sequence,
            // A duplicate address keeps its MAC (RFC 9161 §3.7 c).
            None if self.duplicates.is_ip_frozen(key) => return,
            None => self.sequence_to_take(cx, key, binding.mac),
        };
        // Even if there is no room for the new binding, the old one is wrong.
        self.displace_others(cx, key, binding.mac);
        let from = before.map(|before| Place::Circuit(before.circuit));
        if !self.bindings.quota.take((service, domain), from, Some(circuit)) {
            return;
        }
        let snooped = Snooped {
            binding,
            circuit: id,
            refreshed: cx.now(),
            after_arrival: cx.rib.last_arrival(),
            min_sequence,
            probes_left: None,
        };
        self.bindings.snooped.insert(key, snooped);
        cx.timers.start(Timer::Snooped(key), domain.neighbor_age / 3);
        cx.dirty.bindings.insert(key);
    }

    /// Probes a snooped binding's host, and deletes the binding unless it answers (RFC 9721 §6.3).
    pub(super) fn verify_snooped(&mut self, cx: &mut Context, key: IpKey) {
        if let Some(snooped) = self.bindings.snooped.get_mut(&key)
            && snooped.probes_left.is_none()
        {
            snooped.probes_left = Some(PROBES);
            self.age_snooped(cx, key);
        }
    }

    /// Sends a binding's next probe, or deletes the binding if none is left. A silent host is probed
    /// after one third and two thirds of `neighbor_age` (RFC 9161 §3.5).
    pub fn age_snooped(&mut self, cx: &mut Context, key @ (bridge, ip): IpKey) {
        let age = cx.config.bridge(bridge).map(|domain| domain.neighbor_age);
        let Some((snooped, age)) = self.bindings.snooped.get_mut(&key).zip(age) else { return };
        match &mut snooped.probes_left {
            Some(left @ 1..) => {
                *left -= 1;
                self.probes.unicast(snooped.circuit, ip, snooped.binding.mac);
                cx.timers.start(Timer::Snooped(key), PROBE_INTERVAL);
            }
            // The margin of a sixth makes the third expiry the last, even if it comes a little early.
            None if cx.now() + age / 6 < snooped.refreshed + age => {
                self.probes.broadcast(snooped.circuit, ip);
                cx.timers.start(Timer::Snooped(key), age / 3);
            }
            _ => {
                self.bindings.forget_snooped(key);
                cx.dirty.bindings.insert(key);
            }
        }
    }

    /// Weighs a snooped binding against the routes that give its address another MAC.
    fn contest_snooped(&mut self, cx: &mut Context, key @ (bridge, ip): IpKey) {
        let Some(&snooped) = self.bindings.snooped.get(&key) else { return };
        let mac = snooped.binding.mac;
        if binding_routes(cx, key).any(|(other, route)| other != mac && is_immutable(route, ip)) {
            self.bindings.forget_snooped(key);
            return cx.timers.stop(Timer::Snooped(key));
        }
        let is_raised = (snooped.min_sequence)
            .is_some_and(|minimum| self.raise_sequence(cx, (bridge, mac), minimum));
        let ours = self.local_macs.get(&(bridge, mac)).map(|local| local.mobility.sequence);
        // Routes that came before the host last spoke are out of date.
        let rivals = || {
            let others = binding_routes(cx, key).filter(|&(other, _)| other != mac);
            let routes = others.map(|(_, route)| route);
            // Our own peer's proxy route may only repeat what we have advertised before.
            let is_echo = |route: &Route| {
                flags(route, ip).proxy && cx.circuit_on(route.esi, bridge).is_some()
            };
            routes.filter(move |route| route.arrival > snooped.after_arrival && !is_echo(route))
        };
        let outranks_us = |route: &Route| {
            let (own_address, address) = cx.rib.tie_breakers(cx.address_in(bridge), route);
            let (theirs, wins_tie) = (route.mobility().sequence, address < own_address);
            ours.is_none_or(|ours| is_later(theirs, ours) || theirs == ours && wins_tie)
        };
        let is_disputed = !self.duplicates.is_ip_frozen(key) && rivals().next().is_some();

        if is_disputed && rivals().any(outranks_us) {
            self.bindings.forget_snooped(key);
            cx.timers.stop(Timer::Snooped(key));
            // If the host is still there, its answer takes the address back and counts as a move.
            self.probes.unicast(snooped.circuit, ip, mac);
            return;
        }
        if is_raised {
            self.bindings.snooped.insert(key, Snooped { min_sequence: None, ..snooped });
        }
        // The rival may be right all the same: a PE without RFC 9721 advertises a moved address with
        // sequence number zero.
        if is_disputed {
            self.verify_snooped(cx, key);
        }
    }

    /// Decides which binding an IP address has, installs it, and advertises it if it is ours.
    pub fn update_binding(&mut self, cx: &mut Context, key @ (bridge, ip): IpKey) -> Option<Host> {
        if !proxies_arp(cx, bridge) {
            return None;
        }
        self.contest_snooped(cx, key);
        self.forget_former_holders(cx, key);
        // P has no effect on which route is used (proxy MAC-IP draft §3.1), only on which is proxied.
        let best = self.best_binding_route(cx, key, |_| true);
        let learned = match &best {
            Some((_, route)) if flags(route, ip).proxy => {
                self.best_binding_route(cx, key, |route| !flags(route, ip).proxy)
            }
            best => best.clone(),
        };
        // A snooped binding counts only while its MAC is ours.
        let snooped = self.bindings.snooped.get(&key).map(|snooped| snooped.binding);
        let local = snooped
            .and_then(|binding| Some((binding, *self.local_macs.get(&(bridge, binding.mac))?)));
        let local_route = local.and_then(|(binding, mac)| {
            let arp_nd = ArpNd { router: binding.router, overrides: true, ..ArpNd::default() };
            let route = Attributes::clone(&*self.mac_route(mac)?);
            Some((binding.mac, Attributes { arp_nd: ip.is_ipv6().then_some(arp_nd), ..route }))
        });
        let proxy_route = self.update_proxy(cx, key, learned.as_ref(), local_route.is_some());

        let local = local.map(|(binding, mac)| ActiveBinding {
            binding,
            origin: "snooped",
            circuit: Some(mac.circuit),
            pe: None,
            trust: self.ip_moves.trust(key, binding.mac, None),
        });
        let remote = best.as_ref().and_then(|(mac, route)| self.remote_binding(key, *mac, route));
        let own_circuit = local.or(self.proxies.binding(key)).and_then(|own| own.circuit);
        let in_order = [self.proxies.binding(key), local, remote].into_iter().flatten();
        let active = in_order.min_by_key(|active| active.trust == Trust::Doubtful);
        self.install_binding(cx, key, active);

        let (mac, mut route) = local_route.or(proxy_route).unzip();
        if own_circuit.is_some_and(|circuit| self.status(circuit).draws_packets) {
            route.iter_mut().for_each(|route| cx.add_vrf_label(key, route));
        }
        self.advertise_binding(cx, key, mac.or(snooped.map(|binding| binding.mac)), route);

        // An address that the proxy may not answer for can still be routed to.
        let (mac, circuit) = match active {
            Some(ActiveBinding { binding, circuit, .. }) => (binding.mac, circuit),
            None => (best.as_ref()?.0, None),
        };
        let shared = best.and_then(|(_, route)| cx.circuit_on(route.esi, bridge));
        Some(Host {
            mac,
            circuit: circuit.or(shared.filter(|&id| cx.config.ring_of_id(id).is_none())),
            is_on_our_segment: circuit.or(shared).is_some(),
        })
    }

    fn remote_binding(
        &self,
        key @ (_, ip): IpKey,
        mac: Mac,
        route: &Route,
    ) -> Option<ActiveBinding> {
        let flags = flags(route, ip);
        // An IPv6 address without the O flag is anycast, and only its hosts may answer for it.
        (ip.is_ipv4() || flags.overrides).then(|| ActiveBinding {
            binding: Binding { mac, router: flags.router },
            origin: "evpn",
            circuit: None,
            pe: Some(route.next_hop),
            trust: match is_immutable(route, ip) {
                true => Trust::Immutable,
                false => self.ip_moves.trust(key, mac, Some(route.mobility().sequence)),
            },
        })
    }

    fn install_binding(&mut self, cx: &mut Context, key: IpKey, mut active: Option<ActiveBinding>) {
        let before = self.bindings.active.get(&key).map(|before| before.binding);
        let entry = self.record_binding(cx, key, before, active.as_mut());
        cx.changes.push(Change::Binding { key, entry });
        match active {
            Some(active) => self.bindings.active.insert(key, active),
            None => self.bindings.active.remove(&key),
        };
    }

    /// The MAC is part of the NLRI, so the route of the address's former MAC has to be withdrawn.
    fn advertise_binding(
        &mut self,
        cx: &mut Context,
        key @ (bridge, ip): IpKey,
        mac: Option<Mac>,
        route: Option<Attributes>,
    ) {
        let former = self.bindings.set_own(key, mac);
        for (mac, route) in [(former, None), (mac, route)] {
            if let Some(nlri) = mac.and_then(|mac| host_nlri(cx, (bridge, mac), Some(ip))) {
                cx.own_routes.set(nlri, route.map(Into::into));
            }
        }
    }

    /// Routes that are `preferred` win, except over those of a configured or a contradicted binding.
    fn best_binding_route(
        &self,
        cx: &Context,
        key @ (_, ip): IpKey,
        preferred: impl Fn(&Route) -> bool,
    ) -> Option<(Mac, Route)> {
        let mut routes: Candidates<_> = binding_routes(cx, key).collect();
        let sequence = |route: &Route| route.mobility().sequence;
        // Configured bindings win, and of those the last to arrive (RFC 9047 §3.2).
        keep_highest(&mut routes, |(_, route)| is_immutable(route, ip).then_some(route.arrival));
        keep_highest(&mut routes, |&(mac, route)| {
            !self.ip_moves.is_displaced(key, mac, Some(sequence(route)))
        });
        keep_highest(&mut routes, |(_, route)| preferred(route));
        // The latest move wins (RFC 9721 §5.2).
        keep_latest(&mut routes, |(_, route)| sequence(route));
        keep_best_by_bgp(&mut routes, |(_, route)| route.preference);
        let best =
            routes.into_iter().max_by_key(|(_, route)| (Reverse(route.next_hop), route.arrival));
        best.map(|(mac, route)| (mac, route.clone()))
    }

    /// Drops the bindings of bridges and circuits that a reload has removed, or whose `proxy_arp` it
    /// has turned off, and marks the rest.
    pub(super) fn reconfigure_bindings(&mut self, cx: &mut Context) {
        let config = cx.config.clone();
        let stays = |bridge| config.bridge(bridge).is_some_and(|domain| domain.proxy_arp);
        let gone: Vec<IpKey> = (self.bindings.snooped.iter())
            .filter(|(key, snooped)| !stays(key.0) || config.circuit(snooped.circuit).is_none())
            .map(|(&key, _)| key)
            .collect();
        gone.into_iter().for_each(|key| self.bindings.forget_snooped(key));
        let Bindings { active, own, own_by_mac, .. } = &mut self.bindings;
        active.retain(|key, _| stays(key.0));
        own.retain(|key, _| stays(key.0));
        own_by_mac.retain(|key, _| stays(key.0));
        cx.dirty.bindings.extend(active.keys().chain(own.keys()));
        cx.dirty.bindings.extend(self.ip_moves.retain(stays));
    }

    /// Returns the bindings that the workers answer from, and the duplicates.
    pub fn bindings(&self) -> Vec<(IpKey, ActiveBinding)> {
        let all = self.bindings.active.iter().map(|(&key, &active)| (key, active));
        all.filter(|(_, active)| active.trust != Trust::Doubtful || active.origin == "duplicate")
            .collect()
    }
}

/// Returns each route for an IP address, with the MAC that it names.
pub(super) fn binding_routes(
    cx: &Context,
    (bridge, ip): IpKey,
) -> impl Iterator<Item = (Mac, &Route)> {
    cx.rib.entries(RibKey::Binding(bridge, ip)).filter_map(|(nlri, route)| match *nlri {
        Nlri::MacIp { mac, .. } => Some((mac, route)),
        _ => None,
    })
}

/// Returns a route's ARP/ND flags. Without the community, R and O count as set (RFC 9161 §3.2.1).
/// For IPv4 those two have no meaning.
pub(super) fn flags(route: &Attributes, ip: IpAddr) -> ArpNd {
    let flags = route.arp_nd.unwrap_or(ArpNd { router: true, overrides: true, ..ArpNd::default() });
    if ip.is_ipv4() { ArpNd { router: false, overrides: false, ..flags } } else { flags }
}

/// No host can take over a configured binding (RFC 9047 §3.2), or a gateway's.
fn is_immutable(route: &Attributes, ip: IpAddr) -> bool {
    flags(route, ip).immutable || route.is_default_gateway
}
