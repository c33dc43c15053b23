//! IP-to-MAC bindings: snooped here or heard by EVPN, for answering ARP and ND (RFC 9161).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::RangeInclusive,
    time::Instant,
};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{Binding, CircuitId, ServiceId},
    wire::Mac,
};

use super::{
    Engine,
    clock::Timer,
    import::Topic,
    rib::Route,
    route::{ArpNd, Attributes, Nlri},
};
use crate::{
    fib::Change,
    learning::MacKey,
    quota::{Held, Quota},
};

pub(super) type IpKey = (ServiceId, IpAddr);

pub(super) fn keys_of(bridge: ServiceId) -> RangeInclusive<IpKey> {
    (bridge, [0; 4].into())..=(bridge, [0xff_u8; 16].into())
}

/// The binding in force for an address.
#[derive(Clone, Copy)]
pub(crate) struct Neighbor {
    pub binding: Binding,
    pub origin: &'static str,
    pub circuit: Option<CircuitId>,
    pub pe: Option<IpAddr>,
}

struct Snooped {
    binding: Binding,
    circuit: CircuitId,
    refreshed: Instant,
    /// The last route to arrive before that. A later one with another MAC is newer than this.
    after_arrival: u64,
}

pub(super) struct Bindings {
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
pub(super) fn flags(route: &Attributes, ip: IpAddr) -> ArpNd {
    let flags = route.arp_nd.unwrap_or(ArpNd { router: true, overrides: true, ..ArpNd::default() });
    if ip.is_ipv4() { ArpNd { router: false, overrides: false, ..flags } } else { flags }
}

impl Engine {
    pub(super) fn snoop(&mut self, circuit: CircuitId, ip: IpAddr, binding: Binding) -> Option<()> {
        let its = self.config.circuit(circuit)?;
        let service = self.config.service(its.attachment.service)?;
        let (key, bridge) = ((service.id, ip), service.bridge()?);
        let before = self.bindings.snooped.get(&key).map(|it| it.circuit);
        if !self.bindings.quota.take(before, its, bridge) {
            return None;
        }
        let (refreshed, after_arrival) = (self.clock.now.monotonic, self.rib.arrivals);
        self.bindings.snooped.insert(key, Snooped { binding, circuit, refreshed, after_arrival });
        self.clock.start(Timer::Snooped(key), bridge.neighbor_age / 3);
        self.dirty.bindings.insert(key);
        Some(())
    }

    /// A silent host is probed after one and two thirds of the age time (RFC 9161 §3.5).
    pub(super) fn age_snooped(&mut self, key: IpKey) -> Option<()> {
        let (snooped, age) =
            (self.bindings.snooped.get(&key)?, self.config.service(key.0)?.bridge()?.neighbor_age);
        if self.clock.now.monotonic + age / 6 >= snooped.refreshed + age {
            self.bindings.forget(key);
            self.dirty.bindings.insert(key);
        } else {
            self.probes.insert((snooped.circuit, key.1));
            self.clock.start(Timer::Snooped(key), age / 3);
        }
        Some(())
    }

    pub(super) fn update_binding(&mut self, key @ (bridge, ip): IpKey) -> Option<()> {
        if !self.config.service(bridge)?.bridge()?.proxy_arp {
            return None;
        }
        let remote = self.best_binding(key);
        if let (Some((mac, route)), Some(own)) = (&remote, self.bindings.snooped.get(&key)) {
            let ArpNd { immutable, proxy, .. } = flags(route, ip);
            if *mac != own.binding.mac && (immutable || !proxy && route.arrival > own.after_arrival)
            {
                self.bindings.forget(key);
                self.clock.stop(Timer::Snooped(key));
            }
        }
        let snooped = self.bindings.snooped.get(&key).map(|it| it.binding);
        let learned = snooped.and_then(|it| Some((it, *self.claims.get(&(bridge, it.mac))?)));
        let learned_route = learned.and_then(|(binding, claim)| {
            let arp_nd = ArpNd { router: binding.router, overrides: true, ..ArpNd::default() };
            let route = Attributes::clone(&*self.mac_route(claim)?);
            Some((binding.mac, Attributes { arp_nd: ip.is_ipv6().then_some(arp_nd), ..route }))
        });
        let proxy_route = self.update_proxy(key, remote.as_ref(), learned_route.is_some());

        let neighbor = match (learned, self.proxied(key), remote) {
            (Some((binding, claim)), None, _) => Some(Neighbor {
                binding,
                origin: "snooped",
                circuit: Some(claim.circuit),
                pe: None,
            }),
            (_, Some(proxied), _) => Some(proxied),
            // Without the O flag it is an anycast address, which its hosts must answer for.
            (_, _, remote) => remote.filter(|(_, it)| ip.is_ipv4() || flags(it, ip).overrides).map(
                |(mac, route)| {
                    let binding = Binding { mac, router: flags(&route, ip).router };
                    Neighbor { binding, origin: "evpn", circuit: None, pe: Some(route.next_hop) }
                },
            ),
        };
        self.changes.push(Change::Binding { key, binding: neighbor.map(|it| it.binding) });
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

    /// A configured binding wins (RFC 9047 §3.2), then one that its PE has seen, then the latest.
    fn best_binding(&self, (bridge, ip): IpKey) -> Option<(Mac, Route)> {
        let rank =
            |route: &Route| (flags(route, ip).immutable, !flags(route, ip).proxy, route.arrival);
        match self.rib.entries(Topic::Binding(bridge, ip)).max_by_key(|(_, route)| rank(route))? {
            (&Nlri::MacIp { mac, .. }, route) => Some((mac, route.clone())),
            _ => None,
        }
    }

    /// After a reload, which may have taken a bridge away or turned its proxy off.
    pub(super) fn reconsider_bindings(&mut self) {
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
        self.reconsider_proxies();
    }

    pub fn neighbors(&self) -> Vec<(IpKey, Neighbor)> {
        self.bindings.in_force.iter().map(|(&key, &neighbor)| (key, neighbor)).collect()
    }
}
