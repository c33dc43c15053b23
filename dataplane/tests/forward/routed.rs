//! Routing in a VRF, and its reroute.

use std::net::Ipv4Addr;

use sidestep_dataplane::tables::{Path, PathsId, Target};

use crate::rig::*;

/// For each family: the host on `CE`, the one on `OFFICE`, and one behind the remote PE's VRF.
const FAMILIES: [[&str; 3]; 2] =
    [["10.0.0.1", "10.0.0.2", "10.3.0.1"], ["fd00::1", "fd00::2", "fd00:3::1"]];

fn from_office(packet: &[u8]) -> Frame {
    framed(OFFICE_HOST, GATEWAY, packet)
}

/// Returns the SID and the payload of the one packet that went to the core.
fn tunnel_of(seen: Seen) -> (std::net::Ipv6Addr, u8, Vec<u8>) {
    let ([(_, sent)], []) = (&seen.sent[..], &seen.drops[..]) else { panic!("{seen:?}") };
    assert_eq!(usize::from(u16::from_be_bytes([sent[18], sent[19]])), sent.len() - 54);
    (<[u8; 16]>::try_from(&sent[38..54]).unwrap().into(), sent[20], sent[54..].into())
}

#[test]
fn a_packet_is_routed_to_a_circuit_to_a_remote_bridge_or_to_a_remote_vrf() {
    let mut rig = Rig::with_vrfs();
    for ([ce, office, far], (in_bridge, protocol)) in
        FAMILIES.into_iter().zip([("10.0.0.3", 4), ("fd00::3", 41)])
    {
        let [before, after] = [64, 63].map(|ttl| move |to| packet(office, to, ttl, b"data"));
        // Ethernet's padding is no part of the packet.
        let mut pass = |to| rig.pass(OFFICE, &resized(&from_office(&before(to)), 70));
        assert_eq!(pass(ce), sent([(CE, tagged(100, &framed(GATEWAY, CE_HOST, &after(ce))))]));
        let asymmetric = framed(GATEWAY, FAR_HOST, &after(in_bridge));
        assert_eq!(pass(in_bridge), sent([tunneled(EAST, REMOTE_BRIDGE_SID, &asymmetric)]));
        assert_eq!(tunnel_of(pass(far)), (ip(REMOTE_RED_SID), protocol, after(far)));
    }
    assert_eq!(rig.shared.counters.routed(RED).get(), 6);
}

#[test]
fn a_routed_packet_whose_circuit_is_down_goes_to_the_peer_as_a_finished_frame() {
    for [ce, _, far] in FAMILIES {
        let mut rig = Rig::with_vrfs();
        let finished = framed(GATEWAY, CE_HOST, &packet(far, ce, 63, b"data"));
        let arriving = packet(far, ce, 64, b"data");
        let mpls = Way { control_word: false, ..MPLS }.from(3, &[VRF_LABEL], &arriving);
        for arriving in [to_vrf_sid(RED_SID, &arriving), mpls] {
            rig.set_link(CE, true);
            assert_eq!(rig.pass(WEST, &arriving), sent([(CE, tagged(100, &finished))]));
            rig.set_link(CE, false);
            assert_eq!(
                rig.pass(WEST, &arriving),
                sent([tunneled(WEST, PEER_BRIDGE_REROUTE_SID, &finished)])
            );
        }
        // As the peer: it is neither routed again, nor rerouted again.
        let rerouted = to_sid(BRIDGE_REROUTE_SID, &finished);
        assert_eq!(rig.pass(WEST, &rerouted), dropped(RerouteTargetDown));
        rig.set_link(CE, true);
        assert_eq!(rig.pass(WEST, &rerouted), sent([(CE, tagged(100, &finished))]));
    }
}

#[test]
fn a_packet_from_the_core_never_goes_on_to_another_vrf() {
    let mut rig = Rig::with_vrfs();
    let arriving = |to| to_vrf_sid(RED_SID, &packet("10.9.0.1", to, 64, b"data"));
    assert_eq!(rig.pass(WEST, &arriving("10.3.0.1")), dropped(BackToCore));

    let host = Target::Host { bridge: BRIDGE, mac: FAR_HOST, symmetric: Some(TO_REMOTE) };
    rig.change(|writer| set_prefix(writer, "10.0.0.3/32", host));
    assert_eq!(tunnel_of(rig.pass(WEST, &arriving("10.0.0.3"))).0, ip(REMOTE_BRIDGE_SID));
    let from_host = from_office(&packet("10.0.0.2", "10.0.0.3", 64, b"data"));
    assert_eq!(tunnel_of(rig.pass(OFFICE, &from_host)).0, ip(REMOTE_RED_SID));
}

