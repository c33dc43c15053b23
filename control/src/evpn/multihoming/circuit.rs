//! What follows from a circuit's role on its segment: its gate, its handover and its route.

use std::{net::Ipv6Addr, sync::Arc};

use sidestep_dataplane::tables::{CircuitId, Gate, ServiceKind};

use super::{
    role::{Election, Unprotected},
    segment::{Phase, SKEW},
};
use crate::{
    bgp::route::{Attributes, Layer2, Nlri, Redundancy},
    config::{Circuit, Segment},
    evpn::{
        Engine,
        rib::import::RibKey,
        timers::{Advertised, Timer},
    },
    fib::{Change, Egress},
};

pub(in crate::evpn) struct CircuitState {
    /// By the operator.
    pub is_shut: bool,
    pub election: Election,
    pub backup: Result<Ipv6Addr, Unprotected>,
    /// Whether the customer's unicast flows here.
    pub is_active: bool,
    pub advertises_macs: bool,
    per_evi: Advertised,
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
            per_evi: Advertised::default(),
            mac_route,
            reverse_path_used: false,
            egress: None,
            remote_sids: None,
        }
    }
}

impl Engine {
    pub(in crate::evpn) fn update_circuit(&mut self, circuit: &Circuit) -> Option<()> {
        let config = self.config.clone();
        let (id, segment) = (circuit.id, config.segment_of(circuit));
        let election = segment.and_then(|it| self.elect(circuit, it)).unwrap_or_default();
        // As for a segment: a peer that has taken the circuit over would not hear of its return.
        let is_replaced = election.peer.is_some() && !self.circuit(id)?.per_evi.get(&self.clock);
        if !self.is_connected && !is_replaced {
            self.clock.stop_awaiting(Timer::Rejoin(id));
        }
        let (peer_sid, backup) = self.backup(circuit, segment, election.peer);
        let elects_one = segment.is_some_and(Segment::elects_one);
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
            Some(_) if state.is_shut => false,
            Some(segment) if segment.phase == Phase::Leaving => state.backup.is_ok(),
            Some(segment) => segment.phase != Phase::Down,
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
        self.circuits.get_mut(&circuit.id)?.per_evi.set(is_offered, &self.clock);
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
        let elects_one = segment.is_some_and(Segment::elects_one);
        let is_needed = elects_one || circuit.attachment.kind == ServiceKind::Vpws;
        let election = &self.circuit(circuit.id)?.election;
        let is_relieved = segment.is_some_and(|segment| {
            let mut peers = self.rib.on(RibKey::PerEvi(segment.esi, circuit.attachment.service));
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

    pub(in crate::evpn) fn shut(&mut self, circuit: CircuitId, is_shut: bool) -> Option<()> {
        let state = self.circuits.get_mut(&circuit)?;
        if std::mem::replace(&mut state.is_shut, is_shut) && !is_shut {
            self.rejoin(circuit);
        }
        self.dirty.circuits.insert(circuit);
        Some(())
    }

    pub(in crate::evpn) fn rejoin(&mut self, circuit: CircuitId) {
        self.clock.start_after_delivery(Timer::Rejoin(circuit), SKEW);
    }

    /// A rerouted frame shows that the DF has failed (fast-reroute draft §5.1).
    pub(in crate::evpn) fn open_reverse_path(&mut self, circuit: CircuitId) -> Option<()> {
        let length = self.config.segment_under(circuit)?.reverse_path?;
        let state = self.circuits.get_mut(&circuit)?;
        if !std::mem::replace(&mut state.reverse_path_used, true) {
            self.clock.start(Timer::ReversePath(circuit), length);
            self.dirty.circuits.insert(circuit);
        }
        Some(())
    }
}
