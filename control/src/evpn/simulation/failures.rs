//! The failures and the recovery of the fast-reroute draft, a millisecond at a time.

use super::{network::Journey, *};
use crate::bgp::route::Nlri;

/// Modes and transports, with the services that each has. All elect pe1 for them, of two.
pub fn cases() -> impl Iterator<Item = (Spec, u16)> {
    let modes = [
        (true, "mode = 'all-active'"),
        (true, "mode = 'single-active'"),
        (false, "mode = 'all-active'"),
        (false, "mode = 'single-active'"),
        (false, "mode = 'single-active'\ncarving_time = true"),
        (false, "mode = 'port-active'"),
    ];
    let all = modes.into_iter().flat_map(|mode| TRANSPORTS.map(|transport| (mode, transport)));
    // The route server's kind makes no difference to a transport.
    let all = all.filter(|&((gobgp, _), transport)| !gobgp || transport == Transport::Srv6);
    all.flat_map(|((gobgp, segment), transport)| {
        let spec = Spec { gobgp, transport, ..Spec::new(3, 2, segment) };
        let with_pbb = (!gobgp && transport != Transport::Vxlan)
            .then(|| (Spec { has_pbb: true, ..spec.clone() }, BRIDGE));
        [BRIDGE]
            .into_iter()
            .chain((spec.has_vpws() && transport != Transport::Vxlan).then_some(VPWS))
            .map(move |it| (spec.clone(), it))
            .chain(with_pbb)
    })
}

pub fn with_customer(spec: Spec, vlan: u16) -> Network {
    println!("{spec:?} {vlan}");
    let mut network = Network::start(spec);
    let df = network.dfs(vlan)[0];
    network.announce((df, CE), vlan, CUSTOMER);
    network
}

/// Frames to the customer from 16 hosts, so that every path is taken.
pub fn probe(network: &mut Network, vlan: u16) -> Vec<Journey> {
    let at = (network.spec.pes, OWN);
    (1..=16).map(|host| network.send(at, vlan, (Mac([2, 0, 0, 0, 0, host]), CUSTOMER))).collect()
}

/// For each step: whether every frame reached the customer once, and whether any was rerouted.
pub fn watch(network: &mut Network, vlan: u16, steps: usize, step: Duration) -> Vec<(bool, bool)> {
    let mut look = || {
        let journeys = probe(network, vlan);
        let copies = |journey: &Journey| journey.exits.iter().filter(|exit| exit.1 == CE).count();
        assert!(journeys.iter().all(|journey| copies(journey) <= 1), "a duplicate: {journeys:?}");
        network.run(step);
        (journeys.iter().all(|it| copies(it) == 1), journeys.iter().any(|it| it.reroutes > 0))
    };
    (0..steps).map(|_| look()).collect()
}

pub fn assert_lossless_and_rerouted_for_a_while(steps: &[(bool, bool)]) {
    assert_eq!(steps.iter().position(|(arrived, _)| !arrived), None, "lost at this step");
    assert!(steps[0].1 && !steps[steps.len() - 1].1, "the reroute starts, and then stops");
}

#[test]
fn nothing_is_lost_from_a_cut_to_convergence() {
    for (spec, vlan) in cases() {
        let mut network = with_customer(spec, vlan);
        network.set_link(1, CE, false);
        let mut steps = watch(&mut network, vlan, 600, ms(1));
        steps.extend(watch(&mut network, vlan, 100, ms(400)));
        assert_lossless_and_rerouted_for_a_while(&steps);
        assert_eq!(network.dfs(vlan), [2]);
    }
}

#[test]
fn nothing_is_lost_if_the_route_server_is_frozen_during_the_cut() {
    for (spec, vlan) in cases() {
        let mut network = with_customer(spec, vlan);
        network.is_frozen = true;
        network.set_link(1, CE, false);
        let mut steps = watch(&mut network, vlan, 60, ms(1000));
        assert!(steps.iter().all(|&(_, rerouted)| rerouted));
        (network.is_frozen, network.max_delay) = (false, ms(100));
        steps.extend(watch(&mut network, vlan, 800, ms(1)));
        assert_lossless_and_rerouted_for_a_while(&steps);
    }
}

#[test]
fn recovery_loses_no_known_unicast_and_little_else() {
    for ((spec, vlan), is_known) in cases().flat_map(|case| [(case.clone(), true), (case, false)]) {
        let mut network = with_customer(spec, vlan);
        network.set_link(1, CE, false);
        network.converge();
        if is_known {
            network.announce((2, CE), vlan, CUSTOMER);
        }
        network.set_link(1, CE, true);
        let mut steps = watch(&mut network, vlan, 29, ms(100));
        steps.extend(watch(&mut network, vlan, 700, ms(1)));
        let lost = steps.iter().filter(|(arrived, _)| !arrived).count();
        assert!(lost <= if is_known { 0 } else { 25 }, "{lost} ms lost");
        assert_eq!(network.dfs(vlan), [1]);
    }
}

