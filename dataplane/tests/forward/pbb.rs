//! An I-component, and the frames of its backbone.

use std::collections::BTreeSet;

use sidestep_dataplane::{
    channel::mailbox::{FromBackbone, Message, Report},
    encap::Encap,
    tables::{Class, Treatment},
};

use crate::rig::*;

fn customer(from: Mac, to: Mac) -> Frame {
    tagged(400, &udp(from, to, 1))
}

fn from_remote(rig: &mut Rig, sid: &str, to: Mac, frame: &[u8]) -> Seen {
    rig.pass(WEST, &to_sid(sid, &in_backbone((REMOTE_BMAC, to), ISID, frame)))
}

#[test]
fn a_customers_frame_enters_the_backbone_with_its_sites_mac_and_its_priority() {
    let mut rig = Rig::with_pbb();
    for (port, from, source) in [(CE, CE_HOST, SEGMENT_BMAC), (OFFICE, OFFICE_HOST, NODE_BMAC)] {
        let frame = tagged(0xb000 | 400, &udp(from, FAR_HOST, 1));
        let expected = in_backbone((source, REMOTE_BMAC), 0xb000_0000 | ISID, &frame);
        assert_eq!(rig.pass(port, &frame), sent([tunneled(EAST, REMOTE_BRIDGE_SID, &expected)]));
    }
    let unknown = customer(CE_HOST, STRANGER);
    let flooded = in_backbone((SEGMENT_BMAC, GROUP_BMAC), ISID, &unknown);
    let expected = [tunneled(EAST, REMOTE_FLOOD_SID, &flooded), (OFFICE, unknown.clone())];
    assert_eq!(rig.pass(CE, &unknown), sent(expected));
    let local = customer(CE_HOST, OFFICE_HOST);
    assert_eq!(rig.pass(CE, &local), sent([(OFFICE, local)]));
}

#[test]
fn the_flow_and_the_class_are_those_of_the_customers_frame() {
    let (mut rig, mut treatment) = (Rig::with_pbb(), Treatment::default());
    treatment.class = Class::ByPcp([1, 2, 3, 4, 5, 6, 7, 8]);
    rig.change(|writer| {
        let encap = writer.treat(Encap::srv6(ip(REMOTE_BRIDGE_SID)), treatment);
        writer.set_paths(BEHIND_REMOTE[0], &[encap]);
    });
    (0..20).for_each(|flow| rig.offer(CE, &tagged(0xa000 | 400, &udp(CE_HOST, FAR_HOST, flow))));
    let packets = rig.run().sent;
    assert_eq!(BTreeSet::from_iter(packets.iter().map(|(_, it)| flow_label(it))).len(), 20);
    assert!(packets.iter().all(|(_, it)| (it[14] << 4 | it[15] >> 4) >> 2 == 6));
}

#[test]
fn a_segments_backbone_mac_names_the_circuit_and_its_frames_are_rerouted_bare() {
    let (mut rig, frame) = (Rig::with_pbb(), customer(FAR_HOST, STRANGER));
    let delivered = || sent([(CE, frame.clone())]);
    assert_eq!(from_remote(&mut rig, BACKBONE_SID, SEGMENT_BMAC, &frame), delivered());
    let with_b_tag = tagged(7, &in_backbone((REMOTE_BMAC, SEGMENT_BMAC), ISID, &frame));
    assert_eq!(rig.pass(WEST, &to_sid(BACKBONE_SID, &with_b_tag)), delivered());

    rig.set_gate(CE_400, Gate::Blocked);
    assert_eq!(from_remote(&mut rig, BACKBONE_SID, SEGMENT_BMAC, &frame), dropped(Blocked));
    assert_eq!(rig.pass(WEST, &to_sid(BACKBONE_REROUTE_SID, &frame)), delivered());

    rig.set_link(CE, false);
    let rerouted = sent([tunneled(WEST, PEER_BRIDGE_REROUTE_SID, &frame)]);
    assert_eq!(from_remote(&mut rig, BACKBONE_SID, SEGMENT_BMAC, &frame), rerouted);
    assert_eq!(rig.pass(WEST, &to_sid(BACKBONE_REROUTE_SID, &frame)), dropped(RerouteTargetDown));
}

