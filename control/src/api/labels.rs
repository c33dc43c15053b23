//! The rows of `show sids` and `show labels`.

use sidestep_dataplane::{
    tables::Meaning,
    telemetry::counters::{Counters, Traffic},
};

use super::{View, show::total};
use crate::{
    config::Service,
    encap::{Encap, Label},
    fib::labels::{self, Own},
    proto::management as proto,
};

/// Returns the packets and bytes of a label that names a service.
fn traffic(pe: &View, own: &Own) -> Option<(u64, u64)> {
    let sum = |row: &dyn Fn(&Counters) -> &Traffic| {
        (total(pe, |counters| &row(counters).packets), total(pe, |counters| &row(counters).bytes))
    };
    let service = own.service?.id;
    match own.meaning {
        Meaning::Bridge(_) | Meaning::Vpws(_) | Meaning::Vrf(_) => {
            Some(sum(&|counters| &counters.service(service).service_sid))
        }
        Meaning::Flood(_) => Some(sum(&|counters| &counters.service(service).flood_sid)),
        Meaning::Reroute(circuit) => Some(sum(&|counters| &counters.circuit(circuit).reroute_sid)),
        _ => None,
    }
}

pub(super) fn sids(pe: &View) -> Vec<proto::Sid> {
    let of_service = |own: Own| {
        let (service, (packets, bytes)) = own.service.zip(traffic(pe, &own))?;
        Some(proto::Sid {
            sid: own.label.sid()?.to_string(),
            behavior: match (own.meaning, own.label.srv6()?.behavior.name()) {
                (Meaning::Reroute(_), base) => format!("{base}.Reroute"),
                (_, name) => name.into(),
            },
            evi: service.evi,
            circuit: own.circuit.map(|circuit| circuit.name.clone()),
            packets,
            bytes,
        })
    };
    let ends = pe.config.sids.iter().filter_map(|sid| {
        let function = sid.endpoint.function;
        Some(proto::Sid {
            sid: pe.config.node.sids?.locator.sid(function, 0).to_string(),
            behavior: sid.behavior_name(),
            evi: 0,
            circuit: None,
            packets: total(pe, |counters| &counters.endpoint(function).packets),
            bytes: total(pe, |counters| &counters.endpoint(function).bytes),
        })
    });
    labels::all(pe.config).into_iter().filter_map(of_service).chain(ends).collect()
}

pub(super) fn labels(pe: &View) -> Vec<proto::Label> {
    let of_config = |own: Own| {
        let is_of_segment = matches!(own.meaning, Meaning::SplitHorizon(_));
        let (service, (packets, bytes)) =
            (own.service.filter(|_| !is_of_segment), traffic(pe, &own).unzip());
        Some(proto::Label {
            label: own.label.number()?,
            kind: if let Label::Vni(_) = own.label { "vni" } else { "mpls" }.into(),
            role: own.role().into(),
            evi: service.map(|service| service.evi),
            ethernet_tag: service.and_then(Service::bridge_tag),
            circuit: own.circuit.map(|circuit| match is_of_segment {
                true => pe.config.port_name(circuit.attachment.port).into(),
                false => circuit.name.clone(),
            }),
            to: None,
            packets,
            bytes,
        })
    };
    let swaps = pe.border.into_iter().flat_map(|border| border.iter()).map(|(label, target)| {
        proto::Label {
            label,
            kind: "mpls".into(),
            role: "swap".into(),
            to: Some(Encap::mpls(target.next_hop, target.label).to_string()),
            ..proto::Label::default()
        }
    });
    labels::all(pe.config).into_iter().filter_map(of_config).chain(swaps).collect()
}
