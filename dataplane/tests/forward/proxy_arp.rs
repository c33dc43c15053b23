//! Snooping ARP and ND, and answering for hosts elsewhere.

use std::{net::IpAddr, time::Duration};

use sidestep_dataplane::{channel::mailbox::Report, tables::Binding};

use crate::rig::*;

const NOBODY: Mac = Mac([0; 6]);

fn rig_with(bindings: &[(&str, Mac)]) -> Rig {
    let mut rig = Rig::new();
    rig.change(|writer| {
        for &(ip, mac) in bindings {
            writer.set_binding((BRIDGE, ip.parse().unwrap()), Some(Binding { mac, router: false }));
        }
    });
    rig
}

fn run(rig: &mut Rig, port: PortId, frame: &[u8]) -> Seen {
    rig.offer(port, frame);
    rig.run()
}

fn solicitation(from: &str, options: &[u8]) -> Frame {
    let to = (Mac([0x33, 0x33, 0xff, 0, 0, 2]), ip("ff02::1:ff00:2"));
    let body = [&ip("fd00::2").octets(), options].concat();
    Ipv6 { from: (CE_HOST, ip(from)), to, hop_limit: 255 }.icmp((135, 0), 0, &body)
}

fn advertisement(from: Mac, to: (Mac, &str), flags: u32) -> Frame {
    let body = [&ip("fd00::2").octets()[..], &[2, 1], &from.0].concat();
    Ipv6 { from: (from, ip("fd00::2")), to: (to.0, ip(to.1)), hop_limit: 255 }.icmp(
        (136, 0),
        flags << 24,
        &body,
    )
}

#[test]
fn a_request_for_a_known_host_is_answered_in_its_name_and_goes_no_further() {
    let mut rig = rig_with(&[("10.0.0.2", FAR_HOST), ("fd00::2", FAR_HOST)]);
    let source_mac = [&[1, 1], &CE_HOST.0[..]].concat();
    for (request, reply) in [
        (
            arp(Mac::BROADCAST, 1, (CE_HOST, 1), (NOBODY, 2)),
            arp(CE_HOST, 2, (FAR_HOST, 2), (CE_HOST, 1)),
        ),
        (solicitation("fd00::1", &source_mac), advertisement(FAR_HOST, (CE_HOST, "fd00::1"), 0x60)),
    ] {
        assert_eq!(run(&mut rig, CE, &tagged(100, &request)), sent([(CE, tagged(100, &reply))]));
    }
}

#[test]
fn any_other_request_is_left_to_its_host() {
    let bindings = [
        ("10.0.0.2", FAR_HOST),
        ("fd00::2", FAR_HOST),
        ("10.0.0.3", CE_HOST),
        ("10.0.0.4", STRANGER),
    ];
    let ask = |from, target| arp(Mac::BROADCAST, 1, (from, 1), (NOBODY, target));
    for (why, request) in [
        ("unknown", ask(CE_HOST, 9)),
        ("on the same circuit", ask(host(1), 3)),
        ("its MAC is nowhere", ask(CE_HOST, 4)),
        ("unicast", arp(FAR_HOST, 1, (CE_HOST, 1), (NOBODY, 2))),
        ("gratuitous", arp(Mac::BROADCAST, 1, (CE_HOST, 2), (NOBODY, 2))),
        (
            "from the host itself, which has moved",
            arp(Mac::BROADCAST, 1, (FAR_HOST, 0), (NOBODY, 2)),
        ),
        ("under an inner tag", tagged(7, &ask(CE_HOST, 2))),
        ("with a nonce", solicitation("fd00::1", &[14, 1, 1, 2, 3, 4, 5, 6])),
        ("a probe for conflicts", arp(Mac::BROADCAST, 1, (CE_HOST, 0), (NOBODY, 2))),
        ("duplicate address detection", solicitation("::", &[])),
        ("from an address that was another's", arp(Mac::BROADCAST, 1, (CE_HOST, 4), (NOBODY, 2))),
    ] {
        assert!(!is_answered(&mut rig_with(&bindings), &request), "{why}");
    }
}

/// Whether the PE answers a request from the circuit `CE_100`, rather than pass it on.
fn is_answered(rig: &mut Rig, request: &[u8]) -> bool {
    let ports: Vec<_> = run(rig, CE, &tagged(100, request)).sent.iter().map(|it| it.0).collect();
    assert_ne!(ports.contains(&CE), ports.contains(&EAST), "{ports:?}");
    ports.contains(&CE)
}

fn who_has_2() -> [Frame; 2] {
    let source_mac = [&[1, 1], &CE_HOST.0[..]].concat();
    [arp(Mac::BROADCAST, 1, (CE_HOST, 1), (NOBODY, 2)), solicitation("fd00::1", &source_mac)]
}

