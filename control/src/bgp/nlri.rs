//! The NLRIs of route types 1 to 4 (rfc7432bis §7).

use std::iter;

use rustbgpd_wire::{
    DecodeError, EncodeError, EthernetSegmentIdentifier, EthernetTagId, EvpnEadPerEs,
    EvpnEadPerEvi, EvpnEs, EvpnImet, EvpnMacIp, EvpnRoute, MacAddress, MplsLabel,
    RouteDistinguisher, decode_evpn_nlri, encode_evpn_nlri,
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
}

impl Kind {
    pub const COUNT: usize = Self::Segment as usize + 1;

    pub fn of(nlri: &Nlri) -> Self {
        match nlri {
            Nlri::AutoDiscovery { tag: MAX_ET, .. } => Self::PerEs,
            Nlri::AutoDiscovery { .. } => Self::PerEvi,
            Nlri::MacIp { .. } => Self::MacIp,
            Nlri::Multicast { .. } => Self::Multicast,
            Nlri::Segment { .. } => Self::Segment,
        }
    }
}

/// An NLRI as it is on the wire. Beside the route's key, it has fields that do not identify the
/// route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Received {
    pub nlri: Nlri,
    /// The ESI of a MAC/IP route. Zero for the other types.
    pub esi: Esi,
    /// The 24 bits of an A-D or a MAC/IP route's first label.
    pub label_field: u32,
}

/// Decodes each NLRI separately, so that a bad one affects no other. Skips the other route types.
pub(crate) fn decode(mut bytes: &[u8]) -> impl Iterator<Item = Result<Received, DecodeError>> {
    let each = iter::from_fn(move || {
        let length = bytes.get(1).map_or(0, |&length| usize::from(length));
        let (one, rest) = bytes.split_at_checked(2 + length).unwrap_or((bytes, &[]));
        bytes = rest;
        (!one.is_empty()).then_some(one)
    });
    each.filter(|one| matches!(one, [1..=4, ..])).filter_map(|one| {
        decode_evpn_nlri(one).map(|routes| routes.first().and_then(received)).transpose()
    })
}

fn received(route: &EvpnRoute) -> Option<Received> {
    let (nlri, esi, label_field) = match *route {
        EvpnRoute::EadPerEs(EvpnEadPerEs { rd, esi, ethernet_tag, label })
        | EvpnRoute::EadPerEvi(EvpnEadPerEvi { rd, esi, ethernet_tag, label }) => {
            let nlri = Nlri::AutoDiscovery { rd: Rd(rd.0), esi: Esi(esi.0), tag: ethernet_tag.0 };
            (nlri, Esi::default(), label.0)
        }
        EvpnRoute::MacIp(EvpnMacIp { rd, esi, ethernet_tag, mac, ip, label1, .. }) => {
            let nlri = Nlri::MacIp { rd: Rd(rd.0), tag: ethernet_tag.0, mac: Mac(mac.0), ip };
            (nlri, Esi(esi.0), label1.0)
        }
        EvpnRoute::Imet(EvpnImet { rd, ethernet_tag, originator_ip: originator }) => {
            (Nlri::Multicast { rd: Rd(rd.0), tag: ethernet_tag.0, originator }, Esi::default(), 0)
        }
        EvpnRoute::Es(EvpnEs { rd, esi, originator_ip: originator }) => {
            (Nlri::Segment { rd: Rd(rd.0), esi: Esi(esi.0), originator }, Esi::default(), 0)
        }
        _ => return None,
    };
    Some(Received { nlri, esi, label_field })
}

/// Without attributes it is for a withdrawal, in which only the route's key counts.
pub(crate) fn encode(nlri: &Nlri, attributes: Option<&Attributes>) -> Result<Vec<u8>, EncodeError> {
    let mac_esi = attributes.map(|route| route.esi).unwrap_or_default();
    let label = MplsLabel(match attributes.and_then(|route| route.label) {
        // Routers mark a label in an NLRI as the bottom of its stack.
        Some(label @ Label::Mpls(_)) => label.field() | 1,
        Some(label) => label.field(),
        None => mpls::field(mpls::IMPLICIT_NULL),
    });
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
            label,
        }),
        Nlri::MacIp { rd, tag, mac, ip } => EvpnRoute::MacIp(EvpnMacIp {
            rd: RouteDistinguisher(rd.0),
            esi: EthernetSegmentIdentifier(mac_esi.0),
            ethernet_tag: EthernetTagId(tag),
            mac: MacAddress(mac.0),
            ip,
            label1: label,
            label2: None,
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
    };
    let mut bytes = Vec::with_capacity(64);
    encode_evpn_nlri(&[route], &mut bytes)?;
    Ok(bytes)
}
