//! A circuit's election: who stands, who is DF, and who is this PE's backup.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use super::{
    election::{self, Candidate, Ranking},
    segment::{Member, Phase, SegmentState},
};
use crate::{
    config::{Circuit, Segment},
    evpn::{Engine, rib::import::RibKey, timers::Timer},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::evpn) enum Unprotected {
    SingleHomed,
    TurnedOff,
    NoPeer,
    NoRoute(IpAddr),
    NoRerouteSid(IpAddr),
}

impl fmt::Display for Unprotected {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::SingleHomed => out.write_str("its port is on no segment"),
            Self::TurnedOff => out.write_str("fast_reroute is off"),
            Self::NoPeer => out.write_str("no other PE is on the segment"),
            Self::NoRoute(pe) => write!(out, "{pe} has no A-D per EVI route for this service"),
            Self::NoRerouteSid(pe) => write!(out, "{pe} advertises no usable Reroute SID"),
        }
    }
}

#[derive(Clone, Default)]
pub(in crate::evpn) struct Election {
    /// The DF first, then its backup.
    pub ranking: Ranking,
    pub is_df: bool,
    /// Where this PE's traffic goes if it cannot deliver it.
    pub peer: Option<Candidate>,
}

impl Engine {
    pub(in crate::evpn) fn elect(&self, circuit: &Circuit, segment: &Segment) -> Option<Election> {
        let (state, own) = (self.segments.get(&segment.port)?, self.address());
        let members =
            || state.members.values().filter(|it| self.stands(it, circuit, segment, state));
        let rank = |ahead: Duration| {
            let at = self.clock.now.monotonic + ahead;
            let counted =
                members().filter(|member| member.counts_from.is_none_or(|from| from <= at));
            let candidates = counted.map(|member| member.candidate).collect();
            election::rank(state.terms(), segment.esi, circuit.election_tag, candidates)
        };
        // A role is given up a little before a newcomer counts, and taken only once it does.
        let (ranking, present) = (rank(state.skew()), rank(Duration::ZERO));
        let is_df =
            [&ranking, &present].iter().all(|it| it.first().is_some_and(|df| df.address == own));
        // The DF's backup is the BDF, and everyone else's the DF (fast-reroute draft §4.1).
        let mut in_order = ranking.iter().copied().chain(members().map(|member| member.candidate));
        let peer = in_order.find(|candidate| candidate.address != own);
        Some(Election { ranking, is_df, peer })
    }

    /// Under AC-DF, only a PE that has the circuit is a candidate (RFC 8584 §4).
    fn stands(
        &self,
        member: &Member,
        circuit: &Circuit,
        segment: &Segment,
        state: &SegmentState,
    ) -> bool {
        let ac_df = state.terms().ac_df;
        if member.candidate.address == self.address() {
            let is_out = self.circuit(circuit.id).is_some_and(|state| state.is_shut)
                || self.clock.is_running(Timer::Rejoin(circuit.id));
            return state.phase == Phase::Elected && !(ac_df && is_out);
        }
        let topics =
            [RibKey::PerEs(segment.esi), RibKey::PerEvi(segment.esi, circuit.attachment.service)];
        !ac_df
            || topics.iter().all(|&topic| self.rib.of(member.candidate.next_hop, topic).is_some())
    }

    /// The peer's service SID, and its Reroute SID.
    pub(in crate::evpn) fn backup(
        &self,
        circuit: &Circuit,
        segment: Option<&Segment>,
        peer: Option<Candidate>,
    ) -> (Option<Ipv6Addr>, Result<Ipv6Addr, Unprotected>) {
        let Some(segment) = segment else { return (None, Err(Unprotected::SingleHomed)) };
        let topic = RibKey::PerEvi(segment.esi, circuit.attachment.service);
        let route = peer.and_then(|peer| self.rib.of(peer.next_hop, topic));
        let backup = match (peer, route) {
            _ if !segment.fast_reroute => Err(Unprotected::TurnedOff),
            (None, _) => Err(Unprotected::NoPeer),
            (Some(peer), None) => Err(Unprotected::NoRoute(peer.address)),
            (Some(peer), Some(route)) => route
                .reroute_label
                .map(|label| label.sid)
                .ok_or(Unprotected::NoRerouteSid(peer.address)),
        };
        (route.and_then(|route| Some(route.label?.sid)), backup)
    }
}
