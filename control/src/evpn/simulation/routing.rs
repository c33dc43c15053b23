//! Routing between 10.0.0.0/24, where the customer is, and 10.1.0.0/24. Both are in the VRF with EVI 50.

use std::{collections::BTreeSet, net::IpAddr};

use etherparse::PacketBuilder;
use sidestep_dataplane::tables::{Path, PortId, Target};

use super::{
    network::{Exit, Journey},
    node::Node,
    proxy::{gratuitous, probes},
    remote::{is_per_es, tamper},
    *,
};
use crate::{
    bgp::{
        route::{ArpNd, Attributes, Nlri, Update},
        samples::{self, ESI, edited, prefix, withdrawn},
        session::SessionEvent,
    },
    event::Event,
};

const GATEWAY: Mac = Mac([0, 0, 0x5e, 0, 1, 1]);
const FAR: Mac = Mac([2, 0, 0, 0, 0, 3]);
const CUSTOMER_IP: [u8; 4] = [10, 0, 0, 1];
/// Behind the customer, by a static route of the segment's PEs.
const BEHIND: [u8; 4] = [203, 0, 113, 1];

/// Every PE has both bridges.
fn everywhere(pe: u8, text: String) -> String {
    let gateway =
        |subnet| format!("gateway = {{ vrf = 'red', addresses = ['10.{subnet}.0.254/24'] }}");
    let route = "[[vrf.route]]\nprefix = '203.0.113.0/24'\nvia = '10.0.0.1'\n";
    text.replace("evi = 100\n", &format!("evi = 100\n{}\n", gateway(0)))
        .replace("evi = 101\n", &format!("evi = 101\n{}\n", gateway(1)))
        + "[[vrf]]\nname = 'red'\nevi = 50\n"
        + if pe < 3 { route } else { "" }
}

/// pe3 does not have the customer's bridge.
fn apart(pe: u8, text: String) -> String {
    everywhere(pe, if pe == 3 { text.replace("evi = 100\n", "evi = 99\n") } else { text })
}

fn start(segment: &str, edit: fn(u8, String) -> String, transport: Transport) -> Network {
    let mut network = Network::start(Spec { edit, transport, ..Spec::new(3, 2, segment) });
    network.inject((1, CE), gratuitous(CUSTOMER, 1));
    network.run(ms(100));
    network
}

fn send(network: &mut Network, from: Exit, to: [u8; 4], flow: u16) -> Journey {
    let ethernet =
        PacketBuilder::ethernet2(FAR.0, GATEWAY.0).single_vlan(ODD_BRIDGE.try_into().unwrap());
    let mut frame = Vec::new();
    ethernet.ipv4([10, 1, 0, 3], to, 64).udp(flow, 9).write(&mut frame, &[0; 18]).unwrap();
    network.inject(from, frame)
}

/// Returns where 16 flows from pe3 come out, each with its TTL. Every one must come out once.
fn exits(network: &mut Network, to: [u8; 4]) -> Vec<(u8, PortId, u8)> {
    let outcomes = (0..16).map(|flow| {
        let journey = send(network, (3, OWN), to, flow);
        let ([(pe, port)], [frame]) = (&journey.exits[..], &journey.frames[..]) else {
            panic!("{journey:?}")
        };
        assert_eq!(frame[30 + 4..38], to, "{journey:?}");
        (*pe, *port, frame[26])
    });
    BTreeSet::from_iter(outcomes).into_iter().collect()
}

fn target(network: &Network, pe: u8, address: [u8; 4]) -> Option<(String, Target)> {
    let node = &network.nodes[&pe];
    let (prefix, target) = node.writer.lookup(node.config.vrfs().next()?.0.id, address.into())?;
    Some((prefix.to_string(), target))
}

fn paths(network: &Network, pe: u8, address: [u8; 4]) -> Vec<Path> {
    let node = &network.nodes[&pe];
    match target(network, pe, address) {
        Some((_, Target::Paths(id))) => {
            node.writer.vrf_paths(node.config.vrfs().next().unwrap().0.id, id)
        }
        _ => Vec::new(),
    }
}

fn tell_pe3(network: &mut Network, updates: impl IntoIterator<Item = Update>) {
    network.handle_session(3, SessionEvent::Routes(updates.into_iter().collect()));
    network.run(Duration::ZERO);
}

