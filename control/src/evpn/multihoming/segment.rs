//! A local Ethernet segment: joining it, leaving it, and tracking which other PEs are on it.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use super::{
    Multihoming,
    algorithms::{self, Candidate, PLAIN_MODULO},
};
use crate::{
    bgp::route::{Attributes, DfElection, EsiLabel, MAX_ET, Nlri, Rd, RouteTarget},
    config::Segment,
    event::PortState,
    evpn::{
        context::Context,
        rib::RibKey,
        timers::{Advertised, Timer},
    },
};

/// How much sooner one PE gives up a role than another takes it, so that no frame is delivered
/// twice. It also has to cover the time that a route takes to reach the peer.
pub(super) const SKEW: Duration = Duration::from_millis(25);
/// The skew when the PEs agree on a Service Carving Time (RFC 9722 §2.3).
const CARVING_SKEW: Duration = Duration::from_millis(10);
/// An A-D per ES route must fit one UPDATE, so more targets take more routes (rfc7432bis §8.2.1).
const ROUTE_TARGETS_PER_ROUTE: usize = 256;

/// This PE's own state on a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// We advertise nothing for the segment.
    #[default]
    Down,
    /// Our routes are advertised, and the DF wait timer is running.
    Waiting,
    /// We take part in the elections.
    Elected,
    /// Our ES route is withdrawn, and our A-D routes are not yet.
    Leaving,
}

/// A PE that has an ES route for the segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    pub candidate: Candidate,
    /// For a PE that has just joined, the time from which it is a candidate.
    pub counts_from: Option<Instant>,
    /// When we first saw its ES route.
    pub since: Instant,
    carving_time: Option<SystemTime>,
}

#[derive(Default)]
pub(super) struct SegmentState {
    pub phase: Phase,
    /// The members by address, including this PE while it has an ES route.
    pub members: BTreeMap<IpAddr, Member>,
    /// The algorithm and capabilities that all members offer, or `None` if they disagree.
    pub agreed: Option<DfElection>,
    /// The route targets of all services on the segment.
    pub route_targets: Vec<RouteTarget>,
    es_route: Advertised,
}

impl Multihoming {
    /// Recomputes the segment's members and our phase, and advertises the segment's routes.
    pub fn update_segment(&mut self, cx: &mut Context, segment: &Segment) {
        let mut state = self.segments.remove(&segment.port).unwrap_or_default();
        state.update_members(cx, segment);
        self.last_resort.update(cx, segment, &state);
        self.update_phase(cx, segment, &mut state);
        state.restore_preference(cx, segment);
        state.schedule_newcomers(cx, segment);
        state.advertise(cx, segment);
        self.segments.insert(segment.port, state);
        cx.mark_circuits_on(segment.port);
    }

    fn update_phase(&self, cx: &mut Context, segment: &Segment, state: &mut SegmentState) {
        let (port, before) = (segment.port, state.phase);
        // A peer that has seen us leave is now DF. We may return only when it can see that too.
        let is_taken_over = !state.es_route.get(&cx.timers) && cx.rib.has_stale_peer(segment.esi);
        // Before the first routes have come, this PE would think itself alone and become DF.
        let wants_to_serve = self.has_customer(port)
            && cx.rib.has_synced()
            && !is_taken_over
            && self.why_absent(cx, port).is_none();
        state.phase = match before {
            Phase::Down | Phase::Leaving if wants_to_serve => {
                state.join(cx, segment);
                Phase::Waiting
            }
            Phase::Waiting | Phase::Elected if !wants_to_serve => self.leave(cx, segment, state),
            Phase::Waiting if !cx.timers.is_running(Timer::DfWait(port)) => Phase::Elected,
            Phase::Leaving if !cx.timers.is_running(Timer::Leave(port)) => Phase::Down,
            same => same,
        };
        if before != Phase::Down && state.phase == Phase::Down {
            cx.timers.start_after_delivery(Timer::AfterWithdrawal, cx.evpn.handover_time);
        }
        state.es_route.set(state.members.contains_key(&cx.address()), &cx.timers);
        if !cx.rib.is_connected() {
            // No acknowledgement can come, and the link must not stay blocked for want of one.
            cx.timers.stop_awaiting(Timer::DfWait(port));
        }
    }

