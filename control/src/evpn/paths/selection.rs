//! The way to a remote segment: aliasing, backup paths and mass withdrawal (rfc7432bis §8.2, §8.4).

use std::{
    cmp::Reverse,
    net::{IpAddr, Ipv6Addr},
};

use sidestep_dataplane::tables::{ServiceId, ServiceKind};
use smallvec::SmallVec;

use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best, keep_highest},
        route::{Esi, Nlri, Redundancy},
    },
    config::Circuit,
    encap::srv6::Label,
    evpn::{
        Engine,
        rib::{import::RibKey, table::Route},
    },
};

/// The PEs that advertise a MAC, by ascending address.
pub(in crate::evpn) type Advertisers = SmallVec<[(IpAddr, Label); 2]>;

impl Engine {
    /// Where a circuit's frames enter the core.
    pub(in crate::evpn) fn remote_sids(&self, circuit: &Circuit) -> Vec<Ipv6Addr> {
        match circuit.attachment.kind {
            ServiceKind::Bridge => self.flood_sids(circuit),
            ServiceKind::Vpws => self.far_end_sids(circuit),
        }
    }

    /// A copy for a peer on the circuit's segment carries that peer's Arg.FE2.
    fn flood_sids(&self, circuit: &Circuit) -> Vec<Ipv6Addr> {
        let segment = self.config.segment_of(circuit);
        let filtered = segment.filter(|segment| segment.split_horizon_argument().is_some());
        // A PE may have changed its RD, and must not get each frame twice.
        let routes = self.rib.best_of_each_pe(RibKey::Flood(circuit.attachment.service));
        let sid = |route: &Route| {
            let per_es = filtered.and_then(|it| self.rib.of(route.next_hop, RibKey::PerEs(it.esi)));
            let (label, argument) = (route.label?, per_es.and_then(|it| it.esi_label?.argument));
            let (sid, pe) = (label.filtering(argument), route.next_hop);
            if sid.is_none() {
                tracing::warn!(%pe, circuit = circuit.name, "not flooded to: its routes disagree on Arg.FE2's length");
            }
            sid
        };
        routes.into_iter().filter_map(sid).collect()
    }

    fn far_end_sids(&self, circuit: &Circuit) -> Vec<Ipv6Addr> {
        let service = circuit.attachment.service;
        let suits = |route: &&Route| self.mtu_suits(circuit, route);
        let paths = |(nlri, route): (&Nlri, &Route)| match nlri.esi().filter(|it| !it.is_reserved())
        {
            None => route.label.map(|label| label.sid).into_iter().collect(),
            Some(esi) => {
                let routes = self.rib.best_of_each_pe(RibKey::PerEvi(esi, service));
                self.select(esi, &[], routes.into_iter().filter(suits))
            }
        };
        // Only by mistake do several sites have one ID. The best that has a path is then used.
        let routes = self.rib.entries(RibKey::FarEnd(service)).filter(|(_, route)| suits(route));
        let mut sites: Candidates<_> = routes.map(|route| (route.1, paths(route))).collect();
        sites.retain(|(_, sids): &mut (_, Vec<_>)| !sids.is_empty());
        keep_best(Rules::SingleHomedPerEvi, &mut sites, |(route, _)| route.criteria());
        let best =
            sites.into_iter().min_by_key(|(route, _)| (route.next_hop, Reverse(route.arrival)));
        best.map(|(_, sids)| sids).unwrap_or_default()
    }

    /// RFC 8214 §3.1.
    pub(in crate::evpn) fn mtu_suits(&self, circuit: &Circuit, route: &Route) -> bool {
        let checks = self.instance(circuit.attachment.service).is_some_and(|(_, it)| it.mtu_check);
        !checks || route.layer2.is_none_or(|it| it.mtu == 0 || it.mtu == circuit.attachment.mtu)
    }

    /// The SIDs that reach a MAC.
    pub(in crate::evpn) fn paths(
        &self,
        service: ServiceId,
        esi: Esi,
        advertisers: &[(IpAddr, Label)],
    ) -> Vec<Ipv6Addr> {
        if esi.is_reserved() {
            return advertisers.iter().take(1).map(|(_, label)| label.sid).collect();
        }
        let routes = self.rib.best_of_each_pe(RibKey::PerEvi(esi, service));
        self.select(esi, advertisers, routes.into_iter())
    }

    /// If the PEs of a segment disagree, the most careful mode holds.
    pub(in crate::evpn) fn redundancy(&self, esi: Esi) -> Redundancy {
        let modes =
            self.rib.on(RibKey::PerEs(esi)).filter_map(|route| Some(route.esi_label?.redundancy));
        let mut careful = [Redundancy::SingleFlowActive, Redundancy::SingleActive].into_iter();
        careful.find(|&mode| modes.clone().any(|it| it == mode)).unwrap_or(Redundancy::AllActive)
    }

    fn select<'a>(
        &self,
        esi: Esi,
        advertisers: &[(IpAddr, Label)],
        per_evi: impl Iterator<Item = &'a Route>,
    ) -> Vec<Ipv6Addr> {
        // One withdrawn A-D per ES route takes all of a PE's paths with it.
        let is_attached = |pe| self.rib.of(pe, RibKey::PerEs(esi)).is_some();
        let mut advertisers = advertisers.iter().copied().filter(|&(pe, _)| is_attached(pe));
        let mut per_evi: Candidates<_> =
            per_evi.filter(|route| is_attached(route.next_hop)).collect();
        // rfc7432bis §7.13.2, step 1.
        keep_highest(&mut per_evi, |route| route.layer2.is_some());
        let path = |route: &&Route| Some((route.next_hop, route.label?));
        let flagged = |flag: fn(crate::bgp::route::Layer2) -> bool| {
            let flagged = per_evi.iter().filter(|route| route.layer2.is_some_and(flag));
            flagged.max_by_key(|route| route.arrival).and_then(path)
        };

        let mut paths: Vec<(IpAddr, Label)> = match self.redundancy(esi) {
            Redundancy::AllActive => {
                let aliases =
                    per_evi.iter().filter(|route| route.layer2.is_none_or(|it| it.primary));
                advertisers.chain(aliases.filter_map(path)).collect()
            }
            Redundancy::SingleActive => {
                // Among several that do not say, there is no telling who took over: so flood.
                let only_other = || match per_evi.as_slice() {
                    [only] if only.layer2.is_none() => path(only),
                    _ => None,
                };
                let active = flagged(|it| it.primary).or_else(|| advertisers.next());
                active.or_else(|| flagged(|it| it.backup)).or_else(only_other).into_iter().collect()
            }
            // Each flow stays with its own PE until that PE leaves the segment (L2GW draft §2).
            Redundancy::SingleFlowActive => {
                advertisers.next().or_else(|| per_evi.first().and_then(path)).into_iter().collect()
            }
        };
        paths.sort_by_key(|&(pe, _)| pe);
        paths.dedup_by_key(|&mut (pe, _)| pe);
        paths.into_iter().map(|(_, label)| label.sid).collect()
    }
}
