//! The bounded queues between one worker and the control thread.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, atomic::AtomicUsize},
};

use crossbeam_queue::ArrayQueue;

use super::{
    host::Lanes,
    liveness::{Exchange, Hop},
};
use crate::{
    doorbell::Doorbell,
    tables::{Binding, CircuitId, PortId, RouteId, ServiceId},
    telemetry::observer::Observer,
    wire::{
        Mac,
        ring::Notice,
        statement::{self, Statement},
        udp::{self, Frame},
    },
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

/// A host whose frames cross a single-active VPWS. A VPWS learns no MACs, but the customer's switch
/// does, and must be told when they are behind its other link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    pub circuit: CircuitId,
    pub mac: Mac,
    /// The VLAN of the frame's outer tag.
    pub vlan: Option<u16>,
    /// The frame came from the core, and not from the circuit.
    pub is_remote: bool,
}

/// A customer MAC in a backbone frame. The table does not have it behind that frame's source, or is
/// watching it for ageing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FromBackbone {
    /// The I-component.
    pub bridge: ServiceId,
    pub mac: Mac,
    pub backbone_mac: Mac,
}

/// All that a worker tells the control thread, in the order in which it happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Report(Report),
    Sighting(Sighting),
    Sender(Sender),
    /// A packet was for this address on a port's link, whose MAC is not known.
    Unresolved(PortId, Ipv6Addr),
    FromBackbone(FromBackbone),
}

/// Where a worker is to send a frame of our own.
#[derive(Clone, Copy)]
pub(crate) enum Exit {
    Port(PortId),
    Circuit(CircuitId),
    /// To the Reroute SID of the circuit's peer.
    Backup(CircuitId),
}

pub struct Mailbox {
    pub(crate) reports: ArrayQueue<Message>,
    pub(crate) outgoing: ArrayQueue<(Exit, Frame)>,
    pub(crate) liveness: Exchange,
    pub host: Lanes,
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
            liveness: Exchange::default(),
            host: Lanes::default(),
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
            _ => None,
        })
    }

    /// Queues a frame for the worker to send. Returns false if the frame is too long, or the queue
    /// is full.
    pub fn send(&self, port: PortId, frame: &[u8]) -> bool {
        self.queue(Exit::Port(port), frame)
    }

    /// Like `send`, for a frame that is to get a circuit's tag. With `by_peer` it is rerouted, and so
    /// reaches the customer on the peer's link.
    pub fn deliver(&self, circuit: CircuitId, by_peer: bool, frame: &[u8]) -> bool {
        self.queue(if by_peer { Exit::Backup(circuit) } else { Exit::Circuit(circuit) }, frame)
    }

    fn queue(&self, exit: Exit, frame: &[u8]) -> bool {
        frame.try_into().is_ok_and(|frame| self.outgoing.push((exit, frame)).is_ok())
    }

    /// Returns the next statement from a peer, and that peer's address.
    pub fn take_statement(&self) -> Option<(Ipv6Addr, Statement)> {
        self.liveness.statements.pop()
    }

    /// Queues a statement. `turn` selects one of the route's next hops.
    pub fn send_statement(
        &self,
        (from, to): (Ipv6Addr, Ipv6Addr),
        (route, turn): (RouteId, u8),
        statement: Statement,
    ) {
        let port = statement::PORT;
        let frame = udp::frame((from, port), (to, port), &statement.to_bytes());
        self.liveness.send(Hop::Route { route, turn }, frame);
    }
}
