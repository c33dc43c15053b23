//! Storing received routes, and looking them up by key.

use std::{collections::BTreeSet, mem::take, net::IpAddr, ops::RangeInclusive, sync::Arc};

use sidestep_dataplane::{tables::ServiceId, wire::Mac};

use super::{Import, Origin, Rib, RibKey, Route, Standing, Stored, origin};
use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best},
        route::{Attributes, Esi, Nlri, Update},
    },
    config::{Config, Evpn},
    dense_map::Slot,
};

impl Rib {
    /// Adds, replaces or withdraws a route. A route that no service imports is stored too, since a
    /// reload may add its service.
    pub fn update(&mut self, update: Update) {
        self.store(update, Standing::Live);
    }

    pub(super) fn store(&mut self, (nlri, attributes): Update, standing: Standing) {
        let attributes = attributes.filter(|route| !self.import.is_own(route));
        if attributes.is_some() && !self.has_room_for(&nlri) {
            return;
        }
        let session = self.session.number;
        if let Some(slot) = self.routes.find(&nlri)
            && let Some(old) = self.routes.at(slot).cloned()
        {
            self.count(&old, -1);
            if Some(&old.route.attributes) == attributes.as_ref() {
                // Roles and paths depend on whether a route is stale, but a host's place does not.
                if (old.session, old.standing) != (session, standing) && !nlri.is_bulk() {
                    self.changed.extend(self.import.keys(&nlri, &old.route));
                }
                self.keep(Stored { session, standing, ..old });
                return;
            }
            for key in self.import.keys(&nlri, &old.route) {
                self.index.remove(&(key, slot));
                self.changed.insert(key);
            }
            self.routes.take(slot);
        }
        let Some(attributes) = attributes else { return };
        self.last_arrival += 1;
        let route =
            Route { attributes, arrival: self.last_arrival, router: origin::router_of(&nlri) };
        let keys = self.import.admit(&nlri, &route);
        let (is_imported, is_in_vrf) = (!keys.is_empty(), keys.iter().any(RibKey::is_of_vrf));
        let slot = self.keep(Stored { nlri, route, session, standing, is_imported, is_in_vrf });
        self.index.extend(keys.iter().map(|&key| (key, slot)));
        self.changed.extend(keys);
    }

    fn keep(&mut self, stored: Stored) -> Slot {
        self.count(&stored, 1);
        self.routes.insert(stored)
    }

    /// `route_limit` refuses only bulk routes. Frames for those hosts are flooded, packets take a shorter
    /// prefix, and segments and VPWS go on working.
    fn has_room_for(&mut self, nlri: &Nlri) -> bool {
        let (used, limit) = (self.routes.len(), self.evpn.route_limit);
        let warn = || {
            tracing::warn!(
                event = "limit",
                "`route_limit` is reached: further MAC/IP and IP prefix routes are ignored"
            )
        };
        !nlri.is_bulk()
            || (used >= limit && self.routes.find(nlri).is_some())
            || self.limit_warning.has_room(used, limit, warn)
    }

    /// Imports every stored route again, under a reloaded config.
    pub fn reconfigure(&mut self, config: Arc<Config>, evpn: Arc<Evpn>) {
        (self.import, self.evpn) = (Import::new(config), evpn);
        let before = take(&mut self.index).into_iter();
        let mut entries = Vec::new();
        for (slot, Stored { nlri, route, is_imported, is_in_vrf, .. }) in self.routes.iter_mut() {
            let keys = self.import.admit(nlri, route);
            (*is_imported, *is_in_vrf) = (!keys.is_empty(), keys.iter().any(RibKey::is_of_vrf));
            entries.extend(keys.into_iter().map(|key| (key, slot)));
        }
        // Building a tree from a whole list is several times faster than inserting into it.
        self.index = entries.into_iter().collect();
        let keys = before.chain(self.index.iter().copied()).map(|(key, _)| key);
        self.changed.append(&mut keys.collect());
        self.count_imported_again();
    }

    pub fn take_changed(&mut self) -> BTreeSet<RibKey> {
        take(&mut self.changed)
    }

    /// Returns the `arrival` of the newest route. Any route that comes later has a higher one.
    pub fn last_arrival(&self) -> u64 {
        self.last_arrival
    }

    /// Returns the number of stored routes, imported or not.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    /// Returns each imported route, and whether it is stale.
    pub fn imported(&self) -> impl Iterator<Item = (&Nlri, &Arc<Attributes>, bool)> {
        let imported = self.routes.values().filter(|stored| stored.is_imported);
        imported.map(|stored| (&stored.nlri, &stored.route.attributes, !self.is_fresh(stored)))
    }

