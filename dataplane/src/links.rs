//! Link state, kept by a thread of its own so that it never waits behind route processing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crossbeam_utils::CachePadded;

use crate::{doorbell::Doorbell, dpdk::Port, tables::PortId};

pub const MOST_PORTS: usize = 64;

/// TAP and memif raise no link event, so links are polled.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// The ports whose link is up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSet(u64);

impl LinkSet {
    #[inline(always)]
    pub fn is_up(self, port: PortId) -> bool {
        self.0.wrapping_shr(port.0.into()) & 1 != 0
    }

    pub fn with(self, port: PortId, up: bool) -> Self {
        let bit = 1u64.wrapping_shl(port.0.into());
        Self(if up { self.0 | bit } else { self.0 & !bit })
    }
}

#[derive(Default)]
pub struct Links {
    up: CachePadded<AtomicU64>,
    watcher: Doorbell,
}

impl Links {
    #[inline]
    pub fn get(&self) -> LinkSet {
        LinkSet(self.up.load(Relaxed))
    }

    pub fn set(&self, links: LinkSet) {
        self.up.store(links.0, Relaxed);
    }

    /// Has the watcher look now, because a port refused a frame.
    pub(crate) fn recheck(&self) {
        self.watcher.ring();
    }

    /// Reads the ports once, and tells whether a link has changed.
    pub(crate) fn poll(&self, ports: &[Arc<Port>]) -> bool {
        let read =
            |set: LinkSet, (port, id): (&Arc<Port>, u8)| set.with(PortId(id), port.link_is_up());
        let links = ports.iter().zip(0..).fold(LinkSet::default(), read);
        let changed = links != self.get();
        if changed {
            self.set(links);
        }
        changed
    }

    pub(crate) fn watch(&self, ports: &[Arc<Port>], stop: &AtomicBool, on_change: impl Fn()) {
        self.watcher.answer_here();
        while !stop.load(Relaxed) {
            if self.poll(ports) {
                on_change();
            }
            thread::park_timeout(POLL_INTERVAL);
        }
    }
}
