//! A gateway's ARP, ND and ICMP, and its search for silent hosts.

use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use sidestep_dataplane::channel::mailbox::Report;

use crate::rig::*;

fn from_office(from: &str, to: &str, hop_limit: u8, payload: &[u8]) -> Frame {
    framed(OFFICE_HOST, GATEWAY, &packet(from, to, hop_limit, payload))
}

/// Returns the source, the type, the code and the last header word of the one ICMP message that was
/// sent back to the office.
fn icmp_in(seen: &Seen) -> (String, u8, u8, u32) {
    let [(OFFICE, frame)] = &seen.sent[..] else { panic!("{seen:?}") };
    assert_eq!(frame[..12], [OFFICE_HOST.0, GATEWAY.0].concat());
    let sliced = SlicedPacket::from_ethernet(frame).unwrap();
    match (sliced.net.unwrap(), sliced.transport.unwrap()) {
        (NetSlice::Ipv4(ip), TransportSlice::Icmpv4(icmp)) => {
            assert_eq!(icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()));
            (
                ip.header().source_addr().to_string(),
                icmp.type_u8(),
                icmp.code_u8(),
                u32::from_be_bytes(icmp.bytes5to8()),
            )
        }
        (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp)) => {
            assert!(icmp.is_checksum_valid(ip.header().source(), ip.header().destination()));
            (
                ip.header().source_addr().to_string(),
                icmp.type_u8(),
                icmp.code_u8(),
                u32::from_be_bytes(icmp.bytes5to8()),
            )
        }
        other => panic!("{other:?}"),
    }
}

fn probes_in(seen: &Seen) -> usize {
    seen.sent.iter().filter(|(port, frame)| *port == OFFICE && frame[12..14] == [8, 6]).count()
}

#[test]
fn the_gateway_answers_arp_and_nd_floods_neither_and_learns_the_asker() {
    let mut rig = Rig::with_vrfs();
    for to in [Mac::BROADCAST, GATEWAY] {
        let seen = rig.pass(OFFICE, &arp(to, 1, (OFFICE_HOST, 2), (Mac::default(), 254)));
        assert_eq!(seen, sent([(OFFICE, arp(OFFICE_HOST, 2, (GATEWAY, 254), (OFFICE_HOST, 2)))]));
    }
    assert!(matches!(rig.reports()[..], [Report::Binding { circuit: OFFICE_CIRCUIT, .. }]));
    const ROUTER_SOLICITED_OVERRIDE: u32 = 0xe000_0000;
    for target in ["fd00::fe", "fe80::200:5eff:fe00:101"] {
        let seen = rig.pass(OFFICE, &solicitation("fd00::2", target));
        assert_eq!(icmp_in(&seen), (target.into(), 136, 0, ROUTER_SOLICITED_OVERRIDE));
    }
}

#[test]
fn the_gateway_defends_its_address_and_no_host_gets_a_binding_for_it() {
    let mut rig = Rig::with_vrfs();
    for claim in [
        solicitation("::", "fd00::fe"),
        arp(Mac::BROADCAST, 1, (OFFICE_HOST, 254), (Mac::default(), 254)),
    ] {
        let seen = rig.pass(OFFICE, &claim);
        assert!(
            matches!(&seen.sent[..], [(OFFICE, answer)] if answer[6..12] == GATEWAY.0),
            "{seen:?}"
        );
    }
    assert_eq!(rig.reports(), []);
}

#[test]
fn an_advertised_gateway_serves_the_hosts_of_a_pe_that_only_bridges() {
    let (mut rig, mut advertised) = (Rig::with_vrfs(), gateway());
    advertised.is_advertised = true;
    rig.change(|writer| writer.add_gateway(BRIDGE, advertised));
    let request = arp(Mac::BROADCAST, 1, (FAR_HOST, 3), (Mac::default(), 254));
    let reply = arp(FAR_HOST, 2, (GATEWAY, 254), (FAR_HOST, 3));
    assert_eq!(
        rig.pass(WEST, &to_sid(FLOOD_SID, &request)),
        sent([tunneled(EAST, REMOTE_BRIDGE_SID, &reply)])
    );
    let frame =
        tagged(100, &framed(FAR_HOST, GATEWAY, &packet("10.0.0.3", "10.0.0.2", 64, b"data")));
    let routed = framed(GATEWAY, OFFICE_HOST, &packet("10.0.0.3", "10.0.0.2", 63, b"data"));
    assert_eq!(rig.pass(WEST, &to_sid(BRIDGE_SID, &frame)), sent([(OFFICE, routed)]));
    assert_eq!(rig.pass(WEST, &to_sid(FLOOD_SID, &frame)), dropped(NotForUs));
}

