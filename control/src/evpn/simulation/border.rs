//! PEs that reach each other only through an option B border (fast-reroute draft §7.3).

use std::{net::IpAddr, sync::Arc};

use super::{
    failures::{assert_lossless_and_rerouted_for_a_while, probe, watch},
    node::address,
    *,
};
use crate::{
    bgp::route::{Nlri, Update},
    encap::{Label, mpls},
};

/// Its number, as if it were a PE.
const BORDER: u8 = 9;
const FIRST_LABEL: u32 = *mpls::SWAPPED.start();

/// A stand-in for any vendor's border.
pub struct Border {
    knows_redirect_labels: bool,
    /// The PE and the label that each of its own labels leads to.
    swaps: Vec<(IpAddr, u32)>,
}

impl Border {
    pub fn pass(&mut self, to: u8, (nlri, mut attributes): Update) -> Update {
        let foreign = attributes.as_mut().filter(|route| route.next_hop != address(to));
        if let Some(route) = foreign.map(Arc::make_mut) {
            let from = std::mem::replace(&mut route.next_hop, address(BORDER).into());
            route.label = route.label.map(|label| self.allocate(from, label));
            if self.knows_redirect_labels {
                route.reroute_label = route.reroute_label.map(|label| self.allocate(from, label));
            }
        }
        (nlri, attributes)
    }

    fn allocate(&mut self, from: IpAddr, label: Label) -> Label {
        let swap = (from, label.number().unwrap());
        let place = self.swaps.iter().position(|&known| known == swap).unwrap_or_else(|| {
            self.swaps.push(swap);
            self.swaps.len() - 1
        });
        Label::Mpls(FIRST_LABEL + place as u32)
    }

    /// Readdresses a packet of MPLS in UDP.
    pub fn swap(&self, packet: &mut [u8]) {
        assert_eq!(packet[38..54], address(BORDER).octets());
        let entry = u32::from_be_bytes(packet[62..66].try_into().unwrap());
        let place = (entry >> 12).checked_sub(FIRST_LABEL).expect("no label of the border's");
        let (IpAddr::V6(pe), label) = self.swaps[place as usize] else { panic!() };
        packet[38..54].copy_from_slice(&pe.octets());
        packet[62..66].copy_from_slice(&(label << 12 | entry & 0xfff).to_be_bytes());
    }
}

fn start(segment: &str, is_declared: bool, vlan: u16) -> Network {
    let mut spec = Spec { transport: Transport::MplsUdp, ..Spec::new(3, 2, segment) };
    if is_declared {
        spec.edit = |_, text| text.replace("65000", "65000, borders = ['2001:db8:9::9']");
    }
    let mut network = Network::empty(spec, 0, Duration::ZERO);
    network.border = Some(Border { knows_redirect_labels: is_declared, swaps: Vec::new() });
    let mut network = network.with_pes();
    network.converge();
    assert_eq!(network.dfs(vlan), [1]);
    network.announce((1, CE), vlan, CUSTOMER);
    network
}

fn cases() -> impl Iterator<Item = (&'static str, u16)> {
    let segments = ["mode = 'all-active'", "mode = 'single-active'"];
    segments.into_iter().flat_map(|segment| [(segment, BRIDGE), (segment, VPWS)])
}

#[test]
fn a_reroute_crosses_a_border_that_swaps_the_redirect_label() {
    for (segment, vlan) in cases() {
        println!("{segment} {vlan}");
        let mut network = start(segment, true, vlan);
        network.set_link(1, CE, false);
        let mut steps = watch(&mut network, vlan, 600, ms(1));
        steps.extend(watch(&mut network, vlan, 100, ms(400)));
        assert_lossless_and_rerouted_for_a_while(&steps);
        assert_eq!(network.dfs(vlan), [2]);
    }
}

#[test]
fn a_redirect_label_from_an_undeclared_border_is_not_used() {
    for (segment, vlan) in cases() {
        println!("{segment} {vlan}");
        let mut network = start(segment, false, vlan);
        let node = &network.nodes[&1];
        let why = node.engine.why_unprotected(node.circuit(CE, vlan).id).unwrap();
        assert!(why.contains("borders"), "{why}");
        network.set_link(1, CE, false);
        assert!(probe(&mut network, vlan).iter().all(|journey| journey.reroutes == 0));
        network.run(ms(1000));
        assert_eq!(watch(&mut network, vlan, 1, ms(1)), [(true, false)]);
    }
}

#[test]
fn pes_that_share_a_next_hop_each_get_their_flows_and_one_copy_of_a_flood() {
    for is_declared in [true, false] {
        let mut network = start("mode = 'all-active'", is_declared, BRIDGE);
        let exits: Vec<_> = probe(&mut network, BRIDGE).into_iter().map(|it| it.exits).collect();
        assert!(exits.contains(&vec![(1, CE)]) && exits.contains(&vec![(2, CE)]), "{exits:?}");
        let inward = network.send((3, OWN), BRIDGE, (HOST, Mac::BROADCAST));
        assert_eq!(inward.exits, [(1, CE), (1, OWN), (2, OWN)]);
        // The DF's ESI label crosses the border under the flooding label.
        let outward = network.send((2, CE), BRIDGE, (CUSTOMER, Mac::BROADCAST));
        assert_eq!(outward.exits, [(1, OWN), (2, OWN), (3, OWN)]);
    }
}

/// Each PE has a lower address than the border, and would win against that.
#[test]
fn one_of_two_pes_that_learn_a_mac_at_once_gives_way() {
    let mut network = start("", true, BRIDGE);
    network.is_frozen = true;
    [1, 3].into_iter().for_each(|pe| network.announce((pe, OWN), BRIDGE, HOST));
    network.is_frozen = false;
    network.run(ms(1000));
    let has_route = |pe| {
        let mut routes = network.nodes[&pe].own_routes().into_iter();
        routes.any(|route| matches!(route.0, Nlri::MacIp { mac: HOST, .. }))
    };
    assert_eq!([1, 3].map(has_route), [true, false]);
}
