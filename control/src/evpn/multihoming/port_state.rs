//! When a PE stays off its segments although their links are up.

use sidestep_dataplane::tables::PortId;

use super::segment::Phase;
use crate::{
    config::{Mode, Role},
    event::PortState,
    evpn::{Engine, timers::Timer},
};

impl Engine {
    pub fn port_state(&self, port: PortId) -> PortState {
        if self.is_held_down(port) {
            return PortState::Isolated;
        }
        let Some(segment) = self.config.segment(port) else { return PortState::Active };
        let is_df = || {
            let first = self.config.circuits_on(port).next().and_then(|it| self.circuit(it.id));
            first.is_some_and(|circuit| circuit.election.is_df)
        };
        match self.absence(port) {
            Some((port_state, _)) => port_state,
            None if segment.mode == Mode::PortActive && !is_df() => PortState::Standby,
            // Before the first routes have come, the customer's frames could go nowhere.
            None if !self.has_synced && !segment.is_ring() => PortState::Standby,
            None => PortState::Active,
        }
    }

    /// With the reason, for an operator.
    pub(in crate::evpn) fn absence(&self, port: PortId) -> Option<(PortState, &'static str)> {
        let segment = self.config.segment(port)?;
        let mut core = self.config.ports.iter().filter(|port| port.role == Role::Core);
        if self.evpn.core_isolation && !core.any(|port| self.links.is_up(port.id)) {
            return Some((PortState::Isolated, "no core link is up"));
        }
        if let Some(yielded) = self.why_yielded(port) {
            return Some(yielded);
        }
        // The peer cannot reach the hosts on our side of a ring for as long as our link is up.
        if segment.is_ring() {
            None
        } else if self.is_drained {
            Some((PortState::OutOfService, "this PE is drained"))
        } else {
            let is_held = self.clock.is_running(Timer::Startup);
            is_held.then_some((PortState::OutOfService, "the start-up hold is running"))
        }
    }

    /// Why a drain would cut a customer off, and the cure.
    pub fn why_drain_is_unsafe(&self) -> Option<String> {
        let own = self.address();
        let mut segments = self.evpn.segments.values().filter(|segment| !segment.is_ring());
        segments.find_map(|segment| {
            let members = &self.segments.get(&segment.port)?.members;
            let mut ready = members.values().filter(|it| it.counts_from.is_none());
            let port = self.config.port_name(segment.port);
            if !members.contains_key(&own) {
                None
            } else if self.has_stale_peer(segment.esi) {
                Some(format!(
                    "the peer on port {port:?} is not heard: bring it and the route server back"
                ))
            } else if ready.all(|it| it.candidate.address == own) {
                Some(format!("no other PE serves port {port:?}: bring the peer up and let it join"))
            } else {
                None
            }
        })
    }

    /// Whether remote PEs have been told to send nothing here for the segments that it stays off.
    pub fn has_handed_over(&self) -> bool {
        let mut absent = self.segments.iter().filter(|&(&port, _)| self.absence(port).is_some());
        absent.all(|(_, state)| state.phase == Phase::Down)
            && !self.clock.is_running(Timer::Withdrawn)
    }
}