    /// Returns the imported routes whose keys are in a range, in the order of those keys.
    fn range(&self, keys: RangeInclusive<RibKey>) -> impl Iterator<Item = (RibKey, &Stored)> {
        let entries = self.index.range((*keys.start(), 0)..);
        let entries = entries.take_while(move |(key, _)| key <= keys.end());
        entries.filter_map(|&(key, slot)| Some((key, self.routes.at(slot)?)))
    }

    /// Returns the routes under a key. They are sorted by NLRI, so that nothing depends on the order
    /// in which they came.
    pub fn entries(&self, key: RibKey) -> impl Iterator<Item = (&Nlri, &Route)> + Clone {
        let mut all: Candidates<_> = self.range(key..=key).map(|(_, stored)| stored).collect();
        all.sort_unstable_by_key(|stored| stored.nlri);
        all.into_iter().map(|stored| (&stored.nlri, &stored.route))
    }

    pub fn routes(&self, key: RibKey) -> impl Iterator<Item = &Route> + Clone {
        self.entries(key).map(|(_, route)| route)
    }

    /// Returns one PE's best route under a key. A PE has two while it changes its RD, and of two
    /// equal routes the later one wins.
    pub fn best_of(&self, pe: Origin, key: RibKey) -> Option<&Route> {
        let mut routes: Candidates<_> =
            self.entries(key).filter(|(_, route)| self.is_same_pe(route.origin(), pe)).collect();
        keep_best(Rules::of(routes.first()?.0), &mut routes, |(_, route)| route.criteria());
        routes.into_iter().map(|(_, route)| route).max_by_key(|route| route.arrival)
    }

    /// Returns the best route of each PE under a key, by ascending address.
    pub fn best_of_each_pe(&self, key: RibKey) -> Candidates<&Route> {
        let mut routes: Candidates<_> = self.routes(key).collect();
        routes.sort_unstable_by_key(|route| route.origin());
        let count = routes.len();
        routes.dedup_by(|a, b| self.is_same_pe(a.origin(), b.origin()));
        if routes.len() == count && !self.has_borders_among(&routes) {
            return routes;
        }
        let mut best: Candidates<_> =
            routes.iter().filter_map(|route| self.best_of(route.origin(), key)).collect();
        best.sort_unstable_by_key(|route| (route.origin(), route.arrival));
        best.dedup_by_key(|route| route.arrival);
        best
    }

    /// Returns all MAC/IP routes of one bridge domain.
    pub fn host_routes(&self, bridge: ServiceId) -> impl Iterator<Item = (&Nlri, &Route)> {
        let macs = RibKey::Mac(bridge, Mac::default())..=RibKey::Mac(bridge, Mac::BROADCAST);
        self.range(macs).map(|(_, stored)| (&stored.nlri, &stored.route))
    }

    /// Returns the MAC and the ESI of a bridge domain's MAC/IP routes, in order, from one MAC on.
    pub fn macs_from(&self, bridge: ServiceId, first: Mac) -> impl Iterator<Item = (Mac, Esi)> {
        let macs = RibKey::Mac(bridge, first)..=RibKey::Mac(bridge, Mac::BROADCAST);
        self.range(macs).filter_map(|(_, stored)| match stored.nlri {
            Nlri::MacIp { mac, .. } => Some((mac, stored.route.esi)),
            _ => None,
        })
    }

    /// Returns the imported routes, except the bulk routes.
    fn others(&self) -> impl Iterator<Item = (RibKey, &Stored)> {
        self.range(RibKey::Segment(Esi::default())..=RibKey::Flood(ServiceId(u16::MAX)))
    }

    /// Returns one PE's imported routes, except its bulk routes.
    pub(super) fn others_of(&self, pe: IpAddr) -> impl Iterator<Item = (RibKey, Nlri)> {
        let its = self.others().filter(move |(_, stored)| stored.route.next_hop == pe);
        its.map(|(key, stored)| (key, stored.nlri))
    }

    /// Returns the next hop and the SID of each imported route, except the bulk routes.
    pub fn sids(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        let routes = self.others().map(|(_, stored)| &stored.route);
        routes.filter_map(|route| Some((route.next_hop, route.label?.sid()?.into())))
    }

    /// Returns the IP addresses that other PEs advertise as being on a segment.
    pub fn addresses_on(&self, esi: Esi, bridge: ServiceId) -> impl Iterator<Item = IpAddr> {
        self.host_routes(bridge).filter_map(move |(nlri, route)| match *nlri {
            Nlri::MacIp { ip, .. } if route.esi == esi => ip,
            _ => None,
        })
    }

    /// Returns the services that have an A-D per EVI route for a segment.
    pub fn services_on(&self, esi: Esi) -> impl Iterator<Item = ServiceId> {
        let from_first = self.index.range((RibKey::PerEvi(esi, ServiceId(0)), 0)..);
        from_first.map_while(move |(key, _)| match *key {
            RibKey::PerEvi(its_esi, service) if its_esi == esi => Some(service),
            _ => None,
        })
    }
}
