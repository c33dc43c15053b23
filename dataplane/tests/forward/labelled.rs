//! What VXLAN and MPLS have in common: the fast-reroute draft's table, and the headers that we send.

use std::{collections::BTreeSet, net::IpAddr};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use sidestep_dataplane::tables::{Class, Treatment};

use crate::rig::*;

/// A packet that we have sent, as another parser reads it.
#[derive(Debug, PartialEq)]
pub struct Read {
    pub port: PortId,
    /// `None` for MPLS on Ethernet.
    pub to: Option<IpAddr>,
    /// The VNI or the label stack, with zero for a flow label.
    pub labels: Vec<u32>,
    pub class: u8,
    pub frame: Frame,
}

/// Checks all that is the same in every packet, and also returns what varies with the flow.
pub fn read(way: Way, (port, packet): &(PortId, Frame)) -> (Read, u32) {
    assert_eq!(packet[..12], [router_mac(*port).0, port_mac(*port).0].concat());
    let sliced = SlicedPacket::from_ethernet(packet).unwrap();
    let (to, mut class, mut entropy, mut rest) = match (&sliced.net, &sliced.transport) {
        (Some(net), Some(TransportSlice::Udp(udp))) => {
            let (from, to, class, checksum): (IpAddr, IpAddr, _, _) = match net {
                NetSlice::Ipv4(ip) => {
                    let header = ip.header().to_header();
                    assert!(
                        header.dont_fragment
                            && header.header_checksum == header.calc_header_checksum()
                    );
                    (header.source.into(), header.destination.into(), packet[15], 0)
                }
                NetSlice::Ipv6(ip) => {
                    let header = ip.header().to_header();
                    let sum = udp.to_header().calc_checksum_ipv6(&header, udp.payload()).unwrap();
                    (header.source.into(), header.destination.into(), header.traffic_class, sum)
                }
                NetSlice::Arp(_) => unreachable!(),
            };
            let is_vxlan = way.carrier == Carrier::Vxlan;
            assert_eq!(from, way.pe(1));
            assert_eq!(udp.checksum(), if is_vxlan { 0 } else { checksum });
            assert_eq!(udp.destination_port(), if is_vxlan { 4789 } else { 6635 });
            assert!(udp.source_port() >= 49_152);
            (Some(to), Some(class), u32::from(udp.source_port()), udp.payload())
        }
        _ => {
            assert_eq!(packet[12..14], [0x88, 0x47]);
            (None, None, 0, &packet[14..])
        }
    };
    let mut take_word = || u32::from_be_bytes(rest.split_off(..4).unwrap().try_into().unwrap());
    let mut labels = Vec::new();
    let mut is_last = way.carrier == Carrier::Vxlan;
    if is_last {
        assert_eq!(take_word(), 0x0800_0000);
        labels.push(take_word().rotate_right(8));
    }
    while !is_last {
        let entry = take_word();
        let is_flow = entry & 0xff == 1;
        class = class.or(Some((entry >> 4) as u8 & 0xe0));
        entropy |= if is_flow { entry >> 12 << 16 } else { 0 };
        labels.push(if is_flow { 0 } else { entry >> 12 });
        is_last = entry & 0x100 != 0;
        assert!(!is_last || !way.control_word || take_word() == 0);
    }
    (Read { port: *port, to, labels, class: class.unwrap(), frame: rest.into() }, entropy)
}

/// What we should send to the peer (2) or the remote PE (3), under these labels of its own.
pub fn expected(way: Way, pe: usize, labels: &[u32], frame: &[u8]) -> Read {
    let is_on_ethernet = way.carrier == Carrier::Mpls;
    let transport = (is_on_ethernet && pe == 2).then_some(PEER_NODE_LABEL);
    let flow = (way.flow_label && labels[0] != FLOOD_LABEL).then_some(0);
    Read {
        port: if pe == 2 { WEST } else { EAST },
        to: (!is_on_ethernet).then(|| way.pe(pe)),
        labels: transport
            .into_iter()
            .chain(labels.iter().map(|label| THEIRS + label))
            .chain(flow)
            .collect(),
        class: 0,
        frame: frame.into(),
    }
}

pub fn only(way: Way, seen: Seen) -> Read {
    assert!(seen.sent.len() == 1 && seen.drops.is_empty(), "{way:?}: {seen:?}");
    read(way, &seen.sent[0]).0
}

impl Rig {
    pub fn give(&mut self, port: PortId, frame: &[u8]) -> Seen {
        self.offer(port, frame);
        self.run()
    }
}

