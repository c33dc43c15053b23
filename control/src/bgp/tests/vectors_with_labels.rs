//! Other implementations' routes for VXLAN and MPLS, in the folder that SIDESTEP_VECTORS names.

use std::process::Command;

use rustbgpd_wire::constants::attr_type::MP_UNREACH_NLRI;
use sidestep_dataplane::wire::{Mac, pbb};

use super::{
    bytes, decode,
    tshark::run,
    vectors::{lines, path, routes},
};
use crate::{
    bgp::{
        Codepoints, Decoder,
        attribute::{self, EVPN},
        nlri, opaque,
        route::{Layer2, Nlri, Redundancy, Update},
        samples::ESI,
    },
    encap::{
        Label::{Mpls, Vni},
        Transport, mpls,
    },
};

/// Returns the path attributes of each UPDATE in the frames that a filter of tshark's picks.
fn updates(name: &str, filter: &str) -> Vec<Vec<u8>> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(path(name)).args(["-T", "fields", "-e", "tcp.payload", "-Y"]);
    let stream = bytes(&run(tshark.arg(format!("bgp.type == 2 && {filter}"))).unwrap());
    let (mut rest, mut all) = (&stream[..], Vec::new());
    while !rest.is_empty() {
        let message = rest.split_off(..u16::from_be_bytes([rest[16], rest[17]]).into()).unwrap();
        all.extend((message[18] == 2).then(|| message[23..].to_vec()));
    }
    all
}

/// Fails if we would refuse any of the routes, or take one for anything but VXLAN.
fn advertised(name: &str, filter: &str) -> Vec<Update> {
    let all = updates(name, filter).into_iter();
    let routes: Vec<_> = all.flat_map(|update| decode(&update, Codepoints::default())).collect();
    for (nlri, route) in &routes {
        assert_eq!(route.as_ref().and_then(|it| it.transport()), Some(Transport::Vxlan), "{nlri}");
    }
    routes
}

fn withdrawn(name: &str, filter: &str) -> Vec<Nlri> {
    let mut decoder = Decoder::new(Codepoints::default());
    let mut all = Vec::new();
    for update in updates(name, filter) {
        let lists = attribute::each(&update).filter(|&(code, _)| code == MP_UNREACH_NLRI);
        let lists = lists.filter_map(|(_, (_, value))| value.strip_prefix(&EVPN));
        all.extend(lists.flat_map(|list| decoder.nlris(list)).map(|received| received.nlri));
    }
    all
}

/// As in "[3][10.0.0.1:111][0][10.0.0.1] 10.0.0.1 vni 1 100:111".
fn described((nlri, route): &Update) -> String {
    let route = route.as_ref().unwrap();
    let targets = route.route_targets.iter().map(ToString::to_string);
    let parts = [nlri.to_string()].into_iter().chain(route.encap().map(|encap| encap.to_string()));
    Vec::from_iter(parts.chain(targets)).join(" ")
}

/// Returns the label fields of the NLRIs in a list, as a route server and a border read them.
fn label_fields(nlris: &[u8]) -> Vec<Vec<u32>> {
    let number = |&[a, b, c]: &[u8; 3]| u32::from_be_bytes([0, a, b, c]);
    let all = opaque::Nlri::read_all(nlris).unwrap().into_iter();
    all.map(|mut nlri| nlri.label_fields().iter().map(number).collect()).collect()
}

