//! How much of something each bridge and each circuit holds, and whether it may have more.

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, ServiceId};

use crate::config::Circuit;

/// Keeps a limit from filling the log.
#[derive(Default)]
pub(crate) struct Alarm {
    /// It has gone off since half of the room was last free.
    has_rung: bool,
}

impl Alarm {
    /// `complain` is called for the first refusal of a run.
    pub fn has_room(&mut self, held: usize, limit: usize, complain: impl FnOnce()) -> bool {
        if held >= limit && !self.has_rung {
            complain();
        }
        self.has_rung = held >= limit || self.has_rung && held >= limit / 2;
        held < limit
    }
}

#[derive(Default)]
struct Share {
    held: usize,
    alarm: Alarm,
}

impl Share {
    fn has_room(&mut self, limit: usize, complain: impl FnOnce()) -> bool {
        self.alarm.has_room(self.held, limit, complain)
    }
}

/// Where something is held.
pub(crate) type Place = (ServiceId, CircuitId);

pub(crate) struct Quota {
    /// The config key of its limits.
    key: &'static str,
    bridges: HashMap<ServiceId, Share>,
    circuits: HashMap<CircuitId, Share>,
}

impl Quota {
    pub fn new(key: &'static str) -> Self {
        Self { key, bridges: HashMap::new(), circuits: HashMap::new() }
    }

    /// Moves one thing to a circuit, from another of its bridge or from nowhere. Returns false,
    /// and changes nothing, if that would pass the bridge's limit or the circuit's.
    pub fn take(&mut self, from: Option<CircuitId>, to: &Circuit, limits: [usize; 2]) -> bool {
        if from == Some(to.id) {
            return true;
        }
        let (key, circuit) = (self.key, &to.name);
        let complain = |whose| {
            tracing::warn!(
                event = "limit",
                circuit,
                "the {whose}'s `{key}` is reached: frames for further hosts are flooded"
            )
        };
        let of_bridge = self.bridges.entry(to.attachment.service).or_default();
        let of_circuit = self.circuits.entry(to.id).or_default();
        let has_room = of_circuit.has_room(limits[1], || complain("circuit"))
            && (from.is_some() || of_bridge.has_room(limits[0], || complain("bridge")));
        if has_room {
            of_bridge.held += 1;
            of_circuit.held += 1;
            from.into_iter().for_each(|from| self.release((to.attachment.service, from)));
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
