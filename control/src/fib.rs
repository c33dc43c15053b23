//! Fills the workers' tables: first with what the config fixes, then with changes.

use std::{collections::HashMap, net::Ipv6Addr};

use sidestep_dataplane::{
    tables::{CircuitId, DestinationId, Function, Gate, MacEntry, ServiceId, Writer},
    wire::Mac,
};

use crate::config::{Config, Kind, Role};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Circuit { id: CircuitId, gate: Gate, backup: Option<Ipv6Addr> },
    Destination { id: DestinationId, sids: Vec<Ipv6Addr> },
    Mac { bridge: ServiceId, mac: Mac, entry: Option<MacEntry> },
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

/// Everything that a config without EVPN writes down.
pub(crate) fn static_changes(config: &Config) -> Vec<Change> {
    let mut changes = Vec::new();
    for circuit in &config.circuits {
        let (id, bridge) = (circuit.id, circuit.attachment.service);
        changes.push(Change::Circuit { id, gate: circuit.gate, backup: circuit.backup_sid });
        changes.push(Change::Destination {
            id: circuit.attachment.remote,
            sids: circuit.remote_sids.clone(),
        });
        let entry = Some(MacEntry::Local { circuit: id, watched: false });
        changes.extend(circuit.macs.iter().map(|&mac| Change::Mac { bridge, mac, entry }));
    }
    // The circuits have the first destinations.
    let mut destinations = HashMap::new();
    for service in &config.services {
        for &(mac, sid) in service.bridge().into_iter().flat_map(|bridge| &bridge.remote_macs) {
            let next = DestinationId((config.circuits.len() + destinations.len()) as u32);
            let id = *destinations.entry(sid).or_insert_with(|| {
                changes.push(Change::Destination { id: next, sids: vec![sid] });
                next
            });
            changes.push(Change::Mac {
                bridge: service.id,
                mac,
                entry: Some(MacEntry::Remote(id)),
            });
        }
    }
    changes
}

/// MACs go last, so that none points at a destination that workers cannot see yet.
pub(crate) fn apply(writer: &mut Writer, changes: &[Change]) {
    for change in changes {
        match change {
            Change::Circuit { id, gate, backup } => writer.set_circuit(*id, *gate, *backup),
            Change::Destination { id, sids } => writer.set_destination(*id, sids),
            Change::Mac { .. } => {}
        }
    }
    writer.publish();
    for change in changes {
        if let &Change::Mac { bridge, mac, entry } = change {
            writer.set_mac(bridge, mac, entry);
        }
    }
    writer.publish();
}
