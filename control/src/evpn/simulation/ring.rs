//! Single-flow-active: a ring with `CUSTOMER` on pe1's side of the block and `HOST` on pe2's.

use sidestep_dataplane::wire::ring::Notice;

use super::{
    failures::*,
    mobility::{claims, sequence},
    proxy::{asked_for, gratuitous},
    remote::{is_per_es, tamper},
    *,
};
use crate::{
    bgp::route::{Nlri, Redundancy},
    event::Event,
};

const FAR: Mac = Mac([2, 0, 0, 0, 0, 3]);

fn ring() -> Network {
    let mut network = Network::start(Spec::new(3, 2, "mode = 'single-flow-active'"));
    network.inject((1, CE), gratuitous(CUSTOMER, 1));
    network.inject((2, CE), gratuitous(HOST, 2));
    network.run(ms(100));
    network
}

/// The PEs that deliver pe3's frame into the ring.
fn sides(network: &mut Network, to: Mac) -> Vec<u8> {
    network.run(Duration::ZERO);
    let exits = network.send((3, OWN), BRIDGE, (FAR, to)).exits;
    exits.iter().filter(|exit| exit.1 == CE).map(|exit| exit.0).collect()
}

#[test]
fn there_is_no_election_no_split_horizon_and_no_aliasing() {
    let mut network = ring();
    assert_eq!(sides(&mut network, Mac::BROADCAST), [1, 2]);
    assert!(network.send((1, CE), BRIDGE, (CUSTOMER, Mac::BROADCAST)).exits.contains(&(2, CE)));
    assert_eq!(network.send((1, CE), BRIDGE, (CUSTOMER, HOST)).exits, [(2, CE)]);
    assert!(probe(&mut network, BRIDGE).iter().all(|it| it.exits == [(1, CE)] && it.reroutes == 0));
    assert_eq!(sides(&mut network, HOST), [2]);
}

#[test]
fn a_flow_takes_its_backup_path_on_a_per_es_withdrawal_and_never_on_a_per_evi_one() {
    let first_hop = |network: &mut Network| {
        network.run(Duration::ZERO);
        let tables = network.nodes[&3].tables();
        tables.into_iter().find(|(key, _)| key.ends_with(&CUSTOMER.to_string())).unwrap().1
    };
    let mut network = ring();
    tamper(&mut network, (1, 3), |it| matches!(it, Nlri::AutoDiscovery { tag: 0, .. }), |_| None);
    assert_eq!(first_hop(&mut network), "[2001:db8:1:2064::]");
    tamper(&mut network, (1, 3), is_per_es, |_| None);
    assert_eq!(first_hop(&mut network), "[2001:db8:2:2064::]");
}

#[test]
fn a_cut_loses_nothing() {
    let mut network = ring();
    network.set_link(1, CE, false);
    let mut steps = watch(&mut network, BRIDGE, 600, ms(1));
    steps.extend(watch(&mut network, BRIDGE, 100, ms(400)));
    assert_lossless_and_rerouted_for_a_while(&steps);
}

#[test]
fn a_move_within_the_ring_raises_the_sequence() {
    let mut network = ring();
    network.announce((1, CE), BRIDGE, HOST);
    assert_eq!((claims(&network), sides(&mut network, HOST)), (vec![(1, sequence(1))], vec![1]));
}

#[test]
fn frames_from_a_pe_that_takes_the_ring_for_all_active_are_redirected() {
    let mut network = ring();
    for pe in [1, 2] {
        tamper(&mut network, (pe, 3), is_per_es, |mut route| {
            route.esi_label.as_mut()?.redundancy = Redundancy::AllActive;
            Some(route)
        });
    }
    network.run(Duration::ZERO);
    let journeys = probe(&mut network, BRIDGE);
    assert!(journeys.iter().all(|journey| journey.exits == [(1, CE)]));
    assert!(journeys.iter().any(|journey| journey.reroutes == 1));
}

#[test]
fn a_topology_change_flushes_both_sides_and_probes_every_host() {
    let tcn = [&[1, 0x80, 0xc2, 0, 0, 0], &CUSTOMER.0, &[0, 7, 0x42, 0x42, 3, 0, 0, 0, 0x80][..]]
        .concat();
    let mut network = ring();
    network.inject((2, CE), tcn);
    network.run(ms(100));
    assert_eq!(
        (sides(&mut network, CUSTOMER), sides(&mut network, HOST)),
        (vec![1, 2], vec![1, 2])
    );
    assert_eq!([1, 2].map(|pe| asked_for(&mut network, pe)), [[1, 2]; 2]);

    network.announce((2, CE), BRIDGE, HOST);
    assert_eq!((claims(&network), sides(&mut network, HOST)), (vec![(2, sequence(1))], vec![2]));
    network.converge();
    assert_eq!(claims(&network).len(), 1, "the peers flush each other");
}

