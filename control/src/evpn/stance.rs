//! When a PE stays off its segments although their links are up.

use sidestep_dataplane::tables::PortId;

use super::{
    Engine,
    clock::Timer,
    segment::{Phase, SegmentState},
};
use crate::{
    config::{Mode, Role, Segment},
    plane::Stance,
};

impl Engine {
    pub fn stance(&self, port: PortId) -> Stance {
        let Some(segment) = self.config.segment(port) else { return Stance::Active };
        let is_df = || {
            let first = self.config.circuits_on(port).next().and_then(|it| self.circuit(it.id));
            first.is_some_and(|circuit| circuit.election.is_df)
        };
        match self.absence(port) {
            Some((stance, _)) => stance,
            None if segment.mode == Mode::PortActive && !is_df() => Stance::Standby,
            None => Stance::Active,
        }
    }

    /// With the reason, for an operator.
    pub(super) fn absence(&self, port: PortId) -> Option<(Stance, &'static str)> {
        let segment = self.config.segment(port)?;
        let mut core = self.config.ports.iter().filter(|port| port.role == Role::Core);
        if self.evpn.core_isolation && !core.any(|port| self.links.is_up(port.id)) {
            return Some((Stance::Isolated, "no core link is up"));
        }
        // The peer cannot reach the hosts on our side of a ring for as long as our link is up.
        let reason = match () {
            _ if segment.is_ring() => return None,
            _ if self.is_drained => "this PE is drained",
            _ if self.clock.is_running(Timer::Startup) => "the start-up hold is running",
            _ => return None,
        };
        Some((Stance::Resting, reason))
    }

    /// The ports that a drain would leave without a PE that is past its DF wait.
    pub fn ports_without_peer(&self) -> Vec<PortId> {
        let has_peer = |state: &SegmentState| {
            let mut ready = state.members.values().filter(|it| it.counts_from.is_none());
            ready.any(|it| it.candidate.address != self.address())
        };
        let alone = self
            .segments
            .iter()
            .filter(|(_, it)| it.members.contains_key(&self.address()) && !has_peer(it));
        let is_ring = |port| self.config.segment(port).is_some_and(Segment::is_ring);
        alone.map(|(&port, _)| port).filter(|&port| !is_ring(port)).collect()
    }

    /// Whether remote PEs have been told to send nothing here for the segments that it stays off.
    pub fn has_handed_over(&self) -> bool {
        let mut absent = self.segments.iter().filter(|&(&port, _)| self.absence(port).is_some());
        absent.all(|(_, state)| state.phase == Phase::Down)
            && !self.clock.is_running(Timer::Drained)
    }
}
