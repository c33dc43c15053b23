//! Checks how each service finds the other PEs: by its EVI's routes, or by the SIDs of a static
//! config.

use std::collections::HashMap;

use smallvec::SmallVec;
use toml::Spanned;

use super::{
    Config, Evpn, Kind, Segment, Service,
    evpn::NEEDS_OWN_SERVER,
    file,
    source::{Fault, on, refuse_keys, require, span},
    values::{FromText, Text},
};
use crate::bgp::route::{Rd, RouteTarget};

/// With more, a route might not fit one UPDATE.
const MAX_ROUTE_TARGETS: usize = 64;

/// An EVPN instance (EVI), as BGP names it. The Ethernet Tag is not here but in each service.
#[derive(Clone, Debug)]
pub(crate) struct Instance {
    pub rd: Rd,
    /// Each is both exported and imported.
    pub route_targets: SmallVec<[RouteTarget; 1]>,
}

pub(super) fn check(file: &file::File, config: &mut Config) -> Result<(), Fault> {
    let Some(evpn) = &config.evpn else { return check_static(file) };
    refuse_static_keys(file)?;
    let mut taken = HashMap::new();
    let mut instances = Vec::new();
    let mut add = |evi: &file::Evi, service: &Service, instance: Instance| {
        let (rd, other) =
            (instance.rd, taken.insert((instance.rd, service.ethernet_tag()), service.evi));
        if let Some(other) = other {
            let key = match service.kind {
                Kind::Bridge(_) | Kind::Vrf(_) => "rd",
                Kind::Vpws(_) => "local_id",
            };
            return Err(Fault::at(
                evi,
                format!("EVI {other} has the same routes under RD {rd}: change `{key}`"),
            ));
        }
        require!(
            evpn.borders.is_empty()
                || !service.transport.is_mpls()
                || rd.address() == Some(evpn.router_id),
            evi,
            "behind a border, only the RD tells whose a route is: start `rd` with {}, the `router_id`",
            evpn.router_id
        );
        instances.push(instance);
        Ok(())
    };
    // The services are in the order of the file: the bridges, the VPWS, the VRFs, and the I-components.
    for (bridge, service) in file.bridge.iter().zip(config.services.iter()) {
        add(&bridge.evi, service, instance(evpn, &bridge.evi, &bridge.rd, &bridge.route_targets)?)?;
    }
    let mut far_ends = HashMap::new();
    for (vpws, service) in file.vpws.iter().zip(config.services.iter().skip(file.bridge.len())) {
        let (Some(_), Some(remote)) = (&vpws.local_id, &vpws.remote_id) else {
            return Err(Fault::at(&vpws.evi, "a VPWS needs a `local_id` and a `remote_id`"));
        };
        if !evpn.carries_all_communities {
            let circuit = service.circuits.first().and_then(|&id| config.circuit(id));
            let segment = circuit.and_then(|circuit| config.segment_of(circuit));
            require!(
                !segment.is_some_and(Segment::elects_one),
                &vpws.circuit.port,
                "a VPWS on a single-active segment {NEEDS_OWN_SERVER}"
            );
            refuse_keys([("mtu_check", on(&vpws.mtu_check))], NEEDS_OWN_SERVER)?;
        }
        let instance = instance(evpn, &vpws.evi, &vpws.rd, &vpws.route_targets)?;
        for &target in &instance.route_targets {
            let other = far_ends.insert((target, remote.as_ref().0), service.id);
            require!(
                other.is_none_or(|other| other == service.id),
                remote,
                "another VPWS with route target {target} has this far end: change `remote_id`"
            );
        }
        add(&vpws.evi, service, instance)?;
    }
    for (vrf, (service, _)) in file.vrf.iter().zip(config.vrfs()) {
        add(&vrf.evi, service, instance(evpn, &vrf.evi, &vrf.rd, &vrf.route_targets)?)?;
    }
    config
        .services
        .iter_mut()
        .zip(instances)
        .for_each(|(service, instance)| service.instance = Some(instance));
    let components = config.services.iter().filter(|service| service.backbone().is_some());
    for (table, id) in file.pbb.iter().zip(Vec::from_iter(components.map(|service| service.id))) {
        let backbone = config.backbone_of(id).and_then(|backbone| config.instance(backbone));
        let (isid, instance) = (table.isid.as_ref().0, backbone.map(|(_, it)| it.clone()));
        if let Some(evi) = instance.as_ref().and_then(|it| taken.get(&(it.rd, isid))) {
            let why = format!("EVI {evi} has the backbone's RD, and this tag: change its `rd`");
            return Err(Fault::at(&table.isid, why));
        }
        if let Some(service) = config.services.get_mut(id) {
            service.instance = instance;
        }
    }
    Ok(())
}

