//! A PE of last resort serves a segment only while no other PE does. A PE becomes one when all its
//! core next hops stop answering. It also is one for a customer that speaks no LACP, since such a
//! customer may be served on one link only.
//!
//! The ES routes are all the signalling that this needs. A PE of last resort does not join a segment
//! that has a member. If two join at the same moment, the one with the lower address stays.

use std::{collections::BTreeSet, time::Duration};

use sidestep_dataplane::{links::LinkSet, tables::PortId};

use super::{
    Multihoming,
    segment::{Member, Phase, SegmentState},
};
use crate::{
    config::Segment,
    event::PortState,
    evpn::{context::Context, timers::Timer},
};

/// A peer with a higher address gets `df_wait` to see our route and leave, but at least this long.
const MIN_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct LastResort {
    next_hops_are_silent: bool,
    /// The ports with `lacp.fallback` whose link is up, and whose partner speaks no LACP.
    without_partner: LinkSet,
    /// The segments that we leave to another PE.
    yielded: BTreeSet<PortId>,
}

impl LastResort {
    fn is_cut_off(&self, cx: &Context) -> bool {
        cx.evpn.core_isolation && self.next_hops_are_silent
    }

    /// Decides whether to leave this segment to another PE.
    pub fn update(&mut self, cx: &mut Context, segment: &Segment, state: &SegmentState) {
        if !self.must_yield(cx, segment, state) {
            self.yielded.remove(&segment.port);
        } else if self.yielded.insert(segment.port) && self.is_cut_off(cx) {
            let port = cx.config.port_name(segment.port);
            tracing::warn!(
                event = "isolation",
                port,
                "no next hop answers: the peer serves the segment"
            );
        }
    }

    fn must_yield(&self, cx: &mut Context, segment: &Segment, state: &SegmentState) -> bool {
        let (timer, own, now) = (Timer::Yield(segment.port), cx.address(), cx.now());
        let lacks_partner = self.without_partner.is_up(segment.port);
        let mut peers = state.members.values().filter(|member| member.candidate.address != own);
        cx.timers.stop(timer);
        if !self.is_cut_off(cx) && !lacks_partner {
            return false;
        }
        if !state.members.contains_key(&own) {
            // Without the route server, two PEs could each think that it is the only one.
            return peers.next().is_some() || lacks_partner && !cx.rib.is_connected();
        }
        // The peer may be what has died, and then nobody would serve the customer.
        if cx.rib.has_stale_peer(segment.esi) {
            return false;
        }
        let grace = cx.evpn.df_wait.max(MIN_GRACE);
        let due =
            |peer: &Member| if peer.candidate.address < own { now } else { peer.since + grace };
        match peers.map(due).min() {
            Some(due) if due > now => {
                cx.timers.start_until(timer, due);
                false
            }
            due => due.is_some(),
        }
    }

    /// If the segment is left to another PE, returns the port's state and the reason.
    pub fn why_yielded(&self, cx: &Context, port: PortId) -> Option<(PortState, &'static str)> {
        self.yielded.contains(&port).then(|| match self.is_cut_off(cx) {
            true => (PortState::Isolated, "no next hop answers"),
            false => (
                PortState::OutOfService,
                "the customer speaks no LACP, and another PE may serve it",
            ),
        })
    }
}

impl Multihoming {
    pub fn set_next_hops_silent(&mut self, cx: &mut Context, are_silent: bool) {
        self.last_resort.next_hops_are_silent = are_silent;
        cx.mark_all_segments();
    }

    pub fn set_lacp_partner_missing(&mut self, cx: &mut Context, port: PortId, is_missing: bool) {
        let without_partner = &mut self.last_resort.without_partner;
        *without_partner = without_partner.with(port, is_missing);
        cx.mark_port(port);
    }

    /// Returns whether we could serve the customer on this port, if the other PEs allowed it.
    pub(super) fn has_customer(&self, port: PortId) -> bool {
        self.links.is_up(port) || self.last_resort.without_partner.is_up(port)
    }

    /// Returns whether a port may forward for a customer that speaks no LACP.
    pub fn may_fall_back(&self, port: PortId) -> bool {
        let is_alone =
            |state: &SegmentState| state.phase == Phase::Elected && state.members.len() == 1;
        self.segments.get(&port).is_none_or(is_alone)
    }
}
