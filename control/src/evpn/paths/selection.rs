//! Choosing paths from routes: aliasing, backup paths and mass withdrawal (rfc7432bis §8.2, §8.4).

use std::cmp::Reverse;

use sidestep_dataplane::{
    tables::{Behind, ServiceId, ServiceKind},
    wire::Mac,
};
use smallvec::SmallVec;

use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best, keep_best_by_bgp, keep_highest},
        route::{Esi, Layer2, Nlri, Redundancy},
    },
    config::{Circuit, Kind},
    encap::Encap,
    evpn::{
        context::Context,
        keys::MacKey,
        rib::{Origin, Rib, RibKey, Route},
    },
};

/// A PE, and how frames are sent to it.
type Path = (Origin, Encap);

/// Everything that decides the paths to a remote MAC.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Site {
    /// The first field, so that all sites of one segment sort together.
    pub esi: Esi,
    pub bridge: ServiceId,
    /// The PEs that advertise the MAC, by ascending address.
    pub pes: SmallVec<[Path; 2]>,
    /// With PBB-EVPN, the routes of this B-MAC decide instead. The ESI is then `Esi::MAX`.
    pub behind: Option<Behind>,
}

impl Site {
    /// Returns the site that sorts first among those of this segment and bridge.
    pub fn first(esi: Esi, bridge: ServiceId) -> Self {
        Self { esi, bridge, pes: SmallVec::new(), behind: None }
    }

    pub fn behind(bridge: ServiceId, behind: Behind) -> Self {
        Self { behind: Some(behind), ..Self::first(Esi::MAX, bridge) }
    }
}

/// Returns the site that a MAC's best route names, with each PE that has an equally good route.
pub(super) fn site_of(cx: &Context, (bridge, mac): MacKey, best: &Route) -> Site {
    let is_same_site = |route: &&Route| cx.rib.is_same_site(route, best);
    let mut routes: Candidates<_> =
        cx.rib.routes(RibKey::Mac(bridge, mac)).filter(is_same_site).collect();
    // Within one segment the sticky bit is ignored. A PE that has learned the MAC reaches it just
    // as well as one that has it in its config.
    keep_best(Rules::MacIp, &mut routes, |route| {
        let mut criteria = route.criteria();
        criteria.mobility.sticky = false;
        criteria
    });
    let mut pes: SmallVec<_> = routes.into_iter().filter_map(path).collect();
    pes.sort();
    pes.dedup_by_key(|&mut (pe, _)| pe);
    Site { pes, ..Site::first(best.esi, bridge) }
}

pub(super) fn paths_to(cx: &Context, site: &Site) -> Vec<Encap> {
    if let Some(behind) = site.behind {
        return paths_to_backbone_mac(cx, site.bridge, behind.backbone_mac);
    }
    let agrees = |pe| cx.framing_fault(site.bridge, pe, None).is_none();
    let pes: SmallVec<[Path; 2]> = site.pes.iter().copied().filter(|&(pe, _)| agrees(pe)).collect();
    if site.esi.is_reserved() {
        return pes.iter().take(1).map(|&(_, encap)| encap).collect();
    }
    let per_evi = cx.rib.best_of_each_pe(RibKey::PerEvi(site.esi, site.bridge));
    paths_to_segment(
        &cx.rib,
        site.esi,
        &pes,
        per_evi.into_iter().filter(|route| agrees(route.origin())),
    )
}

