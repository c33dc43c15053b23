//! The failures of a deployed pair: one at a time, and mixed at random.

use std::collections::BTreeSet;

use sidestep_dataplane::{
    links::bfd::Liveness,
    tables::{CircuitId, MacEntry},
};

use super::{
    deployment::{Deployment, Fault, Fault::*},
    *,
};
use crate::{
    bgp::session::SessionEvent,
    event::{Event, PortState},
};

const SINGLE_ACTIVE: &str = "mode = 'single-active'";
const SEGMENTS: [&str; 6] = [
    "mode = 'all-active'",
    SINGLE_ACTIVE,
    "mode = 'port-active'\ndf_algorithm = 'lowest-preference'\npreference = {pe}",
    "mode = 'single-active'\nac_df = true",
    "mode = 'single-active'\ndf_algorithm = 'hrw'\ncarving_time = true",
    "mode = 'single-active'\ndf_algorithm = 'highest-preference'\npreference = {pe}\ndont_preempt = true",
];

/// pe1 is DF for `BRIDGE` and `VPWS`.
fn pair(pes: u8) -> Deployment {
    let network = Deployment::start(Spec::new(pes, 2, SINGLE_ACTIVE), 0, ms(5));
    assert_eq!(network.dfs(BRIDGE), [1]);
    network
}

/// Asserts that these are the DFs at every step.
fn assert_held(network: &mut Deployment, dfs: &[u8], milliseconds: u64) {
    let end = network.now.monotonic + ms(milliseconds);
    network.time_until(|network| {
        assert_eq!(network.dfs(BRIDGE), dfs, "{:?}", network.faults);
        network.now.monotonic >= end
    });
}

fn reason(network: &Deployment, pe: u8) -> String {
    let node = &network.nodes[&pe];
    node.engine.df_status(node.circuit(CE, BRIDGE)).unwrap().reason
}

#[test]
fn under_any_mix_of_failures_pes_that_hear_each_other_never_share_a_role_and_all_heals() {
    let seeds = std::env::var("SIDESTEP_SEEDS").map_or(30u64, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (segment, members) = (SEGMENTS[seed as usize % SEGMENTS.len()], random.u8(2..=3));
        let transport = TRANSPORTS[seed as usize / SEGMENTS.len() % TRANSPORTS.len()];
        let spec = Spec { transport, ..Spec::new(members + random.u8(0..=1), members, segment) };
        let mut network = Deployment::start(spec, seed, ms([5, 300, 4000][random.usize(..3)]));
        network.has_graceful_restart = random.u8(..4) > 0;
        for _ in 0..30 {
            disturb(&mut network, &mut random);
            let pause = [5, 100, 400, 4000][random.usize(..4)];
            network.pass(ms(random.u64(..=pause)));
        }
        network.faults.clone().into_iter().for_each(|fault| network.repair(fault));
        (1..=members).for_each(|pe| shut(&mut network, pe, false));
        network.pass(ms(50_000));

        for vlan in [BRIDGE, ODD_BRIDGE] {
            assert_eq!(network.dfs(vlan).len(), 1);
        }
        for (pe, node) in &network.nodes {
            assert!(node.engine.routes().all(|route| route.2 != "stale"), "pe{pe}");
            for circuit in node.config.circuits_on(CE) {
                let status = node.engine.df_status(circuit).unwrap();
                assert_eq!(status.ranking.len(), usize::from(members), "pe{pe}: {}", status.reason);
                assert_eq!(node.engine.why_unprotected(circuit.id), None, "pe{pe}");
            }
        }
    }
}

fn disturb(network: &mut Deployment, random: &mut fastrand::Rng) {
    let (pes, members) = (network.spec.pes, network.spec.members);
    let (pe, member, lower) = (random.u8(1..=pes), random.u8(1..=members), random.u8(1..pes));
    let higher = random.u8(lower + 1..=pes);
    let faults = [
        Link(member),
        Link(member),
        Drained(member),
        Killed(pe),
        Power(pe),
        Stopped(pe),
        ServerDown(pe),
        ServerBusy(pe),
        Core(pe),
        CoreLink(pe),
        Path(lower, higher),
        Bgp(lower, higher),
    ];
    let fault = match random.choice(&network.faults) {
        Some(&old) if random.usize(..3) < network.faults.len() => {
            println!("repair {old:?}");
            return network.repair(old);
        }
        _ if network.spec.segment.contains("ac_df") && random.u8(..4) == 0 => {
            return shut(network, member, random.bool());
        }
        _ => faults[random.usize(..faults.len())],
    };
    println!("{fault:?}");
    network.fail(fault);
}

