//! What follows from a circuit's role: its gate and backup, its handover, and its A-D per EVI route.

use std::mem::replace;

use sidestep_dataplane::tables::{CircuitId, Gate, ServiceKind};

use super::{
    Multihoming,
    backup::{self, Protection},
    election::{self, Election},
    members::SKEW,
    port_state::awaits_first_routes,
    segment::Phase,
};
use crate::{
    bgp::route::{Attributes, Layer2, Nlri, Redundancy},
    config::{Circuit, Kind, Mode, Segment, Service},
    evpn::{
        bridge::CircuitStatus,
        context::Context,
        rib::RibKey,
        timers::{Advertised, Timer},
    },
    fib::{Change, Egress},
};

#[derive(Default)]
pub(super) struct CircuitState {
    /// The operator has shut the circuit down.
    pub is_shut: bool,
    pub election: Election,
    pub protection: Protection,
    /// The customer's unicast flows through this circuit.
    is_active: bool,
    per_evi_route: Advertised,
    /// That route has the P flag.
    is_primary: bool,
    /// The reverse path opens only once for each DF, however long rerouted frames keep coming.
    reverse_path_used: bool,
    /// The segment's `last_clash` when this circuit was last updated.
    last_clash: u64,
    /// It has had two DFs, and the overlap may not be over.
    pub was_contested: bool,
    /// What the workers' tables hold for this circuit, if anything.
    pub installed: Option<Egress>,
}

impl Multihoming {
    /// Elects the circuit's DF, installs its gate and backup, and advertises its route.
    pub fn update_circuit(&mut self, cx: &mut Context, circuit: &Circuit) -> CircuitStatus {
        let config = cx.config.clone();
        let (id, segment) = (circuit.id, config.segment_of(circuit));
        let mut state = self.circuits.remove(&id).unwrap_or_default();

        let has_looped = self.follow_contest(cx, circuit, segment, &mut state);
        self.update_role(cx, circuit, segment, &mut state);
        if let Some((segment, shared)) =
            segment.zip(self.segments.get_mut(&circuit.attachment.port))
        {
            shared.note_redirect_vnis(cx, segment, circuit);
        }
        let has_link = self.links.is_up(circuit.attachment.port);
        let is_absent = |segment: &Segment| {
            awaits_first_routes(cx, segment) || self.why_absent(cx, segment.port).is_some()
        };
        let is_in_service = has_link && !segment.is_some_and(is_absent);
        let is_chosen = state.election.is_df || !segment.is_some_and(Segment::elects_one);
        let is_active = is_in_service && !state.is_shut && is_chosen;
        let has_changed = replace(&mut state.is_active, is_active) != is_active;
        let backup = state.protection.backup();
        if has_changed {
            time_handover(cx, id, is_active, backup.is_some());
        }
        self.advertise_circuit(cx, circuit, segment, &mut state);

        let gate = self.gate(cx, circuit, segment, &state);
        let egress = Egress { gate, backup, peer: state.protection.peer };
        if state.installed.replace(egress) != Some(egress) {
            cx.changes.push(Change::Circuit { id, egress });
        }

        // Once we have left the segment, remote PEs reach our MACs through the peer, so keeping the
        // routes for the long hold time spares them a flood. While we stay on the segment, the same
        // routes would keep their traffic coming here, so they go after the short handover.
        let keeps_routes = if is_in_service { Timer::Handover(id) } else { Timer::KeepMacs(id) };
        let status = CircuitStatus {
            is_up: has_link && !state.is_shut,
            is_active,
            advertises_macs: is_active || cx.timers.is_running(keeps_routes),
            draws_packets: is_active || cx.timers.is_running(Timer::Handover(id)),
            must_flush: has_looped || has_changed && !is_active && backup.is_none(),
            may_loop: segment.is_some_and(|segment| self.may_loop(cx, segment)),
            has_changed_hands: has_changed
                && segment.is_some_and(|segment| segment.mode == Mode::SingleActive),
            is_protected: backup.is_some(),
        };
        self.circuits.insert(id, state);
        status
    }

    /// Only a customer with a single-active segment bridges between its links. If a peer is DF
    /// without our knowing, the frames that it delivers come in again on our circuit.
    fn may_loop(&self, cx: &Context, segment: &Segment) -> bool {
        let has_missing_peer =
            self.segments.get(&segment.port).is_some_and(|state| state.has_missing_peer);
        segment.mode == Mode::SingleActive
            && (has_missing_peer || cx.timers.is_running(Timer::Overlap(segment.port)))
    }

