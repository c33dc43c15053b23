//! The SIDs that other routers send.

use std::net::Ipv6Addr;

use super::bytes;
use crate::{
    bgp::{
        Codepoints, Decoder,
        attribute::{EXTENDED_COMMUNITIES, PMSI_TUNNEL, PREFIX_SID, frame},
        decoder::Usable,
        nlri::Received,
        route::Nlri,
        samples::{ESI, address, mac, multicast, per_es, per_evi, rd},
        sid::{Sid, write_l2_service},
    },
    encap::srv6::Behavior::{self, Dt2m, Dt2u, Dx2, Unknown},
};

const PLAIN: [u8; 6] = [32, 16, 16, 0, 0, 0];
const ARGUMENT: [u8; 6] = [32, 16, 16, 16, 0, 0];
const SERVICE: &str = "fc00:0:2:e001::";
const REROUTE: &str = "fc00:0:2:e001:aaaa::";

fn ip(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

fn sid(value: &str, behavior: u16, structure: [u8; 6]) -> Sid {
    Sid { value: ip(value), behavior, structure: Some(structure) }
}

fn service(sids: &[Sid]) -> Vec<u8> {
    frame(PREFIX_SID, &write_l2_service(sids))
}

/// The NLRI's label field is e00100.
fn decode(nlri: Nlri, attributes: &[u8]) -> Result<Usable, String> {
    let received = Received::new(nlri, ESI, 0xe0_0100);
    let mut decoder = Decoder::new(Codepoints::default());
    decoder.outcome(received, address(2).into(), attributes).map_err(|fault| fault.to_string())
}

fn label(nlri: Nlri, attributes: &[u8]) -> (Ipv6Addr, Behavior) {
    let label = decode(nlri, attributes).unwrap().attributes.label.unwrap().srv6().unwrap();
    (label.sid, label.behavior)
}

#[test]
fn a_service_sid_is_rebuilt_from_any_structure() {
    let cases = [
        (sid("fc00:0:2::", 23, [32, 16, 16, 0, 16, 48]), SERVICE, Dt2u),
        (sid("fc00:0:2::", 21, [48, 0, 16, 0, 16, 48]), SERVICE, Dx2),
        (sid("fc00:0:2:3:a000::", 22, [40, 24, 24, 0, 20, 68]), "fc00:0:2:3:ae00:1000::", Dx2),
        (sid("fc00::", 23, [64, 40, 24, 0, 24, 104]), "fc00::e0:100", Dt2u),
        (Sid { structure: None, ..sid(SERVICE, 23, PLAIN) }, SERVICE, Dt2u),
        (sid(SERVICE, 65, PLAIN), SERVICE, Dx2),
        (sid(SERVICE, 67, PLAIN), SERVICE, Dt2u),
        (sid(SERVICE, 68, PLAIN), SERVICE, Dt2m),
        (sid(SERVICE, 121, [32, 16, 16, 64, 0, 0]), SERVICE, Dx2),
        (sid(SERVICE, 123, [32, 16, 16, 64, 0, 0]), SERVICE, Dt2u),
        (sid(REROUTE, 24, ARGUMENT), SERVICE, Dt2m),
        (sid(SERVICE, 0xffff, PLAIN), SERVICE, Unknown),
    ];
    for (sid, value, behavior) in cases {
        assert_eq!(label(mac(2, 1).0, &service(&[sid])), (ip(value), behavior), "{sid:?}");
    }
}

#[test]
fn an_invalid_sid_is_ignored_and_alone_makes_the_route_unusable() {
    let cases = [
        (23, [64, 48, 17, 0, 0, 0], "128 bits"),
        (23, [32, 16, 32, 0, 25, 48], "more bits"),
        (23, [32, 16, 16, 0, 20, 44], "more bits"),
        (23, [32, 16, 16, 0, 16, 49], "offset"),
        (23, [32, 16, 16, 0, 0, 48], "offset"),
        (23, ARGUMENT, "argument"),
        (999, ARGUMENT, "argument"),
    ];
    for (behavior, structure, reason) in cases {
        let invalid = sid("fc00:0:9::", behavior, structure);
        let fault = decode(mac(2, 1).0, &service(&[invalid])).err().unwrap();
        assert!(fault.contains(reason), "{invalid:?}: {fault}");
        let three = service(&[invalid, sid(SERVICE, 23, PLAIN), sid("fc00:0:8::", 23, PLAIN)]);
        assert_eq!(label(mac(2, 1).0, &three), (ip(SERVICE), Dt2u));
    }
}

#[test]
fn only_the_first_l2_service_tlv_counts() {
    let tlv = |value| write_l2_service(&[sid(value, 23, PLAIN)]);
    let mut l3 = tlv("fc00:0:3::");
    l3[0] = 5;
    let all = [l3.clone(), bytes("630001 00"), tlv(SERVICE), tlv("fc00:0:4::")].concat();
    assert_eq!(label(mac(2, 1).0, &frame(PREFIX_SID, &all)), (ip(SERVICE), Dt2u));
    assert!(decode(mac(2, 1).0, &frame(PREFIX_SID, &l3)).is_err());
}

#[test]
fn a_reroute_sid_is_kept_only_as_the_service_sid_with_an_argument() {
    let (dt2u, dx2) = (sid(SERVICE, 23, PLAIN), sid(SERVICE, 21, PLAIN));
    let reroute = |value, behavior| sid(value, behavior, ARGUMENT);
    let transposed = vec![
        sid("fc00:0:2::", 23, [32, 16, 16, 0, 16, 48]),
        sid("fc00:0:2:0:aaaa::", 0x8000, [32, 16, 16, 16, 16, 48]),
    ];
    let cases = [
        (vec![dt2u, reroute(REROUTE, 0x8000)], None),
        (vec![reroute(REROUTE, 0x8001), dx2], None),
        (vec![sid(SERVICE, 67, PLAIN), reroute(REROUTE, 0x8000)], None),
        (vec![reroute(REROUTE, 0x8000)], None),
        (transposed, None),
        (vec![dt2u, reroute(REROUTE, 0x8001)], Some("another behaviour")),
        (vec![dx2, reroute(REROUTE, 0x8000)], Some("another behaviour")),
        (vec![dt2u, reroute("fc00:0:2:e002:aaaa::", 0x8000)], Some("more than the argument")),
        (vec![dt2u, reroute("fc00:0:2:e001:aaaa::1", 0x8000)], Some("more than the argument")),
        (vec![dt2u, reroute(SERVICE, 0x8000)], Some("zero")),
        (vec![reroute(SERVICE, 0x8000)], Some("zero")),
        (vec![dt2u, sid(REROUTE, 0x8000, [64, 48, 16, 16, 0, 0])], Some("128 bits")),
    ];
    for (sids, reason) in cases {
        let Usable { attributes, discarded } =
            decode(per_evi(2, 100, Dt2u).0, &service(&sids)).unwrap();
        assert_eq!(attributes.label.unwrap().sid(), Some(ip(SERVICE)), "{sids:?}");
        let kept = attributes.reroute_label.and_then(|label| label.sid());
        assert_eq!(kept, reason.is_none().then(|| ip(REROUTE)), "{sids:?}");
        assert!(discarded.unwrap_or("").contains(reason.unwrap_or("")), "{sids:?}: {discarded:?}");
    }
}

#[test]
fn a_reroute_sid_counts_only_under_its_codepoint_and_on_an_a_d_per_evi_route() {
    for (nlri, behavior) in [(per_evi(2, 100, Dt2u).0, 0x8002), (mac(2, 1).0, 0x8000)] {
        let sids = [sid(SERVICE, 23, PLAIN), sid(REROUTE, behavior, ARGUMENT)];
        assert_eq!(decode(nlri, &service(&sids)).unwrap().attributes.reroute_label, None);
    }
}

#[test]
fn a_multicast_route_is_transposed_into_its_pmsi_label() {
    let tunnel = frame(PMSI_TUNNEL, &bytes("00 06 e00700 20010db8000200000000000000000001"));
    let sids = service(&[sid("fc00:0:2::", 24, [32, 16, 16, 16, 16, 48])]);
    let found = label(multicast(2, rd(2, 1)).0, &[tunnel, sids].concat());
    assert_eq!(found, (ip("fc00:0:2:e007::"), Dt2m));
}

#[test]
fn an_a_d_per_es_route_gives_its_argument_whole_or_from_the_esi_label() {
    let cases = [
        (service(&[sid("::aaaa:0:0:0", 24, ARGUMENT)]), Some(0xaaaa)),
        (service(&[sid("::", 68, [32, 16, 16, 16, 16, 64])]), Some(0xbbbb)),
        (service(&[sid("::", 24, PLAIN)]), None),
        (Vec::new(), None),
    ];
    for (sids, value) in cases {
        let all = [frame(EXTENDED_COMMUNITIES, &bytes("0601 00 0000 bbbb00")), sids].concat();
        let attributes = decode(per_es(2).0, &all).unwrap().attributes;
        assert_eq!(
            attributes.esi_label.unwrap().split_horizon.argument.map(|argument| argument.value),
            value
        );
        assert_eq!(attributes.label, None);
    }
}
