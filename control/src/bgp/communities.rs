//! Route targets, and EVPN's extended communities.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sidestep_dataplane::wire::Mac;

use super::{
    best_path::Criteria,
    nlri::Kind,
    route::{
        Algorithm, ArpNd, Attributes, DfElection, EsiLabel, Layer2, Mobility, Preference,
        Redundancy, RouteTarget,
    },
};
use crate::encap::{SplitHorizon, Transport, mpls};

const ROUTE_TARGET: u8 = 0x02;
const DEFAULT_GATEWAY: [u8; 2] = [0x03, 0x0d];
const COLOR: [u8; 2] = [0x03, 0x0b];
const ENCAPSULATION: [u8; 2] = [0x03, 0x0c];
const EVPN: u8 = 0x06;

/// The tunnel types of the Encapsulation community (RFC 8365 §12).
const TUNNEL_TYPES: [(Transport, u16); 3] =
    [(Transport::Vxlan, 8), (Transport::Mpls, 10), (Transport::MplsUdp, 13)];

// The sub-types of EVPN, each with its flags.
const MAC_MOBILITY: u8 = 0x00;
const STICKY: u8 = 0x01;

const ESI_LABEL: u8 = 0x01;
const REDUNDANCY: u8 = 0x03;
const SPLIT_HORIZON_TYPE: u8 = 0xc0;

const ES_IMPORT: u8 = 0x02;
const ROUTER_MAC: u8 = 0x03;

const LAYER2: u8 = 0x04;
const BACKUP: u8 = 0x01;
const PRIMARY: u8 = 0x02;
const CONTROL_WORD: u8 = 0x04;
const FLOW_LABEL: u8 = 0x08;

const DF_ELECTION: u8 = 0x06;
const ALGORITHM: u8 = 0x1f;
const DONT_PREEMPT: u8 = 0x80;
const AC_DF: u8 = 0x40;
const TIME_SYNC: u8 = 0x10;
const PORT_MODE: u8 = 0x04;

const ARP_ND: u8 = 0x08;
const ROUTER: u8 = 0x01;
const OVERRIDE: u8 = 0x02;
const PROXY: u8 = 0x04;
const IMMUTABLE: u8 = 0x08;

const CARVING_TIME: u8 = 0x0f;
/// The start of 1970 in NTP's seconds, which wrap in 2036.
const NTP_AT_UNIX_EPOCH: u32 = 2_208_988_800;
const NANOSECONDS: u64 = 1_000_000_000;

/// Returns the value of a route's EXTENDED_COMMUNITIES attribute.
pub(super) fn encode(attributes: &Attributes) -> Vec<u8> {
    let evpn = [
        (MAC_MOBILITY, attributes.mobility.map(write_mobility)),
        (ESI_LABEL, write_esi_label(attributes).or_else(|| write_redirect_label(attributes))),
        (ES_IMPORT, attributes.es_import),
        (ROUTER_MAC, attributes.router_mac.map(|mac| mac.0)),
        (LAYER2, attributes.layer2.map(write_layer2)),
        (DF_ELECTION, attributes.df_election.map(write_df_election)),
        (ARP_ND, attributes.arp_nd.map(write_arp_nd)),
        (CARVING_TIME, attributes.carving_time.map(write_time)),
    ];
    let evpn = evpn.into_iter().filter_map(|(sub_type, value)| {
        value.map(|[a, b, c, d, e, f]| [EVPN, sub_type, a, b, c, d, e, f])
    });
    let colors = attributes.colors.iter().map(|color| {
        let ([kind, sub_type], [a, b, c, d]) = (COLOR, color.to_be_bytes());
        [kind, sub_type, 0, 0, a, b, c, d]
    });
    let targets = attributes.route_targets.iter().map(|target| target.0);
    let named =
        TUNNEL_TYPES.iter().filter(|&&(transport, _)| attributes.encapsulations.has(transport));
    let encapsulations = named.map(|(_, tunnel_type)| {
        let ([kind, sub_type], [high, low]) = (ENCAPSULATION, tunnel_type.to_be_bytes());
        [kind, sub_type, 0, 0, 0, 0, high, low]
    });
    let [kind, sub_type] = DEFAULT_GATEWAY;
    let gateway = attributes.is_default_gateway.then_some([kind, sub_type, 0, 0, 0, 0, 0, 0]);
    targets.chain(colors).chain(encapsulations).chain(gateway).chain(evpn).flatten().collect()
}

/// Returns the transport of each Encapsulation community, or `None` for one that we do not have.
pub(crate) fn encapsulations(communities: &[[u8; 8]]) -> impl Iterator<Item = Option<Transport>> {
    communities.iter().filter(|bytes| bytes.starts_with(&ENCAPSULATION)).map(|&[.., high, low]| {
        let known = TUNNEL_TYPES.iter().find(|known| known.1 == u16::from_be_bytes([high, low]));
        known.map(|&(transport, _)| transport)
    })
}

