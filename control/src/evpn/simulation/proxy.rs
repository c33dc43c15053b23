//! Proxy ARP, and the proxy advertisement of a peer's bindings.

use std::cell::RefCell;

use sidestep_dataplane::tables::{Binding, PortId};

use super::{mobility::sequence, remote::tamper, *};
use crate::{
    bgp::{
        route::{ArpNd, Attributes, Nlri},
        session::SessionEvent,
    },
    event::Event,
};

const PROXY: &str = "proxy_mac_ip = true\nproxy_age = '60s'";

/// Between 10.0.0.x and 10.0.0.y.
pub fn request(from: Mac, sender: u8, target: u8) -> Vec<u8> {
    let head = [0x81, 0, 0, BRIDGE as u8, 8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    [
        &[0xff; 6][..],
        &from.0,
        &head,
        &from.0,
        &[10, 0, 0, sender, 0, 0, 0, 0, 0, 0, 10, 0, 0, target],
    ]
    .concat()
}

pub fn gratuitous(from: Mac, address: u8) -> Vec<u8> {
    request(from, address, address)
}

/// The last bytes of the addresses that a PE is probing for, each with the port that it asks on.
pub fn probes(network: &mut Network, pe: u8) -> Vec<(PortId, u8)> {
    let asked = RefCell::new(Vec::new());
    let send = |port, frame: &[u8]| {
        assert_eq!(frame[12..18], [0x81, 0, 0, BRIDGE as u8, 8, 6]);
        asked.borrow_mut().push((port, frame[45]));
        true
    };
    network.pe(pe).engine.send_probes(send, &[HOST; 3]);
    asked.into_inner()
}

/// The same, of a PE that must ask only its customer.
pub fn asked_for(network: &mut Network, pe: u8) -> Vec<u8> {
    let (ports, addresses): (Vec<_>, _) = probes(network, pe).into_iter().unzip();
    assert!(ports.iter().all(|&port| port == CE), "{ports:?}");
    addresses
}

/// Whether the last PE answers for the customer by itself.
fn is_answered(network: &mut Network) -> bool {
    let at = (network.spec.pes, OWN);
    let journey = network.inject(at, request(HOST, 2, 1));
    journey.exits == [at] && journey.frames[0][6..12] == CUSTOMER.0
}

/// A PE's route for the customer's address.
fn route(network: &Network, pe: u8) -> Option<Attributes> {
    let is_it = |nlri| matches!(nlri, Nlri::MacIp { mac: CUSTOMER, ip: Some(_), .. });
    let route = network.nodes[&pe].own_routes().into_iter().find(|route| is_it(route.0))?;
    Some(Attributes::clone(&route.1.unwrap()))
}

fn is_proxy(network: &Network, pe: u8) -> Option<bool> {
    route(network, pe).map(|route| route.arp_nd.is_some_and(|flags| flags.proxy))
}

fn learned_on_pe1(spec: Spec) -> Network {
    let mut network = Network::start(spec);
    network.inject((1, CE), gratuitous(CUSTOMER, 1));
    network.run(ms(100));
    network
}

#[test]
fn a_binding_outlives_its_pe_until_the_timer_ends_and_is_probed_meanwhile() {
    for mode in ["all-active", "single-active"] {
        let mut network = learned_on_pe1(Spec::new(4, 3, &format!("{PROXY}\nmode = '{mode}'")));
        let df = network.dfs(BRIDGE)[0];
        network.inject((df, CE), gratuitous(CUSTOMER, 1));
        network.run(ms(100));
        assert_eq!(is_proxy(&network, 3), Some(true));
        [1, df]
            .into_iter()
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .for_each(|pe| network.kill(pe));
        for _ in 0..3 {
            network.run(ms(19_000));
            assert!(is_answered(&mut network));
            assert_eq!(network.send((4, OWN), BRIDGE, (HOST, CUSTOMER)).exits, [(3, CE)]);
            assert_eq!(asked_for(&mut network, 3), [1]);
        }
        network.run(ms(4000));
        assert!(!is_answered(&mut network) && is_proxy(&network, 3).is_none());
    }
}

#[test]
fn two_proxies_do_not_keep_each_other_alive() {
    let mut network = learned_on_pe1(Spec::new(4, 3, PROXY));
    assert_eq!([2, 3].map(|pe| is_proxy(&network, pe)), [Some(true); 2]);
    network.kill(1);
    network.run(ms(61_000));
    assert_eq!([2, 3].map(|pe| is_proxy(&network, pe)), [None; 2]);
}

#[test]
fn local_learning_makes_a_proxy_route_our_own_and_stops_the_peers_timer() {
    let mut network = learned_on_pe1(Spec::new(4, 3, PROXY));
    network.kill(1);
    network.run(ms(30_000));
    network.inject((2, CE), gratuitous(CUSTOMER, 1));
    network.run(ms(200_000));
    assert_eq!([2, 3].map(|pe| is_proxy(&network, pe)), [Some(false), Some(true)]);
}

#[test]
fn a_proxy_route_copies_the_sequence_and_flags_and_goes_when_the_host_moves() {
    let mut network = Network::start(Spec::new(3, 2, PROXY));
    network.announce((3, OWN), BRIDGE, CUSTOMER);
    network.announce((1, CE), BRIDGE, CUSTOMER);
    let (circuit, binding) =
        (network.nodes[&1].circuit(CE, BRIDGE).id, Binding { mac: CUSTOMER, router: true });
    network.tell(1, Event::BindingSnooped { circuit, ip: "fd00::1".parse().unwrap(), binding });
    network.run(ms(100));
    let proxy = route(&network, 2).unwrap();
    assert_eq!(proxy.mobility, Some(sequence(1)));
    assert_eq!(
        proxy.arp_nd,
        Some(ArpNd { router: true, overrides: true, proxy: true, immutable: false })
    );

    network.announce((3, OWN), BRIDGE, CUSTOMER);
    assert_eq!([1, 2].map(|pe| is_proxy(&network, pe)), [None; 2]);
}

#[test]
fn a_legacy_peer_is_proxied_for_but_not_on_single_active_without_p_and_b_flags() {
    for (mode, expected) in [("all-active", Some(true)), ("single-active", None)] {
        let edit =
            |pe, text: String| if pe == 1 { text.replace("proxy_mac_ip = true", "") } else { text };
        let mut network =
            learned_on_pe1(Spec { edit, ..Spec::new(3, 2, &format!("{PROXY}\nmode = '{mode}'")) });
        tamper(&mut network, (1, 2), |_| true, |route| Some(Attributes { layer2: None, ..route }));
        network.run(ms(100));
        assert_eq!(is_proxy(&network, 2), expected);
    }
}

#[test]
fn the_switch_and_the_limit_hold_for_a_segment() {
    for (keys, expected) in [("", 0), ("proxy_mac_ip = true\nproxy_limit = 3", 3)] {
        let mut network = Network::start(Spec::new(3, 2, keys));
        (1..=5).for_each(|host| {
            drop(network.inject((1, CE), gratuitous(Mac([2, 0, 0, 0, 0, host]), host)))
        });
        network.run(ms(100));
        let neighbors = network.nodes[&2].engine.bindings();
        assert_eq!(
            (neighbors.len(), neighbors.iter().filter(|it| it.1.origin == "proxy").count()),
            (5, expected)
        );
    }
}

#[test]
fn a_silent_host_is_probed_twice_and_then_forgotten() {
    let edit = |_, text: String| text.replace("evi = 100", "evi = 100\nneighbor_age = '30s'");
    let mut network = learned_on_pe1(Spec { edit, ..Spec::new(3, 2, "") });
    let mut step = || {
        let is_known = is_answered(&mut network);
        network.run(ms(10_000));
        (is_known, asked_for(&mut network, 1))
    };
    assert_eq!(
        [step(), step(), step(), step()],
        [(true, vec![1]), (true, vec![1]), (true, vec![]), (false, vec![])]
    );
}

#[test]
fn an_address_that_gets_a_new_mac_is_answered_with_that_one() {
    let mut network = Network::start(Spec::new(3, 2, PROXY));
    for (at, mac) in [((1, CE), Mac([2; 6])), ((2, OWN), CUSTOMER)] {
        network.inject(at, gratuitous(mac, 1));
        network.run(ms(100));
    }
    assert!(is_answered(&mut network));
    assert!(network.nodes.values().all(|node| node.engine.bindings()[0].1.binding.mac == CUSTOMER));
}

#[test]
fn a_probe_has_the_tag_that_its_circuit_delivers() {
    type Edit = fn(u8, String) -> String;
    let with_s_tag: Edit =
        |_, text| text.replace("'own', vlan = 100", "'own', vlan = 100, tpid = 0x88a8");
    let untagged: Edit = |_, text| text.replace("'own', vlan = 100", "'own', vlan = 'untagged'");
    for (edit, after_macs) in [(with_s_tag, [0x88, 0xa8, 0, 100]), (untagged, [8, 6, 0, 1])] {
        let mut network = Network::start(Spec { edit, ..Spec::new(1, 1, "") });
        let frame = gratuitous(CUSTOMER, 1);
        network.inject(
            (1, OWN),
            [&frame[..12], &after_macs, &frame[if after_macs[0] == 8 { 20 } else { 16 }..]]
                .concat(),
        );
        network.run(ms(300_000));
        let probes = RefCell::new(Vec::new());
        let send = |_, frame: &[u8]| {
            probes.borrow_mut().push(frame[12..16].to_vec());
            true
        };
        network.pe(1).engine.send_probes(send, &[HOST; 3]);
        assert_eq!(probes.into_inner(), [after_macs]);
    }
}

/// Returns for how many seconds pe2 goes on proxying once pe1 has withdrawn the binding: by its death,
/// or because the host has been silent for `neighbor_age`.
fn seconds_proxied(keys: &str, pe1_dies: bool) -> usize {
    let edit = |_, text: String| text.replace("evi = 100", "evi = 100\nneighbor_age = '30s'");
    let segment = format!("proxy_mac_ip = true\n{keys}");
    let mut network = learned_on_pe1(Spec { edit, ..Spec::new(3, 2, &segment) });
    if pe1_dies {
        network.kill(1);
    } else {
        network.run(ms(29_900));
        assert_eq!(is_proxy(&network, 1), None);
    }
    network.run(ms(100));
    let is_proxied = |_: &usize| {
        let is_proxied = is_proxy(&network, 2) == Some(true);
        network.run(ms(1000));
        is_proxied
    };
    (0..100).take_while(is_proxied).count()
}

#[test]
fn a_binding_is_kept_for_the_arp_age_or_the_proxy_age_whether_its_pe_or_its_host_has_gone() {
    for pe1_dies in [true, false] {
        assert_eq!(["", "proxy_age = '45s'"].map(|keys| seconds_proxied(keys, pe1_dies)), [30, 45]);
    }
}

#[test]
fn a_binding_may_be_withdrawn_early_after_three_probes_or_if_its_pe_has_not_failed() {
    let seconds = |keys| [true, false].map(|pe1_dies| seconds_proxied(keys, pe1_dies));
    assert_eq!(seconds("proxy_withdrawal = 'probe'"), [3, 3]);
    assert_eq!(seconds("proxy_withdrawal = 'per-es'"), [31, 1]);
}

/// Gives `to` a route for the customer's address, as if from the PE `from`.
fn claim(network: &mut Network, (from, to): (u8, u8), mac: Mac, number: u32, proxy: bool) {
    let (nlri, route) = network.nodes[&from]
        .own_routes()
        .into_iter()
        .find(|it| matches!(it.0, Nlri::AutoDiscovery { tag: 0, .. }))
        .unwrap();
    let route = Attributes {
        esi: nlri.esi().unwrap(),
        reroute_label: None,
        mobility: Some(sequence(number)),
        arp_nd: Some(ArpNd { proxy, ..ArpNd::default() }),
        ..Attributes::clone(&route.unwrap())
    };
    let nlri = Nlri::MacIp { rd: nlri.rd(), tag: 0, mac, ip: Some([10, 0, 0, 1].into()) };
    network.handle_session(to, SessionEvent::Routes(vec![(nlri, Some(route.into()))]));
    network.run(ms(100));
}

#[test]
fn p_has_no_effect_on_which_of_two_bindings_wins() {
    for ([first, second], winner) in [([0, 0], CUSTOMER), ([0, 1], HOST), ([2, 1], CUSTOMER)] {
        for is_first_proxied in [true, false] {
            let mut network = Network::start(Spec::new(3, 2, ""));
            claim(&mut network, (1, 3), CUSTOMER, first, is_first_proxied);
            claim(&mut network, (2, 3), HOST, second, !is_first_proxied);
            assert_eq!(network.nodes[&3].engine.bindings()[0].1.binding.mac, winner);
        }
    }
}

#[test]
fn a_proxy_route_with_a_higher_sequence_makes_a_pe_on_another_segment_withdraw() {
    for mac in [CUSTOMER, HOST] {
        let mut network = Network::start(Spec::new(3, 2, ""));
        network.inject((3, OWN), gratuitous(CUSTOMER, 1));
        network.run(ms(100));
        assert_eq!(is_proxy(&network, 3), Some(false));
        claim(&mut network, (2, 3), mac, 1, true);
        assert_eq!(is_proxy(&network, 3), None);
    }
}

#[test]
fn a_remote_pe_follows_the_p_flag_and_not_a_standbys_proxy_route_and_check_warns_of_others() {
    let mut network = learned_on_pe1(Spec::new(3, 2, &format!("{PROXY}\nmode = 'single-active'")));
    tamper(&mut network, (1, 3), |nlri| matches!(nlri, Nlri::MacIp { .. }), |_| None);
    network.run(ms(100));
    assert_eq!(is_proxy(&network, 2), Some(true));
    assert_eq!(network.send((3, OWN), BRIDGE, (HOST, CUSTOMER)).exits, [(1, CE)]);
    let warnings = network.nodes[&2].config.warnings();
    assert!(
        matches!(&warnings[..], [only] if only.contains("ignores P and B flags")),
        "{warnings:?}"
    );
}
