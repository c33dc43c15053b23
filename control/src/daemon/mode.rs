//! What decides the contents of the workers' tables: the config alone, or EVPN.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc, time::Instant};

use sidestep_dataplane::{
    doorbell::Doorbell,
    tables::{PortId, Writer},
};
use tokio::runtime::Handle;

use super::static_mode::StaticMode;
use crate::{
    bgp::{communities::es_import_target, route::RouteTarget, session::SessionEvent},
    config::Config,
    event::{Event, MAX_BATCH, PortState},
    evpn::{Engine, Learning, MacKey, Time},
    fib,
    route_client::Client,
};

pub(crate) enum ControlMode {
    Static(Box<StaticMode>),
    Evpn(Box<Engine>, Box<Client>),
}

impl ControlMode {
    pub fn new(config: &Arc<Config>, io: &Handle, doorbell: Arc<Doorbell>, now: Time) -> Self {
        match &config.evpn {
            None => Self::Static(StaticMode::new(config.clone()).into()),
            Some(evpn) => Self::Evpn(
                Engine::new(config.clone(), evpn.clone(), now).into(),
                Client::start(io, &evpn.route_servers, route_targets(config), doorbell).into(),
            ),
        }
    }

    /// Takes a reloaded config. `macs` lists what the MAC table holds, which a reload keeps.
    pub fn reconfigure(&mut self, config: &Arc<Config>, macs: Vec<MacKey>) {
        match (self, &config.evpn) {
            (Self::Static(mode), _) => mode.reconfigure(config.clone(), macs),
            (Self::Evpn(engine, client), Some(evpn)) => {
                client.ask_for(route_targets(config));
                engine.reconfigure(config.clone(), evpn.clone(), macs)
            }
            (Self::Evpn(..), None) => {}
        }
    }

    /// Returns the PEs that a static config sends VXLAN or MPLS to, and so accepts those from.
    pub fn listed_pes(&self) -> BTreeSet<IpAddr> {
        match self {
            Self::Static(mode) => mode.listed_pes(),
            Self::Evpn(..) => BTreeSet::new(),
        }
    }

    pub fn port_state(&self, port: PortId) -> PortState {
        match self {
            Self::Static(mode) => mode.port_state(port),
            Self::Evpn(engine, _) => engine.port_state(port),
        }
    }

    /// Whether a port with `lacp.fallback` may forward while it has no partner.
    pub fn may_fall_back(&self, port: PortId) -> bool {
        match self {
            Self::Static(mode) => mode.port_state(port) == PortState::Active,
            Self::Evpn(engine, _) => engine.may_fall_back(port),
        }
    }

    pub fn handle(&mut self, event: Event, now: Time) {
        match self {
            Self::Static(mode) => mode.handle(event, now.monotonic),
            Self::Evpn(engine, _) => engine.handle(event, now),
        }
    }

    /// Hands the route client's events to the engine, up to one batch. Returns true if more may be
    /// waiting.
    pub fn take_session_events(&mut self, now: Time) -> bool {
        let Self::Evpn(engine, client) = self else { return false };
        let mut routes = 0;
        while routes < MAX_BATCH
            && let Some(event) = client.try_event()
        {
            routes += match &event {
                SessionEvent::Routes(updates) | SessionEvent::Stale(updates) => updates.len(),
                _ => 1,
            };
            engine.handle_session(event, now);
        }
        routes >= MAX_BATCH
    }

    /// Brings the tables and our routes up to date. The tables change first, so that the workers
    /// are ready for the traffic that our routes attract.
    pub fn settle(&mut self, writer: &mut Writer, config: &Config, now: Time) {
        match self {
            Self::Static(mode) => fib::apply(writer, config, &mode.settle(now.monotonic)),
            Self::Evpn(engine, client) => {
                let (changes, batch) = engine.settle(now);
                fib::apply(writer, config, &changes);
                batch.into_iter().for_each(|batch| client.send(batch));
            }
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        match self {
            Self::Static(mode) => mode.learning.next_timer(),
            Self::Evpn(engine, _) => engine.next_timer(),
        }
    }

    /// Withdraws our routes.
    pub fn stop(self) {
        if let Self::Evpn(_, client) = self {
            client.stop();
        }
    }

    pub fn engine(&self) -> Option<&Engine> {
        match self {
            Self::Static(_) => None,
            Self::Evpn(engine, _) => Some(engine),
        }
    }

    pub fn engine_mut(&mut self) -> Option<&mut Engine> {
        match self {
            Self::Static(_) => None,
            Self::Evpn(engine, _) => Some(engine),
        }
    }

    pub fn learning(&self) -> &Learning {
        match self {
            Self::Static(mode) => &mode.learning,
            Self::Evpn(engine, _) => engine.learning(),
        }
    }

    pub fn route_client(&self) -> Option<&Client> {
        match self {
            Self::Static(_) => None,
            Self::Evpn(_, client) => Some(client),
        }
    }
}

/// Returns the targets of all routes that this PE imports.
fn route_targets(config: &Config) -> BTreeSet<RouteTarget> {
    let of_services = config.instances().flat_map(|(_, instance)| &instance.route_targets);
    let segments = config.evpn.iter().flat_map(|evpn| evpn.segments.values());
    let of_segments = segments.map(|segment| es_import_target(segment.esi.es_import()));
    of_services.copied().chain(of_segments).collect()
}
