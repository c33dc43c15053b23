//! The IP addresses that the PE answers ARP and ND for.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    sync::Arc,
};

use super::{ServiceId, table::Table};
use crate::wire::Mac;

const SHARDS: u16 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub mac: Mac,
    /// The R flag of its neighbour advertisements.
    pub router: bool,
}

type Key = (ServiceId, IpAddr);

/// Sorted shards, so that a change copies only its own.
#[derive(Clone, Default)]
pub(crate) struct Bindings {
    shards: Table<u16, Arc<Vec<(Key, Binding)>>>,
    /// Secret, so that a customer cannot choose addresses that fill one shard.
    hasher: RandomState,
}

impl Bindings {
    pub fn get(&self, key: Key) -> Option<Binding> {
        let shard = self.shards.get(self.shard(key))?;
        Some(shard.get(shard.binary_search_by_key(&key, |entry| entry.0).ok()?)?.1)
    }

    pub fn set(&mut self, key: Key, binding: Option<Binding>) {
        let shard = self.shard(key);
        if self.shards.get(shard).is_none() {
            self.shards.set(shard, Some(Arc::default()));
        }
        let Some(entries) = self.shards.get_mut(shard).map(Arc::make_mut) else { return };
        let place = match entries.binary_search_by_key(&key, |entry| entry.0) {
            Ok(at) => at..at + 1,
            Err(at) => at..at,
        };
        entries.splice(place, binding.map(|binding| (key, binding)));
    }

    fn shard(&self, key: Key) -> u16 {
        self.hasher.hash_one(key) as u16 % SHARDS
    }
}
