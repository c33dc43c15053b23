//! What decides the tables' contents: the config alone, or EVPN.

use std::{net::IpAddr, sync::Arc, time::Instant};

use sidestep_dataplane::{
    channel::mailbox::{Message, Report, Sighting},
    doorbell::Doorbell,
    tables::{Binding, CircuitId, PortId, Writer},
    wire::{Mac, ring::Notice},
};
use tokio::runtime::Handle;

use super::static_mode::Written;
use crate::{
    config::Config,
    evpn::{
        Engine, Time,
        bridge::learning::{Learning, MacKey},
    },
    fib,
    route_client::{Client, News},
};

/// The most work of one kind in a turn, so that no kind starves another.
pub(crate) const BATCH: usize = 4096;

/// Something that has happened on this PE.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Link {
        port: PortId,
        up: bool,
    },
    /// On a port with `lacp.fallback`: its link is up and no LACPDU comes, or no longer so.
    LacpPartner {
        port: PortId,
        is_missing: bool,
    },
    /// Whether every next hop that has a link has stopped answering.
    NextHops {
        are_silent: bool,
    },
    /// A frame from this source.
    Seen {
        circuit: CircuitId,
        mac: Mac,
    },
    /// A rerouted frame has passed this blocked circuit.
    Bypassed(CircuitId),
    Snooped {
        circuit: CircuitId,
        ip: IpAddr,
        binding: Binding,
    },
    Sighted(Sighting),
    Ring(PortId, Notice),
    /// The operator's own notice of a topology change.
    Flush(PortId),
    /// The MACs learned on a port, and no more.
    Forget(PortId),
    ReleaseDuplicates,
    Drain(bool),
    Shut {
        circuit: CircuitId,
        shut: bool,
    },
}

impl Event {
    pub fn reported(message: Message) -> Option<Self> {
        let report = match message {
            Message::Report(report) => report,
            Message::Sighting(sighting) => return Some(Self::Sighted(sighting)),
            _ => return None,
        };
        match report {
            Report::Source { circuit, mac } => Some(Self::Seen { circuit, mac }),
            Report::Bypassed(circuit) => Some(Self::Bypassed(circuit)),
            Report::Binding { circuit, ip, binding } => {
                Some(Self::Snooped { circuit, ip, binding })
            }
            Report::Ring(port, notice) => Some(Self::Ring(port, notice)),
            Report::Neighbor { .. } => None,
        }
    }
}

/// Whether a port should attract the customer's traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stance {
    Active,
    /// A port-active PE that is not DF, or one that has had no routes yet.
    Standby,
    /// Drained, in the start-up hold, or leaving a customer without LACP to another PE.
    Resting,
    /// The customer's frames could go nowhere: the core is out of reach, or a VPWS's far end is down.
    Isolated,
}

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

    fn learning(&self) -> &Learning {
        match self {
            Self::Written(written) => &written.learning,
            Self::Evpn(engine, _) => &engine.learning,
        }
    }

    /// How a MAC came into the table.
    pub fn origin(&self, key: MacKey) -> &'static str {
        match self.learning().entry(key) {
            _ if self.learning().is_fixed(key) => "static",
            _ if self.engine().is_some_and(|engine| engine.is_frozen(key)) => "duplicate",
            Some(_) => "learned",
            None => "evpn",
        }
    }

    pub fn why_unprotected(&self, circuit: CircuitId) -> String {
        let reason = self.engine().and_then(|engine| engine.why_unprotected(circuit));
        reason.unwrap_or_else(|| "no backup_sid is configured".into())
    }
}
