//! Silent next hops, a customer that speaks no LACP, and link loss forwarding.

use super::*;
use crate::event::{Event, PortState};

const MODES: [&str; 3] = ["mode = 'all-active'", "mode = 'single-active'", "mode = 'port-active'"];

/// The members that advertise an ES route.
fn members(network: &Network) -> Vec<u8> {
    let has_es_route = |node: &node::Node| {
        node.own_routes().iter().any(|it| matches!(it.0, crate::bgp::route::Nlri::Segment { .. }))
    };
    network.nodes.iter().filter(|(_, node)| has_es_route(node)).map(|(&pe, _)| pe).collect()
}

/// Asserts that the members are these, now and for a minute.
fn assert_settled_on(network: &mut Network, expected: &[u8]) {
    network.run(ms(10_000));
    for _ in 0..600 {
        assert_eq!(members(network), expected);
        network.run(ms(100));
    }
}

#[test]
fn a_pe_whose_next_hops_are_silent_leaves_the_segment_unless_it_is_the_only_one() {
    for mode in MODES {
        let mut network = Network::start(Spec::new(3, 2, mode));
        let df = network.dfs(BRIDGE)[0];
        let other = 3 - df;
        network.tell(df, Event::NextHops { are_silent: true });
        network.run(ms(10));
        assert_eq!(
            (network.dfs(BRIDGE), network.nodes[&df].engine.port_state(CE)),
            (vec![other], PortState::Isolated)
        );
        assert_settled_on(&mut network, &[other]);

        network.set_link(other, CE, false);
        assert_settled_on(&mut network, &[df]);
        network.set_link(other, CE, true);
        assert_settled_on(&mut network, &[other]);
        network.tell(df, Event::NextHops { are_silent: false });
        assert_settled_on(&mut network, &[1, 2]);
    }
}

#[test]
fn of_pes_that_all_fall_silent_at_once_one_stays() {
    for seed in 0..10 {
        let mut network = Network::new(Spec::new(3, 3, ""), seed, ms(200));
        network.converge();
        (1..=3).for_each(|pe| network.tell(pe, Event::NextHops { are_silent: true }));
        network.run(ms(10_000));
        let survivors = members(&network);
        assert_eq!(survivors.len(), 1, "seed {seed}");
        assert_settled_on(&mut network, &survivors);
    }
}

#[test]
fn a_silent_pe_stays_while_it_cannot_tell_that_its_peer_lives_or_is_told_to() {
    let edit = |_, text: String| text.replace("asn = 65000", "asn = 65000, core_isolation = false");
    let mut told = Network::start(Spec { edit, ..Spec::new(3, 2, "") });
    let mut unsure = Network::start(Spec::new(3, 2, ""));
    unsure.handle_session(1, crate::bgp::session::SessionEvent::Lost(String::new()));
    for network in [&mut told, &mut unsure] {
        network.tell(1, Event::NextHops { are_silent: true });
        assert_settled_on(network, &[1, 2]);
    }
}

/// Does for each member what the control thread and the link watcher do, and returns those that
/// forward without a partner.
fn falling_back(network: &mut Network, without_partner: &[u8]) -> Vec<u8> {
    let allowed = without_partner.iter().filter(|pe| network.nodes[pe].engine.may_fall_back(CE));
    let allowed: Vec<u8> = allowed.copied().collect();
    without_partner.iter().for_each(|&pe| network.set_link(pe, CE, allowed.contains(&pe)));
    allowed
}

