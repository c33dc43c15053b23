//! Fills the workers' tables: first with what the config fixes, then with changes.

use std::net::Ipv6Addr;

use sidestep_dataplane::{
    tables::{CircuitId, DestinationId, Function, Gate, MacEntry, ServiceId, Writer},
    wire::Mac,
};

use crate::config::{Config, Kind, Role};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Circuit {
        id: CircuitId,
        egress: Egress,
    },
    Destination {
        id: DestinationId,
        sids: Vec<Ipv6Addr>,
    },
    Mac {
        bridge: ServiceId,
        mac: Mac,
        entry: Option<MacEntry>,
    },
    /// Its last MAC has left it.
    Unused(DestinationId),
}

/// What becomes of frames for a circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Egress {
    pub gate: Gate,
    /// The peer's Reroute SID.
    pub backup: Option<Ipv6Addr>,
    /// The peer's service SID.
    pub peer: Option<Ipv6Addr>,
}

/// Tables with the access ports, the SIDs and the circuits, all still blocked.
pub(crate) fn writer(config: &Config) -> Writer {
    let node = &config.node;
    let prefixes: Vec<_> = config.routes.iter().map(|route| route.prefix).collect();
    let mut writer = Writer::new(node.address, node.locator, &node.sid_sources, &prefixes);
    for port in config.ports.iter().filter(|port| port.role == Role::Access) {
        writer.add_access_port(port.id);
    }
    for circuit in &config.circuits {
        writer.add_circuit(circuit.id, circuit.attachment);
    }
    for service in &config.services {
        match (&service.kind, service.circuits.first()) {
            (Kind::Bridge(bridge), _) => {
                writer.add_function(service.function, Function::Dt2uReroute(service.id));
                writer.add_function(bridge.flood_function, Function::Dt2m(service.id));
            }
            (Kind::Vpws, Some(&circuit)) => {
                writer.add_function(service.function, Function::Dx2Reroute(circuit))
            }
            (Kind::Vpws, None) => {}
        }
    }
    writer
}

/// In two steps, so that no MAC points at a destination that workers cannot see.
pub(crate) fn apply(writer: &mut Writer, changes: &[Change]) {
    for change in changes {
        match change {
            &Change::Circuit { id, egress } => {
                writer.set_circuit(id, egress.gate, egress.backup);
                writer.set_peer(id, egress.peer);
            }
            Change::Destination { id, sids } => writer.set_destination(*id, sids),
            Change::Mac { .. } | Change::Unused(_) => {}
        }
    }
    writer.publish();
    for change in changes {
        match *change {
            Change::Mac { bridge, mac, entry } => writer.set_mac(bridge, mac, entry),
            Change::Unused(id) => writer.set_destination(id, &[]),
            Change::Circuit { .. } | Change::Destination { .. } => {}
        }
    }
    writer.publish();
}
