//! Routing: where each prefix of each VRF leads (RFC 9135, RFC 9136).
//!
//! Of several sources for one prefix, the first of these wins:
//!
//! 1. A gateway's own address, or its subnet.
//! 2. A host in that subnet, from its binding.
//! 3. A static route, unless its next hops are silent.
//! 4. The routes of other PEs, among which `selection` chooses.
//!
//! `shared_paths` lets all prefixes that go the same way share one entry in the workers' tables.
//! `next_hops` watches the next hops of the static routes, and `advertise` sends our own routes.

mod advertise;
mod next_hops;
mod selection;
mod shared_paths;

use std::{collections::BTreeSet, mem::take, net::IpAddr};

use hashbrown::{HashMap, HashSet};
use next_hops::NextHops;
use selection::{Dependency, Ways};
use shared_paths::SharedPaths;
use sidestep_dataplane::tables::{CircuitId, PathsId, ServiceId, Target};

use super::{
    bridge::Host,
    context::Context,
    keys::{IpKey, MacKey, PrefixKey},
    paths,
    rib::RibKey,
};
use crate::{
    config::{Circuit, StaticRoute, Vrf},
    encap::Encap,
    fib::Change,
};

/// What this PE knows of its own side of the VRFs.
#[derive(Default)]
struct Local {
    /// The hosts in the connected subnets, by VRF and address, each with its bridge.
    hosts: HashMap<IpKey, (ServiceId, Host)>,
    /// The MACs on our circuits, in the bridges that have a gateway.
    macs: HashSet<MacKey>,
    /// The circuits for which `CircuitStatus::draws_packets` holds.
    drawing: HashSet<CircuitId>,
    next_hops: NextHops,
}

#[derive(Default)]
pub(super) struct Irb {
    local: Local,
    /// The prefixes as the workers have them.
    installed: HashMap<PrefixKey, Target>,
    shared: SharedPaths,
    /// The bridges whose gateway may need another flood list, or other routes.
    dirty_gateways: BTreeSet<ServiceId>,
    /// The flood list of each gateway, as the workers have it.
    floods: HashMap<ServiceId, Vec<Encap>>,
}

impl Irb {
    pub fn new(cx: &mut Context) -> Self {
        let mut this = Self::default();
        this.reconfigure(cx);
        this
    }

    /// Takes the config in `cx`. The workers keep the prefixes of each VRF that stays, but not its paths.
    pub fn reconfigure(&mut self, cx: &mut Context) {
        let config = cx.config.clone();
        self.local.hosts.retain(|&(vrf, address), &mut (bridge, _)| {
            config.gateway_of_host((bridge, address)).is_some_and(|gateway| gateway.vrf == vrf)
        });
        self.local.macs.retain(|&(bridge, _)| config.gateway(bridge).is_some());
        self.local.drawing.retain(|&circuit| config.circuit(circuit).is_some());
        self.local.reconfigure_next_hops(cx);
        self.installed.retain(|&(vrf, _), _| config.vrf(vrf).is_some());
        self.shared.reconfigure(cx);
        self.floods.clear();
        for (service, vrf) in config.vrfs() {
            for gateway in vrf.bridges.iter().filter_map(|&bridge| config.gateway(bridge)) {
                let prefixes =
                    gateway.routable_addresses().flat_map(|it| [it.addr().into(), it.trunc()]);
                cx.dirty.prefixes.extend(prefixes.map(|prefix| (service.id, prefix)));
            }
            self.dirty_gateways.extend(&vrf.bridges);
            cx.dirty.prefix_backlog.extend(vrf.routes.keys().map(|&prefix| (service.id, prefix)));
        }
        // Subnets and hosts are checked at once, so that removed ones go promptly. The rest can wait.
        for (&key, target) in &self.installed {
            match target {
                Target::Paths(_) => cx.dirty.prefix_backlog.push_back(key),
                _ => cx.dirty.prefixes.push(key),
            }
        }
    }

    /// Marks the paths that depend on the routes under a key.
    pub fn follow_routes(&mut self, cx: &mut Context, key: RibKey) {
        match key {
            RibKey::PerEs(esi) | RibKey::PerEvi(esi, _) => {
                self.shared.mark(Dependency::Segment(esi))
            }
            RibKey::Mac(_, mac) => self.shared.mark(Dependency::Mac(mac)),
            RibKey::Flood(bridge) if cx.config.gateway(bridge).is_some() => {
                self.dirty_gateways.insert(bridge);
            }
            RibKey::Segment(_)
            | RibKey::FarEnd(_)
            | RibKey::Flood(_)
            | RibKey::Binding(..)
            | RibKey::Prefix(..) => {}
        }
    }

    /// Marks the paths through a PE that may have failed or recovered.
    pub fn follow_pe(&mut self, pe: IpAddr) {
        self.shared.mark(Dependency::Pe(pe));
    }

    pub fn update_circuit(&mut self, cx: &mut Context, circuit: &Circuit, draws_packets: bool) {
        let bridge = circuit.attachment.service;
        let has_changed = match draws_packets {
            true => self.local.drawing.insert(circuit.id),
            false => self.local.drawing.remove(&circuit.id),
        };
        if has_changed && cx.config.gateway(bridge).is_some() {
            self.dirty_gateways.insert(bridge);
            self.local.follow_bridge(cx, bridge);
        }
    }