#[test]
fn a_worker_stops_answering_as_soon_as_another_mac_claims_the_address() {
    let all_nodes = (Mac([0x33, 0x33, 0, 0, 0, 1]), "ff02::1");
    let claims =
        |mac| [arp(Mac::BROADCAST, 1, (mac, 2), (NOBODY, 2)), advertisement(mac, all_nodes, 0x20)];
    type Way = fn(&[u8]) -> (PortId, Frame);
    let ways: [Way; 4] = [
        |frame| (OFFICE, frame.to_vec()),
        |frame| (WEST, to_sid(FLOOD_SID, frame)),
        |frame| (WEST, to_sid(FLOOD_SID, &tagged(100, frame))),
        |frame| (WEST, to_sid(BRIDGE_SID, frame)),
    ];
    for (way, family) in ways.into_iter().flat_map(|way| [(way, 0), (way, 1)]) {
        let mut rig = rig_with(&[("10.0.0.2", FAR_HOST), ("fd00::2", FAR_HOST)]);
        for (claimant, stays_answered) in [(STRANGER, false), (FAR_HOST, true)] {
            let (port, frame) = way(&claims(claimant)[family]);
            run(&mut rig, port, &frame);
            assert_eq!(is_answered(&mut rig, &who_has_2()[family]), stays_answered);
            assert!(is_answered(&mut rig, &who_has_2()[1 - family]));
        }
    }
}

#[test]
fn a_host_that_has_tried_the_bound_mac_in_vain_gets_to_ask_everyone() {
    let mut rig = rig_with(&[("10.0.0.2", FAR_HOST)]);
    let check = |from| tagged(100, &arp(FAR_HOST, 1, (from, 1), (NOBODY, 2)));
    for (checkers, stays_answered) in [([CE_HOST, host(1)], true), ([CE_HOST, CE_HOST], false)] {
        for checker in checkers {
            rig.now += Duration::from_secs(1);
            run(&mut rig, CE, &check(checker));
        }
        assert_eq!(is_answered(&mut rig, &who_has_2()[0]), stays_answered);
        rig.now += Duration::from_secs(10);
        assert!(is_answered(&mut rig, &who_has_2()[0]));
    }
}

#[test]
fn arp_and_advertisements_are_snooped_and_an_answer_to_a_probe_ends_here() {
    let own = (port_mac(OFFICE), "fe80::1");
    let snooped = |ip: &str, router| {
        Some((ip.parse::<IpAddr>().unwrap(), Binding { mac: OFFICE_HOST, router }))
    };
    for (frame, expected) in [
        (arp(own.0, 2, (OFFICE_HOST, 1), (own.0, 0)), snooped("10.0.0.1", false)),
        (arp(own.0, 2, (OFFICE_HOST, 0), (own.0, 0)), None),
        (advertisement(OFFICE_HOST, own, 0xe0), snooped("fd00::2", true)),
        (advertisement(OFFICE_HOST, own, 0x40), None),
    ] {
        let mut rig = Rig::new();
        assert_eq!(run(&mut rig, OFFICE, &frame), Seen::default());
        let expected =
            expected.map(|(ip, binding)| Report::Binding { circuit: OFFICE_CIRCUIT, ip, binding });
        assert_eq!(rig.shared.mailbox.take_report(), expected);
    }
}

#[test]
fn an_answer_has_the_tag_of_its_request() {
    let with_s_tag = |frame: &[u8]| [&frame[..12], &[0x88, 0xa8, 0xa0, 100], &frame[12..]].concat();
    let mut rig = rig_with(&[("10.0.0.2", FAR_HOST)]);
    let request = with_s_tag(&arp(Mac::BROADCAST, 1, (CE_HOST, 1), (NOBODY, 2)));
    let reply = with_s_tag(&arp(CE_HOST, 2, (FAR_HOST, 2), (CE_HOST, 1)));
    assert_eq!(run(&mut rig, CE, &request), sent([(CE, reply)]));
}

#[test]
fn with_proxy_dad_a_check_for_a_duplicate_is_answered_unless_the_owner_makes_it() {
    let mut rig = rig_with(&[("10.0.0.2", FAR_HOST), ("fd00::2", FAR_HOST)]);
    rig.change(|writer| writer.answer_dad(BRIDGE));
    let (probe, all_nodes) =
        (|from| arp(Mac::BROADCAST, 1, (from, 0), (NOBODY, 2)), Mac([0x33, 0x33, 0, 0, 0, 1]));
    let nonce = [14, 1, 1, 2, 3, 4, 5, 6];
    for (check, reply) in [
        (probe(CE_HOST), arp(CE_HOST, 2, (FAR_HOST, 2), (CE_HOST, 0))),
        (solicitation("::", &nonce), advertisement(FAR_HOST, (all_nodes, "ff02::1"), 0x20)),
    ] {
        assert_eq!(run(&mut rig, CE, &tagged(100, &check)), sent([(CE, tagged(100, &reply))]));
    }
    assert_eq!(run(&mut rig, CE, &tagged(100, &probe(FAR_HOST))).sent.len(), 3);
}
