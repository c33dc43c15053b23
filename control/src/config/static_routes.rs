//! `[[vrf.route]]`: the static routes of a VRF. Several tables for one prefix give it several paths.

use std::net::IpAddr;

use serde::Deserialize;
use sidestep_dataplane::{tables::ServiceId, wire::Mac};
use smallvec::{SmallVec, smallvec};
use toml::Spanned;

use super::{
    Config, file,
    remotes::Remotes,
    source::{Fault, is_set, refuse_keys, require, span},
    values::Text,
    vrfs::vrf_mut,
};
use crate::encap::{Encap, Transport};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    prefix: file::IpPrefix,
    via: Option<file::Address>,
    to: Option<file::Remote>,
    router_mac: Option<Spanned<Text<Mac>>>,
    discard: Option<file::Flag>,
}

#[derive(Debug)]
pub(crate) enum StaticRoute {
    /// To hosts in the VRF's subnets.
    Via(SmallVec<[IpAddr; 1]>),
    /// To the VRFs of other routers, each with its Router's MAC on VXLAN. It is not advertised.
    To(Vec<(Encap, Option<Mac>)>),
    Discard,
}

pub(super) fn add(config: &mut Config, id: ServiceId, table: &Table) -> Result<(), Fault> {
    let (at, prefix) = (&table.prefix, table.prefix.as_ref().0);
    require!(prefix == prefix.trunc(), at, "this has host bits: write \"{}\"", prefix.trunc());
    let route = check(config, id, table)?;
    let Some(vrf) = vrf_mut(config, id) else { return Ok(()) };
    require!(
        !vrf.subnets.contains_key(&prefix),
        at,
        "this is a gateway's subnet: remove the route"
    );
    if let Some(via) = &table.via {
        vrf.prefixes_via.entry(via.as_ref().0).or_default().push(prefix);
    }
    match (vrf.routes.get_mut(&prefix), route) {
        (None, route) => _ = vrf.routes.insert(prefix, route),
        (Some(StaticRoute::Via(all)), StaticRoute::Via(new))
            if new.iter().all(|it| !all.contains(it)) =>
        {
            all.extend(new)
        }
        (Some(StaticRoute::To(all)), StaticRoute::To(new))
            if new.iter().all(|it| !all.contains(it)) =>
        {
            all.extend(new)
        }
        _ => {
            return Err(Fault::at(
                at,
                format!("{prefix} has this route already, or one of another kind"),
            ));
        }
    }
    Ok(())
}

fn check(config: &Config, id: ServiceId, table: &Table) -> Result<StaticRoute, Fault> {
    let (prefix, service) = (table.prefix.as_ref().0, config.service(id));
    let needs_mac =
        table.to.is_some() && service.is_some_and(|it| it.transport == Transport::Vxlan);
    if !needs_mac {
        refuse_keys(
            [("router_mac", span(&table.router_mac))],
            "is for a route with `to`, on VXLAN",
        )?;
    }
    match (&table.via, table.to.as_ref().zip(service), is_set(&table.discard)) {
        (Some(at), None, false) => {
            let via = at.as_ref().0;
            require!(
                via.is_ipv4() == prefix.addr().is_ipv4(),
                at,
                "{via} is not of the family of {prefix}"
            );
            let bridge = config.vrf(id).and_then(|vrf| vrf.bridge_of(via));
            require!(
                bridge.is_some_and(|bridge| config.gateway_of_host((bridge, via)).is_some()),
                at,
                "{via} is no host in a subnet of this VRF: see the `gateway` of its bridges"
            );
            Ok(StaticRoute::Via(smallvec![via]))
        }
        (None, Some((to, service)), false) => {
            let router_mac = table.router_mac.as_ref().map(|mac| mac.as_ref().0);
            require!(
                !needs_mac || router_mac.is_some(),
                to,
                "on VXLAN, add the other router's `router_mac`"
            );
            Ok(StaticRoute::To(vec![(Remotes { config, service }.unicast(to)?, router_mac)]))
        }
        (None, None, true) => Ok(StaticRoute::Discard),
        _ => Err(Fault::at(&table.prefix, "a route has one of `via`, `to` and `discard = true`")),
    }
}
