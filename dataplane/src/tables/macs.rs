//! The MAC table: open addressing with one bucket to a cache line, in shards.
//!
//! A slot's key is written once, so a reader that has matched a key reads that key's value and no
//! other. Removal only clears the value. When a shard fills up, with live or with cleared slots,
//! it alone is rebuilt and replaced by RCU.

use std::{
    hash::{BuildHasher, RandomState},
    hint::select_unpredictable,
    sync::atomic::{AtomicU32, AtomicU64, Ordering},
};

use crossbeam_epoch::Guard;

use super::{
    CircuitId, DestinationId, ServiceId,
    rcu::{Rcu, Retired},
};
use crate::{dpdk::prefetch, wire::Mac};

/// Few, so that their headers stay in the first-level cache.
const SHARDS: usize = 16;
const SLOTS: usize = 5;
const UNUSED: u64 = 0;
const CLEARED: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MacEntry {
    Local {
        circuit: CircuitId,
        /// Asks workers to report the next frame from this MAC. Ageing works by this, so that no
        /// worker writes to the table.
        watched: bool,
    },
    Remote(DestinationId),
}

impl MacEntry {
    const REMOTE: u32 = 1 << 31;
    const LOCAL: u32 = 1 << 30;
    const WATCHED: u32 = 1 << 29;

    fn pack(self) -> u32 {
        match self {
            Self::Remote(destination) => Self::REMOTE | destination.0,
            Self::Local { circuit, watched: false } => Self::LOCAL | u32::from(circuit.0),
            Self::Local { circuit, watched: true } => {
                Self::LOCAL | Self::WATCHED | u32::from(circuit.0)
            }
        }
    }

    #[inline(always)]
    fn unpack(value: u32) -> Option<Self> {
        if value & Self::REMOTE != 0 {
            return Some(Self::Remote(DestinationId(value & !Self::REMOTE)));
        }
        let (circuit, watched) = (CircuitId(value as u16), value & Self::WATCHED != 0);
        (value != CLEARED).then_some(Self::Local { circuit, watched })
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    keys: [AtomicU64; SLOTS],
    values: [AtomicU32; SLOTS],
}

impl Bucket {
    /// No branch per slot: which one matches is a coin toss.
    #[inline(always)]
    fn find(&self, key: u64) -> Option<&AtomicU32> {
        self.keys.iter().zip(&self.values).fold(None, |found, (slot, value)| {
            select_unpredictable(slot.load(Ordering::Acquire) == key, Some(value), found)
        })
    }
}

/// Always has an unused slot, which ends every search.
struct Shard(Box<[Bucket]>);

impl Shard {
    /// Starts 35% full, which leaves a MAC 37 bytes.
    fn with_room_for(entries: usize) -> Self {
        Self((0..=entries * 4 / 7).map(|_| Bucket::default()).collect())
    }

    fn slots(&self) -> impl Iterator<Item = (&AtomicU64, &AtomicU32)> {
        self.0.iter().flat_map(|bucket| bucket.keys.iter().zip(&bucket.values))
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.0.len() as u64) >> 32) as usize
    }

    /// The value of `key`'s slot, if it has one.
    #[inline(always)]
    fn find(&self, key: u64, hash: u64) -> Option<&AtomicU32> {
        let mut index = self.home(hash);
        loop {
            let bucket = self.0.get(index)?;
            if let Some(value) = bucket.find(key) {
                return Some(value);
            }
            if bucket.keys[SLOTS - 1].load(Ordering::Acquire) == UNUSED {
                return None;
            }
            index = if index + 1 == self.0.len() { 0 } else { index + 1 };
        }
    }

    fn add(&self, key: u64, hash: u64, value: u32) {
        let (before, after) = self.0.split_at(self.home(hash));
        let mut slots =
            after.iter().chain(before).flat_map(|bucket| bucket.keys.iter().zip(&bucket.values));
        if let Some(slot) = slots.find(|(key, _)| key.load(Ordering::Relaxed) == UNUSED) {
            slot.1.store(value, Ordering::Relaxed);
            slot.0.store(key, Ordering::Release);
        }
    }
}

pub(super) struct MacTable {
    shards: [Rcu<Shard>; SHARDS],
    /// Secret, so that a customer cannot choose MACs that collide.
    seeds: [u64; 2],
}

impl MacTable {
    pub fn new() -> Self {
        let random = RandomState::new();
        Self {
            shards: std::array::from_fn(|_| Rcu::new(Shard::with_room_for(0))),
            seeds: [0, 1].map(|index| random.hash_one(index)),
        }
    }

    #[inline(always)]
    pub fn read<'a>(&'a self, guard: &'a Guard) -> MacReader<'a> {
        MacReader { table: self, guard }
    }

    #[inline(always)]
    fn hash(&self, key: u64) -> u64 {
        let fold = |value: u64, by: u64| {
            let product = u128::from(value) * u128::from(by);
            product as u64 ^ (product >> 64) as u64
        };
        fold(
            fold(key ^ self.seeds[0], 0x9e37_79b9_7f4a_7c15) ^ self.seeds[1],
            0xd6e8_feb8_6659_fd93,
        )
    }