/// A B-MAC needs no A-D route, and its sequence number marks a flush and no move (RFC 7623 §5.1, §5.7).
/// A PE that has failed, or lacks the I-SID, is no path. If none is left the frames are flooded, and
/// so reach whoever is DF by now.
fn paths_to_backbone_mac(cx: &Context, bridge: ServiceId, mac: Mac) -> Vec<Encap> {
    let backbone = cx.config.backbone_of(bridge).unwrap_or(bridge);
    let has_isid = |pe| {
        let route = cx.rib.best_of(pe, RibKey::Flood(bridge));
        bridge == backbone || route.is_some() && cx.framing_fault(bridge, pe, route).is_none()
    };
    let mut routes = cx.rib.best_of_each_pe(RibKey::Mac(backbone, mac));
    routes.retain(|route| !cx.rib.has_failed(route.next_hop) && has_isid(route.origin()));
    keep_best_by_bgp(&mut routes, |route| route.preference);
    let is_all_active = routes.iter().all(|route| route.esi == Esi::MAX);
    let paths = routes.iter().filter_map(|route| route.encap());
    paths.take(if is_all_active { usize::MAX } else { 1 }).collect()
}

/// Returns the paths to a segment that its A-D routes alone give.
pub(in crate::evpn) fn paths_by_aliasing(cx: &Context, esi: Esi, bridge: ServiceId) -> Vec<Encap> {
    paths_to(cx, &Site::first(esi, bridge))
}

pub(in crate::evpn) fn is_ring(cx: &Context, esi: Esi) -> bool {
    redundancy(&cx.rib, esi) == Redundancy::SingleFlowActive
}

/// Returns the PEs of a bridge whose control word or flow label differs from ours, and the key.
pub(super) fn misfits(cx: &Context, bridge: ServiceId) -> Vec<(Origin, &'static str)> {
    let Some(service) = cx.config.service(bridge).filter(|service| service.transport.is_mpls())
    else {
        return Vec::new();
    };
    let routes = cx.rib.best_of_each_pe(RibKey::Flood(bridge)).into_iter();
    routes
        .filter_map(|route| {
            Some((route.origin(), route.layer2?.disagreement_with(service.framing)?))
        })
        .collect()
}

/// For a site that is the peer's side of our own ring, returns the peer's reroute label. Frames from
/// the core that reach the wrong side are sent there (L2GW draft §3.3.2).
pub(super) fn ring_redirect(cx: &Context, site: &Site, paths: &[Encap]) -> Option<Encap> {
    cx.circuit_on(site.esi, site.bridge)?;
    let mut peers = cx.rib.routes(RibKey::PerEvi(site.esi, site.bridge));
    let is_path = |encap: Encap| {
        paths
            .iter()
            .any(|path| (path.endpoint(), path.label()) == (encap.endpoint(), encap.label()))
    };
    let peer = peers.find(|route| route.encap().is_some_and(is_path))?;
    // A peer without an ES route has lost its link, and could only drop the frames.
    let mut members = cx.rib.entries(RibKey::Segment(site.esi));
    let (nlri, _) = members.find(|(_, route)| cx.rib.is_same_pe(route.origin(), peer.origin()))?;
    cx.rib.reroute_encap(peer, nlri.originator()?)
}

/// Returns the flood list of a bridge's circuit, or the paths to the far end of a VPWS.
pub(in crate::evpn) fn remote_ends(cx: &Context, circuit: &Circuit) -> Vec<Encap> {
    match circuit.attachment.kind {
        ServiceKind::Bridge => flood_list(cx, circuit.attachment.service, Some(circuit)),
        ServiceKind::Vpws => far_end(cx, circuit),
    }
}

