//! The routes of other PEs, indexed by what each has a bearing on.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use hashbrown::{HashMap, hash_map::Entry};
use sidestep_dataplane::{tables::ServiceId, wire::Mac};

use super::import::{Import, RibKey};
use crate::{
    bgp::{
        best_path::{Candidates, Rules, keep_best},
        route::{Attributes, Esi, Nlri, Update},
    },
    evpn::bridge::quota::Alarm,
};

#[derive(Clone)]
pub(in crate::evpn) struct Route {
    pub attributes: Arc<Attributes>,
    /// Higher for a route that arrived or changed later.
    pub arrival: u64,
}

impl std::ops::Deref for Route {
    type Target = Attributes;

    fn deref(&self) -> &Attributes {
        &self.attributes
    }
}

pub(in crate::evpn) struct Rib {
    pub import: Import,
    /// Each with the connection on which it was last heard.
    routes: HashMap<Nlri, (Route, u32)>,
    /// `None` sorts before a topic's routes, which is where a search starts.
    index: BTreeMap<(RibKey, Option<Nlri>), Route>,
    connection: u32,
    alarm: Alarm,
    pub arrivals: u64,
    /// The topics whose routes have changed.
    pub changed: BTreeSet<RibKey>,
}

impl Rib {
    pub fn new(import: Import) -> Self {
        let (routes, index, alarm, changed) = Default::default();
        Self { import, routes, index, connection: 0, alarm, arrivals: 0, changed }
    }

    /// A route that nothing imports is kept too, for a reload may add its service.
    pub fn update(&mut self, (nlri, attributes): Update) {
        let attributes = attributes.filter(|route| !self.import.is_own(route));
        if attributes.is_some() && !self.has_room_for(&nlri) {
            return;
        }
        self.arrivals += 1;
        let new = attributes.map(|attributes| Route { attributes, arrival: self.arrivals });
        let old = match (self.routes.entry(nlri), new.clone()) {
            (Entry::Occupied(old), None) => Some(old.remove()),
            (Entry::Occupied(mut old), Some(new)) if old.get().0.attributes == new.attributes => {
                old.get_mut().1 = self.connection;
                return;
            }
            (Entry::Occupied(mut old), Some(new)) => Some(old.insert((new, self.connection))),
            (Entry::Vacant(slot), Some(new)) => {
                slot.insert((new, self.connection));
                None
            }
            (Entry::Vacant(_), None) => return,
        };
        for topic in old.iter().flat_map(|(old, _)| self.import.topics(&nlri, old)) {
            self.index.remove(&(topic, Some(nlri)));
            self.changed.insert(topic);
        }
        let Some(route) = new else { return };
        for topic in self.import.admit(&nlri, &route) {
            self.index.insert((topic, Some(nlri)), route.clone());
            self.changed.insert(topic);
        }
    }

    /// Only hosts are refused: their frames are flooded, and the segments go on working.
    fn has_room_for(&mut self, nlri: &Nlri) -> bool {
        let (held, limit) = (self.routes.len(), self.import.route_limit());
        let warn = || {
            tracing::warn!(
                event = "limit",
                "`route_limit` is reached: further MAC/IP routes are ignored"
            )
        };
        !matches!(nlri, Nlri::MacIp { .. })
            || (held >= limit && self.routes.contains_key(nlri))
            || self.alarm.has_room(held, limit, warn)
    }

    pub fn import_anew(&mut self, import: Import) {
        self.import = import;
        let before = std::mem::take(&mut self.index).into_keys();
        let mut entries = Vec::new();
        for (nlri, (route, _)) in &self.routes {
            let topics = self.import.admit(nlri, route);
            entries.extend(topics.into_iter().map(|topic| ((topic, Some(*nlri)), route.clone())));
        }
        // A tree is built from a whole list several times faster than by insertions.
        self.index = entries.into_iter().collect();
        let topics = before.chain(self.index.keys().copied()).map(|(topic, _)| topic);
        self.changed.append(&mut topics.collect());
    }

    /// Every route is stale until it is heard again.
    pub fn mark_stale(&mut self) {
        self.connection = self.connection.wrapping_add(1);
    }