#[test]
fn the_drafts_table_holds_on_each_transport() {
    for way in WAYS {
        let services = [
            (CE_100, 100, BRIDGE_LABEL, BRIDGE_REDIRECT),
            (CE_200, 200, VPWS_LABEL, VPWS_REDIRECT),
        ];
        for (circuit, vlan, service, redirect) in
            services.into_iter().take(if way.carrier == Carrier::Vxlan { 1 } else { 2 })
        {
            let (mut rig, frame) = (Rig::on(way), udp(FAR_HOST, CE_HOST, 1));
            let inner = way.inner(vlan, &frame);
            let [on_service, on_redirect] =
                [way.from(3, &[service], &inner), way.from(2, &[redirect], &inner)];
            let delivered = sent([(CE, tagged(vlan, &frame))]);
            assert_eq!(rig.give(WEST, &on_service), delivered, "{way:?}");
            assert_eq!(rig.give(WEST, &on_redirect), delivered, "{way:?}");

            rig.change(|writer| {
                writer.set_egress(circuit, Gate::Blocked, Some(way.encap(2, THEIRS + redirect)))
            });
            assert_eq!(rig.give(WEST, &on_service), dropped(Blocked), "{way:?}");
            assert_eq!(rig.give(WEST, &on_redirect), delivered, "{way:?}");

            rig.set_link(CE, false);
            assert_eq!(
                only(way, rig.give(WEST, &on_service)),
                expected(way, 2, &[redirect], &inner)
            );
            assert_eq!(rig.give(WEST, &on_redirect), dropped(RerouteTargetDown), "{way:?}");
        }
    }
}

#[test]
fn a_redirect_label_needs_no_known_mac() {
    for way in WAYS {
        let frame = udp(FAR_HOST, OFFICE_HOST, 1);
        let seen =
            Rig::on(way).give(WEST, &way.from(2, &[BRIDGE_REDIRECT], &way.inner(100, &frame)));
        assert_eq!(seen, sent([(CE, tagged(100, &frame))]));
    }
}

#[test]
fn flows_are_told_apart_outside_and_each_keeps_its_mark() {
    for way in WAYS.into_iter().filter(|way| way.carrier != Carrier::Mpls || way.flow_label) {
        let mut rig = Rig::on(way);
        let mut entropy = |flow| {
            let frame = udp(CE_HOST, FAR_HOST, flow);
            let (packet, entropy) = read(way, &rig.give(CE, &tagged(100, &frame)).sent[0]);
            assert_eq!(packet, expected(way, 3, &[BRIDGE_LABEL], &way.inner(100, &frame)));
            entropy
        };
        assert_eq!(entropy(1), entropy(1));
        assert!(BTreeSet::from_iter((0..100).map(entropy)).len() > 95, "{way:?}");
    }
}

#[test]
fn the_longest_frame_that_fits_is_sent_by_one_next_hop_or_by_several() {
    for (way, ports) in WAYS.into_iter().flat_map(|way| [(way, &[EAST][..]), (way, &[EAST, WEST])])
    {
        let mut rig = Rig::on(way);
        let hops: Vec<_> = ports.iter().map(|&port| (port, &[16, 17][..])).collect();
        rig.change(|writer| labelled_route(writer, way.pe(3), &hops));
        let mut send =
            |length| rig.give(CE, &resized(&tagged(100, &udp(CE_HOST, FAR_HOST, 1)), length));
        let longest = 100 + 14 + CORE_MTU - send(100).sent[0].1.len();
        assert_eq!(send(longest).sent[0].1.len(), 14 + CORE_MTU, "{way:?}");
        assert_eq!(send(longest + 1), dropped(Mtu), "{way:?}");
    }
}

#[test]
fn a_rerouted_frame_keeps_the_class_of_its_service() {
    for way in WAYS {
        let (mut rig, frame) = (Rig::on(way), udp(OFFICE_HOST, FAR_HOST, 1));
        let mut treatment = Treatment::default();
        treatment.class = Class::Fixed(40);
        rig.change(|writer| {
            let encap = writer.treat(way.encap(3, BRIDGE_LABEL), treatment);
            writer.set_paths(FAR_SEGMENT, &[encap]);
        });
        let (_, packet) = rig.give(OFFICE, &frame).sent.remove(0);
        assert_eq!(read(way, &(EAST, packet.clone())).0.class, 40 << 2);

        // The same packet comes back, as if from the remote PE, for a host whose link is down.
        let mut back = patched(&packet, 0, &[port_mac(WEST).0, router_mac(WEST).0].concat());
        let (addresses, length) = if way.is_ipv6 { (22, 16) } else { (26, 4) };
        if way.carrier != Carrier::Mpls {
            back[addresses..addresses + 2 * length].rotate_left(length);
        }
        rig.change(|writer| writer.set_mac(BRIDGE, FAR_HOST, local(CE_100)));
        rig.set_link(CE, false);
        assert_eq!(only(way, rig.give(WEST, &back)).class, 40 << 2, "{way:?}");
    }
}

