//! Routes with VNIs and MPLS labels.

use super::{bytes, decode, encode};
use crate::{
    bgp::{
        Codepoints, Decoder,
        attribute::{EXTENDED_COMMUNITIES, frame},
        nlri::Received,
        route::{Esi, Layer2},
        samples::{edited, every_type, on, per_evi},
    },
    encap::{
        Label::{self, Mpls, Vni},
        Transport,
        srv6::Behavior,
    },
};

const VXLAN: &str = "030c000000000008";

#[test]
fn every_route_decodes_to_what_was_encoded_on_each_transport() {
    let layer2 = [(true, false), (false, true)].map(|(control_word, flow_label)| {
        let flags = Layer2 { control_word, flow_label, ..Layer2::default() };
        edited(per_evi(2, 200, Behavior::Dx2), |all| all.layer2 = Some(flags))
    });
    for transport in [Transport::Vxlan, Transport::Mpls, Transport::MplsUdp] {
        for route in every_type(2).into_iter().chain(layer2.clone()) {
            let (route, codepoints) = (on(transport, route), Codepoints::default());
            assert_eq!(decode(&encode(&route, codepoints), codepoints), [route]);
        }
    }
}

/// Returns the service and the redirect label of an A-D per EVI route, if it is usable.
fn labels(label_field: u32, communities: &str) -> Option<(Label, Option<Label>)> {
    let nlri = per_evi(2, 100, Behavior::Dt2u).0;
    let received = Received::new(nlri, Esi::default(), label_field);
    let attribute = frame(EXTENDED_COMMUNITIES, &bytes(&format!("0002fde800000064 {communities}")));
    let mut decoder = Decoder::new(Codepoints::default());
    let route = decoder.route(received, [192, 0, 2, 2].into(), &attribute).1?;
    Some((route.label.unwrap(), route.reroute_label))
}

#[test]
fn a_label_is_the_top_20_bits_of_its_field_and_a_vni_is_all_24() {
    let redirect = "0601000000 123451";
    assert_eq!(labels(0xabcde1, redirect), Some((Mpls(0xabcde), Some(Mpls(0x12345)))));
    let on_vxlan = labels(0xabcde1, &format!("{redirect} {VXLAN}"));
    assert_eq!(on_vxlan, Some((Vni(0xabcde1), Some(Vni(0x123451)))));
}

#[test]
fn a_redirect_label_that_is_absent_reserved_or_the_services_own_is_none() {
    for field in ["000000", "000031", "000640"] {
        assert_eq!(labels(0x641, &format!("0601000000 {field}")), Some((Mpls(100), None)));
    }
    for field in ["000000", "000064"] {
        assert_eq!(labels(100, &format!("0601000000 {field} {VXLAN}")), Some((Vni(100), None)));
    }
}

#[test]
fn a_reserved_label_or_an_unknown_encapsulation_withdraws_the_route() {
    let (nvgre, geneve) = ("030c000000000009", "030c000000000013");
    assert_eq!([labels(0, ""), labels(0xf1, ""), labels(0x641, nvgre)], [None; 3]);
    assert_eq!(labels(100, &format!("{geneve} {VXLAN}")), Some((Vni(100), None)));
}

#[test]
fn es_import_excuses_no_missing_label_in_a_route_that_has_a_route_target() {
    assert_eq!(labels(0, "0602 112233445566"), None);
}
