//! The bounded queues between one worker and the control thread.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, atomic::AtomicUsize},
};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;

use super::lacp::Exchange;
use crate::{
    doorbell::Doorbell,
    tables::{Binding, CircuitId, PortId, ServiceId},
    telemetry::observer::Observer,
    wire::{Mac, ring::Notice},
};

/// What a worker has seen. If the queue is full the report is dropped, and a later frame repeats
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// A source MAC that is unknown, is known on another circuit, or is being watched for ageing.
    Source {
        circuit: CircuitId,
        mac: Mac,
    },
    /// A rerouted frame has passed a blocked circuit.
    Bypassed(CircuitId),
    /// Snooped from ARP or ND.
    Binding {
        circuit: CircuitId,
        ip: IpAddr,
        binding: Binding,
    },
    Ring(PortId, Notice),
    Neighbor {
        port: PortId,
        address: Ipv6Addr,
        mac: Mac,
    },
}

/// A sign that a host uses an IP address. It is too weak to make a binding of (RFC 9161 §3.2), but
/// it can show that an existing binding is wrong, or confirm it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub bridge: ServiceId,
    pub ip: IpAddr,
    pub mac: Mac,
    /// Set if the host is on a local circuit, and would answer a probe there.
    pub circuit: Option<CircuitId>,
}

/// All that a worker tells the control thread, in the order in which it happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Report(Report),
    Sighting(Sighting),
}

/// A frame of our own, for a worker to send.
pub(crate) struct Outgoing {
    pub port: PortId,
    pub frame: ArrayVec<u8, 128>,
}

pub struct Mailbox {
    pub(crate) reports: ArrayQueue<Message>,
    pub(crate) outgoing: ArrayQueue<Outgoing>,
    pub(crate) lacp: Exchange,
    pub observer: Observer,
    /// How many of the `Counters::PARTS` the worker has yet to clear.
    pub uncleared: AtomicUsize,
    pub(crate) control: Arc<Doorbell>,
}

impl Mailbox {
    pub fn new(control: Arc<Doorbell>) -> Self {
        Self {
            reports: ArrayQueue::new(16_384),
            outgoing: ArrayQueue::new(4096),
            lacp: Exchange::default(),
            observer: Observer::new(),
            uncleared: AtomicUsize::new(0),
            control,
        }
    }

    pub fn take(&self) -> Option<Message> {
        self.reports.pop()
    }

    /// Returns the next report, and discards any other message before it.
    pub fn take_report(&self) -> Option<Report> {
        std::iter::from_fn(|| self.take()).find_map(|message| match message {
            Message::Report(report) => Some(report),
            Message::Sighting(_) => None,
        })
    }

    /// Queues a frame for the worker to send. Returns false if the frame is too long, or the queue
    /// is full.
    pub fn send(&self, port: PortId, frame: &[u8]) -> bool {
        frame.try_into().is_ok_and(|frame| self.outgoing.push(Outgoing { port, frame }).is_ok())
    }
}
