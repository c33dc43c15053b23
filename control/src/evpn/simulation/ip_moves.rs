//! An IP address that passes from one MAC to another (RFC 9721, RFC 9161 §3.7).

use std::{cell::RefCell, net::IpAddr, sync::Arc};

use sidestep_dataplane::channel::mailbox::Sighting;

use super::{
    network::Exit,
    proxy::{gratuitous, request},
    *,
};
use crate::{
    bgp::{
        route::{ArpNd, Attributes, Nlri, Update},
        samples,
        session::SessionEvent,
    },
    event::Event,
};

const OLD: Mac = Mac([2, 0, 0, 0, 0, 0xa]);
const NEW: Mac = Mac([2, 0, 0, 0, 0, 0xb]);
/// Of 10.0.0.2.
const ADDRESS: u8 = 2;

/// A route from a PE that is not in the network, for 10.0.0.2.
fn advertised(pe: u8, mac: Mac, sequence: u32) -> Update {
    let ip = Some(IpAddr::from([10, 0, 0, ADDRESS]));
    let route = samples::moved(samples::mac_ip(pe, BRIDGE as u8, mac.0[5].into(), ip), sequence);
    samples::edited(route, |route| route.esi = Default::default())
}

fn receive(network: &mut Network, route: Update) {
    for pe in 1..=network.spec.pes {
        network.handle_session(pe, SessionEvent::Routes(vec![route.clone()]));
    }
    network.run(ms(10));
}

fn claim(network: &mut Network, at: Exit, mac: Mac) {
    network.inject(at, gratuitous(mac, ADDRESS));
    network.run(ms(100));
}

/// The MAC that a PE gives by itself for 10.0.0.2, to a host on the segment.
fn answer(network: &mut Network, pe: u8) -> Option<Mac> {
    let journey = network.inject((pe, CE), request(HOST, 100 + pe, ADDRESS));
    network.run(Duration::ZERO);
    (journey.exits == [(pe, CE)]).then(|| Mac(journey.frames[0][6..12].try_into().unwrap()))
}

/// The sequences of a PE's routes for a MAC: the MAC's own, then those with an address.
fn sequences(network: &Network, pe: u8, wanted: Mac) -> Vec<u32> {
    let routes = network.nodes[&pe].own_routes().into_iter();
    let of_mac = routes.filter(|it| matches!(it.0, Nlri::MacIp { mac, .. } if mac == wanted));
    of_mac.map(|(_, route)| route.unwrap().mobility().sequence).collect()
}

/// The Ethernet destinations of the probes that a PE has to send.
fn probed(network: &mut Network, pe: u8) -> Vec<Mac> {
    let probed = RefCell::new(Vec::new());
    let send = |_, frame: &[u8]| {
        probed.borrow_mut().push(Mac(frame[..6].try_into().unwrap()));
        true
    };
    network.pe(pe).engine.send_probes(send, &[CUSTOMER; 3]);
    probed.into_inner()
}

fn start() -> Network {
    Network::start(Spec::new(3, 2, ""))
}

#[test]
fn a_host_that_takes_an_address_is_advertised_above_its_old_mac_and_so_are_its_other_addresses() {
    for (old, expected) in [(4, 5), (0, 1), (u32::MAX, 1)] {
        let mut network = start();
        network.inject((1, OWN), gratuitous(NEW, 9));
        receive(&mut network, advertised(7, OLD, old));
        assert_eq!(answer(&mut network, 2), Some(OLD));
        claim(&mut network, (1, OWN), NEW);
        assert_eq!(sequences(&network, 1, NEW), [expected; 3]);
        assert_eq!([1, 2].map(|pe| answer(&mut network, pe)), [Some(NEW); 2]);
    }
}

#[test]
fn the_pes_of_a_segment_give_a_moved_address_one_sequence() {
    let mut network = start();
    receive(&mut network, advertised(7, OLD, 4));
    [1, 2, 1].into_iter().for_each(|pe| claim(&mut network, (pe, CE), NEW));
    assert_eq!([1, 2].map(|pe| sequences(&network, pe, NEW)), [[5, 5], [5, 5]]);
}

