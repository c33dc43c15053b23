//! Communities, NLRIs and next hops, against bytes written out from the RFCs' figures.

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use sidestep_dataplane::wire::Mac;

use super::{bytes, decode, encode};
use crate::{
    bgp::{
        Codepoints, Decoder, Encoder, MAX_CACHED,
        attribute::{self, EXTENDED_COMMUNITIES, frame},
        communities,
        nlri::{self, Kind, Received},
        route::{
            Algorithm, ArpNd, Attributes, DfElection, Esi, EsiLabel, Layer2, Mobility, Nlri,
            Redundancy, RouteTarget, Update,
        },
        samples::{ESI, address, edited, mac, moved, multicast, per_es, per_evi, rd, segment},
    },
    encap::srv6::Behavior,
};

const MODULO: DfElection = DfElection {
    algorithm: Algorithm::Modulo,
    dont_preempt: false,
    ac_df: false,
    time_sync: false,
    port_mode: false,
    preference: 0,
};

fn with(fill: impl FnOnce(&mut Attributes)) -> Attributes {
    let mut attributes = Attributes::new(address(1).into());
    fill(&mut attributes);
    attributes
}

fn read(text: &str, kind: Kind) -> Result<Attributes, &'static str> {
    let mut attributes = with(|_| {});
    communities::decode(bytes(text).as_chunks().0, kind, &mut attributes).map(|_| attributes)
}

#[test]
fn each_community_has_its_bits() {
    let mode = |redundancy| {
        with(|all| all.esi_label = Some(EsiLabel { redundancy, split_horizon: Default::default() }))
    };
    let layer2 = |primary, backup| {
        with(|all| all.layer2 = Some(Layer2 { primary, backup, mtu: 1500, ..Layer2::default() }))
    };
    let election = |election| with(|all| all.df_election = Some(election));
    let arp_nd = |flags| with(|all| all.arp_nd = Some(flags));
    let time = |ms| with(|all| all.carving_time = Some(UNIX_EPOCH + Duration::from_millis(ms)));
    let target = RouteTarget([0, 2, 0xfd, 0xe8, 0, 0, 0, 100]);
    let (none, highest) = (ArpNd::default(), Algorithm::HighestPreference);
    let cases = [
        ("0002 fde8 00000064", with(|all| all.route_targets.push(target))),
        (
            "0600 01 00 00000107",
            with(|all| all.mobility = Some(Mobility { sticky: true, sequence: 263 })),
        ),
        ("0601 00 0000 000030", mode(Redundancy::AllActive)),
        ("0601 01 0000 000030", mode(Redundancy::SingleActive)),
        ("0601 02 0000 000030", mode(Redundancy::SingleFlowActive)),
        ("0602 112233445566", with(|all| all.es_import = Some(ESI.es_import()))),
        ("0604 0002 05dc 0000", layer2(true, false)),
        ("0604 0001 05dc 0000", layer2(false, true)),
        ("0606 00 4000 00 0000", election(DfElection { ac_df: true, ..MODULO })),
        ("0606 00 1000 00 0000", election(DfElection { time_sync: true, ..MODULO })),
        ("0606 00 0400 00 0000", election(DfElection { port_mode: true, ..MODULO })),
        ("0606 00 8000 00 0000", election(DfElection { dont_preempt: true, ..MODULO })),
        ("0606 01 0000 00 0000", election(DfElection { algorithm: Algorithm::Hrw, ..MODULO })),
        (
            "0606 02 0000 00 7fff",
            election(DfElection { algorithm: highest, preference: 32767, ..MODULO }),
        ),
        (
            "0606 03 0000 00 0000",
            election(DfElection { algorithm: Algorithm::LowestPreference, ..MODULO }),
        ),
        ("0608 01 0000000000", arp_nd(ArpNd { router: true, ..none })),
        ("0608 02 0000000000", arp_nd(ArpNd { overrides: true, ..none })),
        ("0608 04 0000000000", arp_nd(ArpNd { proxy: true, ..none })),
        ("0608 08 0000000000", arp_nd(ArpNd { immutable: true, ..none })),
        ("060f 83aa7e81 8000", time(1500)),
        // NTP's second era begins in 2036.
        ("060f 00000000 0000", time(2_085_978_496_000)),
    ];
    for (text, attributes) in cases {
        assert_eq!(communities::encode(&attributes), bytes(text), "{text}");
        assert_eq!(read(text, Kind::PerEs), Ok(attributes), "{text}");
    }
}

#[test]
fn the_reserved_bits_of_arp_nd_are_ignored() {
    let only_proxy = with(|all| all.arp_nd = Some(ArpNd { proxy: true, ..ArpNd::default() }));
    assert_eq!(read("0608 f4 ffffffffff", Kind::MacIp), Ok(only_proxy));
}

#[test]
fn communities_that_do_not_apply_are_passed_over() {
    let cases = [
        // Route origin, E-Tree.
        ("0003fde800000064 0605010000000001", Kind::MacIp),
        ("0606010000000000 0606010000000000", Kind::Segment),
        ("0601030000000100", Kind::PerEvi),
    ];
    for (text, kind) in cases {
        assert_eq!(read(text, kind), Ok(with(|_| {})), "{text}");
    }
}

#[test]
fn a_gateways_mac_mobility_is_ignored() {
    let gateway = with(|it| it.is_default_gateway = true);
    assert_eq!(read("0600000000000005 030d000000000000", Kind::MacIp), Ok(gateway));
}

