//! The NLRIs of route types 1 to 5 (rfc7432bis §7, RFC 9136 §3.1).

use std::{iter, net::IpAddr};

use ipnet::IpNet;
use rustbgpd_wire::{
    DecodeError, EncodeError, EthernetSegmentIdentifier, EthernetTagId, EvpnEadPerEs,
    EvpnEadPerEvi, EvpnEs, EvpnImet, EvpnIpPrefixRoute, EvpnIpPrefixValue, EvpnMacIp, EvpnRoute,
    Ipv4Prefix, Ipv6Prefix, MacAddress, MplsLabel, RouteDistinguisher, decode_evpn_nlri,
    encode_evpn_nlri,
};
use sidestep_dataplane::wire::Mac;

use super::route::{Attributes, Esi, MAX_ET, Nlri, Rd};
use crate::encap::{Label, mpls};

/// The route types, with type 1 split into its two uses. Each reads its attributes differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    PerEs,
    PerEvi,
    MacIp,
    Multicast,
    Segment,
    Prefix,
}

impl Kind {
    pub fn of(nlri: &Nlri) -> Self {
        match nlri {
            Nlri::AutoDiscovery { tag: MAX_ET, .. } => Self::PerEs,
            Nlri::AutoDiscovery { .. } => Self::PerEvi,
            Nlri::MacIp { .. } => Self::MacIp,
            Nlri::Multicast { .. } => Self::Multicast,
            Nlri::Segment { .. } => Self::Segment,
            Nlri::Prefix { .. } => Self::Prefix,
        }
    }
}

/// An NLRI as it is on the wire. Beside the route's key, it has fields that do not identify the
/// route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Received {
    pub nlri: Nlri,
    pub fields: Fields,
}

/// Each is zero in a route that does not have it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Fields {
    /// The ESI of a MAC/IP or an IP prefix route.
    pub esi: Esi,
    /// The 24 bits of an A-D or a MAC/IP route's first label.
    pub label: u32,
    /// Those of a MAC/IP route's second label, or of an IP prefix route's only one.
    pub vrf_label: u32,
    pub gateway_ip: Option<IpAddr>,
}

impl Received {
    pub fn new(nlri: Nlri, esi: Esi, label_field: u32) -> Self {
        Self { nlri, fields: Fields { esi, label: label_field, ..Fields::default() } }
    }
}

/// Decodes each NLRI separately, so that a bad one affects no other. Skips the other route types.
pub(crate) fn decode(mut bytes: &[u8]) -> impl Iterator<Item = Result<Received, DecodeError>> {
    let each = iter::from_fn(move || {
        let length = bytes.get(1).map_or(0, |&length| usize::from(length));
        let (one, rest) = bytes.split_at_checked(2 + length).unwrap_or((bytes, &[]));
        bytes = rest;
        (!one.is_empty()).then_some(one)
    });
    each.filter(|one| matches!(one, [1..=5, ..])).filter_map(|one| {
        decode_evpn_nlri(one).map(|routes| routes.first().and_then(received)).transpose()
    })
}

fn received(route: &EvpnRoute) -> Option<Received> {
    let mut fields = Fields::default();
    let nlri = match *route {
        EvpnRoute::EadPerEs(EvpnEadPerEs { rd, esi, ethernet_tag, label })
        | EvpnRoute::EadPerEvi(EvpnEadPerEvi { rd, esi, ethernet_tag, label }) => {
            fields.label = label.0;
            Nlri::AutoDiscovery { rd: Rd(rd.0), esi: Esi(esi.0), tag: ethernet_tag.0 }
        }
        EvpnRoute::MacIp(EvpnMacIp { rd, esi, ethernet_tag, mac, ip, label1, label2 }) => {
            (fields.esi, fields.label) = (Esi(esi.0), label1.0);
            fields.vrf_label = label2.map_or(0, |label| label.0);
            Nlri::MacIp { rd: Rd(rd.0), tag: ethernet_tag.0, mac: Mac(mac.0), ip }
        }
        EvpnRoute::Imet(EvpnImet { rd, ethernet_tag, originator_ip: originator }) => {
            Nlri::Multicast { rd: Rd(rd.0), tag: ethernet_tag.0, originator }
        }
        EvpnRoute::Es(EvpnEs { rd, esi, originator_ip: originator }) => {
            Nlri::Segment { rd: Rd(rd.0), esi: Esi(esi.0), originator }
        }
        EvpnRoute::IpPrefix(EvpnIpPrefixRoute {
            rd,
            esi,
            ethernet_tag,
            prefix,
            gateway,
            label,
        }) => {
            (fields.esi, fields.vrf_label) = (Esi(esi.0), label.0);
            fields.gateway_ip = Some(gateway).filter(|gateway| !gateway.is_unspecified());
            let prefix = match prefix {
                EvpnIpPrefixValue::V4(prefix) => IpNet::new(prefix.addr.into(), prefix.len),
                EvpnIpPrefixValue::V6(prefix) => IpNet::new(prefix.addr.into(), prefix.len),
            };
            Nlri::Prefix { rd: Rd(rd.0), tag: ethernet_tag.0, prefix: prefix.ok()?.trunc() }
        }
        _ => return None,
    };
    Some(Received { nlri, fields })
}

