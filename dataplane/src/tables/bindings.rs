//! The IP addresses that the PE answers ARP and ND for.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    sync::Arc,
};

use super::{ServiceId, table::Table};
use crate::wire::resolution::Binding;

const SHARDS: u16 = 1024;

/// How far the proxy may rely on a binding when it answers for the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trust {
    /// Configured on its PE, so no host can take the address (RFC 9047 §3.2).
    Immutable,
    Settled,
    /// The address has lately changed its MAC. Its host's own requests are flooded and not
    /// answered, since other hosts correct their caches from them.
    Moved,
    /// The host has gone, or another claims the address. The PE acts as a plain bridge would.
    Doubtful,
}

pub(crate) type Key = (ServiceId, IpAddr);

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub binding: Binding,
    pub trust: Trust,
    /// Differs each time that the entry is written.
    pub version: u32,
}

/// Sorted shards, so that a change copies only its own.
#[derive(Clone, Default)]
pub(crate) struct Bindings {
    shards: Table<u16, Arc<Vec<(Key, Entry)>>>,
    /// Secret, so that a customer cannot choose addresses that fill one shard.
    hasher: RandomState,
    versions: u32,
}

impl Bindings {
    pub fn get(&self, key: Key) -> Option<Entry> {
        let shard = self.shards.get(self.shard(key))?;
        Some(shard.get(shard.binary_search_by_key(&key, |entry| entry.0).ok()?)?.1)
    }

    pub fn set(&mut self, key: Key, entry: Option<(Binding, Trust)>) {
        self.versions = self.versions.wrapping_add(1);
        let entry = entry.map(|(binding, trust)| Entry { binding, trust, version: self.versions });
        let shard = self.shard(key);
        if self.shards.get(shard).is_none() {
            self.shards.set(shard, Some(Arc::default()));
        }
        let Some(entries) = self.shards.get_mut(shard).map(Arc::make_mut) else { return };
        let place = match entries.binary_search_by_key(&key, |entry| entry.0) {
            Ok(at) => at..at + 1,
            Err(at) => at..at,
        };
        entries.splice(place, entry.map(|entry| (key, entry)));
    }

    fn shard(&self, key: Key) -> u16 {
        self.hasher.hash_one(key) as u16 % SHARDS
    }
}
