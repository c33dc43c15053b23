//! A hash table of words that one thread changes while others read: open addressing, with one
//! bucket to a cache line.
//!
//! A slot's key is written once, so a reader that has matched a key reads that key's value and no
//! other. Removal only clears the value.

use std::{
    hint::select_unpredictable,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed, Release},
    },
};

use super::sync::{AtomicU32, AtomicU64};

pub const SLOTS: usize = 5;
/// The key of an unused slot. No real key is zero.
const UNUSED: u64 = 0;

#[derive(Default)]
#[repr(align(64))]
pub struct Bucket {
    keys: [AtomicU64; SLOTS],
    values: [AtomicU32; SLOTS],
}

impl Bucket {
    /// Compares every slot without a branch, since the CPU cannot predict which one matches.
    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<&AtomicU32> {
        self.slots().fold(None, |found, (slot, value)| {
            select_unpredictable(slot.load(Acquire) == key, Some(value), found)
        })
    }

    #[inline(always)]
    fn slots(&self) -> impl Iterator<Item = (&AtomicU64, &AtomicU32)> {
        self.keys.iter().zip(&self.values)
    }
}

/// Always has an unused slot, which ends every search.
#[derive(Clone)]
pub struct Shard(Arc<[Bucket]>);

impl Shard {
    /// The shard starts 35% full, which is 37 bytes for each entry.
    pub fn with_room_for(entries: usize) -> Self {
        Self((0..entries * 4 / 7 + 1).map(|_| Bucket::default()).collect())
    }

    pub fn buckets(&self) -> usize {
        self.0.len()
    }

    /// Unused slots have the key zero.
    pub fn entries(&self) -> impl Iterator<Item = (u64, u32)> {
        let slots = self.0.iter().flat_map(Bucket::slots);
        slots.map(|(key, value)| (key.load(Relaxed), value.load(Relaxed)))
    }

    #[inline(always)]
    fn home_index(&self, hash: u64) -> usize {
        (((hash >> 32) * self.0.len() as u64) >> 32) as usize
    }

    /// Where the search for a key begins.
    #[inline(always)]
    pub fn home(&self, hash: u64) -> Option<&Bucket> {
        self.0.get(self.home_index(hash))
    }

    /// The value of `key`'s slot, if it has one.
    #[inline(always)]
    pub fn find(&self, key: u64, hash: u64) -> Option<&AtomicU32> {
        let mut index = self.home_index(hash);
        loop {
            let bucket = self.0.get(index)?;
            if let Some(value) = bucket.find(key) {
                return Some(value);
            }
            if bucket.keys[SLOTS - 1].load(Acquire) == UNUSED {
                return None;
            }
            index = if index + 1 == self.0.len() { 0 } else { index + 1 };
        }
    }

    pub fn add(&self, key: u64, hash: u64, value: u32) {
        let (before, after) = self.0.split_at(self.home_index(hash));
        let mut slots = after.iter().chain(before).flat_map(Bucket::slots);
        if let Some(slot) = slots.find(|(key, _)| key.load(Relaxed) == UNUSED) {
            slot.1.store(value, Relaxed);
            slot.0.store(key, Release);
        }
    }
}
