//! What decides the tables' contents: the config alone, or EVPN.

use std::{sync::Arc, time::Instant};

use sidestep_dataplane::{
    doorbell::Doorbell,
    tables::{PortId, Writer},
    wire::Mac,
};
use tokio::runtime::Handle;

use super::static_mode::Written;
use crate::{
    bgp::session::News,
    config::Config,
    event::{BATCH, Event, Stance},
    evpn::{
        Engine, Time,
        bridge::learning::{Learning, MacKey},
    },
    fib,
    route_client::Client,
};

pub(crate) enum Plane {
    Written(Box<Written>),
    Evpn(Box<Engine>, Client),
}

impl Plane {
    pub fn new(config: &Arc<Config>, io: &Handle, doorbell: Arc<Doorbell>, now: Time) -> Self {
        match &config.evpn {
            None => Self::Written(Written::new(config.clone()).into()),
            Some(evpn) => Self::Evpn(
                Engine::new(config.clone(), evpn.clone(), now).into(),
                Client::start(io, evpn.route_server.clone(), doorbell),
            ),
        }
    }

    /// `macs` are those in the MAC table.
    pub fn reconfigure(&mut self, config: &Arc<Config>, macs: Vec<MacKey>) {
        match (self, &config.evpn) {
            (Self::Written(written), _) => written.reconfigure(config.clone(), macs),
            (Self::Evpn(engine, _), Some(evpn)) => {
                engine.reconfigure(config.clone(), evpn.clone(), macs)
            }
            (Self::Evpn(..), None) => {}
        }
    }

    pub fn stance(&self, port: PortId) -> Stance {
        match self {
            Self::Written(written) => written.stance(port),
            Self::Evpn(engine, _) => engine.stance(port),
        }
    }

    /// Whether a port with `lacp.fallback` may forward while it has no partner.
    pub fn may_fall_back(&self, port: PortId) -> bool {
        match self {
            Self::Written(written) => written.stance(port) == Stance::Active,
            Self::Evpn(engine, _) => engine.may_fall_back(port),
        }
    }

    pub fn handle(&mut self, event: Event, now: Time) {
        match self {
            Self::Written(written) => written.handle(event, now.monotonic),
            Self::Evpn(engine, _) => engine.handle(event, now),
        }
    }

    /// Tells whether any may be left.
    pub fn take_news(&mut self, now: Time) -> bool {
        let Self::Evpn(engine, client) = self else { return false };
        let mut routes = 0;
        while routes < BATCH
            && let Some(news) = client.try_news()
        {
            routes += if let News::Routes(updates) = &news { updates.len() } else { 1 };
            engine.hear(news, now);
        }
        routes >= BATCH
    }

    /// The tables change before the routes go out, so that we can take what we ask for.
    pub fn settle(&mut self, writer: &mut Writer, now: Time) {
        match self {
            Self::Written(written) => fib::apply(writer, &written.settle(now.monotonic)),
            Self::Evpn(engine, client) => {
                let (changes, batch) = engine.settle(now);
                fib::apply(writer, &changes);
                batch.into_iter().for_each(|batch| client.send(batch));
            }
        }
    }

    /// Tells whether any are left, because `send` refused one.
    pub fn send_probes(&mut self, send: impl Fn(PortId, &[u8]) -> bool, port_macs: &[Mac]) -> bool {
        match self {
            Self::Written(_) => false,
            Self::Evpn(engine, _) => engine.send_probes(send, port_macs),
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        match self {
            Self::Written(written) => written.learning.next_timer(),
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
            Self::Written(_) => None,
            Self::Evpn(engine, _) => Some(engine),
        }
    }

    pub fn learning(&self) -> &Learning {
        match self {
            Self::Written(written) => &written.learning,
            Self::Evpn(engine, _) => &engine.learning,
        }
    }

    pub fn route_client(&self) -> Option<&Client> {
        match self {
            Self::Written(_) => None,
            Self::Evpn(_, client) => Some(client),
        }
    }
}
