//! A local Ethernet segment: joining it, leaving it, and knowing who else is on it.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use super::election::{self, Candidate, PLAIN_MODULO};
use crate::{
    bgp::route::{Attributes, DfElection, EsiLabel, MAX_ET, Nlri, Rd, RouteTarget},
    config::Segment,
    encap::srv6::Argument,
    event::PortState,
    evpn::{
        Engine,
        rib::import::RibKey,
        timers::{Advertised, Timer},
    },
};

/// How much sooner a PE gives up a role than another takes it, so that no frame is delivered
/// twice. Without a carving time it must also cover the route's way to the peer.
pub(in crate::evpn) const SKEW: Duration = Duration::from_millis(25);
/// RFC 9722 §2.3.
const CARVING_SKEW: Duration = Duration::from_millis(10);
/// On one A-D per ES route, which must fit an UPDATE (rfc7432bis §8.2.1).
const ROUTE_TARGETS_PER_ROUTE: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::evpn) enum Phase {
    #[default]
    Down,
    /// Advertised, but no candidate yet.
    Waiting,
    Elected,
    /// The ES route is withdrawn, and the A-D routes not yet.
    Leaving,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::evpn) struct Member {
    pub candidate: Candidate,
    /// When a PE that has just joined takes up its roles.
    pub counts_from: Option<Instant>,
    /// When its ES route was first seen.
    pub since: Instant,
    carving_time: Option<SystemTime>,
}

#[derive(Default)]
pub(in crate::evpn) struct SegmentState {
    pub phase: Phase,
    /// By address, and with this PE while it has an ES route.
    pub members: BTreeMap<IpAddr, Member>,
    /// `None` if the members disagree.
    pub agreed: Option<DfElection>,
    pub route_targets: Vec<RouteTarget>,
    es_route: Advertised,
}

impl SegmentState {
    pub fn terms(&self) -> DfElection {
        // A LAG has one active link, so even PEs that disagree must not divide a port by VLAN.
        let port_mode = || self.members.values().all(|it| it.candidate.offer.port_mode);
        self.agreed.unwrap_or_else(|| DfElection { port_mode: port_mode(), ..PLAIN_MODULO })
    }

    pub fn skew(&self) -> Duration {
        if self.terms().time_sync { CARVING_SKEW } else { SKEW }
    }
}

impl Engine {
    pub(in crate::evpn) fn update_segment(&mut self, segment: &Segment) {
        let Some(mut state) = self.segments.remove(&segment.port) else { return };
        self.follow_peers(segment, &mut state);
        self.consider_yielding(segment, &state);
        self.advance(segment, &mut state);
        self.reclaim_preference(segment, &mut state);
        self.schedule_newcomers(segment, &mut state);
        self.advertise_segment(segment, &state);
        self.segments.insert(segment.port, state);
        if segment.is_ring() {
            self.update_destinations(segment.esi, None);
        }
        self.dirty.circuits.extend(self.config.circuits_on(segment.port).map(|circuit| circuit.id));
    }

    /// A peer that joins is not counted until its own DF wait ends. Giving up at once, as
    /// rfc7432bis allows, would leave its services without a DF for all that time.
    fn follow_peers(&self, segment: &Segment, state: &mut SegmentState) {
        let (now, own) = (self.clock.now, self.address());
        let mut members: BTreeMap<_, _> = state.members.remove_entry(&own).into_iter().collect();
        for (nlri, route) in self.rib.entries(RibKey::Segment(segment.esi)) {
            let &Nlri::Segment { originator: address, .. } = nlri else { continue };
            if address == own {
                continue;
            }
            let signalled = route.df_election.unwrap_or(PLAIN_MODULO);
            let offer =
                if self.evpn.carries_all_communities { signalled } else { segment.election };
            let carving_time = route.carving_time.filter(|_| offer.time_sync);
            let counts_from = match state.members.get(&address) {
                Some(known) if known.carving_time == carving_time => known.counts_from,
                // RFC 9722 §3: one in the past, or beyond our own wait, is discarded.
                _ if offer.time_sync && segment.election.time_sync => carving_time
                    .and_then(|time| time.duration_since(now.wall).ok())
                    .filter(|&wait| wait <= self.evpn.df_wait + CARVING_SKEW)
                    .map(|wait| now.monotonic + wait),
                _ => (state.phase == Phase::Elected).then(|| now.monotonic + self.evpn.df_wait),
            };
            let candidate = Candidate { address, next_hop: route.next_hop, offer };
            let since = state.members.get(&address).map_or(now.monotonic, |known| known.since);
            members.entry(address).or_insert(Member {
                candidate,
                counts_from,
                since,
                carving_time,
            });
        }
        state.agreed =
            election::agree(segment.election, members.values().map(|it| it.candidate.offer));
        state.members = members;
    }

    fn advance(&mut self, segment: &Segment, state: &mut SegmentState) {
        let (port, before) = (segment.port, state.phase);
        // A peer that has heard us leave is DF, and must be able to hear us return.
        let is_replaced = !state.es_route.get(&self.clock) && self.has_stale_peer(segment.esi);
        // Before the first routes have come, an election would only find this PE alone.
        let is_wanted = self.has_customer(port)
            && self.has_synced
            && !is_replaced
            && self.absence(port).is_none();
        state.phase = match before {
            Phase::Down | Phase::Leaving if is_wanted => {
                self.join(segment, state);
                Phase::Waiting
            }
            Phase::Waiting | Phase::Elected if !is_wanted => self.leave(segment, state),
            Phase::Waiting if !self.clock.is_running(Timer::DfWait(port)) => Phase::Elected,
            Phase::Leaving if !self.clock.is_running(Timer::Leave(port)) => Phase::Down,
            same => same,
        };
        if before != Phase::Down && state.phase == Phase::Down {
            self.clock.start_after_delivery(Timer::Withdrawn, self.evpn.handover_time);
        }
        state.es_route.set(state.members.contains_key(&self.address()), &self.clock);
        if !self.is_connected {
            // No delivery is coming, and the link must not stay blocked for that.
            self.clock.stop_awaiting(Timer::DfWait(port));
        }
    }

