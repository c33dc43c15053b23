//! What the daemon and the API can ask the engine. Each question goes to the part that knows.

use std::{net::IpAddr, sync::Arc, time::Duration};

use sidestep_dataplane::tables::{CircuitId, PortId};

use super::{
    bridge::{ActiveBinding, Learning},
    context::Context,
    engine::Engine,
    keys::{IpKey, MacKey},
    multihoming::DfStatus,
    paths,
    timers::Timer,
};
use crate::{
    bgp::route::{Attributes, Nlri},
    config::Circuit,
    event::PortState,
};

/// The engine's numbers for the metrics.
pub(crate) struct Tally {
    pub stale_pes: usize,
    pub isolated_segments: usize,
    pub clashes: u64,
    pub taught_hosts: u64,
}

impl Engine {
    pub fn tally(&self) -> Tally {
        let (rib, ports) = (&self.cx.rib, self.cx.evpn.segments.keys());
        Tally {
            stale_pes: rib.pes_in_use().filter(|&pe| !rib.is_vouched_for(pe)).count(),
            isolated_segments: ports
                .filter(|&&port| self.port_state(port) == PortState::Isolated)
                .count(),
            clashes: self.multihoming.clashes,
            taught_hosts: self.teaching.taught,
        }
    }

    /// Returns each PE with each of its SIDs.
    pub fn sids(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        self.cx.rib.sids()
    }

    pub fn port_state(&self, port: PortId) -> PortState {
        self.multihoming.port_state(&self.cx, port)
    }

    pub fn is_held_down(&self, port: PortId) -> bool {
        self.multihoming.is_held_down(port)
    }

    pub fn may_fall_back(&self, port: PortId) -> bool {
        self.multihoming.may_fall_back(port)
    }

    pub fn df_status(&self, circuit: &Circuit) -> Option<DfStatus> {
        self.multihoming.df_status(&self.cx, circuit)
    }

    pub fn why_unprotected(&self, circuit: CircuitId) -> Option<String> {
        self.multihoming.why_unprotected(circuit)
    }

    pub fn why_drain_is_unsafe(&self) -> Option<String> {
        self.multihoming.why_drain_is_unsafe(&self.cx)
    }

    /// Returns how long a handover may take by the config. After the route server's return, it also
    /// waits for the sweep of the stale routes.
    pub fn handover_delay(&self) -> Duration {
        let Context { evpn, timers, .. } = &self.cx;
        let sweep = timers.is_running(Timer::Sweep).then_some(evpn.stale_time);
        sweep.unwrap_or_default() + 3 * evpn.handover_time
    }

    pub fn has_handed_over(&self) -> bool {
        self.multihoming.has_handed_over(&self.cx)
    }

    pub fn why_no_far_end(&self, circuit: &Circuit) -> String {
        paths::why_no_far_end(&self.cx, circuit)
    }

    pub fn learning(&self) -> &Learning {
        self.bridging.learning()
    }

    pub fn is_frozen(&self, mac: MacKey) -> bool {
        self.bridging.is_frozen(mac)
    }

    pub fn bindings(&self) -> Vec<(IpKey, ActiveBinding)> {
        self.bridging.bindings()
    }

    /// Returns how many routes we advertise, and how many we have received.
    pub fn route_counts(&self) -> (usize, usize) {
        (self.cx.own_routes.count(), self.cx.rib.len())
    }

    /// Returns our own routes and the imported ones, each with the `origin` of `show routes`.
    pub fn routes(&self) -> impl Iterator<Item = (Nlri, Arc<Attributes>, &'static str)> {
        let own = self.cx.own_routes.iter().map(|(&nlri, route)| (nlri, route.clone(), "local"));
        let imported = self.cx.rib.imported().map(|(&nlri, route, is_stale)| {
            (nlri, route.clone(), if is_stale { "stale" } else { "remote" })
        });
        own.chain(imported)
    }
}
