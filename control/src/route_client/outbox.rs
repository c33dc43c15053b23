//! Our routes, and how the route server's copy differs from them.
//!
//! A changed route is queued once, at the position of its latest change. So memory grows with the
//! number of routes, and not with the number of changes that the server has yet to accept.

use std::{collections::BTreeMap, iter, mem, sync::Arc};

use crate::{
    bgp::{
        route::{Attributes, MAX_ET, Nlri, Update},
        session::Batch,
    },
    dense_map::{DenseMap, Slot},
};

#[derive(Default)]
pub(super) struct Outbox {
    routes: DenseMap<(Nlri, Route)>,
    /// The routes that have to be sent, in the order of their changes: bulk routes, and all
    /// others.
    bulk: BTreeMap<u64, Slot>,
    urgent: BTreeMap<u64, Slot>,
    turns: u64,
    held: usize,
    /// Sent and not yet acknowledged. A server that was frozen may still apply them after we
    /// reconnect.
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

/// The server's copy of a route.
#[derive(Default)]
enum Held {
    #[default]
    Nothing,
    These(Arc<Attributes>),
    Unknown,
}

impl Route {
    fn is_held(&self) -> bool {
        !matches!(self.held, Held::Nothing)
    }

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

    /// Returns how many of our routes the server may have.
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn add(&mut self, batch: Batch) {
        self.last_batch = Some(batch.number);
        batch.updates.into_iter().for_each(|(nlri, wanted)| self.want(nlri, wanted));
    }

    /// Queues withdrawals for all but the bulk routes, which `Connection::close` removes in bulk.
    pub fn close(&mut self) {
        self.closed = true;
        let mut all: Vec<_> = self.nlris().filter(|nlri| !nlri.is_bulk()).collect();
        all.sort_by_key(withdrawal_order);
        all.into_iter().for_each(|nlri| self.want(nlri, None));
    }

    /// Forgets what the server had. That also drops the pending withdrawals.
    pub fn disconnect(&mut self) {
        for nlri in self.nlris().collect::<Vec<_>>() {
            self.change(nlri, |route| route.held = Held::Nothing);
        }
    }

    /// Records the routes of ours that a new connection has found on the server.
    pub fn reconcile(&mut self, mut held: Vec<Update>) {
        held.extend(mem::take(&mut self.in_flight).into_iter().map(|nlri| (nlri, None)));
        held.sort_by_key(|(nlri, _)| withdrawal_order(nlri));
        for (nlri, attributes) in held {
            self.change(nlri, |route| route.held = attributes.map_or(Held::Unknown, Held::These));
        }
    }

    /// Returns the next routes that are not bulk routes. If no more of them wait, also returns
    /// the number of the last batch, which they complete.
    pub fn take_urgent(&mut self, most: usize) -> (Vec<Update>, Option<u64>) {
        let taken = pop(&mut self.urgent, most);
        (self.dispatch(taken), self.last_batch.filter(|_| self.urgent.is_empty()))
    }

    pub fn take_bulk(&mut self, most: usize) -> Vec<Update> {
        let taken = pop(&mut self.bulk, most);
        self.dispatch(taken)
    }

    /// Records that the server has acknowledged everything that was sent.
    pub fn confirm(&mut self) {
        self.in_flight.clear();
    }

    fn nlris(&self) -> impl Iterator<Item = Nlri> {
        self.routes.values().map(|&(nlri, _)| nlri)
    }

    fn dispatch(&mut self, taken: Vec<Slot>) -> Vec<Update> {
        let send = |slot| {
            let (nlri, Route { wanted, .. }) = self.routes.at(slot)?;
            let (nlri, wanted) = (*nlri, wanted.clone());
            self.in_flight.push(nlri);
            let held = wanted.clone().map_or(Held::Nothing, Held::These);
            self.change_at(slot, |route| route.held = held);
            Some((nlri, wanted))
        };
        taken.into_iter().filter_map(send).collect()
    }

    fn want(&mut self, nlri: Nlri, wanted: Option<Arc<Attributes>>) {
        self.turns += 1;
        let turn = self.turns;
        self.change(nlri, |route| (route.wanted, route.turn) = (wanted, turn));
    }

    fn change(&mut self, nlri: Nlri, edit: impl FnOnce(&mut Route)) {
        let slot = self.routes.find_or_add(&nlri, || {
            self.turns += 1;
            (nlri, Route { turn: self.turns, ..Route::default() })
        });
        self.change_at(slot, edit);
    }