    pub fn sweep(&mut self) {
        let stale = self.routes.iter().filter(|(_, (_, heard))| *heard != self.connection);
        let mut stale: Vec<Nlri> = stale.map(|(&nlri, _)| nlri).collect();
        // Close to the order of the index, which then stays in the cache.
        stale.sort_unstable();
        stale.into_iter().for_each(|nlri| self.update((nlri, None)));
    }

    /// Imported or not.
    pub fn count(&self) -> usize {
        self.routes.len()
    }

    /// With whether each is stale.
    pub fn imported(&self) -> impl Iterator<Item = (&Nlri, &Arc<Attributes>, bool)> {
        self.routes.iter().filter_map(|(nlri, (route, heard))| {
            let topic = *self.import.topics(nlri, route).first()?;
            let is_imported = self.index.contains_key(&(topic, Some(*nlri)));
            is_imported.then_some((nlri, &route.attributes, *heard != self.connection))
        })
    }

    pub fn entries(&self, topic: RibKey) -> impl Iterator<Item = (&Nlri, &Route)> + Clone {
        let entries =
            self.index.range((topic, None)..).take_while(move |((it, _), _)| *it == topic);
        entries.filter_map(|((_, nlri), route)| Some((nlri.as_ref()?, route)))
    }

    pub fn on(&self, topic: RibKey) -> impl Iterator<Item = &Route> + Clone {
        self.entries(topic).map(|(_, route)| route)
    }

    /// One PE's best route. It has several while it changes its RD, and then the latest counts.
    pub fn of(&self, pe: IpAddr, topic: RibKey) -> Option<&Route> {
        let mut routes: Candidates<_> =
            self.entries(topic).filter(|it| it.1.next_hop == pe).collect();
        keep_best(Rules::of(routes.first()?.0), &mut routes, |(_, route)| route.criteria());
        routes.into_iter().map(|(_, route)| route).max_by_key(|route| route.arrival)
    }

    /// The best route of each PE, by ascending address.
    pub fn best_of_each_pe(&self, topic: RibKey) -> Candidates<&Route> {
        let mut pes: Candidates<_> = self.on(topic).map(|route| route.next_hop).collect();
        pes.sort_unstable();
        let count = pes.len();
        pes.dedup();
        if pes.len() == count {
            let mut routes: Candidates<_> = self.on(topic).collect();
            routes.sort_unstable_by_key(|route| route.next_hop);
            return routes;
        }
        pes.into_iter().filter_map(|pe| self.of(pe, topic)).collect()
    }

    /// A route, unless it is stale.
    pub fn current(&self, nlri: &Nlri) -> Option<&Arc<Attributes>> {
        self.routes
            .get(nlri)
            .filter(|(_, heard)| *heard == self.connection)
            .map(|(route, _)| &route.attributes)
    }

    /// All of one bridge's MAC/IP routes.
    pub fn hosts(&self, bridge: ServiceId) -> impl Iterator<Item = (&Nlri, &Route)> {
        let from_first = self.index.range((RibKey::Mac(bridge, Mac::default()), None)..);
        from_first.map_while(move |((topic, nlri), route)| match *topic {
            RibKey::Mac(its_bridge, _) if its_bridge == bridge => Some((nlri.as_ref()?, route)),
            _ => None,
        })
    }

    /// The IP addresses that are advertised behind a segment.
    pub fn addresses_on(&self, esi: Esi, bridge: ServiceId) -> impl Iterator<Item = IpAddr> {
        self.hosts(bridge).filter_map(move |(nlri, route)| match *nlri {
            Nlri::MacIp { ip, .. } if route.esi == esi => ip,
            _ => None,
        })
    }

    /// The services that have an A-D per EVI route from a segment.
    pub fn services_on(&self, esi: Esi) -> impl Iterator<Item = ServiceId> {
        let from_first = self.index.range((RibKey::PerEvi(esi, ServiceId(0)), None)..);
        from_first.map_while(move |((topic, _), _)| match *topic {
            RibKey::PerEvi(its_esi, service) if its_esi == esi => Some(service),
            _ => None,
        })
    }
}