    fn join(&mut self, segment: &Segment, state: &mut SegmentState) {
        let (address, now, wait) = (self.address(), self.clock.now, self.evpn.df_wait);
        let mut candidate = Candidate { address, next_hop: address, offer: segment.election };
        // RFC 9785 §4.3: borrow the incumbent's preference rather than displace it.
        let peers = || state.members.values().map(|member| member.candidate);
        let best =
            |candidates| election::rank(state.terms(), segment.esi, 0, candidates).first().copied();
        if let Some(incumbent) = best(peers().collect())
            && state.agreed.is_some()
            && candidate.offer.dont_preempt
            && incumbent.offer.dont_preempt
            && (best([candidate, incumbent].into()) == Some(candidate)
                || candidate.offer.preference == incumbent.offer.preference)
        {
            candidate.offer = DfElection { dont_preempt: false, ..incumbent.offer };
        }

        let carves = state.terms().time_sync;
        let member = Member {
            candidate,
            counts_from: carves.then(|| now.monotonic + wait),
            since: now.monotonic,
            carving_time: carves.then(|| now.wall + wait),
        };
        state.members.insert(address, member);
        self.clock.stop(Timer::Leave(segment.port));
        let wait = if carves { Duration::ZERO } else { wait };
        self.clock.start_after_delivery(Timer::DfWait(segment.port), wait);
    }

    /// While traffic is rerouted there is no hurry: the peer becomes DF, and only then do remote
    /// PEs turn to it.
    fn leave(&mut self, segment: &Segment, state: &mut SegmentState) -> Phase {
        state.members.remove(&self.address());
        self.clock.stop(Timer::DfWait(segment.port));
        let mut circuits =
            self.config.circuits_on(segment.port).filter_map(|it| self.circuit(it.id));
        let is_isolated = self.port_state(segment.port) == PortState::Isolated;
        if is_isolated || !circuits.any(|circuit| circuit.backup.is_ok()) {
            return Phase::Down;
        }
        self.clock.start_after_delivery(Timer::Leave(segment.port), self.evpn.handover_time);
        Phase::Leaving
    }

    /// A borrowed preference is given back once this PE is the best anyway (RFC 9785 §4.3).
    fn reclaim_preference(&self, segment: &Segment, state: &mut SegmentState) {
        let candidates = state.members.values().map(|member| member.candidate).collect();
        let ranking = election::rank(state.terms(), segment.esi, 0, candidates);
        if ranking.first().is_some_and(|best| best.address == self.address())
            && let Some(own) = state.members.get_mut(&self.address())
        {
            own.candidate.offer = segment.election;
        }
    }

    fn schedule_newcomers(&mut self, segment: &Segment, state: &mut SegmentState) {
        let (now, skew, carves) = (self.clock.now.monotonic, state.skew(), state.terms().time_sync);
        let latest = state.members.values().filter_map(|member| member.counts_from).max();
        for member in state.members.values_mut() {
            member.counts_from = member.counts_from.filter(|&from| from > now);
            // RFC 9722 §3.1: of several carving times, the latest holds for all.
            if carves {
                member.counts_from = member.counts_from.and(latest);
            }
        }
        let ends = state.members.values().filter_map(|member| member.counts_from);
        let steps = ends.flat_map(|end| [end.checked_sub(skew).unwrap_or(end), end]);
        match steps.filter(|&step| step > now).min() {
            Some(next) => self.clock.start_until(Timer::Newcomer(segment.port), next),
            None => self.clock.stop(Timer::Newcomer(segment.port)),
        }
    }

    fn advertise_segment(&mut self, segment: &Segment, state: &SegmentState) {
        let (esi, originator) = (segment.esi, self.address());
        let rd = |number: u16| {
            let ([a, b, c, d], [high, low]) = (self.evpn.router_id.octets(), number.to_be_bytes());
            Rd([0, 1, a, b, c, d, high, low])
        };
        let es_route = state.members.get(&originator).map(|own| {
            // Saying nothing means plain modulo, and passes through any route server.
            let offer = Some(own.candidate.offer).filter(|&offer| offer != PLAIN_MODULO);
            Attributes {
                es_import: Some(esi.es_import()),
                df_election: offer.filter(|_| self.evpn.carries_all_communities),
                carving_time: own.carving_time,
                ..Attributes::new(originator)
            }
        });
        self.origin.set(Nlri::Segment { rd: rd(0), esi, originator }, es_route.map(Into::into));

        let argument =
            segment.split_horizon_argument().map(|it| Argument::own(&self.config.node, it));
        let esi_label = Some(EsiLabel { redundancy: segment.mode.redundancy(), argument });
        for (targets, number) in state.route_targets.chunks(ROUTE_TARGETS_PER_ROUTE).zip(0..) {
            let per_es = (state.phase != Phase::Down).then(|| Attributes {
                route_targets: targets.into(),
                esi_label,
                ..Attributes::new(originator)
            });
            let nlri = Nlri::AutoDiscovery { rd: rd(number), esi, tag: MAX_ET };
            self.origin.set(nlri, per_es.map(Into::into));
        }
    }
}
