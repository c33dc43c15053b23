//! EVPN routes as the engine sees them: decoded, checked, and free of BGP's encodings.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::SystemTime,
};

use ipnet::IpNet;
use sidestep_dataplane::wire::Mac;
use smallvec::SmallVec;

use crate::encap::{Colors, Encap, Framing, Label, SplitHorizon, Transport};

/// The Ethernet Tag of an A-D per ES route.
pub(crate) const MAX_ET: u32 = u32::MAX;

/// An Ethernet segment identifier. It is zero for a single-homed site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Esi(pub [u8; 10]);

impl Esi {
    /// MAX-ESI, which the routes of an all-active B-MAC have (RFC 7623 §5.2).
    pub const MAX: Self = Self([0xff; 10]);

    /// Zero and all ones name no segment (rfc7432bis §5).
    pub fn is_reserved(self) -> bool {
        self == Self::default() || self == Self::MAX
    }

    /// Returns the ES-Import route target that is derived from this ESI (rfc7432bis §7.6).
    pub fn es_import(self) -> [u8; 6] {
        let [_, value @ .., _, _, _] = self.0;
        value
    }
}

/// A route distinguisher, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rd(pub [u8; 8]);

impl Rd {
    /// Returns the address in an RD of type 1, which is that of the PE whose route it is.
    pub fn address(self) -> Option<Ipv4Addr> {
        let [0, 1, address @ .., _, _] = self.0 else { return None };
        Some(address.into())
    }
}

/// A route target: the whole extended community, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RouteTarget(pub [u8; 8]);

/// What identifies a route (rfc7432bis §7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Nlri {
    /// Type 1: per ES if the tag is `MAX_ET`, and otherwise per EVI.
    AutoDiscovery { rd: Rd, esi: Esi, tag: u32 },
    /// Type 2.
    MacIp { rd: Rd, tag: u32, mac: Mac, ip: Option<IpAddr> },
    /// Type 3, for ingress replication.
    Multicast { rd: Rd, tag: u32, originator: IpAddr },
    /// Type 4.
    Segment { rd: Rd, esi: Esi, originator: IpAddr },
    /// Type 5 (RFC 9136 §3.1).
    Prefix { rd: Rd, tag: u32, prefix: IpNet },
}

impl Nlri {
    pub fn rd(&self) -> Rd {
        match *self {
            Self::AutoDiscovery { rd, .. }
            | Self::MacIp { rd, .. }
            | Self::Multicast { rd, .. }
            | Self::Segment { rd, .. }
            | Self::Prefix { rd, .. } => rd,
        }
    }

    pub fn originator(&self) -> Option<IpAddr> {
        match *self {
            Self::Multicast { originator, .. } | Self::Segment { originator, .. } => {
                Some(originator)
            }
            Self::AutoDiscovery { .. } | Self::MacIp { .. } | Self::Prefix { .. } => None,
        }
    }

    pub fn esi(&self) -> Option<Esi> {
        match *self {
            Self::AutoDiscovery { esi, .. } | Self::Segment { esi, .. } => Some(esi),
            Self::MacIp { .. } | Self::Multicast { .. } | Self::Prefix { .. } => None,
        }
    }

    /// MAC/IP and IP prefix routes come by the million. They count towards `route_limit`, and
    /// everywhere wait for the other routes, which are urgent.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::MacIp { .. } | Self::Prefix { .. })
    }
}

/// Everything in a route but its key. Routes with equal attributes may share one value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attributes {
    pub next_hop: IpAddr,
    pub route_targets: SmallVec<[RouteTarget; 1]>,
    /// The ESI of a MAC/IP or an IP prefix route, which is no part of its key. Zero for the other types.
    pub esi: Esi,
    /// The service label. A-D per EVI, MAC/IP and multicast routes must have one. An A-D per I-SID
    /// route has one only on SRv6, as the base of its Reroute SID.
    pub label: Option<Label>,
    /// The Reroute SID, redirect label or redirect VNI, which only an A-D per EVI route has.
    pub reroute_label: Option<Label>,
    /// The label of an IP-VRF: Label2 of a MAC/IP route, or the only one of an IP prefix route.
    pub vrf_label: Option<Label>,
    /// The gateway address of an IP prefix route, unless it is zero.
    pub gateway_ip: Option<IpAddr>,
    /// From the Router's MAC community (RFC 9135 §8.1).
    pub router_mac: Option<Mac>,
    pub encapsulations: Encapsulations,
    /// From the Color communities (RFC 9012 §4.3).
    pub colors: Colors,
    pub esi_label: Option<EsiLabel>,
    pub es_import: Option<[u8; 6]>,
    /// The route has the Default Gateway community (rfc7432bis §7.8).
    pub is_default_gateway: bool,
    pub mobility: Option<Mobility>,
    pub layer2: Option<Layer2>,
    /// A route that repeats this community counts as having none (RFC 8584 §2.2).
    pub df_election: Option<DfElection>,
    pub arp_nd: Option<ArpNd>,
    /// The Service Carving Time of RFC 9722.
    pub carving_time: Option<SystemTime>,
    pub preference: Preference,
}

