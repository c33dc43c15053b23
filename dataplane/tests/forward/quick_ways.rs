//! The quick ways of VXLAN and MPLS give the same result as the careful ones.

use crate::rig::*;

/// A route with one next hop has prepared headers, and a route with two has none.
#[test]
fn prepared_headers_are_those_that_a_worker_would_write() {
    let with_options = |way| {
        [(false, false), (false, true), (true, false), (true, true)]
            .map(|(control_word, flow_label)| Way { control_word, flow_label, ..way })
    };
    for (way, depth) in WAYS
        .into_iter()
        .flat_map(with_options)
        .flat_map(|way| (0..=5).map(move |depth| (way, depth)))
    {
        let labels = &[16, 17, 18, 19, 20][..depth];
        let [mut prepared, mut in_full] = [1, 2].map(|count| {
            let (mut rig, hops) = (Rig::on(way), [(EAST, labels), (WEST, labels)]);
            rig.change(|writer| labelled_route(writer, way.pe(3), &hops[..count]));
            rig.set_link(WEST, false);
            rig
        });
        for (flow, length) in [(1, 64), (2, 65), (3, 300), (4, 1400)] {
            let frame = resized(&tagged(100, &udp(CE_HOST, FAR_HOST, flow)), length);
            let seen = prepared.give(CE, &frame);
            assert_eq!(seen.sent.len(), 1, "{way:?} {depth}");
            assert_eq!(seen, in_full.give(CE, &frame), "{way:?} {depth}");
        }
    }
}

/// The first packet of a burst picks the loop, which the others need not suit.
#[test]
fn a_packet_fares_the_same_behind_one_of_any_transport() {
    let frame = udp(FAR_HOST, OFFICE_HOST, 1);
    let all =
        WAYS.into_iter().flat_map(Way::assortment).chain(assortment()).chain(ipv4_assortment());
    let from_core: Vec<_> = all.filter(|(port, _)| *port == WEST).collect();
    for (way, leader) in WAYS.into_iter().flat_map(|way| WAYS.map(|leader| (way, leader))) {
        let leader = leader.from(3, &[BRIDGE_LABEL], &frame);
        let (mut apart, mut together) = (Rig::on(way), Rig::on(way));
        for (_, packet) in &from_core {
            apart.offer(WEST, &leader);
            apart.work();
            together.offer(WEST, &leader);
            assert_eq!(together.give(WEST, packet), apart.give(WEST, packet), "{way:?}");
        }
    }
}
