//! `[border]`: a node that passes MPLS routes between two autonomous systems, as their next hop
//! (RFC 4364 §10, option B).

use std::{net::IpAddr, path::Path, time::Duration};

use serde::Deserialize;

use super::{
    Config, evpn, file,
    route_client::{Kind, Settings},
    source::{Fault, require},
};
use crate::{bgp::Codepoints, encap::mpls};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    inside: file::RouteServer,
    outside: file::RouteServer,
    outside_next_hop: Option<file::Address>,
}

#[derive(Clone, Debug)]
pub(crate) struct Border {
    /// The inside, then the outside.
    pub sides: [Side; 2],
    /// How long a label outlives its last route, and then stays unused.
    pub stale_time: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Side {
    pub route_server: Settings,
    /// The next hop of the routes that we pass to this side.
    pub next_hop: IpAddr,
}

pub(super) fn check(
    file: &file::File,
    config: &Config,
    folder: &Path,
) -> Result<Option<Border>, Fault> {
    let Some(at) = &file.border else { return Ok(None) };
    let Table { inside, outside, outside_next_hop } = at.as_ref();
    let is_pe = file.evpn.is_some() || !file.bridge.is_empty() || !file.vpws.is_empty();
    require!(!is_pe, at, "a border has no [evpn] and no services: run those on another node");
    if let Some(label) = &file.node.as_ref().label {
        let first = mpls::SWAPPED.start();
        require!(
            label.as_ref().0 < *first,
            label,
            "a border swaps the labels from {first} up: use a lower one"
        );
    }
    for server in [inside, outside] {
        let is_ours = server.kind.0 == Kind::Sidestep;
        require!(is_ours, &server.address, "a border needs route servers of `kind = \"sidestep\"`");
    }
    let own = config.node.addresses.for_labels();
    let next_hops = [own, outside_next_hop.as_ref().map_or(own, |written| written.as_ref().0)];
    if let (Some(at), [_, next_hop]) = (outside_next_hop, &next_hops) {
        let mut of_ports = config.ports.iter().flat_map(|port| &port.addresses);
        let is_own = config.node.addresses.contains(*next_hop)
            || of_ports.any(|own| own.addr() == *next_hop);
        require!(is_own, at, "{next_hop} is no address of the node or of a port");
    }
    let servers = evpn::route_servers([inside, outside], Codepoints::default(), config, folder)?;
    let sides = servers
        .into_iter()
        .zip(next_hops)
        .map(|(route_server, next_hop)| Side { route_server, next_hop });
    let stale_times =
        [inside, outside].map(|server| server.stale_time.as_ref().map(|time| time.as_ref().0));
    let stale_time = stale_times.into_iter().flatten().max().unwrap_or(evpn::STALE_TIME);
    Ok(Vec::from_iter(sides).try_into().ok().map(|sides| Border { sides, stale_time }))
}
