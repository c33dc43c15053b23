//! What the engine can tell an operator.

use std::{net::IpAddr, sync::Arc};

use sidestep_dataplane::tables::CircuitId;

use super::{
    Engine,
    multihoming::segment::{Phase, SegmentState},
    rib::import::RibKey,
};
use crate::{
    bgp::route::{Algorithm, Attributes, Nlri},
    config::{Circuit, Mode},
};

/// This PE's place in one circuit's election.
pub(crate) struct DfStatus {
    pub role: &'static str,
    pub ranking: Vec<IpAddr>,
    pub reason: String,
}

impl Engine {
    pub fn df_status(&self, circuit: &Circuit) -> Option<DfStatus> {
        let port = circuit.attachment.port;
        let (mode, segment) = (self.config.segment_of(circuit)?.mode, self.segments.get(&port)?);
        let state = self.circuit(circuit.id)?;
        let ranking: Vec<_> = state.election.ranking.iter().map(|it| it.address).collect();
        let (role, reason) =
            match (segment.phase, ranking.iter().position(|&pe| pe == self.address())) {
                _ if let Some((_, reason)) = self.why_yielded(port) => ("down", reason.into()),
                _ if !self.has_customer(port) => ("down", "the link is down".into()),
                _ if let Some((_, reason)) = self.absence(port) => ("down", reason.into()),
                _ if state.is_shut => ("down", "the circuit is shut down".into()),
                _ if mode == Mode::SingleFlowActive => {
                    let reason = "no election: the access protocol breaks the loop".into();
                    return Some(DfStatus { role: "active", ranking: Vec::new(), reason });
                }
                (Phase::Down | Phase::Leaving, _) if self.has_synced => {
                    ("waiting", "the peer has taken over, and is not heard".into())
                }
                (Phase::Down, _) => {
                    ("waiting", "no routes have come from the route server yet".into())
                }
                (_, None) => ("waiting", "the DF wait timer is running".into()),
                (_, Some(0)) if !state.election.is_df => {
                    ("waiting", "the last DF is giving up".into())
                }
                (_, Some(0)) => ("df", explain(circuit, segment, ranking.len())),
                (_, Some(1)) => ("bdf", explain(circuit, segment, ranking.len())),
                (_, Some(_)) => ("non-df", explain(circuit, segment, ranking.len())),
            };
        Some(DfStatus { role, ranking, reason })
    }

    pub fn why_unprotected(&self, circuit: CircuitId) -> Option<String> {
        self.circuit(circuit)?.backup.err().map(|reason| reason.to_string())
    }

    pub fn why_no_far_end(&self, circuit: &Circuit) -> String {
        let mut routes = self.rib.on(RibKey::FarEnd(circuit.attachment.service)).peekable();
        if routes.peek().is_none() {
            return "no PE advertises `remote_id` with a matching route target".into();
        }
        match routes.find(|route| !self.mtu_suits(circuit, route)).and_then(|route| route.layer2) {
            Some(far) => {
                format!("the far end's MTU is {}, and ours {}", far.mtu, circuit.attachment.mtu)
            }
            None => "no PE of the far segment is primary and has an A-D per ES route".into(),
        }
    }

    /// How many are our own, and how many we keep of others.
    pub fn route_counts(&self) -> (usize, usize) {
        (self.origin.routes.len(), self.rib.count())
    }

    /// With the origin of each.
    pub fn routes(&self) -> impl Iterator<Item = (Nlri, Arc<Attributes>, &'static str)> {
        let own = self.origin.routes.iter().map(|(&nlri, route)| (nlri, route.clone(), "local"));
        let origin = |is_stale| if is_stale { "stale" } else { "remote" };
        own.chain(
            self.rib
                .imported()
                .map(move |(&nlri, route, stale)| (nlri, route.clone(), origin(stale))),
        )
    }
}

fn explain(circuit: &Circuit, segment: &SegmentState, candidates: usize) -> String {
    let (terms, tag) = (segment.terms(), circuit.election_tag);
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
    for member in segment.members.values().filter(|member| member.counts_from.is_some()) {
        reason += &format!("; {} is about to join", member.candidate.address);
    }
    reason
}
