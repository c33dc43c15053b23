//! What a remote PE makes of a segment's routes, odd ones too.

use std::{collections::BTreeSet, sync::Arc};

use super::*;
use crate::{
    bgp::{
        route::{Attributes, MAX_ET, Nlri},
        session::SessionEvent,
    },
    encap::srv6::{Behavior, Structure},
    fib::Change,
};

/// Gives `to` a changed copy of the routes of `from` that are picked, or withdraws them.
pub fn tamper(
    network: &mut Network,
    (from, to): (u8, u8),
    pick: fn(&Nlri) -> bool,
    change: impl Fn(Attributes) -> Option<Attributes>,
) {
    let routes = network.nodes[&from].own_routes().into_iter().filter(|route| pick(&route.0));
    let changed =
        routes.map(|(nlri, it)| (nlri, change(Attributes::clone(&it.unwrap())).map(Arc::new)));
    network.handle_session(to, SessionEvent::Routes(changed.collect()));
}

pub fn is_per_es(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::AutoDiscovery { tag: MAX_ET, .. })
}

fn is_multicast(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::Multicast { .. })
}

/// The PEs by which pe3's flows reach the customer, without any reroute.
fn paths(network: &mut Network, vlan: u16) -> Vec<u8> {
    network.run(Duration::ZERO);
    let mut pes = BTreeSet::new();
    for host in 1..=32 {
        let journey = network.send((3, OWN), vlan, (Mac([2, 0, 0, 0, 0, host]), CUSTOMER));
        assert_eq!(journey.reroutes, 0);
        pes.extend(journey.exits.iter().map(|exit| exit.0));
    }
    pes.into_iter().collect()
}

#[test]
fn aliasing_uses_both_pes_and_never_a_reroute_sid() {
    for (mode, expected) in [("all-active", &[1, 2][..]), ("single-active", &[1])] {
        let mut network = Network::start(Spec::new(3, 2, &format!("mode = '{mode}'")));
        network.announce((1, CE), BRIDGE, CUSTOMER);
        assert_eq!(paths(&mut network, BRIDGE), expected);
        assert_eq!(paths(&mut network, VPWS), expected);
    }
}

#[test]
fn a_mass_withdrawal_changes_a_destination_and_no_mac() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    (1..=50).for_each(|host| network.announce((1, CE), BRIDGE, Mac([2, 0xce, 0, 0, 0, host])));
    tamper(&mut network, (1, 3), is_per_es, |_| None);
    let now = network.now;
    let (changes, _) = network.pe(3).engine.settle(now);
    // One for the bridge, and one for the VPWS.
    assert!(matches!(changes[..], [Change::Destination { .. }, Change::Destination { .. }]));
    let config = network.pe(3).engine.cx.config.clone();
    crate::fib::apply(&mut network.pe(3).writer, &config, &changes);
    assert_eq!((paths(&mut network, BRIDGE), paths(&mut network, VPWS)), (vec![2], vec![2]));
}

#[test]
fn a_peers_mac_is_delivered_on_the_local_circuit() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    network.announce((1, CE), BRIDGE, CUSTOMER);
    assert_eq!(network.send((2, OWN), BRIDGE, (HOST, CUSTOMER)).exits, [(2, CE)]);
}

#[test]
fn arg_fe2_goes_where_the_peers_structure_says_or_the_copy_is_not_sent() {
    for (structure, expected) in [
        ([40, 24, 16, 16], Some("2001:db8:2:5064:0:abcd::")),
        ([32, 16, 16, 0], Some("2001:db8:2:5064::")),
        ([32, 16, 16, 8], None),
    ] {
        let mut network = Network::start(Spec::new(2, 2, "argument = 0xabcd"));
        let [block, node, function, argument] = structure;
        tamper(&mut network, (2, 1), is_multicast, |mut route| {
            route.sid_mut().structure = Structure { block, node, function, argument };
            Some(route)
        });
        network.run(Duration::ZERO);
        let node = &network.nodes[&1];
        let sids = node.writer.destination(node.circuit(CE, BRIDGE).attachment.remote);
        assert_eq!(sids.first().map(ToString::to_string).as_deref(), expected);
    }
}

#[test]
fn an_unusable_route_is_treated_as_withdrawn_and_touches_no_other() {
    let faults: [fn(&mut Attributes); 3] = [
        |route| route.sid_mut().sid = "2001:db9::".parse().unwrap(),
        |route| route.sid_mut().sid = "2001:db8:3:5064::".parse().unwrap(),
        |route| route.route_targets.clear(),
    ];
    for fault in faults {
        let mut network = Network::start(Spec::new(3, 2, ""));
        tamper(&mut network, (2, 3), is_multicast, |mut route| {
            fault(&mut route);
            Some(route)
        });
        network.run(Duration::ZERO);
        let exits = network.send((3, OWN), BRIDGE, (HOST, Mac::BROADCAST)).exits;
        assert_eq!(exits, [(1, CE), (1, OWN)]);
    }
}

#[test]
fn a_vpws_does_not_use_a_bridges_sid() {
    let mut network = Network::start(Spec::new(3, 2, ""));
    tamper(
        &mut network,
        (2, 3),
        |_| true,
        |mut route| {
            if route.label.is_some() {
                route.sid_mut().behavior = Behavior::Dt2u;
            }
            Some(route)
        },
    );
    assert_eq!(paths(&mut network, VPWS), [1]);
}

#[test]
fn both_ends_of_a_vpws_may_have_one_id() {
    let edit = |_, text: String| text.replace("_id = 3", "_id = 12");
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "") });
    assert_eq!(paths(&mut network, VPWS), [1, 2]);
    assert_eq!(network.send((1, CE), VPWS, (CUSTOMER, HOST)).exits, [(3, OWN)]);
}

#[test]
fn a_vpws_whose_ends_differ_in_mtu_stays_down_and_says_why() {
    let edit = |_, text: String| text.replace("'net_null2'", "'net_null2', mtu = 1400");
    let mut network = Network::start(Spec { edit, ..Spec::new(3, 2, "") });
    assert_eq!(paths(&mut network, VPWS), [0; 0]);
    let node = &network.nodes[&3];
    let reason = node.engine.why_no_far_end(node.circuit(OWN, VPWS));
    assert_eq!(reason, "the far end's MTU is 1500, and ours 1400");
}
