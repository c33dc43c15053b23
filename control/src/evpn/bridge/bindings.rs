//! IP-to-MAC bindings: snooped here or heard by EVPN, for answering ARP and ND (RFC 9161).

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{Binding, CircuitId, ServiceId, Trust},
    wire::Mac,
};

use super::{
    learning::MacKey,
    quota::{Held, Quota},
};
use crate::{
    bgp::{
        best_path::{Candidates, keep_best_by_bgp, keep_highest, keep_latest},
        route::{ArpNd, Attributes, Nlri, is_later},
    },
    evpn::{
        Engine,
        rib::{import::RibKey, table::Route},
        timers::Timer,
    },
    fib::Change,
};

/// Of a host whose binding is challenged, as a host checks its own neighbours (RFC 4861 §10).
const PROBES: u8 = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub(in crate::evpn) type IpKey = (ServiceId, IpAddr);

pub(in crate::evpn) fn keys_of(bridge: ServiceId) -> RangeInclusive<IpKey> {
    (bridge, [0; 4].into())..=(bridge, [0xff_u8; 16].into())
}

/// The binding in force for an address.
#[derive(Clone, Copy)]
pub(crate) struct Neighbor {
    pub binding: Binding,
    pub origin: &'static str,
    pub circuit: Option<CircuitId>,
    pub pe: Option<IpAddr>,
    pub trust: Trust,
}

struct Snooped {
    binding: Binding,
    circuit: CircuitId,
    refreshed: Instant,
    /// The last route to arrive before that. A later one with another MAC is newer than this.
    after_arrival: u64,
    /// What its MAC's sequence must be raised to, because it has taken the address from another.
    least_sequence: Option<u32>,
    /// Set while its host must answer a probe to keep it.
    probes_left: Option<u8>,
}

pub(in crate::evpn) struct Bindings {
    snooped: BTreeMap<IpKey, Snooped>,
    quota: Quota,
    in_force: BTreeMap<IpKey, Neighbor>,
    /// The MAC that we hold an address for, and the way back: a MAC's fate is its addresses' too.
    held: HashMap<IpKey, Mac>,
    by_mac: HashMap<MacKey, BTreeSet<IpAddr>>,
}

impl Bindings {
    pub fn new() -> Self {
        let (snooped, in_force, held, by_mac) = Default::default();
        Self { snooped, quota: Quota::new(Held::Neighbors), in_force, held, by_mac }
    }

    pub fn of_mac(&self, key: MacKey) -> impl Iterator<Item = IpKey> {
        self.by_mac.get(&key).into_iter().flatten().map(move |&ip| (key.0, ip))
    }

    pub fn snooped_mac(&self, key: IpKey) -> Option<Mac> {
        self.snooped.get(&key).map(|it| it.binding.mac)
    }

    /// With the circuit on which each was seen.
    pub fn snooped_in(&self, bridge: ServiceId) -> impl Iterator<Item = (CircuitId, IpAddr)> {
        self.snooped.range(keys_of(bridge)).map(|(key, it)| (it.circuit, key.1))
    }

    /// Returns the MAC that it was held for, if that is another.
    fn hold(&mut self, key @ (bridge, ip): IpKey, mac: Option<Mac>) -> Option<Mac> {
        let old = match mac {
            Some(mac) => self.held.insert(key, mac),
            None => self.held.remove(&key),
        };
        if old == mac {
            return None;
        }
        if let Some(mac) = mac {
            self.by_mac.entry((bridge, mac)).or_default().insert(ip);
        }
        let addresses = self.by_mac.get_mut(&(bridge, old?))?;
        addresses.remove(&ip);
        if addresses.is_empty() {
            self.by_mac.remove(&(bridge, old?));
        }
        old
    }

    fn forget(&mut self, key: IpKey) {
        if let Some(snooped) = self.snooped.remove(&key) {
            self.quota.release((key.0, snooped.circuit));
        }
    }
}

/// What a route without the community means (RFC 9161 §3.2.1). R and O are void for IPv4.
pub(in crate::evpn) fn flags(route: &Attributes, ip: IpAddr) -> ArpNd {
    let flags = route.arp_nd.unwrap_or(ArpNd { router: true, overrides: true, ..ArpNd::default() });
    if ip.is_ipv4() { ArpNd { router: false, overrides: false, ..flags } } else { flags }
}

/// A configured binding (RFC 9047 §3.2) or a gateway's, which no host can take over.
fn is_immutable(route: &Attributes, ip: IpAddr) -> bool {
    flags(route, ip).immutable || route.is_default_gateway
}

impl Engine {
    pub(in crate::evpn) fn proxies_arp(&self, bridge: ServiceId) -> bool {
        self.config.service(bridge).and_then(|it| it.bridge()).is_some_and(|it| it.proxy_arp)
    }

