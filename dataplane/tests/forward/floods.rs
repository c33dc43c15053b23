//! One customer's flood, and what it leaves for the others.

use std::time::Duration;

use sidestep_dataplane::channel::mailbox::Report;

use crate::rig::*;

#[test]
fn a_storm_limit_holds_broadcasts_and_unknown_unicast_of_its_circuit_alone() {
    let mut rig = Rig::new();
    rig.change(|writer| writer.set_storm_limit(OFFICE_CIRCUIT, 1000));
    let passed = |rig: &mut Rig, port, frame: Frame| {
        (0..300).for_each(|_| rig.offer(port, &frame));
        300 - rig.run().drops.iter().filter(|&&reason| reason == Storm).count()
    };
    assert_eq!(passed(&mut rig, OFFICE, udp(OFFICE_HOST, Mac::BROADCAST, 1)), 100);
    assert_eq!(passed(&mut rig, OFFICE, udp(OFFICE_HOST, FAR_HOST, 1)), 300);
    assert_eq!(passed(&mut rig, CE, tagged(100, &udp(CE_HOST, Mac::BROADCAST, 1))), 300);
    rig.now += Duration::from_millis(30);
    assert_eq!(passed(&mut rig, OFFICE, udp(OFFICE_HOST, STRANGER, 1)), 30);
}

#[test]
fn a_flood_of_new_macs_leaves_room_for_another_circuits_report() {
    let mut rig = Rig::new();
    for number in 0..20_000 {
        rig.offer(OFFICE, &udp(host(number), FAR_HOST, 1));
        rig.work();
        rig.discard();
    }
    rig.pass(CE, &tagged(100, &udp(STRANGER, FAR_HOST, 1)));
    assert_eq!(rig.reports().last(), Some(&Report::Source { circuit: CE_100, mac: STRANGER }));
}

#[test]
fn a_whole_burst_is_flooded_to_many_pes_without_loss() {
    let mut rig = Rig::new();
    let sids: Vec<_> = (1..=25).map(|pe| ip(&format!("2001:db8:3:{pe}::"))).collect();
    rig.change(|writer| writer.set_destination(DestinationId(1), &sids));
    rig.set_gate(CE_100, Gate::Blocked);
    (0..64).for_each(|_| rig.offer(OFFICE, &udp(OFFICE_HOST, Mac::BROADCAST, 1)));
    let seen = rig.run();
    assert_eq!((seen.sent.len(), seen.drops), (64 * 25, vec![]));
}
