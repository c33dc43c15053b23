//! Read-copy-update between one writer and its readers. Neither side ever waits for the other.
//!
//! The writer leaves each new version in every reader's slot, and a reader swaps it in between two
//! bursts. So a stalled reader holds back one version, where an epoch would hold back all that follow.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{Arc, AtomicBool, AtomicCell};

/// One reader's slot. It has cache lines of its own, which are written only for a new version.
#[repr(align(128))]
pub struct Slot<T> {
    has_update: AtomicBool,
    update: AtomicCell<Option<Arc<T>>>,
    /// An update that the reader has looked at early. Only the reader uses this.
    peeked: AtomicCell<Option<Arc<T>>>,
}

impl<T> Slot<T> {
    /// Returns the newest version, if the reader does not hold it yet. It stays in the slot.
    #[cold]
    pub fn peek(&self) -> Option<Arc<T>> {
        let newest = self.take();
        self.peeked.swap(newest.clone());
        newest
    }

    fn take(&self) -> Option<Arc<T>> {
        self.update.swap(None).or(self.peeked.swap(None))
    }
}

pub struct Reader<T> {
    slot: Arc<Slot<T>>,
    held: Arc<T>,
}

impl<T> Reader<T> {
    #[inline(always)]
    pub fn latest(&mut self) -> (&T, &Slot<T>) {
        if self.slot.has_update.load(Relaxed) {
            self.renew();
        }
        (&self.held, &self.slot)
    }

    /// This never frees memory, since the publisher keeps a reference to every version that a
    /// reader has.
    #[cold]
    fn renew(&mut self) {
        // Clear the flag first. Otherwise a version that comes between the two steps would be
        // missed.
        self.slot.has_update.swap(false, Acquire);
        if let Some(update) = self.slot.take() {
            self.held = update;
        }
    }
}

pub struct Publisher<T> {
    slots: Vec<Arc<Slot<T>>>,
    current: Arc<T>,
    retired: Vec<Arc<T>>,
}

impl<T> Publisher<T> {
    pub fn new(value: T) -> Self {
        Self { slots: Vec::new(), current: Arc::new(value), retired: Vec::new() }
    }

    pub fn reader(&mut self) -> Reader<T> {
        let (update, peeked) = (AtomicCell::new(None), AtomicCell::new(None));
        let slot = Arc::new(Slot { has_update: AtomicBool::new(false), update, peeked });
        self.slots.push(slot.clone());
        Reader { slot, held: self.current.clone() }
    }

    pub fn publish(&mut self, value: T) {
        self.retired.push(std::mem::replace(&mut self.current, Arc::new(value)));
        for slot in &self.slots {
            drop(slot.update.swap(Some(self.current.clone())));
            slot.has_update.store(true, Release);
        }
        self.reclaim();
    }

    /// Frees the versions that no reader holds, and tells whether any are left.
    pub fn reclaim(&mut self) -> bool {
        self.retired.retain(|version| Arc::strong_count(version) > 1);
        !self.retired.is_empty()
    }
}
