//! The EVPN engine. It does no I/O and reads no clock: events and the time go in, and table
//! changes, routes and the next timer come out.
//!
//! An event only records a fact and marks what depends on it. `settle` then works out each marked
//! thing from the facts alone. Order counts only where the protocol has the latest route win.

pub(crate) mod bridge;
mod multihoming;
mod paths;
mod reconfigure;
mod report;
mod rib;
#[cfg(test)]
mod simulation;
mod timers;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem::take,
    sync::Arc,
    time::Instant,
};

pub(crate) use bridge::bindings::Neighbor;
use bridge::{bindings, duplicates, ip_moves, macs, probes, proxy};
use hashbrown::HashMap;
use multihoming::{circuit::CircuitState, last_resort, link_loss, ring, segment::SegmentState};
use paths::destinations;
use rib::{
    import::{Import, RibKey},
    own_routes as origin,
    table::Rib,
};
use sidestep_dataplane::{
    links::LinkSet,
    tables::{CircuitId, PortId, ServiceId},
};
pub(crate) use timers::Time;
use timers::{Timer, Timers};

use crate::{
    bgp::{route::Esi, session::Batch},
    config::{Config, Evpn, Instance, Role, Service},
    event::{Event, MAX_BATCH},
    evpn::bridge::learning::{Learning, MacKey},
    fib::Change,
};

pub(crate) struct Engine {
    config: Arc<Config>,
    evpn: Arc<Evpn>,
    on_segments: HashMap<(Esi, ServiceId), CircuitId>,

    clock: Timers,
    /// The links that are up, or that would be if we did not hold them down.
    links: LinkSet,
    link_loss: link_loss::LinkLoss,
    last_resort: last_resort::LastResort,
    is_drained: bool,
    is_connected: bool,
    has_synced: bool,
    /// From the loss of the route server to the sweep.
    has_stale_routes: bool,
    rib: Rib,
    pub learning: Learning,

    segments: BTreeMap<PortId, SegmentState>,
    circuits: HashMap<CircuitId, CircuitState>,
    claims: HashMap<MacKey, macs::Claim>,
    duplicates: duplicates::Duplicates,
    destinations: destinations::Destinations,
    bindings: bindings::Bindings,
    proxies: proxy::Proxies,
    rings: ring::Rings,
    ip_moves: ip_moves::IpMoves,
    probes: probes::Probes,

    dirty: Dirty,
    origin: origin::Origin,
    changes: Vec<Change>,
}

/// What has to be worked out again.
#[derive(Default)]
struct Dirty {
    segments: BTreeSet<PortId>,
    circuits: BTreeSet<CircuitId>,
    macs: Vec<MacKey>,
    /// MACs that were marked in too great a number for one turn.
    backlog: VecDeque<MacKey>,
    bindings: BTreeSet<bindings::IpKey>,
}

impl Engine {
    pub fn new(config: Arc<Config>, evpn: Arc<Evpn>, now: Time) -> Self {
        let mut engine = Self {
            on_segments: HashMap::new(),
            clock: Timers::new(now),
            links: LinkSet::default(),
            link_loss: Default::default(),
            last_resort: Default::default(),
            is_drained: false,
            is_connected: false,
            has_synced: false,
            has_stale_routes: false,
            rib: Rib::new(Import::new(config.clone())),
            learning: Learning::new(config.clone()),
            segments: BTreeMap::new(),
            circuits: HashMap::new(),
            claims: HashMap::new(),
            duplicates: Default::default(),
            destinations: Default::default(),
            bindings: bindings::Bindings::new(),
            proxies: Default::default(),
            rings: Default::default(),
            ip_moves: Default::default(),
            probes: Default::default(),
            dirty: Dirty::default(),
            origin: Default::default(),
            changes: Vec::new(),
            config: config.clone(),
            evpn: evpn.clone(),
        };
        engine.clock.start(Timer::Startup, evpn.startup_hold);
        engine.adopt_config();
        engine
    }

