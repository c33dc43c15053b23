//! The paths of each IPv4 /24, for a VRF whose trie is too large for the cache.
//!
//! A lookup is one read, which a worker can prefetch. Its cost is that of missing the TLB, so an entry
//! is one byte. The few VRFs with more sets of paths than a byte can name get a second array.

use std::{
    net::Ipv4Addr,
    sync::{
        OnceLock,
        atomic::{
            AtomicU8, AtomicU16,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
};

use super::PathsId;
use crate::cache::{prefer_huge_pages, prefetch};

/// The length of the prefix that one entry stands for.
pub(super) const BLOCK_LENGTH: u8 = 24;
const BLOCKS: usize = 1 << BLOCK_LENGTH;
const NO_PATHS: u8 = u8::MAX;
const SEE_WIDE: u8 = u8::MAX - 1;

pub(super) struct Index {
    narrow: Box<[AtomicU8; BLOCKS]>,
    wide: OnceLock<Box<[AtomicU16; BLOCKS]>>,
}

impl Index {
    pub fn new() -> Self {
        Self { narrow: array(|| NO_PATHS.into()), wide: OnceLock::new() }
    }

    #[inline(always)]
    pub fn get(&self, address: Ipv4Addr) -> Option<PathsId> {
        match self.narrow.get(place(address))?.load(Acquire) {
            id @ ..SEE_WIDE => Some(PathsId(id.into())),
            SEE_WIDE => Some(PathsId(self.wide.get()?.get(place(address))?.load(Relaxed))),
            NO_PATHS => None,
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, address: Ipv4Addr) {
        prefetch(self.narrow.as_ptr().wrapping_add(place(address)));
    }

    /// Sets the entry of the block that has this address. Workers see it at once.
    pub fn set(&self, address: Ipv4Addr, paths: Option<PathsId>) {
        let narrow = match paths {
            None => NO_PATHS,
            Some(PathsId(id)) if id < SEE_WIDE.into() => id as u8,
            Some(PathsId(id)) => {
                let wide = self.wide.get_or_init(|| array(AtomicU16::default));
                wide.get(place(address)).inspect(|entry| entry.store(id, Relaxed));
                SEE_WIDE
            }
        };
        self.narrow.get(place(address)).inspect(|entry| entry.store(narrow, Release));
    }
}

fn array<T>(entry: impl FnMut() -> T) -> Box<[T; BLOCKS]> {
    let mut entries = Vec::with_capacity(BLOCKS);
    prefer_huge_pages(entries.spare_capacity_mut());
    entries.resize_with(BLOCKS, entry);
    entries.try_into().unwrap_or_else(|_| unreachable!("it has just been given this length"))
}

#[inline(always)]
fn place(address: Ipv4Addr) -> usize {
    (address.to_bits() >> (32 - BLOCK_LENGTH)) as usize
}