    /// If we can reroute, we leave in two steps. The ES route goes first, so that the peer becomes
    /// DF. The A-D routes follow later, and only then do remote PEs turn to the peer.
    fn leave(&self, cx: &mut Context, segment: &Segment, state: &mut SegmentState) -> Phase {
        let port = segment.port;
        state.members.remove(&cx.address());
        cx.timers.stop(Timer::DfWait(port));
        let has_backup = (cx.config.circuits_on(port))
            .filter_map(|circuit| self.circuits.get(&circuit.id))
            .any(|circuit| circuit.protection.backup().is_some());
        if !has_backup || self.port_state(cx, port) == PortState::Isolated {
            return Phase::Down;
        }
        cx.timers.start_after_delivery(Timer::Leave(port), cx.evpn.handover_time);
        Phase::Leaving
    }
}

impl SegmentState {
    /// Returns the algorithm and capabilities that the elections use.
    pub fn terms(&self) -> DfElection {
        // A port-active LAG has one active link, so even PEs that disagree must not elect by VLAN.
        let port_mode = || self.members.values().all(|member| member.candidate.offer.port_mode);
        self.agreed.unwrap_or_else(|| DfElection { port_mode: port_mode(), ..PLAIN_MODULO })
    }

    pub fn skew(&self) -> Duration {
        if self.terms().time_sync { CARVING_SKEW } else { SKEW }
    }

    /// Reads the peers from their ES routes.
    ///
    /// A peer that joins becomes a candidate only when its own DF wait ends. If we gave it our roles
    /// at once, as rfc7432bis allows, those services would have no DF for all that time.
    fn update_members(&mut self, cx: &Context, segment: &Segment) {
        let (now, own, df_wait) = (cx.timers.now, cx.address(), cx.evpn.df_wait);
        let mut members: BTreeMap<_, _> = self.members.remove_entry(&own).into_iter().collect();
        for (nlri, route) in cx.rib.entries(RibKey::Segment(segment.esi)) {
            let &Nlri::Segment { originator: address, .. } = nlri else { continue };
            if address == own {
                continue;
            }
            let signalled = route.df_election.unwrap_or(PLAIN_MODULO);
            let offer = if cx.evpn.carries_all_communities { signalled } else { segment.election };
            let carving_time = route.carving_time.filter(|_| offer.time_sync);
            let known = self.members.get(&address);
            let counts_from = match known {
                Some(known) if known.carving_time == carving_time => known.counts_from,
                // A carving time in the past, or beyond our own wait, is ignored (RFC 9722 §3).
                _ if offer.time_sync && segment.election.time_sync => carving_time
                    .and_then(|time| time.duration_since(now.wall).ok())
                    .filter(|&wait| wait <= df_wait + CARVING_SKEW)
                    .map(|wait| now.monotonic + wait),
                _ => (self.phase == Phase::Elected).then(|| now.monotonic + df_wait),
            };
            let candidate = Candidate { address, next_hop: route.next_hop, offer };
            let since = known.map_or(now.monotonic, |known| known.since);
            let member = Member { candidate, counts_from, since, carving_time };
            members.entry(address).or_insert(member);
        }
        let offers = members.values().map(|member| member.candidate.offer);
        self.agreed = algorithms::agree(segment.election, offers);
        self.members = members;
    }

    fn join(&mut self, cx: &mut Context, segment: &Segment) {
        let (address, now, wait) = (cx.address(), cx.timers.now, cx.evpn.df_wait);
        let mut candidate = Candidate { address, next_hop: address, offer: segment.election };
        // With don't-preempt, we advertise the current DF's preference instead of a better one of
        // our own, so that it stays DF (RFC 9785 §4.3).
        if let Some(current) = self.best_member(segment)
            && self.agreed.is_some()
            && candidate.offer.dont_preempt
            && current.offer.dont_preempt
            && (self.best_of(segment, [candidate, current]) == Some(candidate)
                || candidate.offer.preference == current.offer.preference)
        {
            candidate.offer = DfElection { dont_preempt: false, ..current.offer };
        }

        let has_carving_time = self.terms().time_sync;
        let member = Member {
            candidate,
            counts_from: has_carving_time.then(|| now.monotonic + wait),
            since: now.monotonic,
            carving_time: has_carving_time.then(|| now.wall + wait),
        };
        self.members.insert(address, member);
        cx.timers.stop(Timer::Leave(segment.port));
        let wait = if has_carving_time { Duration::ZERO } else { wait };
        cx.timers.start_after_delivery(Timer::DfWait(segment.port), wait);
    }