    pub fn handle(&mut self, event: Event, now: Time) {
        self.clock.now = now;
        let config = self.config.clone();
        match event {
            Event::Link { port, up } => self.set_carrier(port, up),
            Event::LacpPartner { port, is_missing } => {
                let without_partner = &mut self.last_resort.without_partner;
                *without_partner = without_partner.with(port, is_missing);
                self.mark_port(port);
            }
            Event::NextHops { are_silent } => {
                self.last_resort.next_hops_are_silent = are_silent;
                self.dirty.segments.extend(self.segments.keys());
            }
            Event::MacSeen { circuit, mac } => {
                let key = config.circuit(circuit).map(|it| (it.attachment.service, mac));
                if key.is_some_and(|key| !self.is_frozen(key)) {
                    let learned = self.learning.seen(circuit, mac, now.monotonic);
                    self.dirty.macs.extend(learned.map(|(key, _)| key));
                }
            }
            Event::BindingSnooped { circuit, ip, binding } => _ = self.snoop(circuit, ip, binding),
            Event::AddressSeen(sighting) => self.handle_sighting(sighting),
            Event::Ring(port, notice) => self.notice(port, notice),
            Event::ClearMacs(port) => config.circuits_on(port).for_each(|it| self.flush(it.id)),
            Event::ReleaseDuplicates => self.release_duplicates(),
            Event::Drain(drained) => {
                self.is_drained = drained;
                self.dirty.segments.extend(self.segments.keys());
            }
            Event::Flush(port) => self.flush_port(port),
            Event::Bypassed(circuit) => _ = self.open_reverse_path(circuit),
            Event::Shut { circuit, shut } => _ = self.shut(circuit, shut),
        }
    }

    /// Marks what depends on a port's link. A core link decides whether the PE is isolated.
    fn mark_port(&mut self, port: PortId) {
        let is_core = self.config.ports.iter().any(|it| it.id == port && it.role == Role::Core);
        self.dirty.segments.extend(self.segments.keys().filter(|&&it| is_core || it == port));
        self.dirty.circuits.extend(self.config.circuits_on(port).map(|circuit| circuit.id));
    }

    /// Returns the changes to the tables, and to our routes.
    pub fn settle(&mut self, now: Time) -> (Vec<Change>, Option<Batch>) {
        self.clock.now = now;
        while let Some(timer) = self.clock.take_ended() {
            self.expire(timer);
        }
        let aged = std::iter::from_fn(|| self.learning.age(now.monotonic));
        self.dirty.macs.extend(aged.take(MAX_BATCH).map(|(key, _)| key));
        take(&mut self.rib.changed).into_iter().for_each(|topic| self.follow(topic));

        // Each step may mark work for a later one, and ES routes go out first.
        let (config, evpn) = (self.config.clone(), self.evpn.clone());
        let marked = self.dirty.circuits.iter().filter_map(|&id| config.circuit(id));
        for circuit in marked.filter(|it| it.link_loss_forwarding).collect::<Vec<_>>() {
            self.forward_link_loss(circuit);
        }
        for segment in take(&mut self.dirty.segments).iter().filter_map(|it| evpn.segments.get(it))
        {
            self.update_segment(segment);
        }
        for circuit in
            take(&mut self.dirty.circuits).into_iter().filter_map(|it| config.circuit(it))
        {
            self.update_circuit(circuit);
        }
        self.update_hosts();
        if self.dirty.backlog.is_empty() {
            self.origin.withdraw_doubted();
        }
        let (number, updates) = (self.clock.batch, take(&mut self.origin.updates));
        let is_needed = number == 1 || !updates.is_empty() || self.clock.awaits_this_batch();
        self.clock.batch += u64::from(is_needed);
        (take(&mut self.changes), is_needed.then_some(Batch { number, updates }))
    }

