//! PBB-EVPN. Its reroute is tested with that of the other services, in `failures`.

use sidestep_dataplane::{links::bfd::Liveness, tables::PortId};

use super::{
    failures::{probe, watch, with_customer},
    node::address,
    *,
};
use crate::{
    bgp::route::{Esi, Nlri},
    event::Event,
};

fn pbb(transport: Transport, segment: &str) -> Spec {
    Spec { transport, has_pbb: true, ..Spec::new(3, 2, segment) }
}

fn on_each(segment: &str) -> impl Iterator<Item = Network> {
    let specs = [Transport::Srv6, Transport::MplsUdp].map(|transport| pbb(transport, segment));
    specs.into_iter().map(|spec| with_customer(spec, BRIDGE))
}

fn backbone_mac(network: &Network, pe: u8, port: PortId) -> Mac {
    network.nodes[&pe].config.backbone_mac(port).unwrap()
}

/// The B-MAC that pe3 has a host behind.
fn behind(network: &Network, vlan: u16, mac: Mac) -> Option<Mac> {
    let node = &network.nodes[&3];
    let key = (node.circuit(OWN, vlan).attachment.service, mac);
    node.engine.learning().behind(key).map(|behind| behind.backbone_mac)
}

/// The type, the tag and the ESI of each route of pe1, but for those of its VPWS.
fn routes(network: &Network) -> Vec<(u8, u32, Esi)> {
    let all = network.nodes[&1].own_routes().into_iter();
    let all = all.filter(|(_, route)| {
        route.as_ref().unwrap().route_targets.iter().all(|it| it.to_string() == "65000:900")
    });
    all.map(|(nlri, route)| match nlri {
        Nlri::AutoDiscovery { tag, esi, .. } => (1, tag, esi),
        Nlri::MacIp { tag, .. } => (2, tag, route.unwrap().esi),
        Nlri::Multicast { tag, .. } => (3, tag, Esi::default()),
        Nlri::Segment { esi, .. } => (4, 0, esi),
        Nlri::Prefix { .. } => panic!("{nlri}"),
    })
    .collect()
}

#[test]
fn backbone_macs_and_isids_have_routes_and_customer_macs_have_none() {
    let (none, esi) = (Esi::default(), crate::bgp::samples::ESI);
    for (segment, of_segment, has_per_isid) in [
        ("fast_reroute = false", Esi::MAX, false),
        ("fast_reroute = false\nac_df = true", Esi::MAX, true),
        ("mode = 'single-active'", none, true),
    ] {
        for network in on_each(segment) {
            let per_isid = [(1, 100, esi), (1, 101, esi)].into_iter().filter(|_| has_per_isid);
            let others =
                [(2, 0, none), (2, 0, of_segment), (3, 100, none), (3, 101, none), (4, 0, esi)];
            assert_eq!(routes(&network), Vec::from_iter(per_isid.chain(others)));
            assert_eq!(behind(&network, BRIDGE, CUSTOMER), Some(backbone_mac(&network, 1, CE)));
        }
    }
}

#[test]
fn all_active_pes_share_a_backbone_mac_and_both_deliver_to_a_host_that_only_one_has_seen() {
    for mut network in on_each("") {
        assert_eq!(backbone_mac(&network, 1, CE), backbone_mac(&network, 2, CE));
        network.tell(2, Event::ClearMacs(CE));
        let mut exits = Vec::from_iter(probe(&mut network, BRIDGE).into_iter().map(|it| it.exits));
        exits.sort();
        exits.dedup();
        assert_eq!(exits, [[(1, CE)], [(2, CE)]]);
    }
}

