//! MACs that move, that may not, and that move too often.

use super::*;
use crate::bgp::route::{Mobility, Nlri};

/// Where a frame from pe3 to the host comes out.
fn whereabouts(network: &mut Network) -> Vec<network::Exit> {
    network.send((3, OWN), BRIDGE, (Mac([2, 0, 0, 0, 0, 3]), HOST)).exits
}

/// The PEs that advertise the host.
pub fn claims(network: &Network) -> Vec<(u8, Mobility)> {
    let of = |(&pe, node): (&u8, &node::Node)| {
        let mut routes = node.own_routes().into_iter();
        let route = routes.find(|it| matches!(it.0, Nlri::MacIp { mac: HOST, ip: None, .. }))?.1?;
        Some((pe, route.mobility.unwrap_or_default()))
    };
    network.nodes.iter().filter_map(of).collect()
}

pub fn sequence(sequence: u32) -> Mobility {
    Mobility { sticky: false, sequence }
}

#[test]
fn a_move_raises_the_sequence_but_not_within_a_segment() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    network.announce((1, OWN), BRIDGE, HOST);
    assert_eq!(
        (claims(&network), whereabouts(&mut network)),
        (vec![(1, sequence(0))], vec![(1, OWN)])
    );
    network.announce((2, OWN), BRIDGE, HOST);
    assert_eq!(
        (claims(&network), whereabouts(&mut network)),
        (vec![(2, sequence(1))], vec![(2, OWN)])
    );
    network.announce((1, CE), BRIDGE, HOST);
    network.announce((2, CE), BRIDGE, HOST);
    assert_eq!(claims(&network), [(1, sequence(2)), (2, sequence(2))]);
}

#[test]
fn of_two_claims_with_one_sequence_the_lower_address_wins() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    network.send((2, OWN), BRIDGE, (HOST, Mac::BROADCAST));
    network.announce((1, OWN), BRIDGE, HOST);
    assert_eq!(claims(&network), [(1, sequence(0))]);
}

#[test]
fn a_static_mac_is_sticky_and_is_not_learned_elsewhere() {
    let edit = |pe, text: String| {
        let with_mac = "'own', vlan = 100, macs = ['02:ce:00:00:00:02']";
        if pe == 2 { text.replace("'own', vlan = 100", with_mac) } else { text }
    };
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "") });
    network.announce((1, OWN), BRIDGE, HOST);
    assert_eq!(claims(&network), [(2, Mobility { sticky: true, sequence: 0 })]);
    assert_eq!(whereabouts(&mut network), [(2, OWN)]);
}

#[test]
fn a_mac_is_frozen_at_its_fifth_move_and_released_later() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    for round in 0..20 {
        network.announce((1 + round % 2, OWN), BRIDGE, HOST);
    }
    let key = (network.nodes[&2].circuit(OWN, BRIDGE).attachment.service, HOST);
    assert!(network.nodes[&2].engine.is_frozen(key));
    assert_eq!(claims(&network), [(1, sequence(8))]);

    network.run(ms(540_000));
    network.announce((2, OWN), BRIDGE, HOST);
    assert_eq!(whereabouts(&mut network), [(2, OWN)]);
}

#[test]
fn moves_that_are_far_apart_freeze_nothing() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    for round in 0..20 {
        network.announce((1 + round % 2, OWN), BRIDGE, HOST);
        network.run(ms(30_000));
    }
    assert_eq!(claims(&network), [(2, sequence(19))]);
}

#[test]
fn the_number_of_moves_and_their_window_can_be_tuned() {
    type Edit = fn(u8, String) -> String;
    let edits: [(Edit, bool); 3] = [
        (|_, text| text.replace("65000", "65000, duplicate_moves = 11"), false),
        (|_, text| text.replace("65000", "65000, duplicate_moves = 10"), true),
        (|_, text| text.replace("65000", "65000, duplicate_window = '7s'"), false),
    ];
    for (edit, is_frozen) in edits {
        let mut network =
            Network::start(Spec { edit, ..Spec::new(3, 2, "mode = 'single-flow-active'") });
        for round in 0..20 {
            network.announce((1 + round % 2, CE), BRIDGE, HOST);
            network.run(ms(900));
        }
        let key = (network.nodes[&2].circuit(CE, BRIDGE).attachment.service, HOST);
        assert_eq!(network.nodes[&2].engine.is_frozen(key), is_frozen);
    }
}
