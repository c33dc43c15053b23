//! The MACs learned from frames, with their limit and their ageing. It does no I/O. They are on our
//! circuits, or with PBB-EVPN behind another site's backbone MAC.
//!
//! After a quarter of the age time a MAC is marked as watched, and a worker reports its next
//! frame. One that stays silent for the whole age time after that is forgotten.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use hashbrown::{HashMap, HashSet};
use sidestep_dataplane::{
    channel::mailbox::FromBackbone,
    tables::{Behind, CircuitId, MacEntry, ServiceId},
    wire::Mac,
};

use super::quota::{Limited, Place, Quota};
use crate::{config::Config, evpn::keys::MacKey};

/// A MAC that has changed, with its new table entry, or `None` if it is no longer on a circuit.
pub(crate) type Learned = (MacKey, Option<MacEntry>);

struct Host {
    place: Place,
    watched: bool,
    due: Instant,
}

pub(crate) struct Learning {
    config: Arc<Config>,
    /// The static MACs of the config, which never move. A local one has its circuit.
    fixed: HashMap<MacKey, Option<CircuitId>>,
    hosts: HashMap<MacKey, Host>,
    by_circuit: HashMap<CircuitId, HashSet<Mac>>,
    /// By I-component and B-MAC. No set is empty, since any frame from the core can name a new B-MAC.
    by_backbone_mac: BTreeMap<MacKey, HashSet<Mac>>,
    quota: Quota,
    /// When each host next ages.
    timers: BTreeSet<(Instant, MacKey)>,
}

impl Learning {
    pub fn new(config: Arc<Config>) -> Self {
        let mut fixed = HashMap::new();
        for circuit in config.circuits.iter() {
            fixed.extend(
                circuit
                    .macs
                    .iter()
                    .map(|&mac| ((circuit.attachment.service, mac), Some(circuit.id))),
            );
        }
        for service in config.services.iter() {
            let remote = service.bridge().into_iter().flat_map(|bridge| &bridge.remote_macs);
            fixed.extend(remote.map(|&(mac, _)| ((service.id, mac), None)));
        }
        Self {
            config,
            fixed,
            hosts: HashMap::new(),
            by_circuit: HashMap::new(),
            by_backbone_mac: BTreeMap::new(),
            quota: Quota::new(Limited::Macs),
            timers: BTreeSet::new(),
        }
    }

