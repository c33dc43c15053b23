//! Our routes, and how the server's copy differs from them.
//!
//! A route waits at most once, in the place of its latest change. So the memory needed follows
//! the number of routes, however many changes the server has yet to take.

use std::{
    collections::{BTreeMap, HashMap},
    iter, mem,
    sync::Arc,
};

use super::Batch;
use crate::evpn::route::{Attributes, MAX_ET, Nlri, Update};

#[derive(Default)]
pub(super) struct Outbox {
    routes: HashMap<Nlri, Route>,
    /// By turn: the MAC/IP routes that differ, and the others.
    macs: BTreeMap<u64, Nlri>,
    urgent: BTreeMap<u64, Nlri>,
    turns: u64,
    /// Taken and not confirmed. A server that was frozen may yet act on them after a reconnection.
    in_flight: Vec<Nlri>,
    last_batch: Option<u64>,
    closed: bool,
}

#[derive(Default)]
struct Route {
    wanted: Option<Arc<Attributes>>,
    held: Held,
    turn: u64,
}

/// What the server has.
#[derive(Default)]
enum Held {
    #[default]
    Nothing,
    These(Arc<Attributes>),
    Unknown,
}

impl Route {
    fn differs(&self) -> bool {
        match &self.held {
            Held::Nothing => self.wanted.is_some(),
            Held::These(held) => self.wanted.as_ref() != Some(held),
            Held::Unknown => true,
        }
    }
}

impl Outbox {
    pub fn last_batch(&self) -> Option<u64> {
        self.last_batch
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn add(&mut self, batch: Batch) {
        self.last_batch = Some(batch.number);
        batch.updates.into_iter().for_each(|(nlri, wanted)| self.want(nlri, wanted));
    }

    /// Withdraws all but the MAC/IP routes, which are left to the transport.
    pub fn close(&mut self) {
        self.closed = true;
        let mut all: Vec<_> = self.routes.keys().copied().filter(|nlri| !is_mac(nlri)).collect();
        all.sort_by_key(withdrawal_order);
        all.into_iter().for_each(|nlri| self.want(nlri, None));
    }

    /// Forgets what the server had, and with that every pending withdrawal.
    pub fn disconnect(&mut self) {
        for nlri in self.routes.keys().copied().collect::<Vec<_>>() {
            self.change(nlri, |route| route.held = Held::Nothing);
        }
    }

    /// Takes what a new connection found on the server.
    pub fn reconcile(&mut self, mut held: Vec<Update>) {
        held.extend(mem::take(&mut self.in_flight).into_iter().map(|nlri| (nlri, None)));
        held.sort_by_key(|(nlri, _)| withdrawal_order(nlri));
        for (nlri, attributes) in held {
            self.change(nlri, |route| route.held = attributes.map_or(Held::Unknown, Held::These));
        }
    }

    /// Also returns the number of the last batch, unless more of these are waiting.
    pub fn take_urgent(&mut self, most: usize) -> (Vec<Update>, Option<u64>) {
        let taken = pop(&mut self.urgent, most);
        (self.dispatch(taken), self.last_batch.filter(|_| self.urgent.is_empty()))
    }

    pub fn take_macs(&mut self, most: usize) -> Vec<Update> {
        let taken = pop(&mut self.macs, most);
        self.dispatch(taken)
    }

    /// The server has all that was taken.
    pub fn confirm(&mut self) {
        self.in_flight.clear();
    }

    fn dispatch(&mut self, taken: Vec<Nlri>) -> Vec<Update> {
        self.in_flight.extend(&taken);
        let send = |route: &mut Route| {
            route.held = route.wanted.clone().map_or(Held::Nothing, Held::These);
            route.wanted.clone()
        };
        taken.into_iter().map(|nlri| (nlri, self.change(nlri, send))).collect()
    }

    fn want(&mut self, nlri: Nlri, wanted: Option<Arc<Attributes>>) {
        self.turns += 1;
        let turn = self.turns;
        self.change(nlri, |route| (route.wanted, route.turn) = (wanted, turn));
    }

    /// Edits a route, and then queues, keeps or forgets it.
    fn change<T>(&mut self, nlri: Nlri, edit: impl FnOnce(&mut Route) -> T) -> T {
        let queue = if is_mac(&nlri) { &mut self.macs } else { &mut self.urgent };
        let route = self.routes.entry(nlri).or_insert_with(|| {
            self.turns += 1;
            Route { turn: self.turns, ..Route::default() }
        });
        queue.remove(&route.turn);
        let result = edit(route);
        if route.differs() {
            queue.insert(route.turn, nlri);
        } else if route.wanted.is_none() {
            self.routes.remove(&nlri);
        }
        result
    }
}

fn pop(queue: &mut BTreeMap<u64, Nlri>, most: usize) -> Vec<Nlri> {
    iter::from_fn(|| queue.pop_first()).take(most).map(|(_, nlri)| nlri).collect()
}

fn is_mac(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::MacIp { .. })
}

/// A peer must be DF before the mass withdrawal turns remote PEs to it.
fn withdrawal_order(nlri: &Nlri) -> u8 {
    match nlri {
        Nlri::Segment { .. } => 0,
        Nlri::AutoDiscovery { tag: MAX_ET, .. } => 1,
        _ => 2,
    }
}