#[test]
fn simultaneous_failures_reroute_once_and_then_drop() {
    for (spec, vlan) in cases() {
        let mut network = with_customer(spec, vlan);
        [1, 2].into_iter().for_each(|pe| network.pe(pe).set_carrier(CE, false));
        assert!(probe(&mut network, vlan).iter().all(|it| it.reroutes == 1 && it.exits.is_empty()));
    }
}

#[test]
fn a_cascade_is_not_rerouted_to_the_third_pe_until_there_has_been_an_election() {
    let mut network = with_customer(Spec::new(4, 3, "mode = 'single-active'"), BRIDGE);
    let roles = |network: &Network| [1, 2, 3].map(|pe| network.nodes[&pe].role(BRIDGE));
    assert_eq!(roles(&network), ["bdf", "df", "non-df"]);
    let backups = |network: &Network| {
        [1, 2, 3].map(|pe| {
            let node = &network.nodes[&pe];
            node.writer.circuit(node.circuit(CE, BRIDGE).id).unwrap().1.unwrap().segments()[2]
        })
    };
    assert_eq!(backups(&network), [2, 1, 2]);

    network.is_frozen = true;
    network.set_link(2, CE, false);
    assert_eq!(probe(&mut network, BRIDGE)[0].exits, [(1, CE)]);
    network.pe(1).set_carrier(CE, false);
    assert_eq!(probe(&mut network, BRIDGE)[0].exits, []);

    network.pe(1).set_carrier(CE, true);
    network.is_frozen = false;
    network.run(ms(1000));
    assert_eq!((roles(&network), backups(&network)), (["df", "down", "bdf"], [3, 1, 1]));
    network.set_link(1, CE, false);
    assert_lossless_and_rerouted_for_a_while(&watch(&mut network, BRIDGE, 600, ms(1)));
}

#[test]
fn a_peer_without_a_reroute_sid_leaves_the_circuit_visibly_unprotected() {
    let edit = |pe, text: String| text.replace("#", if pe == 2 { "" } else { "#" });
    let network = Network::start(Spec { edit, ..Spec::new(3, 2, "# fast_reroute = false") });
    let why =
        |pe| network.nodes[&pe].engine.why_unprotected(network.nodes[&pe].circuit(CE, BRIDGE).id);
    assert_eq!(why(1).unwrap(), "2001:db8:2::2 advertises no usable Reroute SID");
    assert_eq!(why(2).unwrap(), "fast_reroute is off");
}

#[test]
fn a_non_df_reaches_the_customer_through_the_df() {
    let mut network = with_customer(Spec::new(3, 2, "mode = 'single-active'"), BRIDGE);
    let journey = network.send((2, OWN), BRIDGE, (HOST, CUSTOMER));
    assert_eq!((journey.exits, journey.reroutes), (vec![(1, CE)], 0));
    assert_eq!(network.send((2, CE), BRIDGE, (CUSTOMER, HOST)).exits, []);
}

#[test]
fn remote_pes_return_to_a_df_that_is_back_before_its_handover_has_ended() {
    let edit =
        |_, text: String| text.replace("65000", "65000, df_wait = '100ms', handover_time = '9s'");
    let mut network =
        with_customer(Spec { edit, ..Spec::new(3, 2, "mode = 'single-active'") }, VPWS);
    for up in [false, true] {
        network.set_link(1, CE, up);
        network.run(ms(200));
    }
    assert_eq!(network.dfs(VPWS), [1]);
    assert_eq!(watch(&mut network, VPWS, 1, ms(1)), [(true, false)]);
}

#[test]
fn a_link_that_fails_just_after_its_handover_draws_no_traffic_back() {
    let edit = |_, text: String| text.replace("65000", "65000, handover_time = '9s'");
    let mut network =
        with_customer(Spec { edit, ..Spec::new(3, 2, "mode = 'single-active'") }, VPWS);
    network.set_link(1, CE, false);
    network.converge();
    network.set_link(1, CE, true);
    network.run(ms(4000));
    network.set_link(2, CE, false);
    assert_eq!(watch(&mut network, VPWS, 10, ms(5)), [(true, false); 10]);
}

#[test]
fn an_unprotected_circuit_is_withdrawn_at_once_beside_protected_ones() {
    let edit =
        |pe, text: String| if pe == 2 { text.replace("evi = 101", "evi = 999") } else { text };
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "") });
    let offered = |network: &Network| {
        let routes = network.nodes[&1].own_routes().into_iter();
        routes.filter(|it| matches!(it.0, Nlri::AutoDiscovery { tag: 0, .. })).count()
    };
    assert_eq!(offered(&network), 2);
    network.set_link(1, CE, false);
    assert_eq!(offered(&network), 1);
}
