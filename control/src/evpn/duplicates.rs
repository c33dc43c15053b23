//! MACs that move too often, which means a loop or two hosts with one address (rfc7432bis §15.1).

use std::{
    collections::VecDeque,
    net::IpAddr,
    time::{Duration, Instant},
};

use hashbrown::{HashMap, HashSet};
use sidestep_dataplane::tables::CircuitId;

use super::{Engine, clock::Timer};
use crate::learning::MacKey;

/// A frozen MAC keeps its place in the table, outside `mac_limit`.
const MOST_FROZEN: usize = 10_000;

#[derive(Default)]
pub(super) struct Duplicates {
    frozen: HashSet<MacKey>,
    moves: HashMap<MacKey, usize>,
    /// When each count began, oldest first.
    windows: VecDeque<(Instant, MacKey)>,
    sticky_logged: Option<Instant>,
}

impl Duplicates {
    /// Every frame of the intruder's would repeat it.
    pub fn log_sticky(&mut self, (_, mac): MacKey, pe: IpAddr, now: Instant) {
        if self.sticky_logged.is_none_or(|last| now >= last + Duration::from_secs(10)) {
            self.sticky_logged = Some(now);
            tracing::warn!(%mac, %pe, "not learned: this MAC is static on another PE");
        }
    }
}

impl Engine {
    /// Counts a move to this PE. `None` if it is one too many, and the MAC is frozen where it was.
    pub(super) fn count_move(&mut self, key: MacKey, to: CircuitId) -> Option<()> {
        let (now, Duplicates { frozen, moves, windows, .. }) =
            (self.clock.now.monotonic, &mut self.duplicates);
        let window = self.evpn.duplicate_window;
        while let Some((_, old)) = windows.pop_front_if(|(start, _)| now >= *start + window) {
            moves.remove(&old);
        }
        let count = moves.entry(key).or_insert_with(|| {
            windows.push_back((now, key));
            0
        });
        *count += 1;
        let (mac, circuit) = (key.1, &self.config.circuit(to)?.name);
        if *count < self.evpn.duplicate_moves || frozen.len() >= MOST_FROZEN {
            tracing::debug!(event = "mac-move", %mac, circuit, "a MAC has moved here");
            return Some(());
        }
        tracing::warn!(event = "duplicate-mac", %mac, circuit, "frozen after {count} moves: look for a loop or a second host");
        *count = 0;
        frozen.insert(key);
        self.clock.start(Timer::Frozen(key), self.evpn.duplicate_freeze);
        None
    }

    pub fn is_frozen(&self, key: MacKey) -> bool {
        self.duplicates.frozen.contains(&key)
    }

    pub(super) fn release_duplicates(&mut self) {
        for key in self.duplicates.frozen.clone() {
            self.thaw(key);
        }
    }

    /// The MAC goes to whoever advertises it, until it is seen here again.
    pub(super) fn thaw(&mut self, key: MacKey) {
        self.duplicates.frozen.remove(&key);
        self.clock.stop(Timer::Frozen(key));
        self.dirty.macs.push(key);
    }
}