fn shut(network: &mut Deployment, pe: u8, shut: bool) {
    if let Some(circuit) = network.nodes.get(&pe).map(|node| node.circuit(CE, BRIDGE).id) {
        network.post(pe, Event::Shut { circuit, shut });
    }
}

#[test]
fn a_fault_of_the_control_plane_alone_changes_no_table() {
    for fault in [ServerDown(1), ServerDown(2), ServerDown(3), ServerBusy(1), Bgp(1, 2), Bgp(1, 3)]
    {
        let mut network = pair(3);
        network.send((1, CE), BRIDGE, (CUSTOMER, Mac::BROADCAST));
        network.pass(ms(100));
        let before = network.nodes[&3].tables();
        network.fail(fault);
        assert_held(&mut network, &[1], 15_000);
        assert_eq!(network.nodes[&3].tables(), before, "{fault:?}");
        network.repair(fault);
        assert_held(&mut network, &[1], 5000);
    }
}

#[test]
fn the_peer_takes_over_from_a_pe_that_cannot_serve_and_hands_back_without_a_gap() {
    let cases: [(&[Fault], u64); 11] = [
        (&[Link(1)], 15),
        (&[Bgp(1, 2), Link(1)], 15),
        (&[ServerBusy(1), Link(1)], 15),
        (&[Path(1, 2), Link(1)], 25),
        (&[Killed(1)], 45),
        (&[CoreLink(1)], 45),
        (&[Power(1)], 320),
        (&[Stopped(1)], 320),
        (&[Core(1)], 330),
        (&[ServerDown(2), Killed(1)], 320),
        (&[ServerBusy(2), Killed(1)], 470),
    ];
    for (faults, limit) in cases {
        let mut network = pair(3);
        for &fault in faults {
            network.pass(ms(1000));
            network.fail(fault);
        }
        let time = network.time_until(|network| network.dfs(BRIDGE) == [2]);
        assert!(time <= ms(limit), "{faults:?}: {time:?}");
        assert_held(&mut network, &[2], 4000);

        faults.iter().for_each(|&fault| network.repair(fault));
        while network.dfs(BRIDGE) != [1] {
            network.time_until(|network| network.dfs(BRIDGE) != [2]);
            let gap = network.time_until(|network| network.dfs(BRIDGE).len() == 1);
            assert!(gap <= ms(15), "{faults:?}: {gap:?}");
        }
    }
}

#[test]
fn a_peer_that_bfd_cannot_reach_is_no_backup_but_keeps_its_roles() {
    let mut network = pair(3);
    network.fail(Path(1, 2));
    assert_held(&mut network, &[1], 5000);
    let node = &network.nodes[&1];
    let reason = node.engine.why_unprotected(node.circuit(CE, BRIDGE).id).unwrap();
    assert_eq!(reason, "BFD to 2001:db8:2::2 is down");
}

#[test]
fn a_pe_that_has_had_no_bgp_for_the_stale_time_leaves_to_a_peer_that_has() {
    let mut network = pair(3);
    network.fail(ServerDown(1));
    assert_held(&mut network, &[1], 30_000);
    network.time_until(|network| network.dfs(BRIDGE) == [2]);
    assert_eq!(reason(&network, 1), "the routes of every remote PE are stale");
    network.fail(Link(2));
    assert!(network.time_until(|network| network.dfs(BRIDGE) == [1]) <= ms(25));
}

#[test]
fn the_death_of_the_remote_pe_or_of_a_lone_pairs_other_pe_isolates_nobody() {
    for (pes, dead, df) in [(3, 3, 1), (2, 2, 1), (2, 1, 2)] {
        let mut network = pair(pes);
        network.fail(Power(dead));
        let end = network.now.monotonic + ms(15_000);
        network.time_until(|network| {
            let mut survivors = network.nodes.range(..=2);
            assert!(survivors.all(|(_, node)| node.engine.port_state(CE) == PortState::Active));
            network.now.monotonic >= end
        });
        assert_eq!(network.dfs(BRIDGE), [df]);
    }
}

