//! The engine's timers. The time is passed in, so that a test can run a network at any speed.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant, SystemTime},
};

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, PortId};

use super::keys::{IpKey, MacKey};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Time {
    pub monotonic: Instant,
    /// Used only for the Service Carving Time (RFC 9722).
    pub wall: SystemTime,
}

impl Time {
    pub fn now() -> Self {
        Self { monotonic: Instant::now(), wall: SystemTime::now() }
    }
}

/// Each comment says what holds while that timer runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// The PE has just started, and stays off its segments (`startup_hold`).
    Startup,
    /// We have left a segment, and remote PEs may not have processed the withdrawals yet.
    AfterWithdrawal,
    /// We have advertised our ES route, and wait for the peers to receive it (rfc7432bis §8.5).
    DfWait(PortId),
    /// A table has just come. It may be that of a new server, which other PEs are yet to join.
    Introductions,
    /// We have joined a segment in this very turn.
    Joined(PortId),
    /// We have joined a segment that has had no other PE, and wait a moment for one to show.
    LoneWait(PortId),
    /// A step of the agreement with a segment's peers is not due yet.
    Agreement(PortId),
    /// A ready peer has another view than ours, but routes that are under way may yet align the two.
    AtOdds(PortId),
    /// A statement has been sent, and it is too early to send it again.
    Restate(PortId),
    /// We have stood still, and the route server has not yet shown that it kept our routes.
    Resume(PortId),
    /// A peer is back that had vanished, and it may still hold the roles that we took.
    Overlap(PortId),
    /// The routes of a segment's remote PEs are all stale, but not yet for `stale_time`.
    Uninformed(PortId),
    /// A PE has fallen silent, and the route server has not yet shown that it is awake.
    ServerProbe,
    /// The route server may still take its time to show that.
    ServerPatience,
    /// A PE is back in BGP, and may yet send its other lost routes again.
    Leftovers,
    /// A PE has joined the segment, and is not yet a candidate in the election.
    Newcomer(PortId),
    /// Our ES route is withdrawn. The A-D routes stay while the peer takes the segment over.
    Leave(PortId),
    /// A circuit has stopped forwarding. Its routes stay while the peer takes the circuit over.
    Handover(CircuitId),
    /// A circuit has stopped forwarding, but keeps its MACs so that their frames are rerouted.
    KeepMacs(CircuitId),
    /// Under AC-DF, a circuit has returned, and the peers are giving up their roles for it.
    Rejoin(CircuitId),
    /// A blocked circuit lets the customer's frames in, because rerouted frames have reached it.
    ReversePath(CircuitId),
    /// A ring has just been flushed, and a further flush has to wait.
    RingFlush(PortId),
    /// A MAC is frozen as a duplicate.
    DuplicateMac(MacKey),
    /// A snooped binding waits for its next probe, or for its expiry.
    Snooped(IpKey),
    /// A proxied binding that the peer has withdrawn waits for its next probe, or for its expiry.
    Proxied(IpKey),
    /// An IP address is frozen as a duplicate.
    DuplicateIp(IpKey),
    /// We remember that an IP address has moved, or has lost its binding.
    IpHistory(IpKey),
    /// The next hop of a VRF's static routes has no binding, and waits for its next probe.
    NextHop(IpKey),
    /// A PE of last resort waits to see whether a peer stays on the segment.
    Yield(PortId),
    /// A VPWS's port is about to be held down, or has been released and waits for its link.
    LinkLoss(CircuitId),
    /// A segment's stale ES routes are kept. They are checked long before the other stale routes.
    SweepSegment(PortId),
    /// The route server is back, and the routes that it has not sent again are kept (`stale_time`).
    Sweep,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The timer will run for this long, once the route server has acknowledged this batch.
    AfterBatch(u64, Duration),
    Until(Instant),
}

pub(super) struct Timers {
    pub now: Time,
    /// The number of the batch of our own routes that is being collected.
    batch: u64,
    /// The number of the last batch that the route server has acknowledged.
    last_delivered: u64,
    states: HashMap<Timer, State>,
    /// The timers that wait for a delivery, by batch. An entry is void if `states` disagrees.
    undelivered: VecDeque<(u64, Timer)>,
    running: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub fn new(now: Time) -> Self {
        let (states, undelivered, running) = Default::default();
        Self { now, batch: 1, last_delivered: 0, states, undelivered, running }
    }

