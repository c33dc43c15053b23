//! The roles and their reasons, in the words of `show segments` and `show circuits`.

use std::net::IpAddr;

use sidestep_dataplane::tables::CircuitId;

use super::{
    Multihoming,
    segment::{Phase, SegmentState},
};
use crate::{bgp::route::Algorithm, config::Circuit, evpn::context::Context};

/// This PE's place in one circuit's election.
pub(crate) struct DfStatus {
    pub role: &'static str,
    /// The DF first, then the backup DF, then the other candidates.
    pub ranking: Vec<IpAddr>,
    pub reason: String,
}

impl Multihoming {
    /// Returns `None` for a single-homed circuit.
    pub fn df_status(&self, cx: &Context, circuit: &Circuit) -> Option<DfStatus> {
        let port = circuit.attachment.port;
        let (is_ring, segment) =
            (cx.config.segment_of(circuit)?.is_ring(), self.segments.get(&port)?);
        let state = self.circuits.get(&circuit.id)?;
        let ranking: Vec<_> = state.election.ranking.iter().map(|pe| pe.address).collect();
        let place = ranking.iter().position(|&pe| pe == cx.address_in(circuit.attachment.service));
        let (role, reason) = match (segment.phase, place) {
            _ if let Some((_, why)) = self.last_resort.why_yielded(port) => ("down", why.into()),
            _ if !self.has_customer(port) => ("down", "the link is down".into()),
            _ if let Some((_, why)) = self.why_absent(cx, port) => ("down", why.into()),
            _ if state.is_shut => ("down", "the circuit is shut down".into()),
            _ if is_ring => {
                let reason = "no election: the access protocol breaks the loop".into();
                return Some(DfStatus { role: "active", ranking: Vec::new(), reason });
            }
            (Phase::Down | Phase::Leaving, _) if cx.rib.has_synced() => {
                ("waiting", "the peer has taken over, and is not heard".into())
            }
            (Phase::Down, _) => ("waiting", "no routes have come from the route server yet".into()),
            (_, None) => match segment.blind_peer() {
                Some(peer) => ("waiting", format!("{peer} does not have this PE's ES route")),
                None => ("waiting", "the DF wait timer is running".into()),
            },
            (_, Some(0)) if !state.election.is_df => match segment.agreement.awaited() {
                Some(peer) => ("waiting", format!("{peer} has not agreed to this election yet")),
                None => ("waiting", "the last DF is giving up".into()),
            },
            (_, Some(1..)) if state.election.is_df => {
                ("df", "the elected PE has not agreed to take over yet".into())
            }
            (_, Some(0)) => ("df", explain(circuit, segment, ranking.len())),
            (_, Some(1)) => ("bdf", explain(circuit, segment, ranking.len())),
            (_, Some(_)) => ("non-df", explain(circuit, segment, ranking.len())),
        };
        Some(DfStatus { role, ranking, reason })
    }

    pub fn why_unprotected(&self, circuit: CircuitId) -> Option<String> {
        self.circuits.get(&circuit)?.protection.reroute.err().map(|reason| reason.to_string())
    }
}

/// Says how the election was decided.
fn explain(circuit: &Circuit, segment: &SegmentState, candidates: usize) -> String {
    let (terms, tag) = (segment.terms(), circuit.tag_under(segment.terms()));
    let input = if terms.port_mode { "the ESI".into() } else { format!("tag {tag}") };
    let mut reason = match terms.algorithm {
        Algorithm::Modulo => format!("{input} modulo {candidates}"),
        Algorithm::Hrw => format!("hrw of {input}"),
        other => other.name().into(),
    };
    if segment.agreed.is_none() {
        reason += ", since the PEs disagree on the algorithm or its capabilities";
    }
    if terms.ac_df {
        reason += ", among the PEs that have the circuit";
    }
    for member in
        segment.members.values().filter(|member| member.is_waiting || member.counts_from.is_some())
    {
        reason += &format!("; {} is about to join", member.candidate.address);
    }
    reason
}