#[test]
fn frrs_routes_for_irb_give_the_vnis_of_their_bridge_and_their_vrf() {
    let name = "frr-vxlan-irb.pcap";
    let (prefixes, all): (Vec<_>, Vec<_>) =
        advertised(name, "frame").into_iter().partition(|it| matches!(it.0, Nlri::Prefix { .. }));
    assert!(all.len() == 18 && prefixes.len() >= 2);
    for route in prefixes.iter().flat_map(|route| &route.1) {
        assert!(route.vrf_label == Some(Vni(5000)) && route.router_mac.is_some(), "{route:?}");
    }
    for route in all.iter().flat_map(|route| &route.1) {
        let Some(Vni(vni @ (100 | 200))) = route.label else { panic!("{route:?}") };
        assert!(
            route.route_targets.iter().any(|target| target.to_string() == format!("65000:{vni}"))
        );
    }
    assert_eq!(all.iter().flat_map(|it| &it.1).filter(|it| it.is_default_gateway).count(), 6);
    let [host] = &advertised(name, "frame.number == 66")[..] else { panic!() };
    let expected = "[02:00:00:00:02:03][203.0.113.13] 192.0.2.2 vni 200 65000:200 65000:5000";
    assert!(described(host).ends_with(expected), "{}", described(host));

    assert_eq!(host.1.as_ref().unwrap().vrf_label, Some(Vni(5000)));

    // A route server and a border find the same fields.
    for (frame, expected) in [(66, &[&[200, 5000][..]][..]), (31, &[&[5000], &[5000]])] {
        let updates = updates(name, &format!("frame.number == {frame}"));
        let lists = updates.iter().flat_map(|update| attribute::each(update));
        let lists = lists.filter_map(|(_, (_, value))| attribute::read_mp_reach(value));
        let fields: Vec<_> = lists.flat_map(|(_, nlris)| label_fields(nlris)).collect();
        assert_eq!(fields[..expected.len()], *expected);
    }
}

#[test]
fn sr_linuxs_routes_give_their_vni_and_route_target() {
    let all =
        ["imet", "mac"].map(|kind| advertised(&format!("srlinux-vxlan-{kind}.pcapng"), "frame"));
    let mut all: Vec<_> = all.iter().flatten().map(described).collect();
    all.sort();
    let expected = [
        "[2][10.0.0.1:111][0][00:c1:ab:00:00:01] 10.0.0.1 vni 1 100:111",
        "[2][10.0.0.2:111][0][00:c1:ab:00:00:02] 10.0.0.2 vni 1 100:111",
        "[3][10.0.0.1:111][0][10.0.0.1] 10.0.0.1 vni 1 100:111",
        "[3][10.0.0.2:111][0][10.0.0.2] 10.0.0.2 vni 1 100:111",
    ];
    assert_eq!(all, expected);
}

#[test]
fn a_move_gives_its_sequence_numbers_and_withdrawals_with_label_zero_are_read() {
    let name = "bgp-vxlan-mac-move.pcap";
    let mac = |nlri| if let Nlri::MacIp { mac, .. } = nlri { mac.to_string() } else { panic!() };
    let moves = advertised(name, "frame").into_iter().map(|(nlri, route)| {
        let route = route.unwrap();
        format!("{} {} {}", mac(nlri), route.encap().unwrap(), route.mobility().sequence)
    });
    let second = "02:00:00:03:1b:94 172.21.64.20 vni 3 46";
    assert_eq!(Vec::from_iter(moves), ["02:00:00:02:1b:94 172.21.64.20 vni 2 1", second, second]);
    let gone = withdrawn(name, "frame").into_iter().map(mac);
    assert_eq!(Vec::from_iter(gone), ["02:00:00:02:1b:94", "02:00:00:03:1b:94"]);
}

#[test]
fn frrs_multihoming_and_ipv6_routes_are_usable() {
    let name = "frr-10.7-multihoming-bond.pcap";
    let all = advertised(name, "frame");
    let count = |pick: fn(&Update) -> bool| all.iter().filter(|route| pick(route)).count();
    assert_eq!(count(|route| matches!(route.0, Nlri::Segment { .. })), 3);
    let modes = all.iter().flat_map(|route| route.1.as_ref()?.esi_label);
    assert_eq!(Vec::from_iter(modes.map(|label| label.redundancy)), [Redundancy::AllActive; 3]);
    for route in all.iter().flat_map(|route| &route.1) {
        assert!(route.label.is_none_or(|label| label == Vni(100)) && route.reroute_label.is_none());
    }
    assert_eq!(withdrawn(name, "frame.number == 450").len(), 3);

    let all = advertised("frr-10.7-vxlan6.pcap", "frame.number <= 33");
    let mut ends: Vec<_> = all.iter().flat_map(|it| it.1.as_ref()?.encap()).collect();
    ends.dedup();
    let ends = Vec::from_iter(ends.iter().map(ToString::to_string));
    assert_eq!(ends, ["2001:db8:f::2 vni 100", "2001:db8:f::1 vni 100"]);
}

