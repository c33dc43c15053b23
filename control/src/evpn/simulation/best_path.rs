//! Which of several routes a PE uses (rfc7432bis §7.13, §15).

use super::{
    mobility::{claims, sequence},
    remote::tamper,
    *,
};
use crate::{
    bgp::{
        route::{Attributes, Layer2, Nlri, Update},
        samples,
        session::SessionEvent,
    },
    encap::srv6::Behavior,
};

/// A route for `HOST` from a single-homed PE that is not in the network.
fn from(pe: u8, edit: impl FnOnce(&mut Attributes)) -> Update {
    let (_, route) = samples::edited(samples::mac(pe, 0), |route| {
        route.esi = Default::default();
        edit(route);
    });
    (Nlri::MacIp { rd: samples::rd(pe, 100), tag: 0, mac: HOST, ip: None }, route)
}

fn receive(network: &mut Network, routes: &[Update]) {
    network.handle_session(1, SessionEvent::Routes(routes.to_vec()));
    network.run(ms(10));
}

fn way_to_host(network: &Network) -> String {
    network.nodes[&1].tables()[&format!("{BRIDGE} {HOST}")].clone()
}

fn by_way_of(pe: u8) -> String {
    format!("[2001:db8:{pe}:e001::]")
}

#[test]
fn a_gateway_keeps_its_mac_from_any_local_host_and_we_advertise_nothing() {
    let configured: fn(u8, String) -> String =
        |_, text| text.replace("'own', vlan = 100", "'own', vlan = 100, macs = ['02ce00000002']");
    for (edit, host_is_first) in
        [(configured, true), (|_, text| text, true), (|_, text| text, false)]
    {
        let mut network = Network::start(Spec { edit, ..Spec::new(1, 1, "") });
        if host_is_first {
            network.announce((1, OWN), BRIDGE, HOST);
        }
        let gateway = from(8, |route| route.is_default_gateway = true);
        receive(&mut network, &[gateway.clone(), from(7, |it| it.mobility = Some(sequence(9)))]);
        network.announce((1, OWN), BRIDGE, HOST);
        assert_eq!((claims(&network), way_to_host(&network)), (vec![], by_way_of(8)));

        receive(&mut network, &[samples::withdrawn(gateway)]);
        network.announce((1, OWN), BRIDGE, HOST);
        assert_eq!(way_to_host(&network), "own.100");
    }
}

#[test]
fn local_pref_decides_after_the_sequence_and_before_the_address() {
    let route = |pe, number, local_pref| {
        from(pe, |it| {
            (it.mobility, it.preference.local_pref) = (Some(sequence(number)), local_pref)
        })
    };
    for (routes, winner) in [
        ([route(7, 0, 50), route(8, 0, 200)], 8),
        ([route(7, 0, 200), route(8, 1, 50)], 8),
        ([route(8, 0, 100), route(7, 0, 100)], 7),
    ] {
        let mut network = Network::start(Spec::new(1, 1, ""));
        receive(&mut network, &routes);
        assert_eq!(way_to_host(&network), by_way_of(winner));
    }
}

#[test]
fn a_host_can_move_here_when_its_sequence_wraps() {
    let mut network = Network::start(Spec::new(1, 1, ""));
    receive(&mut network, &[from(7, |route| route.mobility = Some(sequence(u32::MAX)))]);
    network.announce((1, OWN), BRIDGE, HOST);
    assert_eq!(
        (claims(&network), way_to_host(&network)),
        (vec![(1, sequence(0))], "own.100".into())
    );
}

#[test]
fn of_one_pes_two_multicast_routes_the_preferred_one_gets_the_floods() {
    let mut network = Network::start(Spec::new(1, 1, ""));
    let preferred = samples::edited(samples::multicast(7, samples::rd(7, 1)), |route| {
        route.sid_mut().sid = "2001:db8:7:f001::".parse().unwrap();
        route.preference.local_pref = 200;
    });
    receive(&mut network, &[preferred, samples::multicast(7, samples::rd(7, 2))]);
    assert!(network.nodes[&1].tables()["own.100"].ends_with("[2001:db8:7:f001::]"));
}

#[test]
fn an_alias_with_layer_2_attributes_is_preferred_to_one_without() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    let is_per_evi = |nlri: &Nlri| matches!(nlri, Nlri::AutoDiscovery { tag: 12, .. });
    assert!(network.nodes[&3].tables()["own.200"].contains("2001:db8:1:"));
    tamper(&mut network, (1, 3), is_per_evi, |it| {
        Some(Attributes { layer2: None::<Layer2>, ..it })
    });
    network.run(ms(10));
    let paths = &network.nodes[&3].tables()["own.200"];
    assert!(paths.contains("2001:db8:2:") && !paths.contains("2001:db8:1:"), "{paths}");
}

#[test]
fn a_peer_that_marks_every_sid_as_end_dx2_is_bridged_to() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    network.announce((2, OWN), BRIDGE, HOST);
    tamper(
        &mut network,
        (2, 3),
        |_| true,
        |mut route| {
            if route.label.is_some() {
                route.sid_mut().behavior = Behavior::Dx2;
            }
            Some(route)
        },
    );
    network.run(ms(10));
    assert_eq!(network.send((3, OWN), BRIDGE, (CUSTOMER, HOST)).exits, [(2, OWN)]);
    assert!(network.send((3, OWN), BRIDGE, (CUSTOMER, Mac::BROADCAST)).exits.contains(&(2, OWN)));
}
