//! When a PE leaves a segment to its peers, although the customer's link is up.
//!
//! A PE yields to a peer that states a better fitness. Without statements, it can only be a *PE of
//! last resort*, which serves a segment while no other PE does. A PE becomes one when it is cut off
//! from the core. It also is one for a customer that speaks no LACP, since such a customer may be
//! served on one link only.
//!
//! The ES routes are all the signalling that this needs. A PE of last resort does not join a segment
//! that has a member. If two join at the same moment, the one with the lower address stays.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use sidestep_dataplane::{links::LinkSet, tables::PortId, wire::statement::Presence};

use super::{
    Multihoming,
    members::Member,
    reach::Fitness,
    segment::{Phase, SegmentState},
};
use crate::{
    config::Segment,
    event::PortState,
    evpn::{context::Context, timers::Timer},
};

/// A peer with a higher address gets `df_wait` to see our route and leave, but at least this long.
const MIN_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Reason {
    NoNextHop,
    NoRemotePe,
    StaleRoutes,
    NoLacp,
}

impl Reason {
    fn text(self) -> &'static str {
        match self {
            Self::NoNextHop => "no next hop answers",
            Self::NoRemotePe => "no remote PE can be reached",
            Self::StaleRoutes => "the routes of every remote PE are stale",
            Self::NoLacp => "the customer speaks no LACP, and another PE may serve it",
        }
    }
}

/// The reasons for leaving one segment.
#[derive(Clone, Copy, Default)]
struct Case {
    cut_off_since: Option<Instant>,
    /// When we leave to a peer that is fitter.
    outdone_from: Option<Instant>,
    yielded: Option<Reason>,
    is_lone_survivor: bool,
}

#[derive(Default)]
pub(super) struct LastResort {
    next_hops_are_silent: bool,
    /// The ports with `lacp.fallback` whose link is up, and whose partner speaks no LACP.
    without_partner: LinkSet,
    cases: BTreeMap<PortId, Case>,
}

impl LastResort {
    /// Decides whether to leave this segment to another PE.
    pub fn update(&mut self, cx: &mut Context, segment: &Segment, state: &SegmentState) {
        let (port, now) = (segment.port, cx.now());
        let mut case = self.cases.get(&port).copied().unwrap_or_default();
        let cut_off = self.why_cut_off(cx, state);
        case.cut_off_since = cut_off.and(case.cut_off_since.or(Some(now)));
        case.outdone_from = outdone_from(cx, state).map(|from| case.outdone_from.unwrap_or(from));
        case.is_lone_survivor = !state.reach.has_had_remotes
            && state.agreement.peers().next().is_some()
            && state.members.keys().all(|&member| member == segment.address);

        let has_routes = state.reach.fitness != Fitness::Uninformed;
        let outdone = case.outdone_from.zip(Some(match has_routes {
            true => Reason::NoRemotePe,
            false => Reason::StaleRoutes,
        }));
        let reason = cut_off.or(self.lacks_partner(port).then_some(Reason::NoLacp));
        let replaced =
            reason.and_then(|reason| Some((self.due(cx, segment, state, case)?, reason)));
        let first = outdone.into_iter().chain(replaced).min_by_key(|&(due, _)| due);
        cx.timers.set(Timer::Yield(port), first.map(|(due, _)| due).filter(|&due| due > now));

        let yielded = first.filter(|&(due, _)| due <= now).map(|(_, reason)| reason);
        let name = cx.config.port_name(port);
        match (std::mem::replace(&mut case.yielded, yielded), yielded) {
            (Some(Reason::NoLacp), _) | (_, Some(Reason::NoLacp)) => {}
            (None, Some(reason)) => {
                let reason = reason.text();
                tracing::warn!(
                    event = "isolation",
                    port = name,
                    "{reason}: the peer serves the segment"
                );
            }
            (Some(_), None) => {
                tracing::info!(event = "isolation", port = name, "no longer isolated")
            }
            _ => {}
        }
        self.cases.insert(port, case);
    }

    /// One PE that answers shows that the core works for us.
    fn why_cut_off(&self, cx: &Context, state: &SegmentState) -> Option<Reason> {
        if !cx.evpn.core_isolation || cx.rib.is_any_pe_up() {
            None
        } else if self.next_hops_are_silent {
            Some(Reason::NoNextHop)
        } else {
            state.reach.lost_remotes_at.and(Some(Reason::NoRemotePe))
        }
    }

