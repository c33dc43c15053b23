//! Counts the MACs or the bindings of each bridge and each circuit, against their limits.

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{CircuitId, ServiceId},
    wire::Mac,
};

use crate::{
    config::{BridgeDomain, Circuit, Service},
    evpn::limit_warning::LimitWarning,
};

/// Where a host is: on a circuit, or behind a B-MAC.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Circuit(CircuitId),
    Behind(Mac),
}

impl Place {
    pub fn circuit(self) -> Option<CircuitId> {
        match self {
            Self::Circuit(circuit) => Some(circuit),
            Self::Behind(_) => None,
        }
    }
}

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

    /// Counts an entry on the circuit `to`, or without one in a PBB backbone. `from` is its old place,
    /// if it is not new. Returns false, and changes nothing, if that would exceed the bridge's limit or
    /// the circuit's.
    pub fn take(
        &mut self,
        (service, bridge): (&Service, &BridgeDomain),
        from: Option<Place>,
        to: Option<&Circuit>,
    ) -> bool {
        if from.is_some_and(|from| from.circuit() == to.map(|to| to.id)) {
            return true;
        }
        let (key, bridge_limit, circuit_limit) = match self.limited {
            Limited::Macs => ("mac_limit", bridge.mac_limit, to.map(|to| to.limits.macs)),
            Limited::Bindings => {
                ("neighbor_limit", bridge.neighbor_limit, to.map(|to| to.limits.neighbors))
            }
        };
        let warn = |whose| {
            tracing::warn!(
                event = "limit",
                service = service.title(),
                circuit = to.map(|to| to.name.as_str()),
                "the {whose}'s `{key}` is reached: further hosts are found by flooding"
            )
        };
        let of_bridge = self.bridges.entry(service.id).or_default();
        let mut of_circuit =
            to.map(|to| self.circuits.entry(to.id).or_default()).zip(circuit_limit);
        let has_room =
            of_circuit.as_mut().is_none_or(|(it, limit)| it.has_room(*limit, || warn("circuit")))
                && (from.is_some() || of_bridge.has_room(bridge_limit, || warn("bridge")));
        if has_room {
            of_bridge.used += 1;
            of_circuit.into_iter().for_each(|(usage, _)| usage.used += 1);
            from.into_iter().for_each(|from| self.release(service.id, from));
        }
        has_room
    }

    pub fn release(&mut self, bridge: ServiceId, place: Place) {
        let of_circuit = place.circuit().and_then(|circuit| self.circuits.get_mut(&circuit));
        for usage in [self.bridges.get_mut(&bridge), of_circuit].into_iter().flatten() {
            usage.used = usage.used.saturating_sub(1);
        }
    }
}
