use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    allocator::{Allocator, Target},
    crossing::Crossing,
};
use crate::{
    bgp::{
        Codepoints, Decoder, Encoder, attribute, nlri,
        route::Update,
        samples::{edited, every_type, mac, on, per_es, segment, withdrawn},
    },
    encap::{Label, Transport, mpls},
    proto::routes::Routes,
};

const BORDER: [u8; 4] = [192, 0, 2, 9];
const STALE_TIME: Duration = Duration::from_secs(60);

fn target(pe: u8, label: u32) -> Target {
    Target { next_hop: IpAddr::from([192, 0, 2, pe]), label, transport: Transport::Mpls }
}

struct Border {
    crossing: Crossing,
    allocator: Allocator,
    now: Instant,
}

fn encoded((nlri, route): &Update) -> Routes {
    let nlris = nlri::encode(nlri, route.as_deref()).unwrap().into();
    let mut group = Routes { nlris, ..Routes::default() };
    if let Some(route) = route {
        let attributes = Encoder::new(Codepoints::default()).attributes(nlri, route).unwrap();
        group.attributes = attributes.concat().into();
        group.next_hop = attribute::next_hop_bytes(route.next_hop).into();
    }
    group
}

impl Border {
    fn new() -> Self {
        let crossing = Crossing::new(BORDER.into(), false);
        Self { crossing, allocator: Allocator::new(STALE_TIME), now: Instant::now() }
    }

    fn learn(&mut self, group: &Routes) {
        self.crossing.learn(group, &mut self.allocator, self.now);
    }

    /// Returns what a PE on the other side reads.
    fn sent(&mut self) -> Vec<Update> {
        let (mut all, mut decoder) = (Vec::new(), Decoder::new(Codepoints::default()));
        for group in self.crossing.take_unsent() {
            for received in decoder.nlris(&group.nlris) {
                all.push(match attribute::read_next_hop(&group.next_hop) {
                    Some(next_hop) => decoder.route(received, next_hop, &group.attributes),
                    None => (received.nlri, None),
                });
            }
        }
        all
    }

    fn pass(&mut self, route: &Update) -> Vec<Update> {
        self.learn(&encoded(route));
        self.sent()
    }

    fn sent_after(&mut self, time: Duration) -> Vec<Update> {
        self.now += time;
        self.crossing.expire(&mut self.allocator, self.now);
        self.sent()
    }

    fn changes_after(&mut self, time: Duration) -> Vec<(u32, Option<Target>)> {
        self.now += time;
        self.allocator.take_changes(self.now)
    }
}

#[test]
fn only_the_next_hop_and_the_service_and_redirect_labels_change() {
    let mut border = Border::new();
    let routes = Vec::from_iter(every_type(2).into_iter().map(|route| on(Transport::Mpls, route)));
    let passed = Vec::from_iter(routes.iter().flat_map(|route| border.pass(route)));

    let swaps = border.changes_after(Duration::ZERO);
    let targets = Vec::from_iter(swaps.iter().map(|swap| swap.1));
    assert_eq!(targets, [24_001, 24_002].map(|label| Some(target(2, label))));
    let swapped = |route| {
        edited(route, |all| {
            all.next_hop = BORDER.into();
            all.label = all.label.and(Some(Label::Mpls(swaps[0].0)));
            all.reroute_label = all.reroute_label.and(Some(Label::Mpls(swaps[1].0)));
        })
    };
    assert_eq!(passed, Vec::from_iter(routes.into_iter().map(swapped)));
}

#[test]
fn a_route_of_another_transport_does_not_cross_and_withdraws_the_one_that_did() {
    // This border's next hop is a port's address, which takes no UDP.
    for other in [mac(2, 1), on(Transport::Vxlan, mac(2, 1)), on(Transport::MplsUdp, mac(2, 1))] {
        let mut border = Border::new();
        assert_eq!(border.pass(&other), []);
        assert_eq!(border.pass(&on(Transport::Mpls, mac(2, 1))).len(), 1);
        assert_eq!(border.pass(&other), [withdrawn(other)]);
    }
}

