//! Link state, kept by a thread of its own so that it never waits behind route processing.

pub mod bfd;
mod carrier;
mod driver_thread;
mod fence;
pub mod lacp;
mod pulse;
#[cfg(test)]
mod tests;
mod watcher;

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

pub use carrier::Carrier;
use crossbeam_utils::CachePadded;
pub(crate) use driver_thread::DriverThread;
pub use fence::Fence;
pub(crate) use watcher::{IDLE_AFTER, Watcher};

use crate::{doorbell::Doorbell, tables::PortId, wire::lacp::state::SYNCHRONIZATION};

// Programs that were written against the first release use this name.
#[doc(hidden)]
pub use crate::tables::link_set::MAX_PORTS as MOST_PORTS;
pub use crate::{
    dpdk::settings::Policy,
    tables::link_set::{LinkSet, MAX_PORTS},
};

/// Why a port counts as up or down.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub carrier: Carrier,
    pub lacp: Option<lacp::Status>,
}

/// A `LinkSet` with one writer.
#[derive(Default)]
struct SharedSet(CachePadded<AtomicU64>);

impl SharedSet {
    #[inline]
    fn get(&self) -> LinkSet {
        LinkSet(self.0.load(Relaxed))
    }

    /// Returns whether the set has changed. It is written only then, so that readers keep their
    /// cache line.
    fn set(&self, links: LinkSet) -> bool {
        let is_change = links != self.get();
        if is_change {
            self.0.store(links.0, Relaxed);
        }
        is_change
    }

    fn put(&self, port: PortId, up: bool) {
        self.set(self.get().with(port, up));
    }
}

#[derive(Default)]
pub struct Links {
    up: SharedSet,
    attached: SharedSet,
    attracting: SharedSet,
    disabled: SharedSet,
    without_partner: SharedSet,
    falling_back: SharedSet,
    pub(crate) with_lacp: LinkSet,
    pub fence: Fence,
    pub bfd: CachePadded<bfd::Board>,
    /// The watcher never waits for this lock.
    statuses: CachePadded<Mutex<Vec<Status>>>,
    watcher: Doorbell,
}

impl Links {
    pub(crate) fn new(with_lacp: LinkSet) -> Self {
        Self { with_lacp, ..Self::default() }
    }

    /// Returns the ports that are up. Frames for any other port are rerouted.
    #[inline]
    pub fn get(&self) -> LinkSet {
        self.up.get()
    }

    /// For tests, which have no watcher.
    pub fn set(&self, links: LinkSet) {
        self.up.set(links);
    }

    /// The ports that are up, and those that LACP is about to bring up.
    #[inline]
    pub fn attached(&self) -> LinkSet {
        self.attached.get()
    }

    pub fn status(&self, port: PortId) -> Status {
        let statuses = self.statuses.lock().ok();
        statuses.and_then(|all| all.get(usize::from(port)).copied()).unwrap_or_default()
    }

    /// Sets what the customers are told. LACP signals out-of-sync on every port that is not
    /// `attracting`, and the `disabled` ports have their link turned off.
    pub fn signal(&self, attracting: LinkSet, disabled: LinkSet) {
        let changes = [self.attracting.set(attracting), self.disabled.set(disabled)];
        if changes.contains(&true) {
            self.recheck();
        }
    }

    /// The LACP ports whose link is up, and whose wait for a partner has run out.
    pub fn without_partner(&self) -> LinkSet {
        self.without_partner.get()
    }

    /// Lets these ports count as up for as long as they have no LACP partner.
    pub fn allow_fallback(&self, ports: LinkSet) {
        if self.falling_back.set(ports) {
            self.recheck();
        }
    }

    /// Tells the customers on these ports to stop sending, and waits a short time for that to be
    /// done. LACP says so first, since a VF cannot turn its link off.
    pub(crate) fn take_down(&self, ports: LinkSet, is_off: impl Fn(PortId) -> bool) {
        const TIMEOUT: Duration = Duration::from_secs(2);
        let deadline = Instant::now() + TIMEOUT;
        let wait_for_each = |is_done: &dyn Fn(PortId) -> bool| {
            let all = (0..MAX_PORTS as u8).map(PortId).filter(|&port| ports.contains(port));
            while !all.clone().all(is_done) && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(1));
            }
        };
        let (attracting, disabled) =
            (LinkSet(self.attracting.get().0 & !ports.0), self.disabled.get());
        self.signal(attracting, disabled);
        wait_for_each(&|port| {
            self.status(port).lacp.is_none_or(|lacp| !lacp.actor.is(SYNCHRONIZATION))
        });
        self.signal(attracting, LinkSet(disabled.0 | ports.0));
        wait_for_each(&is_off);
    }

    /// Wakes the link watcher, as when a port has refused a frame.
    pub(crate) fn recheck(&self) {
        self.watcher.ring();
    }
}
