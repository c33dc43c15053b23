//! The IPv4 underlay: ARP, ping, ICMP errors, transit, and what is the kernel's.

use std::{net::Ipv4Addr, time::Duration};

use sidestep_dataplane::{
    channel::mailbox::Report,
    tables::{Host, Reach},
};

use crate::rig::*;

/// What we send back to the router on `WEST`.
fn answer(from: Ipv4Addr, to: Ipv4Addr, message: &[u8]) -> (PortId, Frame) {
    (
        WEST,
        patched(
            &ipv4(from, to, 64, 1, message),
            0,
            &[router_mac(WEST).0, port_mac(WEST).0].concat(),
        ),
    )
}

#[test]
fn arp_is_answered_for_our_addresses_and_teaches_the_senders_mac() {
    let mut rig = Rig::on(VXLAN);
    let address = Ipv4Addr::new(198, 51, 100, 254).to_ipv6_mapped();
    let learned = [Report::Neighbor { port: WEST, address, mac: router_mac(WEST) }];
    for own in [WEST_ADDRESS4, NODE4] {
        let request = core_arp(1, own);
        let (ours, theirs) = ([&port_mac(WEST).0[..], &own.octets()].concat(), &request[22..32]);
        let reply = [&theirs[..6], &ours[..6], &request[12..21], &[2], &ours, theirs].concat();
        assert_eq!(rig.give(WEST, &request), sent([(WEST, resized(&reply, 60))]));
        assert_eq!(rig.reports(), learned);
    }
    assert_eq!(
        (rig.give(WEST, &core_arp(2, WEST_ADDRESS4)), rig.reports()),
        (Seen::default(), learned.into())
    );
    assert_eq!(rig.give(WEST, &core_arp(1, STRANGER4)), dropped(NotForUs));
    assert_eq!(rig.give(WEST, &patched(&core_arp(1, NODE4), 18, &[7])), dropped(BadArp));
    assert_eq!(Rig::new().give(WEST, &core_arp(1, NODE4)), dropped(NotIpv6));
}

#[test]
fn the_node_and_its_ports_answer_ping() {
    let mut rig = Rig::on(VXLAN);
    for own in [NODE4, WEST_ADDRESS4] {
        let reply = answer(own, STRANGER4, &icmp((0, 0), 1, b"ping"));
        assert_eq!(rig.give(WEST, &resized(&ping(STRANGER4, own), 60)), sent([reply]));
    }
    assert_eq!(rig.give(WEST, &patched(&ping(PEER4, NODE4), 42, b"pong")), dropped(BadIcmp));
    assert_eq!(rig.give(WEST, &ping(Ipv4Addr::BROADCAST, NODE4)), dropped(BadIcmp));
    assert_eq!(rig.give(WEST, &ping(PEER4, REMOTE4)), dropped(NotForUs));
    assert_eq!(rig.give(WEST, &patched(&ping(PEER4, NODE4), 14, &[0x44])), dropped(BadIpv4));
}

#[test]
fn a_router_forwards_ipv4_and_says_why_it_cannot() {
    let mut rig = Rig::on(VXLAN);
    rig.change(|writer| {
        writer.forward_transit();
        // No IPv6 route is one for IPv4.
        writer.add_route("::/0".parse().unwrap(), Reach::NextHops);
        route(writer, "::/0", &[EAST]);
    });
    let to_remote = |ttl, length| ipv4(PEER4, REMOTE4, ttl, 6, &vec![7; length]);
    for ttl in 2..=255 {
        let forwarded =
            patched(&to_remote(ttl - 1, 40), 0, &[router_mac(EAST).0, port_mac(EAST).0].concat());
        assert_eq!(rig.give(WEST, &to_remote(ttl, 40)), sent([(EAST, forwarded)]));
    }
    for (packet, reason, source, kind, word) in [
        (to_remote(1, 40), HopLimit, WEST_ADDRESS4, (11, 0), 0),
        (to_remote(64, CORE_MTU - 19), Mtu, WEST_ADDRESS4, (3, 4), CORE_MTU as u32),
        (ipv4(PEER4, STRANGER4, 64, 6, &[0; 9]), NoRoute, WEST_ADDRESS4, (3, 0), 0),
        (ipv4(PEER4, NODE4, 64, 6, &[0; 20]), UpperLayer, NODE4, (3, 2), 0),
        (VXLAN.udp(PEER4.into(), 6635, &[0; 20]), UpperLayer, NODE4, (3, 3), 0),
    ] {
        rig.now += Duration::from_secs(1);
        let error =
            answer(source, PEER4, &icmp(kind, word, &packet[14..packet.len().min(14 + 548)]));
        assert_eq!(rig.give(WEST, &packet), Seen { sent: vec![error], drops: vec![reason] });
    }
    let error = ipv4(PEER4, REMOTE4, 1, 1, &icmp((3, 1), 0, &[0; 28]));
    assert_eq!(rig.give(WEST, &error), dropped(HopLimit));
    assert_eq!(rig.give(WEST, &ping(Ipv4Addr::LOCALHOST, REMOTE4)), dropped(NotRoutable));
}

#[test]
fn the_kernel_gets_its_ipv4_but_no_tunnel_and_no_bfd_of_ours() {
    let mut rig = Rig::on(VXLAN);
    rig.shared.mailbox.host.open(CORE_MTU as u16);
    let mut host = Host::default();
    (host.ports, host.addresses) = ([WEST].into_iter().collect(), [NODE4.to_ipv6_mapped()].into());
    rig.change(|writer| writer.set_host(host));
    let hello = ipv4(PEER4, Ipv4Addr::new(224, 0, 0, 5), 1, 89, &[0; 24]);
    for frame in
        [core_arp(1, WEST_ADDRESS4), ping(PEER4, NODE4), patched(&hello, 0, &[1, 0, 0x5e, 0, 0, 5])]
    {
        assert_eq!(rig.give(WEST, &frame), Seen::default());
        assert_eq!(rig.punted()[0].1, frame);
    }
    let tunnel = VXLAN.from(3, &[BRIDGE_LABEL], &udp(FAR_HOST, OFFICE_HOST, 1));
    assert_eq!(
        rig.give(WEST, &with_ipv4_checksum(patched(&tunnel, 20, &[0x20, 0]))),
        dropped(Fragment)
    );
    assert_eq!(rig.give(WEST, &VXLAN.udp(REMOTE4.into(), 4784, &BFD_DOWN)), Seen::default());
    assert_eq!(
        rig.give(WEST, &VXLAN.udp(STRANGER4.into(), 4784, &BFD_DOWN)),
        dropped(UntrustedSource)
    );
    assert_eq!(rig.punted(), []);
}