#[test]
fn a_proxy_route_has_its_own_pes_label_and_mac_and_gives_multipath_that_outlives_the_learner() {
    for transport in TRANSPORTS {
        let mut network = start("proxy_mac_ip = true", apart, transport);
        let is_host = |(nlri, _): &Update| matches!(nlri, Nlri::MacIp { ip: Some(_), .. });
        let route = network.nodes[&2].own_routes().into_iter().find(is_host).unwrap().1.unwrap();
        let (service, vrf) = network.nodes[&2].config.vrfs().next().unwrap();
        assert!(route.arp_nd.unwrap().proxy && route.vrf_label == Some(service.label));
        assert_eq!(
            (route.router_mac, route.router_mac.is_some()),
            (vrf.router_mac, transport == Transport::Vxlan)
        );
        assert_eq!(exits(&mut network, CUSTOMER_IP), [(1, CE, 62), (2, CE, 62)]);

        network.kill(1);
        network.run(ms(10_000));
        assert_eq!(target(&network, 3, CUSTOMER_IP).unwrap().0, "10.0.0.1/32");
        assert_eq!(exits(&mut network, CUSTOMER_IP), [(2, CE, 62)]);
    }
}

#[test]
fn without_proxy_routes_a_segment_gives_a_host_route_no_second_path() {
    assert_eq!(exits(&mut start("", apart, Transport::Srv6), CUSTOMER_IP), [(1, CE, 62)]);
}

#[test]
fn with_asymmetric_irb_only_the_ingress_routes_and_aliasing_applies() {
    let edit = |pe, text| {
        everywhere(pe, text).replace("vrf = 'red',", "vrf = 'red', mode = 'asymmetric',")
    };
    let mut network = start("", edit, Transport::Srv6);
    assert_eq!(exits(&mut network, CUSTOMER_IP), [(1, CE, 63), (2, CE, 63)]);
    let routes = network.nodes[&1].own_routes().into_iter();
    let for_vrf = routes.filter(|route| route.1.as_ref().unwrap().vrf_label.is_some());
    assert_eq!(
        Vec::from_iter(for_vrf.map(|it| it.0.to_string())),
        ["[5][192.0.2.1:50][0][203.0.113.0/24]"]
    );
}

#[test]
fn at_no_moment_of_a_cut_and_its_repair_is_a_routed_packet_lost_or_its_ttl_changed() {
    let modes = ["proxy_mac_ip = true", "mode = 'single-active'\nproxy_mac_ip = true"];
    for (segment, transport) in modes.into_iter().flat_map(|mode| TRANSPORTS.map(|it| (mode, it))) {
        let mut network = start(segment, apart, transport);
        let watch = |network: &mut Network, steps, step| {
            for _ in 0..steps {
                for to in [CUSTOMER_IP, BEHIND] {
                    assert!(
                        exits(network, to).iter().all(|&(_, port, ttl)| (port, ttl) == (CE, 62))
                    );
                }
                network.run(step);
            }
        };
        network.is_frozen = true;
        network.set_link(1, CE, false);
        watch(&mut network, 3, ms(20_000));
        network.is_frozen = false;
        watch(&mut network, 12, ms(100));
        assert_eq!(send(&mut network, (3, OWN), BEHIND, 0).reroutes, 0);
        // pe1 has withdrawn the prefix, and keeps its own route for late packets.
        assert!(matches!(paths(&network, 1, BEHIND)[..], [Path::Bridged { .. }]));
        watch(&mut network, 8, ms(5000));
        network.set_link(1, CE, true);
        watch(&mut network, 25, ms(200));
    }
}

#[test]
fn a_pe_whose_server_has_just_returned_draws_no_packets_once_it_has_handed_its_role_back() {
    for segment in ["mode = 'single-active'\nproxy_mac_ip = true", "mode = 'single-active'"] {
        let mut network = start(segment, apart, Transport::Srv6);
        network.set_link(1, CE, false);
        network.converge();
        network.inject((2, CE), gratuitous(CUSTOMER, 1));
        network.reconnect(2);
        network.set_link(1, CE, true);
        network.run(ms(5000));
        assert_eq!(network.dfs(BRIDGE), [1]);
        network.inject((1, CE), gratuitous(CUSTOMER, 1));
        network.run(ms(100));

        // A packet that came by way of pe2 would have had its one reroute already.
        network.is_frozen = true;
        network.set_link(1, CE, false);
        assert_eq!(exits(&mut network, CUSTOMER_IP), [(2, CE, 62)]);
    }
}