#[test]
fn each_error_has_its_icmp_message_from_the_gateways_address() {
    let mut rig = Rig::with_vrfs();
    let (short, long) = (&[7; 8][..], &[7; 1440][..]);
    for (from, gateway, cases) in [
        (
            "10.0.0.2",
            "10.0.0.254",
            [
                ("10.3.0.1", 1, short, HopLimit, (11, 0, 0)),
                ("10.9.0.1", 64, short, NoVrfRoute, (3, 0, 0)),
                ("10.3.0.1", 64, long, Mtu, (3, 4, 1450)),
                ("10.0.0.3", 64, long, Mtu, (3, 4, 1400)),
                ("10.0.0.254", 1, short, UpperLayer, (3, 3, 0)),
            ],
        ),
        (
            "fd00::2",
            "fd00::fe",
            [
                ("fd00:3::1", 1, short, HopLimit, (3, 0, 0)),
                ("fd00:9::1", 64, short, NoVrfRoute, (1, 0, 0)),
                ("fd00:3::1", 64, long, Mtu, (2, 0, 1450)),
                ("fd00::3", 64, long, Mtu, (2, 0, 1400)),
                ("fd00::fe", 1, short, UpperLayer, (1, 4, 0)),
            ],
        ),
    ] {
        for (to, hop_limit, payload, reason, (kind, code, word)) in cases {
            let seen = rig.pass(OFFICE, &from_office(from, to, hop_limit, payload));
            assert_eq!(
                (icmp_in(&seen), &seen.drops[..]),
                ((gateway.into(), kind, code, word), &[reason][..])
            );
            // An error about that error would never end.
            let mut error = seen.sent[0].1.clone();
            error[..12].copy_from_slice(&[GATEWAY.0, OFFICE_HOST.0].concat());
            let error = match from.contains(':') {
                true => patched(&error, 21, &[1]),
                false => with_ipv4_checksum(patched(&error, 22, &[1])),
            };
            assert_eq!(rig.pass(OFFICE, &error), dropped(HopLimit));
        }
    }
}

#[test]
fn one_senders_errors_are_limited_and_leave_path_mtu_discovery_and_other_senders_alone() {
    let mut rig = Rig::with_vrfs();
    (0..200).for_each(|_| rig.offer(OFFICE, &from_office("10.0.0.2", "10.9.0.1", 64, b"data")));
    assert_eq!(rig.run().sent.len(), 10);
    // Senders share buckets by a secret hash, so one of a few may be unlucky.
    let answered = |rig: &mut Rig, frame: Frame| rig.pass(OFFICE, &frame).sent.len();
    let others =
        (10..20).map(|host| from_office(&format!("10.0.0.{host}"), "10.9.0.1", 64, b"data"));
    let too_big = from_office("10.0.0.2", "10.3.0.1", 64, &[7; 1440]);
    assert!(others.chain([too_big]).map(|frame| answered(&mut rig, frame)).sum::<usize>() >= 10);
}

#[test]
fn a_silent_host_is_asked_for_everywhere_and_gets_its_first_packets_in_order() {
    let mut rig = Rig::with_vrfs();
    let to_silent = |number: u8, ttl| packet("10.3.0.1", "10.0.0.9", ttl, &[number]);
    (0..3).for_each(|number| rig.offer(WEST, &to_vrf_sid(RED_SID, &to_silent(number, 64))));
    let request = arp(Mac::BROADCAST, 1, (GATEWAY, 254), (Mac::default(), 9));
    let everywhere = [
        tunneled(EAST, REMOTE_FLOOD_SID, &request),
        (CE, tagged(100, &request)),
        (OFFICE, request),
    ];
    assert_eq!(rig.run().unlabelled(), sent(everywhere));

    assert_eq!(rig.pass(OFFICE, &arp(GATEWAY, 2, (STRANGER, 9), (GATEWAY, 254))), Seen::default());
    assert!(matches!(rig.reports()[..], [Report::Source { .. }, Report::Binding { .. }]));
    rig.change(|writer| {
        writer.set_mac(BRIDGE, STRANGER, local(OFFICE_CIRCUIT));
        set_prefix(writer, "10.0.0.9/32", in_bridge(STRANGER));
    });
    let delivered =
        (0..4).map(|number| (OFFICE, framed(GATEWAY, STRANGER, &to_silent(number, 63))));
    assert_eq!(rig.pass(WEST, &to_vrf_sid(RED_SID, &to_silent(3, 64))), sent(delivered));
}

