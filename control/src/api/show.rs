//! The rows of every `show` subject but those in `labels`, `routes`, `sessions`, `underlay` and `vrfs`.

use std::collections::HashMap;

use sidestep_dataplane::{
    links::Status,
    tables::{CircuitId, Gate, MacEntry},
    telemetry::counters::{Count, Counters, DropReason},
};

use super::View;
use crate::{
    config::{Circuit, Kind, Pbb, Role, Service},
    encap::Encap,
    evpn::{ActiveBinding, Engine, MacKey},
    proto::management as proto,
};

/// Returns one counter's sum over all workers.
pub(super) fn total(pe: &View, count: impl Fn(&Counters) -> &Count) -> u64 {
    pe.runtime.workers.iter().map(|worker| count(&worker.counters).get()).sum()
}

pub(super) fn ports(pe: &View) -> Vec<proto::Port> {
    let links = pe.runtime.links.get();
    let rows = pe.config.ports.iter().zip(&pe.runtime.ports).map(|(port, device)| {
        let Status { carrier, lacp } = pe.runtime.links.status(port.id);
        let falls_back = links.is_up(port.id) && pe.runtime.links.without_partner().is_up(port.id);
        let is_held = pe.engine.is_some_and(|engine| engine.is_held_down(port.id));
        proto::Port {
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
            missed: device
                .missed()
                .saturating_sub(pe.missed_before.get(usize::from(port.id)).copied().unwrap_or(0)),
            carrier: carrier.name().into(),
            host_interface: port.host_interface.clone(),
            interrupt: device.has_link_interrupt(),
            lacp: lacp.map(|lacp| if falls_back { "fallback" } else { lacp.state.name() }.into()),
            actor: lacp.map(|lacp| lacp.actor.to_string()),
            partner: lacp.and_then(|lacp| Some(lacp.partner?.to_string())),
            reason: match is_held {
                true => Some("the far end of its VPWS is down".into()),
                false => device.link_fault().filter(|_| !links.is_up(port.id)),
            },
        }
    });
    rows.collect()
}

/// Returns a remote end for a field that holds only SIDs.
fn as_sid(end: &Encap) -> Option<String> {
    end.label().is_none().then(|| end.to_string())
}

pub(super) fn circuits(pe: &View) -> Vec<proto::Circuit> {
    let links = pe.runtime.links.get();
    let row = |circuit: &Circuit| {
        let (id, service) = (circuit.id, pe.config.service(circuit.attachment.service)?);
        let (gate, backup) = pe.writer.egress(id)?;
        let reason = match backup {
            Some(_) if pe.writer.reaches_backup(id, links) => None,
            Some(_) => Some("no route to the backup has a live next hop".to_owned()),
            None => Some(why_unprotected(pe, id)),
        };
        let state = match (links.is_up(circuit.attachment.port), gate) {
            (_, Gate::Shut) => "shut",
            (false, _) | (_, Gate::Diverted) if reason.is_none() => "rerouting",
            (false, _) => "down",
            (true, Gate::Draining) => "draining",
            (true, Gate::Open) => "forwarding",
            (true, Gate::FloodBlocked) => "flood-blocked",
            (true, Gate::Blocked | Gate::Diverted) => "blocked",
        };
        Some(proto::Circuit {
            name: circuit.name.clone(),
            service: service.kind_name().into(),
            evi: service.evi,
            state: state.into(),
            protected: reason.is_none(),
            backup_sid: backup.as_ref().and_then(as_sid),
            backup: backup.map(|end| end.to_string()),
            isid: service.backbone().and(service.bridge_tag()),
            backbone_mac: (service.backbone().and(pe.config.backbone_mac(circuit.attachment.port)))
                .map(|mac| mac.to_string()),
            rx_packets: total(pe, |counters| &counters.circuit(id).rx),
            tx_packets: total(pe, |counters| &counters.circuit(id).tx),
            rerouted_packets: total(pe, |counters| &counters.circuit(id).rerouted),
            reason,
        })
    };
    pe.config.circuits.iter().filter_map(row).collect()
}

fn why_unprotected(pe: &View, circuit: CircuitId) -> String {
    let reason = pe.engine.and_then(|engine| engine.why_unprotected(circuit));
    reason.unwrap_or_else(|| "no backup_sid is configured".into())
}

/// Says how a MAC came into the table.
fn mac_origin(pe: &View, key: MacKey) -> &'static str {
    match pe.learning.entry(key) {
        _ if pe.learning.is_fixed(key) => "static",
        _ if pe.engine.is_some_and(|engine| engine.is_frozen(key)) => "duplicate",
        Some(_) => "learned",
        None if pe.learning.behind(key).is_some() => "learned",
        None => "evpn",
    }
}

/// The control thread copies only numbers here. The API's thread then sorts and formats the rows.
pub(super) fn macs(pe: &View) -> impl Iterator<Item = proto::Mac> + use<> {
    let (config, mut destinations, mut macs) = (pe.config.clone(), HashMap::new(), Vec::new());
    for (bridge, mac, entry) in pe.writer.macs() {
        if let MacEntry::Remote(id) = entry {
            destinations.entry(id).or_insert_with(|| (pe.writer.paths(id), pe.writer.behind(id)));
        }
        macs.push((bridge, mac, entry, mac_origin(pe, (bridge, mac))));
    }
    let sorted = std::iter::once(macs).flat_map(|mut macs| {
        macs.sort_unstable_by_key(|&(bridge, mac, ..)| (bridge, mac));
        macs
    });
    sorted.filter_map(move |(bridge, mac, entry, origin)| {
        let (circuit, ends, behind) = match entry {
            MacEntry::Local { circuit, .. } => {
                (Some(config.circuit(circuit)?.name.clone()), &[][..], None)
            }
            MacEntry::Remote(id) => {
                destinations.get(&id).map(|(ends, behind)| (None, &ends[..], *behind))?
            }
        };
        let service = config.service(bridge)?;
        Some(proto::Mac {
            evi: service.evi,
            ethernet_tag: service.bridge_tag(),
            mac: mac.to_string(),
            origin: origin.into(),
            circuit,
            backbone_mac: service.backbone().and(behind).map(|it| it.backbone_mac.to_string()),
            sids: ends.iter().filter_map(as_sid).collect(),
            tunnels: ends.iter().map(ToString::to_string).collect(),
        })
    })
}

