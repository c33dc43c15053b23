//! Random networks under random events, which must always end in the same state.

use super::{node::Node, *};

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
    for seed in 0..400 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (gobgp, segment) = SEGMENTS[seed as usize % SEGMENTS.len()];
        let pes = random.u8(2..=5);
        let edit =
            |_, text: String| text.replace("asn = 65000", "asn = 65000, duplicate_moves = 1000");
        let transport = TRANSPORTS[seed as usize % TRANSPORTS.len()];
        let has_pbb = seed >= 330
            && !gobgp
            && transport != Transport::Vxlan
            && !["flow", "reverse"].iter().any(|it| segment.contains(it));
        let spec =
            Spec { gobgp, transport, has_pbb, edit, ..Spec::new(pes, random.u8(2..=pes), segment) };
        let mut network = Network::new(spec, seed, ms(random.u64(1..2000)));
        for _ in 0..random.usize(..80) {
            disturb(&mut network, &mut random);
        }
        network.converge();

        for pe in 1..=pes {
            let (old, table) =
                (&network.nodes[&pe], network.nodes.values().flat_map(Node::own_routes));
            assert_eq!(
                old.tables(),
                old.afresh(table.collect(), &[], network.now).tables(),
                "pe{pe}"
            );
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
