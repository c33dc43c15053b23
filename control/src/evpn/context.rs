//! What every part of the engine borrows: the config, the routes, the timers and the output.

use std::{
    collections::{BTreeSet, VecDeque},
    mem::take,
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{CircuitId, PortId, SegmentPeers, ServiceId},
    wire::statement::Statement,
};

use super::{
    keys::{IpKey, MacKey, PrefixKey},
    rib::{Origin, OwnRoutes, Rib, RibKey, Route},
    timers::{Time, Timers},
};
use crate::{
    bgp::route::{Attributes, Esi},
    config::{Config, Evpn, Instance, Kind, Role, Service},
    event::MAX_BATCH,
    fib::Change,
};

pub(super) struct Context {
    pub config: Arc<Config>,
    pub evpn: Arc<Evpn>,
    pub rib: Rib,
    pub timers: Timers,
    pub dirty: Dirty,
    pub own_routes: OwnRoutes,
    /// The changes to the workers' tables that the next `settle` returns.
    pub changes: Vec<Change>,
    /// What to tell the peers, once the workers have those changes.
    pub statements: Vec<(IpAddr, Statement)>,
    /// For each segment with VXLAN bridges, what the workers know of its other PEs.
    pub segment_peers: HashMap<PortId, SegmentPeers>,
    multihomed_circuits: HashMap<(Esi, ServiceId), CircuitId>,
}

impl Context {
    pub fn new(config: Arc<Config>, evpn: Arc<Evpn>, now: Time) -> Self {
        Self {
            rib: Rib::new(config.clone(), evpn.clone()),
            timers: Timers::new(now),
            dirty: Dirty::default(),
            own_routes: OwnRoutes::default(),
            changes: Vec::new(),
            statements: Vec::new(),
            segment_peers: HashMap::new(),
            multihomed_circuits: multihomed_circuits(&config),
            config,
            evpn,
        }
    }

    /// Takes a reloaded config. Our routes stay advertised until `settle` has recomputed them all.
    pub fn reconfigure(&mut self, config: Arc<Config>, evpn: Arc<Evpn>) {
        self.rib.reconfigure(config.clone(), evpn.clone());
        self.own_routes.mark_stale();
        self.segment_peers.clear();
        self.multihomed_circuits = multihomed_circuits(&config);
        (self.config, self.evpn) = (config, evpn);
    }

    pub fn now(&self) -> Instant {
        self.timers.now.monotonic
    }

    /// Returns the next hop of our routes for a service.
    pub fn address_in(&self, service: ServiceId) -> IpAddr {
        self.config
            .service(service)
            .map_or(self.config.node.addresses.primary(), |service| service.address)
    }

    /// Returns our circuit for a service on a segment, if this PE is attached to that segment.
    pub fn circuit_on(&self, esi: Esi, service: ServiceId) -> Option<CircuitId> {
        self.multihomed_circuits.get(&(esi, service)).copied()
    }

    /// Returns the attributes that all unicast routes of a service share.
    pub fn service_attributes(&self, service: &Service, instance: &Instance) -> Attributes {
        Attributes {
            route_targets: instance.route_targets.clone(),
            label: Some(service.label),
            encapsulations: [service.transport].into_iter().collect(),
            colors: service.advertised_color.into_iter().collect(),
            ..Attributes::new(service.address)
        }
    }

    /// Makes a host's MAC/IP route one for symmetric IRB, if its bridge has such a gateway (RFC 9135
    /// §5.1). A proxy route too gets our own label and MAC (proxy MAC-IP draft §3.4).
    pub fn add_vrf_label(&self, host: IpKey, route: &mut Attributes) {
        let gateway = self.config.gateway_of_host(host).filter(|gateway| gateway.is_symmetric);
        if let Some((service, instance)) = gateway.and_then(|it| self.config.instance(it.vrf)) {
            route.vrf_label = Some(service.label_for(host.1));
            route.router_mac = service.vrf().and_then(|vrf| vrf.router_mac);
            route.route_targets.extend(instance.route_targets.iter().copied());
        }
    }

