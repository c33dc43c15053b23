//! The routes that this PE advertises, and the changes to them that are yet to be sent.

use std::{mem::take, sync::Arc};

use hashbrown::{HashMap, HashSet, hash_map::Entry};

use crate::{
    bgp::{
        route::{Attributes, Nlri, Update},
        session::Batch,
    },
    evpn::timers::Timers,
};

#[derive(Default)]
pub(in crate::evpn) struct OwnRoutes {
    routes: HashMap<Nlri, Arc<Attributes>>,
    unsent: Vec<Update>,
    /// The routes from before a reload that no part of the engine has set again.
    stale: HashSet<Nlri>,
}

impl OwnRoutes {
    /// Advertises a route, or with `None` withdraws it. Nothing is sent if nothing changes.
    pub fn set(&mut self, nlri: Nlri, attributes: Option<Arc<Attributes>>) {
        self.stale.remove(&nlri);
        match (self.routes.entry(nlri), &attributes) {
            (Entry::Occupied(old), Some(new)) if old.get() == new => return,
            (Entry::Vacant(_), None) => return,
            (Entry::Occupied(old), None) => drop(old.remove()),
            (entry, Some(new)) => drop(entry.insert(new.clone())),
        }
        self.unsent.push((nlri, attributes));
    }

    pub fn mark_stale(&mut self) {
        self.stale = self.routes.keys().copied().collect();
    }

    pub fn withdraw_stale(&mut self) {
        take(&mut self.stale).into_iter().for_each(|nlri| self.set(nlri, None));
    }

    pub fn take_batch(&mut self, timers: &mut Timers) -> Option<Batch> {
        let number = timers.close_batch(!self.unsent.is_empty())?;
        Some(Batch { number, updates: take(&mut self.unsent) })
    }

    pub fn count(&self) -> usize {
        self.routes.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Nlri, &Arc<Attributes>)> {
        self.routes.iter()
    }
}