fn label_field(label: Label) -> MplsLabel {
    // Routers mark a label in an NLRI as the bottom of its stack.
    MplsLabel(label.field() | u32::from(matches!(label, Label::Mpls(_))))
}

/// Without attributes it is for a withdrawal, in which only the route's key counts.
pub(crate) fn encode(nlri: &Nlri, attributes: Option<&Attributes>) -> Result<Vec<u8>, EncodeError> {
    let own_esi = attributes.map(|route| route.esi).unwrap_or_default();
    let label = attributes.and_then(|route| route.label).map(label_field);
    let label = label.unwrap_or(MplsLabel(mpls::field(mpls::IMPLICIT_NULL)));
    let vrf_label = attributes.and_then(|route| route.vrf_label).map(label_field);
    let route = match *nlri {
        Nlri::AutoDiscovery { rd, esi, tag: MAX_ET } => EvpnRoute::EadPerEs(EvpnEadPerEs {
            rd: RouteDistinguisher(rd.0),
            esi: EthernetSegmentIdentifier(esi.0),
            ethernet_tag: EthernetTagId::MAX_ET,
            label: MplsLabel(0),
        }),
        Nlri::AutoDiscovery { rd, esi, tag } => EvpnRoute::EadPerEvi(EvpnEadPerEvi {
            rd: RouteDistinguisher(rd.0),
            esi: EthernetSegmentIdentifier(esi.0),
            ethernet_tag: EthernetTagId(tag),
            // ES-Import makes it an A-D per I-SID route, which has label 0 (AC-DF draft §2.2.2).
            label: attributes.and_then(|route| route.es_import).map_or(label, |_| MplsLabel(0)),
        }),
        Nlri::MacIp { rd, tag, mac, ip } => EvpnRoute::MacIp(EvpnMacIp {
            rd: RouteDistinguisher(rd.0),
            esi: EthernetSegmentIdentifier(own_esi.0),
            ethernet_tag: EthernetTagId(tag),
            mac: MacAddress(mac.0),
            ip,
            label1: label,
            label2: vrf_label,
        }),
        Nlri::Multicast { rd, tag, originator } => EvpnRoute::Imet(EvpnImet {
            rd: RouteDistinguisher(rd.0),
            ethernet_tag: EthernetTagId(tag),
            originator_ip: originator,
        }),
        Nlri::Segment { rd, esi, originator } => EvpnRoute::Es(EvpnEs {
            rd: RouteDistinguisher(rd.0),
            esi: EthernetSegmentIdentifier(esi.0),
            originator_ip: originator,
        }),
        Nlri::Prefix { rd, tag, prefix } => {
            let (value, no_gateway) = match prefix {
                IpNet::V4(net) => (
                    EvpnIpPrefixValue::V4(Ipv4Prefix::new(net.addr(), net.prefix_len())),
                    [0u8; 4].into(),
                ),
                IpNet::V6(net) => (
                    EvpnIpPrefixValue::V6(Ipv6Prefix::new(net.addr(), net.prefix_len())),
                    [0u8; 16].into(),
                ),
            };
            EvpnRoute::IpPrefix(EvpnIpPrefixRoute {
                rd: RouteDistinguisher(rd.0),
                esi: EthernetSegmentIdentifier(own_esi.0),
                ethernet_tag: EthernetTagId(tag),
                prefix: value,
                gateway: attributes.and_then(|route| route.gateway_ip).unwrap_or(no_gateway),
                label: vrf_label.unwrap_or(MplsLabel(0)),
            })
        }
    };
    let mut bytes = Vec::with_capacity(64);
    encode_evpn_nlri(&[route], &mut bytes)?;
    Ok(bytes)
}
