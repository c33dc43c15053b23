//! What only VXLAN has: untagged frames, local bias, and who may use a redirect VNI.

use sidestep_dataplane::{
    tables::{Attachment, Meaning, SegmentPeers, ServiceId, ServiceKind},
    wire::ethernet::Tagging,
};

use crate::{
    labelled::{expected, only, read},
    rig::*,
};

fn ports(seen: Seen) -> Vec<PortId> {
    assert_eq!(seen.drops, []);
    seen.sent.into_iter().map(|(port, _)| port).collect()
}

#[test]
fn a_bad_header_and_an_unknown_vni_have_their_own_drops() {
    let (mut rig, frame) = (Rig::on(VXLAN), udp(FAR_HOST, OFFICE_HOST, 1));
    for vni in [0, BRIDGE_LABEL + 1024, BRIDGE_LABEL + (1 << 20), 0xff_ffff] {
        assert_eq!(rig.give(WEST, &VXLAN.from(3, &[vni], &frame)), dropped(UnknownVni));
    }
    let good = VXLAN.from(3, &[BRIDGE_LABEL], &frame);
    assert_eq!(rig.give(WEST, &patched(&good, 42, &[0xf7])), dropped(BadVxlan));
    // The reserved bits are ignored, and so is the UDP checksum, which this makes wrong.
    assert_eq!(
        ports(rig.give(WEST, &patched(&patched(&good, 42, &[0xff; 4]), 49, &[1]))),
        [OFFICE]
    );
}

#[test]
fn no_tag_crosses_the_core_unless_the_bridge_keeps_tags() {
    let (mut rig, frame) = (Rig::on(VXLAN), tagged(7, &udp(CE_HOST, FAR_HOST, 1)));
    let inward = VXLAN.from(3, &[BRIDGE_LABEL], &tagged(7, &udp(FAR_HOST, OFFICE_HOST, 1)));
    assert_eq!(rig.give(CE, &tagged(100, &frame)), dropped(InnerTag));
    assert_eq!(rig.give(WEST, &inward), dropped(InnerTag));

    let mut framing = VXLAN.framing();
    framing.keeps_tags = true;
    rig.change(|writer| {
        writer.add_vni(BRIDGE_LABEL, Meaning::Bridge(BRIDGE), framing);
        writer.set_paths(FAR_SEGMENT, &[VXLAN.encap(3, THEIRS + BRIDGE_LABEL).framed(framing)]);
    });
    assert_eq!(only(VXLAN, rig.give(CE, &tagged(100, &frame))).frame, tagged(100, &frame));
    assert_eq!(rig.give(WEST, &inward), sent([(OFFICE, inward[50..].into())]));
}

#[test]
fn a_flood_from_the_peer_skips_the_segment_and_one_from_afar_needs_the_df() {
    let mut rig = Rig::on(VXLAN);
    for to in [Mac::BROADCAST, STRANGER] {
        let [of_peer, of_remote] =
            [2, 3].map(|pe| VXLAN.from(pe, &[BRIDGE_LABEL], &udp(FAR_HOST, to, 1)));
        rig.change(|writer| VXLAN.set_gate(writer, Gate::Open));
        assert_eq!(ports(rig.give(WEST, &of_peer)), [OFFICE]);
        assert_eq!(ports(rig.give(WEST, &of_remote)), [CE, OFFICE]);
        rig.change(|writer| VXLAN.set_gate(writer, Gate::FloodBlocked));
        assert_eq!(ports(rig.give(WEST, &of_remote)), [OFFICE]);
    }
}

#[test]
fn our_own_flood_reaches_the_segment_whoever_is_df() {
    let (mut rig, frame) = (Rig::on(VXLAN), udp(OFFICE_HOST, Mac::BROADCAST, 1));
    rig.change(|writer| VXLAN.set_gate(writer, Gate::FloodBlocked));
    assert_eq!(ports(rig.give(OFFICE, &frame)), [EAST, CE]);

    // The DF filters our flooded copy, so a circuit that cannot deliver has the peer do that.
    rig.change(|writer| VXLAN.set_gate(writer, Gate::Blocked));
    let seen = rig.give(OFFICE, &frame);
    assert_eq!(read(VXLAN, &seen.sent[0]).0, expected(VXLAN, 2, &[BRIDGE_REDIRECT], &frame));
    assert_eq!(ports(seen), [WEST, EAST]);

    rig.change(|writer| writer.set_segment_peers(CE, SegmentPeers::default()));
    for gate in [Gate::Blocked, Gate::FloodBlocked] {
        rig.change(|writer| VXLAN.set_gate(writer, gate));
        assert_eq!(ports(rig.give(OFFICE, &frame)), [EAST]);
    }
}

