//! The MACs learned on local circuits, with their limit and their ageing. It does no I/O.
//!
//! After a quarter of the age time a MAC is marked as watched, and a worker reports its next
//! frame. One that stays silent for the whole age time after that is forgotten.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use hashbrown::{HashMap, HashSet};
use sidestep_dataplane::{
    tables::{CircuitId, MacEntry},
    wire::Mac,
};

use super::quota::{Limited, Quota};
use crate::{config::Config, evpn::keys::MacKey};

/// A MAC that has changed, with its new table entry, or `None` if it has been forgotten.
pub(crate) type Learned = (MacKey, Option<MacEntry>);

struct Host {
    circuit: CircuitId,
    watched: bool,
    due: Instant,
}

pub(crate) struct Learning {
    config: Arc<Config>,
    /// The static MACs of the config, which never move. A local one has its circuit.
    fixed: HashMap<MacKey, Option<CircuitId>>,
    hosts: HashMap<MacKey, Host>,
    by_circuit: HashMap<CircuitId, HashSet<Mac>>,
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
            quota: Quota::new(Limited::Macs),
            timers: BTreeSet::new(),
        }
    }

    /// Keeps the MACs of the circuits that stay, except those that the new config makes static.
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        let gone: Vec<_> =
            self.by_circuit.keys().copied().filter(|&id| config.circuit(id).is_none()).collect();
        gone.into_iter().for_each(|circuit| drop(self.flush(circuit)));
        let Self { config, fixed, .. } = Self::new(config);
        fixed.keys().for_each(|&key| _ = self.forget(key));
        (self.config, self.fixed) = (config, fixed);
    }

    /// Returns the circuit and the table entry of a MAC that is learned or configured on this PE.
    pub fn entry(&self, key: MacKey) -> Option<(CircuitId, MacEntry)> {
        let (circuit, watched) = match self.hosts.get(&key) {
            Some(host) => (host.circuit, host.watched),
            None => ((*self.fixed.get(&key)?)?, false),
        };
        Some((circuit, MacEntry::Local { circuit, watched }))
    }

    pub fn learned_on(&self, circuit: CircuitId) -> impl Iterator<Item = Mac> {
        self.by_circuit.get(&circuit).into_iter().flatten().copied()
    }

    pub fn is_fixed(&self, key: MacKey) -> bool {
        self.fixed.contains_key(&key)
    }

    pub fn learn(&mut self, circuit: CircuitId, mac: Mac, now: Instant) -> Option<Learned> {
        let (configured, bridge) = self.config.bridge_circuit(circuit)?;
        let key = (configured.attachment.service, mac);
        if self.is_fixed(key) {
            return None;
        }
        let known = self.hosts.get(&key);
        if known.is_some_and(|host| host.circuit == circuit && !host.watched) {
            return None;
        }
        if !self.quota.take(known.map(|host| host.circuit), configured, bridge) {
            // The limit is reached. If the host has moved here, its old entry is wrong, and
            // flooding must find it.
            return self.forget(key);
        }
        if let Some(host) = known {
            self.by_circuit.entry(host.circuit).or_default().remove(&mac);
            self.timers.remove(&(host.due, key));
        }
        let due = now + bridge.mac_age / 4;
        self.timers.insert((due, key));
        self.hosts.insert(key, Host { circuit, watched: false, due });
        self.by_circuit.entry(circuit).or_default().insert(mac);
        Some((key, Some(MacEntry::Local { circuit, watched: false })))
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
        Some((key, Some(MacEntry::Local { circuit: host.circuit, watched: true })))
    }

    pub fn forget(&mut self, key: MacKey) -> Option<Learned> {
        let host = self.hosts.remove(&key)?;
        self.timers.remove(&(host.due, key));
        self.by_circuit.entry(host.circuit).or_default().remove(&key.1);
        self.quota.release((key.0, host.circuit));
        Some((key, None))
    }

    pub fn flush(&mut self, circuit: CircuitId) -> Vec<Learned> {
        let Some(bridge) = self.config.circuit(circuit).map(|circuit| circuit.attachment.service)
        else {
            return Vec::new();
        };
        let macs = self.by_circuit.remove(&circuit).unwrap_or_default();
        macs.into_iter().filter_map(|mac| self.forget((bridge, mac))).collect()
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
