//! How much of something each bridge and each circuit holds, and whether it may have more.

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, ServiceId};

use crate::config::{Bridge, Circuit};

/// Keeps a limit from filling the log.
#[derive(Default)]
pub(crate) struct Alarm {
    /// It has gone off since half of the room was last free.
    has_rung: bool,
}

impl Alarm {
    /// `warn` is called for the first refusal of a run.
    pub fn has_room(&mut self, held: usize, limit: usize, warn: impl FnOnce()) -> bool {
        if held >= limit && !self.has_rung {
            warn();
        }
        self.has_rung = held >= limit || (self.has_rung && held >= limit / 2);
        held < limit
    }
}

#[derive(Default)]
struct Share {
    held: usize,
    alarm: Alarm,
}

impl Share {
    fn has_room(&mut self, limit: usize, warn: impl FnOnce()) -> bool {
        self.alarm.has_room(self.held, limit, warn)
    }
}

/// Where something is held.
pub(crate) type Place = (ServiceId, CircuitId);

#[derive(Clone, Copy)]
pub(crate) enum Held {
    Macs,
    Neighbors,
}

pub(crate) struct Quota {
    held: Held,
    bridges: HashMap<ServiceId, Share>,
    circuits: HashMap<CircuitId, Share>,
}

impl Quota {
    pub fn new(held: Held) -> Self {
        Self { held, bridges: HashMap::new(), circuits: HashMap::new() }
    }

    /// Moves one thing to a circuit, from another of its bridge or from nowhere. Returns false,
    /// and changes nothing, if that would pass the bridge's limit or the circuit's.
    pub fn take(&mut self, from: Option<CircuitId>, to: &Circuit, bridge: &Bridge) -> bool {
        if from == Some(to.id) {
            return true;
        }
        let (key, bridge_limit, circuit_limit) = match self.held {
            Held::Macs => ("mac_limit", bridge.mac_limit, to.limits.macs),
            Held::Neighbors => ("neighbor_limit", bridge.neighbor_limit, to.limits.neighbors),
        };
        let warn = |whose| {
            tracing::warn!(
                event = "limit",
                circuit = to.name,
                "the {whose}'s `{key}` is reached: further hosts are found by flooding"
            )
        };
        let of_bridge = self.bridges.entry(to.attachment.service).or_default();
        let of_circuit = self.circuits.entry(to.id).or_default();
        let has_room = of_circuit.has_room(circuit_limit, || warn("circuit"))
            && (from.is_some() || of_bridge.has_room(bridge_limit, || warn("bridge")));
        if has_room {
            of_bridge.held += 1;
            of_circuit.held += 1;
            if let Some(from) = from {
                self.release((to.attachment.service, from));
            }
        }
        has_room
    }

    pub fn release(&mut self, (bridge, circuit): Place) {
        for share in
            [self.bridges.get_mut(&bridge), self.circuits.get_mut(&circuit)].into_iter().flatten()
        {
            share.held = share.held.saturating_sub(1);
        }
    }
}
