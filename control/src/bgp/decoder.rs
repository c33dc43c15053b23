//! From received NLRIs and path attributes to the engine's routes.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use rustbgpd_wire::{PathAttribute, PmsiTunnelType};

use super::{
    Codepoints, LimitedLog, MAX_CACHED,
    attribute::{self, PREFIX_SID},
    best_path, communities,
    nlri::{self, Fields, Kind, Received},
    route::{Attributes, Nlri, Update},
    sid,
};
use crate::encap::{Label, Transport, mpls};

/// Everything besides the path attributes that a route's decoded `Attributes` depend on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Context {
    kind: Kind,
    next_hop: IpAddr,
    fields: Fields,
}

/// A decoded route, or the reason why it is unusable.
type Outcome = Result<Usable, Arc<str>>;

#[derive(Clone)]
pub(super) struct Usable {
    pub attributes: Arc<Attributes>,
    /// Set if the route is usable but its Reroute SID is not, to the reason.
    pub discarded: Option<&'static str>,
}

/// Decodes routes. Routes with the same path attributes are decoded once, and share one
/// `Attributes`.
pub(crate) struct Decoder {
    codepoints: Codepoints,
    outcomes: HashMap<Box<[u8]>, HashMap<Context, Outcome>>,
    remembered: usize,
    warnings: LimitedLog,
}

impl Decoder {
    pub fn new(codepoints: Codepoints) -> Self {
        let warnings = LimitedLog::default();
        Self { codepoints, outcomes: HashMap::new(), remembered: 0, warnings }
    }

    /// Returns the NLRIs that can be read. A malformed one names no route that could be withdrawn,
    /// so it is only logged.
    pub fn nlris(&mut self, bytes: &[u8]) -> Vec<Received> {
        let mut skip = |error| self.warnings.warn(format_args!("a route is ignored: {error}"));
        nlri::decode(bytes).filter_map(|nlri| nlri.map_err(&mut skip).ok()).collect()
    }

    /// Decodes one route. `attributes` holds its encoded path attributes, without MP_REACH_NLRI. A
    /// bad route is returned as a withdrawal (RFC 7606 §2).
    pub fn route(&mut self, received: Received, next_hop: IpAddr, attributes: &[u8]) -> Update {
        let nlri = received.nlri;
        match self.outcome(received, next_hop, attributes) {
            Ok(Usable { attributes, discarded }) => {
                if let Some(reason) = discarded {
                    self.warnings.warn(format_args!(
                        "the Reroute SID of {nlri} from {next_hop} is discarded: {reason}"
                    ));
                }
                (nlri, Some(attributes))
            }
            Err(reason) => {
                self.warnings
                    .warn(format_args!("{nlri} from {next_hop} is treated as withdrawn: {reason}"));
                (nlri, None)
            }
        }
    }

    pub(super) fn outcome(
        &mut self,
        received: Received,
        next_hop: IpAddr,
        bytes: &[u8],
    ) -> Outcome {
        let Received { nlri, fields } = received;
        match nlri {
            Nlri::MacIp { mac, .. } if !mac.is_station() => {
                return Err("no host can have its MAC".into());
            }
            Nlri::Segment { esi, .. } if esi.is_reserved() => {
                return Err("its ESI is reserved".into());
            }
            _ => {}
        }
        let context = Context { kind: Kind::of(&nlri), next_hop, fields };
        if let Some(outcome) = self.outcomes.get(bytes).and_then(|known| known.get(&context)) {
            return outcome.clone();
        }
        if self.remembered == MAX_CACHED {
            self.outcomes.clear();
            self.remembered = 0;
        }
        let outcome = decode(context, bytes, self.codepoints);
        self.outcomes.entry(bytes.into()).or_default().insert(context, outcome.clone());
        self.remembered += 1;
        outcome
    }
}

/// Returns whether a PE could use the route. The route server can tell without the PE's config,
/// since the Reroute codepoints do not affect whether a service SID is valid.
pub(crate) fn is_usable(received: Received, next_hop: IpAddr, attributes: &[u8]) -> bool {
    let Received { nlri, fields } = received;
    let context = Context { kind: Kind::of(&nlri), next_hop, fields };
    decode(context, attributes, Codepoints::default()).is_ok()
}

