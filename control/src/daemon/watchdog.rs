//! Notices a worker that has stopped making rounds.

use std::time::{Duration, Instant};

use sidestep_dataplane::worker::Shared;

use crate::sys::notify::{alive, ping_interval};

/// Warns of a stalled worker. It pings for a PE as long as there is none, and the control thread
/// tends it.
pub(crate) struct Watchdog {
    interval: Duration,
    pings: bool,
    due: Instant,
    /// Of each worker, at the latest look.
    rounds: Vec<u64>,
}

impl Watchdog {
    pub fn new() -> Self {
        let interval = ping_interval().unwrap_or(Duration::from_secs(1));
        let (pings, due) = (ping_interval().is_some(), Instant::now() + interval);
        Self { interval, pings, due, rounds: Vec::new() }
    }

    /// Returns `next_turn`, or an earlier time at which it must be tended again.
    pub fn tend(&mut self, workers: &[Shared], next_turn: Instant) -> Instant {
        let (interval, now) = (self.interval, Instant::now());
        if now >= self.due {
            let rounds: Vec<_> = workers.iter().map(|it| it.counters.rounds.get()).collect();
            match rounds.iter().zip(&self.rounds).position(|(now, before)| now == before) {
                Some(worker) => tracing::warn!(
                    event = "stall",
                    "worker {worker} has made no round in {interval:?}"
                ),
                None if self.pings => alive(),
                None => {}
            }
            (self.rounds, self.due) = (rounds, now + interval);
        }
        next_turn.min(self.due)
    }
}
