//! gobgpd's watch gives paths only as protobuf messages. This file turns them back into BGP's
//! encodings, so that every route passes through the same decoder.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use prost::{
    Message,
    encoding::{decode_key, decode_varint},
};
use rustbgpd_wire::ExtendedCommunity;
use sidestep_dataplane::wire::Mac;

use super::{
    api::Version,
    proto::{self, List},
};
use crate::bgp::{
    attribute::{
        AS_PATH, EXTENDED_COMMUNITIES, LOCAL_PREF, MULTI_EXIT_DISC, ORIGIN, PMSI_TUNNEL,
        PREFIX_SID, frame,
    },
    nlri::Received,
    route::{Esi, Nlri, Rd},
    sid::{Sid, write_l2_service},
};

/// A message's name in version 3's `Any`, and its field in version 4's oneof.
type Name = (&'static str, u32);

const AUTO_DISCOVERY: Name = ("EVPNEthernetAutoDiscoveryRoute", 5);
const MAC_IP: Name = ("EVPNMACIPAdvertisementRoute", 6);
const MULTICAST: Name = ("EVPNInclusiveMulticastEthernetTagRoute", 7);
const SEGMENT: Name = ("EVPNEthernetSegmentRoute", 8);

const SHORT_ASN_RD: Name = ("RouteDistinguisherTwoOctetASN", 1);
const ADDRESS_RD: Name = ("RouteDistinguisherIPAddress", 2);
const LONG_ASN_RD: Name = ("RouteDistinguisherFourOctetASN", 3);

const ORIGIN_ATTRIBUTE: Name = ("OriginAttribute", 2);
const AS_PATH_ATTRIBUTE: Name = ("AsPathAttribute", 3);
const MED_ATTRIBUTE: Name = ("MultiExitDiscAttribute", 5);
const LOCAL_PREF_ATTRIBUTE: Name = ("LocalPrefAttribute", 6);
const MP_REACH: Name = ("MpReachNLRIAttribute", 12);
const COMMUNITIES: Name = ("ExtendedCommunitiesAttribute", 14);
const PMSI: Name = ("PmsiTunnelAttribute", 17);
const SERVICES: Name = ("PrefixSID", 23);

const SHORT_ASN_COMMUNITY: Name = ("TwoOctetAsSpecificExtended", 2);
const ADDRESS_COMMUNITY: Name = ("IPv4AddressSpecificExtended", 3);
const LONG_ASN_COMMUNITY: Name = ("FourOctetAsSpecificExtended", 4);
const ENCAPSULATION: Name = ("EncapExtended", 8);
const DEFAULT_GATEWAY: Name = ("DefaultGatewayExtended", 9);
const ESI_LABEL: Name = ("ESILabelExtended", 11);
const ES_IMPORT: Name = ("ESImportRouteTarget", 12);
const MAC_MOBILITY: Name = ("MacMobilityExtended", 13);

const L2_SERVICE: Name = ("SRv6L2ServiceTLV", 4);
const SID_INFORMATION: Name = ("SRv6InformationSubTLV", 1);
const SID_STRUCTURE: Name = ("SRv6StructureSubSubTLV", 1);

impl Version {
    /// Returns `None` for a route that is not of types 1 to 4.
    pub fn nlri(self, wrapped: &Bytes) -> Option<Received> {
        let only_key = |nlri| Received::new(nlri, Esi::default(), 0);
        if let Some(route) = self.open::<proto::MacIpRoute>(wrapped, MAC_IP) {
            let (rd, mac) = (self.rd(&route.rd)?, Mac(mac(&route.mac_address)?));
            let (tag, ip) = (route.ethernet_tag, route.ip_address.parse().ok());
            let (esi, label_field) = (esi(route.esi?)?, *route.labels.first()?);
            Some(Received::new(Nlri::MacIp { rd, tag, mac, ip }, esi, label_field))
        } else if let Some(route) = self.open::<proto::AutoDiscoveryRoute>(wrapped, AUTO_DISCOVERY)
        {
            let (rd, esi, tag) = (self.rd(&route.rd)?, esi(route.esi?)?, route.ethernet_tag);
            Some(Received::new(Nlri::AutoDiscovery { rd, esi, tag }, Esi::default(), route.label))
        } else if let Some(route) = self.open::<proto::MulticastRoute>(wrapped, MULTICAST) {
            let (rd, originator) = (self.rd(&route.rd)?, route.ip_address.parse().ok()?);
            Some(only_key(Nlri::Multicast { rd, tag: route.ethernet_tag, originator }))
        } else {
            let route = self.open::<proto::SegmentRoute>(wrapped, SEGMENT)?;
            let (rd, originator) = (self.rd(&route.rd)?, route.ip_address.parse().ok()?);
            Some(only_key(Nlri::Segment { rd, esi: esi(route.esi?)?, originator }))
        }
    }

    /// Returns the next hop, and the encoded attributes that our decoder reads. Returns `None` if
    /// the path came without attributes.
    pub fn attributes(self, wrapped: &[Bytes]) -> Option<(IpAddr, Vec<u8>)> {
        let reach: proto::MpReach = self.find(wrapped, MP_REACH)?;
        let next_hop = reach.next_hops.first()?.parse().ok()?;
        let mut bytes = self.preference(wrapped);
        let communities: List = self.find(wrapped, COMMUNITIES).unwrap_or_default();
        let communities = communities.items.iter().filter_map(|one| self.community(one));
        let communities: Vec<_> = communities.flatten().collect();
        if !communities.is_empty() {
            bytes.extend(frame(EXTENDED_COMMUNITIES, &communities));
        }
        if let Some(tunnel) = self.find::<proto::PmsiTunnel>(wrapped, PMSI) {
            let [_, a, b, c] = tunnel.label.to_be_bytes();
            let head = [tunnel.flags as u8, tunnel.r#type as u8, a, b, c];
            bytes.extend(frame(PMSI_TUNNEL, &[&head[..], &tunnel.id].concat()));
        }
        let services: List = self.find(wrapped, SERVICES).unwrap_or_default();
        if let Some(service) = self.find::<proto::ServiceTlv>(&services.items, L2_SERVICE) {
            let sids = service.sub_tlvs.values().flat_map(|list| &list.items);
            let sids: Vec<_> = sids.filter_map(|sid| self.sid(sid)).collect();
            bytes.extend(frame(PREFIX_SID, &write_l2_service(&sids)));
        }
        Some((next_hop, bytes))
    }

    /// Encodes ORIGIN, AS_PATH, MED and LOCAL_PREF.
    fn preference(self, wrapped: &[Bytes]) -> Vec<u8> {
        let number = |name| self.find::<proto::Number>(wrapped, name).map(|number| number.value);
        let path: proto::AsPath = self.find(wrapped, AS_PATH_ATTRIBUTE).unwrap_or_default();
        let segments = path.segments.iter().flat_map(|segment| {
            let numbers = segment.numbers.iter().flat_map(|number| number.to_be_bytes());
            [segment.r#type as u8, segment.numbers.len() as u8].into_iter().chain(numbers)
        });
        let attributes = [
            number(ORIGIN_ATTRIBUTE).map(|origin| frame(ORIGIN, &[origin as u8])),
            Some(frame(AS_PATH, &Vec::from_iter(segments))),
            number(MED_ATTRIBUTE).map(|med| frame(MULTI_EXIT_DISC, &med.to_be_bytes())),
            number(LOCAL_PREF_ATTRIBUTE).map(|pref| frame(LOCAL_PREF, &pref.to_be_bytes())),
        ];
        attributes.into_iter().flatten().flatten().collect()
    }

    fn rd(self, wrapped: &Bytes) -> Option<Rd> {
        let (layout, admin, assigned) =
            if let Some(rd) = self.open::<proto::AddressRd>(wrapped, ADDRESS_RD) {
                (1, rd.admin.parse::<Ipv4Addr>().ok()?.to_bits(), rd.assigned)
            } else if let Some(rd) = self.open::<proto::AsnRd>(wrapped, SHORT_ASN_RD) {
                (0, rd.admin, rd.assigned)
            } else {
                let rd = self.open::<proto::AsnRd>(wrapped, LONG_ASN_RD)?;
                (2, rd.admin, rd.assigned)
            };
        Some(Rd(administered([0, layout], layout, admin, assigned)))
    }

    fn community(self, wrapped: &Bytes) -> Option<[u8; 8]> {
        let specific = |layout, is_transitive: bool, sub_type: u32, admin, assigned| {
            let head = [layout, sub_type as u8];
            is_transitive.then(|| administered(head, layout, admin, assigned))
        };
        for (layout, name) in [(0, SHORT_ASN_COMMUNITY), (2, LONG_ASN_COMMUNITY)] {
            if let Some(one) = self.open::<proto::AsnCommunity>(wrapped, name) {
                return specific(layout, one.is_transitive, one.sub_type, one.asn, one.local_admin);
            }
        }
        if let Some(one) = self.open::<proto::AddressCommunity>(wrapped, ADDRESS_COMMUNITY) {
            let admin = one.address.parse::<Ipv4Addr>().ok()?.to_bits();
            return specific(1, one.is_transitive, one.sub_type, admin, one.local_admin);
        }
        let evpn = if let Some(one) = self.open::<proto::MacMobility>(wrapped, MAC_MOBILITY) {
            ExtendedCommunity::mac_mobility(one.is_sticky, one.sequence_num)
        } else if let Some(one) = self.open::<proto::EsiLabel>(wrapped, ESI_LABEL) {
            ExtendedCommunity::esi_label(one.is_single_active, one.label)
        } else if let Some(tunnel_type) = self.open::<proto::Number>(wrapped, ENCAPSULATION) {
            ExtendedCommunity::bgp_encapsulation(tunnel_type.value as u16)
        } else if self.open::<proto::Empty>(wrapped, DEFAULT_GATEWAY).is_some() {
            ExtendedCommunity::default_gateway()
        } else {
            let one = self.open::<proto::EsImport>(wrapped, ES_IMPORT)?;
            ExtendedCommunity::es_import_rt(mac(&one.es_import)?)
        };
        Some(evpn.as_u64().to_be_bytes())
    }

    fn sid(self, wrapped: &Bytes) -> Option<Sid> {
        let sid: proto::SidInformation = self.open(wrapped, SID_INFORMATION)?;
        // Use only the first SID Structure: version 3 misreads the next SID as a second one.
        let structure =
            sid.sub_sub_tlvs.values().find_map(|list| self.find(&list.items, SID_STRUCTURE));
        let structure = structure.map(|lengths: proto::SidStructure| {
            [
                lengths.locator_block_length as u8,
                lengths.locator_node_length as u8,
                lengths.function_length as u8,
                lengths.argument_length as u8,
                lengths.transposition_length as u8,
                lengths.transposition_offset as u8,
            ]
        });
        let value = <[u8; 16]>::try_from(&sid.sid[..]).ok()?.into();
        Some(Sid { value, behavior: sid.endpoint_behavior as u16, structure })
    }

    fn find<M: Message + Default>(self, wrapped: &[Bytes], name: Name) -> Option<M> {
        wrapped.iter().find_map(|one| self.open(one, name))
    }

    /// Unwraps a message of the named type. Returns `None` if the wrapper holds another type.
    fn open<M: Message + Default>(self, wrapped: &Bytes, (name, field): Name) -> Option<M> {
        let mut wrapped = wrapped.clone();
        let value = match self {
            Self::V3 => {
                let any = proto::Any::decode(wrapped).ok()?;
                any.type_url.strip_suffix(name.as_bytes())?.ends_with(b".").then_some(any.value)?
            }
            Self::V4 => {
                let (found, _) = decode_key(&mut wrapped).ok()?;
                let _length = decode_varint(&mut wrapped).ok()?;
                (found == field).then_some(wrapped)?
            }
        };
        M::decode(value).ok()
    }
}

/// Encodes an RD or a route target: two bytes of type, then one of the layouts of RFC 4364 §4.2.
fn administered([first, second]: [u8; 2], layout: u8, admin: u32, assigned: u32) -> [u8; 8] {
    let assigned_bits = if layout == 0 { 32 } else { 16 };
    let value = u64::from(admin) << assigned_bits | u64::from(assigned);
    let [_, _, a, b, c, d, e, f] = value.to_be_bytes();
    [first, second, a, b, c, d, e, f]
}

fn esi(esi: proto::Esi) -> Option<Esi> {
    [&[esi.r#type as u8], &esi.value[..]].concat().try_into().ok().map(Esi)
}

fn mac(text: &str) -> Option<[u8; 6]> {
    let bytes = text.split(':').map(|byte| u8::from_str_radix(byte, 16).ok());
    bytes.collect::<Option<Vec<_>>>()?.try_into().ok()
}