#[test]
fn a_vrf_reaches_neither_another_vrfs_hosts_nor_the_underlay() {
    let mut rig = Rig::with_vrfs();
    let to_host = packet("10.3.0.1", "10.0.0.1", 64, b"data");
    assert_eq!(rig.pass(WEST, &to_vrf_sid(BLUE_SID, &to_host)), dropped(NoVrfRoute));
    // Not even by a route that names the other VRF's bridge.
    rig.change(|writer| {
        writer.set_prefix(BLUE, "10.0.0.1/32".parse().unwrap(), Some(in_bridge(CE_HOST)))
    });
    assert_eq!(rig.pass(WEST, &to_vrf_sid(BLUE_SID, &to_host)), dropped(NoVrfRoute));
    for underlay in [NODE, RED_SID, REMOTE] {
        let seen = rig.pass(OFFICE, &from_office(&packet("fd00::2", underlay, 64, b"data")));
        assert!(
            seen.drops == [NoVrfRoute] && seen.sent.iter().all(|it| it.0 == OFFICE),
            "{seen:?}"
        );
    }
}

#[test]
fn each_fault_of_a_packet_is_a_named_drop() {
    let mut rig = Rig::with_vrfs();
    let good = from_office(&packet("10.0.0.2", "10.3.0.1", 64, b"data"));
    let between = |from, to| from_office(&packet(from, to, 64, b"data"));
    for (frame, reason) in [
        (patched(&good, 22, &[65]), BadChecksum),
        (with_ipv4_checksum(patched(&good, 14, &[0x65])), BadIpv4),
        (resized(&good, 40), Truncated),
        (patched(&good, 12, &[0x88, 0xb5]), NotIp),
        (tagged(7, &good), NotIp),
        (patched(&good, 6, &GATEWAY.0), BadSourceMac),
        (between("127.0.0.1", "10.3.0.1"), MartianSource),
        (between("0.0.0.0", "10.0.0.254"), MartianSource),
        (between("224.0.0.1", "10.3.0.1"), MartianSource),
        (between("fe80::2", "fd00:3::1"), MartianSource),
        (between("::ffff:10.0.0.2", "fd00:3::1"), MartianSource),
        (between("10.0.0.2", "255.255.255.255"), NotRoutable),
        (between("fd00::2", "ff0e::1"), NotRoutable),
    ] {
        assert_eq!(rig.pass(OFFICE, &frame), dropped(reason), "{frame:02x?}");
    }
    let to_host = packet("10.3.0.1", "10.0.0.1", 64, b"data");
    let vxlan = Way { is_ipv6: true, ..VXLAN };
    for (arriving, reason) in [
        (to_vrf_sid("2001:db8:1:e046:1::", &to_host), UnknownArgument),
        (Ipv6::to(RED_SID).from("2001:dead::1").carrying(4, &[&to_host]), UntrustedSource),
        (Ipv6::to(RED_SID).carrying(41, &[&resized(&to_host, 60)]), NotIp),
        (to_vrf_sid(RED_DT4_SID, &packet("fd00:3::1", "fd00::1", 64, b"data")), UpperLayer),
        (to_sid(RED_SID, &good), UpperLayer),
        (vxlan.from(3, &[VRF_LABEL], &framed(FAR_HOST, STRANGER, &to_host)), NotForUs),
        (to_sid(BRIDGE_SID, &good), NotForUs),
    ] {
        assert_eq!(rig.pass(WEST, &arriving).drops, [reason], "{arriving:02x?}");
    }
}

