//! End.DT2U.Reroute and End.DX2.Reroute, and frames that a port refuses.

use std::time::Duration;

use crate::rig::*;

/// For each behaviour: the circuit, its VLAN, its two SIDs and its backup.
const PROTECTED: [(CircuitId, u16, &str, &str, &str); 2] = [
    (CE_100, 100, BRIDGE_SID, BRIDGE_REROUTE_SID, PEER_BRIDGE_REROUTE_SID),
    (CE_200, 200, VPWS_SID, VPWS_REROUTE_SID, PEER_VPWS_REROUTE_SID),
];

fn frame(flow: u16) -> Frame {
    udp(FAR_HOST, CE_HOST, flow)
}

#[test]
fn the_sid_the_link_and_the_gate_decide_as_the_draft_says() {
    for (circuit, vlan, sid, reroute_sid, backup) in PROTECTED {
        let delivered = || sent([(CE, tagged(vlan, &frame(1)))]);
        let rerouted = || sent([tunneled(WEST, backup, &frame(1))]);
        for (up, gate, on_service_sid, on_reroute_sid) in [
            (true, Gate::Open, delivered(), delivered()),
            (true, Gate::FloodBlocked, delivered(), delivered()),
            (true, Gate::Blocked, dropped(Blocked), delivered()),
            (false, Gate::Open, rerouted(), dropped(RerouteTargetDown)),
            (false, Gate::Blocked, rerouted(), dropped(RerouteTargetDown)),
        ] {
            let mut rig = Rig::new();
            rig.set_link(CE, up);
            rig.set_gate(circuit, gate);
            for (sid, expected) in [(sid, on_service_sid), (reroute_sid, on_reroute_sid)] {
                assert_eq!(
                    rig.pass(WEST, &to_sid(sid, &frame(1))),
                    expected,
                    "{sid} {up} {gate:?}"
                );
            }
        }
    }
}

#[test]
fn arg_fr2_names_the_circuit_whatever_the_mac_table_says() {
    for to in [OFFICE_HOST, FAR_HOST, STRANGER] {
        let frame = udp(FAR_HOST, to, 1);
        let seen = Rig::new().pass(WEST, &to_sid(BRIDGE_REROUTE_SID, &frame));
        assert_eq!(seen, sent([(CE, tagged(100, &frame))]));
    }
}

/// One that is longer than ours must not pass for zero, or two PEs could bounce a frame for ever.
#[test]
fn an_argument_is_valid_only_under_its_own_function() {
    let mut rig = Rig::new();
    rig.set_link(CE, false);
    for rest in ["e001:bbbb::", "e002:aaaa::", "e003:1::", "e001:0:aaaa::", "e002::1", "f001::1"] {
        let packet = to_sid(&format!("2001:db8:1:{rest}"), &frame(1));
        assert_eq!(rig.pass(WEST, &packet), dropped(UnknownArgument), "{rest}");
    }
}

#[test]
fn a_down_circuit_without_a_backup_drops() {
    let mut rig = Rig::new();
    for (port, sid) in [(OFFICE, BRIDGE_SID), (LINE, LINE_SID)] {
        rig.set_link(port, false);
        let packet = to_sid(sid, &udp(FAR_HOST, OFFICE_HOST, 1));
        assert_eq!(rig.pass(WEST, &packet), dropped(CircuitDown));
    }
}

#[test]
fn local_unicast_is_rerouted_and_flooded_frames_are_not() {
    let mut rig = Rig::new();
    rig.set_link(CE, false);
    let (unicast, flooded) = (udp(OFFICE_HOST, CE_HOST, 1), udp(FAR_HOST, Mac::BROADCAST, 1));
    assert_eq!(
        rig.pass(OFFICE, &unicast),
        sent([tunneled(WEST, PEER_BRIDGE_REROUTE_SID, &unicast)])
    );
    assert_eq!(rig.pass(WEST, &to_sid(FLOOD_SID, &flooded)), sent([(OFFICE, flooded)]));
}

#[test]
fn a_rerouted_frame_keeps_its_flow_label() {
    let mut rig = Rig::new();
    rig.set_link(CE, false);
    rig.offer(WEST, &patched(&to_sid(VPWS_SID, &frame(1)), 15, &[0x0a, 0xbc, 0xde]));
    assert_eq!(flow_label(&rig.run().sent[0].1), 0xabcde);
}

