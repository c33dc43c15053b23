//! A local Ethernet segment: joining it, leaving it, and advertising its routes.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Duration,
};

use sidestep_dataplane::tables::PortId;

use super::{
    Multihoming,
    agreement::Agreement,
    algorithms::{self, Candidate, PLAIN_MODULO},
    members::Member,
    reach::Reach,
};
use crate::{
    bgp::route::{Attributes, DfElection, EsiLabel, MAX_ET, Nlri, Rd, RouteTarget},
    config::Segment,
    encap::{SplitHorizon, Transport},
    event::PortState,
    evpn::{
        context::Context,
        timers::{Advertised, Timer},
    },
};

/// How long a PE that knows of no peer waits for the route of one that joins at the same moment.
const LONE_WAIT: Duration = Duration::from_millis(250);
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

#[derive(Default)]
pub(super) struct SegmentState {
    pub phase: Phase,
    /// The members by address, including this PE while it has an ES route.
    pub members: BTreeMap<IpAddr, Member>,
    /// The algorithm and capabilities that all members offer, or `None` if they disagree.
    pub agreed: Option<DfElection>,
    /// The route targets of all services on the segment.
    pub route_targets: Vec<RouteTarget>,
    pub es_route: Advertised,
    pub agreement: Agreement,
    pub reach: Reach,
    /// A role that was won in an earlier term is void.
    pub term: u32,
    /// The number of the latest clash on this segment.
    pub last_clash: u64,
    pub has_missing_peer: bool,
    /// The digest of our own A-D routes that our view was made with.
    pub stated_circuits: u32,
    /// We hold no role, and a peer that is ready has another view.
    pub is_at_odds: bool,
    /// The peers know that we are on the segment.
    pub is_announced: bool,
    /// The peers on a single-active segment that have no redirect VNI.
    pub without_redirect: BTreeSet<IpAddr>,
    /// Another PE has been a member during our DF wait.
    has_had_company: bool,
}

impl Multihoming {
    /// Recomputes the segment's members and our phase, and advertises the segment's routes.
    pub fn update_segment(&mut self, cx: &mut Context, segment: &Segment) {
        let mut state = self.segments.remove(&segment.port).unwrap_or_default();
        state.agreement.follow(cx, segment);
        state.update_members(cx, segment);
        state.reach.update(cx, segment, &state.agreement);
        self.last_resort.update(cx, segment, &state);
        self.update_phase(cx, segment, &mut state);
        state.restore_preference(segment);
        state.schedule_newcomers(cx, segment);
        state.advertise(cx, segment);
        self.update_agreement(cx, segment, &mut state);
        state.update_local_bias(cx, segment);
        self.segments.insert(segment.port, state);
        cx.mark_circuits_on(segment.port);
    }

    /// Returns whether remote PEs are to send here for a port's segment.
    pub fn is_attached(&self, port: PortId) -> bool {
        self.segments.get(&port).is_some_and(|state| state.phase != Phase::Down)
    }

    /// Marks the segments for which a change of the remote PEs' routes matters.
    pub fn follow_remote_pes(&mut self, cx: &mut Context) {
        for (port, segment) in &cx.evpn.clone().segments {
            if let Some(state) = self.segments.get_mut(port)
                && !cx.dirty.segments.contains(port)
                && state.reach.update(cx, segment, &state.agreement)
            {
                cx.dirty.segments.insert(*port);
            }
        }
    }

    fn update_phase(&self, cx: &mut Context, segment: &Segment, state: &mut SegmentState) {
        let (port, before) = (segment.port, state.phase);
        // A peer that has seen us leave is now DF. We may return only when it can see that too.
        let is_unheard = |peer| {
            state.agreement.statement_of(peer).is_none()
                && !state.agreement.has_given_up_on(peer, cx.now())
        };
        let is_taken_over =
            !state.es_route.get(&cx.timers) && cx.rib.stale_peers(segment.esi).any(is_unheard);
        // Before the first routes have come, this PE would think itself alone and become DF.
        let wants_to_serve = self.has_customer(port)
            && cx.rib.has_synced()
            && !is_taken_over
            && self.why_absent(cx, port).is_none();
        let is_deadlocked = self.is_deadlocked(cx, segment, state);
        state.has_had_company |= state.members.len() > 1;
        let can_reroute = || {
            state.members.values().any(|peer| !cx.rib.has_failed(peer.candidate.origin.next_hop))
        };
        state.phase = match before {
            Phase::Down | Phase::Leaving if wants_to_serve => state.join(cx, segment),
            Phase::Waiting | Phase::Elected if !wants_to_serve => self.leave(cx, segment, state),
            Phase::Elected if is_deadlocked || state.must_step_back(segment) => {
                state.join(cx, segment)
            }
            Phase::Waiting | Phase::Elected if self.is_needed_now(cx, segment, state) => {
                cx.timers.stop(Timer::DfWait(port));
                state.members.entry(segment.address).and_modify(|own| own.counts_from = None);
                Phase::Elected
            }
            Phase::Waiting if !cx.timers.is_running(Timer::DfWait(port)) => {
                match state.blind_peer() {
                    Some(_) => Phase::Waiting,
                    None => Phase::Elected,
                }
            }
            Phase::Leaving if !cx.timers.is_running(Timer::Leave(port)) || !can_reroute() => {
                Phase::Down
            }
            same => same,
        };
        if before != Phase::Down && state.phase == Phase::Down {
            cx.timers.start_after_delivery(Timer::AfterWithdrawal, cx.evpn.handover_time);
        }
        state.es_route.set(state.members.contains_key(&segment.address), &cx.timers);
        if !cx.rib.is_connected() {
            // No acknowledgement can come, and the link must not stay blocked for want of one.
            cx.timers.stop_awaiting(Timer::DfWait(port));
        }
    }