    /// Keeps the MACs of the circuits and I-components that stay, except those that the new config
    /// makes static.
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        let gone: Vec<_> =
            self.by_circuit.keys().copied().filter(|&id| config.circuit(id).is_none()).collect();
        gone.into_iter().for_each(|circuit| drop(self.flush(circuit)));
        let remote = self.by_backbone_mac.keys().copied();
        let gone: Vec<_> = remote.filter(|&(id, _)| config.service(id).is_none()).collect();
        self.flush_all(gone);
        let Self { config, fixed, .. } = Self::new(config);
        fixed.keys().for_each(|&key| _ = self.forget(key));
        (self.config, self.fixed) = (config, fixed);
    }

    /// Returns the circuit and the table entry of a MAC that is learned or configured on this PE.
    pub fn entry(&self, key: MacKey) -> Option<(CircuitId, MacEntry)> {
        let (circuit, watched) = match self.hosts.get(&key) {
            Some(host) => (host.place.circuit()?, host.watched),
            None => ((*self.fixed.get(&key)?)?, false),
        };
        Some((circuit, MacEntry::Local { circuit, watched }))
    }

    /// The same for a MAC that is learned from a backbone.
    pub fn behind(&self, key: MacKey) -> Option<Behind> {
        match *self.hosts.get(&key)? {
            Host { place: Place::Behind(backbone_mac), watched, .. } => {
                Some(Behind { backbone_mac, watched })
            }
            Host { place: Place::Circuit(_), .. } => None,
        }
    }

    pub fn learned_on(&self, circuit: CircuitId) -> impl Iterator<Item = Mac> {
        self.by_circuit.get(&circuit).into_iter().flatten().copied()
    }

    /// Returns the B-MACs that an I-component has hosts behind, each with its backbone and those hosts.
    pub fn learned_behind(
        &self,
        bridge: ServiceId,
    ) -> impl Iterator<Item = (MacKey, &HashSet<Mac>)> {
        let backbone = self.config.backbone_of(bridge).unwrap_or(bridge);
        let all = self.by_backbone_mac.range((bridge, Mac::default())..=(bridge, Mac::BROADCAST));
        all.map(move |(&(_, backbone_mac), hosts)| ((backbone, backbone_mac), hosts))
    }

    pub fn is_fixed(&self, key: MacKey) -> bool {
        self.fixed.contains_key(&key)
    }

    pub fn learn(&mut self, circuit: CircuitId, mac: Mac, now: Instant) -> Option<Learned> {
        let bridge = self.config.circuit(circuit)?.attachment.service;
        self.learn_at(Place::Circuit(circuit), (bridge, mac), now)
    }

    pub fn learn_behind(&mut self, seen: FromBackbone, now: Instant) -> Option<Learned> {
        // A reload may have given the ID to another service since the worker reported.
        self.config.backbone_of(seen.bridge)?;
        self.learn_at(Place::Behind(seen.backbone_mac), (seen.bridge, seen.mac), now)
    }

    fn learn_at(&mut self, place: Place, key: MacKey, now: Instant) -> Option<Learned> {
        let (service, bridge) = self.config.service(key.0).zip(self.config.bridge(key.0))?;
        let known = self.hosts.get(&key);
        if self.is_fixed(key) || known.is_some_and(|host| host.place == place && !host.watched) {
            return None;
        }
        let circuit = place.circuit().and_then(|id| self.config.circuit(id));
        if !self.quota.take((service, bridge), known.map(|host| host.place), circuit) {
            // The limit is reached. If the host has moved here, its old entry is wrong, and
            // flooding must find it.
            return self.forget(key);
        }
        let due = now + bridge.mac_age / 4;
        self.remove(key);
        self.timers.insert((due, key));
        self.hosts.insert(key, Host { place, watched: false, due });
        match place {
            Place::Circuit(circuit) => self.by_circuit.entry(circuit).or_default(),
            Place::Behind(mac) => self.by_backbone_mac.entry((key.0, mac)).or_default(),
        }
        .insert(key.1);
        Some((key, place.circuit().map(|circuit| MacEntry::Local { circuit, watched: false })))
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// Ages the next MAC that is due: it becomes watched, or if it already was, is forgotten.
    pub fn age(&mut self, now: Instant) -> Option<Learned> {
        self.next_timer().filter(|&due| due <= now)?;
        let (_, key) = self.timers.pop_first()?;
        let host = self.hosts.get_mut(&key)?;
        if host.watched {
            return self.forget(key);
        }
        host.watched = true;
        host.due = now + self.config.bridge(key.0)?.mac_age;
        self.timers.insert((host.due, key));
        Some((key, host.place.circuit().map(|circuit| MacEntry::Local { circuit, watched: true })))
    }

    pub fn forget(&mut self, key: MacKey) -> Option<Learned> {
        let place = self.remove(key)?;
        self.quota.release(key.0, place);
        Some((key, None))
    }

    /// Takes a host out of everything but the quota, and returns where it was.
    fn remove(&mut self, key @ (bridge, mac): MacKey) -> Option<Place> {
        let Host { place, due, .. } = self.hosts.remove(&key)?;
        self.timers.remove(&(due, key));
        match place {
            Place::Circuit(circuit) => _ = self.by_circuit.entry(circuit).or_default().remove(&mac),
            Place::Behind(backbone_mac) => {
                if let Some(hosts) = self.by_backbone_mac.get_mut(&(bridge, backbone_mac))
                    && hosts.remove(&mac)
                    && hosts.is_empty()
                {
                    self.by_backbone_mac.remove(&(bridge, backbone_mac));
                }
            }
        }
        Some(place)
    }

    pub fn flush(&mut self, circuit: CircuitId) -> Vec<Learned> {
        let Some(bridge) = self.config.circuit(circuit).map(|circuit| circuit.attachment.service)
        else {
            return Vec::new();
        };
        let macs = self.by_circuit.remove(&circuit).unwrap_or_default();
        macs.into_iter().filter_map(|mac| self.forget((bridge, mac))).collect()
    }

    /// Forgets the hosts behind a B-MAC, in all I-components of its backbone.
    pub fn flush_behind(&mut self, (backbone, mac): MacKey) -> Vec<Learned> {
        let components = self.config.services.iter().filter(|it| it.backbone() == Some(backbone));
        self.flush_all(components.map(|component| (component.id, mac)).collect())
    }

    /// Takes keys of `by_backbone_mac`.
    fn flush_all(&mut self, places: Vec<MacKey>) -> Vec<Learned> {
        let mut flushed = Vec::new();
        for place @ (bridge, _) in places {
            let hosts = self.by_backbone_mac.remove(&place).unwrap_or_default();
            flushed.extend(hosts.into_iter().filter_map(|mac| self.forget((bridge, mac))));
        }
        flushed
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sidestep_dataplane::tables::ServiceId;

    use super::*;
    use crate::config::tests::{STATIC, parse};

    const A: CircuitId = CircuitId(0);
    const B: CircuitId = CircuitId(1);
    const HOST: Mac = Mac([2, 0, 0, 0, 0, 1]);
    const KEY: MacKey = (ServiceId(0), HOST);

    fn learning(limit: usize) -> Learning {
        let text = STATIC.replace("mac_limit = 65536", &format!("mac_limit = {limit}"));
        Learning::new(Arc::new(parse(&text).unwrap()))
    }

    fn local(circuit: CircuitId, watched: bool) -> Option<Learned> {
        Some((KEY, Some(MacEntry::Local { circuit, watched })))
    }

    #[test]
    fn a_silent_mac_ages_out_and_a_talking_one_stays() {
        let (mut learning, start) = (learning(10), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert_eq!(learning.learn(A, HOST, at(0)), local(A, false));
        assert_eq!(learning.age(at(74)), None);
        assert_eq!(learning.age(at(75)), local(A, true));
        assert_eq!(learning.learn(A, HOST, at(370)), local(A, false));
        assert_eq!(learning.age(at(444)), None);
        assert_eq!(learning.age(at(445)), local(A, true));
        assert_eq!(learning.age(at(744)), None);
        assert_eq!(learning.age(at(745)), Some((KEY, None)));
    }

    #[test]
    fn a_full_bridge_learns_nothing_new_but_follows_a_move() {
        let (mut learning, now) = (learning(1), Instant::now());
        let other = Mac([2, 0, 0, 0, 0, 2]);
        assert_eq!(learning.learn(A, HOST, now), local(A, false));
        assert_eq!(learning.learn(A, other, now), None);
        assert_eq!(learning.learn(B, HOST, now), local(B, false));
        assert_eq!(learning.flush(A), []);
        assert_eq!(learning.flush(B), [(KEY, None)]);
        assert!(learning.learn(A, other, now).is_some());
    }

    #[test]
    fn a_full_circuit_leaves_the_others_free_to_learn() {
        let text = STATIC.replacen("[[bridge.circuit]]", "[[bridge.circuit]]\nmac_limit = 1", 1);
        let (mut learning, now) = (Learning::new(Arc::new(parse(&text).unwrap())), Instant::now());
        assert!(learning.learn(A, Mac([2, 0, 0, 0, 0, 2]), now).is_some());
        assert_eq!(learning.learn(A, HOST, now), None);
        assert_eq!(learning.learn(B, HOST, now), local(B, false));
        assert_eq!(learning.learn(A, HOST, now), Some((KEY, None)));
        learning.flush(A);
        assert_eq!(learning.learn(A, HOST, now), local(A, false));
    }

    #[test]
    fn a_forgotten_mac_leaves_no_timer() {
        let (mut learning, start) = (learning(10), Instant::now());
        for (circuit, seconds) in [(A, 0), (B, 1), (A, 2)] {
            learning.learn(circuit, HOST, start + Duration::from_secs(seconds));
        }
        learning.flush(A);
        assert_eq!(learning.next_timer(), None);
    }

    #[test]
    fn a_static_mac_never_moves() {
        let mut learning = learning(10);
        assert_eq!(learning.learn(B, Mac([2, 0xce, 0, 0, 0, 1]), Instant::now()), None);
        assert_eq!(learning.learn(B, Mac([2, 0xaa, 0, 0, 0, 3]), Instant::now()), None);
    }
}