/// Returns the label field of a community, if it is an ESI Label.
pub(crate) fn esi_label_field(community: &mut [u8; 8]) -> Option<&mut [u8; 3]> {
    let [EVPN, ESI_LABEL, _, _, _, field @ ..] = community else { return None };
    Some(field)
}

/// Returns whether route target constraint applies to a community. It does to ES-Import too
/// (rfc7432bis §7.6).
pub(crate) fn is_target(community: &[u8; 8]) -> bool {
    matches!(community, [0..=2, ROUTE_TARGET, ..] | [EVPN, ES_IMPORT, ..])
}

pub(crate) fn es_import_target([a, b, c, d, e, f]: [u8; 6]) -> RouteTarget {
    RouteTarget([EVPN, ES_IMPORT, a, b, c, d, e, f])
}

/// Reads the communities into `attributes`. Returns the ESI Label's label field, or zero. What that
/// holds depends on the kind of route and on its transport.
pub(super) fn decode(
    communities: &[[u8; 8]],
    kind: Kind,
    attributes: &mut Attributes,
) -> Result<u32, &'static str> {
    let first = |wanted| all(communities, wanted).next();
    let targets = communities.iter().filter(|bytes| matches!(bytes, [0..=2, ROUTE_TARGET, ..]));
    attributes.route_targets = targets.copied().map(RouteTarget).collect();
    let colors = communities.iter().filter(|bytes| bytes.starts_with(&COLOR));
    attributes.colors = colors.map(|&[_, _, _, _, color @ ..]| u32::from_be_bytes(color)).collect();
    attributes.encapsulations = encapsulations(communities).flatten().collect();
    attributes.is_default_gateway = is_default_gateway(communities);
    attributes.mobility = mobility(communities);
    attributes.es_import = first(ES_IMPORT);
    attributes.router_mac = first(ROUTER_MAC).map(Mac);
    attributes.layer2 = first(LAYER2).map(read_layer2);
    attributes.df_election = first(DF_ELECTION)
        .filter(|_| all(communities, DF_ELECTION).count() == 1)
        .map(read_df_election);
    attributes.arp_nd = first(ARP_ND).map(read_arp_nd);
    attributes.carving_time = first(CARVING_TIME).map(read_time);

    let Some([flags, _, _, a, b, c]) = first(ESI_LABEL) else { return Ok(0) };
    // On an A-D per EVI route it holds the redirect label, and no flags (fast-reroute draft §8).
    if kind == Kind::PerEs {
        let (redundancy, split_horizon) = (read_redundancy(flags)?, SplitHorizon::default());
        attributes.esi_label = Some(EsiLabel { redundancy, split_horizon });
    }
    Ok(u32::from_be_bytes([0, a, b, c]))
}

/// Reads only what best path selection needs. The route server decodes no more of a route than
/// that.
pub(crate) fn criteria(communities: &[[u8; 8]], preference: Preference) -> Criteria {
    Criteria {
        is_default_gateway: is_default_gateway(communities),
        mobility: mobility(communities).unwrap_or_default(),
        has_layer2_attributes: all(communities, LAYER2).next().is_some(),
        preference,
    }
}

fn is_default_gateway(communities: &[[u8; 8]]) -> bool {
    communities.iter().any(|bytes| bytes.starts_with(&DEFAULT_GATEWAY))
}

/// A gateway's MAC is in many places at once, and does not move (rfc7432bis §10.1.1).
fn mobility(communities: &[[u8; 8]]) -> Option<Mobility> {
    let first = all(communities, MAC_MOBILITY).next();
    first.filter(|_| !is_default_gateway(communities)).map(read_mobility)
}

/// Returns the values of all communities of one sub-type. For most sub-types only the first counts
/// (rfc7432bis §7.14.2).
fn all(communities: &[[u8; 8]], wanted: u8) -> impl Iterator<Item = [u8; 6]> {
    communities.iter().filter_map(move |&[kind, sub_type, value @ ..]| {
        (kind == EVPN && sub_type == wanted).then_some(value)
    })
}

fn flags<const N: usize>(flags: [(bool, u8); N]) -> u8 {
    flags.into_iter().filter(|&(set, _)| set).fold(0, |all, (_, mask)| all | mask)
}

fn write_mobility(mobility: Mobility) -> [u8; 6] {
    let [a, b, c, d] = mobility.sequence.to_be_bytes();
    [flags([(mobility.sticky, STICKY)]), 0, a, b, c, d]
}

fn read_mobility([flags, _, sequence @ ..]: [u8; 6]) -> Mobility {
    Mobility { sticky: flags & STICKY != 0, sequence: u32::from_be_bytes(sequence) }
}

fn write_esi_label(attributes: &Attributes) -> Option<[u8; 6]> {
    let EsiLabel { redundancy, split_horizon } = attributes.esi_label?;
    let flags = match redundancy {
        Redundancy::AllActive => 0,
        Redundancy::SingleActive => 1,
        Redundancy::SingleFlowActive => 2,
    };
    // SRv6 wants implicit null in a field that it does not use (RFC 9252 §6.1.1).
    let unused = if attributes.has_per_es_sid() { mpls::IMPLICIT_NULL } else { 0 };
    let [_, a, b, c] = mpls::field(split_horizon.label.unwrap_or(unused)).to_be_bytes();
    Some([flags, 0, 0, a, b, c])
}

