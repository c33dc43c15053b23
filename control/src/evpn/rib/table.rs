//! Storing received routes, and looking them up by key.

use std::{collections::BTreeSet, mem::take, net::IpAddr, sync::Arc};

use hashbrown::hash_map::Entry;
use sidestep_dataplane::{tables::ServiceId, wire::Mac};

use super::{Import, Rib, RibKey, Route};
use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best},
        route::{Attributes, Esi, Nlri, Update},
    },
    config::{Config, Evpn},
};

impl Rib {
    /// Adds, replaces or withdraws a route. A route that no service imports is stored too, since a
    /// reload may add its service.
    pub fn update(&mut self, (nlri, attributes): Update) {
        let attributes = attributes.filter(|route| !self.import.is_own(route));
        if attributes.is_some() && !self.has_room_for(&nlri) {
            return;
        }
        self.last_arrival += 1;
        let new = attributes.map(|attributes| Route { attributes, arrival: self.last_arrival });
        let session = self.session.number;
        let old = match (self.routes.entry(nlri), new.clone()) {
            (Entry::Occupied(old), None) => Some(old.remove()),
            (Entry::Occupied(mut old), Some(new)) if old.get().0.attributes == new.attributes => {
                old.get_mut().1 = session;
                return;
            }
            (Entry::Occupied(mut old), Some(new)) => Some(old.insert((new, session))),
            (Entry::Vacant(slot), Some(new)) => {
                slot.insert((new, session));
                None
            }
            (Entry::Vacant(_), None) => return,
        };
        for key in old.iter().flat_map(|(old, _)| self.import.keys(&nlri, old)) {
            self.index.remove(&(key, Some(nlri)));
            self.changed.insert(key);
        }
        let Some(route) = new else { return };
        for key in self.import.admit(&nlri, &route) {
            self.index.insert((key, Some(nlri)), route.clone());
            self.changed.insert(key);
        }
    }

    /// `route_limit` refuses only MAC/IP routes. Frames for those hosts are flooded, while
    /// segments and VPWS go on working.
    fn has_room_for(&mut self, nlri: &Nlri) -> bool {
        let (used, limit) = (self.routes.len(), self.evpn.route_limit);
        let warn = || {
            tracing::warn!(
                event = "limit",
                "`route_limit` is reached: further MAC/IP routes are ignored"
            )
        };
        !matches!(nlri, Nlri::MacIp { .. })
            || (used >= limit && self.routes.contains_key(nlri))
            || self.limit_warning.has_room(used, limit, warn)
    }

    /// Imports every stored route again, under a reloaded config.
    pub fn reconfigure(&mut self, config: Arc<Config>, evpn: Arc<Evpn>) {
        (self.import, self.evpn) = (Import::new(config), evpn);
        let before = take(&mut self.index).into_keys();
        let mut entries = Vec::new();
        for (nlri, (route, _)) in &self.routes {
            let keys = self.import.admit(nlri, route);
            entries.extend(keys.into_iter().map(|key| ((key, Some(*nlri)), route.clone())));
        }
        // Building a tree from a whole list is several times faster than inserting into it.
        self.index = entries.into_iter().collect();
        let keys = before.chain(self.index.keys().copied()).map(|(key, _)| key);
        self.changed.append(&mut keys.collect());
    }

    pub fn take_changed(&mut self) -> BTreeSet<RibKey> {
        take(&mut self.changed)
    }

    /// Returns the `arrival` of the newest route. Any route that comes later has a higher one.
    pub fn last_arrival(&self) -> u64 {
        self.last_arrival
    }

    /// Returns the number of stored routes, imported or not.
    pub fn count(&self) -> usize {
        self.routes.len()
    }

    /// Returns each imported route, and whether it is stale.
    pub fn imported(&self) -> impl Iterator<Item = (&Nlri, &Arc<Attributes>, bool)> {
        self.routes.iter().filter_map(|(nlri, (route, session))| {
            let key = *self.import.keys(nlri, route).first()?;
            let is_imported = self.index.contains_key(&(key, Some(*nlri)));
            is_imported.then_some((nlri, &route.attributes, *session != self.session.number))
        })
    }

    /// Returns the routes under a key, with their NLRIs.
    pub fn entries(&self, key: RibKey) -> impl Iterator<Item = (&Nlri, &Route)> + Clone {
        let entries = self.index.range((key, None)..).take_while(move |(at, _)| at.0 == key);
        entries.filter_map(|((_, nlri), route)| Some((nlri.as_ref()?, route)))
    }

    pub fn routes(&self, key: RibKey) -> impl Iterator<Item = &Route> + Clone {
        self.entries(key).map(|(_, route)| route)
    }

    /// Returns one PE's best route under a key. A PE has two while it changes its RD, and of two
    /// equal routes the later one wins.
    pub fn best_of(&self, pe: IpAddr, key: RibKey) -> Option<&Route> {
        let mut routes: Candidates<_> =
            self.entries(key).filter(|(_, route)| route.next_hop == pe).collect();
        keep_best(Rules::of(routes.first()?.0), &mut routes, |(_, route)| route.criteria());
        routes.into_iter().map(|(_, route)| route).max_by_key(|route| route.arrival)
    }

    /// Returns the best route of each PE under a key, by ascending address.
    pub fn best_of_each_pe(&self, key: RibKey) -> Candidates<&Route> {
        let mut pes: Candidates<_> = self.routes(key).map(|route| route.next_hop).collect();
        pes.sort_unstable();
        let count = pes.len();
        pes.dedup();
        if pes.len() == count {
            let mut routes: Candidates<_> = self.routes(key).collect();
            routes.sort_unstable_by_key(|route| route.next_hop);
            return routes;
        }
        pes.into_iter().filter_map(|pe| self.best_of(pe, key)).collect()
    }

    /// Returns all MAC/IP routes of one bridge domain.
    pub(super) fn host_routes(&self, bridge: ServiceId) -> impl Iterator<Item = (&Nlri, &Route)> {
        let from_first = self.index.range((RibKey::Mac(bridge, Mac::default()), None)..);
        from_first.map_while(move |((key, nlri), route)| match *key {
            RibKey::Mac(its_bridge, _) if its_bridge == bridge => Some((nlri.as_ref()?, route)),
            _ => None,
        })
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
        let from_first = self.index.range((RibKey::PerEvi(esi, ServiceId(0)), None)..);
        from_first.map_while(move |((key, _), _)| match *key {
            RibKey::PerEvi(its_esi, service) if its_esi == esi => Some(service),
            _ => None,
        })
    }
}
