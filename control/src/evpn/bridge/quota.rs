//! Counts the MACs or the bindings of each bridge and each circuit, against their limits.

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, ServiceId};

use crate::{
    config::{BridgeDomain, Circuit},
    evpn::limit_warning::LimitWarning,
};

#[derive(Default)]
struct Usage {
    used: usize,
    warning: LimitWarning,
}

impl Usage {
    fn has_room(&mut self, limit: usize, warn: impl FnOnce()) -> bool {
        self.warning.has_room(self.used, limit, warn)
    }
}

/// A bridge, and one of its circuits.
pub(super) type Place = (ServiceId, CircuitId);

#[derive(Clone, Copy)]
pub(super) enum Limited {
    Macs,
    Bindings,
}

pub(super) struct Quota {
    limited: Limited,
    bridges: HashMap<ServiceId, Usage>,
    circuits: HashMap<CircuitId, Usage>,
}

impl Quota {
    pub fn new(limited: Limited) -> Self {
        Self { limited, bridges: HashMap::new(), circuits: HashMap::new() }
    }

    /// Counts an entry on the circuit `to`. `from` is the circuit that it moves from, if it is not
    /// new. Returns false, and changes nothing, if that would exceed the bridge's limit or the
    /// circuit's.
    pub fn take(&mut self, from: Option<CircuitId>, to: &Circuit, bridge: &BridgeDomain) -> bool {
        if from == Some(to.id) {
            return true;
        }
        let (key, bridge_limit, circuit_limit) = match self.limited {
            Limited::Macs => ("mac_limit", bridge.mac_limit, to.limits.macs),
            Limited::Bindings => ("neighbor_limit", bridge.neighbor_limit, to.limits.neighbors),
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
            of_bridge.used += 1;
            of_circuit.used += 1;
            if let Some(from) = from {
                self.release((to.attachment.service, from));
            }
        }
        has_room
    }

    pub fn release(&mut self, (bridge, circuit): Place) {
        for usage in
            [self.bridges.get_mut(&bridge), self.circuits.get_mut(&circuit)].into_iter().flatten()
        {
            usage.used = usage.used.saturating_sub(1);
        }
    }
}
