//! The writer's methods for the underlay: routes, our End SIDs, and the tunnels that follow them.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    mem::take,
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use ipnet::Ipv6Net;

use super::Writer;
use crate::{
    address,
    encap::{Encap, TreatmentId},
    tables::{
        CircuitId, Endpoint, Host, LinkSet, NextHop, Port, PortId, Reach, RouteId, SegmentList,
        Snapshot, Treatment, Tunnel, endpoints, routes::Route, table::Table, treatment,
    },
    wire::{
        Mac,
        ipv6::{ETHERNET, Outer},
        mpls::Stack,
    },
};

#[derive(Default)]
pub(super) struct Underlay {
    prefixes: BTreeMap<Ipv6Net, RouteId>,
    /// The IDs of removed routes. The oldest is used first, since a packet may still name the newest.
    free_ids: VecDeque<RouteId>,
    treatments: HashMap<Treatment, TreatmentId>,
    /// The index of the routes is out of date.
    has_new_prefixes: bool,
    /// The tunnels' copies of their next hops are out of date.
    has_new_next_hops: bool,
}

impl Writer {
    /// Puts the flow's hash in this many low bits of the outer source address, for NICs that pick a
    /// queue by the addresses alone. Must be called before any next hop is set.
    pub fn set_source_entropy(&mut self, bits: u8) {
        self.draft().node.entropy_bits = bits.min(16);
    }

    /// Sets the node's IPv4 address, which is its VTEP.
    pub fn set_ipv4_address(&mut self, address: Ipv4Addr) {
        let node = &mut self.draft().node;
        (node.addresses.ipv4, node.runs_ipv4) = (address, true);
        // The patterns of the core ports have that address in them.
        for id in (0..=u8::MAX).map(PortId) {
            if let Some(&Port::Core(port, _)) = self.draft.ports.get(id) {
                self.add_core_port(id, port);
            }
        }
    }

    pub fn set_port_ipv4_address(&mut self, port: PortId, address: Ipv4Addr) {
        self.draft().ipv4_addresses.set(port, Some(address));
        self.draft.node.runs_ipv4 = true;
    }

    /// Has the workers forward IP between the core ports.
    pub fn forward_transit(&mut self) {
        self.draft().node.is_router = true;
    }

    /// Sets how many leading bits of an address a uSID leaves in place.
    pub fn set_block_length(&mut self, bits: u8) {
        self.draft().node.block_length = bits.min(self.draft.node.locator.length());
    }

    pub fn set_host(&mut self, host: Host) {
        self.draft().host = Arc::new(host);
    }

    /// Adds a route without next hops, unless it is there. Returns false if the table is full.
    pub fn add_route(&mut self, prefix: Ipv6Net, reach: Reach) -> bool {
        let Underlay { prefixes, free_ids, .. } = &mut self.underlay;
        let known = prefixes.get(&prefix.trunc()).copied();
        let never_used = u16::try_from(prefixes.len()).ok().map(RouteId);
        let Some(id) = known.or_else(|| free_ids.pop_front()).or(never_used) else { return false };
        if self.draft.routes.get(known).is_none_or(|route| route.reach != reach) {
            prefixes.insert(prefix.trunc(), id);
            self.draft().routes.by_id.set(id, Some(Route::new(reach)));
            self.underlay.has_new_prefixes = true;
        }
        true
    }

    pub fn remove_route(&mut self, prefix: Ipv6Net) {
        if let Some(id) = self.underlay.prefixes.remove(&prefix.trunc()) {
            self.draft().routes.by_id.set(id, None);
            self.underlay.free_ids.push_back(id);
            self.underlay.has_new_prefixes = true;
        }
    }

    /// Replaces a route's next hops: the resolved ones, each on a core port.
    pub fn set_next_hops(
        &mut self,
        prefix: Ipv6Net,
        neighbors: impl IntoIterator<Item = (PortId, Mac)>,
    ) {
        let next_hops = neighbors.into_iter().filter_map(|one| self.next_hop(one)).collect();
        self.replace_next_hops(prefix, next_hops, false);
    }

    /// Like `set_next_hops`, for a route that MPLS on Ethernet may take too. Each next hop has its
    /// transport labels, outermost first, and is left out if those are over `MAX_TRANSPORT_LABELS`.
    pub fn set_labelled_next_hops<'a>(
        &mut self,
        prefix: Ipv6Net,
        neighbors: impl IntoIterator<Item = ((PortId, Mac), &'a [u32])>,
    ) {
        let labelled = |(neighbor, labels): (_, &[u32])| {
            Some(NextHop { stack: Stack::new(labels.iter().copied())?, ..self.next_hop(neighbor)? })
        };
        let next_hops = neighbors.into_iter().filter_map(labelled).collect();
        self.replace_next_hops(prefix, next_hops, true);
    }

    fn replace_next_hops(&mut self, prefix: Ipv6Net, next_hops: Vec<NextHop>, carries_mpls: bool) {
        if let Some(&id) = self.underlay.prefixes.get(&prefix.trunc())
            && let Some(route) = self.draft().routes.by_id.get_mut(id)
        {
            (route.next_hops, route.carries_mpls) = (next_hops, carries_mpls);
            self.underlay.has_new_next_hops = true;
        }
    }

    /// Sets the neighbours that take our own packets while their route has no live next hop.
    pub fn set_detour(&mut self, neighbors: impl IntoIterator<Item = (PortId, Mac)>) {
        let next_hops = neighbors.into_iter().filter_map(|one| self.next_hop(one)).collect();
        self.draft().routes.detour = next_hops;
    }