/// The copy for a peer on the circuit's own segment carries that peer's Arg.FE2 or ESI label, so
/// that the peer does not send it back to the customer. A gateway's frames are from no circuit.
pub(in crate::evpn) fn flood_list(
    cx: &Context,
    bridge: ServiceId,
    from: Option<&Circuit>,
) -> Vec<Encap> {
    let segment = from.and_then(|circuit| cx.config.segment_of(circuit));
    // PBB-EVPN filters by the B-MAC instead (RFC 7623 §5.5).
    let filtered = segment.filter(|segment| {
        segment.split_horizon_argument().is_some() && cx.config.pbb(bridge).is_none()
    });
    // One route for each PE: a PE that is changing its RD must not get each frame twice.
    let routes = cx.rib.best_of_each_pe(RibKey::Flood(bridge));
    // VXLAN has no such mark. A peer that does not take us for attached would not filter our copy.
    let unaware = from
        .and_then(|circuit| cx.segment_peers.get(&circuit.attachment.port))
        .filter(|peers| !peers.floods_locally);
    let encap = |route: &Route| {
        let pe = route.next_hop;
        if unaware.is_some_and(|peers| peers.attached.contains(&pe))
            || cx.framing_fault(bridge, route.origin(), Some(route)).is_some()
        {
            return None;
        }
        let per_es =
            filtered.and_then(|segment| cx.rib.best_of(route.origin(), RibKey::PerEs(segment.esi)));
        let split_horizon = per_es.and_then(|per_es| Some(per_es.esi_label?.split_horizon));
        let encap = route.label?.flood_encap(pe, split_horizon.unwrap_or_default());
        if encap.is_none() {
            tracing::warn!(%pe, circuit = from.map(|circuit| circuit.name.as_str()), "not flooded to: its routes disagree on Arg.FE2's length");
        }
        Some(encap?.colored(route.colors))
    };
    routes.into_iter().filter_map(encap).collect()
}

fn far_end(cx: &Context, circuit: &Circuit) -> Vec<Encap> {
    let service = circuit.attachment.service;
    let suits = |route: &&Route| {
        mtu_matches(cx, circuit, route)
            && cx.framing_fault(service, route.origin(), Some(route)).is_none()
    };
    let paths = |nlri: &Nlri, route: &Route| match nlri.esi().filter(|esi| !esi.is_reserved()) {
        None => route.encap().into_iter().collect(),
        Some(esi) => {
            let per_evi = cx.rib.best_of_each_pe(RibKey::PerEvi(esi, service));
            paths_to_segment(&cx.rib, esi, &[], per_evi.into_iter().filter(suits))
        }
    };
    // Several sites have one ID only by misconfiguration. We then use the best that has a path.
    let routes = cx.rib.entries(RibKey::FarEnd(service)).filter(|(_, route)| suits(route));
    let mut sites: Candidates<_> =
        routes.map(|(nlri, route)| (route, paths(nlri, route))).collect();
    sites.retain(|(_, paths): &mut (_, Vec<_>)| !paths.is_empty());
    keep_best(Rules::SingleHomedPerEvi, &mut sites, |(route, _)| route.criteria());
    let best = sites.into_iter().min_by_key(|(route, _)| (route.origin(), Reverse(route.arrival)));
    best.map(|(_, paths)| paths).unwrap_or_default()
}

/// Tells an operator why a VPWS has no path.
pub(in crate::evpn) fn why_no_far_end(cx: &Context, circuit: &Circuit) -> String {
    let service = circuit.attachment.service;
    let mut routes = cx.rib.routes(RibKey::FarEnd(service)).peekable();
    if routes.peek().is_none() {
        return "no PE advertises `remote_id` with a matching route target and transport".into();
    }
    if let Some(key) =
        routes.clone().find_map(|route| cx.framing_fault(service, route.origin(), Some(route)))
    {
        return format!("the far end's `{key}` differs from ours");
    }
    match routes.find(|route| !mtu_matches(cx, circuit, route)).and_then(|route| route.layer2) {
        Some(far) => {
            format!("the far end's MTU is {}, and ours {}", far.mtu, circuit.attachment.mtu)
        }
        None => "no PE of the far segment is primary and has an A-D per ES route".into(),
    }
}

/// The two ends of a VPWS must signal the same MTU, unless one signals zero (RFC 8214 §3.1).
fn mtu_matches(cx: &Context, circuit: &Circuit, route: &Route) -> bool {
    let service = cx.config.service(circuit.attachment.service);
    let is_checked = service.is_some_and(|service| match &service.kind {
        Kind::Vpws(vpws) => vpws.mtu_check,
        Kind::Bridge(_) | Kind::Vrf(_) => false,
    });
    !is_checked || route.layer2.is_none_or(|far| far.mtu == 0 || far.mtu == circuit.attachment.mtu)
}