    pub fn start_until(&mut self, timer: Timer, end: Instant) {
        self.stop(timer);
        self.states.insert(timer, State::Until(end));
        self.running.insert((end, timer));
    }

    /// Starts a timer until `end`, or with `None` stops it.
    pub fn set(&mut self, timer: Timer, end: Option<Instant>) {
        match end {
            Some(end) => self.start_until(timer, end),
            None => self.stop(timer),
        }
    }

    pub fn start(&mut self, timer: Timer, length: Duration) {
        self.start_until(timer, self.now.monotonic + length);
    }

    /// Starts a timer whose time counts only once the route server has the current batch. Use it
    /// for a pause between two routing steps: a slow server then lengthens the pause, where it
    /// would otherwise deliver both steps together.
    pub fn start_after_delivery(&mut self, timer: Timer, length: Duration) {
        self.stop(timer);
        self.states.insert(timer, State::AfterBatch(self.batch, length));
        self.undelivered.push_back((self.batch, timer));
        // Links may flap for as long as the server is gone, so void entries must not pile up.
        if self.undelivered.len() > 2 * self.states.len() {
            self.undelivered.retain(|&(batch, timer)| awaits(&self.states, timer, batch));
        }
    }

    /// Ends the current batch and returns its number, unless there is no reason to send it. The
    /// first batch is always sent, and so is an empty one whose delivery a timer waits for.
    pub fn close_batch(&mut self, has_routes: bool) -> Option<u64> {
        let number = self.batch;
        let is_awaited = self.undelivered.back().is_some_and(|&(batch, _)| batch == number);
        let is_needed = number == 1 || has_routes || is_awaited;
        self.batch += u64::from(is_needed);
        is_needed.then_some(number)
    }

    /// Records that the route server has every batch up to `number`.
    pub fn delivered(&mut self, number: u64) {
        self.last_delivered = number;
        while let Some((batch, timer)) =
            self.undelivered.pop_front_if(|(batch, _)| *batch <= number)
        {
            if awaits(&self.states, timer, batch) {
                self.stop_awaiting(timer);
            }
        }
    }

    /// If the timer was waiting for a delivery, lets its time count from now.
    pub fn stop_awaiting(&mut self, timer: Timer) {
        if let Some(&State::AfterBatch(_, length)) = self.states.get(&timer) {
            self.start(timer, length);
        }
    }

    pub fn stop(&mut self, timer: Timer) {
        if let Some(State::Until(end)) = self.states.remove(&timer) {
            self.running.remove(&(end, timer));
        }
    }

    /// A timer that waits for a delivery counts as running.
    pub fn is_running(&self, timer: Timer) -> bool {
        self.states.contains_key(&timer)
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.running.first().map(|&(end, _)| end)
    }

    pub fn take_expired(&mut self) -> Option<Timer> {
        let &(_, timer) = self.running.first().filter(|(end, _)| *end <= self.now.monotonic)?;
        self.stop(timer);
        Some(timer)
    }
}

fn awaits(states: &HashMap<Timer, State>, timer: Timer, batch: u64) -> bool {
    matches!(states.get(&timer), Some(&State::AfterBatch(awaited, _)) if awaited == batch)
}

/// Tracks whether other PEs have one of our routes. An advertisement or a withdrawal counts only
/// once the route server has acknowledged it.
#[derive(Clone, Copy, Default)]
pub(super) struct Advertised {
    before: bool,
    latest: bool,
    /// The batch in which `latest` was sent.
    batch: u64,
}

impl Advertised {
    pub fn set(&mut self, is_advertised: bool, timers: &Timers) {
        if is_advertised != self.latest {
            *self = Self { before: self.get(timers), latest: is_advertised, batch: timers.batch };
        }
    }

    pub fn get(self, timers: &Timers) -> bool {
        if self.batch <= timers.last_delivered { self.latest } else { self.before }
    }
}
