//! IP prefix routes, and the second label of a MAC/IP route.

use super::{bytes, decode, encode};
use crate::{
    bgp::{
        Codepoints,
        attribute::{EXTENDED_COMMUNITIES, PREFIX_SID, frame, mp_reach},
        route::{Attributes, Update},
        samples::{ESI, address, edited, label, mac_ip, on, prefix},
    },
    encap::{Label, Transport, srv6::Behavior},
};

const VXLAN: &str = "030c000000000008";
const ROUTER_MAC: &str = "0603025300000001";

/// Decodes a route to 10.1.2.0/24 with this ESI, gateway and label.
fn read(fields: [&str; 3], communities: &str, more: &[u8]) -> Option<Attributes> {
    let [esi, gateway, label] = fields;
    let nlri =
        bytes(&format!("0522 0001c00002010064 {esi:0>20} 00000000 18 0a010200 {gateway} {label}"));
    let communities =
        frame(EXTENDED_COMMUNITIES, &bytes(&format!("0002fde800001388 {communities}")));
    let update = [&mp_reach(address(2).into(), &nlri)[..], &communities, more].concat();
    let (nlri, route) = decode(&update, Codepoints::default()).pop().unwrap();
    assert_eq!(nlri.to_string(), "[5][192.0.2.1:100][0][10.1.2.0/24]");
    route.as_deref().cloned()
}

#[test]
fn routes_for_a_vrf_come_back_as_they_were_sent_on_each_transport() {
    let sid = |behavior| Some(Label::Sid(label(2, behavior, 0)));
    let host = || mac_ip(2, 100, 1, Some([10, 1, 2, 3].into()));
    let with_labels = |transport, route: Update, label: Label| {
        edited(on(transport, route), |all| {
            all.vrf_label = Some(label);
            all.router_mac =
                (transport == Transport::Vxlan).then_some(sidestep_dataplane::wire::Mac([2; 6]));
        })
    };
    for route in [
        prefix(2, "10.1.2.0/24"),
        prefix(2, "0.0.0.0/0"),
        edited(prefix(2, "2001:db8:a::/64"), |all| all.vrf_label = sid(Behavior::Dt6)),
        edited(prefix(2, "10.1.2.0/24"), |all| all.gateway_ip = Some([10, 0, 0, 1].into())),
        edited(prefix(2, "10.1.2.0/24"), |all| all.esi = ESI),
        edited(host(), |all| all.vrf_label = sid(Behavior::Dt4)),
        edited(host(), |all| all.is_default_gateway = true),
        with_labels(Transport::Vxlan, host(), Label::Vni(5000)),
        with_labels(Transport::Mpls, host(), Label::Mpls(5000)),
        with_labels(Transport::Vxlan, prefix(2, "10.1.2.0/24"), Label::Vni(5000)),
        with_labels(Transport::MplsUdp, prefix(2, "::/0"), Label::Mpls(5000)),
    ] {
        assert_eq!(decode(&encode(&route, Codepoints::default()), Codepoints::default()), [route]);
    }
}

#[test]
fn a_prefix_route_needs_a_label_or_one_overlay_index() {
    let with_mac = format!("{VXLAN} {ROUTER_MAC}");
    let (no_gateway, gateway, no_label, label) = ("00000000", "0a000001", "000000", "001388");
    for (fields, communities, is_usable) in [
        (["", no_gateway, label], &*with_mac, true),
        (["", no_gateway, no_label], &with_mac, true),
        (["", gateway, no_label], VXLAN, true),
        (["11", no_gateway, no_label], &with_mac, true),
        (["", no_gateway, no_label], VXLAN, false),
        (["11", gateway, label], &with_mac, false),
        (["", no_gateway, label], &format!("{VXLAN} 0603010000000001"), false),
    ] {
        assert_eq!(read(fields, communities, &[]).is_some(), is_usable, "{fields:?} {communities}");
    }
}

#[test]
fn a_transposed_layer_3_sid_gets_its_function_from_the_label() {
    // uDT4, with 16 bits transposed at 48.
    let tlv = bytes(
        "050022 00 01001e 00 20010db8000200000000000000000000 00 003f 00 010006 20 10 10 00 10 30",
    );
    let route = read(["", "00000000", "e00401"], "", &frame(PREFIX_SID, &tlv)).unwrap();
    let sid = route.vrf_label.and_then(Label::srv6).unwrap();
    assert_eq!((sid.sid.to_string(), sid.behavior), ("2001:db8:2:e004::".into(), Behavior::Dt4));
    assert!(read(["", "00000000", "000000"], "", &frame(PREFIX_SID, &tlv)).is_none());
}
