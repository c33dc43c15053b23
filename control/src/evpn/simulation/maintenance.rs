//! Reloads, drains, the start-up hold and core isolation.

use super::{failures::*, node::CORE, *};
use crate::event::{Event, PortState};

#[test]
fn a_reload_adds_and_removes_a_service_and_touches_no_other() {
    let without: fn(u8, String) -> String = |_, text| text.replace("evi = 101", "evi = 999");
    let mut network = with_customer(Spec::new(3, 2, "mode = 'single-active'"), BRIDGE);
    network.announce((2, CE), ODD_BRIDGE, HOST);
    let before = network.nodes[&3].tables();
    let odd_exits =
        |network: &mut Network| network.send((3, OWN), ODD_BRIDGE, (CUSTOMER, HOST)).exits;

    network.spec.edit = without;
    assert_eq!(network.reloaded(3).len(), 2, "one multicast route goes, and one comes");
    assert_eq!(odd_exits(&mut network), []);
    assert!(watch(&mut network, BRIDGE, 10, ms(1)).iter().all(|&step| step == (true, false)));

    network.spec.edit = |_, text| text;
    network.reloaded(3);
    assert!(before.iter().all(|(key, value)| network.nodes[&3].tables().get(key) == Some(value)));
    assert_eq!(odd_exits(&mut network), [(2, CE)]);
}

#[test]
fn a_reloaded_preference_moves_the_df_without_a_wait() {
    let mut network =
        Network::start(Spec::new(3, 2, "df_algorithm = 'highest-preference'\npreference = {pe}"));
    network.spec.segment += "00";
    network.reloaded(1);
    network.run(ms(10));
    assert_eq!(network.dfs(BRIDGE), [1]);
}

#[test]
fn a_drain_and_an_undrain_lose_no_known_unicast() {
    for (spec, vlan) in cases() {
        let mut network = with_customer(spec, vlan);
        network.tell(1, Event::Drain(true));
        assert!(!network.nodes[&1].engine.has_handed_over());
        assert_lossless_and_rerouted_for_a_while(&watch(&mut network, vlan, 1100, ms(1)));
        assert!(network.nodes[&1].engine.has_handed_over());
        assert_eq!(
            (network.dfs(vlan), network.nodes[&1].engine.port_state(CE)),
            (vec![2], PortState::OutOfService)
        );
        assert!(network.nodes[&2].engine.why_drain_is_unsafe().unwrap().contains("no other PE"));

        network.announce((2, CE), vlan, CUSTOMER);
        network.tell(1, Event::Drain(false));
        network.run(ms(5));
        assert!(network.nodes[&2].engine.why_drain_is_unsafe().is_some(), "pe1 is yet to count");
        assert!(watch(&mut network, vlan, 800, ms(5)).iter().all(|&(arrived, _)| arrived));
        assert_eq!(network.dfs(vlan), [1]);
    }
}

#[test]
fn a_pe_stays_off_its_segment_for_the_start_up_hold() {
    let edit = |pe, text: String| {
        text.replace("65000", if pe == 1 { "65000, startup_hold = '60s'" } else { "65000" })
    };
    let mut network =
        Network::new(Spec { edit, ..Spec::new(3, 2, "mode = 'port-active'") }, 0, Duration::ZERO);
    let mut after = |time| {
        network.run(ms(time));
        [1, 2].map(|pe| network.nodes[&pe].engine.port_state(CE))
    };
    assert_eq!(after(59_000), [PortState::OutOfService, PortState::Active]);
    assert_eq!(after(2000), [PortState::Standby, PortState::Active]);
    assert_eq!(after(3000), [PortState::Active, PortState::Standby]);
}

#[test]
fn a_pe_without_a_core_link_leaves_its_segment_at_once() {
    let mut network = with_customer(Spec::new(3, 2, "mode = 'single-active'"), BRIDGE);
    network.set_link(1, CORE, false);
    network.run(ms(5));
    assert_eq!(
        (network.dfs(BRIDGE), network.nodes[&1].engine.port_state(CE)),
        (vec![2], PortState::Isolated)
    );
    assert_eq!(watch(&mut network, BRIDGE, 1, ms(1)), [(true, false)]);
    network.set_link(1, CORE, true);
    network.converge();
    assert_eq!(network.dfs(BRIDGE), [1]);
}

#[test]
fn a_drained_pe_does_not_take_a_move_for_a_duplicate() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    network.announce((3, OWN), BRIDGE, HOST);
    network.tell(1, Event::Drain(true));
    network.converge();
    (0..10).for_each(|_| network.announce((1, CE), BRIDGE, HOST));
    let node = &network.nodes[&1];
    assert!(!node.engine.is_frozen((node.circuit(CE, BRIDGE).attachment.service, HOST)));
}

#[test]
fn under_ac_df_a_circuit_that_a_reload_adds_waits_for_the_peer_to_give_up() {
    let edit =
        |pe, text: String| if pe == 1 { text.replace("evi = 100", "evi = 999") } else { text };
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "ac_df = true") });
    network.spec.edit = |_, text| text;
    network.reloaded(1);
    for _ in 0..100 {
        assert!(network.dfs(BRIDGE).len() <= 1);
        network.run(ms(1));
    }
    assert_eq!(network.dfs(BRIDGE), [1]);
}