#[test]
fn the_survivor_of_a_pair_that_is_cabled_back_to_back_serves_without_a_core_link() {
    let mut network = pair(2);
    network.fail(Power(1));
    network.fail(CoreLink(2));
    assert!(network.time_until(|network| network.dfs(BRIDGE) == [2]) < ms(350));
    assert_held(&mut network, &[2], 15_000);
}

#[test]
fn a_pe_that_loses_the_core_and_bgp_together_does_not_take_the_others_for_dead() {
    let mut network = pair(3);
    [Core(1), Bgp(1, 2), Bgp(1, 3)].into_iter().for_each(|fault| network.fail(fault));
    network.pass(ms(330));
    assert_held(&mut network, &[2], 15_000);
    assert_eq!(network.nodes[&1].engine.port_state(CE), PortState::Isolated);
}

#[test]
fn a_pe_that_is_left_alone_during_its_df_wait_takes_over_at_once() {
    let mut network = pair(3);
    for change in [Deployment::fail, Deployment::repair] {
        change(&mut network, Link(1));
        network.pass(ms(1000));
    }
    network.fail(Link(2));
    assert!(network.time_until(|network| network.dfs(BRIDGE) == [1]) <= ms(15));
}

#[test]
fn behind_a_reflector_without_graceful_restart_the_pair_still_has_one_df() {
    let mut network = pair(3);
    network.has_graceful_restart = false;
    network.fail(Bgp(1, 2));
    network.pass(ms(400));
    assert_held(&mut network, &[1], 10_000);
    assert_eq!(reason(&network, 2), "2001:db8:1::1 does not have this PE's ES route");
}

#[test]
fn two_dfs_that_could_not_be_prevented_leave_no_scar() {
    let mut network = pair(3);
    let faults = [Path(1, 2), Bgp(1, 2)];
    faults.into_iter().for_each(|fault| network.fail(fault));
    network.time_until(|network| network.dfs(BRIDGE) == [1, 2]);
    // The customer's switch sends each of the host's broadcasts back on its other link.
    for _ in 0..20 {
        for entry in [(3, OWN), (2, CE)] {
            network.send(entry, BRIDGE, (HOST, Mac::BROADCAST));
            network.pass(ms(100));
        }
    }
    let is_on_segment = |network: &Deployment| {
        let node = &network.nodes[&2];
        let circuit = node.circuit(CE, BRIDGE).id;
        let mut macs = node.writer.macs().into_iter();
        macs.any(
            |(.., entry)| matches!(entry, MacEntry::Local { circuit: on, .. } if on == circuit),
        )
    };
    assert!(is_on_segment(&network));

    network.repair(Path(1, 2));
    network.time_until(|network| network.dfs(BRIDGE).len() == 1);
    network.repair(Bgp(1, 2));
    network.pass(ms(100));
    assert!(!is_on_segment(&network));
    for node in network.nodes.values() {
        assert!(!node.engine.is_frozen((node.circuit(OWN, BRIDGE).attachment.service, HOST)));
    }
}

/// Returns the sources of the frames that a PE sends to teach the customer's switch.
fn lessons(network: &mut Deployment, pe: u8) -> BTreeSet<(CircuitId, bool, Mac)> {
    let mut lessons = BTreeSet::new();
    network.pe(pe).engine.teach(|circuit, by_peer, frame| {
        assert_eq!(frame[..6], Mac::BROADCAST.0);
        lessons.insert((circuit, by_peer, Mac(frame[6..12].try_into().unwrap())))
    });
    lessons
}

#[test]
fn the_customers_switch_is_taught_the_remote_hosts_on_the_new_dfs_link_and_no_others() {
    let mut network = pair(3);
    network.fail(Link(1));
    network.pass(ms(1000));
    for vlan in [BRIDGE, VPWS] {
        network.send((3, OWN), vlan, (HOST, Mac::BROADCAST));
        network.send((2, CE), vlan, (CUSTOMER, Mac::BROADCAST));
    }
    network.repair(Link(1));
    network.pass(ms(1000));
    [1, 2].into_iter().for_each(|pe| drop(lessons(&mut network, pe)));
    network.time_until(|network| network.dfs(BRIDGE) == [1]);

    let bridge = network.nodes[&1].circuit(CE, BRIDGE).id;
    assert_eq!(lessons(&mut network, 1), [(bridge, false, HOST)].into());
    let vpws = network.nodes[&2].circuit(CE, VPWS).id;
    assert_eq!(lessons(&mut network, 2), [(vpws, true, HOST)].into());
}

