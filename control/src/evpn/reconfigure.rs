//! Taking up a config: the first, or one that follows it while traffic flows.

use std::sync::Arc;

use sidestep_dataplane::tables::PortId;

use super::{
    Engine, bridge::learning::MacKey, multihoming::circuit::CircuitState, rib::import::Import,
};
use crate::{
    bgp::route::Attributes,
    config::{Config, Evpn},
};

impl Engine {
    /// The next `settle` gives every table entry again, for the workers' tables start afresh, and
    /// sends only the routes that differ. `macs` are those in the MAC table, which stays.
    pub fn reconfigure(&mut self, config: Arc<Config>, evpn: Arc<Evpn>, macs: Vec<MacKey>) {
        // Another ESI or mode makes it another segment, which has to be joined.
        let site = |evpn: &Evpn, port: &PortId| evpn.segments.get(port).map(|it| (it.esi, it.mode));
        self.segments.retain(|port, _| site(&evpn, port) == site(&self.evpn, port));
        let address = self.address();
        for (port, state) in &mut self.segments {
            if let (Some(new), Some(old)) = (evpn.segments.get(port), self.evpn.segments.get(port))
                && new.election != old.election
                && let Some(own) = state.members.get_mut(&address)
            {
                own.candidate.offer = new.election;
            }
        }
        self.learning.reconfigure(config.clone());
        self.rib.import_anew(Import::new(config.clone()));
        (self.config, self.evpn) = (config, evpn);

        self.origin.doubt_all();
        self.release_duplicates();
        self.forget_former_rings();
        self.release_former_link_loss();
        self.reconsider_bindings();
        self.restate_destinations();
        self.dirty.macs.extend(macs);
        self.adopt_config();
    }

    pub(super) fn adopt_config(&mut self) {
        let config = self.config.clone();
        for &port in self.evpn.clone().segments.keys() {
            let instances =
                config.circuits_on(port).filter_map(|it| self.instance(it.attachment.service));
            let mut targets: Vec<_> =
                instances.flat_map(|(_, it)| it.route_targets.clone()).collect();
            targets.sort();
            targets.dedup();
            self.segments.entry(port).or_default().route_targets = targets;
            self.dirty.segments.insert(port);
        }
        self.on_segments.clear();
        self.circuits.retain(|&id, _| config.circuit(id).is_some());
        for circuit in config.circuits.iter() {
            let (id, service) = (circuit.id, circuit.attachment.service);
            let esi = config.segment_of(circuit).map(|segment| segment.esi);
            self.on_segments.extend(esi.map(|esi| ((esi, service), id)));
            let Some((its_service, instance)) = self.instance(service) else { continue };
            let common = self.service_attributes(its_service, instance);
            let mac_route = Arc::new(Attributes { esi: esi.unwrap_or_default(), ..common });
            if self.has_synced && esi.is_some() && self.circuit(id).is_none() {
                self.rejoin(id);
            }
            let state =
                self.circuits.entry(id).or_insert_with(|| CircuitState::new(mac_route.clone()));
            (state.mac_route, state.egress, state.remote_sids) = (mac_route, None, None);
            self.dirty.circuits.insert(id);
            self.dirty.macs.extend(circuit.macs.iter().map(|&mac| (service, mac)));
        }
        self.advertise_flooding();
    }
}