    /// Returns true when the circuit turns out to have had two DFs, and again when that is surely
    /// over. Its MACs may then include remote hosts, and must be forgotten.
    fn follow_contest(
        &self,
        cx: &Context,
        circuit: &Circuit,
        segment: Option<&Segment>,
        state: &mut CircuitState,
    ) -> bool {
        let Some((segment, shared)) = segment.zip(self.segments.get(&circuit.attachment.port))
        else {
            return false;
        };
        let has_clashed = replace(&mut state.last_clash, shared.last_clash) < shared.last_clash;
        let mut peers = shared.agreement.peers();
        let is_claimed = peers.any(|peer| election::claims_role(cx, circuit, segment, peer));
        let is_contested =
            state.was_contested || state.election.is_df && (has_clashed || is_claimed);
        let is_contested = is_contested && self.may_loop(cx, segment);
        replace(&mut state.was_contested, is_contested) != is_contested
    }

    fn update_role(
        &self,
        cx: &mut Context,
        circuit: &Circuit,
        segment: Option<&Segment>,
        state: &mut CircuitState,
    ) {
        let election = match segment.zip(self.segments.get(&circuit.attachment.port)) {
            Some((segment, members)) => {
                election::elect(cx, circuit, (&state.election, state.is_shut), segment, members)
            }
            None => Election::default(),
        };
        // Without a route server no delivery will come, so the circuit need not wait for one. But
        // it must if a peer has taken it over, since that peer would not learn of its return.
        let is_taken_over = election.peer.is_some() && !state.per_evi_route.get(&cx.timers);
        if !cx.rib.is_connected() && !is_taken_over {
            cx.timers.stop_awaiting(Timer::Rejoin(circuit.id));
        }
        if election.df() != state.election.df() {
            state.reverse_path_used = false;
            cx.timers.stop(Timer::ReversePath(circuit.id));
        }
        if election.is_df != state.election.is_df {
            let role = if election.is_df { "is DF" } else { "is no longer DF" };
            tracing::info!(event = "df", circuit = circuit.name, "this PE {role}");
        }
        state.protection = backup::protection(cx, circuit, segment, election.peer);
        state.election = election;
    }

    fn gate(
        &self,
        cx: &Context,
        circuit: &Circuit,
        segment: Option<&Segment>,
        state: &CircuitState,
    ) -> Gate {
        let (id, port) = (circuit.id, circuit.attachment.port);
        let is_protected = state.protection.backup().is_some();
        let has_role_settled = || {
            self.segments.get(&port).is_some_and(|segment| segment.phase == Phase::Elected)
                && !cx.timers.is_running(Timer::KeepMacs(id))
                && !cx.timers.is_running(Timer::Rejoin(id))
                && !cx.rib.is_any_pe_out_of_touch()
        };
        match segment.map(|segment| segment.mode.redundancy()) {
            _ if state.is_shut => Gate::Shut,
            // On a ring, the access protocol does the blocking.
            _ if segment.is_none_or(Segment::is_ring) => Gate::Open,
            _ if state.election.is_df => Gate::Open,
            // The customer's LAG may still send on this link, but may no longer receive on it.
            Some(Redundancy::AllActive) if is_protected && self.why_absent(cx, port).is_some() => {
                Gate::Draining
            }
            Some(Redundancy::AllActive) => match circuit.attachment.kind {
                ServiceKind::Bridge => Gate::FloodBlocked,
                ServiceKind::Vpws => Gate::Open,
            },
            _ if cx.timers.is_running(Timer::ReversePath(id)) => Gate::FloodBlocked,
            _ if is_protected && !has_role_settled() => Gate::Diverted,
            _ => Gate::Blocked,
        }
    }

    /// Advertises or withdraws the A-D per EVI or per I-SID route, which carries our reroute label.
    fn advertise_circuit(
        &self,
        cx: &mut Context,
        circuit: &Circuit,
        segment: Option<&Segment>,
        state: &mut CircuitState,
    ) {
        let attachment = &circuit.attachment;
        let Some((service, instance)) = cx.config.instance(attachment.service) else {
            return tracing::error!(circuit = circuit.name, "it is in no EVI: this is a bug");
        };
        // Plain PBB-EVPN has no A-D route at all (RFC 7623 §5.1).
        let is_component = service.backbone().is_some();
        let needs_per_isid = segment.is_some_and(|it| it.election.ac_df || it.fast_reroute);
        let is_advertised = match segment.and_then(|segment| self.segments.get(&segment.port)) {
            Some(_) if state.is_shut || is_component && !needs_per_isid => false,
            Some(segment) if segment.phase == Phase::Leaving => state.protection.backup().is_some(),
            Some(segment) => segment.phase != Phase::Down,
            None => match attachment.kind {
                ServiceKind::Vpws => state.is_active,
                // A single-homed bridge circuit has no such route.
                ServiceKind::Bridge => return,
            },
        };
        let attributes = is_advertised.then(|| {
            let mut common = cx.service_attributes(service, instance);
            // An A-D per I-SID route is for the segment's PEs alone (AC-DF draft §2.2.2). It has no
            // service label, but a Reroute SID must come with the SID that it is made from.
            if let Some(segment) = segment.filter(|_| is_component) {
                common.route_targets.clear();
                common.es_import = Some(segment.esi.es_import());
                common.label = common.label.filter(|it| it.sid().is_some() && segment.fast_reroute);
            }
            Attributes {
                reroute_label: circuit.reroute_label,
                mobility: self.flush_sequence(circuit),
                layer2: self.layer2_attributes(cx, service, circuit, state),
                ..common
            }
        });
        state.is_primary =
            attributes.as_ref().and_then(|it| it.layer2).is_some_and(|it| it.primary);
        let esi = segment.map(|segment| segment.esi).unwrap_or_default();
        let nlri = Nlri::AutoDiscovery { rd: instance.rd, esi, tag: service.ethernet_tag() };
        cx.own_routes.set(nlri, attributes.map(Into::into));
        state.per_evi_route.set(is_advertised, &cx.timers);
    }

