//! The writer's methods for routing: VRFs, their prefixes and paths, and the bridges' gateways.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use ipnet::IpNet;

use super::Writer;
use crate::{
    encap::Encap,
    tables::{
        Families, Gateway, Path, PathsId, Port, RoutedSid, ServiceId, Snapshot, Target, Tunnel,
        Vrf, prefixes::Spare, table::Table,
    },
    wire::{Mac, routed},
};

#[derive(Default)]
pub(super) struct Routing {
    spares: HashMap<ServiceId, Spare>,
    /// The VRFs from before `start_over`, until the next `publish`.
    former: Table<ServiceId, Arc<Vrf>>,
    /// Some VRF is so large that it has an index.
    pub has_index: bool,
}

impl Routing {
    pub fn start_over(self, old: &Snapshot) -> Self {
        Self { former: old.vrfs.clone(), ..self }
    }

    pub fn forget_former(&mut self, draft: &Snapshot) {
        if std::mem::take(&mut self.former).values().next().is_some() {
            self.spares.retain(|&id, _| draft.vrfs.get(id).is_some());
        }
    }
}

impl Writer {
    /// `router_mac` is for a VRF on VXLAN. If the VRF was there before `start_over`, it keeps its
    /// prefixes, since a million of them could not be set again at once. Its paths must be.
    pub fn add_vrf(&mut self, id: ServiceId, router_mac: Option<Mac>, core_mtu: u16) {
        let prefixes = self.routing.former.get(id).map(|old| old.prefixes.clone());
        let (prefixes, addresses, paths) =
            (prefixes.unwrap_or_default(), Vec::new(), Table::default());
        let vrf = Vrf { id, router_mac, core_mtu, addresses, prefixes, paths };
        self.draft().vrfs.set(id, Some(Arc::new(vrf)));
    }

    pub fn add_routed_sid(&mut self, function: u16, vrf: ServiceId, families: Families) {
        self.draft().routed_sids.set(function, Some(RoutedSid { vrf, families }));
    }

    /// Must be called after the VRF and the bridge's circuits have been added.
    pub fn add_gateway(&mut self, bridge: ServiceId, gateway: Gateway) {
        let Snapshot { bridges, circuits, ports, vrfs, gateways, .. } = self.draft();
        let members = bridges.get(bridge).into_iter().flat_map(|bridge| &bridge.circuits);
        for circuit in members.filter_map(|&(_, id)| circuits.get(id)) {
            if let Some(Port::Access(port)) = ports.get_mut(circuit.attachment.port) {
                port.has_gateways = true;
            }
        }
        if let Some(Vrf { addresses, .. }) = vrfs.get_mut(gateway.vrf).map(Arc::make_mut) {
            addresses.extend(gateway.addresses.iter().map(IpNet::addr));
            addresses.retain(|&address| routed::is_routable(address));
            addresses.sort_by_key(IpAddr::is_ipv6);
            addresses.dedup_by_key(|address| address.is_ipv6());
        }
        gateways.set(bridge, Some(gateway));
    }

    /// Sets the PEs to which a bridge's gateway floods.
    pub fn set_gateway_floods(&mut self, bridge: ServiceId, pes: &[Encap]) {
        let tunnels = pes.iter().map(|&encap| self.tunnel(encap)).collect();
        self.draft().gateway_floods.set(bridge, Some(tunnels));
    }

    pub fn set_vrf_paths(&mut self, vrf: ServiceId, id: PathsId, paths: &[Path]) {
        let paths = paths.iter().map(|path| path.map(|encap| self.tunnel(encap))).collect();
        if let Some(vrf) = self.draft().vrfs.get_mut(vrf) {
            Arc::make_mut(vrf).paths.set(id, Some(paths));
        }
    }

    pub fn set_prefix(&mut self, vrf: ServiceId, prefix: IpNet, target: Option<Target>) {
        let Self { draft, routing, publisher, changed, .. } = self;
        let Some(vrf) = draft.vrfs.get_mut(vrf) else { return };
        // An old snapshot that is only waiting to be freed would count as a reader of the spare.
        if Arc::strong_count(vrf) > 1 {
            publisher.reclaim();
        }
        let spare = routing.spares.entry(vrf.id).or_default();
        Arc::make_mut(vrf).prefixes.set(spare, prefix.trunc(), target);
        routing.has_index |= vrf.prefixes.has_index();
        *changed = true;
    }

    /// Returns how many prefixes a VRF has of IPv4, and of IPv6.
    pub fn prefix_counts(&self, vrf: ServiceId) -> [usize; 2] {
        self.draft.vrfs.get(vrf).map_or([0; 2], |vrf| vrf.prefixes.counts())
    }

    /// Returns a VRF's prefixes, in order.
    pub fn prefixes(&self, vrf: ServiceId) -> impl Iterator<Item = (IpNet, Target)> {
        self.draft.vrfs.get(vrf).into_iter().flat_map(|vrf| vrf.prefixes.iter())
    }

    /// Returns the route that a worker would take.
    pub fn lookup(&self, vrf: ServiceId, address: IpAddr) -> Option<(IpNet, Target)> {
        self.draft.vrfs.get(vrf)?.lookup(address)
    }

    pub fn vrf_paths(&self, vrf: ServiceId, id: PathsId) -> Vec<Path> {
        let paths = self.draft.vrfs.get(vrf).into_iter().flat_map(|vrf| vrf.paths(id));
        paths.map(|path| path.map(|tunnel| tunnel.encap())).collect()
    }
}

pub(super) fn tunnels_of(vrf: &mut Arc<Vrf>) -> impl Iterator<Item = &mut Tunnel> {
    let paths = Arc::make_mut(vrf).paths.values_mut().flat_map(|paths| paths.iter_mut());
    paths.filter_map(|path| match path {
        Path::Routed { to, .. } | Path::BySegment { to, .. } => Some(to),
        Path::Bridged { .. } | Path::Unresolved { .. } => None,
    })
}
