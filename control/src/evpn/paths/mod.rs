//! Where frames go in the core: to a remote MAC, to a bridge's other PEs, or to a VPWS's far end.
//!
//! `selection` chooses the paths from the routes. `destinations` lets all MACs that go the same way
//! share one entry in the workers' tables, so that a change of paths touches no MAC.

mod destinations;
mod selection;

use std::collections::BTreeSet;

use destinations::Destinations;
use hashbrown::HashMap;
pub(super) use selection::{flood_list, is_ring, paths_by_aliasing, remote_ends, why_no_far_end};
use sidestep_dataplane::tables::{Behind, CircuitId, MacEntry, ServiceId};

use super::{
    context::Context,
    keys::MacKey,
    rib::{Origin, RibKey, Route},
};
use crate::{
    bgp::route::Esi,
    config::{Circuit, Pbb},
    encap::Encap,
    fib::Change,
};

/// Where a MAC is, as bridging has decided.
pub(super) enum Location {
    /// On one of our circuits. This is its entry for the MAC table.
    Local(MacEntry),
    /// At the site that this route, the MAC's best, names.
    Remote(Route),
    /// At the PEs that advertise this B-MAC.
    Behind(Behind),
    Unknown,
}

#[derive(Default)]
pub(super) struct Paths {
    destinations: Destinations,
    /// The flood list or the far end of each circuit, as the workers have it.
    circuits: HashMap<CircuitId, Vec<Encap>>,
    /// The PEs that each bridge sends nothing to, because their framing differs.
    misfits: HashMap<ServiceId, Vec<(Origin, &'static str)>>,
}

impl Paths {
    /// Fills the workers' new, empty tables. The circuits follow when they are next updated.
    pub fn reconfigure(&mut self, cx: &mut Context) {
        self.circuits.clear();
        self.destinations.install_all(cx);
    }

    pub fn update_circuit(&mut self, cx: &mut Context, circuit: &Circuit) {
        let paths = remote_ends(cx, circuit);
        if self.circuits.get(&circuit.id) != Some(&paths) {
            self.circuits.insert(circuit.id, paths.clone());
            let (id, service) = (circuit.attachment.remote, circuit.attachment.service);
            cx.changes.push(Change::Destination { id, service, paths });
        }
    }

    /// Writes a MAC's entry in the MAC table.
    pub fn install_mac(&mut self, cx: &mut Context, key @ (bridge, mac): MacKey, at: Location) {
        let (local, site) = match at {
            Location::Local(entry) => (Some(entry), None),
            Location::Remote(best) => (None, Some(selection::site_of(cx, key, &best))),
            Location::Behind(behind) => (None, Some(selection::Site::behind(bridge, behind))),
            Location::Unknown => (None, None),
        };
        let remote = self.destinations.assign(cx, key, site).map(MacEntry::Remote);
        cx.changes.push(Change::Mac { bridge, mac, entry: local.or(remote) });
    }

    /// Updates the destinations that depend on the routes under a key.
    pub fn follow_routes(&mut self, cx: &mut Context, key: RibKey) {
        match key {
            RibKey::Segment(esi) | RibKey::PerEs(esi) => self.update_destinations(cx, esi, None),
            RibKey::PerEvi(esi, service) => self.update_destinations(cx, esi, Some(service)),
            RibKey::Flood(bridge) => {
                self.follow_framing(cx, bridge);
                if cx.config.backbone_of(bridge).is_some() {
                    self.update_destinations(cx, Esi::MAX, Some(bridge));
                }
            }
            RibKey::FarEnd(_) | RibKey::Mac(..) | RibKey::Binding(..) | RibKey::Prefix(..) => {}
        }
    }

    /// Updates the destinations behind B-MACs whose routes have changed.
    pub fn follow_backbone_macs(&mut self, cx: &mut Context, changed: &BTreeSet<MacKey>) {
        if !changed.is_empty() {
            self.destinations.update_behind(cx, &changed.iter().map(|&(_, mac)| mac).collect());
        }
    }

    /// Updates the B-MACs' own entries after a PE has failed or returned. An I-component follows its
    /// multicast routes instead, which a backbone does not have.
    pub fn follow_pes(&mut self, cx: &mut Context) {
        let config = cx.config.clone();
        for backbone in config.services.iter().filter(|it| it.pbb() == Some(Pbb::Backbone)) {
            self.update_destinations(cx, Esi::MAX, Some(backbone.id));
        }
    }

    fn follow_framing(&mut self, cx: &mut Context, bridge: ServiceId) {
        let (before, now) =
            (self.misfits.remove(&bridge).unwrap_or_default(), selection::misfits(cx, bridge));
        for (pe, key) in now.iter().filter(|misfit| !before.contains(misfit)) {
            let evi = cx.config.service(bridge).map(|service| service.evi);
            tracing::warn!(evi, pe = %pe.next_hop, "this PE gets no frames: its `{key}` differs from ours");
        }
        if now != before {
            self.destinations.update_bridge(cx, bridge);
        }
        self.misfits.extend((!now.is_empty()).then_some((bridge, now)));
    }

    /// Chooses the paths to a segment again, for one bridge domain or for all.
    pub fn update_destinations(&mut self, cx: &mut Context, esi: Esi, only: Option<ServiceId>) {
        self.destinations.update(cx, esi, only);
    }
}

#[cfg(test)]
mod tests {
    use sidestep_dataplane::wire::Mac;

    use super::*;
    use crate::{
        bgp::samples::{ESI, label, mac, per_es, per_evi, withdrawn},
        encap::srv6::Behavior::Dt2u,
    };

    #[test]
    fn the_backup_pe_takes_over_a_mac_by_a_change_of_its_destination_alone() {
        let (mut cx, mut paths) = (Context::sample(""), Paths::default());
        let routes = [per_es(2), per_es(3), per_evi(3, 100, Dt2u), mac(2, 1)];
        routes.into_iter().for_each(|route| cx.rib.update(route));
        let key = (ServiceId(0), Mac([2, 0, 0, 0, 0, 1]));
        let best = cx.rib.routes(RibKey::Mac(key.0, key.1)).next().unwrap().clone();
        let via = |pe| vec![label(pe, Dt2u, 0).encap()];

        paths.install_mac(&mut cx, key, Location::Remote(best));
        let Some(Change::Mac { entry: Some(MacEntry::Remote(id)), .. }) = cx.changes.pop() else {
            panic!("the MAC is not remote");
        };
        assert!(cx.changes.contains(&Change::Destination { id, service: key.0, paths: via(2) }));

        cx.changes.clear();
        cx.rib.update(withdrawn(per_es(2)));
        paths.follow_routes(&mut cx, RibKey::PerEs(ESI));
        assert_eq!(cx.changes, [Change::Destination { id, service: key.0, paths: via(3) }]);
    }
}
