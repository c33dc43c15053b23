//! The IP addresses that the PE answers ARP and ND for.

use std::{net::IpAddr, sync::Arc};

use super::{ServiceId, table::Table};
use crate::wire::Mac;

const SHARD_BITS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub mac: Mac,
    /// The R flag of its neighbour advertisements.
    pub router: bool,
}

type Key = (ServiceId, IpAddr);

/// Sorted shards, so that a change copies only its own.
#[derive(Clone, Default)]
pub(crate) struct Bindings(Table<u16, Arc<Vec<(Key, Binding)>>>);

impl Bindings {
    pub fn get(&self, key: Key) -> Option<Binding> {
        let shard = self.0.get(shard(key))?;
        Some(shard.get(shard.binary_search_by_key(&key, |entry| entry.0).ok()?)?.1)
    }

    pub fn set(&mut self, key: Key, binding: Option<Binding>) {
        if self.0.get(shard(key)).is_none() {
            self.0.set(shard(key), Some(Arc::default()));
        }
        let Some(entries) = self.0.get_mut(shard(key)).map(Arc::make_mut) else { return };
        let place = match entries.binary_search_by_key(&key, |entry| entry.0) {
            Ok(at) => at..at + 1,
            Err(at) => at..at,
        };
        entries.splice(place, binding.map(|binding| (key, binding)));
    }
}

fn shard((bridge, ip): Key) -> u16 {
    let bits = match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits() as u64,
    };
    ((bits ^ u64::from(bridge.0) << 48).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SHARD_BITS))
        as u16
}
