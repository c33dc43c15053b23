//! Waking another thread without a lock.

use std::{
    sync::OnceLock,
    thread::{self, Thread},
};

/// Wakes a parked thread. Ringing takes no lock, so a worker may do it.
#[derive(Default)]
pub struct Doorbell(OnceLock<Thread>);

impl Doorbell {
    /// Makes the calling thread the one that is woken.
    pub fn answer_here(&self) {
        self.0.get_or_init(thread::current);
    }

    pub fn ring(&self) {
        if let Some(thread) = self.0.get() {
            thread.unpark();
        }
    }
}
