//! Notices a worker that has stopped making rounds.

use std::time::{Duration, Instant};

use sidestep_dataplane::worker::Shared;

use crate::sys::notify::{alive, ping_interval};

/// Warns of a stalled worker. While there is none, and the control thread keeps calling `check`, it
/// also pings systemd's watchdog.
pub(crate) struct Watchdog {
    interval: Duration,
    pings: bool,
    due: Instant,
    /// Each worker's count of rounds at the last check.
    rounds: Vec<u64>,
}

impl Watchdog {
    pub fn new() -> Self {
        let interval = ping_interval().unwrap_or(Duration::from_secs(1));
        let (pings, due) = (ping_interval().is_some(), Instant::now() + interval);
        Self { interval, pings, due, rounds: Vec::new() }
    }

    /// Checks the workers if that is due. Returns `next_turn`, or the time of the next check if
    /// that is earlier.
    pub fn check(&mut self, workers: &[Shared], next_turn: Instant) -> Instant {
        let (interval, now) = (self.interval, Instant::now());
        if now >= self.due {
            let rounds: Vec<_> =
                workers.iter().map(|worker| worker.counters.rounds.get()).collect();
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
