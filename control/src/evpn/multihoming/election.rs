//! One circuit's DF election, and the choice of the peer that backs the circuit up.

use std::{net::IpAddr, time::Duration};

use super::{
    algorithms::{self, Candidate, Ranking},
    segment::{Member, Phase, SegmentState},
};
use crate::{
    config::{Circuit, Segment},
    evpn::{context::Context, rib::RibKey, timers::Timer},
};

#[derive(Clone, Default)]
pub(super) struct Election {
    /// The DF first, then the backup DF, then the other candidates.
    pub ranking: Ranking,
    pub is_df: bool,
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
    is_shut: bool,
    segment: &Segment,
    state: &SegmentState,
) -> Election {
    let (own, terms) = (cx.address(), state.terms());
    // Under AC-DF, a PE is a candidate only while it has this circuit (RFC 8584 §4).
    let is_candidate = |member: &&Member| {
        let Candidate { address, next_hop, .. } = member.candidate;
        if address == own {
            let lacks_circuit = is_shut || cx.timers.is_running(Timer::Rejoin(circuit.id));
            return state.phase == Phase::Elected && !(terms.ac_df && lacks_circuit);
        }
        let keys =
            [RibKey::PerEs(segment.esi), RibKey::PerEvi(segment.esi, circuit.attachment.service)];
        !terms.ac_df || keys.iter().all(|&key| cx.rib.best_of(next_hop, key).is_some())
    };
    let members = || state.members.values().filter(is_candidate);
    let rank_after = |delay: Duration| {
        let at = cx.now() + delay;
        let counted = members().filter(|member| member.counts_from.is_none_or(|from| from <= at));
        let candidates = counted.map(|member| member.candidate).collect();
        algorithms::rank(terms, segment.esi, circuit.election_tag, candidates)
    };
    // We are DF only if we win both now and a moment from now. So we give a role up just before a
    // newcomer takes it, and take one only when the newcomer counts.
    let (ranking, present) = (rank_after(state.skew()), rank_after(Duration::ZERO));
    let wins = |ranking: &Ranking| ranking.first().is_some_and(|df| df.address == own);
    let is_df = wins(&ranking) && wins(&present);
    // The DF reroutes to the backup DF, and every other PE to the DF (fast-reroute draft §4.1).
    let mut in_order = ranking.iter().copied().chain(members().map(|member| member.candidate));
    let peer = in_order.find(|candidate| candidate.address != own);
    Election { ranking, is_df, peer }
}
