//! Sends LACPDUs, BFD packets, statements and the kernel's control traffic. They go before the
//! ports' other frames, so that congestion breaks no LAG or adjacency, and makes no PE look dead.

use std::time::Instant;

use zerocopy::FromBytes;

use super::Shared;
use crate::{
    channel::liveness::Hop,
    forward::transmit::{self, Outbox, Queues, Sent},
    packet::{BURST, DropReason, Packet},
    tables::{LinkSet, Port, PortId, Snapshot},
    wire::{
        ethernet::{self, Header},
        ip::Envelope,
        punt::PuntClass,
    },
};

pub(crate) struct Urgent<P> {
    /// Indexed by `PortId`.
    outboxes: Box<[Outbox<P>]>,
    has_backlog: bool,
}

impl<P: Packet> Urgent<P> {
    pub fn new(ports: usize) -> Self {
        Self { outboxes: (0..ports).map(|_| Outbox::new()).collect(), has_backlog: false }
    }

    /// The kernel's other frames join the `ordinary` outboxes.
    #[inline]
    pub fn send(
        &mut self,
        tables: &Snapshot,
        ordinary: &mut [Outbox<P>],
        queues: &mut dyn Queues<P>,
        shared: &Shared,
        now: Instant,
    ) {
        let mailbox = &shared.mailbox;
        if self.has_backlog
            || !mailbox.liveness.outgoing.is_empty()
            || !mailbox.host.down.is_empty()
        {
            self.flush(tables, ordinary, queues, shared, now);
        }
    }

    #[cold]
    fn flush(
        &mut self,
        tables: &Snapshot,
        ordinary: &mut [Outbox<P>],
        queues: &mut dyn Queues<P>,
        shared: &Shared,
        now: Instant,
    ) {
        let Shared { counters, mailbox, links } = shared;
        while let Some((hop, mut frame)) = mailbox.liveness.outgoing.pop() {
            // Without a live next hop nothing is sent, and the other end notices the silence.
            if let Some(port) = address(&mut frame, hop, tables, links.get())
                && let Some(queue) = queues.of(port)
                && let Some(outbox) = self.outboxes.get_mut(usize::from(port))
            {
                let packet = queue.allocate(&frame).ok_or(DropReason::NoBuffer);
                counters.created.add(1);
                counters.settle(packet.and_then(|packet| outbox.push(packet, Sent::Local)));
            }
        }
        for _ in 0..BURST {
            let queue = |port, frame: &[u8]| {
                let outboxes = match check_from_kernel(tables, links.get(), port, frame)? {
                    Some(class) if class.is_control() => &mut *self.outboxes,
                    _ => &mut *ordinary,
                };
                // The kernel may not take the room that our own BFD needs.
                let outbox = outboxes.get_mut(usize::from(port)).filter(|it| it.len() < 2 * BURST);
                let packet = queues.of(port).and_then(|queue| queue.allocate(frame));
                outbox
                    .ok_or(DropReason::TxFull)?
                    .push(packet.ok_or(DropReason::NoBuffer)?, Sent::Local)
            };
            let Some(outcome) = mailbox.host.down.take(queue) else { break };
            counters.created.add(1);
            counters.settle(outcome);
        }
        transmit::flush(&mut self.outboxes, |_| true, queues, shared, now);
        self.has_backlog = self.outboxes.iter().any(|outbox| !outbox.is_empty());
    }
}

/// Returns the class of a frame from a host interface, if that frame may leave.
fn check_from_kernel(
    tables: &Snapshot,
    links: LinkSet,
    port: PortId,
    frame: &[u8],
) -> Result<Option<PuntClass>, DropReason> {
    let Some(Port::Core(core, _)) = tables.ports.get(port).filter(|_| links.is_up(port)) else {
        return Err(DropReason::PortDown);
    };
    Header::of(frame)?;
    if !ethernet::fits(frame, core.mtu) {
        return Err(DropReason::Mtu);
    }
    let class = PuntClass::of(frame);
    // The other end could not tell such packets from ours, and its session with us would flap.
    let clashes = Envelope::of(frame).is_ok_and(|envelope| match class {
        Some(PuntClass::MultihopBfd) => tables.node.has_address(envelope.source),
        Some(PuntClass::Bfd) => tables.host.bfd_next_hops.contains(&(port, envelope.destination)),
        _ => false,
    });
    if clashes && tables.node.runs_bfd {
        return Err(DropReason::HostBfd);
    }
    Ok(class)
}

/// Writes a frame's MACs, and returns the port on which it leaves.
fn address(frame: &mut [u8], hop: Hop, tables: &Snapshot, links: LinkSet) -> Option<PortId> {
    let (port, destination) = match hop {
        Hop::Port(port) => return Some(port),
        Hop::Neighbor(port, mac) => links.is_up(port).then_some((port, mac))?,
        Hop::Route { route, turn } => {
            tables.routes.own_next_hops(Some(route)).find_map(|hops| {
                let live = hops.iter().filter(|hop| links.is_up(hop.port));
                let hop = live.clone().nth(usize::from(turn).checked_rem(live.count())?)?;
                Some((hop.port, hop.macs().1))
            })?
        }
    };
    let Port::Core(core, _) = tables.ports.get(port)? else { return None };
    let (header, _) = Header::mut_from_prefix(frame).ok()?;
    (header.destination, header.source) = (destination, core.mac);
    Some(port)
}
