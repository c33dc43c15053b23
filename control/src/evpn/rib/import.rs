//! Which of this PE's services and segments a received route is for.

use std::{net::IpAddr, sync::Arc};

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use sidestep_dataplane::{
    tables::{ServiceId, ServiceKind},
    wire::Mac,
};
use smallvec::SmallVec;

use crate::{
    bgp::route::{Attributes, Esi, MAX_ET, Nlri, RouteTarget},
    config::{Config, Kind},
    encap::{Label, Transport},
};

/// Names a set of routes that the engine always considers together. A route may be under several.
/// The keys of bulk routes sort last, so that a walk over the others need not pass them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::evpn) enum RibKey {
    /// The ES routes of a segment that this PE is on.
    Segment(Esi),
    /// The A-D per ES routes of any segment.
    PerEs(Esi),
    /// The A-D per EVI routes of one service on one segment.
    PerEvi(Esi, ServiceId),
    /// The A-D per EVI routes of a VPWS's other end.
    FarEnd(ServiceId),
    /// The inclusive multicast routes of a bridge domain.
    Flood(ServiceId),
    /// The MAC/IP routes with this MAC.
    Mac(ServiceId, Mac),
    /// The MAC/IP routes with this IP address.
    Binding(ServiceId, IpAddr),
    /// A VRF's IP prefix routes for this prefix, and for a host's its MAC/IP routes with Label2.
    Prefix(ServiceId, IpNet),
}

impl RibKey {
    pub(super) fn is_of_vrf(&self) -> bool {
        matches!(self, Self::Prefix(..))
    }
}

type RibKeys = SmallVec<[RibKey; 3]>;

pub(super) struct Import {
    config: Arc<Config>,
    /// The route target selects the EVI, and the Ethernet Tag selects the service within it.
    importers: HashMap<(RouteTarget, u32), SmallVec<[Importer; 1]>>,
    /// A VRF imports by the route target alone.
    vrfs: HashMap<RouteTarget, SmallVec<[ServiceId; 1]>>,
    /// The I-components on our segments, by ESI and I-SID.
    per_isid: HashMap<(Esi, u32), (ServiceId, Transport)>,
    /// The warnings already logged about each PE, so that a million bad routes make one line.
    logged: HashSet<(IpAddr, String)>,
}

#[derive(Clone, Copy)]
struct Importer {
    service: ServiceId,
    transport: Transport,
    role: Role,
}

impl Importer {
    /// If the service cannot send to the route's label, returns why.
    fn objection(self, route: &Attributes) -> Option<String> {
        if !route.is_for(self.transport) {
            return other_transport(route, self.transport);
        }
        let is_misfit = route.label?.srv6().is_some_and(|sid| !sid.suits(self.role.kind()));
        is_misfit.then(|| "its SID is for the other kind of service".into())
    }
}

fn other_transport(route: &Attributes, ours: Transport) -> Option<String> {
    let (theirs, ours) = (route.transport()?.name(), ours.name());
    Some(format!("it is for {theirs}, and its service here has `transport = \"{ours}\"`"))
}

/// What a service uses the routes with one Ethernet Tag for.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Bridge,
    /// The tag is an I-SID, whose hosts have no routes.
    Component,
    /// The tag is the VPWS's `local_id`, so the routes are those of our peers on this segment.
    VpwsPeer {
        own_segment: Option<Esi>,
    },
    /// The tag is the VPWS's `remote_id`.
    VpwsFarEnd {
        own_segment: Option<Esi>,
    },
}

impl Role {
    fn kind(self) -> ServiceKind {
        match self {
            Self::Bridge | Self::Component => ServiceKind::Bridge,
            Self::VpwsPeer { .. } | Self::VpwsFarEnd { .. } => ServiceKind::Vpws,
        }
    }
}