/// If the PEs of a segment disagree on its mode, the mode that uses the fewest paths holds.
fn redundancy(rib: &Rib, esi: Esi) -> Redundancy {
    let signalled =
        rib.routes(RibKey::PerEs(esi)).filter_map(|route| Some(route.esi_label?.redundancy));
    [Redundancy::SingleFlowActive, Redundancy::SingleActive]
        .into_iter()
        .find(|&mode| signalled.clone().any(|theirs| theirs == mode))
        .unwrap_or(Redundancy::AllActive)
}

/// `advertisers` are the PEs that have a route for the MAC itself. A VPWS has none.
fn paths_to_segment<'a>(
    rib: &Rib,
    esi: Esi,
    advertisers: &[Path],
    per_evi: impl Iterator<Item = &'a Route>,
) -> Vec<Encap> {
    let redundancy = redundancy(rib, esi);
    // A PE that cannot be reached is used only if no other is attached. The same goes for an all-active
    // PE that has lost BGP, since it does not learn of the hosts that its peers find.
    let handicap = |nlri: &Nlri, route: &Route| {
        (rib.has_failed(route.next_hop), redundancy == Redundancy::AllActive && rib.is_lost(nlri))
    };
    let per_es = rib.entries(RibKey::PerEs(esi));
    let per_es = per_es.map(|(nlri, route)| (route.origin(), handicap(nlri, route)));
    let least = per_es.clone().map(|(_, handicap)| handicap).min();
    // Mass withdrawal: a PE without an A-D per ES route is no path, whatever else it advertises.
    let is_attached = |pe| {
        per_es.clone().any(|(its, handicap)| Some(handicap) == least && rib.is_same_pe(its, pe))
    };
    let mut advertisers = advertisers.iter().copied().filter(|&(pe, _)| is_attached(pe));
    let mut per_evi: Candidates<_> = per_evi.filter(|route| is_attached(route.origin())).collect();
    // Routes with the Layer 2 Attributes community win (rfc7432bis §7.13.2, step 1).
    keep_highest(&mut per_evi, |route| route.layer2.is_some());
    let latest_with = |flag: fn(Layer2) -> bool| {
        let flagged = per_evi.iter().copied().filter(|route| route.layer2.is_some_and(flag));
        flagged.max_by_key(|route| route.arrival).and_then(path)
    };

    let paths: Vec<Path> = match redundancy {
        Redundancy::AllActive => {
            let aliases = per_evi.iter().filter(|route| route.layer2.is_none_or(|l2| l2.primary));
            advertisers.chain(aliases.copied().filter_map(path)).collect()
        }
        Redundancy::SingleActive => {
            // Without P and B flags, we know who has taken over only if just one PE is left.
            // Otherwise there is no path, and the frames are flooded.
            let only_one_left = || match per_evi.as_slice() {
                [only] if only.layer2.is_none() => path(only),
                _ => None,
            };
            let active = latest_with(|flags| flags.primary).or_else(|| advertisers.next());
            let backup = || latest_with(|flags| flags.backup).or_else(only_one_left);
            active.or_else(backup).into_iter().collect()
        }
        // Each host stays with its own PE until that PE leaves the segment (L2GW draft §2).
        Redundancy::SingleFlowActive => {
            advertisers.next().or_else(|| path(per_evi.first()?)).into_iter().collect()
        }
    };
    // A PE that advertises the MAC comes before its own alias, and its label for that MAC holds.
    let mut distinct = Vec::<Path>::new();
    for path @ (pe, _) in paths {
        if !distinct.iter().any(|&(other, _)| rib.is_same_pe(pe, other)) {
            distinct.push(path);
        }
    }
    distinct.sort_by_key(|&(pe, _)| pe);
    distinct.into_iter().map(|(_, encap)| encap).collect()
}

fn path(route: &Route) -> Option<Path> {
    Some((route.origin(), route.encap()?))
}