#[test]
fn each_isid_floods_to_its_own_pes_once_and_never_back_to_its_segment() {
    let edit = |pe, text: String| {
        text.replace("isid = 101", if pe == 3 { "isid = 102" } else { "isid = 101" })
    };
    for transport in [Transport::Srv6, Transport::MplsUdp] {
        let mut network = Network::start(Spec { edit, ..pbb(transport, "") });
        let mut flood = |at, vlan| network.send(at, vlan, (HOST, Mac::BROADCAST)).exits;
        assert_eq!(flood((2, CE), BRIDGE), [(1, OWN), (2, OWN), (3, OWN)]);
        assert_eq!(flood((3, OWN), BRIDGE), [(1, CE), (1, OWN), (2, OWN)]);
        assert_eq!(flood((1, OWN), ODD_BRIDGE), [(2, CE), (2, OWN)]);
        let counters = &network.nodes[&3].shared.counters;
        assert_eq!(counters.port(node::CORE).rx.packets.get(), 1);
    }
}

#[test]
fn an_all_active_backbone_mac_flushes_only_when_its_last_path_goes() {
    for mut network in on_each("") {
        for (pe, is_known) in [(1, true), (2, false)] {
            network.set_link(pe, CE, false);
            network.converge();
            assert_eq!(behind(&network, BRIDGE, CUSTOMER).is_some(), is_known);
        }
    }
}

#[test]
fn a_pe_that_gives_an_isid_back_has_all_hosts_behind_its_backbone_mac_flushed() {
    for mut network in on_each("mode = 'single-active'") {
        network.announce((2, OWN), BRIDGE, HOST);
        network.set_link(1, CE, false);
        network.converge();
        assert_eq!(behind(&network, BRIDGE, CUSTOMER), None);
        [BRIDGE, ODD_BRIDGE].into_iter().for_each(|vlan| network.announce((2, CE), vlan, CUSTOMER));
        assert_eq!(behind(&network, ODD_BRIDGE, CUSTOMER), Some(backbone_mac(&network, 2, CE)));

        network.set_link(1, CE, true);
        network.run(ms(4000));
        assert_eq!([BRIDGE, ODD_BRIDGE].map(|vlan| behind(&network, vlan, CUSTOMER)), [None; 2]);
        assert_eq!(behind(&network, BRIDGE, HOST), Some(backbone_mac(&network, 2, OWN)));
    }
}

#[test]
fn under_ac_df_a_shut_circuit_withdraws_its_a_d_per_isid_route_and_loses_nothing() {
    for mode in ["all-active", "single-active"] {
        for mut network in on_each(&format!("mode = '{mode}'\nac_df = true")) {
            let mut expected = routes(&network);
            assert!(matches!(expected.remove(0), (1, 100, _)));
            network.shut(1, CE, BRIDGE, true);
            let mut steps = watch(&mut network, BRIDGE, 600, ms(1));
            steps.extend(watch(&mut network, BRIDGE, 100, ms(400)));
            assert!(steps.iter().all(|&(has_arrived, _)| has_arrived));
            assert_eq!((routes(&network), network.dfs(BRIDGE)), (expected, vec![2]));

            network.shut(1, CE, BRIDGE, false);
            network.run(ms(1000));
            assert_eq!(network.dfs(BRIDGE), [1]);
        }
    }
}

#[test]
fn a_pe_that_lacks_the_isid_gets_no_unicast_and_is_elected_only_without_ac_df() {
    let edit = |pe, text: String| {
        text.replace("isid = 100", if pe == 1 { "isid = 102" } else { "isid = 100" })
    };
    for (segment, role) in [("ac_df = true", "df"), ("", "bdf")] {
        let mut network = Network::start(Spec { edit, ..pbb(Transport::MplsUdp, segment) });
        assert_eq!(network.nodes[&2].role(BRIDGE), role);
        network.announce((2, CE), BRIDGE, CUSTOMER);
        assert!(probe(&mut network, BRIDGE).iter().all(|it| it.exits == [(2, CE)]));
    }
}

