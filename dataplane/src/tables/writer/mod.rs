//! The one way to change the tables, for static config and for EVPN alike.

mod by_sid;
mod labels;
mod pbb;
mod underlay;
mod vrfs;

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use ipnet::Ipv6Net;

use self::underlay::Underlay;
use super::{macs::MacWriter, rcu::Publisher, table::Table, *};
use crate::{
    encap::Encap,
    wire::{Mac, ethernet::Tagging, labelled::Addresses},
};

/// Changes are staged, and workers see them together at `publish`. A MAC may be seen sooner.
pub struct Writer {
    publisher: Publisher<Snapshot>,
    draft: Snapshot,
    changed: bool,
    underlay: Underlay,
    routing: vrfs::Routing,
    sources: sources::Facts,
    macs: MacWriter,
    circuit_count: usize,
    /// The VPWS circuits that send to each destination.
    senders: BTreeSet<(DestinationId, CircuitId)>,
}

impl Writer {
    /// `prefixes` lists the underlay's first routes, which have no next hops yet.
    pub fn new(
        address: Ipv6Addr,
        locator: Locator,
        sid_sources: &[Ipv6Net],
        prefixes: &[Ipv6Net],
    ) -> Self {
        let node = Node {
            addresses: Addresses { ipv4: Ipv4Addr::UNSPECIFIED, ipv6: address },
            runs_ipv4: false,
            locator,
            sid_sources: sid_sources.iter().map(|&prefix| prefix.into()).collect(),
            runs_bfd: true,
            is_router: false,
            block_length: locator.length(),
            entropy_bits: 0,
        };
        let draft = Snapshot {
            node,
            macs: MacTable::new(),
            outgrow_cache: false,
            ports: Table::default(),
            ipv4_addresses: Table::default(),
            functions: Table::default(),
            vnis: Labels::default(),
            labels: Labels::default(),
            sources: Default::default(),
            bridges: Table::default(),
            circuits: Table::default(),
            shortcuts: Table::default(),
            backups: Table::default(),
            peers: Table::default(),
            storm_intervals: Table::default(),
            destinations: Table::default(),
            redirects: Table::default(),
            bindings: Default::default(),
            routes: Routes::default(),
            treatments: Table::default(),
            endpoints: Table::default(),
            host: Default::default(),
            vrfs: Table::default(),
            routed_sids: Table::default(),
            gateways: Table::default(),
            gateway_floods: Table::default(),
            pbb: Default::default(),
            version: 0,
        };
        let mut writer = Self {
            publisher: Publisher::new(draft.clone()),
            draft,
            changed: true,
            underlay: Underlay::default(),
            routing: Default::default(),
            sources: Default::default(),
            macs: MacWriter::new(),
            circuit_count: 0,
            senders: BTreeSet::new(),
        };
        prefixes.iter().for_each(|&prefix| _ = writer.add_route(prefix, Reach::NextHops));
        writer
    }

    /// Returns a writer for a node that has no SIDs, and perhaps no IPv6 address.
    pub fn without_locator(address: Option<Ipv6Addr>, prefixes: &[Ipv6Net]) -> Self {
        Self::new(address.unwrap_or(Ipv6Addr::UNSPECIFIED), Locator::NONE, &[], prefixes)
    }

    /// Replaces our staged tables with those of `other`, a new writer, but keeps the MAC table, the
    /// known PEs, and the prefixes of each VRF that is added again.
    pub fn start_over(&mut self, other: Self) {
        let old = std::mem::replace(self, other);
        (self.routing, self.draft.version) =
            (old.routing.start_over(&old.draft), old.draft.version);
        (self.publisher, self.macs, self.draft().macs) = (old.publisher, old.macs, old.draft.macs);
        self.set_known_pes(old.sources.pes);
    }

    pub fn reader(&mut self) -> Reader {
        Reader(self.publisher.reader())
    }

    fn draft(&mut self) -> &mut Snapshot {
        self.changed = true;
        &mut self.draft
    }

    pub fn add_core_port(&mut self, id: PortId, port: CorePort) {
        let usual = Box::new(Usual::new(&self.draft.node, port.mac));
        self.draft().ports.set(id, Some(Port::Core(port, usual)));
    }

