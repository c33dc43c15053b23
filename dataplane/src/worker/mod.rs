//! The poll loop: one queue of every port, run to completion in bursts.

mod lacp_relay;
mod trace;
mod urgent;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use lacp_relay::Relay;
use urgent::Urgent;

pub use crate::forward::Shared;
use crate::{
    channel::{mailbox::Exit, reporter::Reporter},
    forward::{
        Doubts, Forwarder, PuntLimits, Resolver,
        transmit::{self, Outbox},
    },
    links::IDLE_AFTER,
    packet::{BURST, Burst, DropReason, Packet, Queue},
    rate_limit::TokenBucket,
    tables::{LinkSet, PortId, Reader},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Poll {
    /// Never sleeps.
    Busy,
    /// Sleeps when idle, each time twice as long, up to 3 ms.
    Adaptive,
}

pub struct Worker<Q: Queue> {
    /// Indexed by `PortId`, as are the outboxes.
    queues: Vec<Q>,
    outboxes: Box<[Outbox<Q::Packet>]>,
    /// An empty outbox, which is swapped with that of a failed port while its frames are rerouted.
    spare: Outbox<Q::Packet>,
    lacp: Relay,
    urgent: Urgent<Q::Packet>,
    tables: Reader,
    shared: Shared,
    reporter: Reporter,
    doubts: Doubts,
    resolver: Resolver<Q::Packet>,
    icmp_errors: TokenBucket,
    /// Indexed by `PortId`.
    punt_limits: Box<[PuntLimits]>,
    /// The storm control of each circuit, indexed by `CircuitId`.
    storms: Box<[TokenBucket]>,
    /// When this thread last read the clock.
    last_awake: Instant,
}

impl<Q: Queue> Worker<Q> {
    pub fn new(queues: Vec<Q>, tables: Reader, shared: Shared) -> Self {
        Self {
            outboxes: queues.iter().map(|_| Outbox::new()).collect(),
            lacp: Relay::new(),
            urgent: Urgent::new(queues.len()),
            punt_limits: vec![PuntLimits::default(); queues.len()].into(),
            queues,
            spare: Outbox::new(),
            reporter: Reporter::new(shared.mailbox.clone()),
            tables,
            shared,
            doubts: Doubts::new(),
            resolver: Resolver::new(),
            icmp_errors: TokenBucket::default(),
            storms: vec![TokenBucket::default(); 1 << u16::BITS].into(),
            last_awake: Instant::now(),
        }
    }

    pub fn run(mut self, poll: Poll, stop: &AtomicBool) {
        const SPIN: Duration = Duration::from_micros(20);
        const MAX_SLEEP: Duration = Duration::from_millis(3);

        self.shared.mailbox.liveness.worker.answer_here();
        let (mut start, mut last_busy) = (Instant::now(), Instant::now());
        while !stop.load(Ordering::Relaxed) {
            let (received, idle) = (self.round(start), start - last_busy);
            let received = received - std::mem::take(&mut self.reporter.heartbeats).min(received);
            if received == 0 && poll == Poll::Adaptive && idle >= SPIN {
                thread::park_timeout(idle.min(MAX_SLEEP));
            }
            let end = Instant::now();
            if self.shared.links.fence.check(&mut self.last_awake, end) {
                self.discard_all();
            }
            if received > 0 {
                self.shared.counters.busy_ns.add((end - start).as_nanos() as usize);
                if idle >= IDLE_AFTER / 2 {
                    self.shared.links.recheck();
                }
                last_busy = end;
            }
            start = end;
        }
    }

    /// Polls each queue once, and returns how many packets came.
    pub fn round(&mut self, now: Instant) -> usize {
        let Shared { links, counters, mailbox } = &self.shared;
        let ports = (0..self.queues.len() as u8).map(PortId);
        // The clock is read again after each receive and before the transmit, since the thread may
        // have been stopped anywhere in between.
        let mut has_stood_still =
            || links.fence.is_on() && links.fence.check(&mut self.last_awake, Instant::now());
        let closed = links.fence.closed();
        let (tables, next_tables) = self.tables.latest();
        let mut forwarder = Forwarder {
            tables,
            next_tables,
            links: LinkSet(links.get().0 & !closed.0),
            now,
            counters,
            shared: &self.shared,
            outboxes: &mut self.outboxes,
            queues: &mut self.queues,
            reporter: &mut self.reporter,
            doubts: &mut self.doubts,
            resolver: &mut self.resolver,
            icmp_errors: &mut self.icmp_errors,
            punt_limits: &mut self.punt_limits,
            storms: &mut self.storms,
            last_source: None,
        };

        if let Some(part) = mailbox.uncleared.load(Ordering::Relaxed).checked_sub(1) {
            counters.clear(part);
            mailbox.uncleared.fetch_sub(1, Ordering::Release);
        }
        let watch = mailbox.observer.watch();

        // Reroute the frames that wait on a failed port before any new frame, so that each flow
        // stays in order.
        for port in ports.clone() {
            if let Some(outbox) = forwarder.outboxes.get_mut(usize::from(port))
                && !forwarder.links.is_up(port)
                && !outbox.is_empty()
            {
                std::mem::swap(outbox, &mut self.spare);
                for (packet, sent) in self.spare.drain() {
                    counters.settle(forwarder.salvage(packet, sent));
                    forwarder.make_room();
                }
            }
        }

        if !forwarder.resolver.is_empty() {
            forwarder.release_held();
        }

        // Check the length first: popping from an empty queue costs a fence, which waits for all
        // the last round's stores.
        let waiting = mailbox.outgoing.len().min(BURST);
        for (exit, frame) in (0..waiting).map_while(|_| mailbox.outgoing.pop()) {
            let port = match exit {
                Exit::Port(port) => Some(port),
                Exit::Circuit(id) | Exit::Backup(id) => {
                    tables.circuits.get(id).map(|circuit| circuit.attachment.port)
                }
            };
            let packet = port.and_then(|port| forwarder.queues.of(port)?.allocate(&frame));
            forwarder.send_own(exit, packet);
        }

        let (mut received, mut burst) = (0, Burst::new());
        for port in ports {
            if let Some(queue) = forwarder.queues.of(port) {
                queue.receive(&mut burst);
            }
            if !burst.is_empty() {
                received += burst.len();
                if has_stood_still() {
                    discard(port, &mut burst, &self.shared);
                    self.discard_all();
                    return received;
                }
                if links.with_lacp.contains(port) {
                    self.lacp.sift(port, &mut burst, &self.shared, now);
                }
                if closed.contains(port) {
                    discard(port, &mut burst, &self.shared);
                }
                forwarder.make_room();
                match watch {
                    None => forwarder.burst(port, &mut burst),
                    Some(watch) => trace::burst(watch, &mut forwarder, port, &mut burst),
                }
            }
        }

        if received > 0 && has_stood_still() {
            self.discard_all();
            return received;
        }
        self.urgent.send(tables, &mut self.outboxes, &mut self.queues, &self.shared, now);
        transmit::flush(&mut self.outboxes, |_| true, &mut self.queues, &self.shared, now);
        self.reporter.announce();
        counters.rounds.add(1);
        received
    }

    /// Drops every frame that has waited through a pause. The peer may have delivered its own copy
    /// long ago, or may itself have sent the frame to the customer.
    #[cold]
    fn discard_all(&mut self) {
        /// Enough for the longest ring, yet an end if frames come as fast as they are dropped.
        const MAX_BURSTS: usize = 128;
        let unsent = self.outboxes.iter_mut().map(|outbox| outbox.drain().count()).sum();
        self.shared.counters.drops(DropReason::StoodStill).add(unsent);
        let mut burst = Burst::new();
        for (queue, port) in self.queues.iter_mut().zip((0..).map(PortId)) {
            for _ in 0..MAX_BURSTS {
                queue.receive(&mut burst);
                if burst.is_empty() {
                    break;
                }
                discard(port, &mut burst, &self.shared);
            }
        }
        self.last_awake = Instant::now();
        self.shared.mailbox.control.ring();
    }
}

#[cold]
fn discard<P: Packet>(port: PortId, burst: &mut Burst<P>, shared: &Shared) {
    for packet in burst.drain(..) {
        shared.mailbox.observer.aside(port, false, packet.bytes(), Some(DropReason::StoodStill));
        shared.counters.port(port).rx.add(1, packet.bytes().len());
        shared.counters.settle(Err(DropReason::StoodStill));
    }
}