#[test]
fn frames_for_a_host_behind_a_silent_pe_are_flooded() {
    for mut network in on_each("mode = 'single-active'") {
        for (liveness, is_flooded) in [(Liveness::Silent, true), (Liveness::Up, false)] {
            network.tell(3, Event::Liveness { pe: address(1).into(), liveness });
            let exits = network.send((3, OWN), BRIDGE, (HOST, CUSTOMER)).exits;
            assert_eq!(exits.contains(&(2, OWN)), is_flooded);
        }
    }
}

#[test]
fn customer_macs_from_the_core_obey_the_limit_and_age_unless_they_speak() {
    let edit =
        |_, text: String| text.replace("isid = 100", "isid = 100\nmac_limit = 3\nmac_age = '40s'");
    let mut network = Network::start(Spec { edit, ..pbb(Transport::Srv6, "") });
    let hosts = [1, 2, 3, 4, 5].map(|number| Mac([2, 0, 0, 0, 0, number]));
    let known = |network: &Network| hosts.map(|host| behind(network, BRIDGE, host).is_some());
    hosts.into_iter().for_each(|host| network.announce((1, OWN), BRIDGE, host));
    assert_eq!(known(&network), [true, true, true, false, false]);
    assert!(network.send((3, OWN), BRIDGE, (HOST, hosts[4])).exits.contains(&(1, OWN)));

    network.run(ms(30_000));
    assert_eq!(network.send((3, OWN), BRIDGE, (HOST, hosts[0])).exits, [(1, OWN)]);
    network.announce((1, OWN), BRIDGE, hosts[1]);
    network.run(ms(30_000));
    network.announce((1, OWN), BRIDGE, hosts[4]);
    assert_eq!(known(&network), [false, true, false, false, true]);
}

#[test]
fn a_host_moves_with_its_frames_and_a_reload_keeps_it() {
    for mut network in on_each("") {
        for at in [(2, OWN), (3, OWN), (1, OWN), (2, OWN)] {
            network.announce(at, BRIDGE, HOST);
            (1..=3).for_each(|pe| assert_eq!(network.reloaded(pe), []));
            assert_eq!(network.send((1, CE), BRIDGE, (CUSTOMER, HOST)).exits, [at]);
        }
        network.tell(2, Event::Flush(OWN));
        network.run(ms(100));
        assert_eq!(behind(&network, BRIDGE, HOST), None);
    }
}

#[test]
fn a_new_df_teaches_the_switch_the_remote_hosts_and_never_its_own() {
    for mut network in on_each("mode = 'single-active'") {
        network.announce((3, OWN), BRIDGE, HOST);
        network.set_link(1, CE, false);
        network.run(ms(100));
        let mut taught = Vec::new();
        network.pe(2).engine.teach(|_, _, frame| {
            taught.push(frame[6..12].to_vec());
            true
        });
        assert_eq!(taught, [HOST.0]);
    }
}

#[test]
fn a_standby_reaches_a_static_host_of_its_segment_through_the_df() {
    let edit = |_, text: String| {
        text.replace("'ce', vlan = 100", "'ce', vlan = 100, macs = ['02:ce:00:00:00:01']")
    };
    let mut network =
        Network::start(Spec { edit, ..pbb(Transport::Srv6, "mode = 'single-active'") });
    assert!(network.send((2, OWN), BRIDGE, (HOST, CUSTOMER)).exits.contains(&(1, CE)));
}

#[test]
fn hosts_are_flushed_when_their_pe_restarts_or_their_circuit_leaves_its_backbone_mac() {
    for mut network in on_each("mode = 'single-active'") {
        network.announce((1, OWN), BRIDGE, HOST);
        network.spec.edit = |pe, text| {
            if pe == 1 { text.replace("{ port = 'own', vlan = 100 }", "") } else { text }
        };
        network.reloaded(1);
        network.run(ms(100));
        assert_eq!(
            [HOST, CUSTOMER].map(|mac| behind(&network, BRIDGE, mac).is_some()),
            [false, true]
        );
        network.tell(3, Event::Restarted(address(1).into()));
        assert_eq!(behind(&network, BRIDGE, CUSTOMER), None);
    }
}
