//! Tells systemd that the process is ready, alive or stopping, as sd_notify(3) describes.
//!
//! Unlike the crates for this, it never blocks: the caller may be the control thread.

use std::{
    env,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process,
    time::{Duration, Instant},
};

use sidestep_dataplane::worker::Shared;

pub(crate) fn ready(summary: &str) {
    send(&format!("READY=1\nSTATUS={summary}"));
}

pub(crate) fn alive() {
    send("WATCHDOG=1");
}

pub(crate) fn stopping() {
    send("STOPPING=1");
}

/// A quarter of the unit's `WatchdogSec`, if it has one.
pub(crate) fn ping_interval() -> Option<Duration> {
    let is_ours = env::var("WATCHDOG_PID").ok().is_none_or(|pid| pid.parse() == Ok(process::id()));
    let limit = env::var("WATCHDOG_USEC").ok()?.parse::<u64>().ok()?;
    (is_ours && limit >= 4).then(|| Duration::from_micros(limit / 4))
}

fn send(message: &str) {
    let Ok(name) = env::var("NOTIFY_SOCKET") else { return };
    let attempt = || {
        let address = match name.strip_prefix('@') {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = attempt() {
        tracing::warn!("cannot notify systemd at {name}: {error}");
    }
}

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