impl Attributes {
    pub fn new(next_hop: IpAddr) -> Self {
        Self {
            next_hop,
            route_targets: SmallVec::new(),
            esi: Esi::default(),
            label: None,
            reroute_label: None,
            vrf_label: None,
            gateway_ip: None,
            router_mac: None,
            encapsulations: Encapsulations::default(),
            colors: Colors::default(),
            esi_label: None,
            es_import: None,
            is_default_gateway: false,
            mobility: None,
            layer2: None,
            df_election: None,
            arp_nd: None,
            carving_time: None,
            preference: Preference::default(),
        }
    }

    /// Returns how frames are sent to the route's service label.
    pub fn encap(&self) -> Option<Encap> {
        Some(self.label?.encap(self.next_hop).colored(self.colors))
    }

    /// Returns how packets are sent to the route's VRF label.
    pub fn vrf_encap(&self) -> Option<Encap> {
        Some(self.vrf_label?.encap(self.next_hop).colored(self.colors))
    }

    /// Returns whether a service on this transport can send to the route's label. A route that names
    /// no encapsulation is for whichever form of MPLS the service has (RFC 8365 §6).
    pub fn is_for(&self, transport: Transport) -> bool {
        match self.label.or(self.vrf_label).or(self.reroute_label) {
            None => false,
            Some(Label::Sid(_)) => transport == Transport::Srv6,
            Some(Label::Vni(_)) => transport == Transport::Vxlan,
            Some(Label::Mpls(_)) => {
                transport.is_mpls()
                    && (self.encapsulations.is_empty() || self.encapsulations.has(transport))
            }
        }
    }

    pub fn transport(&self) -> Option<Transport> {
        let labelled = [Transport::Srv6, Transport::Vxlan, Transport::Mpls, Transport::MplsUdp];
        let mut usable = labelled.into_iter().filter(|&transport| self.is_for(transport));
        usable.next().or(self.encapsulations.iter().next())
    }

    /// Returns whether this A-D per ES route is for a segment with SRv6 services.
    pub fn has_per_es_sid(&self) -> bool {
        self.encapsulations.is_empty()
            || self.esi_label.is_some_and(|label| label.split_horizon.argument.is_some())
    }

    /// Without the MAC Mobility community, a route has sequence number zero.
    pub fn mobility(&self) -> Mobility {
        self.mobility.unwrap_or_default()
    }
}

/// An advertisement of a route, or with `None` its withdrawal.
pub(crate) type Update = (Nlri, Option<Arc<Attributes>>);

/// The transports that a route's Encapsulation communities name (RFC 9012 §4.1). SRv6 has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Encapsulations(u8);

impl Encapsulations {
    pub fn has(self, transport: Transport) -> bool {
        self.0 & 1 << transport as u8 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Transport> {
        let all = [Transport::Vxlan, Transport::Mpls, Transport::MplsUdp];
        all.into_iter().filter(move |&transport| self.has(transport))
    }
}

impl FromIterator<Transport> for Encapsulations {
    fn from_iter<I: IntoIterator<Item = Transport>>(transports: I) -> Self {
        let named = transports.into_iter().filter(|&transport| transport != Transport::Srv6);
        Self(named.fold(0, |all, transport| all | 1 << transport as u8))
    }
}

/// The ESI Label community of an A-D per ES route (rfc7432bis §7.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EsiLabel {
    pub redundancy: Redundancy,
    pub split_horizon: SplitHorizon,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(clippy::enum_variant_names, reason = "they are the protocol's names")]
pub(crate) enum Redundancy {
    AllActive,
    SingleActive,
    SingleFlowActive,
}

impl Redundancy {
    pub fn name(self) -> &'static str {
        match self {
            Self::AllActive => "all-active",
            Self::SingleActive => "single-active",
            Self::SingleFlowActive => "single-flow-active",
        }
    }
}

/// The MAC Mobility community (rfc7432bis §7.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Mobility {
    pub sticky: bool,
    pub sequence: u32,
}

