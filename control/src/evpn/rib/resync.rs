//! Keeping routes in use while the route server is away, and removing those that do not return.
//!
//! When the session is lost, every route becomes stale, and forwarding goes on by it. A route that
//! comes again is fresh. The rest are swept `stale_time` after the new session's table has ended.

use std::sync::Arc;

use sidestep_dataplane::tables::PortId;

use super::{Rib, RibKey};
use crate::{
    bgp::route::{Attributes, Esi, MAX_ET, Nlri, Update},
    evpn::timers::{Timer, Timers},
};

#[derive(Default)]
pub(super) struct Session {
    /// Rises at each loss of the session. A route that last came under another number is stale.
    pub number: u32,
    is_connected: bool,
    has_synced: bool,
    /// True from the loss of the session until the sweep.
    has_stale_routes: bool,
}

impl Rib {
    pub fn is_connected(&self) -> bool {
        self.session.is_connected
    }

    /// Returns whether a whole table has come from the route server since this PE started.
    pub fn has_synced(&self) -> bool {
        self.session.has_synced
    }

    pub fn has_stale_routes(&self) -> bool {
        self.session.has_stale_routes
    }

    /// Returns whether a peer's ES route has not come again since the session was lost.
    pub fn has_stale_peer(&self, esi: Esi) -> bool {
        self.entries(RibKey::Segment(esi)).any(|(nlri, _)| self.fresh(nlri).is_none())
    }

    /// Returns a route, unless it is stale.
    pub(super) fn fresh(&self, nlri: &Nlri) -> Option<&Arc<Attributes>> {
        let (route, session) = self.routes.get(nlri)?;
        (*session == self.session.number).then_some(&route.attributes)
    }

    pub fn session_up(&mut self) {
        self.session.is_connected = true;
    }

    pub fn session_down(&mut self, timers: &mut Timers) {
        let session = &mut self.session;
        (session.is_connected, session.has_stale_routes) = (false, true);
        session.number = session.number.wrapping_add(1);
        timers.stop(Timer::Sweep);
    }

    /// The sweep does not follow at once. A restarted server may have sent its whole table before
    /// the other PEs have given it their routes.
    pub fn end_of_table(&mut self, timers: &mut Timers) {
        if self.session.has_stale_routes {
            timers.start(Timer::Sweep, self.evpn.stale_time);
            self.evpn.segments.keys().for_each(|&port| self.sweep_segment_soon(port, timers));
        }
        self.session.has_synced = true;
    }

    /// If this route shows that a peer is back after a lost session, returns that segment's port.
    pub fn note_returning_peer(&self, update: &Update, timers: &mut Timers) -> Option<PortId> {
        let (Nlri::AutoDiscovery { esi, tag: MAX_ET, .. } | Nlri::Segment { esi, .. }, Some(_)) =
            *update
        else {
            return None;
        };
        let port = self.evpn.segment_with(esi).filter(|_| self.session.has_stale_routes)?.port;
        self.sweep_segment_soon(port, timers);
        Some(port)
    }

    fn sweep_segment_soon(&self, port: PortId, timers: &mut Timers) {
        timers.start(Timer::SweepSegment(port), self.evpn.handover_time / 2);
    }

    /// Removes the stale ES route of a peer whose A-D per ES route has come again. Such a peer is
    /// handing the segment over to us, which cannot wait for the sweep.
    pub fn sweep_segment(&mut self, port: PortId, timers: &Timers) {
        // Until the table has ended, the ES route may simply be further on in it.
        let has_table_ended = timers.is_running(Timer::Sweep);
        let Some(segment) = self.evpn.segments.get(&port).filter(|_| has_table_ended) else {
            return;
        };
        let is_back = |pe| {
            let mut per_es = self.entries(RibKey::PerEs(segment.esi));
            per_es.any(|(nlri, route)| route.next_hop == pe && self.fresh(nlri).is_some())
        };
        let gone: Vec<Nlri> = self
            .entries(RibKey::Segment(segment.esi))
            .filter(|(nlri, route)| self.fresh(nlri).is_none() && is_back(route.next_hop))
            .map(|(&nlri, _)| nlri)
            .collect();
        gone.into_iter().for_each(|nlri| self.update((nlri, None)));
    }

    /// Removes every stale route.
    pub fn sweep(&mut self) {
        self.session.has_stale_routes = false;
        let stale = self.routes.iter().filter(|(_, (_, session))| *session != self.session.number);
        let mut stale: Vec<Nlri> = stale.map(|(&nlri, _)| nlri).collect();
        // Sorted NLRIs are close to the order of the index, which then stays in the CPU's cache.
        stale.sort_unstable();
        stale.into_iter().for_each(|nlri| self.update((nlri, None)));
    }
}
