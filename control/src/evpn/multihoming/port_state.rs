//! Why a PE stays off a segment although the link is up, and what it tells the customer meanwhile.

use sidestep_dataplane::tables::PortId;

use super::{Multihoming, reach::Fitness, segment::Phase};
use crate::{
    config::{Mode, Role, Segment},
    event::PortState,
    evpn::{context::Context, timers::Timer},
};

/// Before the first routes have come, the customer's frames could go nowhere, so it is told to stay
/// away. A ring cannot be told that.
pub(super) fn awaits_first_routes(cx: &Context, segment: &Segment) -> bool {
    !cx.rib.has_synced() && !segment.is_ring()
}

impl Multihoming {
    pub fn port_state(&self, cx: &Context, port: PortId) -> PortState {
        if self.is_held_down(port) {
            return PortState::Isolated;
        }
        let Some(segment) = cx.config.segment(port) else { return PortState::Active };
        // In port-active mode all circuits of the port have the same DF.
        let is_df = || {
            let first = cx.config.circuits_on(port).next();
            let state = first.and_then(|circuit| self.circuits.get(&circuit.id));
            state.is_some_and(|state| state.election.is_df)
        };
        let settings = cx.config.ports.get(usize::from(port)).map(|port| &port.settings);
        let has_lacp = || settings.is_some_and(|settings| settings.link.lacp.is_some());
        match self.why_absent(cx, port) {
            Some((state, _)) => state,
            None if segment.mode == Mode::PortActive && !is_df() => PortState::Standby,
            None if awaits_first_routes(cx, segment) => match segment.mode {
                // A LAG without LACP uses every link that is up.
                Mode::AllActive if !has_lacp() => PortState::Isolated,
                _ => PortState::Standby,
            },
            None if !segment.is_ring() && self.has_joined_blindly(cx, port) => PortState::Standby,
            None => PortState::Active,
        }
    }

    /// Returns whether we have only just joined, and may yet learn that a peer can deliver what we
    /// cannot.
    fn has_joined_blindly(&self, cx: &Context, port: PortId) -> bool {
        self.segments.get(&port).is_some_and(|state| {
            let is_new = cx.timers.is_running(Timer::Introductions)
                && state.agreement.heard().next().is_none();
            let may_lack_routes = is_new && state.reach.fitness == Fitness::Alone;
            state.phase != Phase::Elected && (may_lack_routes || self.last_resort.is_cut_off(port))
        })
    }

    /// If this PE must stay off the port's segment, returns the port's state and the reason.
    pub(super) fn why_absent(
        &self,
        cx: &Context,
        port: PortId,
    ) -> Option<(PortState, &'static str)> {
        let segment = cx.config.segment(port)?;
        let mut core = cx.config.ports.iter().filter(|port| port.role == Role::Core);
        let needs_core = cx.evpn.core_isolation && !self.last_resort.is_lone_survivor(port);
        if needs_core && !core.any(|port| self.links.is_up(port.id)) {
            return Some((PortState::Isolated, "no core link is up"));
        }
        if let Some(yielded) = self.last_resort.why_yielded(port) {
            return Some(yielded);
        }
        // A ring is never drained: while our link is up, the peer cannot reach the hosts on our side.
        if segment.is_ring() {
            None
        } else if self.is_drained {
            Some((PortState::OutOfService, "this PE is drained"))
        } else {
            let is_starting = cx.timers.is_running(Timer::Startup);
            is_starting.then_some((PortState::OutOfService, "the start-up hold is running"))
        }
    }

    pub fn set_drained(&mut self, cx: &mut Context, is_drained: bool) {
        self.is_drained = is_drained;
        cx.mark_all_segments();
    }

    /// If a drain would cut a customer off, returns the cause and the cure.
    pub fn why_drain_is_unsafe(&self, cx: &Context) -> Option<String> {
        let mut segments = cx.evpn.segments.values().filter(|segment| !segment.is_ring());
        segments.find_map(|segment| {
            let (own, members) = (segment.address, &self.segments.get(&segment.port)?.members);
            let mut ready = members.values().filter(|member| member.counts_at(cx.now()));
            let port = cx.config.port_name(segment.port);
            if !members.contains_key(&own) {
                None
            } else if cx.rib.has_stale_peer(segment.esi) {
                Some(format!(
                    "the peer on port {port:?} is not heard: bring it and the route server back"
                ))
            } else if ready.all(|member| member.candidate.address == own) {
                Some(format!("no other PE serves port {port:?}: bring the peer up and let it join"))
            } else {
                None
            }
        })
    }

    /// Returns whether remote PEs have stopped sending here for every segment that we stay off.
    pub fn has_handed_over(&self, cx: &Context) -> bool {
        let mut absent =
            self.segments.iter().filter(|&(&port, _)| self.why_absent(cx, port).is_some());
        absent.all(|(_, state)| state.phase == Phase::Down)
            && !cx.timers.is_running(Timer::AfterWithdrawal)
    }
}