#[test]
fn a_sid_counts_only_its_successes() {
    let mut rig = Rig::new();
    for up in [true, false] {
        rig.set_link(CE, up);
        for sid in [VPWS_SID, VPWS_REROUTE_SID] {
            rig.pass(WEST, &to_sid(sid, &frame(1)));
        }
    }
    let (service, circuit) =
        (rig.shared.counters.service(VPWS), rig.shared.counters.circuit(CE_200));
    let counts = [&service.service_sid, &circuit.reroute_sid]
        .map(|traffic| (traffic.packets.get(), traffic.bytes.get()));
    assert_eq!(counts, [(2, 200), (1, 100)]);
    assert_eq!((circuit.rerouted.get(), circuit.tx.get()), (1, 2));
}

#[test]
fn frames_that_a_failing_port_refuses_are_rerouted_in_order_and_as_received() {
    for (_, vlan, sid, _, backup) in PROTECTED {
        let mut rig = Rig::new();
        let frames =
            [frame(0), frame(1), tagged(0xa007, &frame(2)), tagged(vlan, &frame(3)), frame(4)];
        rig.accept_only(CE, 1);
        frames[..4].iter().for_each(|frame| rig.offer(WEST, &to_sid(sid, frame)));
        assert_eq!(rig.run(), sent([(CE, tagged(vlan, &frames[0]))]));

        rig.set_link(CE, false);
        let rerouted = frames[1..].iter().map(|frame| tunneled(WEST, backup, frame));
        assert_eq!(rig.pass(WEST, &to_sid(sid, &frames[4])), sent(rerouted));
    }
}

#[test]
fn refused_frames_that_were_rerouted_or_flooded_are_dropped() {
    for (sid, reason) in [(VPWS_REROUTE_SID, RerouteTargetDown), (FLOOD_SID, PortDown)] {
        let mut rig = Rig::new();
        rig.accept_only(CE, 0);
        rig.pass(WEST, &to_sid(sid, &frame(1)));
        rig.set_link(CE, false);
        assert_eq!(rig.run(), dropped(reason));
    }
}

#[test]
fn frames_that_a_failing_core_port_refuses_take_another() {
    let mut rig = Rig::new();
    rig.change(|writer| route(writer, BLOCK, &[WEST]));
    rig.accept_only(EAST, 0);
    assert_eq!(rig.pass(LINE, &frame(1)), sent([]));
    rig.set_link(EAST, false);
    assert_eq!(rig.run().unlabelled(), sent([tunneled(WEST, REMOTE_LINE_SID, &frame(1))]));
}

#[test]
fn a_full_port_holds_so_many_frames_for_so_long() {
    let mut rig = Rig::new();
    rig.accept_only(LINE, 0);
    (0..1025).for_each(|flow| rig.offer(WEST, &to_sid(LINE_SID, &frame(flow))));
    assert_eq!(rig.run(), dropped(TxFull));

    rig.now += Duration::from_millis(99);
    rig.accept_only(LINE, 1000);
    assert_eq!(rig.run(), sent((0..1000).map(|flow| (LINE, frame(flow)))));
    assert_eq!(rig.run(), sent([]));
    rig.now += Duration::from_millis(101);
    assert_eq!(rig.run().drops, [TxFull; 24]);
}

#[test]
fn a_long_backlog_is_rerouted_whole_when_two_ports_fail_together() {
    let mut rig = Rig::new();
    [EAST, CE].into_iter().for_each(|port| rig.accept_only(port, 0));
    rig.offer(OFFICE, &udp(OFFICE_HOST, FAR_HOST, 1));
    (0..300).for_each(|_| rig.offer(OFFICE, &udp(OFFICE_HOST, CE_HOST, 1)));
    assert_eq!(rig.run(), Seen::default());
    // A NIC without a link still takes frames.
    rig.accept_only(CE, usize::MAX);
    [EAST, CE].into_iter().for_each(|port| rig.set_link(port, false));
    assert_eq!(Vec::from_iter(rig.run().sent.iter().map(|it| it.0)), [WEST; 300]);
}
