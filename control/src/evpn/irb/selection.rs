//! Choosing a prefix's paths, in two steps.
//!
//! Its routes give its `Ways`, which change only when those routes do. The ways give the paths,
//! by what many prefixes share: which PEs are alive and attached, and where each next hop is.

use std::{collections::BTreeSet, net::IpAddr};

use sidestep_dataplane::{
    tables::{Path, ServiceId},
    wire::Mac,
};
use smallvec::SmallVec;

use super::Local;
use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best, keep_best_by_bgp},
        route::{Esi, Nlri},
    },
    encap::Encap,
    evpn::{
        context::Context,
        keys::{IpKey, PrefixKey},
        paths,
        rib::{Origin, RibKey, Route},
    },
};

/// The most paths that one prefix is spread over.
const MAX_PATHS: usize = 64;
/// How many sets of equally good routes are kept for one prefix. The later ones are its fallbacks.
const MAX_RANKS: u8 = 4;

/// What one route says of the way to its prefix.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    /// The VRF of a PE. A host's route also names its segment.
    Pe { pe: Origin, esi: Esi, to: Encap, router_mac: Option<Mac> },
    /// The VRF of a router that a static route names, with its Router's MAC.
    Static(Encap, Option<Mac>),
    /// An overlay index, and the PE that has advertised it.
    Index(Index, IpAddr),
}

/// The overlay indexes of RFC 9136 §3.2.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Index {
    GatewayIp(IpAddr),
    /// With the MAC of the next hop on that segment.
    Segment(Esi, Mac),
    Mac(Mac),
}

/// Everything about one prefix that decides its paths.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ways {
    pub vrf: ServiceId,
    /// The next hops of its static route.
    next_hops: SmallVec<[IpAddr; 1]>,
    /// Each with the rank of its route, of which 0 is the best.
    remote: SmallVec<[(u8, Way); 2]>,
}

/// Something that the paths of some `Ways` follow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dependency {
    Pe(IpAddr),
    Segment(Esi),
    Host(IpKey),
    Mac(Mac),
}

impl Ways {
    /// Takes the MAC/IP routes that name a host's latest site. Proxy routes count like any other, and
    /// the ESI gives no further path (proxy MAC-IP draft §3.4).
    pub fn to_host(cx: &Context, (vrf, prefix): PrefixKey) -> Self {
        let all = cx.rib.entries(RibKey::Prefix(vrf, prefix));
        let of_hosts = all.filter(|(nlri, _)| matches!(nlri, Nlri::MacIp { .. }));
        let mut routes: Candidates<_> = of_hosts.map(|(_, route)| route).collect();
        keep_best(Rules::MacIp, &mut routes, |route| route.criteria());
        if let Some(&best) = routes.iter().min_by_key(|route| route.origin()) {
            routes.retain(|route| cx.rib.is_same_site(route, best));
        }
        Self::of(
            vrf,
            SmallVec::new(),
            routes.into_iter().filter_map(|route| Some((0, to_pe(route, route.esi)?))),
        )
    }

    /// A host's own route wins over an IP prefix route for its address.
    pub fn to_prefix(
        cx: &Context,
        key @ (vrf, prefix): PrefixKey,
        next_hops: SmallVec<[IpAddr; 1]>,
    ) -> Self {
        let all: Candidates<_> = cx.rib.entries(RibKey::Prefix(vrf, prefix)).collect();
        if all.iter().any(|(nlri, _)| matches!(nlri, Nlri::MacIp { .. })) {
            return Self { next_hops, ..Self::to_host(cx, key) };
        }
        let mut rest: Candidates<_> = all
            .into_iter()
            .filter_map(|(_, route)| Some((way_of(route)?, route.preference)))
            .collect();
        let mut remote = Candidates::new();
        for rank in 0..MAX_RANKS {
            let mut best = rest.clone();
            if best.len() > 1 {
                keep_best_by_bgp(&mut best, |&(_, preference)| preference);
            }
            rest.retain(|route| !best.contains(route));
            remote.extend(best.into_iter().map(|(way, _)| (rank, way)));
            if rest.is_empty() {
                break;
            }
        }
        Self::of(vrf, next_hops, remote.into_iter())
    }

    pub fn to_routers(vrf: ServiceId, routers: &[(Encap, Option<Mac>)]) -> Self {
        Self::of(vrf, SmallVec::new(), routers.iter().map(|&(to, mac)| (0, Way::Static(to, mac))))
    }

    fn of(
        vrf: ServiceId,
        next_hops: SmallVec<[IpAddr; 1]>,
        remote: impl Iterator<Item = (u8, Way)>,
    ) -> Self {
        let mut remote: SmallVec<_> = remote.collect();
        remote.sort_unstable();
        remote.dedup();
        Self { vrf, next_hops, remote }
    }

    pub fn is_empty(&self) -> bool {
        self.next_hops.is_empty() && self.remote.is_empty()
    }

    pub fn dependencies(&self) -> impl Iterator<Item = Dependency> {
        let of_remote = self.remote.iter().flat_map(|&(_, way)| match way {
            Way::Pe { pe, esi, .. } => [
                Some(Dependency::Pe(pe.next_hop)),
                (!esi.is_reserved()).then_some(Dependency::Segment(esi)),
            ],
            Way::Static(..) => [None; 2],
            Way::Index(index, pe) => [
                Some(Dependency::Pe(pe)),
                Some(match index {
                    Index::GatewayIp(address) => Dependency::Host((self.vrf, address)),
                    Index::Segment(esi, _) => Dependency::Segment(esi),
                    Index::Mac(mac) => Dependency::Mac(mac),
                }),
            ],
        });
        let of_own = self.next_hops.iter().map(|&address| Dependency::Host((self.vrf, address)));
        of_own.chain(of_remote.flatten())
    }