    /// Returns from when a PE of last resort must be off the segment, or `None` if it may serve.
    fn due(
        &self,
        cx: &Context,
        segment: &Segment,
        state: &SegmentState,
        case: Case,
    ) -> Option<Instant> {
        let (address, now) = (segment.address, cx.now());
        let peers = state.members.values().filter(|member| member.candidate.address != address);
        // If the peer, the remote PEs and BGP have all gone at once, it is we who are gone.
        let is_in_the_dark = case.cut_off_since.is_some()
            && state.reach.has_had_remotes
            && state.agreement.has_missing_peer(cx)
            && !cx.rib.is_any_pe_vouched_for();
        let Some(own) = state.members.get(&address) else {
            // Without the route server, two PEs could each think that it is the only one.
            let is_blind = self.lacks_partner(segment.port) && !cx.rib.is_connected();
            return (peers.count() > 0 || is_blind || is_in_the_dark).then_some(now);
        };
        // BFD has seen the failure, and we were serving before it.
        let noticed = case
            .cut_off_since
            .filter(|&since| own.since < since && cx.rib.last_failure().is_some());
        if let Some(since) = noticed.filter(|_| state.reach.has_had_remotes) {
            let is_silent = |peer: &Member| cx.rib.has_failed(peer.candidate.origin.next_hop);
            return match peers.clone().next() {
                None => is_in_the_dark.then_some(since),
                Some(_) if peers.clone().all(is_silent) => Some(since),
                Some(_) => Some(since + time_for_witnesses(cx)),
            };
        }
        // The peer may be what has died, and then nobody would serve the customer.
        if cx.rib.has_stale_peer(segment.esi) {
            return None;
        }
        let earliest = noticed.map_or(now, |since| since + time_for_witnesses(cx));
        let grace = cx.evpn.df_wait.max(MIN_GRACE);
        let due = |peer: &Member| match peer.candidate.address < address {
            true => earliest,
            false => noticed.map_or(peer.since, |since| since.max(peer.since)) + grace,
        };
        peers.map(due).min()
    }

    pub fn is_cut_off(&self, port: PortId) -> bool {
        self.cases.get(&port).is_some_and(|case| case.cut_off_since.is_some())
    }

    pub fn lacks_partner(&self, port: PortId) -> bool {
        self.without_partner.is_up(port)
    }

    /// Returns whether the only other PE that this segment's customer could reach has gone.
    pub fn is_lone_survivor(&self, port: PortId) -> bool {
        self.cases.get(&port).is_some_and(|case| case.is_lone_survivor)
    }

    /// If the segment is left to another PE, returns the port's state and the reason.
    pub fn why_yielded(&self, port: PortId) -> Option<(PortState, &'static str)> {
        let reason = self.cases.get(&port)?.yielded?;
        let is_isolated = reason != Reason::NoLacp;
        Some((
            if is_isolated { PortState::Isolated } else { PortState::OutOfService },
            reason.text(),
        ))
    }
}

/// Other BFD sessions notice the same failure up to one interval later than ours.
fn time_for_witnesses(cx: &Context) -> Duration {
    cx.config.bfd.unwrap_or_default().interval * 3 / 2
}

/// If a peer states a better fitness than ours, returns when we should leave the segment to it.
/// The peer first gets time to find that it has the same trouble.
fn outdone_from(cx: &Context, state: &SegmentState) -> Option<Instant> {
    let statements = state.agreement.heard().map(|(_, statement)| statement);
    let present = statements.filter(|statement| statement.presence != Presence::Absent);
    let best = present.map(|statement| statement.fitness).max()?;
    if !cx.evpn.core_isolation || best <= state.reach.fitness as u8 {
        return None;
    }
    let has_just_failed =
        state.reach.lost_remotes_at.is_some_and(|at| cx.now() < at + time_for_witnesses(cx));
    Some(match state.phase == Phase::Elected {
        false => cx.now(),
        true if has_just_failed => cx.now() + time_for_witnesses(cx),
        true => cx.now() + cx.evpn.df_wait.max(2 * MIN_GRACE),
    })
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
        self.links.is_up(port) || self.last_resort.lacks_partner(port)
    }

    /// Returns whether a port may forward for a customer that speaks no LACP.
    pub fn may_fall_back(&self, port: PortId) -> bool {
        let is_alone =
            |state: &SegmentState| state.phase == Phase::Elected && state.members.len() == 1;
        self.segments.get(&port).is_none_or(is_alone)
    }
}
