//! The outer headers of a packet from the core, and the ICMPv6 errors that they cause.

use std::time::Duration;

use crate::rig::*;

fn frame() -> Frame {
    udp(FAR_HOST, OFFICE_HOST, 1)
}

/// The drop of `packet`, and the Parameter Problem that answers it.
fn refused(to: &str, packet: &[u8], reason: DropReason, (code, pointer): (u8, u32)) -> Seen {
    let quoted = &packet[14..packet.len().min(14 + 1280 - 48)];
    let error = Ipv6::to(to).reversed().icmp((4, code), pointer, quoted);
    Seen { sent: vec![(WEST, error)], drops: vec![reason] }
}

#[test]
fn extension_headers_and_padding_are_removed() {
    let mut rig = Rig::new();
    for (next, headers) in [
        (143, vec![]),
        (43, srh(143, 0)),
        (0, [&options(43, 5)[..], &srh(60, 0), &options(143, 1)].concat()),
        (44, vec![143, 0, 0, 0, 0, 0, 0, 1]),
        (60, vec![143, 0, 0, 0, 0, 0, 0, 0]),
        (60, [options(60, 1).repeat(7), options(143, 1).into()].concat()),
    ] {
        for (sid, port) in
            [(LINE_SID, LINE), (BRIDGE_SID, OFFICE), ("2001:db8:1:f001:aaaa::", OFFICE)]
        {
            let packet = Ipv6::to(sid).carrying(next, &[&headers, &frame()]);
            let padded = resized(&packet, packet.len() + 9);
            assert_eq!(rig.pass(WEST, &padded), sent([(port, frame())]), "{sid} {headers:?}");
        }
    }
}

#[test]
fn a_bad_packet_is_dropped_under_its_reason() {
    let (mut rig, to, good) = (Rig::new(), Ipv6::to(LINE_SID), to_sid(LINE_SID, &frame()));
    let behind = |next, headers: &[u8]| to.carrying(next, &[headers, &frame()]);
    for (packet, reason) in [
        (good[..13].into(), Truncated),
        (good[..53].into(), Truncated),
        (good[..good.len() - 1].into(), Truncated),
        (to_sid(LINE_SID, &frame()[..13]), Truncated),
        (to.carrying(43, &[&srh(143, 0)[..23]]), Truncated),
        (resized(&good, FRAME_ROOM + 1), Oversize),
        (frame(), NotIpv6),
        (patched(&good, 14, &[0x40]), NotIpv6),
        (patched(&good, 0, &STRANGER.0), NotForUs),
        (patched(&good, 0, &Mac::BROADCAST.0), NotForUs),
        (to_sid(REMOTE_VPWS_SID, &frame()), NotForUs),
        (to_sid("2001:db8:1:e004::", &frame()), UnknownSid),
        (to.from("2001:db9::1").carrying(143, &[&frame()]), UntrustedSource),
        (to.from("2001:db9::1").icmp((128, 0), 0, &[]), UntrustedSource),
        (behind(44, &[143, 0, 0, 1, 0, 0, 0, 1]), Fragment),
        (behind(44, &[143, 0, 0, 8, 0, 0, 0, 1]), Fragment),
        (behind(60, &options(143, 0x40)), UnknownOption),
        (behind(60, &[143, 0, 1, 5, 0, 0, 0, 0]), BadExtensionHeader),
        (
            behind(60, &[options(60, 1).repeat(8), options(143, 1).into()].concat()),
            BadExtensionHeader,
        ),
        (to.carrying(59, &[]), NoNextHeader),
        (to.carrying(59, &[&udp(FAR_HOST, CE_HOST, 1)]), NoNextHeader),
        (to.carrying(43, &[&srh(59, 0), &udp(FAR_HOST, CE_HOST, 1)]), NoNextHeader),
        (Ipv6::to(FLOOD_SID).carrying(59, &[&udp(FAR_HOST, CE_HOST, 1)]), NoNextHeader),
        (Ipv6::to(NODE).carrying(59, &[]), UpperLayer),
    ] {
        assert_eq!(rig.pass(WEST, &packet), dropped(reason), "{packet:02x?}");
    }
}

