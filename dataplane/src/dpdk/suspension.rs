//! Keeps the workers off a port's queues while its driver frees and refills their rings.
//!
//! No worker waits or takes a lock for this. Each reads a phase number once in a round, and
//! acknowledges a new one on a cache line of its own.

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    thread,
    time::Duration,
};

use crossbeam_utils::CachePadded;

/// The acknowledgement of a queue that has no worker.
const UNUSED: u64 = u64::MAX;

pub(crate) struct Suspension {
    /// Odd while the queues are suspended. Only the port's driver thread writes it.
    phase: CachePadded<AtomicU64>,
    /// For each queue, the latest phase that its worker has seen.
    answers: Box<[CachePadded<AtomicU64>]>,
}

impl Suspension {
    pub fn new(queues: u16) -> Arc<Self> {
        let answers = (0..queues).map(|_| AtomicU64::new(UNUSED).into()).collect();
        Arc::new(Self { phase: CachePadded::default(), answers })
    }

    /// Must be called before the first `suspend`.
    pub fn permit(self: &Arc<Self>, queue: u16) -> Permit {
        let permit = Permit { suspension: self.clone(), queue: queue.into(), phase: 0 };
        permit.answer(0);
        permit
    }

    /// Returns once no worker is inside the driver, and none will enter it before `resume`.
    pub fn suspend(&self) {
        let phase = self.phase.load(Relaxed) | 1;
        self.phase.store(phase, Release);
        while self.answers.iter().any(|answer| answer.load(Acquire) < phase) {
            thread::sleep(Duration::from_micros(100));
        }
    }

    pub fn resume(&self) {
        self.phase.store((self.phase.load(Relaxed) | 1) + 1, Release);
    }
}

/// One worker's right to use its queues on a port.
pub(crate) struct Permit {
    suspension: Arc<Suspension>,
    queue: usize,
    phase: u64,
}

impl Permit {
    /// Reads the current phase. Call it between driver calls: the result holds until the next
    /// `renew`.
    #[inline(always)]
    pub fn renew(&mut self) {
        let phase = self.suspension.phase.load(Acquire);
        if phase != self.phase {
            self.phase = phase;
            self.answer(phase);
        }
    }

    #[inline(always)]
    pub fn is_valid(&self) -> bool {
        self.phase.is_multiple_of(2)
    }

    fn answer(&self, phase: u64) {
        if let Some(answer) = self.suspension.answers.get(self.queue) {
            answer.store(phase, Release);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.answer(UNUSED);
    }
}