    /// A static route whose next hops are all silent gives way to another PE's route. Without one, it
    /// stays, so that its packets go on asking for those next hops.
    pub fn paths(&self, cx: &Context, local: &Local) -> Vec<Path> {
        let to_next_hop = |&address: &IpAddr| match local.hosts.get(&(self.vrf, address)) {
            Some(&(bridge, host)) => Some(Path::Bridged { bridge, mac: host.mac }),
            None => Some(Path::Unresolved {
                bridge: cx.config.vrf(self.vrf)?.bridge_of(address)?,
                address,
            }),
        };
        let is_alive = |address: &&IpAddr| local.is_next_hop_alive((self.vrf, **address));
        let mut paths =
            Vec::from_iter(self.next_hops.iter().filter(is_alive).filter_map(to_next_hop));
        for equals in self.remote.chunk_by(|a, b| a.0 == b.0) {
            if paths.is_empty() {
                let ways = equals.iter().map(|&(_, way)| way);
                paths = paths_to_pes(cx, ways.clone());
                paths.extend(self.other_paths(cx, local, ways));
            }
        }
        if paths.is_empty() {
            paths.extend(self.next_hops.iter().filter_map(to_next_hop));
        }
        paths.truncate(MAX_PATHS);
        paths
    }

    /// An overlay index counts only while the PE that has advertised it can be reached.
    fn other_paths(
        &self,
        cx: &Context,
        local: &Local,
        ways: impl Iterator<Item = Way>,
    ) -> Vec<Path> {
        let (mut paths, mut indexes) = (Vec::new(), BTreeSet::new());
        for way in ways {
            match way {
                Way::Static(to, router_mac) => paths.push(Path::Routed { to, router_mac }),
                Way::Index(index, pe)
                    if !cx.rib.liveness(pe).has_failed() && !cx.rib.is_unrouted(pe) =>
                {
                    indexes.insert(index);
                }
                Way::Index(..) | Way::Pe { .. } => {}
            }
        }
        paths.extend(
            indexes.into_iter().filter_map(|index| self.resolve(cx, local, index)).flatten(),
        );
        paths
    }

    /// Returns `None` until a route, or a host of our own, says where the index is.
    fn resolve(&self, cx: &Context, local: &Local, index: Index) -> Option<Vec<Path>> {
        let mut bridges = cx.config.vrf(self.vrf)?.bridges.iter().copied();
        match index {
            Index::GatewayIp(address) => {
                let host = local.hosts.get(&(self.vrf, address));
                host.map(|&(bridge, host)| vec![Path::Bridged { bridge, mac: host.mac }])
            }
            Index::Mac(mac) => bridges
                .find(|&bridge| {
                    local.macs.contains(&(bridge, mac))
                        || cx.rib.routes(RibKey::Mac(bridge, mac)).next().is_some()
                })
                .map(|bridge| vec![Path::Bridged { bridge, mac }]),
            Index::Segment(esi, mac) => bridges.find_map(|bridge| {
                if cx.circuit_on(esi, bridge).is_some() {
                    return Some(vec![Path::Bridged { bridge, mac }]);
                }
                let pes = paths::paths_by_aliasing(cx, esi, bridge).into_iter();
                Some(pes.map(|to| Path::BySegment { bridge, mac, to }).collect())
                    .filter(|it: &Vec<_>| !it.is_empty())
            }),
        }
    }
}

fn paths_to_pes(cx: &Context, ways: impl Iterator<Item = Way>) -> Vec<Path> {
    let mut usable = Candidates::new();
    for way in ways {
        if let Way::Pe { pe, esi, to, router_mac } = way
            && !cx.rib.liveness(pe.next_hop).has_failed()
        {
            // A PE that has left the host's segment can only reroute, and one that the underlay
            // has no route to needs a detour. Either is used if no other is left.
            let has_left = !esi.is_reserved() && cx.rib.best_of(pe, RibKey::PerEs(esi)).is_none();
            usable.push((
                (cx.rib.is_unrouted(pe.next_hop), has_left),
                esi,
                Path::Routed { to, router_mac },
            ));
        }
    }
    let least = usable.iter().map(|&(handicap, ..)| handicap).min();
    usable.retain(|(handicap, ..)| Some(*handicap) == least);
    // On a ring, a host is behind one PE (L2GW draft §5).
    if usable.first().is_some_and(|&(_, esi, _)| paths::is_ring(cx, esi)) {
        usable.truncate(1);
    }
    usable.into_iter().map(|(.., path)| path).collect()
}

/// Reads an IP prefix route by Table 1 of RFC 9136.
fn way_of(route: &Route) -> Option<Way> {
    let index = match (route.gateway_ip, route.vrf_label) {
        (Some(gateway), _) => Index::GatewayIp(gateway),
        _ if !route.esi.is_reserved() => Index::Segment(route.esi, route.router_mac?),
        (None, Some(_)) => return to_pe(route, Esi::default()),
        (None, None) => Index::Mac(route.router_mac?),
    };
    Some(Way::Index(index, route.next_hop))
}

fn to_pe(route: &Route, esi: Esi) -> Option<Way> {
    Some(Way::Pe { pe: route.origin(), esi, to: route.vrf_encap()?, router_mac: route.router_mac })
}
