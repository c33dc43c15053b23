//! The rows of `show vrfs` and `show ip-routes`, and a VRF's route in the words of `trace`.

use std::{collections::HashMap, net::IpAddr};

use sidestep_dataplane::tables::{Path, PathsId, ServiceId, Target};

use super::{View, show::total};
use crate::{
    config::{Config, StaticRoute},
    proto::management as proto,
};

pub(super) fn vrfs(pe: &View) -> Vec<proto::Vrf> {
    let rows = pe.config.vrfs().filter_map(|(service, vrf)| {
        let instance = service.instance.as_ref()?;
        let gateways = vrf.bridges.iter().filter_map(|&bridge| pe.config.gateway(bridge));
        let [ipv4_routes, ipv6_routes] =
            pe.writer.prefix_counts(service.id).map(|count| count as u64);
        Some(proto::Vrf {
            name: vrf.name.clone(),
            evi: service.evi,
            transport: service.transport.name().into(),
            rd: instance.rd.to_string(),
            route_targets: instance.route_targets.iter().map(ToString::to_string).collect(),
            sid: service.label.sid().map(|sid| sid.to_string()),
            label: service.label.number(),
            router_mac: vrf.router_mac.map(|mac| mac.to_string()),
            gateways: gateways.flat_map(|it| &it.addresses).map(ToString::to_string).collect(),
            ipv4_routes,
            ipv6_routes,
            routed_packets: total(pe, |counters| counters.routed(service.id)),
        })
    });
    rows.collect()
}

/// The control thread copies only numbers here. The API's thread then formats the rows.
pub(super) fn ip_routes(pe: &View) -> impl Iterator<Item = proto::IpRoute> + use<> {
    let (config, mut shared, mut routes) = (pe.config.clone(), HashMap::new(), Vec::new());
    for vrf in pe.config.vrfs().map(|(service, _)| service.id) {
        for (prefix, target) in pe.writer.prefixes(vrf) {
            if let Target::Paths(id) | Target::Host { symmetric: Some(id), .. } = target {
                shared.entry((vrf, id)).or_insert_with(|| pe.writer.vrf_paths(vrf, id));
            }
            routes.push((vrf, prefix, target));
        }
    }
    routes.into_iter().filter_map(move |(id, prefix, target)| {
        let (vrf, paths_of) =
            (config.vrf(id)?, |paths| shared.get(&(id, paths)).cloned().unwrap_or_default());
        let leads_to_pes =
            |paths| paths_of(paths).iter().any(|path| matches!(path, Path::Routed { .. }));
        let origin = match target {
            Target::Gateway => "gateway",
            Target::Subnet(_) => "connected",
            Target::Host { .. } => "host",
            Target::Paths(paths) => match vrf.routes.get(&prefix) {
                Some(StaticRoute::Via(_)) if leads_to_pes(paths) => "evpn",
                Some(_) => "static",
                None => "evpn",
            },
            _ => "static",
        };
        let (vrf, prefix, paths) =
            (vrf.name.clone(), prefix.to_string(), describe(&config, target, paths_of));
        Some(proto::IpRoute { vrf, prefix, origin: origin.into(), paths })
    })
}

/// Returns the step of a trace in which a VRF looks an address up.
pub(super) fn lookup_step(pe: &View, id: ServiceId, address: IpAddr) -> Option<String> {
    let name = &pe.config.vrf(id)?.name;
    Some(match pe.writer.lookup(id, address) {
        None => format!("VRF {name} has no route to {address}"),
        Some((prefix, target)) => {
            let paths =
                describe(pe.config, target, |paths| pe.writer.vrf_paths(id, paths)).join(", ");
            format!("VRF {name} routes {address} by {prefix}: {paths}")
        }
    })
}

fn describe(
    config: &Config,
    target: Target,
    paths_of: impl Fn(PathsId) -> Vec<Path>,
) -> Vec<String> {
    let evi = |bridge| config.service(bridge).map_or(0, |service| service.evi);
    let paths = match target {
        Target::Gateway => return vec!["this PE".into()],
        Target::Subnet(bridge) => return vec![format!("bridge {}", evi(bridge))],
        Target::Host { symmetric: Some(id), .. }
            if let paths = paths_of(id)
                && !paths.is_empty() =>
        {
            paths
        }
        Target::Host { bridge, mac, .. } => vec![Path::Bridged { bridge, mac }],
        Target::Paths(id) => paths_of(id),
        _ => return vec!["discard".into()],
    };
    let text = |path: Path| match path {
        Path::Routed { to, .. } => Some(to.to_string()),
        Path::Bridged { bridge, mac } => Some(format!("{mac} in bridge {}", evi(bridge))),
        Path::BySegment { bridge, mac, to } => {
            Some(format!("{mac} in bridge {} at {to}", evi(bridge)))
        }
        Path::Unresolved { bridge, address } => {
            Some(format!("{address} in bridge {}, unresolved", evi(bridge)))
        }
        _ => None,
    };
    paths.into_iter().filter_map(text).collect()
}