#[test]
fn a_flood_obeys_the_election_and_split_horizon_and_is_never_rerouted() {
    let (mut rig, frame) = (Rig::with_pbb(), customer(FAR_HOST, Mac::BROADCAST));
    let to = |ports: &[PortId]| sent(ports.iter().map(|&port| (port, frame.clone())));
    assert_eq!(from_remote(&mut rig, BACKBONE_FLOOD_SID, GROUP_BMAC, &frame), to(&[CE, OFFICE]));
    let from_peer = in_backbone((SEGMENT_BMAC, GROUP_BMAC), ISID, &frame);
    assert_eq!(rig.pass(WEST, &to_sid(BACKBONE_FLOOD_SID, &from_peer)), to(&[OFFICE]));
    rig.set_gate(CE_400, Gate::FloodBlocked);
    assert_eq!(from_remote(&mut rig, BACKBONE_FLOOD_SID, GROUP_BMAC, &frame), to(&[OFFICE]));
    rig.set_gate(CE_400, Gate::Open);
    rig.set_link(CE, false);
    assert_eq!(from_remote(&mut rig, BACKBONE_FLOOD_SID, GROUP_BMAC, &frame), to(&[OFFICE]));
}

#[test]
fn a_host_is_reported_if_it_is_new_has_moved_or_is_watched() {
    let mut rig = Rig::with_pbb();
    let reports = |rig: &mut Rig, backbone_mac, mac| {
        let frame = in_backbone((backbone_mac, NODE_BMAC), ISID, &customer(mac, OFFICE_HOST));
        assert_eq!(rig.pass(WEST, &to_sid(BACKBONE_SID, &frame)).sent.len(), 1);
        Vec::from_iter(std::iter::from_fn(|| rig.shared.mailbox.take()))
    };
    let behind = |backbone_mac, mac| {
        [Message::FromBackbone(FromBackbone { bridge: COMPONENT, mac, backbone_mac })]
    };
    assert_eq!(reports(&mut rig, REMOTE_BMAC, FAR_HOST), []);
    assert_eq!(reports(&mut rig, REMOTE_BMAC, STRANGER), behind(REMOTE_BMAC, STRANGER));
    assert_eq!(reports(&mut rig, host(9), FAR_HOST), behind(host(9), FAR_HOST));
    rig.change(|writer| {
        writer.set_mac(COMPONENT, FAR_HOST, Some(MacEntry::Remote(BEHIND_REMOTE[1])))
    });
    assert_eq!(reports(&mut rig, REMOTE_BMAC, FAR_HOST), behind(REMOTE_BMAC, FAR_HOST));

    let on_circuit = Message::Report(Report::Source { circuit: CE_400, mac: CE_HOST });
    assert_eq!(reports(&mut rig, SEGMENT_BMAC, CE_HOST), [on_circuit]);
    rig.set_link(CE, false);
    assert_eq!(reports(&mut rig, SEGMENT_BMAC, CE_HOST), behind(SEGMENT_BMAC, CE_HOST));
}

#[test]
fn a_bad_backbone_frame_is_a_named_drop_and_teaches_nothing() {
    let (mut rig, frame) = (Rig::with_pbb(), customer(STRANGER, CE_HOST));
    let good = in_backbone((REMOTE_BMAC, SEGMENT_BMAC), ISID, &frame);
    let cut = (14..32).map(|length| (good[..length].to_vec(), BadITag));
    let others = [
        (udp(REMOTE_BMAC, SEGMENT_BMAC, 1), BadITag),
        (tagged(7, &tagged(7, &good)), BadITag),
        (in_backbone((REMOTE_BMAC, SEGMENT_BMAC), ISID + 1, &frame), UnknownIsid),
        (in_backbone((REMOTE_BMAC, host(1)), ISID, &frame), NotForUs),
        (in_backbone((NODE_BMAC, SEGMENT_BMAC), ISID, &frame), BadSourceMac),
        (in_backbone((GROUP_BMAC, SEGMENT_BMAC), ISID, &frame), BadSourceMac),
        (patched(&good, 24, &[1]), BadSourceMac),
    ];
    for (bad, reason) in cut.chain(others) {
        for sid in [BACKBONE_SID, BACKBONE_FLOOD_SID] {
            assert_eq!(rig.pass(WEST, &to_sid(sid, &bad)), dropped(reason), "{bad:x?}");
        }
    }
    assert_eq!(rig.shared.mailbox.take(), None);
}

#[test]
fn every_sample_frame_is_forwarded() {
    let mut rig = Rig::with_pbb();
    for (port, frame) in pbb_assortment() {
        let seen = rig.pass(port, &frame);
        assert!(!seen.sent.is_empty() && seen.drops.is_empty(), "{frame:x?}: {seen:?}");
    }
}