    /// Adds or replaces an End SID. With a neighbour it is an End.X.
    pub fn set_endpoint(&mut self, endpoint: Endpoint, neighbor: Option<(PortId, Mac)>) {
        let adjacency = neighbor.and_then(|neighbor| self.next_hop(neighbor));
        let resolved = endpoints::Resolved { endpoint, adjacency };
        self.draft().endpoints.set(endpoint.function, Some(resolved));
    }

    fn next_hop(&self, (port, mac): (PortId, Mac)) -> Option<NextHop> {
        let Port::Core(core, _) = self.draft.ports.get(port)? else { return None };
        let from = (core.mac, self.draft.node.addresses.ipv6);
        let outer = Outer::new(from, (mac, Ipv6Addr::UNSPECIFIED), ETHERNET);
        Some(NextHop { port, mtu: core.mtu, outer, stack: Stack::EMPTY })
    }

    /// Returns an `Encap` whose frames get a class and a path. It is valid until `start_over`.
    pub fn treat(&mut self, mut encap: Encap, treatment: Treatment) -> Encap {
        let known = &mut self.underlay.treatments;
        encap.treatment = match (known.get(&treatment), u16::try_from(known.len() + 1)) {
            _ if treatment == Treatment::default() => TreatmentId::default(),
            (Some(&id), _) => id,
            (None, Ok(number)) => {
                known.insert(treatment.clone(), TreatmentId(number));
                let resolved = treatment::Resolved::new(treatment, &self.draft.routes);
                self.draft().treatments.set(TreatmentId(number), Some(resolved));
                TreatmentId(number)
            }
            (None, Err(_)) => {
                tracing::error!("too many combinations of class and policy: {encap} gets neither");
                TreatmentId::default()
            }
        };
        encap
    }

    pub(super) fn tunnel(&self, encap: Encap) -> Tunnel {
        let Snapshot { treatments, routes, node, .. } = &self.draft;
        let plain = Treatment::default();
        let treatment = treatments.get(encap.treatment).map_or(&plain, |found| &found.treatment);
        Tunnel::new(encap, treatment, node, routes)
    }

    /// Brings every tunnel up to date with the routes, if those have changed. No MAC is touched.
    pub(super) fn renew_tunnels(&mut self) {
        let Snapshot {
            backups,
            peers,
            redirects,
            destinations,
            gateway_floods,
            vrfs,
            routes,
            treatments,
            node,
            ..
        } = &mut self.draft;
        let has_new_prefixes = take(&mut self.underlay.has_new_prefixes);
        if has_new_prefixes {
            routes.index(&self.underlay.prefixes);
            for resolved in treatments.values_mut() {
                *resolved = treatment::Resolved::new(take(&mut resolved.treatment), routes);
            }
        }
        if !take(&mut self.underlay.has_new_next_hops) && !has_new_prefixes {
            return;
        }
        let of_circuits = [backups, peers].into_iter().flat_map(Table::values_mut);
        let lists = destinations.values_mut().chain(gateway_floods.values_mut());
        let paths = lists.flat_map(|paths| paths.iter_mut());
        let paths = paths.chain(vrfs.values_mut().flat_map(super::vrfs::tunnels_of));
        let plain = Treatment::default();
        for tunnel in of_circuits.chain(redirects.values_mut()).chain(paths) {
            let mut encap = tunnel.encap();
            encap.treatment = tunnel.treatment;
            let treatment =
                treatments.get(encap.treatment).map_or(&plain, |found| &found.treatment);
            *tunnel = Tunnel::new(encap, treatment, node, routes);
        }
        let circuits = Vec::from_iter(self.senders.iter().map(|&(_, circuit)| circuit));
        circuits.into_iter().for_each(|circuit| self.update_shortcut(circuit));
    }

    /// Whether a worker would find a next hop for a circuit's backup, short of a detour.
    pub fn reaches_backup(&self, id: CircuitId, links: LinkSet) -> bool {
        let Some(backup) = self.draft.backups.get(id) else { return false };
        if backup.is_label_switched() {
            let next_hops = self.draft.routes.mpls_next_hops(backup.route);
            return next_hops.iter().any(|hop| links.is_up(hop.port));
        }
        let steered = self.draft.treatments.get(backup.treatment);
        let shortest = backup.route.filter(|_| steered.is_none_or(|it| !it.treatment.is_strict));
        let lists = steered.into_iter().flat_map(|steered| &steered.routes);
        lists.chain([&shortest]).any(|&route| self.is_live(route, links))
    }

    /// Whether a worker would send frames by this list.
    pub fn is_valid(&self, list: &SegmentList, links: LinkSet) -> bool {
        self.is_live(list.route(&self.draft.routes), links)
    }

    fn is_live(&self, route: Option<RouteId>, links: LinkSet) -> bool {
        self.draft.routes.next_hops(route).flatten().any(|hop| links.is_up(hop.port))
    }

    /// Returns the longest route to an address, unless that discards. It is valid until a route is
    /// added or removed.
    pub fn route_to(&self, address: Ipv6Addr) -> Option<RouteId> {
        let mut covering = address::covering(address);
        let id = covering.find_map(|prefix| self.underlay.prefixes.get(&prefix).copied());
        id.filter(|_| self.draft.routes.get(id).is_some_and(|route| route.reach != Reach::Discard))
    }
}