    /// Returns the P and B flags and the MTU (RFC 8214 §3.1), if the route is to carry them.
    ///
    /// Remote PEs follow the latest route with P set. So a PE keeps P while it hands over, and they
    /// move only when the new DF sets it. If our link is still up, we then clear P: otherwise our
    /// route would not change when we become DF again, and remote PEs would not come back. Once
    /// cleared it stays so, or a failure of our link would draw them back to us.
    fn layer2_attributes(
        &self,
        cx: &Context,
        service: &Service,
        circuit: &Circuit,
        CircuitState { election, is_primary, .. }: &CircuitState,
    ) -> Option<Layer2> {
        let elects_one = cx.config.segment_of(circuit).is_some_and(Segment::elects_one);
        // A bridge has its control word and flow label on its multicast route instead.
        let (is_needed, settings) = match &service.kind {
            Kind::Bridge(_) | Kind::Vrf(_) => (elects_one, Layer2::default()),
            Kind::Vpws(vpws) => {
                let mtu = if vpws.mtu_check { circuit.attachment.mtu } else { 0 };
                (true, Layer2 { mtu, ..Layer2::of(service.framing) })
            }
        };
        let is_handing_over = *is_primary
            && cx.timers.is_running(Timer::Handover(circuit.id))
            && !self.has_successor(cx, circuit);
        let primary = !elects_one || election.is_df || is_handing_over;
        let is_bdf = election.ranking.get(1).is_some_and(|bdf| bdf.address == service.address);
        let layer2 = Layer2 { primary, backup: is_bdf && !primary, ..settings };
        (is_needed && cx.evpn.carries_all_communities).then_some(layer2)
    }

    /// Returns whether a peer has set P for a circuit whose link is still up here.
    pub(super) fn has_successor(&self, cx: &Context, circuit: &Circuit) -> bool {
        cx.config.segment_of(circuit).filter(|it| it.elects_one()).is_some_and(|segment| {
            let mut peers = cx.rib.routes(RibKey::PerEvi(segment.esi, circuit.attachment.service));
            self.links.is_up(segment.port)
                && peers.any(|route| route.layer2.is_some_and(|flags| flags.primary))
        })
    }

    pub fn set_shut(&mut self, cx: &mut Context, circuit: CircuitId, is_shut: bool) {
        if let Some(state) = self.circuits.get_mut(&circuit) {
            if replace(&mut state.is_shut, is_shut) && !is_shut {
                start_rejoin(cx, circuit);
            }
            cx.dirty.circuits.insert(circuit);
        }
    }

    #[cfg(test)]
    pub fn is_shut(&self, circuit: CircuitId) -> bool {
        self.circuits[&circuit].is_shut
    }

    /// A rerouted frame on a blocked circuit shows that the DF's link has failed. With
    /// `reverse_path`, the customer may then send here before the election (fast-reroute draft §5.1).
    /// Just after we have given the role up, it only shows that the peer has yet to take it.
    pub fn open_reverse_path(&mut self, cx: &mut Context, circuit: CircuitId) {
        if let Some(length) =
            cx.config.segment_of_id(circuit).and_then(|segment| segment.reverse_path)
            && !cx.timers.is_running(Timer::Handover(circuit))
            && let Some(state) = self.circuits.get_mut(&circuit)
            && !replace(&mut state.reverse_path_used, true)
        {
            cx.timers.start(Timer::ReversePath(circuit), length);
            cx.dirty.circuits.insert(circuit);
        }
    }
}

pub(super) fn start_rejoin(cx: &mut Context, circuit: CircuitId) {
    cx.timers.start_after_delivery(Timer::Rejoin(circuit), SKEW);
}

/// Make before break (fast-reroute draft §6). A circuit that can reroute keeps its routes and MACs
/// for a time after it stops forwarding, so that the peer is ready before remote PEs move.
fn time_handover(cx: &mut Context, circuit: CircuitId, is_active: bool, is_protected: bool) {
    let (handover, keep_macs) = (Timer::Handover(circuit), Timer::KeepMacs(circuit));
    if is_active {
        cx.timers.stop(handover);
        cx.timers.stop(keep_macs);
    } else if is_protected {
        cx.timers.start_after_delivery(handover, cx.evpn.handover_time);
        cx.timers.start_after_delivery(keep_macs, cx.evpn.hold_time);
    }
}
