//! Random networks under random events, which must always end in the same state.

use super::{node::Node, *};
use crate::{bgp::session::SessionEvent, event::Event, evpn::Time};

const SEGMENTS: [(bool, &str); 11] = [
    (true, "mode = 'all-active'"),
    (true, "mode = 'single-active'"),
    (true, "mode = 'single-active'\nac_df = true"),
    (true, "mode = 'single-active'\nfast_reroute = false"),
    (false, "mode = 'all-active'\nac_df = true\ndf_algorithm = 'hrw'"),
    (false, "mode = 'all-active'\ncarving_time = true\nproxy_mac_ip = true"),
    (false, "mode = 'single-active'\nreverse_path = '1s'"),
    (false, "mode = 'single-active'\nac_df = true\ncarving_time = true\ndf_algorithm = 'hrw'"),
    (false, "mode = 'single-active'\ndf_algorithm = 'lowest-preference'\npreference = {pe}"),
    (false, "mode = 'port-active'\ndf_algorithm = 'highest-preference'\npreference = {pe}"),
    (false, "mode = 'single-flow-active'"),
];

#[test]
fn any_order_of_routes_and_link_events_ends_in_the_tables_of_a_fresh_pe() {
    for seed in 0..330 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (gobgp, segment) = SEGMENTS[seed as usize % SEGMENTS.len()];
        let pes = random.u8(2..=5);
        let edit =
            |_, text: String| text.replace("asn = 65000", "asn = 65000, duplicate_moves = 1000");
        let transport = TRANSPORTS[seed as usize % TRANSPORTS.len()];
        let spec = Spec { gobgp, transport, edit, ..Spec::new(pes, random.u8(2..=pes), segment) };
        let mut network = Network::new(spec, seed, ms(random.u64(1..2000)));
        for _ in 0..random.usize(..80) {
            disturb(&mut network, &mut random);
        }
        network.converge();

        for pe in 1..=pes {
            assert_eq!(network.nodes[&pe].tables(), from_scratch(&network, pe).tables(), "pe{pe}");
        }
        let vlans = [BRIDGE, ODD_BRIDGE].into_iter().chain(network.spec.has_vpws().then_some(VPWS));
        for vlan in vlans.filter(|_| !segment.contains("flow")) {
            check_service(&mut network, vlan);
        }
    }
}

/// Every frame sent on the way is checked for a second reroute.
fn disturb(network: &mut Network, random: &mut fastrand::Rng) {
    let (pe, member) = (random.u8(1..=network.spec.pes), random.u8(1..=network.spec.members));
    let (vlan, up) = ([BRIDGE, ODD_BRIDGE][random.usize(..2)], random.u8(..3) > 0);
    let [from, to] = [(); 2].map(|()| Mac([2, 0, 0, 0, 0, random.u8(1..6)]));
    match random.u8(..11) {
        0 | 1 => network.set_link(member, CE, up),
        2 => network.set_link(pe, OWN, up),
        3 if network.spec.segment.contains("ac_df") => network.shut(member, CE, vlan, !up),
        4 => network.reconnect(pe),
        5 => drop(network.send((network.spec.pes, OWN), VPWS, (from, to))),
        6 | 7 => drop(network.send((member, CE), vlan, (from, to))),
        8 => assert_eq!(network.reloaded(pe), []),
        _ => drop(network.send((pe, OWN), vlan, (from, to))),
    }
    let pause = [0, 5, 300, 4000][random.usize(..4)];
    network.run(ms(random.u64(..=pause)));
}

/// A new PE that is told only how things stand now.
fn from_scratch(network: &Network, pe: u8) -> Node {
    let (old, mut now) = (&network.nodes[&pe], network.now);
    let mut new = Node::new(&network.spec, pe, &network.pool, now);
    for port in [CE, OWN] {
        new.set_link(port, old.shared.links.get().is_up(port), now);
    }
    for circuit in old.config.circuits.iter() {
        let shut = old.engine.multihoming.is_shut(circuit.id);
        new.engine.handle(Event::Shut { circuit: circuit.id, shut }, now);
    }
    let table = network.nodes.values().flat_map(Node::own_routes).collect();
    for event in [SessionEvent::Connected, SessionEvent::Routes(table), SessionEvent::Synced] {
        new.engine.handle_session(event, now);
    }
    for _ in 0..3 {
        new.settle(now);
        new.engine.handle_session(SessionEvent::Delivered(u64::MAX), now);
        now = Time { monotonic: now.monotonic + ms(5000), wall: now.wall + ms(5000) };
    }
    for circuit in old.config.circuits.iter() {
        for mac in old.engine.learning().learned_on(circuit.id) {
            new.engine.handle(Event::MacSeen { circuit: circuit.id, mac }, now);
        }
    }
    new.settle(now);
    new
}

/// One PE is DF, and frames reach the customer once and never come back to it.
fn check_service(network: &mut Network, vlan: u16) {
    let (pes, members) = (network.spec.pes, network.spec.members);
    let can_serve = (1..=members).any(|pe| network.nodes[&pe].role(vlan) != "down");
    let dfs = network.dfs(vlan);
    assert_eq!(dfs.len(), usize::from(can_serve), "VLAN {vlan}");
    let Some(&df) = dfs.first().filter(|_| network.nodes[&pes].shared.links.get().is_up(OWN))
    else {
        return;
    };
    let to_customer =
        |journey: &network::Journey| journey.exits.iter().filter(|it| it.1 == CE).count();
    assert_eq!(to_customer(&network.send((pes, OWN), vlan, (HOST, Mac::BROADCAST))), 1);
    let outward = network.send((df, CE), vlan, (CUSTOMER, Mac::BROADCAST));
    assert!(to_customer(&outward) == 0 && outward.exits.contains(&(pes, OWN)), "{outward:?}");
    network.run(ms(5000));
    let inward = network.send((pes, OWN), vlan, (HOST, CUSTOMER));
    assert!(inward.exits.len() == 1 && to_customer(&inward) == 1, "{inward:?}");
}