#[test]
fn a_pe_stays_when_its_back_to_back_peer_is_drained_and_then_turned_off() {
    let mut network = pair(2);
    network.fail(Drained(1));
    network.pass(ms(1000));
    [Power(1), CoreLink(2)].into_iter().for_each(|fault| network.fail(fault));
    assert_held(&mut network, &[2], 15_000);
}

#[test]
fn a_pe_that_is_cut_off_stays_out_when_a_remote_pe_restarts() {
    let mut network = pair(3);
    network.fail(Core(1));
    network.pass(ms(1000));
    for change in [Deployment::fail, Deployment::repair] {
        change(&mut network, Killed(3));
        assert_held(&mut network, &[2], 5000);
    }
}

#[test]
fn the_remote_pes_death_long_after_the_peers_is_not_taken_for_our_own_isolation() {
    let mut network = pair(3);
    for dead in [2, 3] {
        network.fail(Power(dead));
        assert_held(&mut network, &[1], 5000);
    }
}

#[test]
fn a_pe_without_bgp_leaves_to_a_peer_whose_route_it_never_got() {
    let mut network = pair(3);
    network.fail(Link(1));
    network.pass(ms(1000));
    network.fail(ServerDown(2));
    network.repair(Link(1));
    assert_held(&mut network, &[2], 29_000);
    assert!(network.time_until(|network| network.dfs(BRIDGE) == [1]) < ms(5000));
}

#[test]
fn pes_whose_views_can_never_match_still_find_a_df_when_neither_holds_a_role() {
    let edit =
        |pe, text: String| text.replace("ac_df = true", ["ac_df = true", ""][usize::from(pe == 2)]);
    let spec = Spec { gobgp: true, edit, ..Spec::new(3, 2, "ac_df = true") };
    let mut network = Deployment::start(spec, 0, ms(5));
    [1, 2].into_iter().for_each(|pe| network.post(pe, Event::StoodStill));
    network.pass(ms(100));
    assert_eq!(network.dfs(BRIDGE), [0; 0]);
    assert!(network.time_until(|network| network.dfs(BRIDGE) == [1]) < ms(2100));
    assert_held(&mut network, &[1], 20_000);
}

#[test]
fn a_router_that_answers_bfd_but_has_lost_bgp_keeps_its_roles_for_only_the_stale_time() {
    let mut network = Network::start(Spec::new(3, 2, SINGLE_ACTIVE));
    network.tell(2, Event::Liveness { pe: node::address(1).into(), liveness: Liveness::Up });
    let router = network.nodes.remove(&1).unwrap();
    let lost = router.own_routes().into_iter().map(|(nlri, _)| (nlri, None));
    network.handle_session(2, SessionEvent::Stale(lost.collect()));
    network.run(ms(29_000));
    assert_eq!(network.dfs(BRIDGE), [0; 0]);
    network.run(ms(2000));
    assert_eq!(network.dfs(BRIDGE), [2]);
}

#[test]
fn a_withdrawal_that_may_be_an_old_one_leaves_the_takeover_to_bfd() {
    for (pause, times) in [(5000, ms(200)..ms(320)), (10_000, ms(0)..ms(45))] {
        let mut network = pair(3);
        network.fail(ServerDown(1));
        network.fail(Link(1));
        network.time_until(|network| network.dfs(BRIDGE) == [2]);
        network.repair(Link(1));
        network.pass(ms(100));
        network.repair(ServerDown(1));
        network.pass(ms(pause));
        assert_eq!(network.dfs(BRIDGE), [1]);

        network.fail(CoreLink(1));
        let time = network.time_until(|network| network.dfs(BRIDGE) == [2]);
        assert!(times.contains(&time), "after {pause} ms: {time:?}");
    }
}
