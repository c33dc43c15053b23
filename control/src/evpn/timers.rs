//! The engine's timers. Time is passed in, so that a test can run a network at any speed.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant, SystemTime},
};

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, PortId};

use super::bridge::{bindings::IpKey, learning::MacKey};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Time {
    pub monotonic: Instant,
    /// Only for the Service Carving Time.
    pub wall: SystemTime,
}

impl Time {
    pub fn now() -> Self {
        Self { monotonic: Instant::now(), wall: SystemTime::now() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    Startup,
    /// Remote PEs hear that a segment has been left.
    Withdrawn,
    /// Peers are given time to hear of us (rfc7432bis §8.5).
    DfWait(PortId),
    /// A PE that has joined the segment is about to count.
    Newcomer(PortId),
    /// The peer takes the segment over, before remote PEs are told.
    Leave(PortId),
    /// The same for one circuit.
    Handover(CircuitId),
    /// A circuit that has stopped forwarding keeps its MACs, and reroutes.
    Hold(CircuitId),
    /// Under AC-DF, peers give up a circuit before we take it.
    Rejoin(CircuitId),
    ReversePath(CircuitId),
    /// A ring has just been flushed.
    Flush(PortId),
    Frozen(MacKey),
    /// The next probe of a binding, or its end.
    Snooped(IpKey),
    Proxied(IpKey),
    DuplicateIp(IpKey),
    /// An address's last move, or the loss of its binding, is forgotten.
    IpHistory(IpKey),
    /// A PE of last resort leaves the segment to a peer that has stayed on it.
    Yield(PortId),
    /// The wait before a VPWS's port is held down, or for its link once it is released.
    LinkLoss(CircuitId),
    /// Stale ES routes go sooner than the rest.
    SweepSegment(PortId),
    Sweep,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    AfterBatch(u64, Duration),
    Until(Instant),
}

pub(super) struct Timers {
    pub now: Time,
    /// The number of the batch of routes that is being made.
    pub batch: u64,
    /// The last one that the route server has acknowledged.
    last_delivered: u64,
    timers: HashMap<Timer, State>,
    /// In the order of their batches. An entry counts only while `timers` agrees.
    undelivered: VecDeque<(u64, Timer)>,
    running: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub fn new(now: Time) -> Self {
        let (timers, undelivered, running) = Default::default();
        Self { now, batch: 1, last_delivered: 0, timers, undelivered, running }
    }

    pub fn start_until(&mut self, timer: Timer, end: Instant) {
        self.stop(timer);
        self.timers.insert(timer, State::Until(end));
        self.running.insert((end, timer));
    }

    pub fn start(&mut self, timer: Timer, length: Duration) {
        self.start_until(timer, self.now.monotonic + length);
    }

    /// The time counts only once the route server has this batch. So a slow or frozen server
    /// stretches a pause between two steps, and cannot squeeze it out.
    pub fn start_after_delivery(&mut self, timer: Timer, length: Duration) {
        self.stop(timer);
        self.timers.insert(timer, State::AfterBatch(self.batch, length));
        self.undelivered.push_back((self.batch, timer));
        // Links may flap for as long as the server is gone.
        if self.undelivered.len() > 2 * self.timers.len() {
            let timers = &self.timers;
            self.undelivered.retain(|(batch, timer)| {
                matches!(timers.get(timer), Some(State::AfterBatch(awaited, _)) if awaited == batch)
            });
        }
    }

    pub fn awaits_this_batch(&self) -> bool {
        self.undelivered.back().is_some_and(|&(batch, _)| batch == self.batch)
    }

    pub fn delivered(&mut self, number: u64) {
        self.last_delivered = number;
        while let Some((batch, timer)) =
            self.undelivered.pop_front_if(|(batch, _)| *batch <= number)
        {
            if matches!(self.timers.get(&timer), Some(&State::AfterBatch(awaited, _)) if awaited == batch)
            {
                self.stop_awaiting(timer);
            }
        }
    }

    /// Lets a timer's time count from now, if it was waiting for a delivery.
    pub fn stop_awaiting(&mut self, timer: Timer) {
        if let Some(&State::AfterBatch(_, length)) = self.timers.get(&timer) {
            self.start(timer, length);
        }
    }

    pub fn stop(&mut self, timer: Timer) {
        if let Some(State::Until(end)) = self.timers.remove(&timer) {
            self.running.remove(&(end, timer));
        }
    }

    pub fn is_running(&self, timer: Timer) -> bool {
        self.timers.contains_key(&timer)
    }

    pub fn next_end(&self) -> Option<Instant> {
        self.running.first().map(|&(end, _)| end)
    }

    pub fn take_ended(&mut self) -> Option<Timer> {
        let &(_, timer) = self.running.first().filter(|(end, _)| *end <= self.now.monotonic)?;
        self.stop(timer);
        Some(timer)
    }
}

/// Whether peers have one of our routes, going by what the route server has acknowledged.
#[derive(Clone, Copy, Default)]
pub(super) struct Advertised {
    before: bool,
    latest: bool,
    /// The batch that says the latest.
    batch: u64,
}

impl Advertised {
    pub fn set(&mut self, is_advertised: bool, clock: &Timers) {
        if is_advertised != self.latest {
            *self = Self { before: self.get(clock), latest: is_advertised, batch: clock.batch };
        }
    }

    pub fn get(self, clock: &Timers) -> bool {
        if self.batch <= clock.last_delivered { self.latest } else { self.before }
    }
}
