//! The destinations that remote MACs point to. All MACs of one site share a destination.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::{HashMap, hash_map::Entry};
use sidestep_dataplane::{
    tables::{DestinationId, ServiceId},
    wire::Mac,
};

use super::selection::{Site, paths_to, ring_redirect};
use crate::{
    bgp::route::Esi,
    encap::Encap,
    evpn::{context::Context, free_ids::FreeIds, keys::MacKey},
    fib::{self, Change},
};

struct Destination {
    site: Site,
    paths: Vec<Encap>,
    redirect: Option<Encap>,
    mac_count: usize,
}

#[derive(Default)]
pub(super) struct Destinations {
    by_mac: HashMap<MacKey, DestinationId>,
    by_id: HashMap<DestinationId, Destination>,
    by_site: BTreeMap<Site, DestinationId>,
    free: FreeIds<DestinationId>,
}

impl Destinations {
    /// Records the remote site of a MAC, or that it has none. Returns the site's destination.
    pub fn assign(
        &mut self,
        cx: &mut Context,
        mac: MacKey,
        site: Option<Site>,
    ) -> Option<DestinationId> {
        let new = site.map(|site| self.acquire(cx, site));
        let old = match new {
            Some(id) => self.by_mac.insert(mac, id),
            None => self.by_mac.remove(&mac),
        };
        if let Some(old) = old {
            self.release(cx, old);
        }
        new
    }

    fn acquire(&mut self, cx: &mut Context, site: Site) -> DestinationId {
        let id = self.by_site.get(&site).copied().unwrap_or_else(|| self.create(cx, site));
        self.by_id.entry(id).and_modify(|destination| destination.mac_count += 1);
        id
    }

    fn create(&mut self, cx: &mut Context, site: Site) -> DestinationId {
        let never_used = fib::mac_destination(self.by_id.len() + self.free.count());
        let id = self.free.take(cx.now()).unwrap_or(never_used);

        let paths = paths_to(cx, &site);
        let redirect = ring_redirect(cx, &site, &paths);
        let destination = Destination { site: site.clone(), paths, redirect, mac_count: 0 };
        destination.install(cx, id);
        self.by_site.insert(site, id);
        self.by_id.insert(id, destination);
        id
    }

    fn release(&mut self, cx: &mut Context, id: DestinationId) {
        let Entry::Occupied(mut entry) = self.by_id.entry(id) else {
            return tracing::error!("a MAC pointed to {id:?}, which does not exist: this is a bug");
        };
        entry.get_mut().mac_count -= 1;
        if entry.get().mac_count == 0 {
            self.by_site.remove(&entry.remove().site);
            self.free.release(id, cx.now());
            cx.changes.push(Change::Unused(id));
        }
    }

    pub fn install_all(&self, cx: &mut Context) {
        self.by_id.iter().for_each(|(&id, destination)| destination.install(cx, id));
    }

    pub fn update_bridge(&mut self, cx: &mut Context, bridge: ServiceId) {
        let sites = self.by_site.keys().filter(|site| site.bridge == bridge);
        let esis: BTreeSet<_> = sites.map(|site| site.esi).collect();
        esis.into_iter().for_each(|esi| self.update(cx, esi, Some(bridge)));
    }

    pub fn update(&mut self, cx: &mut Context, esi: Esi, only: Option<ServiceId>) {
        self.update_some(cx, (esi, only), |_| true);
    }

    /// Chooses the paths again for the hosts behind these B-MACs, in any backbone.
    pub fn update_behind(&mut self, cx: &mut Context, macs: &BTreeSet<Mac>) {
        let is_behind = |site: &Site| site.behind.is_some_and(|it| macs.contains(&it.backbone_mac));
        self.update_some(cx, (Esi::MAX, None), is_behind);
    }

    fn update_some(
        &mut self,
        cx: &mut Context,
        (esi, only): (Esi, Option<ServiceId>),
        is_wanted: impl Fn(&Site) -> bool,
    ) {
        let from_first = self.by_site.range(Site::first(esi, only.unwrap_or(ServiceId(0)))..);
        let is_affected = |site: &Site| site.esi == esi && only.is_none_or(|id| site.bridge == id);
        let affected = from_first.take_while(|(site, _)| is_affected(site));
        for (site, &id) in affected.filter(|(site, _)| is_wanted(site)) {
            let paths = paths_to(cx, site);
            let redirect = ring_redirect(cx, site, &paths);
            self.by_id.entry(id).and_modify(|known| {
                if std::mem::replace(&mut known.redirect, redirect) != redirect {
                    cx.changes.push(Change::Redirect { id, service: site.bridge, to: redirect });
                }
                if known.paths != paths {
                    known.paths.clone_from(&paths);
                    cx.changes.push(Change::Destination { id, service: site.bridge, paths });
                }
            });
        }
    }
}

impl Destination {
    fn install(&self, cx: &mut Context, id: DestinationId) {
        let service = self.site.bridge;
        cx.changes.push(Change::Destination { id, service, paths: self.paths.clone() });
        cx.changes.push(Change::Redirect { id, service, to: self.redirect });
        cx.changes.extend(self.site.behind.map(|behind| Change::Behind(id, behind)));
    }
}
