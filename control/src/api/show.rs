//! The rows that describe the data plane.

use std::collections::HashMap;

use sidestep_dataplane::{
    counters::{Count, Counters, DropReason, Traffic},
    tables::{Gate, MacEntry},
};

use super::proto;
use crate::{
    config::{Circuit, Role},
    pe::Pe,
};

/// The sum over all workers.
fn total(pe: &Pe, count: impl Fn(&Counters) -> &Count) -> u64 {
    pe.runtime.workers.iter().map(|worker| count(&worker.counters).get()).sum()
}

pub(super) fn ports(pe: &Pe) -> Vec<proto::Port> {
    let links = pe.runtime.links.get();
    let rows = pe.config.ports.iter().zip(&pe.runtime.ports).map(|(port, device)| proto::Port {
        name: port.settings.name.clone(),
        role: if port.role == Role::Core { "core" } else { "access" }.into(),
        device: port.settings.device.to_string(),
        mac: device.mac().to_string(),
        mtu: port.settings.mtu.into(),
        link: if links.is_up(port.id) { "up" } else { "down" }.into(),
        rx_packets: total(pe, |counters| &counters.port(port.id).rx.packets),
        rx_bytes: total(pe, |counters| &counters.port(port.id).rx.bytes),
        tx_packets: total(pe, |counters| &counters.port(port.id).tx.packets),
        tx_bytes: total(pe, |counters| &counters.port(port.id).tx.bytes),
        missed: device.missed(),
    });
    rows.collect()
}

pub(super) fn sids(pe: &Pe) -> Vec<proto::Sid> {
    let mut rows = Vec::new();
    for service in &pe.config.services {
        let mut row = |function,
                       behavior: &str,
                       to: Option<&Circuit>,
                       traffic: &dyn Fn(&Counters) -> &Traffic| {
            let argument = to.map_or(0, |circuit| circuit.attachment.reroute_argument);
            rows.push(proto::Sid {
                sid: pe.config.node.locator.sid(function, argument).to_string(),
                behavior: behavior.into(),
                evi: service.evi,
                circuit: to.map(|circuit| circuit.name.clone()),
                packets: total(pe, |counters| &traffic(counters).packets),
                bytes: total(pe, |counters| &traffic(counters).bytes),
            });
        };
        let base = if service.bridge().is_some() { "End.DT2U" } else { "End.DX2" };
        row(service.function, base, None, &|counters| &counters.service(service.id).service_sid);
        let circuits = service.circuits.iter().filter_map(|&id| pe.config.circuit(id));
        for circuit in circuits.filter(|circuit| circuit.attachment.reroute_argument != 0) {
            let behavior = format!("{base}.Reroute");
            row(service.function, &behavior, Some(circuit), &|counters| {
                &counters.circuit(circuit.id).reroute_sid
            });
        }
        if let Some(bridge) = service.bridge() {
            row(bridge.flood_function, "End.DT2M", None, &|counters| {
                &counters.service(service.id).flood_sid
            });
        }
    }
    rows
}

pub(super) fn circuits(pe: &Pe) -> Vec<proto::Circuit> {
    let links = pe.runtime.links.get();
    let row = |circuit: &Circuit| {
        let (id, service) = (circuit.id, pe.config.service(circuit.attachment.service)?);
        let (gate, backup) = pe.writer.circuit(id)?;
        let reason = match backup {
            Some(sid) if pe.writer.reaches(sid, links) => None,
            Some(_) => Some("no route to the backup has a live next hop".to_owned()),
            None => Some("no backup_sid is configured".to_owned()),
        };
        let state = match (links.is_up(circuit.attachment.port), gate) {
            (false, _) if reason.is_none() => "rerouting",
            (false, _) => "down",
            (true, Gate::Open) => "forwarding",
            (true, Gate::FloodBlocked) => "flood-blocked",
            (true, Gate::Blocked) => "blocked",
        };
        Some(proto::Circuit {
            name: circuit.name.clone(),
            service: service.kind_name().into(),
            evi: service.evi,
            state: state.into(),
            protected: reason.is_none(),
            backup_sid: backup.map(|sid| sid.to_string()),
            rx_packets: total(pe, |counters| &counters.circuit(id).rx.packets),
            tx_packets: total(pe, |counters| &counters.circuit(id).tx.packets),
            rerouted_packets: total(pe, |counters| &counters.circuit(id).rerouted.packets),
            reason,
        })
    };
    pe.config.circuits.iter().filter_map(row).collect()
}

/// Copies only numbers, and leaves sorting and formatting to the reader's thread.
pub(super) fn macs(pe: &Pe) -> impl Iterator<Item = proto::Mac> + use<> {
    let (config, mut destinations, mut macs) = (pe.config.clone(), HashMap::new(), Vec::new());
    for (bridge, mac, entry) in pe.writer.macs() {
        if let MacEntry::Remote(id) = entry {
            destinations.entry(id).or_insert_with(|| pe.writer.destination(id));
        }
        macs.push((
            bridge,
            mac,
            entry,
            if pe.learning.is_fixed((bridge, mac)) { "static" } else { "learned" },
        ));
    }
    let sorted = std::iter::once(macs).flat_map(|mut macs| {
        macs.sort_unstable_by_key(|&(bridge, mac, ..)| (bridge, mac));
        macs
    });
    sorted.filter_map(move |(bridge, mac, entry, origin)| {
        let (circuit, sids) = match entry {
            MacEntry::Local { circuit, .. } => {
                (Some(config.circuit(circuit)?.name.clone()), Vec::new())
            }
            MacEntry::Remote(id) => {
                (None, destinations.get(&id)?.iter().map(ToString::to_string).collect())
            }
        };
        Some(proto::Mac {
            evi: config.service(bridge)?.evi,
            mac: mac.to_string(),
            origin: origin.into(),
            circuit,
            sids,
        })
    })
}

pub(super) fn drops(pe: &Pe) -> Vec<proto::DropCount> {
    let row = |&reason: &DropReason| proto::DropCount {
        reason: reason.name().into(),
        packets: total(pe, |counters| counters.drops(reason)),
        meaning: reason.meaning().into(),
    };
    DropReason::ALL.iter().map(row).collect()
}

pub(super) fn workers(pe: &Pe) -> Vec<proto::Worker> {
    let rows = pe.config.dpdk.workers.iter().zip(&pe.runtime.workers).map(|(&cpu, worker)| {
        let counters = &worker.counters;
        let ports = || pe.config.ports.iter().map(|port| counters.port(port.id));
        proto::Worker {
            cpu: cpu as u32,
            received: ports().map(|port| port.rx.packets.get()).sum(),
            created: counters.created.get(),
            sent: ports().map(|port| port.tx.packets.get()).sum(),
            consumed: counters.consumed.get(),
            dropped: DropReason::ALL.iter().map(|&reason| counters.drops(reason).get()).sum(),
        }
    });
    rows.collect()
}