/// Whether sequence number `a` comes after `b`. Only the lowest numbers count as having wrapped
/// past the highest (rfc7432bis §15), so anywhere else this agrees with routers that never wrap.
pub(crate) fn is_later(a: u32, b: u32) -> bool {
    const MARGIN: u32 = 1 << 16;
    let has_wrapped = |new, old| new < MARGIN && old > u32::MAX - MARGIN;
    has_wrapped(a, b) || a > b && !has_wrapped(b, a)
}

pub(crate) fn later(a: u32, b: u32) -> u32 {
    if is_later(a, b) { a } else { b }
}

/// The attributes by which BGP ranks any route (RFC 4271 §9.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Preference {
    pub local_pref: u32,
    pub as_path_length: u16,
    pub origin: u8,
    /// The first AS in the path, or zero for a route from our own AS.
    pub neighbor_as: u32,
    pub med: u32,
}

impl Default for Preference {
    /// The values that the route server gives our own routes.
    fn default() -> Self {
        Self { local_pref: 100, as_path_length: 0, origin: 0, neighbor_as: 0, med: 0 }
    }
}

/// The Layer 2 Attributes community (RFC 8214 §3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Layer2 {
    pub primary: bool,
    pub backup: bool,
    /// The C and F flags, which mean something only with MPLS (rfc7432bis §7.11).
    pub control_word: bool,
    pub flow_label: bool,
    /// Zero means that the other end should not check the MTU.
    pub mtu: u16,
}

impl Layer2 {
    /// Returns the C and F flags of a service, and nothing else.
    pub fn of(framing: Framing) -> Self {
        Self {
            control_word: framing.control_word,
            flow_label: framing.flow_label,
            ..Self::default()
        }
    }

    /// If these flags differ from a service's, returns the key that would have to change. Neither end
    /// could then read the other's frames (rfc7432bis §7.11.2).
    pub fn disagreement_with(self, framing: Framing) -> Option<&'static str> {
        let flow_label = (self.flow_label != framing.flow_label).then_some("flow_label");
        (self.control_word != framing.control_word).then_some("control_word").or(flow_label)
    }
}

/// The DF Election community (RFC 8584 §2.2), with the capabilities of RFC 9785, 9722 and 9786.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DfElection {
    pub algorithm: Algorithm,
    pub dont_preempt: bool,
    pub ac_df: bool,
    pub time_sync: bool,
    pub port_mode: bool,
    pub preference: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    Modulo,
    Hrw,
    HighestPreference,
    LowestPreference,
    Unknown(u8),
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Modulo => "modulo",
            Self::Hrw => "hrw",
            Self::HighestPreference => "highest-preference",
            Self::LowestPreference => "lowest-preference",
            Self::Unknown(_) => "unknown-algorithm",
        }
    }
}

/// The ARP/ND community (RFC 9047 §2), with the P flag of draft-rbickhart-evpn-ip-mac-proxy-adv §4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ArpNd {
    pub router: bool,
    pub overrides: bool,
    pub proxy: bool,
    pub immutable: bool,
}

impl fmt::Display for Esi {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl fmt::Display for Rd {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [_, kind, value @ ..] = self.0;
        write_administered(out, kind, value)
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [kind, _, value @ ..] = self.0;
        write_administered(out, kind, value)
    }
}

/// Prints an RD or a route target. Both have the three layouts of RFC 4364 §4.2.
fn write_administered(
    out: &mut fmt::Formatter,
    kind: u8,
    [a, b, c, d, e, f]: [u8; 6],
) -> fmt::Result {
    let short = u16::from_be_bytes([e, f]);
    match kind {
        0 => write!(out, "{}:{}", u16::from_be_bytes([a, b]), u32::from_be_bytes([c, d, e, f])),
        1 => write!(out, "{}:{short}", Ipv4Addr::new(a, b, c, d)),
        _ => write!(out, "{}:{short}", u32::from_be_bytes([a, b, c, d])),
    }
}

impl fmt::Display for Nlri {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AutoDiscovery { rd, esi, tag: MAX_ET } => write!(out, "[1][{rd}][{esi}]"),
            Self::AutoDiscovery { rd, esi, tag } => write!(out, "[1][{rd}][{esi}][{tag}]"),
            Self::MacIp { rd, tag, mac, ip: None } => write!(out, "[2][{rd}][{tag}][{mac}]"),
            Self::MacIp { rd, tag, mac, ip: Some(ip) } => {
                write!(out, "[2][{rd}][{tag}][{mac}][{ip}]")
            }
            Self::Multicast { rd, tag, originator } => {
                write!(out, "[3][{rd}][{tag}][{originator}]")
            }
            Self::Segment { rd, esi, originator } => write!(out, "[4][{rd}][{esi}][{originator}]"),
            Self::Prefix { rd, tag, prefix } => write!(out, "[5][{rd}][{tag}][{prefix}]"),
        }
    }
}