#[test]
fn a_packet_that_waits_on_a_failed_core_port_takes_the_other_with_its_labels() {
    for way in WAYS {
        let (mut rig, frame) = (Rig::on(way), udp(OFFICE_HOST, FAR_HOST, 1));
        rig.change(|writer| {
            labelled_route(writer, way.pe(3), &[(EAST, &[16, 17, 18]), (WEST, &[19])])
        });
        rig.set_link(WEST, false);
        rig.accept_only(EAST, 0);
        assert_eq!(rig.give(OFFICE, &frame), Seen::default());
        rig.set_link(WEST, true);
        rig.set_link(EAST, false);
        let mut expected = Read { port: WEST, ..expected(way, 3, &[BRIDGE_LABEL], &frame) };
        expected.labels.splice(..0, (way.carrier == Carrier::Mpls).then_some(19));
        assert_eq!(only(way, rig.run()), expected);
    }
}

/// On VXLAN a flood would reach the host twice, if both PEs of its segment know it.
#[test]
fn a_mac_that_gets_a_new_destination_within_a_round_is_not_flooded() {
    for way in WAYS {
        let (mut rig, frame) = (Rig::on(way), udp(OFFICE_HOST, FAR_HOST, 1));
        rig.offer(OFFICE, &frame);
        let seen = rig.run_across(OFFICE, move |writer| {
            writer.set_paths(DestinationId(20), &[way.encap(2, THEIRS + BRIDGE_LABEL)]);
            writer.publish();
            writer.set_mac(BRIDGE, FAR_HOST, Some(MacEntry::Remote(DestinationId(20))));
        });
        assert_eq!(only(way, seen), expected(way, 2, &[BRIDGE_LABEL], &frame));
        assert_eq!(only(way, rig.give(OFFICE, &frame)), expected(way, 2, &[BRIDGE_LABEL], &frame));
    }
}

#[test]
fn udp_is_taken_only_from_known_pes_and_listed_prefixes() {
    for way in [VXLAN, MPLS_UDP] {
        let (mut rig, frame) = (Rig::on(way), way.inner(100, &udp(FAR_HOST, CE_HOST, 1)));
        let packet = way.from(3, &[BRIDGE_LABEL], &frame);
        rig.change(|writer| writer.set_known_pes([].into()));
        assert_eq!(rig.give(WEST, &packet), dropped(UntrustedSource));
        rig.change(|writer| writer.set_tunnel_sources(&["::/0".parse().unwrap()]));
        assert_eq!(rig.give(WEST, &packet), dropped(UntrustedSource));
        rig.change(|writer| writer.set_tunnel_sources(&["192.0.2.0/30".parse().unwrap()]));
        assert_eq!(rig.give(WEST, &packet).sent.len(), 1);

        let port = u16::from_be_bytes([packet[36], packet[37]]);
        let posing = way.udp(REMOTE4.to_ipv6_mapped().into(), port, &packet[42..]);
        assert_eq!(rig.give(WEST, &posing), dropped(NotRoutable));
    }
}

#[test]
fn a_packet_that_is_cut_off_anywhere_in_its_headers_is_a_counted_drop() {
    for way in WAYS {
        let mut rig = Rig::on(way);
        let header = &udp(FAR_HOST, CE_HOST, 1)[..14];
        let whole = way.from(3, &[BRIDGE_LABEL], header);
        for length in 0..whole.len() {
            assert_eq!(rig.give(WEST, &whole[..length]), dropped(Truncated), "{way:?} {length}");
        }
        for length in 0..header.len() {
            assert_eq!(
                rig.give(WEST, &way.from(3, &[BRIDGE_LABEL], &header[..length])),
                dropped(Truncated)
            );
        }
    }
}

#[test]
fn options_and_padding_are_skipped_and_a_fragment_is_dropped() {
    for way in [VXLAN, MPLS_UDP] {
        let (mut rig, frame) = (Rig::on(way), udp(FAR_HOST, OFFICE_HOST, 1));
        let (plain, delivered) = (way.from(3, &[BRIDGE_LABEL], &frame), sent([(OFFICE, frame)]));
        let longer = (plain.len() as u16 - 10).to_be_bytes();
        let with_options =
            [&plain[..14], &[0x46, 0], &longer, &plain[18..34], &[1; 4], &plain[34..]].concat();
        assert_eq!(rig.give(WEST, &with_ipv4_checksum(with_options)), delivered);
        assert_eq!(rig.give(WEST, &resized(&plain, plain.len() + 9)), delivered);
        for flags in [[0x20, 0], [0, 9]] {
            assert_eq!(
                rig.give(WEST, &with_ipv4_checksum(patched(&plain, 20, &flags))),
                dropped(Fragment)
            );
        }
        assert_eq!(rig.give(WEST, &patched(&plain, 22, &[63])), dropped(BadChecksum));

        let way = Way { is_ipv6: true, ..way };
        let (mut rig, plain) = (Rig::on(way), way.from(3, &[BRIDGE_LABEL], &delivered.sent[0].1));
        let mut with = |kind, header: &[u8]| {
            rig.give(WEST, &Ipv6::to(NODE).carrying(kind, &[header, &plain[54..]]))
        };
        assert_eq!(with(60, &options(17, 1)), delivered);
        assert_eq!(with(44, &[17, 0, 0, 1, 0, 0, 0, 1]), dropped(Fragment));
    }
}