#[test]
fn a_pe_that_starts_draws_no_packets_until_its_first_routes_have_come() {
    let subnet = "[5][192.0.2.2:50][0][10.0.0.0/24]";
    let has_subnet = |network: &Network| {
        network.nodes[&2].own_routes().iter().any(|(nlri, _)| nlri.to_string() == subnet)
    };
    let only_on_the_segment =
        |pe, text| apart(pe, text).replace("{ port = 'own', vlan = 100 }", "");
    let mut network = start("proxy_mac_ip = true", only_on_the_segment, Transport::Vxlan);
    network.kill(2);
    network.converge();
    network.nodes.insert(2, Node::new(&network.spec, 2, &network.pool, network.now));
    network.run(ms(100));
    assert!(!has_subnet(&network));

    // The PE has turned its link off meanwhile. It has served nobody, so it has nothing to hand over.
    network.handle_session(2, SessionEvent::Connected);
    network.handle_session(2, SessionEvent::Routes(network.nodes[&1].own_routes()));
    network.set_link(2, CE, false);
    network.reconnect(2);
    network.run(ms(100));
    assert!(!has_subnet(&network));

    network.set_link(2, CE, true);
    assert!(has_subnet(&network));
}

#[test]
fn with_both_links_down_no_routed_packet_crosses_the_core_a_third_time() {
    let mut network = start("proxy_mac_ip = true", apart, Transport::Srv6);
    [1, 2].into_iter().for_each(|pe| network.set_link(pe, CE, false));
    for step in [0, 1, 10, 300, 300, 5000, 30_000] {
        network.run(ms(step));
        for (pe, to) in [1, 2, 3].into_iter().flat_map(|pe| [(pe, CUSTOMER_IP), (pe, BEHIND)]) {
            // `inject` counts the crossings.
            assert!(send(&mut network, (pe, OWN), to, 0).exits.iter().all(|exit| exit.1 != CE));
        }
    }
}

#[test]
fn a_mass_withdrawal_takes_a_pe_out_of_the_host_routes_and_touches_no_prefix() {
    let mut network = start("proxy_mac_ip = true", apart, Transport::Srv6);
    let before = target(&network, 3, CUSTOMER_IP);
    tamper(&mut network, (1, 3), is_per_es, |_| None);
    network.run(Duration::ZERO);
    assert_eq!(
        (exits(&mut network, CUSTOMER_IP), target(&network, 3, CUSTOMER_IP)),
        (vec![(2, CE, 62)], before)
    );
}

#[test]
fn a_pe_that_shares_only_a_vrf_is_watched_and_bfd_takes_it_out_of_the_paths() {
    use sidestep_dataplane::links::bfd::Liveness;
    let mut network = start("", apart, Transport::Srv6);
    network.pe(3).engine.take_watched_pes();
    tell_pe3(&mut network, [prefix(8, "10.8.0.0/16"), prefix(9, "10.8.0.0/16")]);
    let pe = IpAddr::V6(samples::address(9));
    assert!(network.pe(3).engine.take_watched_pes().unwrap().contains(&pe));
    for (liveness, count) in [(Liveness::Up, 2), (Liveness::Silent, 1), (Liveness::Up, 2)] {
        network.tell(3, Event::Liveness { pe, liveness });
        assert_eq!(paths(&network, 3, [10, 8, 0, 1]).len(), count);
    }
}

#[test]
fn a_worse_route_stands_in_while_the_best_has_no_path() {
    use sidestep_dataplane::links::bfd::Liveness;
    for gateway_ip in [None, Some(IpAddr::from([10, 0, 0, 1]))] {
        let mut network = start("", everywhere, Transport::Srv6);
        let best = edited(prefix(9, "10.8.0.0/16"), |route| {
            (route.preference.local_pref, route.gateway_ip) = (200, gateway_ip);
        });
        tell_pe3(&mut network, [prefix(8, "10.8.0.0/16")]);
        let worse = paths(&network, 3, [10, 8, 0, 1]);
        tell_pe3(&mut network, [best]);
        for (liveness, is_worse) in
            [(Liveness::Up, false), (Liveness::Silent, true), (Liveness::Up, false)]
        {
            network.tell(3, Event::Liveness { pe: samples::address(9).into(), liveness });
            let paths = paths(&network, 3, [10, 8, 0, 1]);
            assert_eq!((paths.len(), paths == worse), (1, is_worse), "{gateway_ip:?}");
        }
    }
}