    /// The DF wait lets the other PEs give their roles up. If none holds any, it would only keep the
    /// customer waiting.
    fn is_needed_now(&self, cx: &Context, segment: &Segment, state: &SegmentState) -> bool {
        let (port, agreement) = (segment.port, &state.agreement);
        let waits = [Timer::LoneWait(port), Timer::Introductions];
        let has_waited = agreement.heard().next().is_some()
            || self.last_resort.is_lone_survivor(port) && agreement.has_missing_peer(cx)
            || !waits.into_iter().any(|timer| cx.timers.is_running(timer));
        // A peer that is not heard could be joining at this moment, unless it has only just left.
        let is_sure = state.has_had_company || has_waited && !agreement.has_unheard_peer(cx);
        // Without LACP's partner, the wait is what keeps two PEs from both falling back.
        is_sure && !state.is_served_by_another(segment) && !self.last_resort.lacks_partner(port)
    }

    /// If we can reroute, we leave in two steps. The ES route goes first, so that the peer becomes
    /// DF. The A-D routes follow later, and only then do remote PEs turn to the peer.
    fn leave(&self, cx: &mut Context, segment: &Segment, state: &mut SegmentState) -> Phase {
        let port = segment.port;
        state.members.remove(&segment.address);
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
    fn join(&mut self, cx: &mut Context, segment: &Segment) -> Phase {
        let (address, now, wait) = (segment.address, cx.timers.now, cx.evpn.df_wait);
        let mut candidate = Candidate { address, origin: address.into(), offer: segment.election };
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
            is_waiting: false,
        };
        self.members.insert(address, member);
        cx.timers.stop(Timer::Leave(segment.port));
        self.has_had_company = self.members.len() > 1;
        cx.timers.start_after_delivery(Timer::LoneWait(segment.port), LONE_WAIT);
        let wait = if has_carving_time { Duration::ZERO } else { wait };
        cx.timers.start_after_delivery(Timer::DfWait(segment.port), wait);
        // We may be needed at once, but only after the circuits have advertised their routes.
        cx.timers.start(Timer::Joined(segment.port), Duration::ZERO);
        Phase::Waiting
    }

    /// Goes back to our configured preference once we are the best member anyway (RFC 9785 §4.3).
    fn restore_preference(&mut self, segment: &Segment) {
        if self.best_member(segment).is_some_and(|best| best.address == segment.address)
            && let Some(own) = self.members.get_mut(&segment.address)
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

    /// Advertises or withdraws the ES route and the A-D per ES routes.
    fn advertise(&self, cx: &mut Context, segment: &Segment) {
        let (esi, originator, [a, b, c, d]) =
            (segment.esi, segment.address, cx.evpn.router_id.octets());
        let rd = |number: u16| {
            let [high, low] = number.to_be_bytes();
            Rd([0, 1, a, b, c, d, high, low])
        };
        // No route may name VXLAN beside MPLS, and it is the bridges that need split horizon.
        let is_vxlan = segment.transports.contains(&Transport::Vxlan);
        let transports = segment.transports.iter().copied();
        let encapsulations =
            transports.filter(|&one| !is_vxlan || one == Transport::Vxlan).collect();
        let common = Attributes { encapsulations, ..Attributes::new(originator) };
        let es_route = self.members.get(&originator).map(|own| {
            // Plain modulo is the default, and a route without the community passes any server.
            let offer = Some(own.candidate.offer).filter(|&offer| offer != PLAIN_MODULO);
            Attributes {
                es_import: Some(esi.es_import()),
                df_election: offer.filter(|_| cx.evpn.carries_all_communities),
                carving_time: own.carving_time,
                ..common.clone()
            }
        });
        cx.own_routes.set(Nlri::Segment { rd: rd(0), esi, originator }, es_route.map(Into::into));

        let sids = cx.config.node.sids.filter(|_| segment.transports.contains(&Transport::Srv6));
        let split_horizon = SplitHorizon {
            argument: sids
                .zip(segment.split_horizon_argument())
                .map(|(sids, value)| sids.split_horizon(value)),
            label: cx.config.circuits_on(segment.port).find_map(|circuit| circuit.esi_label),
        };
        let esi_label = Some(EsiLabel { redundancy: segment.mode.redundancy(), split_horizon });
        for (targets, number) in self.route_targets.chunks(ROUTE_TARGETS_PER_ROUTE).zip(0..) {
            let per_es = (self.phase != Phase::Down).then(|| Attributes {
                route_targets: targets.into(),
                esi_label,
                ..common.clone()
            });
            let nlri = Nlri::AutoDiscovery { rd: rd(number), esi, tag: MAX_ET };
            cx.own_routes.set(nlri, per_es.map(Into::into));
        }
    }
}
