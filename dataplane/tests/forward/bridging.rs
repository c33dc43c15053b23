//! Frames from customers, flooding, VLANs and learning.

use std::time::Duration;

use sidestep_dataplane::channel::mailbox::Report;

use crate::rig::*;

const LACP: Mac = Mac([0x01, 0x80, 0xc2, 0, 0, 2]);

#[test]
fn a_bridge_switches_by_destination() {
    let mut rig = Rig::new();
    let from_ce = |to| tagged(100, &udp(CE_HOST, to, 1));
    let flooded = |to| {
        let frame = from_ce(to);
        let peer = tunneled(WEST, PEER_FLOOD_SID, &frame);
        sent([peer, tunneled(EAST, REMOTE_FLOOD_SID, &frame), (OFFICE, frame)])
    };
    let past_link_local = Mac([0x01, 0x80, 0xc2, 0, 0, 0x10]);
    for (to, expected) in [
        (FAR_HOST, sent([tunneled(EAST, REMOTE_BRIDGE_SID, &from_ce(FAR_HOST))])),
        (OFFICE_HOST, sent([(OFFICE, from_ce(OFFICE_HOST))])),
        (CE_HOST, dropped(SameCircuit)),
        (LACP, dropped(LinkLocal)),
        (STRANGER, flooded(STRANGER)),
        (Mac::BROADCAST, flooded(Mac::BROADCAST)),
        (past_link_local, flooded(past_link_local)),
    ] {
        assert_eq!(rig.pass(CE, &from_ce(to)), expected, "{to}");
    }
    rig.change(|writer| writer.set_destination(FAR_SEGMENT, &[]));
    assert_eq!(rig.pass(CE, &from_ce(FAR_HOST)), flooded(FAR_HOST));
}

#[test]
fn a_vpws_carries_what_a_bridge_refuses() {
    let mut rig = Rig::new();
    for (frame, reason) in [
        (udp(OFFICE_HOST, LACP, 1), LinkLocal),
        (udp(Mac::BROADCAST, FAR_HOST, 1), BadSourceMac),
        (udp(Mac([0; 6]), FAR_HOST, 1), BadSourceMac),
    ] {
        assert_eq!(rig.pass(OFFICE, &frame), dropped(reason));
        assert_eq!(rig.pass(LINE, &frame), sent([tunneled(EAST, REMOTE_LINE_SID, &frame)]));
        assert_eq!(rig.pass(WEST, &to_sid(LINE_SID, &frame)), sent([(LINE, frame)]));
    }
}

#[test]
fn a_customer_cannot_reach_a_sid() {
    let packet = to_sid(VPWS_SID, &udp(FAR_HOST, CE_HOST, 1));
    assert_eq!(Rig::new().pass(LINE, &packet), sent([tunneled(EAST, REMOTE_LINE_SID, &packet)]));
}

#[test]
fn the_outer_tag_picks_the_circuit() {
    let (mut rig, frame) = (Rig::new(), udp(CE_HOST, FAR_HOST, 1));
    let service_tagged = patched(&tagged(200, &tagged(100, &frame)), 12, &[0x88, 0xa8]);
    for (port, frame, sid) in [
        (CE, tagged(0xe000 | 100, &frame), REMOTE_BRIDGE_SID),
        (CE, tagged(200, &frame), REMOTE_VPWS_SID),
        (CE, service_tagged, REMOTE_VPWS_SID),
        (LINE, tagged(100, &frame), REMOTE_LINE_SID),
    ] {
        assert_eq!(rig.pass(port, &frame), sent([tunneled(EAST, sid, &frame)]));
    }
    assert_eq!(rig.pass(CE, &frame), dropped(NoCircuit));
    assert_eq!(rig.pass(CE, &tagged(300, &frame)), dropped(NoCircuit));
    assert_eq!(rig.pass(LINE, &frame[..13]), dropped(Truncated));
}

#[test]
fn the_delivering_circuit_sets_only_the_outer_vlan_id() {
    let (mut rig, plain) = (Rig::new(), udp(FAR_HOST, CE_HOST, 1));
    for (received, delivered) in [
        (plain.clone(), tagged(200, &plain)),
        (tagged(0xb007, &plain), tagged(0xb000 | 200, &plain)),
        (tagged(7, &tagged(8, &plain)), tagged(200, &tagged(8, &plain))),
    ] {
        assert_eq!(rig.pass(WEST, &to_sid(VPWS_SID, &received)), sent([(CE, delivered)]));
        assert_eq!(rig.pass(WEST, &to_sid(LINE_SID, &received)), sent([(LINE, received)]));
    }
}