impl Import {
    pub fn new(config: Arc<Config>) -> Self {
        let mut importers: HashMap<_, SmallVec<_>> = HashMap::new();
        let mut vrfs: HashMap<_, SmallVec<_>> = HashMap::new();
        for (service, instance) in config.instances() {
            let mut add = |tag, role| {
                for &target in &instance.route_targets {
                    let importer =
                        Importer { service: service.id, transport: service.transport, role };
                    importers.entry((target, tag)).or_default().push(importer);
                }
            };
            match &service.kind {
                Kind::Bridge(domain) if service.backbone().is_some() => {
                    add(domain.ethernet_tag, Role::Component)
                }
                Kind::Bridge(domain) => add(domain.ethernet_tag, Role::Bridge),
                Kind::Vpws(vpws) => {
                    let segment = service.circuits.first().and_then(|&id| config.segment_of_id(id));
                    let own_segment = segment.map(|segment| segment.esi);
                    add(vpws.local_id, Role::VpwsPeer { own_segment });
                    add(vpws.remote_id, Role::VpwsFarEnd { own_segment });
                }
                Kind::Vrf(_) => {
                    for &target in &instance.route_targets {
                        vrfs.entry(target).or_default().push(service.id);
                    }
                }
            }
        }
        let per_isid = config.circuits.iter().filter_map(|circuit| {
            let service = config.service(circuit.attachment.service)?;
            let key =
                (config.segment_of(circuit)?.esi, service.backbone().and(service.bridge_tag())?);
            Some((key, (service.id, service.transport)))
        });
        Self { per_isid: per_isid.collect(), config, importers, vrfs, logged: HashSet::new() }
    }

    pub fn is_per_isid_flood(&self, key: RibKey) -> bool {
        matches!(key, RibKey::Flood(bridge) if self.config.backbone_of(bridge).is_some())
    }

    /// A route reflector may send our own routes back to us.
    pub fn is_own(&self, route: &Attributes) -> bool {
        self.config.node.addresses.contains(route.next_hop)
    }

    /// Returns the keys of a new route. If it cannot be used, logs why and returns none.
    pub fn admit(&mut self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let mut keys = self.admit_to_layer2(nlri, route);
        let wanted: SmallVec<[_; 1]> = self.routed_prefixes(nlri, route).collect();
        for (vrf, prefix) in wanted {
            match self.why_unroutable(vrf, prefix, route) {
                None => keys.push(RibKey::Prefix(vrf, prefix)),
                Some(fault) if self.is_first_warning(route.next_hop, &fault) => {
                    tracing::warn!(route = %nlri, from = %route.next_hop, "not used for routing: {fault}");
                }
                Some(_) => {}
            }
        }
        keys
    }

    /// Returns each VRF that has one of the route's targets, with the prefix that the route is for.
    fn routed_prefixes(
        &self,
        nlri: &Nlri,
        route: &Attributes,
    ) -> impl Iterator<Item = (ServiceId, IpNet)> {
        let prefix = match *nlri {
            Nlri::Prefix { prefix, .. } => Some(prefix),
            // Without Label2 the host is reached through its bridge (RFC 9135 §4.2).
            Nlri::MacIp { ip: Some(ip), .. } if route.vrf_label.is_some() => Some(ip.into()),
            _ => None,
        };
        let targets = route.route_targets.iter().filter(move |_| prefix.is_some());
        let vrfs = targets.filter_map(|target| self.vrfs.get(target)).flatten();
        vrfs.filter_map(move |&vrf| Some((vrf, prefix?)))
    }

    /// If a VRF cannot send to the route's VRF label, returns why. A route with an overlay index
    /// needs no label, but its next hop must be reachable (RFC 9136 §3.2).
    fn why_unroutable(&self, vrf: ServiceId, prefix: IpNet, route: &Attributes) -> Option<String> {
        let has_segment = route.label.is_none() && !route.esi.is_reserved();
        if has_segment && route.router_mac.is_none() {
            return Some(
                "its overlay index is an ESI, and it has no Router's MAC to send to".into(),
            );
        }
        let Some(label) = route.vrf_label.filter(|_| !has_segment && route.gateway_ip.is_none())
        else {
            return self.config.why_unreachable(route.next_hop);
        };
        let service = self.config.service(vrf)?;
        let end = label.sid().map_or(route.next_hop, IpAddr::V6);
        if !route.is_for(service.transport) {
            other_transport(route, service.transport)
        } else if label.srv6().is_some_and(|sid| !sid.takes_packets_to(prefix.addr())) {
            Some("its SID is not for packets of its family".into())
        } else if service.transport == Transport::Vxlan
            && !route.router_mac.is_some_and(Mac::is_station)
        {
            Some("it is for VXLAN, and has no Router's MAC".into())
        } else {
            service.why_unsuitable(end).or_else(|| self.config.why_unreachable(end))
        }
    }