    pub(in crate::evpn) fn snoop(
        &mut self,
        circuit: CircuitId,
        ip: IpAddr,
        binding: Binding,
    ) -> Option<()> {
        let config = self.config.clone();
        let its = config.circuit(circuit)?;
        let service = config.service(its.attachment.service)?;
        let (key, bridge) = ((service.id, ip), service.bridge()?);
        let before = self.bindings.snooped.get(&key);
        let (old_circuit, same) =
            (before.map(|it| it.circuit), before.filter(|it| it.binding.mac == binding.mac));
        let least_sequence = match same {
            Some(same) => same.least_sequence,
            // RFC 9161 §3.7 c.
            None if self.is_duplicate_ip(key) => return None,
            None => self.sequence_to_take(key, binding.mac),
        };
        // Even if there is no room for the new binding, the old one is wrong.
        self.displace_others(key, binding.mac);
        if !self.bindings.quota.take(old_circuit, its, bridge) {
            return None;
        }
        let (refreshed, after_arrival) = (self.clock.now.monotonic, self.rib.arrivals);
        let snooped = Snooped {
            binding,
            circuit,
            refreshed,
            after_arrival,
            least_sequence,
            probes_left: None,
        };
        self.bindings.snooped.insert(key, snooped);
        self.clock.start(Timer::Snooped(key), bridge.neighbor_age / 3);
        self.dirty.bindings.insert(key);
        Some(())
    }

    /// Probes a local binding's host, and deletes the binding unless it answers (RFC 9721 §6.3).
    pub(in crate::evpn) fn challenge(&mut self, key: IpKey) {
        if let Some(snooped) = self.bindings.snooped.get_mut(&key)
            && snooped.probes_left.is_none()
        {
            snooped.probes_left = Some(PROBES);
            self.age_snooped(key);
        }
    }

    /// A silent host is probed after one and two thirds of the age time (RFC 9161 §3.5).
    pub(in crate::evpn) fn age_snooped(&mut self, key @ (bridge, ip): IpKey) {
        let bridge = self.config.service(bridge).and_then(|service| service.bridge());
        let Some((snooped, bridge)) = self.bindings.snooped.get_mut(&key).zip(bridge) else {
            return;
        };
        let age = bridge.neighbor_age;
        match &mut snooped.probes_left {
            Some(left @ 1..) => {
                *left -= 1;
                self.probes.ask_host(snooped.circuit, ip, snooped.binding.mac);
                self.clock.start(Timer::Snooped(key), PROBE_INTERVAL);
            }
            None if self.clock.now.monotonic + age / 6 < snooped.refreshed + age => {
                self.probes.ask_everyone(snooped.circuit, ip);
                self.clock.start(Timer::Snooped(key), age / 3);
            }
            _ => {
                self.bindings.forget(key);
                self.dirty.bindings.insert(key);
            }
        }
    }

    /// Weighs a local binding against the routes that give its address another MAC.
    fn defend_snooped(&mut self, key @ (bridge, ip): IpKey) {
        let Some(&Snooped {
            binding: Binding { mac, .. },
            circuit,
            after_arrival,
            least_sequence,
            ..
        }) = self.bindings.snooped.get(&key)
        else {
            return;
        };
        if self.binding_routes(key).any(|(other, route)| other != mac && is_immutable(route, ip)) {
            self.bindings.forget(key);
            return self.clock.stop(Timer::Snooped(key));
        }
        let is_raised = least_sequence.is_some_and(|it| self.raise_sequence((bridge, mac), it));
        let (own, pe) =
            (self.claims.get(&(bridge, mac)).map(|it| it.mobility.sequence), self.address());
        let rivals = || self.binding_routes(key).filter(|it| it.0 != mac).map(|(_, route)| route);
        // The host was heard after the older routes came, and has answered those already.
        let is_new = |route: &&Route| route.arrival > after_arrival && !flags(route, ip).proxy;
        let outranks = |route: &Route| {
            let theirs = route.mobility().sequence;
            own.is_none_or(|own| is_later(theirs, own) || theirs == own && route.next_hop < pe)
        };
        let is_contested = !self.is_duplicate_ip(key) && rivals().any(|route| is_new(&route));
        let is_outranked = is_contested && rivals().filter(is_new).any(outranks);

        if is_outranked {
            self.bindings.forget(key);
            self.clock.stop(Timer::Snooped(key));
            // If the host is still there, its answer takes the address back and counts as a move.
            self.probes.ask_host(circuit, ip, mac);
        } else if let Some(snooped) = self.bindings.snooped.get_mut(&key) {
            snooped.least_sequence = least_sequence.filter(|_| !is_raised);
            // A PE that knows no RFC 9721 advertises a moved address with sequence zero.
            if is_contested {
                self.challenge(key);
            }
        }
    }

