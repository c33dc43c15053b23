//! This PE's own routes.

use std::{net::IpAddr, sync::Arc};

use hashbrown::{HashMap, HashSet, hash_map::Entry};

use crate::{
    bgp::route::{Attributes, Nlri, Update},
    config::{Instance, Service},
    encap::srv6::{Behavior, Label},
    evpn::Engine,
};

#[derive(Default)]
pub(in crate::evpn) struct Origin {
    pub routes: HashMap<Nlri, Arc<Attributes>>,
    /// What the route server has not been given yet.
    pub updates: Vec<Update>,
    /// Routes from before a reload that have not been set since.
    doubted: HashSet<Nlri>,
}

impl Origin {
    /// Saying the same again sends nothing.
    pub fn set(&mut self, nlri: Nlri, attributes: Option<Arc<Attributes>>) {
        self.doubted.remove(&nlri);
        match (self.routes.entry(nlri), &attributes) {
            (Entry::Occupied(old), Some(new)) if old.get() == new => return,
            (Entry::Vacant(_), None) => return,
            (Entry::Occupied(old), None) => drop(old.remove()),
            (entry, Some(new)) => drop(entry.insert(new.clone())),
        }
        self.updates.push((nlri, attributes));
    }

    pub fn doubt_all(&mut self) {
        self.doubted = self.routes.keys().copied().collect();
    }

    pub fn withdraw_doubted(&mut self) {
        std::mem::take(&mut self.doubted).into_iter().for_each(|nlri| self.set(nlri, None));
    }
}

impl Engine {
    pub(in crate::evpn) fn address(&self) -> IpAddr {
        self.config.node.address.into()
    }

    /// What all of a service's unicast routes have in common.
    pub(in crate::evpn) fn service_attributes(
        &self,
        service: &Service,
        instance: &Instance,
    ) -> Attributes {
        let behavior = if service.bridge().is_some() { Behavior::Dt2u } else { Behavior::Dx2 };
        Attributes {
            route_targets: instance.route_targets.clone(),
            label: Some(Label::own(&self.config.node, behavior, service.function)),
            ..Attributes::new(self.address())
        }
    }

    /// Asks for each bridge's flooded frames (rfc7432bis §11).
    pub(in crate::evpn) fn advertise_flooding(&mut self) {
        for service in self.config.services.iter() {
            let Some((bridge, instance)) = service.bridge().zip(service.instance.as_ref()) else {
                continue;
            };
            let label = Label::own(&self.config.node, Behavior::Dt2m, bridge.flood_function);
            let label = Some(label.taking_argument());
            let attributes = Attributes { label, ..self.service_attributes(service, instance) };
            let nlri = Nlri::Multicast { rd: instance.rd, tag: 0, originator: self.address() };
            self.origin.set(nlri, Some(attributes.into()));
        }
    }
}
