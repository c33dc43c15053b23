//! Gets our MAC Mobility sequence numbers past gobgpd unchanged.
//!
//! It compares a new MAC/IP route with those that it has for the same MAC and tag. If one of them
//! has a higher number, the new route is refused, or given that number if it has none. Routes in
//! one request are not compared with each other.

use std::{collections::HashMap, sync::Arc};

use sidestep_dataplane::wire::Mac;

use super::api::Version;
use crate::bgp::route::{Attributes, Nlri, Update};

pub(super) struct Sequences {
    version: Version,
    /// Our routes on the server that have a number.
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

    /// Two requests: one withdraws the routes that are in the way, and the other has the updates,
    /// and puts back those of the withdrawn that they do not replace.
    pub fn plan(&mut self, mut updates: Vec<Update>) -> [Vec<Update>; 2] {
        let mut obstacles: HashMap<_, _> =
            updates.iter().flat_map(|update| self.obstacles(update)).collect();
        let withdrawals = obstacles.keys().map(|&nlri| (nlri, None)).collect();
        for update in &updates {
            obstacles.remove(&update.0);
            self.record(update);
        }
        updates.extend(obstacles.into_iter().map(|(nlri, attributes)| (nlri, Some(attributes))));
        // Lowest first, in case the request has to be split.
        updates.sort_by_key(|(nlri, attributes)| {
            attributes.as_deref().filter(|_| matches!(nlri, Nlri::MacIp { .. })).and_then(sequence)
        });
        [withdrawals, updates]
    }

    fn obstacles(&self, update: &Update) -> Vec<(Nlri, Arc<Attributes>)> {
        let (Nlri::MacIp { tag, mac, .. }, Some(new)) = update else { return Vec::new() };
        // 3.10 compares across bridges.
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
