//! Topology changes on a single-flow-active or two-ESI segment, and the signal that has remote PEs flush our
//! MACs (draft-ietf-bess-evpn-l2gw-proto-03 §3.2).

use std::{collections::BTreeSet, time::Duration};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{CircuitId, PortId},
    wire::{Mac, ring::Notice},
};

use super::Multihoming;
use crate::{
    bgp::route::Mobility,
    config::Circuit,
    evpn::{context::Context, timers::Timer},
};

/// STP repeats its TC flag in every BPDU for half a minute, and a customer could do so faster.
const MIN_FLUSH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Rings {
    /// How often each circuit has been flushed. Its A-D per EVI route carries this number.
    sequences: HashMap<CircuitId, u32>,
    /// The node and the ring port that the last notice reported as blocked.
    blocked: HashMap<PortId, (Mac, bool)>,
    /// The ports whose flush waits for `MIN_FLUSH_INTERVAL` to pass.
    pending: BTreeSet<PortId>,
}

impl Rings {
    pub fn reconfigure(&mut self, cx: &Context) {
        self.sequences.retain(|&circuit, _| cx.config.ring_of_id(circuit).is_some());
    }
}

impl Multihoming {
    /// Takes a message of the ring's protocol. Returns whether the port must be flushed now.
    pub fn handle_ring_notice(&mut self, cx: &mut Context, port: PortId, notice: Notice) -> bool {
        let has_changed = match notice {
            Notice::Changed => true,
            // A repeated report of the same block causes no flush (ITU-T G.8032 §10.1.10).
            Notice::Blocked { node, port: side, flush } => {
                self.rings.blocked.insert(port, (node, side)) != Some((node, side)) && flush
            }
            Notice::Cleared => {
                self.rings.blocked.remove(&port);
                false
            }
        };
        if has_changed {
            self.rings.pending.insert(port);
        }
        has_changed && self.take_due_ring_flush(cx, port)
    }

    /// Returns whether the port has a pending flush that may be carried out now.
    pub fn take_due_ring_flush(&mut self, cx: &mut Context, port: PortId) -> bool {
        let timer = Timer::RingFlush(port);
        let is_due = !cx.timers.is_running(timer) && self.rings.pending.remove(&port);
        if is_due {
            let port = cx.config.port_name(port);
            tracing::info!(event = "topology-change", port, "the ring has changed");
            cx.timers.start(timer, MIN_FLUSH_INTERVAL);
        }
        is_due
    }

    /// If the port is on a ring, tells remote PEs to flush the MACs that we have on it (§3.2.2).
    pub fn signal_flush(&mut self, cx: &mut Context, port: PortId) {
        for circuit in cx.config.circuits_on(port) {
            if cx.config.ring_of_id(circuit.id).is_some() {
                let sequence = self.rings.sequences.entry(circuit.id).or_default();
                *sequence = sequence.wrapping_add(1);
                cx.dirty.circuits.insert(circuit.id);
            }
        }
    }

    /// Returns the MAC Mobility community for the circuit's A-D per EVI route, once it has flushed.
    pub fn flush_sequence(&self, circuit: &Circuit) -> Option<Mobility> {
        self.rings.sequences.get(&circuit.id).map(|&sequence| Mobility { sticky: false, sequence })
    }
}
