//! MACs and IP addresses that move too often, which means a loop or two hosts with one address
//! (rfc7432bis §15.1, RFC 9161 §3.7).

use std::{
    collections::VecDeque,
    hash::Hash,
    net::IpAddr,
    time::{Duration, Instant},
};

use hashbrown::{HashMap, HashSet};
use sidestep_dataplane::{tables::CircuitId, wire::Mac};

use super::{bindings::IpKey, learning::MacKey};
use crate::{
    bgp::route::Nlri,
    config::Evpn,
    evpn::{Engine, rib::import::RibKey, timers::Timer},
};

/// A frozen MAC keeps its place in the table, outside `mac_limit`.
const MAX_FROZEN: usize = 10_000;

struct Moves<K> {
    frozen: HashSet<K>,
    counts: HashMap<K, usize>,
    /// When each count began, oldest first.
    windows: VecDeque<(Instant, K)>,
}

impl<K> Default for Moves<K> {
    fn default() -> Self {
        Self { frozen: HashSet::new(), counts: HashMap::new(), windows: VecDeque::new() }
    }
}

impl<K: Copy + Eq + Hash> Moves<K> {
    /// Counts a move. If it is one too many, freezes the address and returns true.
    fn is_one_too_many(&mut self, key: K, evpn: &Evpn, now: Instant) -> bool {
        let Self { frozen, counts, windows } = self;
        let window = evpn.duplicate_window;
        while let Some((_, old)) = windows.pop_front_if(|(start, _)| now >= *start + window) {
            counts.remove(&old);
        }
        let count = counts.entry(key).or_insert_with(|| {
            windows.push_back((now, key));
            0
        });
        *count += 1;
        if *count < evpn.duplicate_moves || frozen.len() >= MAX_FROZEN {
            return false;
        }
        *count = 0;
        frozen.insert(key)
    }
}

#[derive(Default)]
pub(in crate::evpn) struct Duplicates {
    macs: Moves<MacKey>,
    addresses: Moves<IpKey>,
    refusal_logged: Option<Instant>,
}

impl Duplicates {
    /// For a MAC that cannot move here. Every frame of the intruder's would repeat the message.
    pub fn log_refusal(&mut self, (_, mac): MacKey, pe: IpAddr, what: &str, now: Instant) {
        if self.refusal_logged.is_none_or(|last| now >= last + Duration::from_secs(10)) {
            self.refusal_logged = Some(now);
            tracing::warn!(%mac, %pe, "not learned: this MAC is {what} on another PE");
        }
    }
}

impl Engine {
    /// Counts a move to this PE. `None` if it is one too many, and the MAC is frozen where it was.
    pub(in crate::evpn) fn count_move(&mut self, key: MacKey, to: CircuitId) -> Option<()> {
        let (mac, circuit) = (key.1, &self.config.circuit(to)?.name);
        if !self.duplicates.macs.is_one_too_many(key, &self.evpn, self.clock.now.monotonic) {
            tracing::debug!(event = "mac-move", %mac, circuit, "a MAC has moved here");
            return Some(());
        }
        let count = self.evpn.duplicate_moves;
        tracing::warn!(event = "duplicate-mac", %mac, circuit, "frozen after {count} moves: look for a loop or a second host");
        self.clock.start(Timer::Frozen(key), self.evpn.duplicate_freeze);
        self.mark_addresses_of(key);
        None
    }

    pub(in crate::evpn) fn count_ip_move(&mut self, key @ (_, ip): IpKey, from: Mac, to: Mac) {
        let (addresses, now) = (&mut self.duplicates.addresses, self.clock.now.monotonic);
        if !addresses.frozen.contains(&key) && addresses.is_one_too_many(key, &self.evpn, now) {
            let count = self.evpn.duplicate_moves;
            tracing::warn!(event = "duplicate-ip", %ip, "not answered for after {count} moves: both {from} and {to} use it");
            self.clock.start(Timer::DuplicateIp(key), self.evpn.duplicate_freeze);
        }
    }

    pub fn is_frozen(&self, key: MacKey) -> bool {
        self.duplicates.macs.frozen.contains(&key)
    }

    pub(in crate::evpn) fn is_duplicate_ip(&self, key: IpKey) -> bool {
        self.duplicates.addresses.frozen.contains(&key)
    }

    pub(in crate::evpn) fn release_duplicates(&mut self) {
        self.duplicates.macs.frozen.clone().into_iter().for_each(|key| self.thaw(key));
        self.duplicates.addresses.frozen.clone().into_iter().for_each(|key| self.thaw_ip(key));
    }

    /// The MAC goes to whoever advertises it, until it is seen here again.
    pub(in crate::evpn) fn thaw(&mut self, key: MacKey) {
        self.duplicates.macs.frozen.remove(&key);
        self.clock.stop(Timer::Frozen(key));
        self.dirty.macs.push(key);
        self.mark_addresses_of(key);
    }

    pub(in crate::evpn) fn thaw_ip(&mut self, key: IpKey) {
        self.duplicates.addresses.frozen.remove(&key);
        self.clock.stop(Timer::DuplicateIp(key));
        self.dirty.bindings.insert(key);
    }

    /// The addresses of a duplicate MAC are duplicates too (RFC 9721 §8.1).
    fn mark_addresses_of(&mut self, key @ (bridge, mac): MacKey) {
        let advertised =
            self.rib.entries(RibKey::Mac(bridge, mac)).filter_map(|route| match route {
                (&Nlri::MacIp { ip, .. }, _) => Some((bridge, ip?)),
                _ => None,
            });
        self.dirty.bindings.extend(advertised.chain(self.bindings.of_mac(key)));
    }
}
