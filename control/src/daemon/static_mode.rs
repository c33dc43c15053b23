//! Static mode: a PE without `[evpn]`, whose config lists every remote SID, VNI or label.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use sidestep_dataplane::tables::{
    CircuitId, DestinationId, Gate, MacEntry, PortId, SegmentPeers, ServiceId,
};

use crate::{
    config::{Circuit, Config},
    encap::Encap,
    event::{Event, MAX_BATCH, PortState},
    evpn::{Learned, Learning, MacKey},
    fib::{self, Change, Egress},
};

pub(crate) struct StaticMode {
    config: Arc<Config>,
    pub learning: Learning,
    shut: HashSet<CircuitId>,
    is_drained: bool,
    /// The IDs are kept across reloads, since the MAC table still points to them during one.
    destinations: HashMap<(ServiceId, Encap), DestinationId>,
    changes: Vec<Change>,
}

impl StaticMode {
    pub fn new(config: Arc<Config>) -> Self {
        let learning = Learning::new(config.clone());
        let (shut, destinations, changes) = Default::default();
        let mut this = Self { config, learning, shut, is_drained: false, destinations, changes };
        this.install_config();
        this
    }

    /// Takes a reloaded config. `macs` lists what the MAC table holds, which a reload keeps.
    pub fn reconfigure(&mut self, config: Arc<Config>, macs: Vec<MacKey>) {
        self.learning.reconfigure(config.clone());
        self.shut.retain(|&id| config.circuit(id).is_some());
        self.config = config;
        let gone = macs
            .into_iter()
            .filter(|&key| !self.learning.is_fixed(key) && self.learning.entry(key).is_none());
        self.changes.extend(gone.map(|key| mac_change((key, None))));
        self.install_config();
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        let config = self.config.clone();
        match event {
            Event::Link { port, up: false } => {
                config.circuits_on(port).for_each(|circuit| self.fail(circuit))
            }
            Event::MacSeen { circuit, mac } => {
                self.changes.extend(self.learning.learn(circuit, mac, now).map(mac_change));
            }
            Event::Shut { circuit, shut } => {
                let Some(circuit) = config.circuit(circuit) else { return };
                if shut {
                    self.shut.insert(circuit.id);
                    self.fail(circuit);
                } else {
                    self.shut.remove(&circuit.id);
                }
                self.install_egress(circuit);
            }
            Event::Drain(drained) => {
                self.is_drained = drained;
                config.circuits.iter().for_each(|circuit| self.install_egress(circuit));
            }
            Event::Flush(port) | Event::ClearMacs(port) => {
                config.circuits_on(port).for_each(|circuit| self.flush(circuit))
            }
            Event::Link { .. }
            | Event::ReleaseDuplicates
            | Event::Bypassed(_)
            | Event::MacSeenBehind(_)
            | Event::BindingSnooped { .. }
            | Event::AddressSeen(_)
            | Event::LacpPartner { .. }
            | Event::NextHops { .. }
            | Event::Liveness { .. }
            | Event::Routed { .. }
            | Event::Statement { .. }
            | Event::Restarted(_)
            | Event::StoodStill
            | Event::SenderSeen(_)
            | Event::Ring(..) => {}
        }
    }

    pub fn listed_pes(&self) -> BTreeSet<IpAddr> {
        let circuits = self.config.circuits.iter();
        let of_circuits =
            circuits.flat_map(|circuit| circuit.remote_sids.iter().chain(&circuit.backup_sid));
        let bridges = self.config.services.iter().filter_map(|service| service.bridge());
        let ends =
            of_circuits.chain(bridges.flat_map(|bridge| &bridge.remote_macs).map(|(_, end)| end));
        ends.filter(|end| end.label().is_some()).map(|end| end.endpoint().to_canonical()).collect()
    }

    pub fn port_state(&self, port: PortId) -> PortState {
        let is_protected =
            || self.config.circuits_on(port).all(|circuit| circuit.backup_sid.is_some());
        if self.is_drained && is_protected() { PortState::OutOfService } else { PortState::Active }
    }

    /// Handles a circuit that has gone down. A protected one keeps its MACs, or nothing would be
    /// rerouted.
    fn fail(&mut self, circuit: &Circuit) {
        if circuit.backup_sid.is_none() {
            self.flush(circuit);
        }
    }

    fn flush(&mut self, circuit: &Circuit) {
        self.changes.extend(self.learning.flush(circuit.id).into_iter().map(mac_change));
    }

    pub fn settle(&mut self, now: Instant) -> Vec<Change> {
        let aged = std::iter::from_fn(|| self.learning.age(now));
        self.changes.extend(aged.take(MAX_BATCH).map(mac_change));
        std::mem::take(&mut self.changes)
    }

    fn install_egress(&mut self, circuit: &Circuit) {
        let gate = match circuit.gate {
            _ if self.shut.contains(&circuit.id) => Gate::Shut,
            gate if self.is_drained && gate.forwards() && circuit.backup_sid.is_some() => {
                Gate::Draining
            }
            gate => gate,
        };
        let egress = Egress { gate, backup: circuit.backup_sid, peer: None };
        self.changes.push(Change::Circuit { id: circuit.id, egress });
    }

    /// With VXLAN, the PE of a circuit's backup is taken to be on the same segment.
    fn install_segment_peers(&mut self) {
        let mut segments = BTreeMap::<PortId, SegmentPeers>::new();
        for circuit in self.config.circuits.iter() {
            if let Some(backup) = circuit.backup_sid.filter(|_| self.config.is_on_vxlan(circuit)) {
                let (peers, pe) = (
                    segments.entry(circuit.attachment.port).or_default(),
                    backup.endpoint().to_canonical(),
                );
                peers.attached.insert(pe);
                peers.may_reroute.insert(pe);
                peers.floods_locally = true;
            }
        }
        self.changes
            .extend(segments.into_iter().map(|(port, peers)| Change::SegmentPeers(port, peers)));
    }

    fn install_config(&mut self) {
        self.install_segment_peers();
        let config = self.config.clone();
        for circuit in config.circuits.iter() {
            self.install_egress(circuit);
            let (id, paths) = (circuit.attachment.remote, circuit.remote_sids.clone());
            let service = circuit.attachment.service;
            self.changes.push(Change::Destination { id, service, paths });
            let entry = Some(MacEntry::Local { circuit: circuit.id, watched: false });
            let macs = circuit.macs.iter().map(|&mac| ((circuit.attachment.service, mac), entry));
            self.changes.extend(macs.map(mac_change));
        }
        for service in config.services.iter() {
            for &(mac, encap) in service.bridge().into_iter().flat_map(|bridge| &bridge.remote_macs)
            {
                let next = fib::mac_destination(self.destinations.len());
                let id = *self.destinations.entry((service.id, encap)).or_insert(next);
                self.changes.push(mac_change(((service.id, mac), Some(MacEntry::Remote(id)))));
            }
        }
        let destinations = self.destinations.iter();
        self.changes.extend(destinations.map(|(&(service, encap), &id)| Change::Destination {
            id,
            service,
            paths: vec![encap],
        }));
    }
}

fn mac_change(((bridge, mac), entry): Learned) -> Change {
    Change::Mac { bridge, mac, entry }
}