#[test]
fn of_two_remote_bindings_the_better_is_answered_in_either_order() {
    let preferred = samples::edited(advertised(8, NEW, 0), |it| it.preference.local_pref = 200);
    let configured = samples::edited(advertised(8, NEW, 0), |route| {
        route.arp_nd = Some(ArpNd { immutable: true, ..ArpNd::default() });
    });
    for [better, worse] in [
        [advertised(8, NEW, 1), advertised(7, OLD, 0)],
        [advertised(7, NEW, 0), advertised(8, OLD, 0)],
        [advertised(8, NEW, 0), advertised(7, OLD, u32::MAX)],
        [preferred, advertised(7, OLD, 0)],
        [configured, advertised(7, OLD, 9)],
    ] {
        for order in [[&better, &worse], [&worse, &better]] {
            let mut network = start();
            order.into_iter().for_each(|route| receive(&mut network, route.clone()));
            assert_eq!(answer(&mut network, 1), Some(NEW));
            receive(&mut network, samples::withdrawn(better.clone()));
            assert_eq!(answer(&mut network, 1), Some(OLD));
        }
    }
}

#[test]
fn no_host_takes_the_address_of_a_configured_binding_or_of_a_gateway() {
    let fixed: [fn(&mut Attributes); 2] = [
        |route| route.arp_nd = Some(ArpNd { immutable: true, ..ArpNd::default() }),
        |route| route.is_default_gateway = true,
    ];
    for fix in fixed {
        let mut network = start();
        receive(&mut network, samples::edited(advertised(7, OLD, 0), fix));
        claim(&mut network, (1, OWN), NEW);
        assert_eq!(sequences(&network, 1, NEW), [0], "only the MAC is advertised");
        assert_eq!([1, 2].map(|pe| answer(&mut network, pe)), [Some(OLD); 2]);
    }
}

#[test]
fn a_flooded_announcement_ends_the_old_answer_for_good_while_the_route_server_is_down() {
    for old_is_local in [false, true] {
        let mut network = start();
        match old_is_local {
            true => claim(&mut network, (1, OWN), OLD),
            false => receive(&mut network, advertised(7, OLD, 4)),
        }
        assert_eq!(answer(&mut network, 1), Some(OLD));
        network.is_frozen = true;
        (1..=3).for_each(|pe| network.handle_session(pe, SessionEvent::Lost(String::new())));
        claim(&mut network, (3, OWN), NEW);
        for _ in 0..10 {
            assert_eq!([1, 2].map(|pe| answer(&mut network, pe)), [None; 2]);
            network.inject((3, OWN), gratuitous(NEW, 9));
            network.run(ms(60_000));
        }

        // The server returns, and still has the old route.
        network.is_frozen = false;
        (1..=3).for_each(|pe| network.reconnect(pe));
        if !old_is_local {
            receive(&mut network, advertised(7, OLD, 4));
        }
        network.run(ms(100));
        assert_eq!(answer(&mut network, 1), Some(NEW));
    }
}

/// A host defends its address within microseconds, so the worker sees the defence while its table
/// still shows no dispute.
#[test]
fn an_owner_that_speaks_before_the_dispute_is_in_the_table_is_answered_for_again() {
    let asks_for_another = request(OLD, ADDRESS, 77);
    for (defence, same_worker) in [
        (asks_for_another, true),
        (gratuitous(OLD, ADDRESS), true),
        (gratuitous(OLD, ADDRESS), false),
    ] {
        let mut network = start();
        claim(&mut network, (3, OWN), OLD);
        network.is_frozen = true;
        if same_worker {
            network.inject((2, OWN), gratuitous(NEW, ADDRESS));
        } else {
            let bridge = network.nodes[&1].circuit(OWN, BRIDGE).attachment.service;
            let ip = IpAddr::from([10, 0, 0, ADDRESS]);
            let (claim, now) = (Sighting { bridge, ip, mac: NEW, circuit: None }, network.now);
            network.pe(1).engine.handle(Event::AddressSeen(claim), now);
        }
        network.inject((3, OWN), defence);
        network.run(ms(100));
        assert_eq!(answer(&mut network, 1), Some(OLD));
    }
}

#[test]
fn an_address_that_moves_back_with_a_higher_sequence_is_answered_again() {
    let mut network = start();
    receive(&mut network, advertised(7, OLD, 4));
    claim(&mut network, (1, OWN), NEW);
    receive(&mut network, advertised(7, OLD, 6));
    assert_eq!([1, 2].map(|pe| answer(&mut network, pe)), [Some(OLD); 2]);
    assert_eq!((sequences(&network, 1, NEW), probed(&mut network, 1)), (vec![5], vec![NEW]));
}

#[test]
fn a_route_with_no_higher_sequence_takes_the_address_only_from_a_host_that_is_gone() {
    for (is_there, expected) in [(true, OLD), (false, NEW)] {
        let mut network = start();
        claim(&mut network, (1, OWN), OLD);
        receive(&mut network, advertised(7, NEW, 0));
        assert_eq!(probed(&mut network, 1), [OLD]);
        if is_there {
            claim(&mut network, (1, OWN), OLD);
        }
        network.run(ms(3100));
        assert_eq!([1, 2].map(|pe| answer(&mut network, pe)), [Some(expected); 2]);
    }
}

