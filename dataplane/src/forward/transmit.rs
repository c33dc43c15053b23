//! Frames on their way out of a port.
//!
//! A port that refuses a frame is either full or has just gone down, and only the link watcher
//! can tell which. So refused frames wait here, in order, until the port takes them or its link
//! reads as down. Each has a note of how to send it another way.

use std::time::{Duration, Instant};

use super::Shared;
use crate::{
    encap::Labelled,
    packet::{BACKLOG, BURST, Backlog, DropReason, Packet, Queue},
    tables::{CircuitId, PortId, RouteId, Tunnel},
    wire::{ethernet::Retag, labelled::Departure},
};

/// How long frames wait for a port that takes nothing and stays up.
const TX_TIMEOUT: Duration = Duration::from_millis(100);

/// Why a frame was sent. That decides what happens to it if its port goes down.
#[derive(Clone, Copy)]
#[repr(align(8))]
pub(crate) enum Sent {
    /// Known unicast, or any frame of a VPWS: it may be rerouted, with this `Marks::class_byte`.
    Protected(CircuitId, Retag, u8),
    /// It came on a Reroute SID or a redirect label, and must never be rerouted again.
    Rerouted(CircuitId),
    /// A copy of a flooded frame, or an answer in a host's name.
    Flooded(CircuitId),
    /// An IP packet of our own making.
    Tunneled,
    /// MPLS on Ethernet, with this many transport labels of this route.
    LabelSwitched(u8, Option<RouteId>),
    /// Another node's IP packet.
    Transit,
    /// A message of our own.
    Local,
}

// One store writes it.
const _: () = assert!(size_of::<Sent>() == 8);

impl Sent {
    #[inline(always)]
    pub fn to(tunnel: &Tunnel, to: &Labelled, way: Departure) -> Self {
        match to.is_label_switched() {
            true => Self::LabelSwitched(way.labels.len() as u8, tunnel.route),
            false => Self::Tunneled,
        }
    }

    #[inline(always)]
    pub fn circuit(self) -> Option<CircuitId> {
        match self {
            Self::Protected(id, ..) | Self::Rerouted(id) | Self::Flooded(id) => Some(id),
            Self::Tunneled | Self::LabelSwitched(..) | Self::Transit | Self::Local => None,
        }
    }
}

/// A worker's queues, with their concrete type hidden.
pub(crate) trait Queues<P> {
    fn of(&mut self, port: PortId) -> Option<&mut dyn Queue<Packet = P>>;
}

impl<Q: Queue> Queues<Q::Packet> for Vec<Q> {
    fn of(&mut self, port: PortId) -> Option<&mut dyn Queue<Packet = Q::Packet>> {
        Some(self.get_mut(usize::from(port))?)
    }
}

/// Transmits from each outbox that has frames and that `pick` selects. If the round has stood
/// still since `now`, perhaps in another port's transmit, the frames stay to be discarded.
pub(crate) fn flush<P: Packet>(
    outboxes: &mut [Outbox<P>],
    pick: impl Fn(&Outbox<P>) -> bool,
    queues: &mut dyn Queues<P>,
    shared: &Shared,
    now: Instant,
) {
    for (outbox, port) in outboxes.iter_mut().zip((0..).map(PortId)) {
        if !outbox.is_empty()
            && pick(outbox)
            && !shared.links.fence.is_overdue(now)
            && let Some(queue) = queues.of(port)
        {
            outbox.flush(port, queue, shared, now);
        }
    }
}

pub(crate) struct Outbox<P> {
    packets: Backlog<P>,
    /// For each packet, why it was sent.
    notes: [Sent; BACKLOG],
    /// The packets' total length. They can no longer be measured once the port has taken them.
    bytes: usize,
    stuck_since: Option<Instant>,
    /// How many frames have ever left this outbox.
    departed: usize,
    /// The `mark` at the last transmit. Frames beyond it have not been offered to the port yet.
    offered: usize,
}

impl<P: Packet> Outbox<P> {
    pub fn new() -> Self {
        let notes = [Sent::Local; BACKLOG];
        Self {
            packets: Backlog::new(),
            notes,
            bytes: 0,
            stuck_since: None,
            departed: 0,
            offered: 0,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    #[inline(always)]
    pub fn push(&mut self, packet: P, sent: Sent) -> Result<(), DropReason> {
        let (place, length) = (self.packets.len(), packet.bytes().len());
        self.packets.try_push(packet).or(Err(DropReason::TxFull))?;
        if let Some(note) = self.notes.get_mut(place) {
            *note = sent;
        }
        self.bytes += length;
        Ok(())
    }

    /// Returns whether the outbox is filling up with new frames, as opposed to frames that the port
    /// has refused.
    pub fn is_crowded(&self) -> bool {
        self.packets.len() > BURST && self.offered <= self.departed
    }

    /// Returns how many frames have ever entered the outbox, which marks the present end of its
    /// queue.
    pub fn mark(&self) -> usize {
        self.departed + self.packets.len()
    }

    /// Returns the frames that came after a `mark`, and are still here.
    pub fn since(&self, mark: usize) -> impl Iterator<Item = (&P, Sent)> {
        let all = self.packets.iter().zip(self.notes.iter().copied());
        all.skip(mark.saturating_sub(self.departed))
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (P, Sent)> {
        (self.stuck_since, self.departed, self.bytes) = (None, self.mark(), 0);
        self.packets.drain(..).zip(self.notes.iter().copied())
    }

    fn measure(&self) -> usize {
        self.packets.iter().map(|packet| packet.bytes().len()).sum()
    }

    /// Drops the frames that are too long, and returns how many there were.
    #[cold]
    fn discard_longer_than(&mut self, longest: usize) -> usize {
        let (before, mut place, mut kept) = (self.packets.len(), 0, 0);
        self.packets.retain(|packet| {
            let fits = packet.bytes().len() <= longest;
            if fits {
                self.notes.swap(kept, place);
                kept += 1;
            }
            place += 1;
            fits
        });
        self.departed += before - kept;
        self.bytes = self.measure();
        before - kept
    }

    #[inline(never)]
    fn flush(
        &mut self,
        port: PortId,
        queue: &mut dyn Queue<Packet = P>,
        Shared { links, counters, mailbox }: &Shared,
        now: Instant,
    ) {
        if let Some(longest) = queue.longest_frame() {
            counters.drops(DropReason::Mtu).add(self.discard_longer_than(longest));
            if self.is_empty() {
                return;
            }
        }
        mailbox.observer.sending(port, self.since(self.offered).map(|(packet, _)| packet.bytes()));
        self.offered = self.mark();
        let offered = self.packets.len();
        queue.transmit(&mut self.packets);
        let taken = offered - self.packets.len();
        self.departed += taken;
        counters.count_sent(self.notes.iter().take(taken).filter_map(|sent| sent.circuit()));
        if taken > 0 {
            let left = self.measure();
            let offered_bytes = std::mem::replace(&mut self.bytes, left);
            counters.port(port).tx.add(taken, offered_bytes.saturating_sub(left));
            self.notes.copy_within(taken..offered, 0);
        }

        match self.stuck_since {
            _ if taken > 0 => self.stuck_since = None,
            None => {
                self.stuck_since = Some(now);
                links.recheck();
            }
            Some(since) if now > since + TX_TIMEOUT => {
                counters.drops(DropReason::TxFull).add(self.drain().count());
            }
            Some(_) => {}
        }
    }
}