#[test]
fn a_host_that_is_flushed_twice_still_comes_back_with_a_higher_sequence() {
    let mut network = ring();
    (0..2).for_each(|_| network.tell(2, Event::Flush(CE)));
    network.announce((2, CE), BRIDGE, HOST);
    assert_eq!(claims(&network), [(2, sequence(1))]);
}

#[test]
fn a_higher_sequence_on_a_per_evi_route_voids_the_macs_of_that_pe_alone() {
    let mut network = ring();
    tamper(
        &mut network,
        (1, 3),
        |it| matches!(it, Nlri::AutoDiscovery { tag: 0, .. }),
        |mut route| {
            route.mobility = Some(sequence(1));
            Some(route)
        },
    );
    assert_eq!((sides(&mut network, CUSTOMER), sides(&mut network, HOST)), (vec![1, 2], vec![2]));
}

#[test]
fn r_aps_flushes_once_for_each_block_and_flushes_are_a_second_apart() {
    let mut network = ring();
    let mut flushes_after = |notice, time| {
        network.tell(1, Event::Ring(CE, notice));
        network.run(ms(time));
        let node = &network.nodes[&1];
        node.engine
            .multihoming
            .flush_sequence(node.circuit(CE, BRIDGE))
            .unwrap_or_default()
            .sequence
    };
    let block = |node, flush| Notice::Blocked { node, port: false, flush };
    assert_eq!([5000; 2].map(|time| flushes_after(block(HOST, true), time)), [1, 1]);
    assert_eq!(flushes_after(block(FAR, false), 5000), 1);
    assert_eq!(flushes_after(Notice::Cleared, 5000), 1);
    assert_eq!(flushes_after(block(FAR, true), 5000), 2);
    assert_eq!([10, 10, 10, 5000].map(|time| flushes_after(Notice::Changed, time)), [3, 3, 3, 4]);
}

#[test]
fn a_move_has_precedence_over_the_backup_path() {
    let mut network = Network::start(Spec::new(4, 3, "mode = 'single-flow-active'"));
    network.announce((1, CE), BRIDGE, CUSTOMER);
    tamper(&mut network, (1, 4), is_per_es, |_| None);
    network.run(Duration::ZERO);
    let first_hop =
        |network: &Network| network.nodes[&4].tables()[&format!("100 {CUSTOMER}")].clone();
    assert_eq!(first_hop(&network), "[2001:db8:2:2064::]");
    network.announce((3, CE), BRIDGE, CUSTOMER);
    assert_eq!(first_hop(&network), "[2001:db8:3:2064::]");
}

#[test]
fn a_flush_voids_every_mac_but_a_sticky_one() {
    let edit = |pe, text: String| {
        let with_mac = "'ce', vlan = 100, macs = ['02:ce:00:00:00:02']";
        if pe == 1 { text.replace("'ce', vlan = 100", with_mac) } else { text }
    };
    let mut network =
        Network::start(Spec { edit, ..Spec::new(3, 2, "mode = 'single-flow-active'") });
    network.announce((1, CE), BRIDGE, CUSTOMER);
    for _ in 0..2 {
        network.tell(1, Event::Flush(CE));
        network.run(ms(100));
        assert_eq!([CUSTOMER, HOST].map(|mac| sides(&mut network, mac)), [vec![1, 2], vec![1]]);
    }
}

#[test]
fn with_two_esis_each_side_is_a_segment_of_its_own_and_flushes_by_its_sequence() {
    let edit = |pe, text: String| text.replace("88:99", &format!("88:0{pe}"));
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "mode = 'two-esi'") });
    network.inject((1, CE), gratuitous(CUSTOMER, 1));
    network.inject((2, CE), gratuitous(HOST, 2));
    network.run(ms(100));
    assert_eq!([CUSTOMER, HOST].map(|mac| sides(&mut network, mac)), [[1], [2]]);
    assert!(network.send((1, CE), BRIDGE, (CUSTOMER, Mac::BROADCAST)).exits.contains(&(2, CE)));

    network.tell(1, Event::Ring(CE, Notice::Changed));
    let routes = network.nodes[&1].own_routes();
    let route =
        |pick: fn(&Nlri) -> bool| routes.iter().find(|it| pick(&it.0)).unwrap().1.clone().unwrap();
    assert_eq!(route(is_per_es).esi_label.unwrap().redundancy, Redundancy::AllActive);
    assert_eq!(
        route(|it| matches!(it, Nlri::AutoDiscovery { tag: 0, .. })).mobility,
        Some(sequence(1))
    );
    network.run(ms(100));
    assert_eq!([CUSTOMER, HOST].map(|mac| sides(&mut network, mac)), [vec![1, 2], vec![2]]);
    assert_eq!(asked_for(&mut network, 1), [1]);

    network.announce((2, CE), BRIDGE, CUSTOMER);
    assert_eq!(sides(&mut network, CUSTOMER), [2]);
}