    /// Must be called before the port's circuits are added.
    pub fn add_access_port(&mut self, id: PortId, mac: Mac, is_on_ring: bool) {
        let port = AccessPort::new(mac, is_on_ring);
        self.draft().ports.set(id, Some(Port::Access(port)));
    }

    /// Has the workers refuse BFD and statements with an ICMPv6 error, so that their sender does not
    /// take our silence for a failure.
    pub fn refuse_bfd(&mut self) {
        self.draft().node.runs_bfd = false;
    }

    pub fn add_function(&mut self, bits: u16, function: Function) {
        self.draft().functions.set(bits, Some(function));
    }

    /// The circuit starts blocked and without a backup.
    pub fn add_circuit(&mut self, id: CircuitId, attachment: Attachment) {
        self.add_circuit_with(id, attachment, Tagging::of(attachment.vlan));
    }

    /// Like `add_circuit`, for a circuit that is untagged or has its own TPID.
    pub fn add_circuit_with(&mut self, id: CircuitId, attachment: Attachment, tagging: Tagging) {
        let (draft, gate) = (self.draft(), Gate::Blocked);
        let backbone = draft.pbb.components.get(attachment.service).map(|&(backbone, _)| backbone);
        let duty = if backbone.is_some() { Duty::Pbb } else { Duty::None };
        let circuit = Circuit { id, attachment, tagging, gate, duty };
        draft.circuits.set(id, Some(circuit));
        if let Some(Port::Access(port)) = draft.ports.get_mut(attachment.port) {
            port.has_bridges |= attachment.kind == ServiceKind::Bridge;
            port.attach(id, tagging);
        }
        match attachment.kind {
            ServiceKind::Bridge => {
                // An I-component has no SID of its own, so Arg.FR2 is searched in its backbone.
                for bridge in [attachment.service].into_iter().chain(backbone) {
                    if draft.bridges.get(bridge).is_none() {
                        draft.bridges.set(bridge, Some(Bridge::default()));
                    }
                    if let Some(Bridge { circuits, .. }) = draft.bridges.get_mut(bridge) {
                        let member = (attachment.reroute_argument, id);
                        circuits.insert(circuits.partition_point(|&other| other < member), member);
                    }
                }
            }
            ServiceKind::Vpws => {
                self.senders.insert((attachment.remote, id));
            }
        }
        self.circuit_count += 1;
        self.draft.backups.set(id, None);
        self.update_shortcut(id);
    }

    /// Adds VLANs to a circuit whose tagging is `Tagging::Bundle`.
    pub fn add_to_bundle(&mut self, id: CircuitId, vlans: impl IntoIterator<Item = u16>) {
        let Snapshot { circuits, ports, .. } = self.draft();
        if let Some(circuit) = circuits.get(id)
            && let Some(Port::Access(port)) = ports.get_mut(circuit.attachment.port)
        {
            vlans.into_iter().for_each(|vlan| port.attach(id, Tagging::of(Some(vlan))));
        }
    }

    /// Works out ahead of time what `receive_from_access` would decide for each of a circuit's frames.
    fn update_shortcut(&mut self, id: CircuitId) {
        let Snapshot { circuits, destinations, shortcuts, .. } = &mut self.draft;
        let circuit = circuits.get(id).filter(|circuit| {
            let is_vpws = circuit.attachment.kind == ServiceKind::Vpws;
            is_vpws && circuit.gate.forwards() && circuit.duty == Duty::None
        });
        match circuit.and_then(|circuit| destinations.get(circuit.attachment.remote)) {
            Some(Choices::Only(tunnel)) => shortcuts.set(id, Some(tunnel.prepared)),
            _ => shortcuts.set(id, None),
        }
    }

    /// Sets what a circuit lets through, and where its frames are rerouted to when it is down.
    pub fn set_egress(&mut self, id: CircuitId, gate: Gate, backup: Option<Encap>) {
        let backup = backup.map(|encap| self.tunnel(encap));
        if let Some(circuit) = self.draft().circuits.get_mut(id) {
            circuit.gate = gate;
            self.draft.backups.set(id, backup);
            self.update_shortcut(id);
        }
    }

    /// Has the workers report the hosts whose frames cross this circuit of a VPWS.
    pub fn report_senders(&mut self, id: CircuitId) {
        if let Some(circuit) = self.draft().circuits.get_mut(id) {
            circuit.duty = Duty::ReportsSenders;
            self.update_shortcut(id);
        }
    }