#[test]
fn real_routers_mpls_nlris_give_their_labels_whatever_the_lowest_bit() {
    let (esi, host) = ("00:11:11:11:11:11:11:11:11:11", "[2][200:50][0][00:81:c4:bc:77:8a]");
    let expected = [
        "[3][200:50][0][172.31.101.6] None".to_owned(),
        format!("{host} Some(101015)"),
        format!("[1][200:50][{esi}][0] Some(101019)"),
        format!("[4][172.31.101.6:0][{esi}][172.31.101.6] None"),
        format!("{host}[10.10.10.1] Some(101015)"),
        format!("{host} Some(101015)"),
        "[5][10.34.4.1:3][0][10.10.10.0/24] None".to_owned(),
        "[5][10.34.4.1:3][0][20.20.20.0/24] None".to_owned(),
        "[5][10.34.4.1:3][0][2001:db8:0:b::/64] None".to_owned(),
    ];
    let lines = lines("evpn-mpls-nlri.hex");
    let all = Vec::from_iter(lines.iter().flat_map(|line| nlri::decode(line)).map(Result::unwrap));
    let read = all.iter().map(|it| format!("{} {:?}", it.nlri, mpls::in_field(it.fields.label)));
    assert_eq!(Vec::from_iter(read), expected);
    assert_eq!(all[4].fields.esi.to_string(), "00:00:10:00:00:00:00:00:00:10");
    let vrf_labels = all.iter().filter_map(|it| mpls::in_field(it.fields.vrf_label));
    assert_eq!(Vec::from_iter(vrf_labels), [101_009, 63, 63, 63]);
    let fields = Vec::from_iter(lines[4..].iter().flat_map(|line| label_fields(line)));
    assert_eq!(fields, [&[0x18a971, 0x18a911][..], &[0x18a971], &[0x3fc], &[0x3fc], &[0x3fc]]);
}

#[test]
fn constructed_updates_give_their_redirect_label_and_vni() {
    let routes = routes("constructed-erl-updates.hex");
    let expected = [(Mpls(24_001), Mpls(24_002), false), (Vni(10_100), Vni(0xf0_0001), true)];
    for ((nlri, route), (label, redirect, primary)) in routes.iter().zip(expected) {
        assert_eq!(nlri.to_string(), format!("[1][192.0.2.2:100][{ESI}][0]"));
        let route = route.as_ref().unwrap();
        assert_eq!((route.label, route.reroute_label), (Some(label), Some(redirect)));
        assert_eq!(route.layer2, Some(Layer2 { primary, backup: !primary, ..Layer2::default() }));
    }
    // The third is an A-D per I-SID route, which has ES-Import and no label.
    let (nlri, route) = (routes[2].0, routes[2].1.as_ref().unwrap());
    assert_eq!(nlri.to_string(), format!("[1][192.0.2.2:100][{ESI}][70000]"));
    assert_eq!((route.label, route.es_import), (None, nlri.esi().map(|esi| esi.es_import())));
}

#[test]
fn another_switchs_backbone_frames_read_as_tshark_reads_them() {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(path("pbb.pcap")).args(["-Tfields", "-Eoccurrence=f"]);
    let theirs =
        run(tshark.args(["-eeth.dst", "-eeth.src", "-eieee8021ah.isid", "-eieee8021ah.cdst"]))
            .unwrap();
    let (file, mut ours) = (std::fs::read(path("pbb.pcap")).unwrap(), String::new());
    let mut records = &file[24..];
    while let Some(head) = records.split_off(..16) {
        let length = u32::from_le_bytes(head[8..12].try_into().unwrap());
        let (header, customer) =
            pbb::Header::parse(records.split_off(..length as usize).unwrap()).unwrap();
        let host = Mac(*customer.first_chunk().unwrap());
        ours += &format!("{}\t{}\t{}\t{host}\n", header.destination, header.source, header.isid);
    }
    assert_eq!((ours.lines().count(), ours), (12, theirs));
}
