//! Gets our MAC Mobility sequence numbers past gobgpd unchanged.
//!
//! gobgpd compares a new MAC/IP route with those that it has for the same MAC and tag. If one of
//! them has a higher number, it refuses the new route, or gives it that number if it has none. It
//! does not compare the routes within one request.

use std::{collections::HashMap, sync::Arc};

use sidestep_dataplane::wire::Mac;

use super::api::Version;
use crate::bgp::route::{Attributes, Nlri, Update};

pub(super) struct Sequences {
    version: Version,
    /// Our routes on the server that have a sequence number, by Ethernet Tag and MAC.
    numbered: HashMap<(u32, Mac), HashMap<Nlri, Arc<Attributes>>>,
}

impl Sequences {
    pub fn new(version: Version) -> Self {
        Self { version, numbered: HashMap::new() }
    }

    pub fn record(&mut self, (nlri, attributes): &Update) {
        let Nlri::MacIp { tag, mac, .. } = *nlri else { return };
        if let Some(attributes) = attributes.as_ref().filter(|all| all.mobility.is_some()) {
            self.numbered.entry((tag, mac)).or_default().insert(*nlri, attributes.clone());
        } else if let Some(routes) = self.numbered.get_mut(&(tag, mac)) {
            routes.remove(nlri);
            if routes.is_empty() {
                self.numbered.remove(&(tag, mac));
            }
        }
    }

    /// Returns two requests. The first withdraws our routes whose higher numbers would block the
    /// updates. The second has the updates, and advertises those withdrawn routes again unless an
    /// update replaces them.
    pub fn plan(&mut self, mut updates: Vec<Update>) -> [Vec<Update>; 2] {
        let mut obstacles: HashMap<_, _> =
            updates.iter().flat_map(|update| self.obstacles(update)).collect();
        let withdrawals = obstacles.keys().map(|&nlri| (nlri, None)).collect();
        for update in &updates {
            obstacles.remove(&update.0);
            self.record(update);
        }
        updates.extend(obstacles.into_iter().map(|(nlri, attributes)| (nlri, Some(attributes))));
        // Lowest sequence number first, so that the request still works if it has to be split.
        updates.sort_by_key(|(nlri, attributes)| {
            attributes.as_deref().filter(|_| matches!(nlri, Nlri::MacIp { .. })).and_then(sequence)
        });
        [withdrawals, updates]
    }

    fn obstacles(&self, update: &Update) -> Vec<(Nlri, Arc<Attributes>)> {
        let (Nlri::MacIp { tag, mac, .. }, Some(new)) = update else { return Vec::new() };
        // GoBGP 3.10 compares a MAC's routes even across bridges.
        let is_compared = |old: &Attributes| {
            self.version == Version::V3
                || old.route_targets.iter().any(|target| new.route_targets.contains(target))
        };
        let same_mac = self.numbered.get(&(*tag, *mac)).into_iter().flatten();
        let higher = same_mac.filter(|(_, old)| sequence(old) > sequence(new) && is_compared(old));
        higher.map(|(nlri, old)| (*nlri, old.clone())).collect()
    }
}

fn sequence(attributes: &Attributes) -> Option<u32> {
    attributes.mobility.map(|mobility| mobility.sequence)
}
