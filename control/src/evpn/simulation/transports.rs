//! What differs between the transports. The other scenarios run on each of them.

use super::{failures::with_customer, remote::tamper, *};
use crate::bgp::route::Nlri;

fn on(transport: Transport, segment: &str) -> Spec {
    Spec { transport, ..Spec::new(3, 2, segment) }
}

#[test]
fn a_flood_reaches_every_other_site_once_whichever_link_is_down() {
    let sites = [(1, OWN), (2, OWN), (3, OWN)];
    for transport in TRANSPORTS {
        for down in [None, Some(1), Some(2)] {
            let mut network = with_customer(on(transport, "mode = 'all-active'"), BRIDGE);
            down.into_iter().for_each(|pe| network.set_link(pe, CE, false));
            network.converge();
            let links = [1, 2].into_iter().filter(|&pe| Some(pe) != down).map(|pe| (pe, CE));
            for (from, host) in links.chain(sites).zip(1..) {
                let source = if from.1 == CE { CUSTOMER } else { Mac([2, 0, 0, 0, 0, host]) };
                let exits = network.send(from, BRIDGE, (source, Mac::BROADCAST)).exits;
                let (to_customer, to_sites): (Vec<_>, Vec<_>) =
                    exits.into_iter().partition(|exit| exit.1 == CE);
                let others = Vec::from_iter(sites.into_iter().filter(|&site| site != from));
                let expected = (usize::from(from.1 != CE), others);
                assert_eq!(
                    (to_customer.len(), to_sites),
                    expected,
                    "{transport:?} {down:?} {from:?}"
                );
            }
        }
    }
}

#[test]
fn only_on_vxlan_does_an_old_df_double_the_floods_to_a_host_that_it_knows() {
    for (transport, copies) in
        [(Transport::Vxlan, 2), (Transport::MplsUdp, 1), (Transport::Srv6, 1)]
    {
        let mut network = with_customer(on(transport, "mode = 'single-active'"), BRIDGE);
        for up in [false, true] {
            network.set_link(1, CE, up);
            network.run(ms(5000));
        }
        network.announce((1, CE), BRIDGE, CUSTOMER);
        tamper(&mut network, (1, 3), |nlri| matches!(nlri, Nlri::MacIp { .. }), |_| None);
        network.run(Duration::ZERO);
        let exits = network.send((3, OWN), BRIDGE, (HOST, CUSTOMER)).exits;
        assert_eq!(exits.iter().filter(|exit| exit.1 == CE).count(), copies, "{transport:?}");
    }
}

#[test]
fn with_local_bias_a_non_df_floods_its_own_frames_to_the_segment() {
    for (transport, by) in [(Transport::Vxlan, 2), (Transport::MplsUdp, 1)] {
        let mut network = with_customer(on(transport, "mode = 'all-active'"), BRIDGE);
        let exits = network.send((2, OWN), BRIDGE, (HOST, Mac::BROADCAST)).exits;
        assert!(exits.contains(&(by, CE)), "{transport:?} {exits:?}");
    }
}

#[test]
fn a_standbys_flood_reaches_the_segment_once_whichever_pe_has_no_redirect_vni() {
    let edits: [fn(u8, String) -> String; 4] = [
        |_, text| text,
        |_, text| text.replace('#', ""),
        |pe, text| text.replace('#', if pe == 1 { "" } else { "#" }),
        |pe, text| text.replace('#', if pe == 2 { "" } else { "#" }),
    ];
    for edit in edits {
        let spec = on(Transport::Vxlan, "mode = 'single-active'\n# fast_reroute = false");
        let mut network = with_customer(Spec { edit, ..spec }, BRIDGE);
        let exits = network.send((2, OWN), BRIDGE, (HOST, Mac::BROADCAST)).exits;
        assert_eq!(exits, [(1, CE), (1, OWN), (3, OWN)]);
    }
}

#[test]
fn the_tags_of_a_vlan_aware_bundle_have_one_df_unless_all_pes_offer_ac_df() {
    let edit = |pe, text: String| {
        let text = text.replace('#', if pe == 1 { "" } else { "#" });
        let text = text.replace("evi = 100", "evi = 7\nethernet_tag = 10");
        text.replace("evi = 101", "evi = 7\nethernet_tag = 11")
    };
    for (segment, dfs) in [("", [1, 1]), ("# ac_df = true", [1, 1]), ("ac_df = true", [1, 2])] {
        let network = Network::start(Spec { edit, ..on(Transport::MplsUdp, segment) });
        assert_eq!([BRIDGE, ODD_BRIDGE].map(|vlan| network.dfs(vlan)), dfs.map(|df| [df]));
    }
}

/// pe3's bridge and VPWS differ from the others', so it must send them nothing.
#[test]
fn a_pe_with_another_transport_control_word_or_flow_label_is_not_used() {
    let edits: [fn(u8, String) -> String; 3] = [
        |pe, text| text.replace("'mpls-udp'", if pe == 3 { "'srv6'" } else { "'mpls-udp'" }),
        |pe, text| text.replace("'mpls-udp'", &format!("'mpls-udp'\ncontrol_word = {}", pe == 3)),
        |pe, text| text.replace("'mpls-udp'", &format!("'mpls-udp'\nflow_label = {}", pe == 3)),
    ];
    for (edit, vlan) in edits.into_iter().flat_map(|edit| [(edit, BRIDGE), (edit, VPWS)]) {
        let mut network = with_customer(Spec { edit, ..on(Transport::MplsUdp, "") }, vlan);
        for to in [CUSTOMER, Mac::BROADCAST] {
            assert_eq!(network.send((3, OWN), vlan, (HOST, to)).exits, []);
        }
        let sent = network.nodes[&3].shared.counters.port(node::CORE).tx.packets.get();
        assert_eq!(sent, 0);
        let node = &network.nodes[&1];
        assert_eq!(node.engine.why_unprotected(node.circuit(CE, vlan).id), None);
    }
}

#[test]
fn each_pe_may_have_its_own_vni_or_labels() {
    let edit = |pe, text: String| {
        let text = text.replace("'vxlan'\nevi = 100", &format!("'vxlan'\nevi = 100\nvni = 7{pe}"));
        let labels = format!("'mpls-udp'\nevi = 100\nlabel = 7{pe}\nflood_label = 8{pe}");
        text.replace("'mpls-udp'\nevi = 100", &labels)
    };
    for transport in [Transport::Vxlan, Transport::MplsUdp] {
        let spec = Spec { edit, ..on(transport, "mode = 'single-active'") };
        let mut network = with_customer(spec, BRIDGE);
        assert_eq!(network.send((3, OWN), BRIDGE, (HOST, CUSTOMER)).exits, [(1, CE)]);
        let flooded = network.send((3, OWN), BRIDGE, (HOST, Mac::BROADCAST));
        assert_eq!(flooded.exits, [(1, CE), (1, OWN), (2, OWN)]);
    }
}
