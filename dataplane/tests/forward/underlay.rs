//! Routes, flow labels and the MTU.

use std::collections::HashSet;

use crate::rig::*;

/// The port that each of 1,000 flows to the far host leaves by.
fn exits(rig: &mut Rig) -> Vec<PortId> {
    (0..1000).map(|flow| rig.pass(OFFICE, &udp(OFFICE_HOST, FAR_HOST, flow)).sent[0].0).collect()
}

#[test]
fn the_longest_prefix_with_a_live_next_hop_wins() {
    let (mut rig, frame) = (Rig::new(), udp(CE_HOST, FAR_HOST, 1));
    rig.change(|writer| route(writer, BLOCK, &[WEST]));
    for port in [EAST, WEST] {
        assert_eq!(rig.pass(LINE, &frame), sent([tunneled(port, REMOTE_LINE_SID, &frame)]));
        rig.set_link(port, false);
    }
    assert_eq!(rig.pass(LINE, &frame), dropped(NoRoute));
    rig.change(|writer| writer.set_destination(DestinationId(LINE_CIRCUIT.0.into()), &[]));
    assert_eq!(rig.pass(LINE, &frame), dropped(NoRemote));
}

#[test]
fn flows_spread_over_the_live_next_hops_and_remote_pes() {
    let two_next_hops = |writer: &mut Writer| route(writer, REMOTE_LOCATOR, &[WEST, EAST]);
    let two_pes = |writer: &mut Writer| {
        writer.set_destination(FAR_SEGMENT, &["2001:db8:2:e001::", REMOTE_BRIDGE_SID].map(ip));
    };
    for choices in [two_next_hops, two_pes] {
        let mut rig = Rig::new();
        rig.change(choices);
        let before = exits(&mut rig);
        let west = before.iter().filter(|&&port| port == WEST).count();
        assert!((440..560).contains(&west), "{west}");
        rig.set_link(WEST, false);
        assert_eq!(exits(&mut rig), [EAST; 1000]);
        rig.set_link(WEST, true);
        assert_eq!(exits(&mut rig), before);
    }
}

#[test]
fn the_flow_label_follows_the_inner_flow_and_nothing_else() {
    let mut rig = Rig::new();
    let mut label = |frame: &[u8]| {
        rig.offer(LINE, frame);
        flow_label(&rig.run().sent[0].1)
    };
    let (ipv4, ipv6) = (udp(CE_HOST, FAR_HOST, 1), Ipv6::to(NODE).carrying(6, &[&[0; 20]]));
    // The last byte of each MAC, address and port; and a byte of the payload.
    for (frame, fields, payload) in
        [(&ipv4, [5, 11, 29, 33, 35, 37], 50), (&ipv6, [5, 11, 37, 53, 55, 57], 60)]
    {
        for at in fields {
            let labels: HashSet<_> = (0..=255).map(|n| label(&patched(frame, at, &[n]))).collect();
            assert!(labels.len() > 250, "byte {at} gives {} labels", labels.len());
        }
        assert_eq!(label(&tagged(1, &tagged(2, &patched(frame, payload, &[1])))), label(frame));
    }
    let (first_fragment, later) = (patched(&ipv4, 20, &[0x20, 0]), patched(&ipv4, 20, &[0, 9]));
    assert_eq!(label(&first_fragment), label(&patched(&later, 34, b"data")));
}

#[test]
fn a_frame_may_fill_the_mtu_and_no_more() {
    let (mut rig, frame) = (Rig::new(), udp(FAR_HOST, CE_HOST, 1));
    let (to_core, to_customer) = (resized(&frame, CORE_MTU - 40), resized(&frame, 14 + ACCESS_MTU));
    assert_eq!(rig.pass(LINE, &to_core), sent([tunneled(EAST, REMOTE_LINE_SID, &to_core)]));
    assert_eq!(rig.pass(LINE, &resized(&frame, CORE_MTU - 39)), dropped(Mtu));
    let seen = rig.pass(WEST, &to_sid(VPWS_SID, &to_customer));
    assert_eq!(seen, sent([(CE, tagged(200, &to_customer))]));
    assert_eq!(rig.pass(WEST, &to_sid(VPWS_SID, &resized(&frame, 15 + ACCESS_MTU))), dropped(Mtu));
}

#[test]
fn source_entropy_follows_the_flow_and_keeps_to_its_bits() {
    let mut rig = Rig::new();
    rig.change(|writer| {
        writer.set_source_entropy(4);
        route(writer, REMOTE_LOCATOR, &[EAST]);
    });
    let mut source = |flow| {
        let packet = rig.pass(LINE, &udp(CE_HOST, FAR_HOST, flow)).sent.remove(0).1;
        u128::from_be_bytes(packet[22..38].try_into().unwrap())
    };
    assert_eq!(source(7), source(7));
    let first = ip(NODE).to_bits() & !0xf;
    assert_eq!(HashSet::<_>::from_iter((0..500).map(source)), (first..first + 16).collect());
}
