//! Ping and neighbour discovery.

use sidestep_dataplane::{channel::mailbox::Report, wire::nd};

use crate::rig::*;

const ROUTER: &str = "2001:db8:f::2";
const WEST_LINK_LOCAL: &str = "fe80::ff:fe00:100";
const SOLICITATION: (u8, u8) = (135, 0);
const ADVERTISEMENT: (u8, u8) = (136, 0);

fn on_link(to: &str) -> Ipv6 {
    let mut header = Ipv6 { hop_limit: 255, ..Ipv6::to(to).from(ROUTER) };
    if let [0xff, .., a, b, c, d] = ip(to).octets() {
        header.to.0 = Mac([0x33, 0x33, a, b, c, d]);
    }
    header
}

/// A target, and an option with a link-layer address: 1 for the source's, 2 for the target's.
fn target(address: &str, option: u8, mac: Mac) -> Vec<u8> {
    [&ip(address).octets()[..], &[option, 1], &mac.0].concat()
}

#[test]
fn every_address_and_sid_answers_a_ping() {
    let mut rig = Rig::new();
    for address in [NODE, WEST_ADDRESS, WEST_LINK_LOCAL, BRIDGE_SID, VPWS_REROUTE_SID, FLOOD_SID] {
        let to = Ipv6::to(address);
        let request = to.message((128, 0), 0x1234_0001, b"odd");
        for packet in [to.carrying(58, &[&request]), to.carrying(43, &[&srh(58, 0), &request])] {
            let reply = to.reversed().icmp((129, 0), 0x1234_0001, b"odd");
            assert_eq!(rig.pass(WEST, &packet), sent([(WEST, reply)]), "{address}");
        }
    }
    let reply = Ipv6::to(WEST_LINK_LOCAL).from(ROUTER).reversed().icmp((129, 0), 1, &[]);
    assert_eq!(rig.pass(WEST, &on_link("ff02::1").icmp((128, 0), 1, &[])), sent([(WEST, reply)]));
}

#[test]
fn a_solicitation_is_answered_and_its_sender_reported() {
    let mut rig = Rig::new();
    for (to, own) in [
        ("ff02::1:ff00:1", WEST_ADDRESS),
        (WEST_ADDRESS, WEST_ADDRESS),
        ("ff02::1:ff00:100", WEST_LINK_LOCAL),
    ] {
        let mac = router_mac(WEST);
        let question = on_link(to).icmp(SOLICITATION, 0, &target(own, 1, mac));
        let body = target(own, 2, port_mac(WEST));
        let answer = on_link(own).reversed().icmp(ADVERTISEMENT, 0xe0 << 24, &body);
        assert_eq!(rig.pass(WEST, &question), sent([(WEST, answer)]));
        assert_eq!(rig.reports(), [Report::Neighbor { port: WEST, address: ip(ROUTER), mac }]);
    }
}

#[test]
fn a_probe_for_a_duplicate_address_is_answered_to_all_and_names_no_neighbor() {
    let mut rig = Rig::new();
    let probe = on_link("ff02::1:ff00:1").from("::");
    let to_all = Ipv6 { from: (port_mac(WEST), ip(WEST_ADDRESS)), ..on_link("ff02::1") };
    let answer = to_all.icmp(ADVERTISEMENT, 0xa0 << 24, &target(WEST_ADDRESS, 2, port_mac(WEST)));
    let seen = rig.pass(WEST, &probe.icmp(SOLICITATION, 0, &ip(WEST_ADDRESS).octets()));
    assert_eq!((seen, rig.reports()), (sent([(WEST, answer)]), vec![]));
}

#[test]
fn the_control_thread_asks_for_a_neighbor_and_hears_the_answer() {
    let (mut rig, from) = (Rig::new(), (port_mac(WEST), ip(WEST_ADDRESS)));
    assert!(rig.shared.mailbox.send(WEST, nd::solicitation(from, ip(ROUTER)).as_ref()));
    let header = Ipv6 { from, ..on_link("ff02::1:ff00:2") };
    assert_eq!(rig.run(), sent([(WEST, header.icmp(SOLICITATION, 0, &target(ROUTER, 1, from.0)))]));

    let answer =
        on_link(WEST_ADDRESS).icmp(ADVERTISEMENT, 0x60 << 24, &target(ROUTER, 2, STRANGER));
    assert_eq!(rig.pass(WEST, &answer), sent([]));
    assert_eq!(
        rig.reports(),
        [Report::Neighbor { port: WEST, address: ip(ROUTER), mac: STRANGER }]
    );
}

#[test]
fn a_bad_message_is_neither_answered_nor_believed() {
    let (mut rig, to) = (Rig::new(), on_link(WEST_ADDRESS));
    let body = target(WEST_ADDRESS, 1, STRANGER);
    for (packet, reason) in [
        (patched(&to.icmp((128, 0), 0, b"ping"), 62, b"pong"), BadIcmp),
        (to.carrying(58, &[&[128, 0]]), BadIcmp),
        (to.icmp((129, 0), 0, &[]), BadIcmp),
        (to.from("ff02::1").icmp((128, 0), 0, &[]), BadIcmp),
        (to.icmp((128, 0), 0, &[0; CORE_MTU - 47]), Mtu),
        (Ipv6 { hop_limit: 254, ..to }.icmp(SOLICITATION, 0, &body), BadIcmp),
        (to.icmp((135, 1), 0, &body), BadIcmp),
        (to.icmp(SOLICITATION, 0, &body[..23]), BadIcmp),
        (to.icmp(SOLICITATION, 0, &patched(&body, 17, &[0])), BadIcmp),
        (to.from("::").icmp(SOLICITATION, 0, &body), BadIcmp),
        (to.icmp(SOLICITATION, 0, &target(ROUTER, 1, STRANGER)), NotForUs),
        (to.icmp(ADVERTISEMENT, 0, &target(ROUTER, 2, Mac::BROADCAST)), BadIcmp),
        (on_link("ff02::1").icmp(ADVERTISEMENT, 0x40 << 24, &target(ROUTER, 2, STRANGER)), BadIcmp),
    ] {
        assert_eq!((rig.pass(WEST, &packet), rig.reports()), (dropped(reason), vec![]));
    }
}
