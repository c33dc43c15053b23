//! The product's worker and tables on ports in memory, for the tests and the benchmarks.
#![allow(dead_code, unused_imports, reason = "each binary uses its own part")]

mod frames;
mod labelled;
mod memory;
mod pbb;
mod pe;
mod router;
mod vrf;

use std::{rc::Rc, sync::Arc, time::Instant};

pub use frames::*;
pub use labelled::*;
pub use memory::{FRAME_ROOM, Pool};
use memory::{Port, Wire};
pub use pbb::*;
pub use pe::*;
pub use router::*;
use sidestep_dataplane::{
    channel::mailbox::{Mailbox, Report},
    packet::Packet,
    telemetry::counters::PortRow,
    worker::{Shared, Worker},
};
pub use sidestep_dataplane::{
    counters::DropReason::{self, *},
    tables::{CircuitId, DestinationId, Gate, MacEntry, PortId, Writer},
    wire::Mac,
};
pub use vrf::*;

/// What came of some frames: the output in port order, and the drops in the reasons' order.
#[derive(Debug, Default, PartialEq)]
pub struct Seen {
    pub sent: Vec<(PortId, Frame)>,
    pub drops: Vec<DropReason>,
}

pub fn sent(frames: impl IntoIterator<Item = (PortId, Frame)>) -> Seen {
    Seen { sent: frames.into_iter().collect(), drops: Vec::new() }
}

pub fn dropped(reason: DropReason) -> Seen {
    Seen { sent: Vec::new(), drops: vec![reason] }
}

impl Seen {
    pub fn append(&mut self, later: Self) {
        self.sent.extend(later.sent);
        self.sent.sort_by_key(|&(port, _)| port);
        self.drops.extend(later.drops);
        self.drops.sort_by_key(|&reason| reason as usize);
    }

    /// Clears the flow labels, once sure that each tunneled frame has one.
    pub fn unlabelled(mut self) -> Self {
        for (port, frame) in &mut self.sent {
            if [WEST, EAST].contains(port) && frame[20] == 143 {
                assert_ne!(flow_label(frame), 0);
                frame[15] &= 0xf0;
                frame[16..18].fill(0);
            }
        }
        self
    }
}

/// With every link up.
pub fn shared() -> Shared {
    let shared = Shared {
        links: Arc::default(),
        counters: Arc::default(),
        mailbox: Arc::new(Mailbox::new(Arc::default())),
    };
    shared.links.set(PORTS.into_iter().collect());
    shared
}

pub struct Rig {
    pub shared: Shared,
    pub pool: Pool,
    pub now: Instant,
    writer: Writer,
    worker: Worker<Port>,
    wires: Vec<Rc<Wire>>,
    drops_seen: Vec<u64>,
}

impl Rig {
    pub fn new() -> Self {
        let (mut writer, pool) = (tables(), Pool::new());
        let shared = shared();
        let ports = Vec::from(PORTS.map(|_| Port::new(&pool)));
        let wires = ports.iter().map(|port| port.wire.clone()).collect();
        let worker = Worker::new(ports, writer.reader(), shared.clone());
        let drops_seen = vec![0; DropReason::ALL.len()];
        Self { shared, pool, now: Instant::now(), writer, worker, wires, drops_seen }
    }

    pub fn change(&mut self, change: impl FnOnce(&mut Writer)) {
        change(&mut self.writer);
        self.writer.publish();
    }

    /// Runs the worker, and makes the change within its round, as it receives from the port.
    pub fn run_across(&mut self, port: PortId, change: impl FnOnce(&mut Writer) + 'static) -> Seen {
        let (give_back, lent) = std::sync::mpsc::channel();
        let mut writer = std::mem::replace(&mut self.writer, tables());
        self.wires[usize::from(port)].interruption.set(Some(Box::new(move || {
            change(&mut writer);
            give_back.send(writer).unwrap();
        })));
        let seen = self.run();
        self.writer = lent.try_recv().unwrap();
        seen
    }

    pub fn set_gate(&mut self, circuit: CircuitId, gate: Gate) {
        let (_, backup) = self.writer.circuit(circuit).unwrap();
        self.change(|writer| writer.set_circuit(circuit, gate, backup));
    }

    pub fn set_link(&self, port: PortId, up: bool) {
        self.shared.links.set(self.shared.links.get().with(port, up));
    }

    /// Makes the port refuse every frame after the next `count`.
    pub fn accept_only(&self, port: PortId, count: usize) {
        self.wires[usize::from(port)].accepts.set(count);
    }

    pub fn offer(&self, port: PortId, frame: &[u8]) {
        let packet = self.pool.allocate(frame).unwrap();
        self.wires[usize::from(port)].arriving.borrow_mut().push_back(packet);
    }

    pub fn pause_in_transmits(&self, pause: std::time::Duration) {
        self.wires.iter().for_each(|wire| wire.pause.set(Some(pause)));
    }

    /// Runs the worker until a round receives nothing.
    pub fn work(&mut self) {
        while self.worker.round(self.now) > 0 {}
    }

    /// Frees what the ports have sent, and tells how many frames that was.
    pub fn discard(&self) -> usize {
        self.wires.iter().map(|wire| wire.sent.borrow_mut().drain(..).count()).sum()
    }

    /// Forwards all that was offered, and checks that the counters account for every buffer.
    pub fn run(&mut self) -> Seen {
        self.work();
        let mut seen = Seen::default();
        for (port, wire) in PORTS.into_iter().zip(&self.wires) {
            let mut sent = wire.sent.borrow_mut();
            seen.sent.extend(sent.drain(..).map(|packet| (port, packet.bytes().to_vec())));
        }
        let counters = &self.shared.counters;
        for (&reason, before) in DropReason::ALL.iter().zip(&mut self.drops_seen) {
            let count = counters.drops(reason).get();
            seen.drops.extend((*before..count).map(|_| reason));
            *before = count;
        }
        let total =
            |of: fn(&PortRow) -> u64| PORTS.map(|id| of(counters.port(id))).iter().sum::<u64>();
        let came = total(|port| port.rx.packets.get()) + counters.created.get();
        let went = total(|port| port.tx.packets.get()) + counters.consumed.get();
        let (drops, waiting) = (self.drops_seen.iter().sum::<u64>(), self.pool.in_use() as u64);
        assert_eq!(came, went + drops + waiting, "the counters do not balance");
        seen
    }

    /// What comes of one frame, without flow labels.
    pub fn pass(&mut self, port: PortId, frame: &[u8]) -> Seen {
        self.offer(port, frame);
        self.run().unlabelled()
    }

    pub fn reports(&self) -> Vec<Report> {
        std::iter::from_fn(|| self.shared.mailbox.take_report()).collect()
    }
}
