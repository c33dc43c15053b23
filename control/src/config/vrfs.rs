//! `[[vrf]]`, and the `gateway` of a bridge.

use std::{
    collections::{BTreeMap, HashSet},
    net::{IpAddr, Ipv4Addr},
};

use ipnet::IpNet;
use serde::Deserialize;
use sidestep_dataplane::{address::is_link_local, tables::ServiceId, wire::Mac};
use toml::Spanned;

use super::{
    Config, Kind, Service, class,
    evpn::NEEDS_OWN_SERVER,
    file,
    source::{Fault, is_set, refuse_keys, require, span},
    static_routes::{self, StaticRoute},
    transport::Family,
    values::{OneOrMore, Text, keywords},
};
use crate::{
    bgp::route::Rd,
    encap::{Label, Transport},
};

/// The MAC that RFC 9135 §4.1 derives for an IPv4 gateway, with VRID 1. It serves IPv6 too.
const DEFAULT_GATEWAY_MAC: Mac = Mac([0x00, 0x00, 0x5e, 0x00, 0x01, 0x01]);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pub name: Spanned<String>,
    pub evi: file::Evi,
    pub transport: Option<Spanned<Text<Transport>>>,
    pub underlay: Option<Spanned<Text<Family>>>,
    pub function: Option<file::Function>,
    pub ipv4_function: Option<file::Function>,
    pub ipv6_function: Option<file::Function>,
    pub vni: Option<file::Vni>,
    pub router_mac: Option<Spanned<Text<Mac>>>,
    pub label: Option<file::Labels>,
    pub rd: Option<Spanned<Text<Rd>>>,
    pub route_targets: Option<file::RouteTargets>,
    pub class: Option<class::Source>,
    pub class_map: Option<class::Map>,
    pub color: Option<file::Color>,
    pub advertise_color: Option<file::Color>,
    #[serde(default)]
    route: Vec<static_routes::Table>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GatewayTable {
    pub vrf: Spanned<String>,
    #[serde(alias = "address")]
    addresses: Option<Spanned<OneOrMore<Text<IpNet>>>>,
    mac: Option<Text<Mac>>,
    mode: Option<Text<IrbMode>>,
    #[serde(default)]
    advertise: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum IrbMode {
    Symmetric,
    Asymmetric,
}

keywords!(IrbMode { "symmetric" => IrbMode::Symmetric, "asymmetric" => IrbMode::Asymmetric });

#[derive(Debug, Default)]
pub(crate) struct Vrf {
    pub name: String,
    /// Our Router's MAC, if the VRF is on VXLAN.
    pub router_mac: Option<Mac>,
    /// The End.DT4 and the End.DT6 SID, each of which is advertised in place of End.DT46.
    pub family_labels: [Option<Label>; 2],
    /// The bridges whose gateway is in this VRF.
    pub bridges: Vec<ServiceId>,
    /// The bridge of each connected subnet. No two overlap.
    pub subnets: BTreeMap<IpNet, ServiceId>,
    pub routes: BTreeMap<IpNet, StaticRoute>,
    /// The prefixes of the static routes that have each next hop.
    pub prefixes_via: BTreeMap<IpAddr, Vec<IpNet>>,
}

#[derive(Debug)]
pub(crate) struct Gateway {
    pub vrf: ServiceId,
    pub mac: Mac,
    /// Each has the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// Other PEs are asked to send to the VRF's label, and so need not have the bridge.
    pub is_symmetric: bool,
    /// Its MAC and addresses are advertised, for PEs that have the bridge and no gateway.
    pub is_advertised: bool,
}

impl Vrf {
    /// Returns the bridge whose subnet has this address.
    pub fn bridge_of(&self, address: IpAddr) -> Option<ServiceId> {
        let (subnet, &bridge) = self.subnets.range(..=IpNet::from(address)).next_back()?;
        subnet.contains(&address).then_some(bridge)
    }

    /// Returns a subnet that overlaps this one.
    fn overlapping(&self, subnet: IpNet) -> Option<(IpNet, ServiceId)> {
        let (&other, &bridge) =
            self.subnets.range(..=IpNet::from(subnet.broadcast())).next_back()?;
        (other.contains(&subnet) || subnet.contains(&other)).then_some((other, bridge))
    }
}

impl Gateway {
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// Returns its addresses but the link-local ones, whose subnet is no route.
    pub fn routable_addresses(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().copied().filter(|own| !is_link_local(own.addr()))
    }
}

impl Service {
    pub fn vrf(&self) -> Option<&Vrf> {
        match &self.kind {
            Kind::Vrf(vrf) => Some(vrf),
            Kind::Bridge(_) | Kind::Vpws(_) => None,
        }
    }

    /// Returns the label that a VRF advertises with a route to this address.
    pub fn label_for(&self, address: IpAddr) -> Label {
        let [ipv4, ipv6] = self.vrf().map_or([None; 2], |vrf| vrf.family_labels);
        if address.is_ipv4() { ipv4 } else { ipv6 }.unwrap_or(self.label)
    }
}

impl Config {
    pub(crate) fn vrf(&self, id: ServiceId) -> Option<&Vrf> {
        self.service(id)?.vrf()
    }

    pub(crate) fn vrfs(&self) -> impl Iterator<Item = (&Service, &Vrf)> {
        self.services.iter().filter_map(|service| Some((service, service.vrf()?)))
    }

    pub(crate) fn gateway(&self, bridge: ServiceId) -> Option<&Gateway> {
        self.bridge(bridge)?.gateway.as_ref()
    }

    /// Returns the gateway of the VRF in whose subnets a host may have this address.
    pub(crate) fn gateway_of_host(
        &self,
        (bridge, address): (ServiceId, IpAddr),
    ) -> Option<&Gateway> {
        let gateway = self.gateway(bridge).filter(|gateway| !gateway.has_address(address))?;
        (self.vrf(gateway.vrf)?.bridge_of(address) == Some(bridge)).then_some(gateway)
    }
}

/// A locally administered MAC that no other PE has, since it holds the router ID.
pub(super) fn derived_router_mac(router_id: Ipv4Addr) -> Mac {
    let [a, b, c, d] = router_id.octets();
    Mac([0x02, 0x53, a, b, c, d])
}

/// Refuses routing on a PE that cannot signal it.
pub(super) fn check_route_server(file: &file::File, config: &Config) -> Result<(), Fault> {
    let Some(Table { name, .. }) = file.vrf.first() else { return Ok(()) };
    match &config.evpn {
        None => Err(Fault::at(name, "a [[vrf]] needs [evpn] and a [route_server]")),
        Some(evpn) if evpn.carries_all_communities => Ok(()),
        Some(_) => Err(Fault::at(name, format!("a [[vrf]] {NEEDS_OWN_SERVER}"))),
    }
}

/// Joins the bridges to their VRFs, and then checks the static routes. The services are in the order
/// of the file: the bridges come first.
pub(super) fn check(file: &file::File, config: &mut Config) -> Result<(), Fault> {
    let mut by_name = BTreeMap::new();
    for (table, (service, _)) in file.vrf.iter().zip(config.vrfs()) {
        let name = table.name.as_ref();
        require!(!name.trim().is_empty(), &table.name, "give this VRF a name");
        let is_new = by_name.insert(name.as_str(), service.id).is_none();
        require!(is_new, &table.name, "another [[vrf]] has this name");
    }
    for (bridge, id) in file.bridge.iter().zip((0..).map(ServiceId)) {
        if let Some(table) = &bridge.gateway {
            let name = table.vrf.as_ref();
            let missing =
                || Fault::at(&table.vrf, format!("no [[vrf]] is named {name:?}: add one"));
            let vrf = *by_name.get(name.as_str()).ok_or_else(missing)?;
            add_gateway(config, (bridge, id), table, vrf)?;
        }
    }
    for table in &file.vrf {
        if let Some(&id) = by_name.get(table.name.as_ref().as_str()) {
            table.route.iter().try_for_each(|route| static_routes::add(config, id, route))?;
        }
    }
    Ok(())
}

fn add_gateway(
    config: &mut Config,
    (bridge, id): (&file::Bridge, ServiceId),
    table: &GatewayTable,
    vrf: ServiceId,
) -> Result<(), Fault> {
    let gateway = Gateway {
        vrf,
        mac: table.mac.map_or(DEFAULT_GATEWAY_MAC, |mac| mac.0),
        addresses: table.addresses.iter().flat_map(|all| &all.as_ref().0).map(|it| it.0).collect(),
        is_symmetric: table.mode.is_none_or(|mode| mode.0 == IrbMode::Symmetric),
        is_advertised: table.advertise,
    };
    let is_snooping_off = span(&bridge.proxy_arp).filter(|_| !is_set(&bridge.proxy_arp));
    refuse_keys(
        [("proxy_arp", is_snooping_off)],
        "is how a `gateway` learns its hosts: remove it",
    )?;
    for circuit in &bridge.circuit {
        let why = "makes a VLAN bundle, which can have no `gateway`: write a bridge for each VLAN";
        refuse_keys([("vlans", span(&circuit.vlans))], why)?;
        for mac in circuit.macs.iter().flat_map(|macs| macs.as_ref()) {
            require!(mac.as_ref().0 != gateway.mac, mac, "this is the gateway's MAC: remove it");
        }
    }
    if let Some((ours, its)) = config.service(id).zip(config.service(vrf)) {
        // One MAC/IP route has both labels, and only one next hop and encapsulation.
        require!(
            !gateway.is_symmetric || (ours.transport, ours.address) == (its.transport, its.address),
            &table.vrf,
            "this bridge is on {} from {} and its VRF on {} from {}: give both one `transport` and `underlay`",
            ours.transport.name(),
            ours.address,
            its.transport.name(),
            its.address
        );
    }
    let at = span(&table.addresses).unwrap_or(table.vrf.span());
    let mut seen = HashSet::new();
    for &address in &gateway.addresses {
        let fault = match why_no_host_address(address) {
            None if !seen.insert(address.addr()) => Some("is listed twice"),
            fault => fault,
        };
        if let Some(fault) = fault {
            return Err(Fault::within(at, format!("{address} {fault}")));
        }
    }
    for subnet in gateway.routable_addresses().map(|address| address.trunc()) {
        let clash = config.vrf(vrf).and_then(|vrf| vrf.overlapping(subnet));
        if let Some((other, owner)) = clash.filter(|&clash| clash != (subnet, id)) {
            let evi = config.service(owner).map_or(0, |owner| owner.evi);
            let cure = "change one, or put them in different VRFs";
            return Err(Fault::within(
                at,
                format!("{subnet} overlaps {other} of bridge {evi}: {cure}"),
            ));
        }
        vrf_mut(config, vrf).into_iter().for_each(|vrf| _ = vrf.subnets.insert(subnet, id));
    }
    vrf_mut(config, vrf).into_iter().for_each(|vrf| vrf.bridges.push(id));
    if let Some(Service { kind: Kind::Bridge(domain), .. }) = config.services.get_mut(id) {
        domain.gateway = Some(gateway);
    }
    Ok(())
}

fn why_no_host_address(address: IpNet) -> Option<&'static str> {
    let (host, has_hosts) = (address.addr(), address.prefix_len() + 1 < address.max_prefix_len());
    let is_reserved = matches!(host, IpAddr::V4(host) if matches!(host.octets(), [0 | 240.., ..]) || host.is_link_local());
    if host.is_multicast() || host.is_loopback() || host.is_unspecified() || is_reserved {
        Some("is no address that a router can have")
    } else if has_hosts
        && (host == address.network() || host.is_ipv4() && host == address.broadcast())
    {
        Some("names a whole subnet: write the gateway's own address, such as \"10.1.0.1/24\"")
    } else {
        None
    }
}

pub(super) fn vrf_mut(config: &mut Config, id: ServiceId) -> Option<&mut Vrf> {
    match &mut config.services.get_mut(id)?.kind {
        Kind::Vrf(vrf) => Some(vrf),
        Kind::Bridge(_) | Kind::Vpws(_) => None,
    }
}
