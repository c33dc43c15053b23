//! One circuit's DF election, and the choice of the peer that backs the circuit up.

use std::{net::IpAddr, time::Duration};

use super::{
    algorithms::{self, Candidate, Ranking},
    members::Member,
    segment::{Phase, SegmentState},
};
use crate::{
    bgp::route::Nlri,
    config::{Circuit, Segment},
    evpn::{
        context::Context,
        rib::{RibKey, Route},
        timers::Timer,
    },
};

#[derive(Clone, Default)]
pub(super) struct Election {
    /// The DF first, then the backup DF, then the other candidates.
    pub ranking: Ranking,
    pub is_df: bool,
    /// The segment's term in which this election was held.
    term: u32,
    /// The PE that gets the traffic that this PE cannot deliver.
    pub peer: Option<Candidate>,
}

impl Election {
    pub fn df(&self) -> Option<IpAddr> {
        self.ranking.first().map(|df| df.address)
    }
}

pub(super) fn elect(
    cx: &Context,
    circuit: &Circuit,
    (before, is_shut): (&Election, bool),
    segment: &Segment,
    state: &SegmentState,
) -> Election {
    let (own, terms) = (segment.address, state.terms());
    // Under AC-DF, a PE is a candidate only while it has this circuit (RFC 8584 §4).
    let is_candidate = |member: &&Member| {
        let Candidate { address, origin, .. } = member.candidate;
        if address == own {
            let lacks_circuit = is_shut || cx.timers.is_running(Timer::Rejoin(circuit.id));
            return state.phase == Phase::Elected && !(terms.ac_df && lacks_circuit);
        }
        // An I-SID needs only its own A-D route (AC-DF draft §2.2.3).
        let (service, has) =
            (circuit.attachment.service, |key| cx.rib.best_of(origin, key).is_some());
        !terms.ac_df
            || has(RibKey::PerEvi(segment.esi, service))
                && (cx.config.pbb(service).is_some() || has(RibKey::PerEs(segment.esi)))
    };
    let members = || state.members.values().filter(is_candidate);
    // A peer that is back from nowhere has had no DF wait, if it has been DF all along. Our view
    // cannot express that, so it holds only where no statements are exchanged.
    let is_already_df = |member: &Member| {
        state.agreement.heard().next().is_none()
            && claims_role(cx, circuit, segment, member.candidate.origin.next_hop)
    };
    let rank_after = |delay: Duration| {
        let at = cx.now() + delay;
        let counted = members().filter(|member| member.counts_at(at) || is_already_df(member));
        let candidates = counted.map(|member| member.candidate).collect();
        algorithms::rank(terms, segment.esi, circuit.tag_under(terms), candidates)
    };
    // We are DF only if we win both now and a moment from now. So we give a role up just before a
    // newcomer takes it, and take one only when the newcomer counts.
    let (ranking, present) = (rank_after(state.skew()), rank_after(Duration::ZERO));
    let wins = |ranking: &Ranking| ranking.first().is_some_and(|df| df.address == own);
    let has_won = wins(&ranking) && wins(&present);
    let is_df = if before.is_df && before.term == state.term {
        // We keep a role until its winner is about to take it, or nobody would hold it meanwhile.
        let is_candidate = ranking.iter().any(|candidate| candidate.address == own);
        let is_unclaimed =
            ranking.first().is_some_and(|df| state.agreement.is_behind(df.origin.next_hop));
        has_won || is_candidate && is_unclaimed
    } else {
        has_won && state.agreement.may_take_roles(cx.now())
    };
    // The DF reroutes to the backup DF, and every other PE to the DF (fast-reroute draft §4.1).
    let in_order = ranking.iter().copied().chain(members().map(|member| member.candidate));
    let peers = in_order.filter(|candidate| candidate.address != own);
    let peer = peers.min_by_key(|peer| cx.rib.has_failed(peer.origin.next_hop));
    Election { ranking, is_df, term: state.term, peer }
}

/// Returns whether a peer that has just returned from being missing signals that it is DF.
pub(super) fn claims_role(cx: &Context, circuit: &Circuit, segment: &Segment, pe: IpAddr) -> bool {
    let key = RibKey::PerEvi(segment.esi, circuit.attachment.service);
    let is_claim = |(nlri, route): (&Nlri, &Route)| {
        let is_primary = route.layer2.is_some_and(|flags| flags.primary);
        route.next_hop == pe && is_primary && cx.rib.fresh(nlri).is_some()
    };
    segment.elects_one()
        && cx.timers.is_running(Timer::Overlap(segment.port))
        && cx.rib.entries(key).any(is_claim)
}