#[test]
fn our_own_flood_that_waits_on_a_failing_link_goes_by_the_peer() {
    let (mut rig, frame) = (Rig::on(VXLAN), udp(OFFICE_HOST, Mac::BROADCAST, 1));
    rig.accept_only(CE, 0);
    assert_eq!(ports(rig.give(OFFICE, &frame)), [EAST]);
    rig.set_link(CE, false);
    assert_eq!(only(VXLAN, rig.run()), expected(VXLAN, 2, &[BRIDGE_REDIRECT], &frame));
}

#[test]
fn a_frame_between_two_hosts_of_the_segment_does_not_come_back_from_the_peer() {
    let mut rig = Rig::on(VXLAN);
    rig.change(|writer| {
        writer.set_mac(BRIDGE, STRANGER, Some(MacEntry::Local { circuit: CE_100, watched: false }))
    });
    let from = |pe, host| VXLAN.from(pe, &[BRIDGE_LABEL], &udp(host, CE_HOST, 1));
    assert_eq!(rig.give(WEST, &from(2, STRANGER)), dropped(SameCircuit));
    for (pe, host) in [(2, FAR_HOST), (3, STRANGER)] {
        assert_eq!(ports(rig.give(WEST, &from(pe, host))), [CE]);
    }
}

#[test]
fn a_reload_forgets_no_known_pe() {
    let mut rig = Rig::on(VXLAN);
    rig.change(|writer| {
        writer.start_over(tables());
        writer.set_ipv4_address(NODE4);
        writer.add_vni(BRIDGE_LABEL, Meaning::Bridge(BRIDGE), VXLAN.framing());
    });
    let packet = VXLAN.from(3, &[BRIDGE_LABEL], &udp(FAR_HOST, OFFICE_HOST, 1));
    assert_eq!(ports(rig.give(WEST, &packet)), [OFFICE]);
}

#[test]
fn only_the_segments_peers_may_use_its_redirect_vni() {
    let (mut rig, frame) = (Rig::on(VXLAN), udp(FAR_HOST, Mac::BROADCAST, 1));
    assert_eq!(ports(rig.give(WEST, &VXLAN.from(2, &[BRIDGE_REDIRECT], &frame))), [CE]);
    assert_eq!(
        rig.give(WEST, &VXLAN.from(3, &[BRIDGE_REDIRECT], &frame)),
        dropped(UntrustedSource)
    );
}

#[test]
fn a_vlan_bundle_takes_and_delivers_only_its_own_vlans() {
    let (mut rig, bundle, bridge) = (Rig::on(VXLAN), CircuitId(9), ServiceId(9));
    let mut framing = VXLAN.framing();
    framing.keeps_tags = true;
    rig.change(|writer| {
        let attachment = Attachment {
            port: CE,
            vlan: None,
            mtu: 1500,
            service: bridge,
            kind: ServiceKind::Bridge,
            reroute_argument: 0,
            split_horizon_argument: 0,
            proxy_arp: false,
            remote: DestinationId(20),
        };
        writer.add_circuit_with(bundle, attachment, Tagging::Bundle);
        writer.add_to_bundle(bundle, [10, 11]);
        writer.set_egress(bundle, Gate::Open, None);
        writer.set_paths(DestinationId(20), &[VXLAN.encap(3, 9).framed(framing)]);
        writer.add_vni(9, Meaning::Bridge(bridge), framing);
    });
    for vlan in [10, 11] {
        let frame = tagged(vlan, &udp(CE_HOST, Mac::BROADCAST, 1));
        assert_eq!(only(VXLAN, rig.give(CE, &frame)).frame, frame);
        assert_eq!(rig.give(WEST, &VXLAN.from(3, &[9], &frame)), sent([(CE, frame)]));
    }
    let frame = udp(CE_HOST, Mac::BROADCAST, 1);
    assert_eq!(rig.give(CE, &tagged(12, &frame)), dropped(NoCircuit));
    for other in [tagged(100, &frame), frame] {
        assert_eq!(rig.give(WEST, &VXLAN.from(3, &[9], &other)), dropped(InnerTag));
    }
}
