//! Which of this PE's services and segments a route is for.

use std::{net::IpAddr, sync::Arc};

use hashbrown::{HashMap, HashSet};
use sidestep_dataplane::{
    tables::{ServiceId, ServiceKind},
    wire::Mac,
};
use smallvec::SmallVec;

use crate::{
    bgp::route::{Attributes, Esi, MAX_ET, Nlri, RouteTarget},
    config::Config,
    encap::srv6::Behavior,
};

/// A set of routes that is always considered as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::evpn) enum RibKey {
    /// The ES routes of a local segment.
    Segment(Esi),
    PerEs(Esi),
    PerEvi(Esi, ServiceId),
    /// The A-D per EVI routes of a VPWS's other end.
    FarEnd(ServiceId),
    Flood(ServiceId),
    Mac(ServiceId, Mac),
    Binding(ServiceId, IpAddr),
}

pub(in crate::evpn) type RibKeys = SmallVec<[RibKey; 2]>;

pub(in crate::evpn) struct Import {
    config: Arc<Config>,
    /// By the Ethernet Tag that they take.
    services: HashMap<(RouteTarget, u32), SmallVec<[Importer; 1]>>,
    /// So that a million routes with one fault make one line of log.
    logged: HashSet<(IpAddr, String)>,
}

#[derive(Clone, Copy)]
struct Importer {
    service: ServiceId,
    kind: ServiceKind,
    /// Of a VPWS: our own end's segment, and whether the tag is our end's or the far one's.
    esi: Option<Esi>,
    is_far: bool,
}

impl Import {
    pub fn new(config: Arc<Config>) -> Self {
        let mut services: HashMap<_, SmallVec<_>> = HashMap::new();
        for service in config.services.iter() {
            let Some(instance) = &service.instance else { continue };
            let mut add = |tag, importer| {
                for &target in &instance.route_targets {
                    services.entry((target, tag)).or_default().push(importer);
                }
            };
            let kind = ServiceKind::Bridge;
            let bridge = Importer { service: service.id, kind, esi: None, is_far: false };
            if service.bridge().is_some() {
                add(0, bridge);
                continue;
            }
            let circuit = service.circuits.first().and_then(|&id| config.circuit(id));
            let segment = circuit.and_then(|circuit| config.segment_of(circuit));
            let vpws =
                Importer { kind: ServiceKind::Vpws, esi: segment.map(|it| it.esi), ..bridge };
            add(instance.local_tag, vpws);
            add(instance.remote_tag, Importer { is_far: true, ..vpws });
        }
        Self { config, services, logged: HashSet::new() }
    }

    /// A reflector may send our routes back.
    pub fn is_own(&self, route: &Attributes) -> bool {
        route.next_hop == self.config.node.address
    }

    pub fn route_limit(&self) -> usize {
        self.config.evpn.as_ref().map_or(0, |evpn| evpn.route_limit)
    }

    /// The topics of a new route: none, with a logged reason, if it cannot be used.
    pub fn admit(&mut self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let topics = self.topics(nlri, route);
        let unsuitable = || {
            let mut importers = self.importers(nlri, route);
            let unsuitable =
                importers.any(|it| route.label.is_some_and(|label| !label.suits(it.kind)));
            unsuitable.then(|| "its SID is for the other kind of service".to_owned())
        };
        let objection = match route.label {
            _ if topics.is_empty() => unsuitable(),
            // RFC 9252 §5: the SID must resolve.
            Some(label) => self.config.why_unreachable(label.sid),
            None => None,
        };
        let from = route.next_hop;
        if let Some(objection) = objection {
            if self.is_news(from, &objection) {
                tracing::warn!(route = %nlri, %from, "treated as withdrawn: {objection}");
            }
            return RibKeys::new();
        }
        const ODD: &str = "its bridges' SIDs are marked as End.DX2, and are used all the same";
        if route.label.is_some_and(|label| label.behavior == Behavior::Dx2)
            && self.importers(nlri, route).any(|it| it.kind == ServiceKind::Bridge)
            && self.is_news(from, ODD)
        {
            tracing::warn!(route = %nlri, %from, "{ODD}");
        }
        topics
    }

    /// Whether this has not yet been logged of this PE.
    fn is_news(&mut self, pe: IpAddr, complaint: &str) -> bool {
        const MAX_LOGGED: usize = 1024;
        if self.logged.len() == MAX_LOGGED {
            self.logged.clear();
        }
        self.logged.insert((pe, complaint.to_owned()))
    }

    pub fn topics(&self, nlri: &Nlri, route: &Attributes) -> RibKeys {
        let mut topics = RibKeys::new();
        match *nlri {
            Nlri::Segment { esi, .. } => {
                let mut segments = self.config.evpn.iter().flat_map(|evpn| evpn.segments.values());
                topics.extend(segments.any(|it| it.esi == esi).then_some(RibKey::Segment(esi)));
            }
            // Its route targets may be spread over several routes, so none is asked for.
            Nlri::AutoDiscovery { esi, tag: MAX_ET, .. } if !esi.is_reserved() => {
                topics.push(RibKey::PerEs(esi));
            }
            _ => {}
        }
        let suits = |it: &Importer| route.label.is_some_and(|label| label.suits(it.kind));
        for Importer { service, kind, esi: own, is_far } in
            self.importers(nlri, route).filter(suits)
        {
            // Both ends may use one ID, and then only the ESI tells a peer from the far end.
            let is_its_end = |esi| if is_far { own != Some(esi) } else { own == Some(esi) };
            match (*nlri, kind) {
                (Nlri::AutoDiscovery { esi, .. }, ServiceKind::Bridge) => {
                    topics.push(RibKey::PerEvi(esi, service));
                }
                (Nlri::AutoDiscovery { esi, .. }, _) if is_its_end(esi) => {
                    topics.push(RibKey::PerEvi(esi, service));
                    topics.extend(is_far.then_some(RibKey::FarEnd(service)));
                }
                (Nlri::Multicast { .. }, ServiceKind::Bridge) => {
                    topics.push(RibKey::Flood(service))
                }
                (Nlri::MacIp { mac, ip, .. }, ServiceKind::Bridge) if mac.is_station() => {
                    topics.push(RibKey::Mac(service, mac));
                    topics.extend(ip.map(|ip| RibKey::Binding(service, ip)));
                }
                _ => {}
            }
        }
        topics
    }

    fn importers(&self, nlri: &Nlri, route: &Attributes) -> impl Iterator<Item = Importer> {
        let tag = match *nlri {
            Nlri::AutoDiscovery { tag, .. }
            | Nlri::MacIp { tag, .. }
            | Nlri::Multicast { tag, .. } => tag,
            Nlri::Segment { .. } => MAX_ET,
        };
        let by_target =
            route.route_targets.iter().filter_map(move |&it| self.services.get(&(it, tag)));
        by_target.flatten().copied()
    }
}
