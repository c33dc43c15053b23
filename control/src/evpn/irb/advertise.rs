//! Our IP prefix routes, which have no overlay index (RFC 9136 §4.4.1), and the routes of a gateway.

use std::sync::Arc;

use hashbrown::HashMap;
use sidestep_dataplane::tables::ServiceId;

use super::Local;
use crate::{
    bgp::route::{ArpNd, Attributes, Nlri},
    config::{StaticRoute, Vrf},
    evpn::{context::Context, keys::PrefixKey},
};

/// Advertises a gateway's subnets, so that a packet for a silent host comes to a PE that can ask for it
/// (RFC 9135 §5.3). A PE whose circuits in the bridge are all out of service leaves that to others.
pub(super) fn gateway(cx: &mut Context, local: &Local, bridge: ServiceId) {
    let config = cx.config.clone();
    let Some(((service, instance), gateway)) = config.instance(bridge).zip(config.gateway(bridge))
    else {
        return;
    };
    let circuits = &service.circuits;
    let is_in_service = circuits.is_empty() || circuits.iter().any(|id| local.drawing.contains(id));
    for address in gateway.routable_addresses().filter(|_| gateway.is_symmetric) {
        let key = (gateway.vrf, address.trunc());
        let route = prefix_attributes(cx, key).filter(|_| is_in_service);
        set_prefix(cx, key, route);
    }
    for ip in gateway.addresses.iter().map(|own| own.addr()).filter(|_| gateway.is_advertised) {
        let flags = ArpNd { router: true, overrides: true, ..ArpNd::default() };
        let route = Attributes {
            is_default_gateway: true,
            arp_nd: ip.is_ipv6().then_some(flags),
            ..cx.service_attributes(service, instance)
        };
        let (rd, tag) = (instance.rd, service.ethernet_tag());
        let nlri = Nlri::MacIp { rd, tag, mac: gateway.mac, ip: Some(ip) };
        cx.own_routes.set(nlri, is_in_service.then(|| route.into()));
    }
}

/// Advertises static routes. Those of one VRF and family share their attributes.
#[derive(Default)]
pub(super) struct StaticRoutes(HashMap<(ServiceId, bool), Option<Arc<Attributes>>>);

impl StaticRoutes {
    /// Does nothing for a prefix that has no static route.
    pub fn update(
        &mut self,
        cx: &mut Context,
        local: &Local,
        vrf: &Vrf,
        key @ (id, prefix): PrefixKey,
    ) {
        let is_advertised = match vrf.routes.get(&prefix) {
            Some(StaticRoute::Via(all)) => {
                all.iter().any(|&via| local.next_hops.is_advertised((id, via)))
            }
            Some(StaticRoute::Discard) => true,
            Some(StaticRoute::To(_)) | None => return,
        };
        let route = self
            .0
            .entry((id, prefix.addr().is_ipv4()))
            .or_insert_with(|| prefix_attributes(cx, key));
        set_prefix(cx, key, route.clone().filter(|_| is_advertised));
    }
}

fn prefix_attributes(cx: &Context, (vrf, prefix): PrefixKey) -> Option<Arc<Attributes>> {
    let (service, instance) = cx.config.instance(vrf)?;
    Some(Arc::new(Attributes {
        label: None,
        vrf_label: Some(service.label_for(prefix.addr())),
        router_mac: service.vrf()?.router_mac,
        ..cx.service_attributes(service, instance)
    }))
}

fn set_prefix(cx: &mut Context, (vrf, prefix): PrefixKey, route: Option<Arc<Attributes>>) {
    if let Some((_, instance)) = cx.config.instance(vrf) {
        cx.own_routes.set(Nlri::Prefix { rd: instance.rd, tag: 0, prefix }, route);
    }
}
