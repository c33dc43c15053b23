//! A circuit's role on its segment, and what follows from it: its gate, its backup and its route.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use sidestep_dataplane::tables::{Gate, ServiceKind};

use super::{
    Engine,
    clock::Timer,
    election::{self, Candidate, Ranking},
    import::Topic,
    route::{Attributes, Layer2, Nlri, Redundancy},
    segment::{Member, Phase, SKEW, SegmentState},
};
use crate::{
    config::{Circuit, Segment},
    fib::{Change, Egress},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unprotected {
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
pub(super) struct Election {
    /// The DF first, then its backup.
    pub ranking: Ranking,
    pub is_df: bool,
    /// Where this PE's traffic goes if it cannot deliver it.
    peer: Option<Candidate>,
}

pub(super) struct CircuitState {
    /// By the operator.
    pub is_shut: bool,
    pub election: Election,
    pub backup: Result<Ipv6Addr, Unprotected>,
    /// Whether the customer's unicast flows here.
    pub is_active: bool,
    pub advertises_macs: bool,
    /// Shared by the routes of its MACs that have never moved.
    pub mac_route: Arc<Attributes>,
    /// Rerouted traffic opens the reverse path once for each DF, however long it goes on.
    pub reverse_path_used: bool,
    /// These two are what the tables hold, if they have been given it.
    pub egress: Option<Egress>,
    pub remote_sids: Option<Vec<Ipv6Addr>>,
}

impl CircuitState {
    pub fn new(mac_route: Arc<Attributes>) -> Self {
        Self {
            is_shut: false,
            election: Election::default(),
            backup: Err(Unprotected::NoPeer),
            is_active: false,
            advertises_macs: false,
            mac_route,
            reverse_path_used: false,
            egress: None,
            remote_sids: None,
        }
    }
}

impl Engine {
    pub(super) fn update_circuit(&mut self, circuit: &Circuit) -> Option<()> {
        let config = self.config.clone();
        let (id, segment) = (circuit.id, config.segment_of(circuit));
        let election = segment.and_then(|it| self.elect(circuit, it)).unwrap_or_default();
        let (peer_sid, backup) = self.backup(circuit, segment, election.peer);
        let elects_one = segment.is_some_and(|it| it.mode.redundancy() == Redundancy::SingleActive);
        let is_absent = segment.is_some_and(|it| self.absence(it.port).is_some());
        let is_up = self.links.is_up(circuit.attachment.port) && !is_absent;
        let remote_sids = self.remote_sids(circuit);

        let state = self.circuits.get_mut(&id)?;
        let is_active = is_up && !state.is_shut && (election.is_df || !elects_one);
        let was_active = std::mem::replace(&mut state.is_active, is_active);
        let df = |election: &Election| election.ranking.first().map(|df| df.address);
        if df(&election) != df(&state.election) {
            state.reverse_path_used = false;
            self.clock.stop(Timer::ReversePath(id));
        }
        if election.is_df != state.election.is_df {
            let role = if election.is_df { "is DF" } else { "is no longer DF" };
            tracing::info!(event = "df", circuit = circuit.name, "this PE {role}");
        }
        (state.election, state.backup) = (election, backup);
        if state.remote_sids.as_ref() != Some(&remote_sids) {
            state.remote_sids = Some(remote_sids.clone());
            self.changes
                .push(Change::Destination { id: circuit.attachment.remote, sids: remote_sids });
        }

        if is_active != was_active {
            self.hand_over(circuit, is_active, backup.is_ok());
        }
        // Once the segment is left, remote PEs reach the MACs through the peer, and are spared a flood.
        // Otherwise they would go on sending here.
        let lingers = if is_up { Timer::Handover(id) } else { Timer::Hold(id) };
        self.set_advertising_macs(circuit, is_active || self.clock.is_running(lingers));
        self.advertise_circuit(circuit, segment);
        self.allow_proxying(circuit);

        let egress =
            Egress { gate: self.gate(circuit, segment)?, backup: backup.ok(), peer: peer_sid };
        if self.circuits.get_mut(&id)?.egress.replace(egress) != Some(egress) {
            self.changes.push(Change::Circuit { id, egress });
        }
        Some(())
    }

    fn elect(&self, circuit: &Circuit, segment: &Segment) -> Option<Election> {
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
            [Topic::PerEs(segment.esi), Topic::PerEvi(segment.esi, circuit.attachment.service)];
        !ac_df
            || topics.iter().all(|&topic| self.rib.of(member.candidate.next_hop, topic).is_some())
    }

    /// The peer's service SID, and its Reroute SID.
    fn backup(
        &self,
        circuit: &Circuit,
        segment: Option<&Segment>,
        peer: Option<Candidate>,
    ) -> (Option<Ipv6Addr>, Result<Ipv6Addr, Unprotected>) {
        let Some(segment) = segment else { return (None, Err(Unprotected::SingleHomed)) };
        let topic = Topic::PerEvi(segment.esi, circuit.attachment.service);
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

    /// Make before break (fast-reroute draft §6): what can be rerouted is given up slowly.
    fn hand_over(&mut self, circuit: &Circuit, is_active: bool, is_protected: bool) {
        let (handover, hold) = (Timer::Handover(circuit.id), Timer::Hold(circuit.id));
        if is_active {
            self.clock.stop(handover);
            self.clock.stop(hold);
        } else if is_protected {
            self.clock.start_after_delivery(handover, self.evpn.handover_time);
            self.clock.start_after_delivery(hold, self.evpn.hold_time);
        } else {
            self.flush(circuit.id);
        }
    }

    fn gate(&self, circuit: &Circuit, segment: Option<&Segment>) -> Option<Gate> {
        let (id, state) = (circuit.id, self.circuit(circuit.id)?);
        let redundancy = segment.map(|segment| segment.mode.redundancy());
        let is_absent = self.absence(circuit.attachment.port).is_some();
        let is_settled = || {
            let segment = self.segments.get(&circuit.attachment.port);
            segment.is_some_and(|segment| segment.phase == Phase::Elected)
                && !self.clock.is_running(Timer::Hold(id))
                && !self.clock.is_running(Timer::Rejoin(id))
        };
        Some(match redundancy {
            _ if state.is_shut => Gate::Shut,
            // In a ring, the access protocol does the blocking.
            None | Some(Redundancy::SingleFlowActive) => Gate::Open,
            _ if state.election.is_df => Gate::Open,
            // The customer's LAG may still send here, and may no longer listen here.
            Some(Redundancy::AllActive) if is_absent && state.backup.is_ok() => Gate::Draining,
            Some(Redundancy::AllActive) if circuit.attachment.kind == ServiceKind::Vpws => {
                Gate::Open
            }
            Some(Redundancy::AllActive) => Gate::FloodBlocked,
            _ if self.clock.is_running(Timer::ReversePath(id)) => Gate::FloodBlocked,
            _ if state.backup.is_ok() && !is_settled() => Gate::Diverted,
            _ => Gate::Blocked,
        })
    }

    /// The A-D per EVI route, which a single-homed circuit needs only for a VPWS.
    fn advertise_circuit(&mut self, circuit: &Circuit, segment: Option<&Segment>) -> Option<()> {
        let (attachment, state) = (&circuit.attachment, self.circuit(circuit.id)?);
        let (service, instance) = self.instance(attachment.service)?;
        let is_offered = match segment.and_then(|it| self.segments.get(&it.port)) {
            Some(segment) => segment.phase != Phase::Down && !state.is_shut,
            None if attachment.kind == ServiceKind::Vpws => state.is_active,
            None => return None,
        };
        let attributes = is_offered.then(|| {
            let common = self.service_attributes(service, instance);
            let arg_fr2 = attachment.reroute_argument;
            Attributes {
                reroute_label: common.label.filter(|_| arg_fr2 != 0).map(|it| it.reroute(arg_fr2)),
                mobility: self.flush_sequence(circuit),
                layer2: self.layer2(circuit, segment, instance.mtu_check),
                ..common
            }
        });
        let esi = segment.map(|segment| segment.esi).unwrap_or_default();
        let nlri = Nlri::AutoDiscovery { rd: instance.rd, esi, tag: instance.local_tag };
        self.origin.set(nlri, attributes.map(Into::into));
        Some(())
    }

    /// RFC 8214 §3.1. A PE that hands over stays primary meanwhile, since remote PEs follow the
    /// latest P: so they move only once the peer is DF. If its link is up, it then stops, or they
    /// would see no news when it is DF again.
    fn layer2(
        &self,
        circuit: &Circuit,
        segment: Option<&Segment>,
        mtu_check: bool,
    ) -> Option<Layer2> {
        let elects_one = segment.is_some_and(|it| it.mode.redundancy() == Redundancy::SingleActive);
        let is_needed = elects_one || circuit.attachment.kind == ServiceKind::Vpws;
        let election = &self.circuit(circuit.id)?.election;
        let is_relieved = segment.is_some_and(|segment| {
            let mut peers = self.rib.on(Topic::PerEvi(segment.esi, circuit.attachment.service));
            self.links.is_up(segment.port) && peers.any(|it| it.layer2.is_some_and(|it| it.primary))
        });
        let hands_over = self.clock.is_running(Timer::Handover(circuit.id)) && !is_relieved;
        let primary = !elects_one || election.is_df || hands_over;
        let is_bdf = election.ranking.get(1).is_some_and(|bdf| bdf.address == self.address());
        let mtu = if mtu_check { circuit.attachment.mtu } else { 0 };
        (is_needed && self.evpn.carries_all_communities).then_some(Layer2 {
            primary,
            backup: is_bdf && !primary,
            mtu,
        })
    }

    pub(super) fn shut(&mut self, circuit: &Circuit, is_shut: bool) -> Option<()> {
        let state = self.circuits.get_mut(&circuit.id)?;
        if std::mem::replace(&mut state.is_shut, is_shut) && !is_shut {
            self.clock.start_after_delivery(Timer::Rejoin(circuit.id), SKEW);
            if !self.is_connected {
                self.clock.stop_awaiting(Timer::Rejoin(circuit.id));
            }
        }
        self.dirty.circuits.insert(circuit.id);
        Some(())
    }

    /// A rerouted frame shows that the DF has failed (fast-reroute draft §5.1).
    pub(super) fn open_reverse_path(&mut self, circuit: &Circuit) -> Option<()> {
        let length = self.config.segment_of(circuit)?.reverse_path?;
        let state = self.circuits.get_mut(&circuit.id)?;
        if !std::mem::replace(&mut state.reverse_path_used, true) {
            self.clock.start(Timer::ReversePath(circuit.id), length);
            self.dirty.circuits.insert(circuit.id);
        }
        Some(())
    }
}