#[test]
fn a_mac_as_overlay_index_may_be_on_our_own_circuit() {
    let mut network = start("", everywhere, Transport::Srv6);
    let by_mac = |route: &mut Attributes| (route.vrf_label, route.router_mac) = (None, Some(HOST));
    tell_pe3(&mut network, [edited(prefix(9, "10.8.1.0/24"), by_mac)]);
    network.inject((3, OWN), gratuitous(HOST, 7));
    network.run(ms(100));
    assert_eq!(exits(&mut network, [10, 8, 1, 1]), [(3, OWN, 63)]);
}

#[test]
fn a_host_whose_route_lacks_the_override_flag_is_routed_to() {
    let edit = |pe, text| {
        everywhere(pe, text).replace("'10.0.0.254/24'", "'10.0.0.254/24', 'fd00::fe/64'")
    };
    let (mut network, host) = (start("", edit, Transport::Srv6), "fd00::9".parse().unwrap());
    // FRR sends this for a router.
    let flags = ArpNd { router: true, ..ArpNd::default() };
    let route = edited(samples::mac_ip(9, 100, 9, Some(host)), |route| route.arp_nd = Some(flags));
    tell_pe3(&mut network, [route]);
    let node = &network.nodes[&3];
    let found = node.writer.lookup(node.config.vrfs().next().unwrap().0.id, host);
    assert!(matches!(found, Some((_, Target::Host { .. }))), "{found:?}");
}

#[test]
fn a_next_hop_is_asked_for_by_the_gateway() {
    let mut network = Network::start(Spec { edit: apart, ..Spec::new(3, 2, "") });
    let senders = std::cell::RefCell::new(BTreeSet::new());
    let send = |_, frame: &[u8]| {
        senders.borrow_mut().insert(frame[26..36].to_vec());
        true
    };
    network.pe(1).engine.send_probes(send, &[HOST; 3]);
    assert_eq!(senders.into_inner(), [[&GATEWAY.0[..], &[10, 0, 0, 254]].concat()].into());
}

#[test]
fn a_host_that_moves_takes_its_route_along() {
    let mut network = start("proxy_mac_ip = true", everywhere, Transport::Srv6);
    for at in [(3, OWN), (2, OWN), (1, CE)] {
        network.inject(at, gratuitous(CUSTOMER, 1));
        network.run(ms(100));
        for from in [1, 2, 3] {
            let journey = send(&mut network, (from, OWN), CUSTOMER_IP, 0);
            let is_there = |&(pe, port): &Exit| (pe, port) == at || (port, at.1) == (CE, CE);
            assert!(
                journey.exits.len() == 1 && is_there(&journey.exits[0]),
                "{at:?} {from} {journey:?}"
            );
        }
    }
}

#[test]
fn on_a_ring_a_host_has_one_next_hop_and_the_peer_passes_its_packets_on_once() {
    let mut network = start("mode = 'single-flow-active'", apart, Transport::Srv6);
    assert_eq!(exits(&mut network, CUSTOMER_IP), [(1, CE, 62)]);
    assert_eq!(exits(&mut network, BEHIND), [(1, CE, 62)]);
    let journey = send(&mut network, (2, OWN), CUSTOMER_IP, 0);
    assert_eq!((&journey.exits[..], journey.reroutes), (&[(1, CE)][..], 1));

    // pe2 has the binding ready, and so delivers without asking for the host.
    network.set_link(1, CE, false);
    for step in [0, 100, 2000] {
        network.run(ms(step));
        let journey = send(&mut network, (3, OWN), CUSTOMER_IP, 0);
        assert!(
            journey.exits.contains(&(2, CE))
                && journey.frames.iter().all(|it| it[..6] == CUSTOMER.0),
            "{journey:?}"
        );
    }
    network.inject((2, CE), gratuitous(CUSTOMER, 1));
    network.run(ms(100));
    assert_eq!(exits(&mut network, CUSTOMER_IP), [(2, CE, 62)]);
}