#[test]
fn the_core_floods_to_open_circuits_but_not_the_one_in_arg_fe2() {
    for (sid, to, gate, reaches_ce) in [
        (FLOOD_SID, Mac::BROADCAST, Gate::Open, true),
        (FLOOD_SID, Mac::BROADCAST, Gate::FloodBlocked, false),
        (FLOOD_SID, Mac::BROADCAST, Gate::Blocked, false),
        ("2001:db8:1:f001:aaaa::", Mac::BROADCAST, Gate::Open, false),
        ("2001:db8:1:f001:1234::", Mac::BROADCAST, Gate::Open, true),
        // A miss at End.DT2U never goes back into the core.
        (BRIDGE_SID, STRANGER, Gate::Open, true),
        (BRIDGE_SID, FAR_HOST, Gate::Open, true),
        (BRIDGE_SID, STRANGER, Gate::FloodBlocked, false),
    ] {
        let (mut rig, frame) = (Rig::new(), udp(FAR_HOST, to, 1));
        rig.set_gate(CE_100, gate);
        let copies = reaches_ce.then(|| (CE, tagged(100, &frame))).into_iter();
        let expected = sent(copies.chain([(OFFICE, frame.clone())]));
        assert_eq!(rig.pass(WEST, &to_sid(sid, &frame)), expected, "{sid} {to} {gate:?}");
    }
}

#[test]
fn a_flood_that_goes_nowhere_says_why() {
    let mut rig = Rig::new();
    let packet = to_sid(FLOOD_SID, &udp(FAR_HOST, Mac::BROADCAST, 1));
    assert_eq!(rig.pass(WEST, &to_sid(FLOOD_SID, &udp(FAR_HOST, LACP, 1))), dropped(LinkLocal));

    rig.set_link(CE, false);
    rig.offer(WEST, &packet);
    let every_buffer: Vec<_> = std::iter::from_fn(|| rig.pool.allocate(&[])).collect();
    rig.work();
    drop(every_buffer);
    assert_eq!(rig.run(), dropped(NoBuffer));

    rig.set_link(OFFICE, false);
    assert_eq!(rig.pass(WEST, &packet), dropped(NoFloodTarget));
}

#[test]
fn only_a_fully_blocked_circuit_keeps_its_customer_out() {
    for (circuit, vlan, sid) in [(CE_100, 100, REMOTE_BRIDGE_SID), (CE_200, 200, REMOTE_VPWS_SID)] {
        let (mut rig, frame) = (Rig::new(), tagged(vlan, &udp(STRANGER, FAR_HOST, 1)));
        rig.set_gate(circuit, Gate::Blocked);
        assert_eq!(rig.pass(CE, &frame), dropped(Blocked));
        assert_eq!(rig.reports(), []);
        rig.set_gate(circuit, Gate::FloodBlocked);
        assert_eq!(rig.pass(CE, &frame), sent([tunneled(EAST, sid, &frame)]));
    }
}

#[test]
fn new_moved_and_watched_sources_are_reported_without_repeats() {
    let mut rig = Rig::new();
    let watched = Mac([2, 0, 0, 0, 0, 7]);
    let entry = MacEntry::Local { circuit: OFFICE_CIRCUIT, watched: true };
    rig.change(|writer| writer.set_mac(BRIDGE, watched, Some(entry)));
    for mac in [STRANGER, CE_HOST, FAR_HOST, watched] {
        for (wait, count) in [(0, 1), (49, 0), (1, 1)] {
            rig.now += Duration::from_millis(wait);
            rig.pass(OFFICE, &udp(mac, FAR_HOST, 1));
            assert_eq!(rig.reports(), vec![Report::Source { circuit: OFFICE_CIRCUIT, mac }; count]);
        }
    }
}

#[test]
fn nothing_is_learned_from_the_core_a_vpws_or_a_known_host() {
    let (mut rig, frame) = (Rig::new(), udp(STRANGER, CE_HOST, 1));
    for sid in [BRIDGE_SID, BRIDGE_REROUTE_SID, FLOOD_SID] {
        rig.pass(WEST, &to_sid(sid, &frame));
    }
    rig.pass(LINE, &frame);
    rig.pass(OFFICE, &udp(OFFICE_HOST, CE_HOST, 1));
    assert_eq!(rig.reports(), []);
}
