//! A binary of its own, since it replaces the allocator.
#![cfg(test)]

mod rig;

use std::hint::black_box;

use allocation_counter::measure;
use rig::*;

#[test]
fn a_worker_neither_allocates_nor_frees() {
    assert_eq!(measure(|| drop(black_box(Box::new(1)))).count_total, 1);

    let mut rig = Rig::router();
    let work = |rig: &mut Rig| {
        [assortment(), router_assortment()]
            .concat()
            .iter()
            .cycle()
            .take(300)
            .for_each(|(port, frame)| rig.offer(*port, frame));
        assert!(rig.shared.mailbox.send(WEST, &[0; 60]));
        assert!(rig.shared.mailbox.host.down.put(WEST, &[0; 60]));
        let heap = measure(|| rig.work());
        assert_eq!((heap.count_total, heap.count_current), (0, 0));
        assert_ne!(rig.discard(), 0);
    };
    work(&mut rig);

    rig.treat_line(Default::default(), &["2001:db8:2:1::/128"], false);
    // New tables, with enough MACs to be prefetched.
    rig.change(|writer| {
        writer.set_storm_limit(OFFICE_CIRCUIT, 1);
        route(writer, REMOTE_LOCATOR, &[WEST, EAST]);
        (0..20_000).for_each(|index| writer.set_mac(BRIDGE, host(index), local(CE_100)));
    });
    for port in [CE, EAST] {
        rig.accept_only(port, 0);
        work(&mut rig);
        rig.set_link(port, false);
        work(&mut rig);
    }
}

#[test]
fn nor_does_it_on_vxlan_and_mpls() {
    for way in WAYS {
        let mut rig = Rig::on(way);
        rig.change(Writer::forward_transit);
        for is_up in [true, false] {
            rig.set_link(CE, is_up);
            let frames = [way.assortment(), ipv4_assortment()].concat();
            frames.iter().for_each(|(port, frame)| rig.offer(*port, frame));
            let heap = measure(|| rig.work());
            assert_eq!((heap.count_total, heap.count_current), (0, 0));
            assert_ne!(rig.discard(), 0);
        }
    }
}

#[test]
fn nor_does_it_when_it_routes_holds_and_releases() {
    let mut rig = Rig::with_vrfs();
    for is_up in [true, false] {
        rig.set_link(CE, is_up);
        vrf_assortment().iter().for_each(|(port, frame)| rig.offer(*port, frame));
        let heap = measure(|| rig.work());
        assert_eq!((heap.count_total, heap.count_current), (0, 0));
        assert_ne!(rig.discard(), 0);
        rig.change(|writer| set_prefix(writer, "10.0.0.9/32", in_bridge(CE_HOST)));
        rig.now += std::time::Duration::from_secs(3);
    }
}

#[test]
fn nor_does_it_with_pbb() {
    let mut rig = Rig::with_pbb();
    for is_up in [true, false] {
        rig.set_link(CE, is_up);
        pbb_assortment().iter().for_each(|(port, frame)| rig.offer(*port, frame));
        let heap = measure(|| rig.work());
        assert_eq!((heap.count_total, heap.count_current), (0, 0));
        assert_ne!(rig.discard(), 0);
    }
}
