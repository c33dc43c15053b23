//! A worker's part in LACP: it carries PDUs between the ports and the link watcher.

use std::time::{Duration, Instant};

use super::Shared;
use crate::{
    channel::{lacp::SHARE, mailbox::Outgoing},
    forward::transmit::{self, Outbox, Queues, Sent},
    packet::{Burst, DropReason, Packet},
    tables::{MAX_PORTS, PortId},
    wire::lacp::Pdu,
};

const SHARE_RENEWED_AFTER: Duration = Duration::from_millis(100);

pub(crate) struct Relay<P> {
    /// The LACPDUs to send, by `PortId`. They go before the ports' other frames, so that congestion
    /// breaks no LAG.
    outboxes: Box<[Outbox<P>]>,
    has_backlog: bool,
    /// For each port, when its share was renewed and how much of it is used.
    shares: [Option<(Instant, u8)>; MAX_PORTS],
}

impl<P: Packet> Relay<P> {
    pub fn new(ports: usize) -> Self {
        let outboxes = (0..ports).map(|_| Outbox::new()).collect();
        Self { outboxes, has_backlog: false, shares: [None; MAX_PORTS] }
    }

    /// Takes the LACPDUs out of a burst. Unless the port is collecting, it also drops all other
    /// frames.
    #[inline(never)]
    pub fn sift(&mut self, port: PortId, burst: &mut Burst<P>, shared: &Shared, now: Instant) {
        let (counters, is_collecting) = (&shared.counters, shared.links.attached().contains(port));
        burst.retain(|packet| {
            let frame = packet.bytes();
            let outcome = match Pdu::is_meant(frame) {
                false if is_collecting => return true,
                false => Err(DropReason::NotBundled),
                true => self.pass_on(port, frame, shared, now),
            };
            shared.mailbox.observer.aside(port, false, frame, outcome.err());
            counters.port(port).rx.add(1, frame.len());
            counters.settle(outcome);
            false
        });
    }

    #[cold]
    fn pass_on(
        &mut self,
        port: PortId,
        frame: &[u8],
        shared: &Shared,
        now: Instant,
    ) -> Result<(), DropReason> {
        let pdu = Pdu::parse(frame).ok_or(DropReason::BadLacp)?;
        let share = self.shares.get_mut(usize::from(port)).ok_or(DropReason::BadLacp)?;
        let current = share.filter(|&(since, _)| now < since + SHARE_RENEWED_AFTER);
        let (since, used) = current.unwrap_or((now, 0));
        if used == SHARE || shared.mailbox.lacp.received.push((port, pdu)).is_err() {
            return Err(DropReason::BadLacp);
        }
        *share = Some((since, used + 1));
        shared.counters.consumed.add(1);
        shared.links.recheck();
        Ok(())
    }

    /// Sends the watcher's PDUs, also on ports that count as down.
    #[inline]
    pub fn send(&mut self, queues: &mut dyn Queues<P>, shared: &Shared, now: Instant) {
        if self.has_backlog || !shared.mailbox.lacp.outgoing.is_empty() {
            self.flush(queues, shared, now);
        }
    }

    #[cold]
    fn flush(&mut self, queues: &mut dyn Queues<P>, shared: &Shared, now: Instant) {
        let Shared { counters, mailbox, .. } = shared;
        while let Some(Outgoing { port, frame }) = mailbox.lacp.outgoing.pop() {
            let index = usize::from(port);
            if let (Some(queue), Some(outbox)) = (queues.of(port), self.outboxes.get_mut(index)) {
                let packet = queue.allocate(&frame).ok_or(DropReason::NoBuffer);
                counters.created.add(1);
                counters.settle(packet.and_then(|packet| outbox.push(packet, Sent::Local)));
            }
        }
        transmit::flush(&mut self.outboxes, |_| true, queues, shared, now);
        self.has_backlog = self.outboxes.iter().any(|outbox| !outbox.is_empty());
    }
}