fn write_redirect_label(attributes: &Attributes) -> Option<[u8; 6]> {
    let label = attributes.reroute_label.filter(|label| label.sid().is_none())?;
    let [_, a, b, c] = label.field().to_be_bytes();
    Some([0, 0, 0, a, b, c])
}

fn read_redundancy(flags: u8) -> Result<Redundancy, &'static str> {
    match flags & REDUNDANCY {
        0 => Ok(Redundancy::AllActive),
        // A split-horizon type is allowed only with all-active (RFC 9746 §2.2).
        1 if flags & SPLIT_HORIZON_TYPE != 0 => {
            Err("it is single-active with a split-horizon type")
        }
        1 => Ok(Redundancy::SingleActive),
        2 => Ok(Redundancy::SingleFlowActive),
        _ => Err("its redundancy mode is unknown"),
    }
}

fn write_layer2(Layer2 { primary, backup, control_word, flow_label, mtu }: Layer2) -> [u8; 6] {
    let [high, low] = mtu.to_be_bytes();
    let all = [
        (primary, PRIMARY),
        (backup, BACKUP),
        (control_word, CONTROL_WORD),
        (flow_label, FLOW_LABEL),
    ];
    [0, flags(all), high, low, 0, 0]
}

fn read_layer2([_, flags, high, low, ..]: [u8; 6]) -> Layer2 {
    let [primary, backup, control_word, flow_label] =
        [PRIMARY, BACKUP, CONTROL_WORD, FLOW_LABEL].map(|flag| flags & flag != 0);
    Layer2 { primary, backup, control_word, flow_label, mtu: u16::from_be_bytes([high, low]) }
}

fn write_df_election(election: DfElection) -> [u8; 6] {
    let algorithm = match election.algorithm {
        Algorithm::Modulo => 0,
        Algorithm::Hrw => 1,
        Algorithm::HighestPreference => 2,
        Algorithm::LowestPreference => 3,
        Algorithm::Unknown(number) => number & ALGORITHM,
    };
    let capabilities = flags([
        (election.dont_preempt, DONT_PREEMPT),
        (election.ac_df, AC_DF),
        (election.time_sync, TIME_SYNC),
        (election.port_mode, PORT_MODE),
    ]);
    let [high, low] = election.preference.to_be_bytes();
    [algorithm, capabilities, 0, 0, high, low]
}

fn read_df_election([algorithm, capabilities, _, _, preference @ ..]: [u8; 6]) -> DfElection {
    DfElection {
        algorithm: match algorithm & ALGORITHM {
            0 => Algorithm::Modulo,
            1 => Algorithm::Hrw,
            2 => Algorithm::HighestPreference,
            3 => Algorithm::LowestPreference,
            number => Algorithm::Unknown(number),
        },
        dont_preempt: capabilities & DONT_PREEMPT != 0,
        ac_df: capabilities & AC_DF != 0,
        time_sync: capabilities & TIME_SYNC != 0,
        port_mode: capabilities & PORT_MODE != 0,
        preference: u16::from_be_bytes(preference),
    }
}

fn write_arp_nd(ArpNd { router, overrides, proxy, immutable }: ArpNd) -> [u8; 6] {
    let all = [(router, ROUTER), (overrides, OVERRIDE), (proxy, PROXY), (immutable, IMMUTABLE)];
    [flags(all), 0, 0, 0, 0, 0]
}

fn read_arp_nd([flags, ..]: [u8; 6]) -> ArpNd {
    ArpNd {
        router: flags & ROUTER != 0,
        overrides: flags & OVERRIDE != 0,
        proxy: flags & PROXY != 0,
        immutable: flags & IMMUTABLE != 0,
    }
}

/// Writes NTP's seconds, and the top 16 bits of its fraction (RFC 9722 §2.1).
fn write_time(time: SystemTime) -> [u8; 6] {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let [a, b, c, d] = (since.as_secs() as u32).wrapping_add(NTP_AT_UNIX_EPOCH).to_be_bytes();
    let [.., e, f] = ((u64::from(since.subsec_nanos()) << 16) / NANOSECONDS).to_be_bytes();
    [a, b, c, d, e, f]
}

fn read_time([seconds @ .., e, f]: [u8; 6]) -> SystemTime {
    let seconds = u32::from_be_bytes(seconds).wrapping_sub(NTP_AT_UNIX_EPOCH);
    // Round up, so that encoding the time again gives the same fraction.
    let nanoseconds = (u64::from(u16::from_be_bytes([e, f])) * NANOSECONDS).div_ceil(1 << 16);
    UNIX_EPOCH + Duration::from_secs(seconds.into()) + Duration::from_nanos(nanoseconds)
}