#[test]
fn flows_spread_over_the_paths_and_a_prefix_without_any_yields_to_a_shorter_one() {
    const OTHER_SID: &str = "2001:db8:2:e046::";
    let (mut rig, both) = (Rig::with_vrfs(), PathsId(1));
    let count_to_other = |rig: &mut Rig| {
        let to = |host| packet("10.0.0.2", &format!("10.3.1.{host}"), 64, b"data");
        let sids = (0..200).map(|host| tunnel_of(rig.pass(OFFICE, &from_office(&to(host)))).0);
        sids.filter(|&sid| sid == ip(OTHER_SID)).count()
    };
    rig.change(|writer| {
        writer.set_vrf_paths(RED, both, &[to_vrf(REMOTE_RED_SID), to_vrf(OTHER_SID)]);
        set_prefix(writer, "10.3.1.0/24", Target::Paths(both));
    });
    assert!((70..130).contains(&count_to_other(&mut rig)));
    rig.set_link(EAST, false);
    assert_eq!(count_to_other(&mut rig), 200);
    rig.set_link(EAST, true);
    rig.change(|writer| writer.set_vrf_paths(RED, both, &[]));
    assert_eq!(count_to_other(&mut rig), 0);
}

#[test]
fn a_table_that_is_large_enough_for_an_index_gives_the_same_results() {
    let (mut small, mut large) = (Rig::with_vrfs(), Rig::with_vrfs());
    let next_hop = [Path::Bridged { bridge: BRIDGE, mac: CE_HOST }];
    large.change(|writer| {
        for block in 0..70_000 {
            let prefix = format!("{}/24", Ipv4Addr::from_bits(32 << 24 | block << 8));
            set_prefix(writer, &prefix, Target::Paths(TO_REMOTE));
        }
    });
    for rig in [&mut small, &mut large] {
        rig.change(|writer| {
            writer.set_vrf_paths(RED, PathsId(1), &next_hop);
            set_prefix(writer, "10.3.2.0/24", Target::Paths(PathsId(1)));
            set_prefix(writer, "10.3.3.128/25", Target::Discard);
            set_prefix(writer, "169.254.0.0/16", Target::Paths(TO_REMOTE));
        });
    }
    let link_local = from_office(&packet("10.0.0.2", "169.254.1.1", 64, b"data"));
    assert_eq!(large.pass(OFFICE, &link_local), dropped(NotRoutable));
    let with_tag =
        tagged(100, &framed(CE_HOST, GATEWAY, &packet("10.0.0.1", "10.3.0.1", 64, b"data")));
    assert_eq!(tunnel_of(large.pass(CE, &with_tag)), tunnel_of(small.pass(CE, &with_tag)));
    let mut random = fastrand::Rng::with_seed(3);
    let mut went_to_the_core = 0;
    for _ in 0..3000 {
        let to = format!("10.3.{}.{}", random.u8(..5), random.u8(..));
        let payload = vec![7; [0, 18, 1422, 1423][random.usize(..4)]];
        let mut frame = from_office(&packet("10.0.0.2", &to, random.u8(..8), &payload));
        if random.bool() {
            frame[random.usize(12..34)] = random.u8(..);
        }
        let frame = if random.u8(..8) == 0 { frame } else { with_ipv4_checksum(frame) };
        for rig in [&mut small, &mut large] {
            // The limits on ICMP errors, whose buckets differ, must not come into it.
            rig.now += std::time::Duration::from_secs(1);
        }
        let seen = small.pass(OFFICE, &frame);
        went_to_the_core += usize::from(seen.sent.iter().any(|it| it.0 == EAST));
        assert_eq!(large.pass(OFFICE, &frame), seen, "{frame:02x?}");
    }
    assert!(went_to_the_core > 500, "{went_to_the_core}");
}

#[test]
fn frames_that_start_like_the_last_routed_one_fare_as_they_would_alone() {
    let routed = framed(CE_HOST, GATEWAY, &packet("10.0.0.1", "10.3.0.1", 64, b"data"));
    let question = arp(GATEWAY, 1, (CE_HOST, 1), (Mac::default(), 254));
    let (mut together, mut apart, mut expected) = (Rig::with_vrfs(), Rig::with_vrfs(), sent([]));
    for (vlan, frame) in
        [(100, &routed), (100, &routed), (100, &question), (200, &routed), (100, &routed)]
    {
        together.offer(CE, &tagged(vlan, frame));
        apart.offer(CE, &tagged(vlan, frame));
        expected.append(apart.run());
    }
    assert_eq!(together.run(), expected);
    assert_eq!(together.shared.counters.routed(RED).get(), 3);
}