    pub(in crate::evpn) fn update_binding(&mut self, key @ (bridge, ip): IpKey) -> Option<()> {
        if !self.proxies_arp(bridge) {
            return None;
        }
        self.defend_snooped(key);
        self.forget_former_holders(key);
        let remote = self.best_binding(key);
        let snooped = self.bindings.snooped.get(&key).map(|it| it.binding);
        let learned = snooped.and_then(|it| Some((it, *self.claims.get(&(bridge, it.mac))?)));
        let learned_route = learned.and_then(|(binding, claim)| {
            let arp_nd = ArpNd { router: binding.router, overrides: true, ..ArpNd::default() };
            let route = Attributes::clone(&*self.mac_route(claim)?);
            Some((binding.mac, Attributes { arp_nd: ip.is_ipv6().then_some(arp_nd), ..route }))
        });
        let proxy_route = self.update_proxy(key, remote.as_ref(), learned_route.is_some());

        let trust = |mac, sequence| match self.ip_moves.is_displaced(key, mac, sequence) {
            true => Trust::Doubtful,
            false => Trust::Settled,
        };
        let own = learned.map(|(binding, claim)| {
            let (circuit, trust) = (Some(claim.circuit), trust(binding.mac, None));
            Neighbor { binding, origin: "snooped", circuit, pe: None, trust }
        });
        // Without the O flag it is an anycast address, which its hosts must answer for.
        let remote = remote.filter(|(_, route)| ip.is_ipv4() || flags(route, ip).overrides);
        let remote = remote.map(|(mac, route)| Neighbor {
            binding: Binding { mac, router: flags(&route, ip).router },
            origin: "evpn",
            circuit: None,
            pe: Some(route.next_hop),
            trust: match is_immutable(&route, ip) {
                true => Trust::Immutable,
                false => trust(mac, Some(route.mobility().sequence)),
            },
        });
        let in_order = [self.proxied(key), own, remote].into_iter().flatten();
        let mut neighbor = in_order.min_by_key(|it| it.trust == Trust::Doubtful);
        let before = self.bindings.in_force.get(&key).map(|it| it.binding);
        let entry = self.record_binding(key, before, neighbor.as_mut());
        self.changes.push(Change::Binding { key, entry });
        match neighbor {
            Some(neighbor) => self.bindings.in_force.insert(key, neighbor),
            None => self.bindings.in_force.remove(&key),
        };

        let (rd, route) = (self.instance(bridge)?.1.rd, learned_route.or(proxy_route));
        let nlri = |mac| Nlri::MacIp { rd, tag: 0, mac, ip: Some(ip) };
        let mac = route.as_ref().map(|route| route.0).or(snooped.map(|it| it.mac));
        if let Some(old) = self.bindings.hold(key, mac) {
            self.origin.set(nlri(old), None);
        }
        self.origin.set(nlri(mac?), route.map(|route| route.1.into()));
        Some(())
    }

    pub(in crate::evpn) fn binding_routes(
        &self,
        (bridge, ip): IpKey,
    ) -> impl Iterator<Item = (Mac, &Route)> {
        self.rib.entries(RibKey::Binding(bridge, ip)).filter_map(|(nlri, route)| match *nlri {
            Nlri::MacIp { mac, .. } => Some((mac, route)),
            _ => None,
        })
    }

    fn best_binding(&self, key @ (_, ip): IpKey) -> Option<(Mac, Route)> {
        let mut routes: Candidates<_> = self.binding_routes(key).collect();
        let sequence = |route: &Route| route.mobility().sequence;
        // Of configured bindings, the last to arrive wins (RFC 9047 §3.2).
        keep_highest(&mut routes, |(_, it)| is_immutable(it, ip).then_some(it.arrival));
        keep_highest(&mut routes, |&(mac, it)| {
            !self.ip_moves.is_displaced(key, mac, Some(sequence(it)))
        });
        // A PE that has seen the host is believed before one that repeats a peer's word.
        keep_highest(&mut routes, |(_, route)| !flags(route, ip).proxy);
        // RFC 9721 §5.2.
        keep_latest(&mut routes, |(_, route)| sequence(route));
        keep_best_by_bgp(&mut routes, |(_, route)| route.preference);
        let best = routes.into_iter().max_by_key(|(_, it)| (Reverse(it.next_hop), it.arrival));
        best.map(|(mac, route)| (mac, route.clone()))
    }

    /// After a reload, which may have taken a bridge away or turned its proxy off.
    pub(in crate::evpn) fn reconsider_bindings(&mut self) {
        let stays =
            |id| self.config.service(id).and_then(|it| it.bridge()).is_some_and(|it| it.proxy_arp);
        let is_gone = |(key, it): &(&IpKey, &Snooped)| {
            !stays(key.0) || self.config.circuit(it.circuit).is_none()
        };
        let gone: Vec<IpKey> =
            self.bindings.snooped.iter().filter(is_gone).map(|(&key, _)| key).collect();
        gone.into_iter().for_each(|key| self.bindings.forget(key));
        let Bindings { in_force, held, by_mac, .. } = &mut self.bindings;
        in_force.retain(|key, _| stays(key.0));
        held.retain(|key, _| stays(key.0));
        by_mac.retain(|key, _| stays(key.0));
        self.dirty.bindings.extend(in_force.keys().chain(held.keys()));
        self.dirty.bindings.extend(self.ip_moves.retain(stays));
        self.reconsider_proxies();
    }

    /// The bindings that are answered with, and the duplicates.
    pub fn neighbors(&self) -> Vec<(IpKey, Neighbor)> {
        let all = self.bindings.in_force.iter().map(|(&key, &neighbor)| (key, neighbor));
        all.filter(|(_, it)| it.trust != Trust::Doubtful || it.origin == "duplicate").collect()
    }
}