    /// A million MACs are spread over many turns, so that no election waits for them.
    fn update_hosts(&mut self) {
        self.proxies.forget_best_sites();
        let slice = self.dirty.backlog.len().min(MAX_BATCH);
        self.dirty.macs.extend(self.dirty.backlog.drain(..slice));
        // A binding leads back to its MAC only when it raises the sequence, or when its proxy
        // advertisement starts or ends.
        while !self.dirty.macs.is_empty() || !self.dirty.bindings.is_empty() {
            // Each once, and in order: other PEs then meet them in the order of their own index.
            let mut macs = take(&mut self.dirty.macs);
            macs.sort_unstable();
            macs.dedup();
            self.dirty.backlog.extend(macs.drain(macs.len().min(4 * MAX_BATCH)..));
            macs.into_iter().for_each(|mac| self.update_mac(mac));
            take(&mut self.dirty.bindings).into_iter().for_each(|ip| _ = self.update_binding(ip));
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let at_once = self.dirty.backlog.front().map(|_| self.clock.now.monotonic);
        [at_once, self.clock.next_end(), self.learning.next_timer()].into_iter().flatten().min()
    }

    fn expire(&mut self, timer: Timer) {
        match timer {
            Timer::Leave(_) | Timer::Handover(_) | Timer::Hold(_) if self.has_stale_routes => {
                // Peers may not have heard the step before this one.
                self.clock.start_after_delivery(timer, self.evpn.handover_time);
            }
            Timer::DfWait(port)
            | Timer::Newcomer(port)
            | Timer::Leave(port)
            | Timer::Yield(port) => {
                self.dirty.segments.insert(port);
            }
            Timer::Handover(id)
            | Timer::Rejoin(id)
            | Timer::ReversePath(id)
            | Timer::LinkLoss(id) => {
                self.dirty.circuits.insert(id);
            }
            Timer::Hold(id) => {
                self.flush(id);
                self.dirty.circuits.insert(id);
            }
            Timer::Frozen(mac) => self.thaw(mac),
            Timer::Flush(port) => self.flush_if_pending(port),
            Timer::Snooped(ip) => self.age_snooped(ip),
            Timer::DuplicateIp(ip) => self.thaw_ip(ip),
            Timer::IpHistory(ip) => {
                self.ip_moves.forget_history(ip);
                self.dirty.bindings.insert(ip);
            }
            Timer::Proxied(ip) => _ = self.age_proxied(ip),
            Timer::SweepSegment(port) => _ = self.sweep_segment(port),
            Timer::Startup => self.dirty.segments.extend(self.segments.keys()),
            Timer::Withdrawn => {}
            Timer::Sweep => self.sweep(),
        }
    }

    /// Marks what depends on a topic's routes.
    fn follow(&mut self, topic: RibKey) {
        let config = self.config.clone();
        let circuits = |id| config.service(id).into_iter().flat_map(|service| &service.circuits);
        match topic {
            RibKey::Segment(esi) | RibKey::PerEs(esi) => {
                let local = self.evpn.segments.values().find(|segment| segment.esi == esi);
                self.dirty.segments.extend(local.map(|segment| segment.port));
                let is_vpws = |&id: &_| config.service(id).is_some_and(|it| it.bridge().is_none());
                self.dirty
                    .circuits
                    .extend(self.rib.services_on(esi).filter(is_vpws).flat_map(circuits));
                self.update_destinations(esi, None);
            }
            RibKey::PerEvi(esi, service) => {
                self.dirty.circuits.extend(self.on_segments.get(&(esi, service)));
                self.update_destinations(esi, Some(service));
            }
            RibKey::FarEnd(service) | RibKey::Flood(service) => {
                self.dirty.circuits.extend(circuits(service))
            }
            RibKey::Binding(service, ip) => _ = self.dirty.bindings.insert((service, ip)),
            RibKey::Mac(service, mac) => self.dirty.macs.push((service, mac)),
        }
    }

    fn circuit(&self, id: CircuitId) -> Option<&CircuitState> {
        self.circuits.get(&id)
    }

    fn instance(&self, id: ServiceId) -> Option<(&Service, &Instance)> {
        self.config.service(id).and_then(|service| Some((service, service.instance.as_ref()?)))
    }
}
