//! From received NLRIs and path attributes to the engine's routes.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use rustbgpd_wire::{PathAttribute, PmsiTunnelType};

use super::{
    Codepoints, LimitedLog, MAX_CACHED,
    attribute::{self, PREFIX_SID},
    best_path, communities,
    nlri::{self, Kind, Received},
    route::{Attributes, Esi, Nlri, Update},
    sid,
};
use crate::encap::{Label, Transport, mpls};

/// Everything besides the path attributes that a route's decoded `Attributes` depend on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Context {
    kind: Kind,
    next_hop: IpAddr,
    esi: Esi,
    label_field: u32,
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
        let Received { nlri, esi, label_field } = received;
        match nlri {
            Nlri::MacIp { mac, .. } if !mac.is_station() => {
                return Err("no host can have its MAC".into());
            }
            Nlri::Segment { esi, .. } if esi.is_reserved() => {
                return Err("its ESI is reserved".into());
            }
            _ => {}
        }
        let context = Context { kind: Kind::of(&nlri), next_hop, esi, label_field };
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
    let Received { nlri, esi, label_field } = received;
    let context = Context { kind: Kind::of(&nlri), next_hop, esi, label_field };
    decode(context, attributes, Codepoints::default()).is_ok()
}

fn decode(context: Context, bytes: &[u8], codepoints: Codepoints) -> Outcome {
    let Context { kind, next_hop, esi, label_field } = context;
    if next_hop.is_unspecified() || next_hop.is_multicast() {
        return Err("no router can have its next hop".into());
    }
    let all = checked(bytes)?;
    let communities = all.iter().filter_map(PathAttribute::extended_communities).flatten();
    let communities: Vec<_> = communities.map(|one| one.as_u64().to_be_bytes()).collect();
    let preference = best_path::read_preference(&all);
    let mut attributes = Attributes { esi, preference, ..Attributes::new(next_hop) };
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
            Some(sid::read_l2_service(&raw.data))
        }
        _ => None,
    });
    let has_prefix_sid = sids.is_some();
    let sids = sids.transpose().map_err(|error| error.to_string())?.unwrap_or_default();
    let mut discarded = None;
    if !sids.is_empty() {
        discarded = sid::decode(&sids, kind, label_field, codepoints, &mut attributes)?;
    } else if attributes.encapsulations.is_empty()
        && (has_prefix_sid || communities::encapsulations(&communities).next().is_some())
    {
        // Its label field is not for MPLS. Such a PE still takes part in a segment's elections.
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
    let is_vxlan = attributes.encapsulations.has(Transport::Vxlan);
    let read = |field| {
        if is_vxlan { Some(Label::Vni(field)) } else { mpls::in_field(field).map(Label::Mpls) }
    };
    let label = read(label_field).ok_or("it has no SRv6 L2 service SID, and no MPLS label")?;
    // The service's own label in this place could be rerouted again, and so could loop.
    let redirect =
        read(esi_label_field).filter(|&redirect| esi_label_field != 0 && redirect != label);
    attributes.label = Some(label);
    attributes.reroute_label = redirect.filter(|_| kind == Kind::PerEvi);
    Ok(())
}

/// Returns the attributes that RFC 7606 keeps, or an error if it calls for treat-as-withdraw.
fn checked(bytes: &[u8]) -> Result<Vec<PathAttribute>, String> {
    let decoded = attribute::decode(bytes).map_err(|error| error.to_string())?;
    attribute::withdrawal_reason(&decoded).map_or(Ok(decoded.attributes), Err)
}