fn decode(context: Context, bytes: &[u8], codepoints: Codepoints) -> Outcome {
    let Context { kind, next_hop, fields } = context;
    if next_hop.is_unspecified() || next_hop.is_multicast() {
        return Err("no router can have its next hop".into());
    }
    let all = checked(bytes)?;
    let communities = all.iter().filter_map(PathAttribute::extended_communities).flatten();
    let communities: Vec<_> = communities.map(|one| one.as_u64().to_be_bytes()).collect();
    let preference = best_path::read_preference(&all);
    let Fields { esi, label: label_field, gateway_ip, .. } = fields;
    let mut attributes = Attributes { esi, gateway_ip, preference, ..Attributes::new(next_hop) };
    let esi_label_field = communities::decode(&communities, kind, &mut attributes)?;

    // Each route type carries its label, or a SID's transposed bits, in a different field
    // (RFC 9252 §6).
    let label_field = match kind {
        Kind::PerEs => esi_label_field,
        Kind::Multicast => {
            let tunnel = all.iter().find_map(PathAttribute::pmsi_tunnel);
            let tunnel = tunnel.filter(|one| one.tunnel_type == PmsiTunnelType::IngressReplication);
            tunnel.ok_or("it has no PMSI tunnel for ingress replication")?.mpls_label
        }
        _ => label_field,
    };
    let sids = all.iter().find_map(|attribute| match attribute {
        PathAttribute::Unknown(raw) if raw.type_code == PREFIX_SID => {
            Some(sid::read_services(&raw.data))
        }
        _ => None,
    });
    let has_prefix_sid = sids.is_some();
    let [sids, layer3_sids] =
        sids.transpose().map_err(|error| error.to_string())?.unwrap_or_default();
    // Without a SID, such a route's label fields are not for MPLS.
    let is_for_other_transport = attributes.encapsulations.is_empty()
        && (has_prefix_sid || communities::encapsulations(&communities).next().is_some());

    let vrf_label = sid::decode_layer3(&layer3_sids, fields.vrf_label, codepoints).or_else(|| {
        let is_in_use = fields.vrf_label != 0 && sids.is_empty() && !is_for_other_transport;
        label_in(fields.vrf_label, &attributes).filter(|_| is_in_use).map(Ok)
    });
    match kind {
        Kind::Prefix => {
            attributes.vrf_label = vrf_label.transpose()?;
            check_overlay_index(&attributes)?;
            return Ok(Usable { attributes: Arc::new(attributes), discarded: None });
        }
        // A host can be reached by its first label, whatever is wrong with its second.
        Kind::MacIp => attributes.vrf_label = vrf_label.and_then(Result::ok),
        Kind::PerEs | Kind::PerEvi | Kind::Multicast | Kind::Segment => {}
    }
    let mut discarded = None;
    if !sids.is_empty() {
        discarded = sid::decode(&sids, kind, label_field, codepoints, &mut attributes)?;
    } else if is_for_other_transport {
        // Such a PE still takes part in a segment's elections.
        if !matches!(kind, Kind::Segment | Kind::PerEs) {
            return Err("it has no SRv6 L2 service SID, and is not for VXLAN or MPLS".into());
        }
    } else {
        read_labels(kind, label_field, esi_label_field, &mut attributes)?;
    }
    // With SRv6 beside MPLS on one segment, the field is the ESI label if no SID is transposed.
    let is_transposed = sids.iter().any(sid::Sid::is_transposed);
    if let Some(label) = &mut attributes.esi_label
        && !is_transposed
        && !attributes.encapsulations.has(Transport::Vxlan)
    {
        label.split_horizon.label = mpls::in_field(esi_label_field);
    }
    Ok(Usable { attributes: Arc::new(attributes), discarded })
}

fn label_in(field: u32, route: &Attributes) -> Option<Label> {
    match route.encapsulations.has(Transport::Vxlan) {
        true => Some(Label::Vni(field)),
        false => mpls::in_field(field).map(Label::Mpls),
    }
}

/// Refuses the IP prefix routes that RFC 9136 §3.2 has treated as withdrawn.
fn check_overlay_index(route: &Attributes) -> Result<(), &'static str> {
    let has_esi = route.esi != Default::default();
    if has_esi && route.gateway_ip.is_some() {
        Err("it has both an ESI and a gateway address")
    } else if route.router_mac.is_some_and(|mac| !mac.is_station()) {
        Err("no router can have its Router's MAC")
    } else if !has_esi
        && route.gateway_ip.is_none()
        && route.router_mac.is_none()
        && route.vrf_label.is_none()
    {
        Err("it has neither a label or SID that we can use, nor an overlay index")
    } else {
        Ok(())
    }
}

/// Fills in the labels of a route that has no SID. They are MPLS's, unless it names VXLAN.
fn read_labels(
    kind: Kind,
    label_field: u32,
    esi_label_field: u32,
    attributes: &mut Attributes,
) -> Result<(), &'static str> {
    if matches!(kind, Kind::Segment | Kind::PerEs) {
        return Ok(());
    }
    let read = |field| label_in(field, attributes);
    let label = read(label_field);
    // With a route target, a service would import the route, and would need its label.
    let is_per_isid = kind == Kind::PerEvi
        && attributes.es_import.is_some()
        && attributes.route_targets.is_empty();
    if label.is_none() && !is_per_isid {
        return Err("it has no SRv6 L2 service SID, and no MPLS label");
    }
    // The service's own label in this place could be rerouted again, and so could loop.
    let redirect =
        read(esi_label_field).filter(|&redirect| esi_label_field != 0 && Some(redirect) != label);
    attributes.label = label;
    attributes.reroute_label = redirect.filter(|_| kind == Kind::PerEvi);
    Ok(())
}

/// Returns the attributes that RFC 7606 keeps, or an error if it calls for treat-as-withdraw.
fn checked(bytes: &[u8]) -> Result<Vec<PathAttribute>, String> {
    let decoded = attribute::decode(bytes).map_err(|error| error.to_string())?;
    attribute::withdrawal_reason(&decoded).map_or(Ok(decoded.attributes), Err)
}