    /// Edits a route. It is then queued if the server's copy differs, and forgotten if neither side
    /// has it.
    fn change_at(&mut self, slot: Slot, edit: impl FnOnce(&mut Route)) {
        let Some((nlri, route)) = self.routes.at_mut(slot) else { return };
        let queue = if nlri.is_bulk() { &mut self.bulk } else { &mut self.urgent };
        queue.remove(&route.turn);
        self.held -= usize::from(route.is_held());
        edit(route);
        self.held += usize::from(route.is_held());
        if route.differs() {
            queue.insert(route.turn, slot);
        } else if route.wanted.is_none() {
            self.routes.take(slot);
        }
    }
}

fn pop(queue: &mut BTreeMap<u64, Slot>, most: usize) -> Vec<Slot> {
    iter::from_fn(|| queue.pop_first()).take(most).map(|(_, slot)| slot).collect()
}

/// The ES route goes first: the peer must be DF before the mass withdrawal turns remote PEs to it.
fn withdrawal_order(nlri: &Nlri) -> u8 {
    match nlri {
        Nlri::Segment { .. } => 0,
        Nlri::AutoDiscovery { tag: MAX_ET, .. } => 1,
        _ => 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bgp::samples::{mac, moved, multicast, per_es, rd, segment, withdrawn};

    fn add(outbox: &mut Outbox, updates: &[Update]) {
        let number = outbox.last_batch().unwrap_or(0) + 1;
        outbox.add(Batch { number, updates: updates.to_vec() });
    }

    fn deliver(outbox: &mut Outbox) -> Vec<Update> {
        let all = [outbox.take_urgent(100).0, outbox.take_bulk(100)].concat();
        outbox.confirm();
        all
    }

    #[test]
    fn other_routes_keep_their_order_and_complete_a_batch_without_its_macs() {
        let mut outbox = Outbox::default();
        add(&mut outbox, &[mac(1, 1), segment(1)]);
        add(&mut outbox, &[multicast(1, rd(1, 1)), per_es(1)]);
        assert_eq!(outbox.take_urgent(2), (vec![segment(1), multicast(1, rd(1, 1))], None));
        assert_eq!(outbox.take_urgent(2), (vec![per_es(1)], Some(2)));
        assert_eq!(outbox.take_bulk(2), [mac(1, 1)]);
    }

    #[test]
    fn changes_that_the_server_never_saw_take_no_memory() {
        let mut outbox = Outbox::default();
        for n in 1..1000 {
            add(&mut outbox, &[mac(1, n), moved(mac(1, 0), n), withdrawn(mac(1, n))]);
        }
        assert_eq!((outbox.routes.len(), outbox.bulk.len()), (1, 1));
        assert_eq!(deliver(&mut outbox), [moved(mac(1, 0), 999)]);
        add(&mut outbox, &[withdrawn(mac(1, 0)), moved(mac(1, 0), 999)]);
        assert_eq!(deliver(&mut outbox), []);
        add(&mut outbox, &[withdrawn(mac(1, 0))]);
        assert_eq!(deliver(&mut outbox), [withdrawn(mac(1, 0))]);
        assert_eq!(outbox.routes.len(), 0);
    }

    #[test]
    fn a_reconnection_sends_what_differs_and_what_was_in_flight() {
        let mut outbox = Outbox::default();
        add(&mut outbox, &[segment(1), mac(1, 1), mac(1, 2)]);
        deliver(&mut outbox);
        add(&mut outbox, &[withdrawn(segment(1))]);
        outbox.take_urgent(1);
        outbox.disconnect();
        add(&mut outbox, &[segment(1)]);
        outbox.reconcile(vec![segment(1), mac(1, 1), mac(1, 3)]);
        assert_eq!(deliver(&mut outbox), [segment(1), mac(1, 2), withdrawn(mac(1, 3))]);
        assert_eq!(outbox.held(), 3);
    }

    #[test]
    fn closing_withdraws_the_segment_route_first() {
        let mut outbox = Outbox::default();
        add(&mut outbox, &[multicast(1, rd(1, 1)), per_es(1), segment(1)]);
        deliver(&mut outbox);
        outbox.close();
        let order = [segment(1), per_es(1), multicast(1, rd(1, 1))];
        assert_eq!(deliver(&mut outbox), order.map(withdrawn));
    }
}