    /// If a PE's control word or flow label differs from ours in a service, returns the key at fault.
    ///
    /// A VPWS signals them on its A-D per EVI route, and a bridge on its multicast route. That is
    /// `route`, or for a bridge is looked up. A PE that signals nothing is taken to agree.
    pub fn framing_fault(
        &self,
        id: ServiceId,
        pe: Origin,
        route: Option<&Route>,
    ) -> Option<&'static str> {
        let service = self.config.service(id).filter(|service| service.transport.is_mpls())?;
        let route = route.or_else(|| self.rib.best_of(pe, RibKey::Flood(id)))?;
        route.layer2?.disagreement_with(service.framing)
    }

    pub fn mark_all_segments(&mut self) {
        self.dirty.segments.extend(self.evpn.segments.keys());
    }

    pub fn mark_circuits_on(&mut self, port: PortId) {
        self.dirty.circuits.extend(self.config.circuits_on(port).map(|circuit| circuit.id));
    }

    /// Marks what depends on a port's link. Every segment depends on the core links, since a PE
    /// that has lost them all leaves its segments.
    pub fn mark_port(&mut self, port: PortId) {
        let is_core = self.config.ports.iter().any(|any| any.id == port && any.role == Role::Core);
        self.dirty.segments.extend(self.evpn.segments.keys().filter(|&&id| is_core || id == port));
        self.mark_circuits_on(port);
    }

    /// Marks what depends on the routes under a key.
    pub fn mark_dependents(&mut self, key: RibKey) {
        let (config, dirty) = (&self.config, &mut self.dirty);
        match key {
            RibKey::Segment(esi) | RibKey::PerEs(esi) => {
                dirty.segments.extend(self.evpn.segment_with(esi).map(|segment| segment.port));
                for service in self.rib.services_on(esi).filter_map(|id| config.service(id)) {
                    match service.kind {
                        // Its far end may be on that segment.
                        Kind::Vpws(_) => dirty.circuits.extend(&service.circuits),
                        // Its MACs follow their destinations, which `Paths` updates.
                        Kind::Bridge(_) | Kind::Vrf(_) => {}
                    }
                }
            }
            RibKey::PerEvi(esi, service) => {
                dirty.circuits.extend(self.multihomed_circuits.get(&(esi, service)));
            }
            RibKey::FarEnd(id) | RibKey::Flood(id) => {
                dirty.remote_pes = true;
                dirty
                    .circuits
                    .extend(config.service(id).iter().flat_map(|service| &service.circuits));
            }
            RibKey::Binding(bridge, ip) => _ = dirty.bindings.insert((bridge, ip)),
            RibKey::Mac(bridge, mac) => dirty.macs.push((bridge, mac)),
            RibKey::Prefix(vrf, prefix) => dirty.prefixes.push((vrf, prefix)),
        }
    }
}

fn multihomed_circuits(config: &Config) -> HashMap<(Esi, ServiceId), CircuitId> {
    let entries = config.circuits.iter().filter_map(|circuit| {
        Some(((config.segment_of(circuit)?.esi, circuit.attachment.service), circuit.id))
    });
    entries.collect()
}

/// What the next `settle` has to recompute.
#[derive(Default)]
pub(super) struct Dirty {
    pub segments: BTreeSet<PortId>,
    pub circuits: BTreeSet<CircuitId>,
    pub macs: Vec<MacKey>,
    pub bindings: BTreeSet<IpKey>,
    pub prefixes: Vec<PrefixKey>,
    /// The set of PEs that BFD should watch may have changed.
    pub watched_pes: bool,
    /// The set of remote PEs that a segment's services reach may have changed.
    pub remote_pes: bool,
    /// The routes of our own B-MACs may have changed.
    pub backbone_macs: bool,
    /// MACs that wait for a later `settle`. A million MACs are spread over many calls, so that no
    /// election has to wait for them.
    mac_backlog: VecDeque<MacKey>,
    /// The same for prefixes. What marks very many puts them here at once, so that hosts go first.
    pub prefix_backlog: VecDeque<PrefixKey>,
}

impl Dirty {
    pub fn has_backlog(&self) -> bool {
        !self.mac_backlog.is_empty() || !self.prefix_backlog.is_empty()
    }

    /// Makes the next batch of the backlog due.
    pub fn resume_backlog(&mut self) {
        let count = self.mac_backlog.len().min(MAX_BATCH);
        self.macs.extend(self.mac_backlog.drain(..count));
    }

    /// Returns the MACs to recompute now, each once, and moves any excess to the backlog. They are
    /// sorted, so that other PEs receive their routes in the order of their own index.
    pub fn take_macs(&mut self) -> Vec<MacKey> {
        take_due(&mut self.macs, &mut self.mac_backlog)
    }

    /// The same for prefixes, with the next batch of their backlog.
    pub fn take_prefixes(&mut self) -> Vec<PrefixKey> {
        let mut due = take_due(&mut self.prefixes, &mut self.prefix_backlog);
        due.extend(self.prefix_backlog.drain(..self.prefix_backlog.len().min(MAX_BATCH)));
        due
    }
}

fn take_due<K: Ord>(marked: &mut Vec<K>, backlog: &mut VecDeque<K>) -> Vec<K> {
    let mut due = take(marked);
    due.sort_unstable();
    due.dedup();
    backlog.extend(due.drain(due.len().min(4 * MAX_BATCH)..));
    due
}

#[cfg(test)]
impl Context {
    /// Returns the context of PE 1, for testing one part alone. The PE has bridge 100 on port 1,
    /// with these keys on its segment, and it has received the route server's table.
    pub fn sample(segment_keys: &str) -> Self {
        use crate::{bgp::samples, config::tests::parse};

        let (address, esi) = (samples::address(1), samples::ESI);
        let text = format!(
            "node = {{ name = 'pe1', address = '{address}', locator = '2001:db8:1::/48' }}
            evpn = {{ router_id = '192.0.2.1', asn = 65000 }}
            route_server = {{ kind = 'sidestep', address = 'unix:none' }}
            route = [{{ prefix = '2001:db8::/32', via = 'fe80::1', port = 'core' }}]
            port = [
                {{ name = 'core', role = 'core', device = 'net_null0' }},
                {{ name = 'ce', role = 'access', device = 'net_null1' }},
            ]
            bridge = [{{ evi = 100, circuit = [{{ port = 'ce', vlan = 100 }}] }}]
            [[segment]]\nport = 'ce'\nesi = '{esi}'\n{segment_keys}"
        );
        let config = Arc::new(parse(&text).unwrap());
        let mut context = Self::new(config.clone(), config.evpn.clone().unwrap(), Time::now());
        context.rib.session_up();
        context.rib.end_of_table(&mut context.timers);
        context
    }
}