#[test]
fn the_requests_of_a_host_that_has_taken_an_address_reach_their_targets() {
    for old_host_is_withdrawn in [false, true] {
        let mut network = start();
        network.inject((3, OWN), gratuitous(CUSTOMER, 1));
        receive(&mut network, advertised(7, OLD, 0));
        if old_host_is_withdrawn {
            receive(&mut network, samples::withdrawn(advertised(7, OLD, 0)));
        }
        let mut reaches_target_after = |wait| {
            network.run(ms(wait));
            network.inject((1, OWN), request(NEW, ADDRESS, 1)).exits.contains(&(3, OWN))
        };
        assert_eq!([0, 100, 60_000].map(&mut reaches_target_after), [true; 3]);
        assert!(!reaches_target_after(250_000));
    }
}

#[test]
fn the_addresses_of_a_mac_that_has_moved_are_probed_and_then_forgotten() {
    let mut network = start();
    claim(&mut network, (1, OWN), OLD);
    network.announce((3, OWN), BRIDGE, OLD);
    assert_eq!(probed(&mut network, 1), [OLD]);
    network.run(ms(3000));
    network.announce((1, OWN), BRIDGE, OLD);
    assert_eq!(sequences(&network, 1, OLD), [2], "the address has not come back with the MAC");
}

#[test]
fn an_address_that_two_hosts_use_is_not_answered_for_until_it_is_released() {
    for (second_pe, release_by_command) in [(3, false), (1, true)] {
        let mut network = start();
        let hosts = [((1, OWN), OLD), ((second_pe, OWN), NEW)];
        for round in 0..5 {
            let (at, mac) = hosts[round % 2];
            claim(&mut network, at, mac);
            assert_eq!(answer(&mut network, 2), Some(mac));
        }
        let mut before = Vec::new();
        for round in 5..20 {
            let (at, mac) = hosts[round % 2];
            claim(&mut network, at, mac);
            assert_eq!(answer(&mut network, 1), None);
            // A move within pe1 looks like a withdrawal and a new host to pe2, which counts no move.
            let at_pe2 = answer(&mut network, 2);
            assert!(at_pe2.is_none_or(|it| second_pe == 1 && it == mac), "{at_pe2:?}");
            before.push((sequences(&network, 1, OLD), sequences(&network, second_pe, NEW)));
        }
        before.dedup();
        assert_eq!(before.len(), 1, "the routes stand still");
        let neighbors = network.nodes[&1].engine.bindings();
        assert_eq!(neighbors[0].1.origin, "duplicate");
        assert_eq!(network.send((2, OWN), BRIDGE, (HOST, OLD)).exits, [(1, OWN)]);

        match release_by_command {
            true => (1..=3).for_each(|pe| network.tell(pe, Event::ReleaseDuplicates)),
            false => network.run(ms(540_000)),
        }
        // The asker has aged out meanwhile, and its first request is passed on as news of itself.
        answer(&mut network, 2);
        claim(&mut network, (1, OWN), OLD);
        assert_eq!(answer(&mut network, 2), Some(OLD));
    }
}

#[test]
fn the_addresses_of_a_duplicate_mac_are_not_answered_for() {
    let mut network = start();
    (0..20).for_each(|round| claim(&mut network, (1 + round % 2, OWN), OLD));
    let bridge = network.nodes[&2].circuit(OWN, BRIDGE).attachment.service;
    assert!(network.nodes[&2].engine.is_frozen((bridge, OLD)));
    assert_eq!(answer(&mut network, 2), None);
}

#[test]
fn a_peer_stops_advertising_a_binding_for_its_pe_once_another_host_has_the_address() {
    let mut network = Network::start(Spec::new(3, 2, "proxy_mac_ip = true"));
    claim(&mut network, (1, CE), OLD);
    let proxy: Arc<Attributes> = network.nodes[&2]
        .own_routes()
        .into_iter()
        .find_map(|(nlri, route)| route.filter(|_| matches!(nlri, Nlri::MacIp { mac: OLD, .. })))
        .unwrap();
    assert!(proxy.arp_nd.unwrap().proxy);
    network.kill(1);
    claim(&mut network, (3, OWN), NEW);
    assert_eq!((sequences(&network, 2, OLD), answer(&mut network, 2)), (vec![], Some(NEW)));
}
