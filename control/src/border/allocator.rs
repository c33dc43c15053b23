//! The labels that a border hands out. It does no I/O, and reads no clock.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use sidestep_dataplane::address::widen;

use crate::encap::{Transport, mpls};

/// Where the frames that come with one of our labels go on to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Target {
    pub next_hop: IpAddr,
    pub label: u32,
    pub transport: Transport,
}

struct Slot {
    target: Target,
    /// How many routes name the label.
    users: usize,
    /// When it is freed, while it has no users.
    until: Instant,
}

/// A label is a hash of its target, so that it is the same after a restart, and a stale route still
/// leads to the right place. Only where two hashes meet does the order of the routes matter.
pub(super) struct Allocator {
    slots: HashMap<u32, Slot>,
    labels: HashMap<Target, u32>,
    /// The labels that have lost their last route, each with its `until` of that time.
    unused: VecDeque<(Instant, u32)>,
    /// How long such a label goes on working. A PE that has not heard of the withdrawal may use it,
    /// and must not reach another target by it.
    pub stale_time: Duration,
    changes: Vec<(u32, Option<Target>)>,
}

impl Allocator {
    pub fn new(stale_time: Duration) -> Self {
        let (slots, labels, unused, changes) = Default::default();
        Self { slots, labels, unused, stale_time, changes }
    }

    /// Returns `None` if half of the range is in use. Beyond that, too few labels would be stable.
    pub fn acquire(&mut self, target: Target, now: Instant) -> Option<u32> {
        let label = self.labels.get(&target).copied().or_else(|| self.find_free(target))?;
        let slot = self.slots.entry(label).or_insert_with(|| {
            self.labels.insert(target, label);
            self.changes.push((label, Some(target)));
            Slot { target, users: 0, until: now }
        });
        slot.users += 1;
        Some(label)
    }

    fn find_free(&self, Target { next_hop, label, .. }: Target) -> Option<u32> {
        let (first, last) = mpls::SWAPPED.into_inner();
        let size = last - first + 1;
        // The label is added after the hash, so that two labels of one PE start at different places.
        let start = crc32fast::hash(&widen(next_hop).octets()).wrapping_add(label);
        let mut candidates =
            (0..size).map(|step| first + start.wrapping_add(step.wrapping_mul(0x9e37_79b9)) % size);
        candidates
            .find(|label| !self.slots.contains_key(label))
            .filter(|_| self.slots.len() < size as usize / 2)
    }

    pub fn release(&mut self, label: u32, now: Instant) {
        if let Some(slot) = self.slots.get_mut(&label) {
            (slot.users, slot.until) = (slot.users.saturating_sub(1), now + self.stale_time);
            self.unused.extend((slot.users == 0).then_some((slot.until, label)));
        }
    }

    /// Frees the labels whose time is up, and returns what the workers' tables must be told.
    pub fn take_changes(&mut self, now: Instant) -> Vec<(u32, Option<Target>)> {
        while let Some((_, label)) = self.unused.pop_front_if(|(until, _)| *until <= now) {
            if let Some(slot) =
                self.slots.get(&label).filter(|slot| slot.users == 0 && slot.until <= now)
            {
                self.labels.remove(&slot.target);
                self.slots.remove(&label);
                self.changes.push((label, None));
            }
        }
        std::mem::take(&mut self.changes)
    }

    /// Keeps every unused label for a whole `stale_time` from now. While a server is away, no PE can
    /// learn of a withdrawal.
    pub fn postpone(&mut self, now: Instant) {
        let unused = self.slots.iter_mut().filter(|(_, slot)| slot.users == 0);
        self.unused = unused
            .map(|(&label, slot)| {
                slot.until = now + self.stale_time;
                (slot.until, label)
            })
            .collect();
    }
}