    #[inline(always)]
    #[expect(clippy::indexing_slicing, reason = "the index is reduced to the array's length")]
    fn shard(&self, hash: u64) -> &Rcu<Shard> {
        &self.shards[hash as usize % SHARDS]
    }

    pub fn entries(&self) -> Vec<(ServiceId, Mac, MacEntry)> {
        let guard = crossbeam_epoch::pin();
        let entry = |(key, value): (&AtomicU64, &AtomicU32)| {
            let entry = MacEntry::unpack(value.load(Ordering::Relaxed))?;
            let [mac @ .., low, high] = key.load(Ordering::Relaxed).to_le_bytes();
            Some((ServiceId(u16::from_le_bytes([low, high]).checked_sub(1)?), Mac(mac), entry))
        };
        self.shards.iter().flat_map(|shard| shard.read(&guard).slots()).filter_map(entry).collect()
    }

    /// The memory that the entries take.
    pub fn bytes(&self) -> usize {
        let guard = crossbeam_epoch::pin();
        self.shards.iter().map(|shard| size_of_val(&*shard.read(&guard).0)).sum()
    }
}

/// Never `UNUSED`.
#[inline(always)]
fn key(bridge: ServiceId, Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | (u64::from(bridge.0) + 1) << 48
}

#[derive(Clone, Copy)]
pub(crate) struct MacReader<'a> {
    table: &'a MacTable,
    guard: &'a Guard,
}

/// A lookup whose bucket is on its way into the cache.
#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    key: u64,
    home: &'a Bucket,
}

impl<'a> MacReader<'a> {
    #[inline(always)]
    pub fn get(self, bridge: ServiceId, mac: Mac) -> Option<MacEntry> {
        self.finish(self.begin(bridge, mac)?)
    }

    #[inline(always)]
    pub fn begin(self, bridge: ServiceId, mac: Mac) -> Option<Lookup<'a>> {
        let key = key(bridge, mac);
        let hash = self.table.hash(key);
        let shard = self.table.shard(hash).read(self.guard);
        let home = shard.0.get(shard.home(hash))?;
        prefetch(home);
        Some(Lookup { key, home })
    }

    #[inline(always)]
    pub fn finish(self, Lookup { key, home }: Lookup<'a>) -> Option<MacEntry> {
        let value = home.find(key).or_else(|| self.search(key))?;
        MacEntry::unpack(value.load(Ordering::Acquire))
    }

    /// For a MAC that is unknown, or has spilled from a full bucket.
    #[inline(never)]
    fn search(self, key: u64) -> Option<&'a AtomicU32> {
        let hash = self.table.hash(key);
        self.table.shard(hash).read(self.guard).find(key, hash)
    }
}

#[derive(Clone, Copy, Default)]
struct Load {
    live: usize,
    /// Live and cleared.
    used: usize,
}

/// The writer's own account of the shards.
pub(super) struct MacWriter {
    loads: [Load; SHARDS],
    pub live: usize,
    pub by_bridge: Vec<usize>,
}

impl MacWriter {
    pub fn new() -> Self {
        Self { loads: [Load::default(); SHARDS], live: 0, by_bridge: Vec::new() }
    }

    pub fn set(
        &mut self,
        table: &MacTable,
        at: (ServiceId, Mac),
        entry: Option<MacEntry>,
        retired: &mut Retired,
    ) {
        let guard = crossbeam_epoch::pin();
        let key = key(at.0, at.1);
        let hash = table.hash(key);
        let shard = table.shard(hash).read(&guard);
        let Some(load) = self.loads.get_mut(hash as usize % SHARDS) else { return };

        let new = entry.map_or(CLEARED, MacEntry::pack);
        let old = match shard.find(key, hash) {
            Some(value) => value.swap(new, Ordering::Release),
            None if new == CLEARED => return,
            None => {
                shard.add(key, hash, new);
                load.used += 1;
                CLEARED
            }
        };
        let bridge = usize::from(at.0);
        self.by_bridge.resize(self.by_bridge.len().max(bridge + 1), 0);
        for live in
            [&mut load.live, &mut self.live].into_iter().chain(self.by_bridge.get_mut(bridge))
        {
            *live = *live + usize::from(new != CLEARED) - usize::from(old != CLEARED);
        }

        let slots = shard.0.len() * SLOTS;
        let (crowded, sparse) =
            (load.used * 10 > slots * 7, slots > 4 * SLOTS && load.live * 9 < slots * 2);
        if crowded || sparse {
            let rebuilt = Shard::with_room_for(load.live);
            for (key, value) in shard.slots() {
                let (key, value) = (key.load(Ordering::Relaxed), value.load(Ordering::Relaxed));
                if value != CLEARED {
                    rebuilt.add(key, table.hash(key), value);
                }
            }
            load.used = load.live;
            table.shard(hash).replace(rebuilt, retired);
        }
    }
}
