//! The destinations that remote MACs point to, each shared by all the MACs that go the same way.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use hashbrown::HashMap;
use sidestep_dataplane::tables::{DestinationId, ServiceId};

use super::selection::Advertisers;
use crate::{
    bgp::route::Esi,
    evpn::{Engine, bridge::learning::MacKey},
    fib::{self, Change},
};

/// A worker may hold a snapshot for a moment, and must not find another's SIDs under an ID.
const REUSE_AFTER: Duration = Duration::from_secs(1);

/// The ESI is first, so that a segment's destinations are next to each other.
pub(in crate::evpn) type Key = (Esi, ServiceId, Advertisers);

struct Destination {
    key: Key,
    sids: Vec<Ipv6Addr>,
    redirect: Option<Ipv6Addr>,
    macs: usize,
}

#[derive(Default)]
pub(in crate::evpn) struct Destinations {
    by_mac: HashMap<MacKey, DestinationId>,
    by_id: HashMap<DestinationId, Destination>,
    by_key: BTreeMap<Key, DestinationId>,
    free: VecDeque<(Instant, DestinationId)>,
}

impl Engine {
    /// Records which way a MAC goes, if it is remote.
    pub(in crate::evpn) fn point(&mut self, mac: MacKey, to: Option<Key>) -> Option<DestinationId> {
        let new = to.map(|key| self.acquire(key));
        let old = match new {
            Some(id) => self.destinations.by_mac.insert(mac, id),
            None => self.destinations.by_mac.remove(&mac),
        };
        old.and_then(|id| self.release(id));
        new
    }

    fn acquire(&mut self, key: Key) -> DestinationId {
        let id = self.destinations.by_key.get(&key).copied().unwrap_or_else(|| self.create(key));
        self.destinations.by_id.entry(id).and_modify(|destination| destination.macs += 1);
        id
    }

    fn create(&mut self, key: Key) -> DestinationId {
        let sids = self.paths(key.1, key.0, &key.2);
        let redirect = self.redirect(key.0, key.1, &sids);
        let (all, now) = (&mut self.destinations, self.clock.now.monotonic);
        let unused = fib::mac_destination(all.by_id.len() + all.free.len());
        let id = all
            .free
            .pop_front_if(|(since, _)| now >= *since + REUSE_AFTER)
            .map_or(unused, |it| it.1);
        self.changes.push(Change::Destination { id, sids: sids.clone() });
        self.changes.push(Change::Redirect { id, sid: redirect });
        all.by_key.insert(key.clone(), id);
        all.by_id.insert(id, Destination { key, sids, redirect, macs: 0 });
        id
    }

    fn release(&mut self, id: DestinationId) -> Option<()> {
        let all = &mut self.destinations;
        let destination = all.by_id.get_mut(&id)?;
        destination.macs -= 1;
        if destination.macs == 0 {
            all.by_key.remove(&all.by_id.remove(&id)?.key);
            all.free.push_back((self.clock.now.monotonic, id));
            self.changes.push(Change::Unused(id));
        }
        Some(())
    }

    pub(in crate::evpn) fn restate_destinations(&mut self) {
        for (&id, Destination { sids, redirect, .. }) in &self.destinations.by_id {
            self.changes.push(Change::Destination { id, sids: sids.clone() });
            self.changes.push(Change::Redirect { id, sid: *redirect });
        }
    }

    /// Chooses the paths to a segment anew, for one service or for all. No MAC is touched.
    pub(in crate::evpn) fn update_destinations(&mut self, esi: Esi, service: Option<ServiceId>) {
        let first = (esi, service.unwrap_or(ServiceId(0)), Advertisers::new());
        let affected =
            self.destinations.by_key.range(first..).take_while(|(key, _)| {
                key.0 == esi && service.is_none_or(|service| key.1 == service)
            });
        let choose = |(key, &id): (&Key, _)| {
            let sids = self.paths(key.1, esi, &key.2);
            (id, self.redirect(esi, key.1, &sids), sids)
        };
        for (id, redirect, sids) in affected.map(choose).collect::<Vec<_>>() {
            let Some(known) = self.destinations.by_id.get_mut(&id) else { continue };
            if std::mem::replace(&mut known.redirect, redirect) != redirect {
                self.changes.push(Change::Redirect { id, sid: redirect });
            }
            if known.sids != sids {
                known.sids.clone_from(&sids);
                self.changes.push(Change::Destination { id, sids });
            }
        }
    }
}
