//! What only MPLS has: label stacks, the control word, ESI labels, and the swap at a border.

use sidestep_dataplane::{address::widen_prefix, channel::mailbox::Message, tables::Reach};

use crate::{
    labelled::{expected, only, read},
    rig::*,
};

#[test]
fn transport_labels_are_popped_up_to_a_limit() {
    for way in [MPLS, MPLS_UDP] {
        let (mut rig, frame) = (Rig::on(way), udp(FAR_HOST, OFFICE_HOST, 1));
        let mut with = |above: &[u32]| {
            rig.give(WEST, &way.from(3, &[above, &[BRIDGE_LABEL]].concat(), &frame))
        };
        for above in [&[0][..], &[2], &[NODE_LABEL, 7, 12_345], &[NODE_LABEL; 8]] {
            assert_eq!(with(above), sent([(OFFICE, frame.clone())]), "{above:?}");
        }
        assert_eq!(with(&[NODE_LABEL; 9]), dropped(LabelStack));
        for unknown in [1, 3, 13, PEER_NODE_LABEL, 0xf_ffff] {
            assert_eq!(with(&[unknown]), dropped(UnknownLabel));
        }
    }
}

#[test]
fn what_follows_a_label_must_suit_its_service() {
    let frame = udp(FAR_HOST, OFFICE_HOST, 1);
    let with = |way: Way, labels: &[u32]| Rig::on(way).give(WEST, &way.from(3, labels, &frame));
    let with_flow = Way { flow_label: true, ..MPLS };
    assert_eq!(with(with_flow, &[BRIDGE_LABEL, 999]), sent([(OFFICE, frame.clone())]));
    assert_eq!(with(with_flow, &[BRIDGE_LABEL, 999, 999]), dropped(LabelStack));
    assert_eq!(with(MPLS, &[BRIDGE_LABEL, 999]), dropped(LabelStack));
    assert_eq!(with(MPLS, &[ESI_LABEL]), dropped(LabelStack));
    assert_eq!(with(MPLS, &[NODE_LABEL]), dropped(LabelStack));
    for not_esi in [999, BRIDGE_LABEL] {
        assert_eq!(with(with_flow, &[FLOOD_LABEL, not_esi]), dropped(UnknownLabel));
    }
    let oam = patched(&MPLS.from(3, &[BRIDGE_LABEL], &frame), 18, &[0x10]);
    assert_eq!(Rig::on(MPLS).give(WEST, &oam), dropped(BadControlWord));
}

#[test]
fn the_esi_label_keeps_a_flood_off_the_segment_that_it_came_from() {
    for way in WAYS.into_iter().filter(|way| way.carrier != Carrier::Vxlan) {
        let (mut rig, frame) = (Rig::on(way), tagged(100, &udp(CE_HOST, Mac::BROADCAST, 1)));
        let seen = rig.give(CE, &frame);
        assert_eq!(read(way, &seen.sent[0]).0, expected(way, 2, &[FLOOD_LABEL, ESI_LABEL], &frame));
        assert_eq!(read(way, &seen.sent[1]).0, expected(way, 3, &[FLOOD_LABEL], &frame));

        let [to_ce, to_office] = [CE, OFFICE].map(|port| (port, frame.clone()));
        assert_eq!(
            rig.give(WEST, &way.from(2, &[FLOOD_LABEL], &frame)),
            sent([to_ce, to_office.clone()])
        );
        assert_eq!(
            rig.give(WEST, &way.from(2, &[FLOOD_LABEL, ESI_LABEL], &frame)),
            sent([to_office])
        );
    }
}

#[test]
fn a_udp_checksum_is_verified_and_only_ipv4_may_lack_one() {
    for (is_ipv6, checksum_at) in [(false, 40), (true, 60)] {
        let way = Way { is_ipv6, ..MPLS_UDP };
        let (mut rig, frame) = (Rig::on(way), udp(FAR_HOST, OFFICE_HOST, 1));
        let packet = way.from(3, &[BRIDGE_LABEL], &frame);
        assert_eq!(rig.give(WEST, &patched(&packet, packet.len() - 1, &[0])), dropped(BadChecksum));
        let without = rig.give(WEST, &patched(&packet, checksum_at, &[0, 0]));
        assert_eq!(without, if is_ipv6 { dropped(BadChecksum) } else { sent([(OFFICE, frame)]) });
    }
}

#[test]
fn no_shorter_prefix_stands_in_for_a_label_switched_path() {
    for (way, has_other_way) in [(MPLS, false), (MPLS_UDP, true)] {
        let (mut rig, frame) = (Rig::on(way), udp(OFFICE_HOST, FAR_HOST, 1));
        let default = widen_prefix("0.0.0.0/0".parse().unwrap());
        rig.change(|writer| {
            writer.add_route(default, Reach::NextHops);
            writer.set_next_hops(default, [(WEST, router_mac(WEST))]);
            writer.set_detour([(WEST, router_mac(WEST))]);
        });
        rig.set_link(EAST, false);
        assert_eq!(rig.give(OFFICE, &frame).drops.is_empty(), has_other_way);
        rig.change(|writer| writer.remove_route(widen_prefix(way.pe(3).into())));
        assert_eq!(rig.give(OFFICE, &frame).drops.is_empty(), has_other_way);
    }
}

#[test]
fn the_mac_of_a_pe_on_our_own_link_is_asked_for() {
    let mut rig = Rig::on(MPLS);
    rig.change(|writer| _ = writer.add_route(widen_prefix(MPLS.pe(3).into()), Reach::OnLink(EAST)));
    assert_eq!(rig.give(CE, &tagged(200, &udp(CE_HOST, FAR_HOST, 1))), dropped(NoRoute));
    assert_eq!(
        rig.shared.mailbox.take(),
        Some(Message::Unresolved(EAST, REMOTE4.to_ipv6_mapped()))
    );
}

#[test]
fn a_border_swaps_the_top_label_and_leaves_all_below_it() {
    for way in [MPLS, MPLS_UDP] {
        let mut rig = Rig::on(way);
        let packet = way.from(3, &[NODE_LABEL, SWAPPED_LABEL, THEIRS + ESI_LABEL], b"no frame");
        let seen = rig.give(WEST, &packet);
        let out = &seen.sent[0].1;
        assert_eq!(out[out.len() - 17..], [&[63], &packet[packet.len() - 16..]].concat());
        assert_eq!(only(way, seen), expected(way, 2, &[SWAPPED_LABEL, ESI_LABEL], b"no frame"));
    }
    let expired = patched(&MPLS.from(3, &[SWAPPED_LABEL], &[0; 46]), 17, &[1]);
    assert_eq!(Rig::on(MPLS).give(WEST, &expired), dropped(HopLimit));
}

#[test]
fn ip_under_our_own_label_is_taken_but_cannot_pass_for_a_neighbours() {
    let (mut rig, bare) = (Rig::on(MPLS), Way { control_word: false, ..MPLS });
    let answer = rig.give(WEST, &ping(REMOTE4, NODE4));
    assert_eq!(rig.give(WEST, &bare.from(3, &[NODE_LABEL], &ping(REMOTE4, NODE4)[14..])), answer);
    assert_eq!(answer.sent.len(), 1);

    let bfd = datagram(3784, 255, &BFD_DOWN);
    assert_eq!(rig.give(WEST, &bfd), Seen::default());
    assert_eq!(rig.give(WEST, &bare.from(3, &[2], &bfd[14..])), dropped(BadBfd));
}
