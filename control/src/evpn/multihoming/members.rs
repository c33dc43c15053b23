//! The members of a segment, and from when each is a candidate in its elections.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use sidestep_dataplane::wire::statement::Presence;

use super::{
    algorithms::{self, Candidate, PLAIN_MODULO},
    segment::{Phase, SegmentState},
};
use crate::{
    bgp::route::{Algorithm, DfElection, Nlri},
    config::Segment,
    evpn::{context::Context, rib::RibKey, timers::Timer},
};

/// How much sooner one PE gives up a role than another takes it, so that no frame is delivered
/// twice. It also has to cover the time that a route takes to reach the peer.
pub(super) const SKEW: Duration = Duration::from_millis(25);
/// The skew when the PEs agree on a Service Carving Time (RFC 9722 §2.3).
const CARVING_SKEW: Duration = Duration::from_millis(10);

/// A PE that has an ES route for the segment, unless it is dead or has stated that it is absent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    pub candidate: Candidate,
    /// For a PE that has just joined, the time from which it is a candidate.
    pub counts_from: Option<Instant>,
    /// When we first saw its ES route.
    pub since: Instant,
    pub carving_time: Option<SystemTime>,
    /// It has stated that it is not ready for roles.
    pub is_waiting: bool,
}

impl Member {
    /// Returns whether it is a candidate at this time.
    pub fn counts_at(&self, time: Instant) -> bool {
        !self.is_waiting && self.counts_from.is_none_or(|from| from <= time)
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
    /// at once, as rfc7432bis allows, those services would have no DF for all that time. A peer
    /// that is heard says itself when its wait has ended, but we keep the time in case it falls silent.
    pub fn update_members(&mut self, cx: &Context, segment: &Segment) {
        let (now, own, df_wait) = (cx.timers.now, segment.address, cx.evpn.df_wait);
        let mut members: BTreeMap<_, _> = self.members.remove_entry(&own).into_iter().collect();
        for (nlri, route) in cx.rib.entries(RibKey::Segment(segment.esi)) {
            let &Nlri::Segment { originator: address, .. } = nlri else { continue };
            let stated = self.agreement.statement_of(route.next_hop).map(|theirs| theirs.presence);
            let is_dead = stated.is_none() && cx.rib.is_dead_route(nlri, route.next_hop)
                || self.agreement.has_given_up_on(route.next_hop, now.monotonic);
            if address == own || is_dead || stated == Some(Presence::Absent) {
                continue;
            }
            let is_waiting = stated == Some(Presence::Waiting);
            let signalled = route.df_election.unwrap_or(PLAIN_MODULO);
            let offer = if cx.evpn.carries_all_communities { signalled } else { segment.election };
            let carving_time = route.carving_time.filter(|_| offer.time_sync);
            let known = self.members.get(&address);
            let counts_from = match known {
                _ if stated == Some(Presence::Ready) => None,
                Some(known) if is_waiting && !known.is_waiting && known.counts_from.is_none() => {
                    Some(now.monotonic + df_wait)
                }
                Some(known) if known.carving_time == carving_time => known.counts_from,
                // A carving time in the past, or beyond our own wait, is ignored (RFC 9722 §3).
                _ if offer.time_sync && segment.election.time_sync => carving_time
                    .and_then(|time| time.duration_since(now.wall).ok())
                    .filter(|&wait| wait <= df_wait + CARVING_SKEW)
                    .map(|wait| now.monotonic + wait),
                _ => (self.phase == Phase::Elected).then(|| now.monotonic + df_wait),
            };
            let candidate = Candidate { address, origin: route.origin(), offer };
            let since = known.map_or(now.monotonic, |known| known.since);
            let member = Member { candidate, counts_from, since, carving_time, is_waiting };
            members.entry(address).or_insert(member);
        }
        let offers = members.values().map(|member| member.candidate.offer);
        self.agreed = algorithms::agree(segment.election, offers);
        self.members = members;
    }

    /// Sets the timer for the next step of a newcomer: first we give roles up, then it counts.
    pub fn schedule_newcomers(&mut self, cx: &mut Context, segment: &Segment) {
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
        cx.timers.set(Timer::Newcomer(segment.port), steps.filter(|&step| step > now).min());
    }

    pub fn presence(&self, cx: &Context, segment: &Segment) -> Presence {
        match self.members.get(&segment.address) {
            None => Presence::Absent,
            Some(own) if self.phase == Phase::Elected && own.counts_at(cx.now() + self.skew()) => {
                Presence::Ready
            }
            Some(_) => Presence::Waiting,
        }
    }

    /// Returns a digest of all that the elections depend on. Peers of other releases compare it with
    /// theirs, so its input must never change.
    pub fn view(&self, cx: &Context, segment: &Segment) -> u32 {
        let (own, terms, soon) = (segment.address, self.terms(), cx.now() + self.skew());
        let mut digest = crc32fast::Hasher::new();
        digest.update(terms.algorithm.name().as_bytes());
        digest.update(&[terms.ac_df, terms.port_mode].map(u8::from));
        let by_preference =
            matches!(terms.algorithm, Algorithm::HighestPreference | Algorithm::LowestPreference);
        for member in self.members.values().filter(|member| member.counts_at(soon)) {
            let Candidate { address, origin, offer } = member.candidate;
            if address == own && self.phase != Phase::Elected {
                continue;
            }
            digest.update(address.to_string().as_bytes());
            if by_preference {
                digest.update(&offer.preference.to_be_bytes());
                digest.update(&[offer.dont_preempt.into()]);
            }
            if terms.ac_df {
                let circuits = match address == own {
                    true => cx.own_routes.circuit_digest(segment.esi),
                    false => cx.rib.circuit_digest(origin.next_hop, segment.esi),
                };
                digest.update(&circuits.to_be_bytes());
            }
        }
        digest.finalize()
    }

    /// Returns whether another PE holds the segment's roles, or may do so.
    pub fn is_served_by_another(&self, segment: &Segment) -> bool {
        let mut others =
            self.members.values().filter(|member| member.candidate.address != segment.address);
        others.any(|member| !member.is_waiting) || self.agreement.ready().next().is_some()
    }

    /// Returns a peer that is ready for roles and lacks our ES route. Its view cannot match ours.
    pub fn blind_peer(&self) -> Option<IpAddr> {
        self.agreement.ready().find(|(_, statement)| !statement.sees_you).map(|(peer, _)| peer)
    }

    /// Returns whether we must leave the roles to a peer that lacks our ES route. If we lack its
    /// route too, the lower address keeps them.
    pub fn must_step_back(&self, segment: &Segment) -> bool {
        let is_member =
            |peer| self.members.values().any(|member| member.candidate.origin.next_hop == peer);
        let mut blind = self.agreement.ready().filter(|(_, statement)| !statement.sees_you);
        blind.any(|(peer, _)| is_member(peer) || peer < segment.address)
    }
}
