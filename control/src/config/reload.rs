//! Comparing a reloaded config with the running one, and carrying the running one's IDs over.

use std::{collections::HashMap, fmt::Debug};

use sidestep_dataplane::tables::{CircuitId, ServiceId};

use super::{
    BridgeDomain, Circuit, Config, Kind, Pbb, Service, Slots, circuits::MAX_CIRCUITS, count,
    route_client::Settings, services::MAX_SERVICES,
};

impl Config {
    /// Gives each service and circuit that stays the ID that it has in `running`, since the MAC
    /// table and the counters refer to it. New ones get IDs that `running` does not use.
    pub(crate) fn inheriting_ids_of(mut self, running: &Self) -> Result<Self, String> {
        if let Some(part) = self.needs_restart(running) {
            return Err(format!("{part} has changed, which needs a restart"));
        }
        let too_many = || "the old and the new services are too many together: restart".to_owned();
        let mut unused_services = unused(&running.services, MAX_SERVICES).map(ServiceId);
        let mut unused_circuits = unused(&running.circuits, MAX_CIRCUITS).map(CircuitId);
        let services: HashMap<_, _> = running
            .services
            .iter()
            .map(|service| (running.identity(service), service.id))
            .collect();
        let circuits: HashMap<_, _> = running
            .circuits
            .iter()
            .map(|circuit| ((circuit.attachment.service, circuit.name.as_str()), circuit.id))
            .collect();

        let kept =
            self.services.iter().map(|service| services.get(&self.identity(service)).copied());
        let kept: Vec<_> = kept.collect();
        let mut written: HashMap<_, _> =
            self.circuits.take_all().map(|circuit| (circuit.id, circuit)).collect();
        let mut new_ids = HashMap::new();
        for (mut service, kept) in self.services.take_all().zip(kept) {
            let id = kept.or_else(|| unused_services.next()).ok_or_else(too_many)?;
            new_ids.insert(std::mem::replace(&mut service.id, id), id);
            for id in &mut service.circuits {
                let Some(mut circuit) = written.remove(id) else { continue };
                let kept = circuits.get(&(service.id, circuit.name.as_str())).copied();
                *id = kept.or_else(|| unused_circuits.next()).ok_or_else(too_many)?;
                circuit.id = *id;
                circuit.attachment.service = service.id;
                circuit.attachment.remote = Circuit::destination(*id);
                self.circuits.insert(*id, circuit);
            }
            self.services.insert(service.id, service);
        }
        for service in self.services.iter_mut() {
            let others: Vec<&mut ServiceId> = match &mut service.kind {
                Kind::Bridge(BridgeDomain { pbb: Some(Pbb::Component { backbone }), .. }) => {
                    vec![backbone]
                }
                Kind::Bridge(domain) => domain.gateway.iter_mut().map(|it| &mut it.vrf).collect(),
                Kind::Vrf(vrf) => vrf.bridges.iter_mut().chain(vrf.subnets.values_mut()).collect(),
                Kind::Vpws(_) => Vec::new(),
            };
            others.into_iter().for_each(|id| *id = new_ids.get(id).copied().unwrap_or(*id));
        }
        Ok(self)
    }

    /// Describes the changes from `running`. This config must have inherited its IDs.
    pub(crate) fn difference(&self, running: &Self) -> String {
        let describe = |config: &Self, id| {
            let service = config.service(id)?;
            let circuits = service.circuits.iter().filter_map(|&id| config.circuit(id));
            let circuits: Vec<_> =
                circuits.map(|circuit| (circuit, config.segment_of(circuit))).collect();
            Some(format!("{service:?} {circuits:?}"))
        };
        let (mut added, mut changed) = (0, 0);
        for service in self.services.iter() {
            match describe(running, service.id) {
                None => added += 1,
                old => changed += usize::from(old != describe(self, service.id)),
            }
        }
        let removed = running.services.count() + added - self.services.count();
        let services = count(added, "service");
        let mut text = format!("{services} added, {changed} changed, {removed} removed");
        let underlay = |config: &Self| (config.follows_kernel, config.is_router);
        if differs(&self.routes, &running.routes) || underlay(self) != underlay(running) {
            text += "; the routes have changed";
        }
        if differs(&self.sids, &running.sids) || differs(&self.policies, &running.policies) {
            text += "; a [[sid]] or a [[policy]] has changed";
        }
        if differs(&self.evpn, &running.evpn) {
            text += "; [evpn] or a segment has changed";
        }
        text
    }

    /// Returns what identifies a service across a reload. One EVI may have many VPWS, so each is
    /// known by its circuit, and many bridges, each known by its tag.
    fn identity(&self, service: &Service) -> (&'static str, u32, Option<u32>, Option<String>) {
        let circuit = match service.kind {
            Kind::Bridge(_) | Kind::Vrf(_) => None,
            Kind::Vpws(_) => service.circuits.first(),
        };
        (
            service.kind_name(),
            service.evi,
            service.bridge_tag(),
            circuit.and_then(|&id| self.circuit(id)).map(|circuit| circuit.name.clone()),
        )
    }

    fn needs_restart(&self, running: &Self) -> Option<String> {
        let servers = differs(&self.route_servers(), &running.route_servers());
        let tables = [
            ("[node]", differs(&self.node, &running.node)),
            ("[dpdk]", differs(&self.dpdk, &running.dpdk)),
            ("[border]", differs(&self.border, &running.border)),
            ("[bfd]", self.bfd != running.bfd),
            ("[metrics]", self.metrics != running.metrics),
            ("[route_server], one of its TLS files, or a Reroute codepoint,", servers),
            ("the list of ports", self.port_names() != running.port_names()),
        ];
        if let Some((table, _)) = tables.into_iter().find(|&(_, has_changed)| has_changed) {
            return Some(table.into());
        }
        let mut ports = self.ports.iter().zip(&running.ports);
        let (port, _) = ports.find(|(new, old)| differs(new, old))?;
        Some(format!("port {:?}", port.settings.name))
    }

    fn route_servers(&self) -> Option<&Vec<Settings>> {
        self.evpn.as_ref().map(|evpn| &evpn.route_servers)
    }

    fn port_names(&self) -> Vec<&String> {
        self.ports.iter().map(|port| &port.settings.name).collect()
    }
}

/// Compares the debug text, so that no field can be forgotten. Some, such as TLS settings, have no
/// `==`.
fn differs<T: Debug>(new: &T, old: &T) -> bool {
    format!("{new:?}") != format!("{old:?}")
}

fn unused<T>(slots: &Slots<T>, most: usize) -> impl Iterator<Item = u16> {
    (0..most as u16).filter(|&id| slots.get(id).is_none())
}
