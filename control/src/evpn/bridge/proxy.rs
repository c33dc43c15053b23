//! Proxy MAC-IP advertisement: we advertise the bindings that a segment peer has learned, so that
//! they survive the loss of that peer (draft-rbickhart-evpn-ip-mac-proxy-adv-02 §3).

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
    Bridging,
    bindings::{ActiveBinding, PROBE_INTERVAL, flags},
    macs::{LocalMac, best_route, reaches_segment},
};
use crate::{
    bgp::route::{ArpNd, Attributes, Esi, Mobility, Redundancy},
    config::{Circuit, ProxyWithdrawal},
    evpn::{
        context::Context,
        keys::{IpKey, MacKey, ip_keys_of},
        rib::{Origin, RibKey, Route},
        timers::Timer,
    },
};

/// Once the peer has withdrawn a binding, it ages in this many steps, each of which starts with a
/// probe.
const AGEING_STEPS: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
struct Proxied {
    mac: Mac,
    /// Our circuit on the segment, and the sequence number of the peer's route (§3.3).
    local: LocalMac,
    flags: ArpNd,
    /// The peer, as long as it advertises the binding as its own.
    source: Option<IpAddr>,
    /// Under `proxy_withdrawal = "per-es"`, the peer that learned it. Once that peer has withdrawn the
    /// binding, its A-D per ES route gets one probe's time to go too.
    witness: Option<Origin>,
    steps_left: u8,
}

#[derive(Default)]
pub(super) struct Proxies {
    proxied: BTreeMap<IpKey, Proxied>,
    /// How many bindings each segment has, for `proxy_limit`.
    counts: HashMap<PortId, usize>,
    /// The circuits that may proxy at present.
    allowed: BTreeSet<CircuitId>,
    /// A cache of the ESI in each MAC's best route. A MAC has a route for each of its addresses, so
    /// searching them again for each address would take quadratic time.
    best_esis: HashMap<MacKey, Option<Esi>>,
}

impl Proxies {
    /// Decides whether a circuit may proxy, and marks its bindings if that has changed.
    pub fn update_circuit(&mut self, cx: &mut Context, circuit: &Circuit, is_up: bool) {
        let segment = cx.config.segment_of(circuit);
        let Some(segment) = segment.filter(|segment| segment.proxy_mac_ip) else { return };
        let bridge = circuit.attachment.service;
        // Without P and B flags, remote PEs take whoever advertises a MAC for the DF (§3.2).
        let is_safe = segment.mode.redundancy() == Redundancy::AllActive
            || cx
                .rib
                .routes(RibKey::PerEvi(segment.esi, bridge))
                .all(|route| route.layer2.is_some());
        let has_changed = match is_safe && is_up {
            true => self.allowed.insert(circuit.id),
            false => self.allowed.remove(&circuit.id),
        };
        if has_changed {
            let advertised = cx.rib.addresses_on(segment.esi, bridge).map(|ip| (bridge, ip));
            let proxied = (self.proxied.range(ip_keys_of(bridge)))
                .filter(|(_, proxied)| proxied.local.circuit == circuit.id)
                .map(|(&key, _)| key);
            cx.dirty.bindings.extend(advertised.chain(proxied));
        }
    }

    /// Drops the bindings of circuits that no longer proxy after a reload.
    pub fn reconfigure(&mut self, cx: &Context) {
        let proxying_port = |id| {
            let circuit = cx.config.circuit(id).filter(|circuit| circuit.attachment.proxy_arp)?;
            let segment = cx.config.segment_of(circuit)?;
            segment.proxy_mac_ip.then_some(segment.port)
        };
        self.allowed.retain(|&circuit| proxying_port(circuit).is_some());
        self.proxied.retain(|_, proxied| proxying_port(proxied.local.circuit).is_some());
        self.counts.clear();
        for port in self.proxied.values().filter_map(|proxied| proxying_port(proxied.local.circuit))
        {
            *self.counts.entry(port).or_default() += 1;
        }
    }

    pub fn binding(&self, key: IpKey) -> Option<ActiveBinding> {
        let Proxied { mac, local, flags, source, .. } = *self.proxied.get(&key)?;
        Some(ActiveBinding {
            binding: Binding { mac, router: flags.router },
            origin: if source.is_some() { "proxy" } else { "proxy-ageing" },
            circuit: Some(local.circuit),
            pe: source,
            trust: Trust::Settled,
        })
    }

    /// Returns the MAC of a proxied address, with its sequence number.
    pub fn holder(&self, key: IpKey) -> Option<(Mac, u32)> {
        self.proxied.get(&key).map(|proxied| (proxied.mac, proxied.local.mobility.sequence))
    }

    fn best_esi(&mut self, cx: &Context, mac: MacKey) -> Option<Esi> {
        *self.best_esis.entry(mac).or_insert_with(|| best_route(cx, mac).map(|route| route.esi))
    }
}

impl Bridging {
    /// Must be called before bindings are updated, whenever routes may have changed.
    pub fn clear_route_cache(&mut self) {
        self.proxies.best_esis = HashMap::new();
    }