#[test]
fn a_static_route_is_advertised_only_while_its_next_hop_answers() {
    let mut network = Network::start(Spec { edit: apart, ..Spec::new(3, 2, "") });
    assert_eq!(target(&network, 3, BEHIND), None);
    assert_eq!(probes(&mut network, 1), [(CE, 1), (OWN, 1)]);
    network.inject((1, CE), gratuitous(CUSTOMER, 1));
    network.run(ms(100));
    assert_eq!(exits(&mut network, BEHIND), [(1, CE, 62), (2, CE, 62)]);

    // pe2 loses the binding with pe1, and has time to ask for it.
    network.kill(1);
    network.run(ms(2500));
    assert_eq!(paths(&network, 3, BEHIND).len(), 1);
    assert!(probes(&mut network, 2).contains(&(CE, 1)));
    network.run(ms(1000));
    assert_eq!(target(&network, 3, BEHIND), None);
}

#[test]
fn each_overlay_index_resolves_when_its_route_comes_and_until_then_a_shorter_prefix_holds() {
    let indexes: [fn(&mut Attributes); 3] = [
        |route| route.gateway_ip = Some([10, 0, 0, 7].into()),
        |route| route.router_mac = Some(HOST),
        |route| (route.esi, route.router_mac) = (ESI, Some(HOST)),
    ];
    for (kind, index) in indexes.into_iter().enumerate() {
        let mut network = start("", everywhere, Transport::Srv6);
        let is_per_evi = |nlri: &Nlri| matches!(nlri, Nlri::AutoDiscovery { tag: 0, .. });
        [1, 2].into_iter().for_each(|pe| tamper(&mut network, (pe, 3), is_per_evi, |_| None));
        let route = edited(prefix(9, "10.8.1.0/24"), |route| {
            route.vrf_label = None;
            index(route);
        });
        tell_pe3(&mut network, [prefix(8, "10.8.0.0/16"), route]);
        assert_eq!(target(&network, 3, [10, 8, 1, 1]).unwrap().0, "10.8.0.0/16", "{kind}");

        [1, 2].into_iter().for_each(|pe| tamper(&mut network, (pe, 3), is_per_evi, Some));
        network.inject((1, CE), gratuitous(HOST, 7));
        network.run(ms(100));
        assert_eq!(exits(&mut network, [10, 8, 1, 1]), [(1, CE, 63), (2, CE, 63)], "{kind}");
    }
}

#[test]
fn prefix_routes_obey_route_limit_and_a_vrf_takes_only_its_own() {
    let edit = |pe, text| {
        apart(pe, text).replace("asn = 65000", "asn = 65000, route_limit = 100")
            + "[[vrf]]\nname = 'blue'\nevi = 60\n"
    };
    let mut network = start("", edit, Transport::Srv6);
    let flood = || (0..200).map(|block| prefix(9, &format!("10.8.{block}.0/24")));
    tell_pe3(&mut network, flood());
    let node = &network.nodes[&3];
    assert_eq!(node.engine.route_counts().1, 100);
    let counts =
        Vec::from_iter(node.config.vrfs().map(|(it, _)| node.writer.prefix_counts(it.id)[0]));
    assert!((50..100).contains(&counts[0]) && counts[1] == 0, "{counts:?}");
    tell_pe3(&mut network, flood().map(withdrawn));
    assert_eq!(target(&network, 3, [10, 8, 0, 1]), None);
}

#[test]
fn a_reload_keeps_routing_sends_no_route_and_removes_what_has_gone() {
    let mut network = start("proxy_mac_ip = true", apart, Transport::Srv6);
    for pe in 1..=3 {
        assert_eq!(network.reloaded(pe), []);
        assert_eq!(exits(&mut network, BEHIND), [(1, CE, 62), (2, CE, 62)]);
    }
    network.spec.edit = |pe, text| apart(pe, text).replace("10.0.0.", "10.5.0.");
    [1, 2].into_iter().for_each(|pe| drop(network.reloaded(pe)));
    network.run(ms(100));
    for pe in 1..=3 {
        assert_eq!(target(&network, pe, CUSTOMER_IP), None, "pe{pe}");
        assert_eq!(target(&network, pe, [10, 5, 0, 1]).unwrap().0, "10.5.0.0/24");
    }
}

#[test]
fn an_advertised_gateway_routes_for_a_pe_that_only_bridges() {
    let edit = |pe, text: String| match pe {
        3 => text,
        _ => everywhere(pe, text).replace("vrf = 'red',", "vrf = 'red', advertise = true,"),
    };
    assert_eq!(exits(&mut start("", edit, Transport::Srv6), CUSTOMER_IP), [(1, CE, 63)]);
}