    /// Goes back to our configured preference once we are the best member anyway (RFC 9785 §4.3).
    fn restore_preference(&mut self, cx: &Context, segment: &Segment) {
        if self.best_member(segment).is_some_and(|best| best.address == cx.address())
            && let Some(own) = self.members.get_mut(&cx.address())
        {
            own.candidate.offer = segment.election;
        }
    }

    fn best_member(&self, segment: &Segment) -> Option<Candidate> {
        self.best_of(segment, self.members.values().map(|member| member.candidate))
    }

    /// For the preference algorithms, whose result does not depend on the Ethernet Tag.
    fn best_of(
        &self,
        segment: &Segment,
        candidates: impl IntoIterator<Item = Candidate>,
    ) -> Option<Candidate> {
        algorithms::rank(self.terms(), segment.esi, 0, candidates.into_iter().collect())
            .first()
            .copied()
    }

    /// Sets the timer for the next step of a newcomer: first we give roles up, then it counts.
    fn schedule_newcomers(&mut self, cx: &mut Context, segment: &Segment) {
        let (now, skew, has_carving_time) = (cx.now(), self.skew(), self.terms().time_sync);
        let latest = self.members.values().filter_map(|member| member.counts_from).max();
        for member in self.members.values_mut() {
            member.counts_from = member.counts_from.filter(|&from| from > now);
            // Of several carving times, the latest holds for all (RFC 9722 §3.1).
            if has_carving_time {
                member.counts_from = member.counts_from.and(latest);
            }
        }
        let ends = self.members.values().filter_map(|member| member.counts_from);
        let steps = ends.flat_map(|end| [end.checked_sub(skew).unwrap_or(end), end]);
        match steps.filter(|&step| step > now).min() {
            Some(next) => cx.timers.start_until(Timer::Newcomer(segment.port), next),
            None => cx.timers.stop(Timer::Newcomer(segment.port)),
        }
    }

    /// Advertises or withdraws the ES route and the A-D per ES routes.
    fn advertise(&self, cx: &mut Context, segment: &Segment) {
        let (esi, originator, [a, b, c, d]) =
            (segment.esi, cx.address(), cx.evpn.router_id.octets());
        let rd = |number: u16| {
            let [high, low] = number.to_be_bytes();
            Rd([0, 1, a, b, c, d, high, low])
        };
        let es_route = self.members.get(&originator).map(|own| {
            // Plain modulo is the default, and a route without the community passes any server.
            let offer = Some(own.candidate.offer).filter(|&offer| offer != PLAIN_MODULO);
            Attributes {
                es_import: Some(esi.es_import()),
                df_election: offer.filter(|_| cx.evpn.carries_all_communities),
                carving_time: own.carving_time,
                ..Attributes::new(originator)
            }
        });
        cx.own_routes.set(Nlri::Segment { rd: rd(0), esi, originator }, es_route.map(Into::into));

        let labels = cx.config.node.labels();
        let argument = segment.split_horizon_argument().map(|value| labels.split_horizon(value));
        let esi_label = Some(EsiLabel { redundancy: segment.mode.redundancy(), argument });
        for (targets, number) in self.route_targets.chunks(ROUTE_TARGETS_PER_ROUTE).zip(0..) {
            let per_es = (self.phase != Phase::Down).then(|| Attributes {
                route_targets: targets.into(),
                esi_label,
                ..Attributes::new(originator)
            });
            let nlri = Nlri::AutoDiscovery { rd: rd(number), esi, tag: MAX_ET };
            cx.own_routes.set(nlri, per_es.map(Into::into));
        }
    }
}
