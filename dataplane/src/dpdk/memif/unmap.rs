//! Protects the workers from a memif peer that leaves under traffic.
//!
//! The driver then marks the port as disconnected and unmaps its rings. It does so on the interrupt
//! thread, with no lock or event, so a worker that is inside a burst would crash. The shim
//! therefore intercepts that thread's `munmap`, which waits here until every queue has begun
//! another burst.

use std::{
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use crossbeam_utils::CachePadded;

/// How long to wait for a queue, which may no longer be polled at all.
const BURST_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUES: Mutex<Vec<Weak<Bursts>>> = Mutex::new(Vec::new());

/// How many receive bursts a queue has begun.
#[derive(Default)]
pub(in crate::dpdk) struct Bursts(CachePadded<AtomicU64>);

impl Bursts {
    pub fn register() -> Arc<Self> {
        let this = Arc::default();
        QUEUES.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&this));
        // SAFETY: the shim only stores the pointer, and the function lives for ever.
        unsafe { dpdk_sys::sidestep_before_interrupt_thread_unmaps(Some(wait_for_bursts)) };
        this
    }

    #[inline(always)]
    pub fn begin(&self) {
        self.0.store(self.0.load(Ordering::Relaxed) + 1, Ordering::Release);
    }
}

extern "C" fn wait_for_bursts() {
    let queues = QUEUES.lock().unwrap_or_else(PoisonError::into_inner).clone();
    let read = |queue: &Weak<Bursts>| Some(queue.upgrade()?.0.load(Ordering::Acquire));
    let before: Vec<_> = queues.iter().map(read).collect();
    let is_busy = |(queue, &before): (_, &Option<u64>)| before > Some(0) && read(queue) == before;
    let deadline = Instant::now() + BURST_TIMEOUT;
    while queues.iter().zip(&before).any(is_busy) && Instant::now() < deadline {
        thread::sleep(Duration::from_micros(100));
    }
}
