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

use super::Bridging;
use crate::{
    bgp::route::Nlri,
    evpn::{
        context::Context,
        keys::{IpKey, MacKey},
        rib::RibKey,
        timers::Timer,
    },
};

/// A frozen MAC keeps its table entry without counting towards `mac_limit`, so it needs this limit.
const MAX_FROZEN: usize = 10_000;
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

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
    fn is_one_too_many(&mut self, cx: &Context, key: K) -> bool {
        let Self { frozen, counts, windows } = self;
        let (now, window) = (cx.now(), cx.evpn.duplicate_window);
        while let Some((_, old)) = windows.pop_front_if(|(start, _)| now >= *start + window) {
            counts.remove(&old);
        }
        let count = counts.entry(key).or_insert_with(|| {
            windows.push_back((now, key));
            0
        });
        *count += 1;
        if *count < cx.evpn.duplicate_moves || frozen.len() >= MAX_FROZEN {
            return false;
        }
        *count = 0;
        frozen.insert(key)
    }
}

#[derive(Default)]
pub(super) struct Duplicates {
    macs: Moves<MacKey>,
    ips: Moves<IpKey>,
    refusal_logged: Option<Instant>,
}

impl Duplicates {
    /// Warns of a MAC that may not move here. The warning is limited, since each frame repeats it.
    pub fn log_refusal(&mut self, (_, mac): MacKey, pe: IpAddr, what: &str, now: Instant) {
        if self.refusal_logged.is_none_or(|last| now >= last + REFUSAL_LOG_INTERVAL) {
            self.refusal_logged = Some(now);
            tracing::warn!(%mac, %pe, "not learned: this MAC is {what} on another PE");
        }
    }

    pub fn count_ip_move(&mut self, cx: &mut Context, key @ (_, ip): IpKey, from: Mac, to: Mac) {
        if !self.is_ip_frozen(key) && self.ips.is_one_too_many(cx, key) {
            let count = cx.evpn.duplicate_moves;
            tracing::warn!(event = "duplicate-ip", %ip, "not answered for after {count} moves: both {from} and {to} use it");
            cx.timers.start(Timer::DuplicateIp(key), cx.evpn.duplicate_freeze);
        }
    }

    pub fn is_ip_frozen(&self, key: IpKey) -> bool {
        self.ips.frozen.contains(&key)
    }
}

impl Bridging {
    /// Counts a MAC's move to one of our circuits. If it is one too many, freezes the MAC where it
    /// was and returns false.
    pub(super) fn allows_mac_move(&mut self, cx: &mut Context, key: MacKey, to: CircuitId) -> bool {
        let (mac, circuit) = (key.1, cx.config.circuit(to).map_or("", |circuit| &circuit.name));
        if !self.duplicates.macs.is_one_too_many(cx, key) {
            tracing::debug!(event = "mac-move", %mac, circuit, "a MAC has moved here");
            return true;
        }
        let count = cx.evpn.duplicate_moves;
        tracing::warn!(event = "duplicate-mac", %mac, circuit, "frozen after {count} moves: look for a loop or a second host");
        cx.timers.start(Timer::DuplicateMac(key), cx.evpn.duplicate_freeze);
        self.mark_addresses_of(cx, key);
        false
    }

    pub fn is_frozen(&self, key: MacKey) -> bool {
        self.duplicates.macs.frozen.contains(&key)
    }

    pub fn release_duplicates(&mut self, cx: &mut Context) {
        self.duplicates.macs.frozen.clone().into_iter().for_each(|key| self.unfreeze_mac(cx, key));
        self.duplicates.ips.frozen.clone().into_iter().for_each(|key| self.unfreeze_ip(cx, key));
    }

    /// The MAC then belongs to whichever PE advertises it, until it is seen here again.
    pub fn unfreeze_mac(&mut self, cx: &mut Context, key: MacKey) {
        self.duplicates.macs.frozen.remove(&key);
        cx.timers.stop(Timer::DuplicateMac(key));
        cx.dirty.macs.push(key);
        self.mark_addresses_of(cx, key);
    }

    pub fn unfreeze_ip(&mut self, cx: &mut Context, key: IpKey) {
        self.duplicates.ips.frozen.remove(&key);
        cx.timers.stop(Timer::DuplicateIp(key));
        cx.dirty.bindings.insert(key);
    }

    /// The IP addresses of a duplicate MAC are duplicates too (RFC 9721 §8.1).
    fn mark_addresses_of(&self, cx: &mut Context, key @ (bridge, mac): MacKey) {
        let advertised = cx.rib.entries(RibKey::Mac(bridge, mac)).filter_map(|route| match route {
            (&Nlri::MacIp { ip, .. }, _) => Some((bridge, ip?)),
            _ => None,
        });
        cx.dirty.bindings.extend(advertised.chain(self.bindings.of_mac(key)));
    }
}