    /// Has a bridge's ARP proxy answer duplicate address detection. Call it after the circuits are added.
    pub fn answer_dad(&mut self, bridge: ServiceId) {
        self.draft()
            .bridges
            .get_mut(bridge)
            .into_iter()
            .for_each(|bridge| bridge.answers_dad = true);
    }

    /// Sets how many broadcast, multicast and unknown frames a second each worker accepts from a
    /// circuit.
    pub fn set_storm_limit(&mut self, id: CircuitId, frames: u32) {
        self.draft().storm_intervals.set(id, Some(Duration::from_secs(1) / frames.max(1)));
    }

    /// Sets where frames from our other circuits go while this circuit is blocked.
    pub fn set_segment_peer(&mut self, id: CircuitId, peer: Option<Encap>) {
        let tunnel = peer.map(|encap| self.tunnel(encap));
        self.draft().peers.set(id, tunnel);
    }

    pub fn set_paths(&mut self, id: DestinationId, paths: &[Encap]) {
        let tunnels = paths.iter().map(|&encap| self.tunnel(encap)).collect();
        self.draft().destinations.set(id, Some(tunnels));
        let senders = self.senders.range((id, CircuitId(0))..=(id, CircuitId(u16::MAX)));
        let senders: Vec<_> = senders.map(|&(_, circuit)| circuit).collect();
        senders.into_iter().for_each(|circuit| self.update_shortcut(circuit));
    }

    /// Sets where frames from the core go if their destination is on the peer's side of our ring.
    pub fn set_ring_redirect(&mut self, id: DestinationId, to: Option<Encap>) {
        let tunnel = to.map(|encap| self.tunnel(encap));
        self.draft().redirects.set(id, tunnel);
    }

    pub fn set_binding(&mut self, key: (ServiceId, IpAddr), binding: Option<Binding>) {
        self.set_binding_with(key, binding.map(|binding| (binding, Trust::Settled)));
    }

    pub fn set_binding_with(&mut self, key: (ServiceId, IpAddr), entry: Option<(Binding, Trust)>) {
        if self.draft.bindings.get(key).map(|old| (old.binding, old.trust)) != entry {
            self.draft().bindings.set(key, entry);
        }
    }

    /// Workers may see this at once, so publish a new destination before its first MAC.
    pub fn set_mac(&mut self, bridge: ServiceId, mac: Mac, entry: Option<MacEntry>) {
        self.changed |= self.macs.set(&mut self.draft.macs, (bridge, mac), entry);
    }

    pub fn publish(&mut self) {
        /// About what a core's second-level cache holds beside the mbufs.
        const CACHED_LINES: usize = 2048;
        let is_large =
            self.macs.live + 2 * self.circuit_count > CACHED_LINES || self.routing.has_index;
        self.changed |= std::mem::replace(&mut self.draft.outgrow_cache, is_large) != is_large;
        self.renew_tunnels();
        self.routing.forget_former(&self.draft);
        if std::mem::take(&mut self.changed) {
            self.draft.version += 1;
            self.publisher.publish(self.draft.clone());
        }
    }

    /// Frees the old tables that workers have let go of, and tells whether any are left.
    pub fn reclaim(&mut self) -> bool {
        self.publisher.reclaim()
    }

    /// Returns a circuit's gate and backup.
    pub fn egress(&self, id: CircuitId) -> Option<(Gate, Option<Encap>)> {
        let circuit = self.draft.circuits.get(id)?;
        Some((circuit.gate, self.draft.backups.get(id).map(Tunnel::encap)))
    }

    pub fn paths(&self, id: DestinationId) -> Vec<Encap> {
        let tunnels = self.draft.destinations.get(id).into_iter().flat_map(|paths| paths.iter());
        tunnels.map(Tunnel::encap).collect()
    }

    pub fn macs(&self) -> Vec<(ServiceId, Mac, MacEntry)> {
        self.draft.macs.entries()
    }

    pub fn mac_count(&self, bridge: ServiceId) -> usize {
        self.macs.by_bridge.get(usize::from(bridge)).copied().unwrap_or(0)
    }

    pub fn mac_table_bytes(&self) -> usize {
        self.draft.macs.bytes()
    }
}
