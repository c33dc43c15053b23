//! AC-DF, preferences, carving time and the other ways in which a DF is chosen.

use super::{failures::*, *};

const PREFERENCE: &str =
    "mode = 'single-active'\ndf_algorithm = 'highest-preference'\npreference = {pe}00";

#[test]
fn under_ac_df_a_shut_circuit_is_no_candidate_and_loses_nothing() {
    for (gobgp, mode, vlan) in [
        (true, "all-active", BRIDGE),
        (true, "single-active", BRIDGE),
        (true, "all-active", VPWS),
        (false, "single-active", BRIDGE),
        (false, "single-active", VPWS),
    ] {
        let spec = Spec { gobgp, ..Spec::new(3, 2, &format!("mode = '{mode}'\nac_df = true")) };
        let mut network = with_customer(spec, vlan);
        network.shut(1, CE, vlan, true);
        let mut steps = watch(&mut network, vlan, 600, ms(1));
        steps.extend(watch(&mut network, vlan, 100, ms(400)));
        assert_lossless_and_rerouted_for_a_while(&steps);
        let other = if vlan == BRIDGE { VPWS } else { BRIDGE };
        assert_eq!(network.dfs(vlan), [2]);
        assert!(!network.spec.has_vpws() || network.dfs(other) == [1]);

        network.shut(1, CE, vlan, false);
        for _ in 0..100 {
            assert!(network.dfs(vlan).len() <= 1);
            network.run(ms(1));
        }
        assert_eq!(network.dfs(vlan), [1]);
    }
}

#[test]
fn a_pe_that_lacks_the_bridge_is_elected_only_without_ac_df() {
    for (ac_df, dfs) in [(true, &[2][..]), (false, &[])] {
        let edit =
            |pe, text: String| if pe == 1 { text.replace("evi = 100", "evi = 999") } else { text };
        let network = Network::start(Spec { edit, ..Spec::new(3, 2, &format!("ac_df = {ac_df}")) });
        assert_eq!(network.dfs(BRIDGE).into_iter().filter(|&pe| pe != 1).collect::<Vec<_>>(), dfs);
    }
}

#[test]
fn under_ac_df_a_peer_without_its_a_d_per_es_route_is_no_candidate() {
    let mut network = Network::start(Spec::new(3, 2, "ac_df = true"));
    super::remote::tamper(&mut network, (1, 2), super::remote::is_per_es, |_| None);
    network.run(Duration::ZERO);
    assert_eq!(network.nodes[&2].role(BRIDGE), "df");
}

#[test]
fn pes_that_disagree_fall_back_to_plain_modulo_and_say_so() {
    let edit = |pe, text: String| if pe == 1 { text.replace("highest", "lowest") } else { text };
    let network = Network::start(Spec { edit, ..Spec::new(3, 2, PREFERENCE) });
    assert_eq!((network.dfs(BRIDGE), network.dfs(ODD_BRIDGE)), (vec![1], vec![2]));
    let node = &network.nodes[&1];
    assert!(node.engine.df_status(node.circuit(CE, BRIDGE)).unwrap().reason.contains("disagree"));
}

#[test]
fn a_returning_pe_preempts_unless_told_not_to_and_reclaims_its_preference_later() {
    for dont_preempt in [false, true] {
        let mut network = Network::start(Spec::new(
            4,
            3,
            &format!("{PREFERENCE}\ndont_preempt = {dont_preempt}"),
        ));
        let mut after = |pe, up| {
            network.set_link(pe, CE, up);
            network.converge();
            network.dfs(BRIDGE)
        };
        for (pe, up) in [(1, false), (2, false), (2, true)] {
            after(pe, up);
        }
        assert_eq!((after(1, true), after(3, false)), (vec![3], vec![2]));
        assert_eq!(after(3, true), [if dont_preempt { 2 } else { 3 }]);
        assert_eq!((after(2, false), after(2, true)), (vec![3], vec![3]));
    }
}

#[test]
fn port_active_gives_one_pe_every_service() {
    let network = Network::start(Spec::new(3, 2, "mode = 'port-active'"));
    assert_eq!([BRIDGE, ODD_BRIDGE, VPWS].map(|vlan| network.dfs(vlan)), [[1]; 3]);
}

#[test]
fn port_active_pes_that_disagree_still_give_one_pe_every_service() {
    let edit = |pe, text: String| if pe == 1 { text.replace("hrw", "modulo") } else { text };
    let segment = "mode = 'port-active'\ndf_algorithm = 'hrw'";
    let network = Network::start(Spec { edit, ..Spec::new(3, 2, segment) });
    assert_eq!([BRIDGE, ODD_BRIDGE].map(|vlan| network.dfs(vlan)), [[1]; 2]);
}

#[test]
fn a_carving_time_leaves_ten_milliseconds_without_a_df_however_slow_the_routes() {
    let mut network = Network::start(Spec::new(3, 2, "carving_time = true"));
    network.set_link(1, CE, false);
    network.converge();
    network.max_delay = ms(2000);
    network.set_link(1, CE, true);
    let mut dfs = Vec::new();
    for _ in 0..4000 {
        dfs.push(network.dfs(BRIDGE));
        network.run(ms(1));
    }
    let count = |wanted: &[u8]| dfs.iter().filter(|it| *it == wanted).count();
    assert_eq!((count(&[2]), count(&[]), count(&[1])), (2990, 10, 1000));
}

#[test]
fn rerouted_traffic_opens_the_reverse_path_only_if_asked_and_only_for_a_while() {
    for (keys, opens) in [("", false), ("reverse_path = '2s'", true)] {
        let mut network =
            with_customer(Spec::new(3, 2, &format!("mode = 'single-active'\n{keys}")), BRIDGE);
        network.is_frozen = true;
        network.set_link(1, CE, false);
        let mut is_open_after = |time| {
            watch(&mut network, BRIDGE, 10, time / 10);
            !network.send((2, CE), BRIDGE, (CUSTOMER, HOST)).exits.is_empty()
        };
        assert_eq!([ms(1000), ms(1500), ms(5000)].map(&mut is_open_after), [opens, false, false]);
    }
}

#[test]
fn a_frame_that_is_rerouted_between_two_dfs_opens_no_reverse_path_at_the_old_one() {
    let spec = Spec::new(3, 2, "mode = 'single-active'\nreverse_path = '2s'");
    let mut network = with_customer(spec, BRIDGE);
    network.set_link(1, CE, false);
    network.converge();
    network.announce((2, CE), BRIDGE, CUSTOMER);
    network.set_link(1, CE, true);
    let has_given_up = (0..10_000).any(|_| {
        network.run(ms(1));
        network.dfs(BRIDGE) != [2]
    });
    assert!(has_given_up);
    assert_eq!(network.send((1, OWN), BRIDGE, (HOST, CUSTOMER)).reroutes, 1);
    network.run(ms(100));
    assert_eq!(network.dfs(BRIDGE), [1]);
    assert_eq!(network.send((2, CE), BRIDGE, (CUSTOMER, HOST)).exits, []);
}