    fn admit_to_layer2(&mut self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let keys = self.layer2_keys(nlri, route);
        let fault = match route.label {
            Some(_) if keys.is_empty() => {
                self.importers(nlri, route).find_map(|importer| importer.objection(route))
            }
            // RFC 9252 §5: the SID must be reachable, and so must the next hop of a label.
            Some(label) => {
                let end = label.sid().map_or(route.next_hop, IpAddr::V6);
                let mut services = self
                    .importers(nlri, route)
                    .filter_map(|importer| self.config.service(importer.service));
                services
                    .find_map(|service| service.why_unsuitable(end))
                    .or_else(|| self.config.why_unreachable(end))
            }
            None => None,
        };
        let from = route.next_hop;
        if let Some(fault) = fault {
            if self.is_first_warning(from, &fault) {
                tracing::warn!(route = %nlri, %from, "treated as withdrawn: {fault}");
            }
            return RibKeys::new();
        }
        const MISMARKED: &str =
            "its bridges' SIDs are marked as End.DX2, and are used all the same";
        if route.label.and_then(Label::srv6).is_some_and(|label| label.is_marked_for_vpws())
            && self.importers(nlri, route).any(|importer| importer.role == Role::Bridge)
            && self.is_first_warning(from, MISMARKED)
        {
            tracing::warn!(route = %nlri, %from, "{MISMARKED}");
        }
        keys
    }

    fn is_first_warning(&mut self, pe: IpAddr, warning: &str) -> bool {
        const MAX_LOGGED: usize = 1024;
        if self.logged.len() == MAX_LOGGED {
            self.logged.clear();
        }
        self.logged.insert((pe, warning.to_owned()))
    }

    /// Returns the keys that a route belongs under, whether or not its label is reachable.
    pub fn keys(&self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let mut keys = self.layer2_keys(nlri, route);
        keys.extend(
            self.routed_prefixes(nlri, route).map(|(vrf, prefix)| RibKey::Prefix(vrf, prefix)),
        );
        keys
    }

    fn layer2_keys(&self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let mut keys = RibKeys::new();
        match *nlri {
            Nlri::Segment { esi, .. } => {
                let local = self.config.evpn.as_ref().and_then(|evpn| evpn.segment_with(esi));
                keys.extend(local.map(|_| RibKey::Segment(esi)));
            }
            // A segment's route targets may be spread over several routes, so none has to match.
            Nlri::AutoDiscovery { esi, tag: MAX_ET, .. } if !esi.is_reserved() => {
                keys.push(RibKey::PerEs(esi));
            }
            // An A-D per I-SID route has ES-Import in place of a route target (AC-DF draft §2.2.2).
            Nlri::AutoDiscovery { esi, tag, .. }
                if route.es_import == Some(esi.es_import())
                    && let Some(&(service, transport)) = self.per_isid.get(&(esi, tag))
                    && (route.reroute_label.is_none() || route.is_for(transport)) =>
            {
                keys.push(RibKey::PerEvi(esi, service));
            }
            _ => {}
        }
        for importer @ Importer { service, role, .. } in self.importers(nlri, route) {
            if route.label.is_none() || importer.objection(route).is_some() {
                continue;
            }
            match (role, *nlri) {
                (Role::Bridge | Role::Component, Nlri::Multicast { .. }) => {
                    keys.push(RibKey::Flood(service));
                }
                (Role::Bridge, Nlri::AutoDiscovery { esi, .. }) => {
                    keys.push(RibKey::PerEvi(esi, service));
                }
                (Role::Bridge, Nlri::MacIp { mac, ip, .. }) if mac.is_station() => {
                    keys.push(RibKey::Mac(service, mac));
                    keys.extend(ip.map(|ip| RibKey::Binding(service, ip)));
                }
                // Both ends may use one ID, and then only the ESI tells a peer from the far end.
                (Role::VpwsPeer { own_segment }, Nlri::AutoDiscovery { esi, .. })
                    if own_segment == Some(esi) =>
                {
                    keys.push(RibKey::PerEvi(esi, service));
                }
                (Role::VpwsFarEnd { own_segment }, Nlri::AutoDiscovery { esi, .. })
                    if own_segment != Some(esi) =>
                {
                    keys.extend([RibKey::PerEvi(esi, service), RibKey::FarEnd(service)]);
                }
                (
                    Role::Bridge
                    | Role::Component
                    | Role::VpwsPeer { .. }
                    | Role::VpwsFarEnd { .. },
                    _,
                ) => {}
            }
        }
        keys
    }

    fn importers(&self, nlri: &Nlri, route: &Attributes) -> impl Iterator<Item = Importer> {
        let tag = match *nlri {
            Nlri::AutoDiscovery { tag, .. }
            | Nlri::MacIp { tag, .. }
            | Nlri::Multicast { tag, .. } => tag,
            Nlri::Segment { .. } | Nlri::Prefix { .. } => MAX_ET,
        };
        let targets = route.route_targets.iter();
        targets.filter_map(move |&target| self.importers.get(&(target, tag))).flatten().copied()
    }
}
