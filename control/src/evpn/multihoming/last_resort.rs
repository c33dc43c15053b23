//! A PE that serves a segment only while no other PE does: because its next hops have all fallen
//! silent, or because the customer speaks no LACP and may be forwarded for on one link only.
//!
//! The ES routes are all the signalling that this needs. Such a PE does not join a segment that has
//! a member. If two join at the same moment, the one with the lower address stays.

use std::{collections::BTreeSet, time::Duration};

use sidestep_dataplane::{links::LinkSet, tables::PortId};

use super::segment::{Phase, SegmentState};
use crate::{
    config::Segment,
    event::PortState,
    evpn::{Engine, timers::Timer},
};

/// Of the time that a peer with a higher address gets to hear of us and leave.
const MIN_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::evpn) struct LastResort {
    pub next_hops_are_silent: bool,
    /// The ports with `lacp.fallback` whose link is up, and whose partner speaks no LACP.
    pub without_partner: LinkSet,
    /// The segments that are left to another PE.
    yielded: BTreeSet<PortId>,
}

impl Engine {
    fn is_cut_off(&self) -> bool {
        self.evpn.core_isolation && self.last_resort.next_hops_are_silent
    }

    /// Whether the customer could be served on this port, if the segment's other PEs allow it.
    pub(in crate::evpn) fn has_customer(&self, port: PortId) -> bool {
        self.links.is_up(port) || self.last_resort.without_partner.is_up(port)
    }

    pub(in crate::evpn) fn consider_yielding(&mut self, segment: &Segment, state: &SegmentState) {
        let (port, own, now) = (segment.port, self.address(), self.clock.now.monotonic);
        let lacks_partner = self.last_resort.without_partner.is_up(port);
        let mut peers = state.members.values().filter(|it| it.candidate.address != own);
        let grace = self.evpn.df_wait.max(MIN_GRACE);
        self.clock.stop(Timer::Yield(port));
        let yields = if !self.is_cut_off() && !lacks_partner {
            false
        } else if !state.members.contains_key(&own) {
            // Without the route server, two PEs could each take itself for the only one.
            peers.next().is_some() || lacks_partner && !self.is_connected
        } else if self.has_stale_peer(segment.esi) {
            // The peer may be what has died, and then nobody would serve the customer.
            false
        } else {
            let due =
                peers.map(|it| if it.candidate.address < own { now } else { it.since + grace });
            let due = due.min();
            due.filter(|&due| due > now)
                .inspect(|&due| self.clock.start_until(Timer::Yield(port), due));
            due.is_some_and(|due| due <= now)
        };
        let yielded = &mut self.last_resort.yielded;
        if !yields {
            yielded.remove(&port);
        } else if yielded.insert(port) && self.is_cut_off() {
            let port = self.config.port_name(port);
            tracing::warn!(
                event = "isolation",
                port,
                "no next hop answers: the peer serves the segment"
            );
        }
    }

    /// Why the segment is left to another PE, if it is.
    pub(in crate::evpn) fn why_yielded(&self, port: PortId) -> Option<(PortState, &'static str)> {
        self.last_resort.yielded.contains(&port).then(|| match self.is_cut_off() {
            true => (PortState::Isolated, "no next hop answers"),
            false => (
                PortState::OutOfService,
                "the customer speaks no LACP, and another PE may serve it",
            ),
        })
    }

    /// Whether a port may forward for a customer that speaks no LACP.
    pub fn may_fall_back(&self, port: PortId) -> bool {
        let is_alone =
            |state: &SegmentState| state.phase == Phase::Elected && state.members.len() == 1;
        self.segments.get(&port).is_none_or(is_alone)
    }
}