pub(super) fn drops(pe: &View) -> Vec<proto::DropCount> {
    let row = |&reason: &DropReason| proto::DropCount {
        reason: reason.name().into(),
        packets: total(pe, |counters| counters.drops(reason)),
        meaning: reason.meaning().into(),
    };
    DropReason::ALL.iter().map(row).collect()
}

pub(super) fn workers(pe: &View) -> Vec<proto::Worker> {
    let rows = pe.config.dpdk.workers.iter().zip(&pe.runtime.workers).map(|(&cpu, worker)| {
        let counters = &worker.counters;
        let ports = || pe.config.ports.iter().map(|port| counters.port(port.id));
        proto::Worker {
            cpu: cpu as u32,
            received: ports().map(|port| port.rx.packets.get()).sum(),
            created: counters.created.get(),
            sent: ports().map(|port| port.tx.packets.get()).sum(),
            consumed: counters.consumed.get(),
            busy_ns: counters.busy_ns.get(),
            dropped: DropReason::ALL.iter().map(|&reason| counters.drops(reason).get()).sum(),
        }
    });
    rows.collect()
}

pub(super) fn buffers(pe: &View) -> Vec<proto::BufferPool> {
    let counts = pe.runtime.pools.iter().map(|pool| pool.count());
    counts.map(|(in_use, free)| proto::BufferPool { in_use, free }).collect()
}

pub(super) fn segments(pe: &View) -> Vec<proto::Segment> {
    let row = |circuit: &Circuit| {
        let (segment, status) = (pe.config.segment_of(circuit)?, pe.engine?.df_status(circuit)?);
        let candidates: Vec<String> = status.ranking.iter().map(ToString::to_string).collect();
        Some(proto::Segment {
            esi: segment.esi.to_string(),
            mode: segment.mode.name().into(),
            circuit: circuit.name.clone(),
            evi: pe.config.service(circuit.attachment.service)?.evi,
            role: status.role.into(),
            df: candidates.first().cloned(),
            bdf: candidates.get(1).cloned(),
            candidates,
            reason: status.reason,
        })
    };
    pe.config.circuits.iter().filter_map(row).collect()
}

pub(super) fn services(pe: &View) -> Vec<proto::Service> {
    let links = pe.runtime.links.get();
    let row = |service: &Service| {
        let instance = service.instance.as_ref();
        let circuits = || service.circuits.iter().filter_map(|&id| pe.config.circuit(id));
        let remotes = circuits().next().map(|circuit| pe.writer.paths(circuit.attachment.remote));
        let remotes = remotes.unwrap_or_default();
        let is_up = |circuit: &Circuit| {
            links.is_up(circuit.attachment.port)
                && pe.writer.egress(circuit.id).is_some_and(|(gate, _)| gate != Gate::Shut)
        };
        let reason = match circuits().find(|circuit| is_up(circuit)) {
            None if service.pbb() == Some(Pbb::Backbone) => None,
            None => Some("it has no circuit that is up".to_owned()),
            Some(circuit) => match service.kind {
                Kind::Vpws(_) if remotes.is_empty() => {
                    pe.engine.map(|engine| engine.why_no_far_end(circuit))
                }
                Kind::Vpws(_) | Kind::Bridge(_) | Kind::Vrf(_) => None,
            },
        };
        proto::Service {
            evi: service.evi,
            ethernet_tag: service.bridge_tag(),
            kind: service.kind_name().into(),
            transport: service.transport.name().into(),
            state: if reason.is_none() { "up" } else { "down" }.into(),
            rd: instance.map(|instance| instance.rd.to_string()),
            route_targets: instance
                .iter()
                .flat_map(|instance| &instance.route_targets)
                .map(ToString::to_string)
                .collect(),
            sid: service.label.sid().map(|sid| sid.to_string()).unwrap_or_default(),
            label: service.label.number(),
            circuits: circuits().map(|circuit| circuit.name.clone()).collect(),
            remote_sids: remotes.iter().filter_map(as_sid).collect(),
            remotes: remotes.iter().map(ToString::to_string).collect(),
            macs: service.bridge().map(|_| pe.writer.mac_count(service.id) as u64),
            reason,
        }
    };
    pe.config.services.iter().filter(|service| service.vrf().is_none()).map(row).collect()
}

pub(super) fn neighbors(pe: &View) -> impl Iterator<Item = proto::Neighbor> + use<> {
    let (config, neighbors) = (pe.config.clone(), pe.engine.map(Engine::bindings));
    neighbors.into_iter().flatten().filter_map(move |((bridge, ip), neighbor)| {
        let ActiveBinding { binding, origin, circuit, pe, .. } = neighbor;
        Some(proto::Neighbor {
            evi: config.service(bridge)?.evi,
            ethernet_tag: config.service(bridge)?.bridge_tag(),
            ip: ip.to_string(),
            mac: binding.mac.to_string(),
            origin: origin.into(),
            circuit: circuit.and_then(|id| config.circuit(id)).map(|circuit| circuit.name.clone()),
            pe: pe.map(|pe| pe.to_string()),
            router: binding.router,
        })
    })
}