    /// Takes whether a MAC is now on one of our circuits.
    pub fn update_mac(&mut self, cx: &Context, key @ (bridge, mac): MacKey, is_ours: bool) {
        let macs = &mut self.local.macs;
        if cx.config.gateway(bridge).is_some()
            && if is_ours { macs.insert(key) } else { macs.remove(&key) }
        {
            self.shared.mark(Dependency::Mac(mac));
        }
    }

    /// Takes the host that now has an address in a bridge, if any does.
    pub fn update_host(
        &mut self,
        cx: &mut Context,
        key @ (bridge, address): IpKey,
        host: Option<Host>,
    ) {
        let Some(gateway) = cx.config.gateway_of_host(key) else { return };
        // A frame to the gateway's own MAC would be routed again by the next PE.
        let (key, host) = ((gateway.vrf, address), host.filter(|host| host.mac != gateway.mac));
        let before = match host {
            Some(host) => self.local.hosts.insert(key, (bridge, host)),
            None => self.local.hosts.remove(&key),
        };
        if before.map(|(_, host)| host) != host {
            cx.dirty.prefixes.push((key.0, address.into()));
            self.local.update_next_hop(cx, key);
            self.shared.mark(Dependency::Host(key));
        }
    }

    /// A probe of a static route's next hop has had no answer.
    pub fn miss_next_hop(&mut self, cx: &mut Context, key: IpKey) {
        self.local.miss_next_hop(cx, key);
        self.shared.mark(Dependency::Host(key));
    }

    /// Returns the bridges and addresses of the next hops that are due for a probe.
    pub fn take_probes(&mut self) -> BTreeSet<IpKey> {
        self.local.next_hops.take_probes()
    }

    pub fn settle(&mut self, cx: &mut Context) {
        let config = cx.config.clone();
        for bridge in take(&mut self.dirty_gateways) {
            let pes = paths::flood_list(cx, bridge, None);
            if self.floods.insert(bridge, pes.clone()).as_ref() != Some(&pes) {
                cx.changes.push(Change::GatewayFloods(bridge, pes));
            }
            advertise::gateway(cx, &self.local, bridge);
        }
        self.shared.update_marked(cx, &self.local);
        let mut routes = advertise::StaticRoutes::default();
        for key in cx.dirty.take_prefixes() {
            let Some(vrf) = config.vrf(key.0) else { continue };
            let target = self.choose(cx, vrf, key);
            self.install(cx, key, target);
            routes.update(cx, &self.local, vrf, key);
        }
    }

    /// Any shared paths in the result have been acquired.
    fn choose(
        &mut self,
        cx: &mut Context,
        vrf: &Vrf,
        key @ (id, prefix): PrefixKey,
    ) -> Option<Target> {
        let address =
            Some(prefix.addr()).filter(|_| prefix.prefix_len() == prefix.max_prefix_len());
        let gateway = address.and_then(|address| cx.config.gateway(vrf.bridge_of(address)?));
        if gateway.is_some_and(|gateway| gateway.has_address(prefix.addr())) {
            return Some(Target::Gateway);
        }
        if let Some(&bridge) = vrf.subnets.get(&prefix) {
            return Some(Target::Subnet(bridge));
        }
        if let Some(&(bridge, host)) =
            address.and_then(|address| self.local.hosts.get(&(id, address)))
        {
            // A host on our own segment is never routed to by the peer's VRF. That could not be
            // rerouted, and would loop if both links were down.
            let ways = (!host.is_on_our_segment).then(|| Ways::to_host(cx, key));
            let symmetric = ways.and_then(|ways| self.shared.acquire(cx, &self.local, ways));
            return Some(Target::Host { bridge, mac: host.mac, symmetric });
        }
        let ways = match vrf.routes.get(&prefix) {
            Some(StaticRoute::Discard) => return Some(Target::Discard),
            Some(StaticRoute::To(routers)) => Ways::to_routers(id, routers),
            Some(StaticRoute::Via(next_hops)) => Ways::to_prefix(cx, key, next_hops.clone()),
            None => Ways::to_prefix(cx, key, Default::default()),
        };
        self.shared.acquire(cx, &self.local, ways).map(Target::Paths)
    }

    fn install(
        &mut self,
        cx: &mut Context,
        key @ (vrf, prefix): PrefixKey,
        target: Option<Target>,
    ) {
        let before = match target {
            Some(target) => self.installed.insert(key, target),
            None => self.installed.remove(&key),
        };
        if before != target {
            cx.changes.push(Change::Prefix { vrf, prefix, target });
        }
        if let Some(id) = before.and_then(shared_paths_of) {
            self.shared.release(cx, vrf, id);
        }
    }
}

fn shared_paths_of(target: Target) -> Option<PathsId> {
    match target {
        Target::Paths(id) | Target::Host { symmetric: Some(id), .. } => Some(id),
        _ => None,
    }
}