#[test]
fn the_first_of_a_repeated_community_counts() {
    let first = "0600000000000001 0601000000000030 0602000000000001 0604000100000000";
    let second = "0600000000000002 0601010000000030 0602000000000002 0604000200000000";
    assert_eq!(read(&format!("{first} {second}"), Kind::PerEs), read(first, Kind::PerEs));
}

fn fault(nlri: Nlri, attributes: &[u8]) -> String {
    let received = Received::new(nlri, Esi::default(), 0);
    let mut decoder = Decoder::new(Codepoints::default());
    assert_eq!(decoder.route(received, address(1).into(), attributes), (nlri, None));
    decoder.outcome(received, address(1).into(), attributes).err().unwrap().to_string()
}

#[test]
fn a_bad_route_is_withdrawn_for_its_reason() {
    let communities = |text| frame(EXTENDED_COMMUNITIES, &bytes(text));
    let no_segment =
        Nlri::Segment { rd: rd(1, 0), esi: Esi([0; 10]), originator: address(1).into() };
    let broadcast = Mac::BROADCAST;
    let cases = [
        (per_es(1).0, communities("0601030000000030"), "redundancy mode"),
        (per_es(1).0, communities("0601410000000030"), "split-horizon"),
        (segment(1).0, communities("06021122334455"), "attribute 16"),
        (segment(1).0, bytes("c010 08 0602"), "attribute 16"),
        (mac(1, 1).0, bytes("c028 03 060000"), "attribute 40"),
        (mac(1, 1).0, bytes("c028 08 060005 00 010001 00"), "attribute 40"),
        (mac(1, 1).0, Vec::new(), "no SRv6"),
        (multicast(1, rd(1, 1)).0, Vec::new(), "PMSI"),
        (multicast(1, rd(1, 1)).0, bytes("c016 05 00 00 000000"), "PMSI"),
        (no_segment, Vec::new(), "reserved"),
        (Nlri::MacIp { rd: rd(1, 1), tag: 0, mac: broadcast, ip: None }, Vec::new(), "MAC"),
    ];
    for (nlri, attributes, reason) in cases {
        let fault = fault(nlri, &attributes);
        assert!(fault.contains(reason), "{fault}");
    }
}

#[test]
fn an_a_d_per_evi_route_is_sent_with_the_service_sid_and_then_the_reroute_sid() {
    let expected = "800e30 0019 46 10 20010db8000200000000000000000001 00
        0119 0001c00002020064 00112233445566778899 00000000 000030
        400101 00
        c01008 0002fde800000064
        c02846 060043 00
        01001e 00 20010db80002e0010000000000000000 00 0017 00 010006 201010000000
        01001e 00 20010db80002e001aaaa000000000000 00 8000 00 010006 201010100000";
    assert_eq!(encode(&per_evi(2, 100, Behavior::Dt2u), Codepoints::default()), bytes(expected));
}

#[test]
fn unknown_and_malformed_nlris_spoil_no_other() {
    let good = |host| nlri::encode(&mac(1, host).0, mac(1, host).1.as_deref()).unwrap();
    let all = [good(1), bytes("6302 abcd  0501 00  0202 abcd"), good(2), bytes("0221 00")].concat();
    let read: Vec<_> = nlri::decode(&all).map(|one| one.ok().map(|one| one.nlri)).collect();
    assert_eq!(read, [Some(mac(1, 1).0), None, None, Some(mac(1, 2).0), None]);
}

#[test]
fn a_link_local_second_next_hop_is_passed_over() {
    let value = bytes(
        "0019 46 20 20010db8000100000000000000000001 fe800000000000000000000000000001 00 abcd",
    );
    assert_eq!(attribute::read_mp_reach(&value), Some((address(1).into(), &[0xab, 0xcd][..])));
}

#[test]
fn routes_that_say_the_same_are_encoded_once_and_share_their_attributes() {
    let (mut encoder, attributes) = (Encoder::new(Codepoints::default()), mac(1, 0).1.unwrap());
    let mut encode = |host| encoder.attributes(&mac(1, host).0, &attributes).unwrap();
    let encoded = encode(1);
    assert!(Arc::ptr_eq(&encoded, &encode(2)));

    let mut decoder = Decoder::new(Codepoints::default());
    let mut decode = |host, esi| {
        let received = Received::new(mac(1, host).0, esi, 0);
        decoder.route(received, address(1).into(), &encoded.concat()).1.unwrap()
    };
    assert!(Arc::ptr_eq(&decode(1, ESI), &decode(2, ESI)));
    assert_eq!(decode(3, Esi::default()).esi, Esi::default());
}

#[test]
fn the_encoder_holds_on_to_a_bounded_number_of_attributes() {
    let mut encoder = Encoder::new(Codepoints::default());
    let routes: Vec<Update> = (0..=MAX_CACHED as u32).map(|n| moved(mac(1, 1), n)).collect();
    for (nlri, attributes) in &routes {
        encoder.attributes(nlri, attributes.as_ref().unwrap()).unwrap();
    }
    assert_eq!(routes[0].1.as_ref().map(Arc::strong_count), Some(1));
}

#[test]
fn a_route_with_hundreds_of_targets_has_an_extended_length() {
    let route = edited(per_es(1), |all| {
        all.route_targets = (0..=255).map(|n| RouteTarget([0, 2, 0, 1, 0, 0, 0, n])).collect();
    });
    assert_eq!(decode(&encode(&route, Codepoints::default()), Codepoints::default()), [route]);
}
