//! Frames on their way out of a port.
//!
//! A port that refuses a frame is either full or has just gone down, and only the link watcher
//! can tell which. So refused frames wait here, in order, until the port takes them or its link
//! reads as down. Each has a note of how to send it another way.

use std::time::{Duration, Instant};

use crate::{
    counters::{Counters, DropReason},
    links::Links,
    packet::{BACKLOG, Backlog, Packet, Queue},
    tables::{CircuitId, PortId, RouteId},
    wire::ethernet::Retag,
};

/// How long frames wait for a port that takes nothing and stays up.
const PATIENCE: Duration = Duration::from_millis(100);

/// What a frame was sent as.
#[derive(Clone, Copy)]
#[repr(u16)]
pub(crate) enum Sent {
    /// Known unicast, or any frame of a VPWS: it may be rerouted.
    Protected(CircuitId, Retag),
    /// It came on a Reroute SID, which is terminal.
    Rerouted(CircuitId),
    /// Or an answer in a host's name.
    Flooded(CircuitId),
    Tunneled(Option<RouteId>),
    /// A message of our own.
    Local,
}

pub(crate) struct Outbox<P> {
    packets: Backlog<P>,
    /// One for each packet, with its length, which is counted after the port has taken it.
    notes: [(Sent, u16); BACKLOG],
    stuck_since: Option<Instant>,
}

impl<P: Packet> Outbox<P> {
    pub fn new() -> Self {
        Self { packets: Backlog::new(), notes: [(Sent::Local, 0); BACKLOG], stuck_since: None }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, packet: P, sent: Sent) -> Result<(), DropReason> {
        let (place, length) = (self.packets.len(), packet.bytes().len() as u16);
        self.packets.try_push(packet).or(Err(DropReason::TxFull))?;
        if let Some(note) = self.notes.get_mut(place) {
            *note = (sent, length);
        }
        Ok(())
    }

    /// The frames from a place in the queue onwards.
    pub fn since(&self, mark: usize) -> impl Iterator<Item = (&P, Sent)> {
        self.packets.iter().zip(self.notes.iter().map(|&(sent, _)| sent)).skip(mark)
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (P, Sent)> {
        self.stuck_since = None;
        self.packets.drain(..).zip(self.notes.iter().map(|&(sent, _)| sent))
    }

    #[inline(never)]
    pub fn flush(
        &mut self,
        port: PortId,
        queue: &mut impl Queue<Packet = P>,
        counters: &Counters,
        links: &Links,
        now: Instant,
    ) {
        let offered = self.packets.len();
        queue.transmit(&mut self.packets);
        let taken = offered - self.packets.len();
        let mut bytes = 0;
        for &(sent, length) in self.notes.get(..taken).unwrap_or_default() {
            bytes += usize::from(length);
            if let Sent::Protected(id, _) | Sent::Rerouted(id) | Sent::Flooded(id) = sent {
                counters.circuit(id).tx.add(1);
            }
        }
        counters.port(port).tx.add(taken, bytes);
        if taken < offered {
            self.notes.copy_within(taken..offered, 0);
        }

        match self.stuck_since {
            _ if taken > 0 => self.stuck_since = None,
            None => {
                self.stuck_since = Some(now);
                links.recheck();
            }
            Some(since) if now > since + PATIENCE => {
                counters.drops(DropReason::TxFull).add(self.drain().count());
            }
            Some(_) => {}
        }
    }
}
