//! How many probes and ICMP errors one worker's VRFs may send.
//!
//! Each sender has a limit of its own, well below its VRF's. So a host that scans a subnet uses up
//! only its own probes, and its errors do not keep another's path MTU discovery from working.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::{rate_limit::TokenBucket, tables::ServiceId};

/// Senders share these by a secret hash.
const BUCKETS: usize = 4096;

#[derive(Clone, Copy, Hash)]
pub(super) enum Message {
    Probe,
    TooBig,
    OtherError,
}

impl Message {
    /// Returns the average time between two such messages: for one sender, and for one VRF.
    fn intervals(self) -> [Duration; 2] {
        let of_sender = if let Self::Probe = self { 500 } else { 50 };
        [of_sender, 2000].map(|each_second| Duration::from_secs(1) / each_second)
    }
}

pub(super) struct Limits {
    senders: Box<[TokenBucket]>,
    vrfs: Box<[TokenBucket]>,
    hasher: RandomState,
}

impl Limits {
    pub fn new() -> Self {
        let buckets = || vec![TokenBucket::default(); BUCKETS].into();
        Self { senders: buckets(), vrfs: buckets(), hasher: RandomState::new() }
    }

    /// Returns whether a packet of this sender may cause one more such message.
    pub fn allow(
        &mut self,
        message: Message,
        vrf: ServiceId,
        sender: IpAddr,
        now: Instant,
    ) -> bool {
        let take = |buckets: &mut [TokenBucket], hash: u64, interval| {
            buckets
                .get_mut(hash as usize % BUCKETS)
                .is_some_and(|bucket| bucket.take(interval, now))
        };
        let [of_sender, of_vrf] = message.intervals();
        take(&mut self.senders, self.hasher.hash_one((message, vrf, sender)), of_sender)
            && take(&mut self.vrfs, self.hasher.hash_one((message, vrf)), of_vrf)
    }
}