#[test]
fn a_host_that_never_answers_is_asked_three_times_and_then_reported() {
    let mut rig = Rig::with_vrfs();
    let mut probes =
        probes_in(&rig.pass(OFFICE, &from_office("10.0.0.2", "10.0.0.9", 64, b"data")));
    for _ in 0..29 {
        rig.now += Duration::from_millis(100);
        probes += probes_in(&rig.run());
    }
    rig.now += Duration::from_millis(100);
    let seen = rig.run();
    assert_eq!(
        (probes, icmp_in(&seen), &seen.drops[..]),
        (3, ("10.0.0.254".into(), 3, 1, 0), &[HostSilent][..])
    );
    assert_eq!(rig.pool.in_use(), 0);
}

#[test]
fn a_scan_costs_bounded_buffers_and_probes_and_other_hosts_still_resolve() {
    let mut rig = Rig::with_vrfs();
    rig.change(|writer| {
        set_prefix(writer, "10.64.0.0/10", sidestep_dataplane::tables::Target::Subnet(BRIDGE))
    });
    let (mut probes, mut resolved) = (0, 0);
    // For two seconds, 10,000 addresses a second.
    for tick in 0..200 {
        for host in 0..100 {
            rig.offer(
                OFFICE,
                &from_office("10.0.0.2", &format!("10.64.{tick}.{host}"), 64, b"scan"),
            );
        }
        probes += probes_in(&rig.run());
        assert!(rig.pool.in_use() <= 256);
        if tick % 20 == 19 {
            // Another sender's host answers within one tick.
            let address = format!("10.0.0.{}", 10 + tick);
            rig.pass(OFFICE, &from_office(&format!("10.0.0.{tick}"), &address, 64, b"data"));
            rig.change(|writer| set_prefix(writer, &format!("{address}/32"), in_bridge(CE_HOST)));
            resolved += rig
                .run()
                .sent
                .iter()
                .filter(|(port, frame)| *port == CE && frame.ends_with(b"data"))
                .count();
        }
        rig.now += Duration::from_millis(10);
    }
    assert!((900..=1100).contains(&probes), "{probes}");
    // Senders share buckets by a secret hash, so one of the ten may be unlucky.
    assert!(resolved >= 9, "{resolved}");
}

#[test]
fn a_packet_that_is_too_long_to_be_rerouted_gets_its_error() {
    let mut rig = Rig::with_vrfs();
    let long = from_office("10.0.0.2", "10.0.0.1", 64, &[7; 1440]);
    assert!(matches!(rig.pass(OFFICE, &long).sent[..], [(CE, _)]));
    rig.set_link(CE, false);
    assert_eq!(icmp_in(&rig.pass(OFFICE, &long)), ("10.0.0.254".into(), 3, 4, 1400));
}

#[test]
fn a_stream_to_a_few_silent_hosts_pushes_out_no_packet_for_another() {
    let mut rig = Rig::with_vrfs();
    rig.pass(OFFICE, &from_office("10.0.0.7", "10.0.0.9", 64, b"data"));
    for host in (100..105).cycle().take(1000) {
        rig.pass(OFFICE, &from_office("10.0.0.2", &format!("10.0.0.{host}"), 64, b"flood"));
    }
    rig.change(|writer| set_prefix(writer, "10.0.0.9/32", in_bridge(CE_HOST)));
    assert!(matches!(&rig.run().sent[..], [(CE, frame)] if frame.ends_with(b"data")));
}

#[test]
fn an_error_for_a_silent_sender_is_held_once_and_causes_no_other() {
    let mut rig = Rig::with_vrfs();
    rig.pass(WEST, &to_vrf_sid(RED_SID, &packet("10.0.0.8", "10.0.0.9", 64, b"data")));
    for still_held in [1, 0] {
        rig.now += Duration::from_secs(3);
        assert_eq!((rig.run().drops, rig.pool.in_use()), (vec![HostSilent], still_held));
    }
}
