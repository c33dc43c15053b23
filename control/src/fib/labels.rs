//! The SIDs, VNIs and MPLS labels that this PE's config gives it, and what each stands for.

use std::collections::BTreeSet;

use sidestep_dataplane::tables::{Families, Function, Meaning, Writer};

use crate::{
    config::{Circuit, Config, Kind, Service},
    encap::{Framing, Label, srv6::Behavior},
};

pub(crate) struct Own<'a> {
    pub label: Label,
    pub meaning: Meaning,
    /// `None` for the node's label.
    pub service: Option<&'a Service>,
    /// Where a reroute label leads, or the first circuit that an ESI label filters.
    pub circuit: Option<&'a Circuit>,
}

impl Own<'_> {
    pub fn role(&self) -> &'static str {
        match self.meaning {
            Meaning::Bridge(_) | Meaning::Vpws(_) | Meaning::Vrf(_) => "service",
            Meaning::Reroute(_) => "reroute",
            Meaning::Flood(_) => "flood",
            Meaning::SplitHorizon(_) => "esi",
            _ => "node",
        }
    }
}

/// Returns them service by service.
pub(crate) fn all(config: &Config) -> Vec<Own<'_>> {
    let (mut all, mut esi_labels) = (Vec::new(), BTreeSet::new());
    for service in config.services.iter() {
        let mut add = |label, meaning, circuit| {
            all.push(Own { label, meaning, service: Some(service), circuit })
        };
        match (&service.kind, service.circuits.first()) {
            // An I-component's frames come by the labels of its backbone.
            (Kind::Bridge(_), _) if service.backbone().is_some() => {}
            (Kind::Bridge(_), _) => add(service.label, Meaning::Bridge(service.id), None),
            (Kind::Vpws(_), Some(&circuit)) => add(service.label, Meaning::Vpws(circuit), None),
            (Kind::Vpws(_), None) => {}
            (Kind::Vrf(vrf), _) => {
                let labels =
                    [service.label].into_iter().chain(vrf.family_labels.into_iter().flatten());
                labels.for_each(|label| add(label, Meaning::Vrf(service.id), None));
            }
        }
        for circuit in service.circuits.iter().filter_map(|&id| config.circuit(id)) {
            if let Some(label) = circuit.reroute_label {
                add(label, Meaning::Reroute(circuit.id), Some(circuit));
            }
            if let Some(label) = circuit.esi_label.filter(|&label| esi_labels.insert(label)) {
                let meaning = Meaning::SplitHorizon(circuit.attachment.split_horizon_argument);
                add(Label::Mpls(label), meaning, Some(circuit));
            }
        }
        if let Some(domain) = service.bridge().filter(|domain| domain.flood_label != service.label)
            && service.backbone().is_none()
        {
            add(domain.flood_label, Meaning::Flood(service.id), None);
        }
    }
    let of_node = |label| Own {
        label: Label::Mpls(label),
        meaning: Meaning::Node,
        service: None,
        circuit: None,
    };
    all.extend(config.node.label.map(of_node));
    all
}

pub(super) fn install(writer: &mut Writer, config: &Config) {
    for Own { label, meaning, service, .. } in all(config) {
        let framing = service.map_or(Framing::default(), |service| service.framing);
        match label {
            Label::Vni(vni) => writer.add_vni(vni, meaning, framing),
            Label::Mpls(label) => writer.add_label(label, meaning, framing),
            Label::Sid(label) => {
                let Some(bits) = config.node.sids.and_then(|sids| sids.function_of(label.sid))
                else {
                    continue;
                };
                match (meaning, label.behavior) {
                    (Meaning::Bridge(bridge), _) => {
                        writer.add_function(bits, Function::Dt2uReroute(bridge))
                    }
                    (Meaning::Vpws(circuit), _) => {
                        writer.add_function(bits, Function::Dx2Reroute(circuit))
                    }
                    (Meaning::Flood(bridge), _) => {
                        writer.add_function(bits, Function::Dt2m(bridge))
                    }
                    (Meaning::Vrf(vrf), Behavior::Dt4) => {
                        writer.add_routed_sid(bits, vrf, Families::Ipv4)
                    }
                    (Meaning::Vrf(vrf), Behavior::Dt6) => {
                        writer.add_routed_sid(bits, vrf, Families::Ipv6)
                    }
                    (Meaning::Vrf(vrf), _) => writer.add_routed_sid(bits, vrf, Families::Both),
                    // A Reroute SID is its service's function with an argument.
                    _ => {}
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{tests::parse, tests_of_transports::PE};

    fn labels(config: &Config) -> Vec<String> {
        let line = |own: Own| format!("{} {:#x}", own.role(), own.label.number().unwrap());
        all(config).into_iter().map(line).collect()
    }

    /// Other PEs keep these while a PE restarts or is upgraded.
    #[test]
    fn derived_labels_and_vnis_never_change() {
        let expected = [
            "service 0x2774",
            "reroute 0xf01064",
            "service 0x3e60",
            "reroute 0x420c8",
            "esi 0x2f758",
            "flood 0x6e60",
            "service 0x3e61",
            "reroute 0x420c9",
            "flood 0x6e61",
            "service 0xd049",
            "reroute 0x4212c",
            "node 0x3e81",
        ];
        assert_eq!(labels(&parse(PE).unwrap()), expected);
    }

    #[test]
    fn a_new_service_moves_no_label_of_another() {
        let first =
            "[[bridge]]\nevi = 7\ntransport = 'mpls'\ncircuit = [{ port = 'ce-b', vlan = 7 }]\n";
        let more =
            labels(&parse(&PE.replacen("[[bridge]]", &format!("{first}[[bridge]]"), 1)).unwrap());
        assert!(labels(&parse(PE).unwrap()).iter().all(|label| more.contains(label)));
    }
}