#[test]
fn a_route_that_has_crossed_one_border_does_not_cross_another() {
    let [mut first, mut second] = [(); 2].map(|()| Border::new());
    every_type(2).into_iter().for_each(|route| first.learn(&encoded(&on(Transport::Mpls, route))));
    first.crossing.take_unsent().iter().for_each(|group| second.learn(group));
    assert_eq!([first, second].map(|border| border.crossing.count()), [every_type(2).len(), 0]);
}

#[test]
fn a_route_that_no_session_vouches_for_is_kept_for_the_stale_time() {
    let mut border = Border::new();
    let [lost, back, gone] = [1, 2, 3].map(|host| on(Transport::Mpls, mac(2, host)));
    [&lost, &back, &gone].into_iter().for_each(|route| _ = border.pass(route));
    border.learn(&Routes { stale: true, ..encoded(&withdrawn(lost.clone())) });
    assert_eq!(border.sent_after(STALE_TIME / 2), []);
    assert_eq!(border.sent_after(STALE_TIME / 2), [withdrawn(lost)]);

    border.crossing.doubt_all(border.now + STALE_TIME);
    border.pass(&back);
    assert_eq!(border.sent_after(STALE_TIME / 2), []);
    assert_eq!(border.sent_after(STALE_TIME / 2), [withdrawn(gone)]);
}

#[test]
fn a_failed_next_hop_is_withdrawn_with_its_segment_first_and_returns_as_it_was() {
    let mut border = Border::new();
    let routes = [segment(2), per_es(2), mac(2, 1)].map(|route| on(Transport::Mpls, route));
    let passed = Vec::from_iter(routes.iter().flat_map(|route| border.pass(route)));
    border.pass(&on(Transport::Mpls, mac(3, 7)));
    border.crossing.set_failed(&[[192, 0, 2, 2].into()].into());
    assert_eq!(border.sent(), routes.map(withdrawn));
    border.crossing.set_failed(&[].into());
    assert_eq!(border.sent(), passed);
}

#[test]
fn a_label_outlives_its_last_route_by_the_stale_time() {
    let mut border = Border::new();
    let [first, second] = [1, 2].map(|host| on(Transport::Mpls, mac(2, host)));
    for route in [&first, &first, &second, &withdrawn(first.clone())] {
        border.pass(route);
    }
    let [(label, Some(_))] = border.changes_after(2 * STALE_TIME)[..] else { panic!() };
    border.pass(&withdrawn(second));
    assert_eq!(border.changes_after(STALE_TIME / 2), []);
    border.allocator.postpone(border.now);
    assert_eq!(border.changes_after(STALE_TIME / 2), []);
    assert_eq!(border.changes_after(STALE_TIME / 2), [(label, None)]);
}

#[test]
fn labels_are_the_same_after_a_restart_whatever_the_order_of_the_routes() {
    let targets = (1..=4).flat_map(|pe| (0..100).map(move |evi| target(pe, 0x1_2000 + evi)));
    let allocate = |targets: &mut dyn Iterator<Item = Target>| {
        let mut allocator = Allocator::new(STALE_TIME);
        Vec::from_iter(targets.map(|target| allocator.acquire(target, Instant::now()).unwrap()))
    };
    let (forwards, mut backwards) = (allocate(&mut targets.clone()), allocate(&mut targets.rev()));
    backwards.reverse();
    assert_eq!(forwards, backwards);
    // Other PEs keep this label while a border is upgraded.
    assert_eq!(forwards[0], 572_167);
}

#[test]
fn no_label_has_two_targets_and_half_of_the_range_is_the_limit() {
    let (mut allocator, now) = (Allocator::new(STALE_TIME), Instant::now());
    let targets = (1..=8).flat_map(|pe| (16..40_000).map(move |label| target(pe, label)));
    let mut labels = Vec::from_iter(targets.map_while(|target| allocator.acquire(target, now)));
    labels.sort_unstable();
    labels.dedup();
    assert_eq!(labels.len(), mpls::SWAPPED.count() / 2);
    assert!(labels.iter().all(|label| mpls::SWAPPED.contains(label)));
}