    /// Starts, ages or ends the proxying of an address. Returns its MAC and route if it is proxied.
    pub(super) fn update_proxy(
        &mut self,
        cx: &mut Context,
        key: IpKey,
        learned: Option<&(Mac, Route)>,
        is_learned_here: bool,
    ) -> Option<(Mac, Attributes)> {
        let old = self.proxies.proxied.get(&key).copied();
        // A proxy route is never proxied in turn, or two PEs would keep a dead host alive.
        let new = match learned.filter(|(_, route)| !flags(route, key.1).proxy) {
            _ if is_learned_here => None,
            Some((mac, route)) => copy_of(cx, key, *mac, route),
            None => old.map(|old| Proxied { source: None, ..old }),
        };
        let new = new.filter(|new| self.may_proxy(cx, key, new, old.is_some()));
        self.record_proxy(cx, key, old, new);

        let Proxied { mac, local, flags, .. } = new?;
        let route = Attributes {
            mobility: Some(local.mobility).filter(|mobility| mobility.sequence != 0),
            arp_nd: Some(ArpNd { proxy: true, ..flags }),
            ..Attributes::clone(&self.circuits.get(&local.circuit)?.mac_route)
        };
        Some((mac, route))
    }

    /// `is_counted` says that the binding already has its place under `proxy_limit`.
    fn may_proxy(&mut self, cx: &Context, key: IpKey, proxied: &Proxied, is_counted: bool) -> bool {
        let (mac, LocalMac { circuit, mobility }) = ((key.0, proxied.mac), proxied.local);
        let has_moved = match self.local_macs.get(&mac) {
            Some(local) => local.circuit != circuit,
            None => {
                self.proxies.best_esi(cx, mac).is_some_and(|esi| !reaches_segment(cx, circuit, esi))
            }
        };
        let count = |port| self.proxies.counts.get(&port).copied().unwrap_or(0);
        let segment = cx.config.segment_of_id(circuit);
        let has_room =
            is_counted || segment.is_some_and(|segment| count(segment.port) < segment.proxy_limit);
        let is_displaced = self.ip_moves.is_displaced(key, proxied.mac, Some(mobility.sequence));
        let is_valid = !has_moved && !is_displaced && proxied.steps_left > 0;
        self.proxies.allowed.contains(&circuit) && has_room && is_valid
    }

    fn record_proxy(
        &mut self,
        cx: &mut Context,
        key: IpKey,
        old: Option<Proxied>,
        new: Option<Proxied>,
    ) {
        let ageing = new.filter(|new| new.source.is_none());
        match ageing.and_then(|ageing| ageing.step(cx)) {
            Some(_) if cx.timers.is_running(Timer::Proxied(key)) => {}
            Some(step) => cx.timers.start(Timer::Proxied(key), step),
            None => cx.timers.stop(Timer::Proxied(key)),
        }
        if old == new {
            return;
        }
        for (proxied, change) in [(old, -1), (new, 1)] {
            if let Some(proxied) = proxied
                && let Some(circuit) = cx.config.circuit(proxied.local.circuit)
            {
                let count = self.proxies.counts.entry(circuit.attachment.port).or_default();
                *count = count.saturating_add_signed(change);
                cx.dirty.macs.push((key.0, proxied.mac));
            }
        }
        match new {
            Some(new) => self.proxies.proxied.insert(key, new),
            None => self.proxies.proxied.remove(&key),
        };
        // The host is probed as soon as the peer's route goes. Its answer makes the binding our own.
        if let Some(ageing) = ageing {
            self.probes.broadcast(ageing.local.circuit, key.1);
        }
    }

    pub fn age_proxied(&mut self, cx: &mut Context, key: IpKey) {
        // A reload may have ended the proxying while the timer ran.
        let Some(proxied) = self.proxies.proxied.get_mut(&key) else { return };
        let esi = cx.config.segment_of_id(proxied.local.circuit).map(|segment| segment.esi);
        proxied.steps_left = match proxied.witness.take().zip(esi) {
            // The peer has not failed, so it is the host that has gone.
            Some((peer, esi)) if cx.rib.best_of(peer, RibKey::PerEs(esi)).is_some() => 0,
            Some(_) => proxied.steps_left,
            None => proxied.steps_left.saturating_sub(1),
        };
        if proxied.steps_left > 0 {
            self.probes.broadcast(proxied.local.circuit, key.1);
        }
        cx.dirty.bindings.insert(key);
    }

    /// A MAC stays on its circuit for as long as one of its addresses is proxied.
    pub(super) fn proxied_mac(&self, key: MacKey) -> Option<LocalMac> {
        let proxied = self.bindings.of_mac(key).filter_map(|ip| self.proxies.proxied.get(&ip));
        proxied.map(|proxied| proxied.local).max_by_key(|local| local.mobility)
    }
}

/// Returns our copy of a route, or `None` if the route is for no segment of ours.
fn copy_of(cx: &Context, (bridge, ip): IpKey, mac: Mac, route: &Route) -> Option<Proxied> {
    let circuit = cx.circuit_on(route.esi, bridge)?;
    let withdrawal = cx.config.segment_of_id(circuit)?.proxy_withdrawal;
    Some(Proxied {
        mac,
        local: LocalMac { circuit, mobility: Mobility { sticky: false, ..route.mobility() } },
        flags: ArpNd { immutable: false, ..flags(route, ip) },
        source: Some(route.next_hop),
        witness: (withdrawal == ProxyWithdrawal::PerEs).then(|| route.origin()),
        steps_left: AGEING_STEPS,
    })
}

impl Proxied {
    /// Returns how long its next step of ageing takes.
    fn step(self, cx: &Context) -> Option<Duration> {
        let (circuit, domain) = cx.config.bridge_circuit(self.local.circuit)?;
        let segment = cx.config.segment_of(circuit)?;
        let step = segment.proxy_age.unwrap_or(domain.neighbor_age) / AGEING_STEPS.into();
        let is_early = self.witness.is_some() || segment.proxy_withdrawal == ProxyWithdrawal::Probe;
        Some(if is_early { step.min(PROBE_INTERVAL) } else { step })
    }
}