#[test]
fn one_pe_of_a_segment_forwards_for_a_customer_that_speaks_no_lacp() {
    for (mode, seed) in MODES.into_iter().flat_map(|mode| (0..6).map(move |seed| (mode, seed))) {
        let mut network = Network::new(Spec::new(3, 2, mode), seed, ms(300));
        [1, 2].into_iter().for_each(|pe| network.set_link(pe, CE, false));
        network.converge();
        let mut silent = Vec::new();
        let watch = |network: &mut Network, silent: &[u8], steps| {
            let step = |_| {
                network.run(ms(50));
                let allowed = falling_back(network, silent);
                assert!(allowed.len() <= 1, "{mode}, seed {seed}");
                allowed
            };
            (0..steps).map(step).last().unwrap_or_default()
        };
        // The links come up together, or one of them first.
        for pe in if seed % 2 == 0 { [1, 2] } else { [2, 1] } {
            network.tell(pe, Event::LacpPartner { port: CE, is_missing: true });
            silent.push(pe);
            watch(&mut network, &silent, [0, 3, 100][seed as usize / 2]);
        }
        let chosen = watch(&mut network, &silent, 200)[0];
        for vlan in [BRIDGE, ODD_BRIDGE, VPWS] {
            let mut exits = network.send((3, OWN), vlan, (HOST, Mac::BROADCAST)).exits;
            exits.retain(|exit| exit.1 == CE);
            assert_eq!(exits, [(chosen, CE)]);
        }

        // Its link fails, and the other takes over.
        let other = 3 - chosen;
        network.tell(chosen, Event::LacpPartner { port: CE, is_missing: false });
        network.set_link(chosen, CE, false);
        assert_eq!(watch(&mut network, &[other], 200), [other]);

        // The customer bundles that link, which ends the fallback on the other.
        network.set_link(chosen, CE, true);
        assert_eq!(watch(&mut network, &[other], 20), [0; 0]);
        assert_eq!((watch(&mut network, &[other], 200), members(&network)), (vec![], vec![chosen]));
    }
}

/// The VPWS alone, on the whole port at each end, with link loss forwarding.
fn wire(members: u8) -> Network {
    let edit = |_, text: String| {
        let (head, rest) = text.split_once("[[bridge]]").unwrap();
        let vpws = rest.split_once("[[vpws]]").unwrap().1.replace(", vlan = 200", "");
        format!("{head}[[vpws]]\nlink_loss_forwarding = true{vpws}")
    };
    Network::start(Spec { edit, ..Spec::new(members + 1, members, "") })
}

/// Runs the network, with each end's link up if its cable is whole and it is not held down. A
/// link takes three seconds to come up. Returns the ends that are held, which must have settled.
fn held(network: &mut Network, broken: &[u8]) -> Vec<u8> {
    let last = network.spec.pes;
    let mut history: Vec<Vec<u8>> = Vec::new();
    for _ in 0..600 {
        let port = |pe| if pe == last { OWN } else { CE };
        let is_held =
            |&pe: &u8| network.nodes[&pe].engine.port_state(port(pe)) == PortState::Isolated;
        history.push((1..=last).filter(is_held).collect());
        for pe in 1..=last {
            let was_held = history.iter().rev().take(30).any(|held| held.contains(&pe));
            network.set_link(pe, port(pe), !was_held && !broken.contains(&pe));
        }
        network.run(ms(100));
    }
    history.drain(..300);
    history.dedup();
    assert_eq!(history.len(), 1, "{history:?}");
    history.remove(0)
}

#[test]
fn the_near_port_follows_the_far_one_and_the_two_never_hold_each_other_down() {
    let mut network = wire(1);
    let steps: [(&[u8], &[u8]); 10] = [
        (&[], &[]),
        (&[1], &[2]),
        (&[], &[]),
        (&[2], &[1]),
        // A cable that breaks while its port is held is found once the port is released.
        (&[1, 2], &[1]),
        (&[1], &[2]),
        (&[], &[]),
        (&[1, 2], &[]),
        (&[2], &[1]),
        (&[], &[]),
    ];
    for (broken, expected) in steps {
        assert_eq!(held(&mut network, broken), expected, "with {broken:?} broken");
    }
    assert_eq!(network.send((1, CE), VPWS, (CUSTOMER, HOST)).exits, [(2, OWN)]);
}

#[test]
fn a_multihomed_end_is_down_only_when_all_its_links_are() {
    let mut network = wire(2);
    let steps: [(&[u8], &[u8]); 5] =
        [(&[1], &[]), (&[1, 2], &[3]), (&[2], &[]), (&[3], &[1]), (&[], &[])];
    for (broken, expected) in steps {
        let mut held = held(&mut network, broken);
        // Whether pe2 is held depends on whether its link was back before the far end went.
        held.retain(|&pe| pe != 2);
        assert_eq!(held, expected, "with {broken:?} broken");
    }
}

#[test]
fn a_reload_that_removes_link_loss_forwarding_releases_the_port() {
    let mut network = wire(1);
    assert_eq!(held(&mut network, &[2]), [1]);
    network.spec.edit = |_, text| text;
    network.reloaded(1);
    assert_eq!(network.nodes[&1].engine.port_state(CE), PortState::Active);
}