#[test]
fn a_parameter_problem_points_at_the_fault() {
    let sids = [BRIDGE_SID, BRIDGE_REROUTE_SID, VPWS_SID, VPWS_REROUTE_SID, FLOOD_SID];
    for (addresses, next, headers, reason, problem) in [
        (&sids[..], 43, srh(143, 1), SegmentsLeft, (0, 43)),
        (&sids, 0, [&options(43, 1)[..], &srh(143, 1)].concat(), SegmentsLeft, (0, 51)),
        (&sids, 43, patched(&srh(143, 1), 2, &[0]), SegmentsLeft, (0, 42)),
        (&sids, 4, vec![], UpperLayer, (4, 40)),
        (&sids, 4, vec![0; 1400], UpperLayer, (4, 40)),
        (&sids, 43, srh(41, 0), UpperLayer, (4, 64)),
        (&sids, 60, options(143, 0x80).into(), UnknownOption, (2, 42)),
        (&sids, 60, [options(0, 1), options(143, 1)].concat(), BadExtensionHeader, (1, 40)),
        (&[NODE], 43, srh(143, 1), SegmentsLeft, (0, 42)),
        (&[NODE], 143, vec![], UpperLayer, (1, 6)),
    ] {
        let mut rig = Rig::new();
        for to in addresses {
            let packet = Ipv6::to(to).carrying(next, &[&headers, &frame()]);
            assert_eq!(rig.pass(WEST, &packet), refused(to, &packet, reason, problem), "{to}");
        }
    }
}

#[test]
fn no_error_answers_an_error_a_group_or_nobody() {
    let (mut rig, to) = (Rig::new(), Ipv6::to(NODE));
    let with_srh =
        |ipv6: Ipv6, kind| ipv6.carrying(43, &[&srh(58, 1), &ipv6.message(kind, 0, &[])]);
    assert_eq!(rig.pass(WEST, &with_srh(to, (128, 0))).sent.len(), 1);
    for packet in [
        with_srh(to, (1, 0)),
        with_srh(to, (137, 0)),
        with_srh(to.from("::"), (128, 0)),
        with_srh(to.from("ff02::1"), (128, 0)),
        with_srh(Ipv6::to("ff02::1"), (128, 0)),
        patched(&with_srh(to, (128, 0)), 0, &Mac::BROADCAST.0),
    ] {
        assert_eq!(rig.pass(WEST, &packet), dropped(SegmentsLeft));
    }
}

#[test]
fn errors_are_limited_to_ten_at_once_and_ten_a_second() {
    let (mut rig, packet) = (Rig::new(), Ipv6::to(VPWS_SID).carrying(4, &[]));
    for (wait, errors) in [(0, 10), (99, 0), (1, 1), (500, 5), (60_000, 10)] {
        rig.now += Duration::from_millis(wait);
        (0..30).for_each(|_| rig.offer(WEST, &packet));
        let seen = rig.run();
        assert_eq!((seen.sent.len(), seen.drops), (errors, vec![UpperLayer; 30]));
    }
}

/// A padded packet is not a usual one, so it has its fields checked one by one.
#[test]
fn the_pattern_of_usual_headers_lets_nothing_through_that_the_checks_refuse() {
    let (mut rig, frame) = (Rig::new(), udp(FAR_HOST, CE_HOST, 1));
    let packet = Ipv6::to("2001:db8:1:e003::").carrying(143, &[&frame]);
    assert_eq!(rig.pass(WEST, &packet), sent([(LINE, frame)]));
    // But for the length, which padding could make right.
    for bit in (0..54 * 8).filter(|bit| !(18..20).contains(&(bit / 8))) {
        let flipped = patched(&packet, bit / 8, &[packet[bit / 8] ^ 1 << (bit % 8)]);
        rig.now += Duration::from_secs(1);
        let padded = rig.pass(WEST, &[&flipped[..], &[0]].concat());
        assert_eq!(rig.pass(WEST, &flipped), padded, "bit {bit}");
    }
}
