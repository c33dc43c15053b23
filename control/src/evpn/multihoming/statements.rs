//! The steps that connect each segment's `agreement` to the rest of the engine.

use std::{net::IpAddr, time::Duration};

use sidestep_dataplane::{tables::PortId, wire::statement::Statement};

use super::{
    Multihoming,
    agreement::Position,
    circuit::CircuitState,
    segment::{Phase, SegmentState},
};
use crate::{
    bgp::route::Esi,
    config::Segment,
    evpn::{context::Context, timers::Timer},
};

/// How long two views may differ before a PE stops waiting for routes that would align them.
const AT_ODDS: Duration = Duration::from_secs(2);

impl Multihoming {
    pub fn receive_statement(&mut self, cx: &mut Context, from: IpAddr, statement: Statement) {
        if cx.config.bfd.is_none() || cx.config.node.addresses.contains(from) {
            return;
        }
        let port = cx.evpn.segment_with(Esi(statement.esi)).map(|segment| segment.port);
        if let Some((port, state)) =
            port.and_then(|port| Some((port, self.segments.get_mut(&port)?)))
        {
            if state.agreement.receive(cx, from, statement) {
                cx.dirty.segments.insert(port);
            }
        } else if statement.wants_answer {
            // A reload has removed the segment. The peer must learn that we are absent from it.
            let mut answer = Statement::default();
            (answer.esi, answer.acknowledged) = (statement.esi, statement.serial);
            answer.serial = self.serials.next();
            cx.statements.push((from, answer));
        }
    }

    /// States our position, and settles a clash with a peer that we had lost sight of.
    pub(super) fn update_agreement(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        state: &mut SegmentState,
    ) {
        let (own, port) = (segment.address, segment.port);
        let others = state.members.values().filter(|member| member.candidate.address != own);
        let others: Vec<_> = others.map(|member| member.candidate.origin.next_hop).collect();
        let position = Position {
            presence: state.presence(cx, segment),
            fitness: state.reach.fitness as u8,
            view: state.view(cx, segment),
        };
        state.stated_circuits = cx.own_routes.circuit_digest(segment.esi);
        state.agreement.update(cx, port, position, &others, &mut self.serials);

        // Both PEs may be DF for one circuit, if they took their roles out of contact or by different views.
        let (holders, was_missing) = (state.agreement.take_new_holders(), state.has_missing_peer);
        let mut rivals = holders.iter().filter(|&&peer| state.agreement.is_behind(peer));
        let is_apart = was_missing && !holders.is_empty() || rivals.clone().next().is_some();
        let has_clashed = is_apart && self.holds_roles(cx, port);
        if has_clashed {
            let port = cx.config.port_name(port);
            tracing::warn!(event = "two-dfs", port, "a peer has held roles without our knowing");
            self.clashes += 1;
            state.last_clash = self.clashes;
            // No common view would end it, so the higher address lets go.
            state.term += u32::from(rivals.any(|&rival| rival < own));
        }
        state.has_missing_peer = state.agreement.has_missing_peer(cx);
        if has_clashed || was_missing && !state.has_missing_peer {
            cx.timers.start(Timer::Overlap(port), cx.evpn.df_wait + Duration::from_secs(1));
        }
    }

    /// Views can differ for good, as between PEs that are configured differently. Then nobody could
    /// take a role that is free. So a PE that holds none steps back after a time, and the peer takes all.
    pub(super) fn is_deadlocked(
        &self,
        cx: &mut Context,
        segment: &Segment,
        state: &mut SegmentState,
    ) -> bool {
        let (port, timer) = (segment.port, Timer::AtOdds(segment.port));
        let mut ready = state.agreement.ready().map(|(peer, _)| peer);
        let rival = ready.find(|&peer| state.agreement.is_behind(peer));
        let rival = rival.filter(|_| state.phase == Phase::Elected && !self.holds_roles(cx, port));
        match (std::mem::replace(&mut state.is_at_odds, rival.is_some()), rival) {
            (_, None) => cx.timers.stop(timer),
            (false, Some(peer)) => {
                // The lower address is more patient, so that the two do not step back together.
                let patience = if peer < segment.address { AT_ODDS } else { 2 * AT_ODDS };
                cx.timers.start(timer, patience);
            }
            (true, Some(_)) if cx.timers.is_running(timer) => {}
            (true, Some(peer)) => {
                let port = cx.config.port_name(port);
                tracing::warn!(port, %peer, "the peer elects differently, and gets every role: compare the segment's keys");
                return true;
            }
        }
        false
    }

    fn holds_roles(&self, cx: &Context, port: PortId) -> bool {
        let is_df = |id| self.circuits.get(&id).is_some_and(|state| state.election.is_df);
        cx.config.circuits_on(port).any(|circuit| is_df(circuit.id))
    }

    /// Marks the segments whose view has changed with the routes of our own circuits.
    pub fn mark_outdated_views(&self, cx: &mut Context) {
        for (port, segment) in &cx.evpn.segments {
            let state = self.segments.get(port).filter(|state| state.terms().ac_df);
            let circuits = cx.own_routes.circuit_digest(segment.esi);
            if state.is_some_and(|state| state.stated_circuits != circuits) {
                cx.dirty.segments.insert(*port);
            }
        }
    }

    pub fn send_statements(&mut self, cx: &mut Context) {
        let (config, evpn) = (cx.config.clone(), cx.evpn.clone());
        for (&port, state) in self.segments.iter_mut().filter(|_| config.bfd.is_some()) {
            let Some(segment) = evpn.segments.get(&port) else { continue };
            // A role that we have just lost in a clash counts too, so that the peer learns of that.
            let is_held = |state: &CircuitState| state.election.is_df || state.was_contested;
            let mut circuits =
                config.circuits_on(port).filter_map(|circuit| self.circuits.get(&circuit.id));
            let holds_roles = || circuits.any(is_held);
            state.agreement.send(cx, segment, holds_roles);
        }
    }

    /// Returns every PE that is, or has been, on one of our segments.
    pub fn peers(&self) -> impl Iterator<Item = IpAddr> {
        self.segments.keys().flat_map(|&port| self.peers_on(port))
    }

    pub fn peers_on(&self, port: PortId) -> impl Iterator<Item = IpAddr> {
        self.segments.get(&port).into_iter().flat_map(|state| state.agreement.peers())
    }

    /// Gives up every role, since a peer may have taken it. We get it back once the peers consent,
    /// or once the route server shows that they have had no reason to think us dead.
    pub fn resume(&mut self, cx: &mut Context) {
        for (&port, state) in &mut self.segments {
            state.term += 1;
            state.agreement.ask_again();
            if cx.rib.is_connected() {
                cx.timers.start_after_delivery(Timer::Resume(port), Duration::ZERO);
            }
        }
        cx.mark_all_segments();
    }

    /// If the route server has ended our session while we stood still, it has also withdrawn our
    /// routes. Peers that are not heard have then taken over, and we must join anew.
    pub fn lose_server(&mut self, cx: &mut Context) {
        for (&port, state) in &mut self.segments {
            if cx.timers.is_running(Timer::Resume(port)) && !state.agreement.hears_all() {
                state.members.retain(|&member, _| !cx.config.node.addresses.contains(member));
                (state.phase, state.es_route) = (Phase::Down, Default::default());
            }
            cx.timers.stop(Timer::Resume(port));
        }
        cx.mark_all_segments();
    }
}
