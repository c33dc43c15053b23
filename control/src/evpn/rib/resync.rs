//! SessionEvent from the route server, and the stale routes that bridge the loss of it.

use std::mem::take;

use sidestep_dataplane::tables::PortId;

use super::import::RibKey;
use crate::{
    bgp::{
        route::{Esi, MAX_ET, Nlri, Update},
        session::SessionEvent,
    },
    evpn::{Engine, Time, timers::Timer},
};

impl Engine {
    pub fn handle_session(&mut self, news: SessionEvent, now: Time) {
        self.clock.now = now;
        match news {
            SessionEvent::Connected => self.is_connected = true,
            SessionEvent::Routes(updates) => {
                updates.into_iter().for_each(|update| self.hear_route(update))
            }
            SessionEvent::Synced => {
                // A restarted server has not yet heard from the other PEs: give them time.
                if self.has_stale_routes {
                    self.clock.start(Timer::Sweep, self.evpn.stale_time);
                    for &port in self.evpn.clone().segments.keys() {
                        self.sweep_segment_soon(port);
                    }
                }
                self.has_synced = true;
                self.dirty.segments.extend(self.segments.keys());
            }
            SessionEvent::Delivered(batch) => self.clock.delivered(batch),
            SessionEvent::Lost(_) if take(&mut self.is_connected) => {
                self.has_stale_routes = true;
                self.rib.mark_stale();
                self.clock.stop(Timer::Sweep);
                self.dirty.segments.extend(self.segments.keys());
            }
            SessionEvent::Lost(_) => {}
        }
    }

    fn hear_route(&mut self, update: Update) {
        if let (Nlri::AutoDiscovery { esi, tag: MAX_ET, .. } | Nlri::Segment { esi, .. }, Some(_)) =
            update
            && self.has_stale_routes
            && let Some(segment) = self.evpn.segments.values().find(|it| it.esi == esi)
        {
            self.dirty.segments.insert(segment.port);
            self.sweep_segment_soon(segment.port);
        }
        self.obey_flush(&update);
        self.rib.update(update);
    }

    /// Whether a PE of the segment has not been heard since the route server was lost.
    pub(in crate::evpn) fn has_stale_peer(&self, esi: Esi) -> bool {
        self.rib.entries(RibKey::Segment(esi)).any(|(nlri, _)| self.rib.current(nlri).is_none())
    }

    fn sweep_segment_soon(&mut self, port: PortId) {
        self.clock.start(Timer::SweepSegment(port), self.evpn.handover_time / 2);
    }

    /// A peer that is heard again with its A-D per ES route and without its ES route is handing
    /// the segment over, which cannot wait for the sweep.
    pub(in crate::evpn) fn sweep_segment(&mut self, port: PortId) -> Option<()> {
        // While the table is still coming, the ES route may only be later in it.
        if !self.clock.is_running(Timer::Sweep) {
            return None;
        }
        let (esi, rib) = (self.config.segment(port)?.esi, &self.rib);
        let is_back = |pe| {
            let mut per_es = rib.entries(RibKey::PerEs(esi));
            per_es.any(|(nlri, route)| route.next_hop == pe && rib.current(nlri).is_some())
        };
        let stale =
            rib.entries(RibKey::Segment(esi)).filter(|(nlri, _)| rib.current(nlri).is_none());
        let gone: Vec<Nlri> =
            stale.filter(|(_, it)| is_back(it.next_hop)).map(|(&nlri, _)| nlri).collect();
        gone.into_iter().for_each(|nlri| self.rib.update((nlri, None)));
        Some(())
    }

    pub(in crate::evpn) fn sweep(&mut self) {
        self.has_stale_routes = false;
        self.rib.sweep();
    }
}