fn instance(
    evpn: &Evpn,
    evi: &file::Evi,
    rd: &Option<Spanned<Text<Rd>>>,
    route_targets: &Option<file::RouteTargets>,
) -> Result<Instance, Fault> {
    fn derived<T: FromText>(
        from: impl std::fmt::Display,
        evi: &file::Evi,
        key: &str,
    ) -> Result<T, Fault> {
        let text = format!("{from}:{}", evi.as_ref().0);
        T::from_text(&text).ok_or_else(|| {
            Fault::at(evi, format!("{text} does not fit in six bytes: write `{key}`"))
        })
    }
    let rd = match rd {
        Some(rd) => rd.as_ref().0,
        None => derived(evpn.router_id, evi, "rd")?,
    };
    let route_targets = match route_targets {
        Some(written) => {
            let fits = (1..=MAX_ROUTE_TARGETS).contains(&written.as_ref().len());
            require!(fits, written, "list from 1 to {MAX_ROUTE_TARGETS} route targets");
            written.as_ref().iter().map(|target| target.0).collect()
        }
        None => [derived(evpn.asn, evi, "route_targets")?].into(),
    };
    Ok(Instance { rd, route_targets })
}

fn circuits(file: &file::File) -> impl Iterator<Item = &file::Circuit> {
    let of_bridges = file.bridge.iter().flat_map(|bridge| &bridge.circuit);
    let of_components = file.pbb.iter().flat_map(|component| &component.circuit);
    of_bridges.chain(of_components).chain(file.vpws.iter().map(|vpws| &vpws.circuit))
}

fn refuse_static_keys(file: &file::File) -> Result<(), Fault> {
    const WHY: &str = "is for a PE without [evpn], which finds this out by itself: remove it";
    for bridge in &file.bridge {
        let remote_macs = bridge.remote_macs.first().map(|remote| remote.mac.span());
        refuse_keys([("flood_sids", span(&bridge.flood_sids)), ("remote_macs", remote_macs)], WHY)?;
    }
    for vpws in &file.vpws {
        refuse_keys([("remote_sid", span(&vpws.remote_sid))], WHY)?;
    }
    circuits(file).try_for_each(|circuit| {
        let keys = [
            ("backup_sid", span(&circuit.backup_sid)),
            ("flood_sids", span(&circuit.flood_sids)),
            ("split_horizon_argument", span(&circuit.split_horizon_argument)),
            ("blocked", on(&circuit.blocked)),
            ("flood_blocked", on(&circuit.flood_blocked)),
        ];
        refuse_keys(keys, WHY)
    })
}

fn check_static(file: &file::File) -> Result<(), Fault> {
    const WHY: &str = "needs [evpn] and a [route_server]";
    for bridge in &file.bridge {
        let keys = [
            ("rd", span(&bridge.rd)),
            ("route_targets", span(&bridge.route_targets)),
            ("proxy_arp", on(&bridge.proxy_arp)),
            ("neighbor_limit", span(&bridge.neighbor_limit)),
            ("neighbor_age", span(&bridge.neighbor_age)),
            ("advertise_color", span(&bridge.advertise_color)),
        ];
        refuse_keys(keys, WHY)?;
    }
    for vpws in &file.vpws {
        let keys = [
            ("rd", span(&vpws.rd)),
            ("route_targets", span(&vpws.route_targets)),
            ("local_id", span(&vpws.local_id)),
            ("remote_id", span(&vpws.remote_id)),
            ("mtu_check", span(&vpws.mtu_check)),
            ("advertise_color", span(&vpws.advertise_color)),
        ];
        refuse_keys(keys, WHY)?;
        require!(
            vpws.remote_sid.is_some(),
            &vpws.evi,
            "this VPWS leads nowhere: give it a `remote_sid`"
        );
    }
    circuits(file).try_for_each(|circuit| {
        let keys = [
            ("election_tag", span(&circuit.election_tag)),
            ("neighbor_limit", span(&circuit.neighbor_limit)),
        ];
        refuse_keys(keys, WHY)
    })
}
