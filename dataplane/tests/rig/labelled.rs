//! The same PE with IPv4 beside IPv6, and with its bridge and its VPWS on VXLAN or MPLS.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::PacketBuilder;
use sidestep_dataplane::{
    address::widen_prefix,
    encap::{Encap, Framing},
    tables::{Meaning, SegmentPeers},
};

use super::*;

pub const NODE4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const PEER4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
pub const REMOTE4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 3);
pub const STRANGER4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
pub const WEST_ADDRESS4: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
pub const PEER: &str = "2001:db8:2::1";

/// Ours. Another PE's are these plus `THEIRS`.
pub const BRIDGE_LABEL: u32 = 100;
pub const BRIDGE_REDIRECT: u32 = 101;
pub const FLOOD_LABEL: u32 = 102;
pub const ESI_LABEL: u32 = 103;
pub const VPWS_LABEL: u32 = 200;
pub const VPWS_REDIRECT: u32 = 201;
pub const NODE_LABEL: u32 = 16_001;
pub const SWAPPED_LABEL: u32 = 300;
pub const THEIRS: u32 = 1000;
/// The transport label of the route to the peer. That to the remote PE has none.
pub const PEER_NODE_LABEL: u32 = 16_002;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    Vxlan,
    Mpls,
    MplsUdp,
}

/// A transport, with its options.
#[derive(Clone, Copy, Debug)]
pub struct Way {
    pub carrier: Carrier,
    pub is_ipv6: bool,
    pub control_word: bool,
    pub flow_label: bool,
}

pub const VXLAN: Way =
    Way { carrier: Carrier::Vxlan, is_ipv6: false, control_word: false, flow_label: false };
pub const MPLS: Way = Way { carrier: Carrier::Mpls, control_word: true, ..VXLAN };
pub const MPLS_UDP: Way = Way { carrier: Carrier::MplsUdp, ..MPLS };
pub const WAYS: [Way; 7] = [
    VXLAN,
    Way { is_ipv6: true, ..VXLAN },
    MPLS,
    Way { control_word: false, ..MPLS },
    Way { flow_label: true, is_ipv6: true, ..MPLS },
    MPLS_UDP,
    Way { flow_label: true, is_ipv6: true, ..MPLS_UDP },
];

impl Way {
    /// Returns the address of this node (1), the peer (2) or the remote PE (3).
    pub fn pe(self, number: usize) -> IpAddr {
        match self.is_ipv6 {
            true => ip([NODE, PEER, REMOTE][number - 1]).into(),
            false => [NODE4, PEER4, REMOTE4][number - 1].into(),
        }
    }

    pub fn framing(self) -> Framing {
        let mut framing = Framing::default();
        (framing.control_word, framing.flow_label) = (self.control_word, self.flow_label);
        framing.in_udp = self.carrier == Carrier::MplsUdp;
        framing.udp6_checksum = framing.in_udp;
        framing
    }

    pub fn encap(self, pe: usize, label: u32) -> Encap {
        let encap = if self.carrier == Carrier::Vxlan { Encap::vxlan } else { Encap::mpls };
        encap(self.pe(pe), label).framed(self.framing())
    }

    fn flood_encap(self, pe: usize, esi_label: Option<u32>) -> Encap {
        match self.carrier {
            Carrier::Vxlan => self.encap(pe, THEIRS + BRIDGE_LABEL),
            _ => Encap::mpls_flood(self.pe(pe), THEIRS + FLOOD_LABEL, esi_label)
                .framed(self.framing()),
        }
    }

    /// A customer's frame as it travels, which on VXLAN is without its tag.
    pub fn inner(self, vlan: u16, frame: &[u8]) -> Frame {
        if self.carrier == Carrier::Vxlan { frame.into() } else { tagged(vlan, frame) }
    }

    /// A packet from another PE, with a VNI or a label stack, as it arrives on `WEST`.
    pub fn from(self, pe: usize, labels: &[u32], frame: &[u8]) -> Frame {
        let control_word = &[0; 4][..4 * usize::from(self.control_word)];
        match self.carrier {
            Carrier::Vxlan => self.udp(
                self.pe(pe),
                4789,
                &[&[8, 0, 0, 0], &(labels[0] << 8).to_be_bytes(), frame].concat(),
            ),
            Carrier::MplsUdp => {
                self.udp(self.pe(pe), 6635, &[&stack(labels), control_word, frame].concat())
            }
            Carrier::Mpls => [
                &port_mac(WEST).0[..],
                &router_mac(WEST).0,
                &[0x88, 0x47],
                &stack(labels),
                control_word,
                frame,
            ]
            .concat(),
        }
    }

    /// A datagram to this node, with a checksum.
    pub fn udp(self, from: IpAddr, port: u16, payload: &[u8]) -> Frame {
        let builder = PacketBuilder::ethernet2(router_mac(WEST).0, port_mac(WEST).0);
        let (builder, mut frame) = match from {
            IpAddr::V4(from) => (builder.ipv4(from.octets(), NODE4.octets(), 64), Vec::new()),
            IpAddr::V6(from) => (builder.ipv6(from.octets(), ip(NODE).octets(), 64), Vec::new()),
        };
        builder.udp(50_000, port).write(&mut frame, payload).unwrap();
        frame
    }
}

pub fn stack(labels: &[u32]) -> Vec<u8> {
    let entry = |(place, label): (usize, &u32)| {
        label << 12 | u32::from(place + 1 == labels.len()) << 8 | 64
    };
    labels.iter().enumerate().map(entry).flat_map(u32::to_be_bytes).collect()
}

/// Sets a host route's next hops, each with its transport labels.
pub fn labelled_route(writer: &mut Writer, pe: IpAddr, hops: &[(PortId, &[u32])]) {
    let prefix = widen_prefix(pe.into());
    writer.add_route(prefix, sidestep_dataplane::tables::Reach::NextHops);
    writer.set_labelled_next_hops(
        prefix,
        hops.iter().map(|&(port, labels)| ((port, router_mac(port)), labels)),
    );
}

impl Rig {
    pub fn on(way: Way) -> Self {
        let mut rig = Self::new();
        rig.change(|writer| way.install(writer));
        rig
    }
}

impl Way {
    pub fn install(self, writer: &mut Writer) {
        writer.set_ipv4_address(NODE4);
        writer.set_port_ipv4_address(WEST, WEST_ADDRESS4);
        labelled_route(writer, self.pe(2), &[(WEST, &[PEER_NODE_LABEL])]);
        labelled_route(writer, self.pe(3), &[(EAST, &[])]);
        writer.set_known_pes([2, 3].map(|pe| self.pe(pe)).into());

        let of_bridge =
            [(BRIDGE_LABEL, Meaning::Bridge(BRIDGE)), (BRIDGE_REDIRECT, Meaning::Reroute(CE_100))];
        let of_mpls = [
            (FLOOD_LABEL, Meaning::Flood(BRIDGE)),
            (ESI_LABEL, Meaning::SplitHorizon(0xaaaa)),
            (VPWS_LABEL, Meaning::Vpws(CE_200)),
            (VPWS_REDIRECT, Meaning::Reroute(CE_200)),
            (NODE_LABEL, Meaning::Node),
            (SWAPPED_LABEL, Meaning::Swap(DestinationId(9))),
        ];
        if self.carrier == Carrier::Vxlan {
            of_bridge
                .into_iter()
                .for_each(|(vni, meaning)| writer.add_vni(vni, meaning, self.framing()));
            let mut peers = SegmentPeers::default();
            (peers.attached, peers.may_reroute) = ([self.pe(2)].into(), [self.pe(2)].into());
            peers.floods_locally = true;
            writer.set_segment_peers(CE, peers);
        } else {
            for (label, meaning) in of_bridge.into_iter().chain(of_mpls) {
                writer.add_label(label, meaning, self.framing());
            }
            writer.set_egress(CE_200, Gate::Open, Some(self.encap(2, THEIRS + VPWS_REDIRECT)));
            writer.set_paths(DestinationId(2), &[self.encap(3, THEIRS + VPWS_LABEL)]);
            writer.set_paths(DestinationId(9), &[self.encap(2, THEIRS + SWAPPED_LABEL)]);
        }
        self.set_gate(writer, Gate::Open);
        let from_segment =
            [self.flood_encap(2, Some(THEIRS + ESI_LABEL)), self.flood_encap(3, None)];
        writer.set_paths(DestinationId(0), &from_segment);
        writer.set_paths(DestinationId(1), &[self.flood_encap(3, None)]);
        writer.set_paths(FAR_SEGMENT, &[self.encap(3, THEIRS + BRIDGE_LABEL)]);
    }

    /// Sets the gate of the bridge's circuit on `CE`.
    pub fn set_gate(self, writer: &mut Writer, gate: Gate) {
        writer.set_egress(CE_100, gate, Some(self.encap(2, THEIRS + BRIDGE_REDIRECT)));
    }

    /// One packet for each path that this transport has.
    pub fn assortment(self) -> Vec<(PortId, Frame)> {
        let [known, flooded] =
            [CE_HOST, Mac::BROADCAST].map(|to| self.inner(100, &udp(FAR_HOST, to, 1)));
        let mut stacks = vec![&[BRIDGE_LABEL][..], &[BRIDGE_REDIRECT]];
        if self.carrier != Carrier::Vxlan {
            stacks.extend([
                &[FLOOD_LABEL, ESI_LABEL][..],
                &[NODE_LABEL, 7, 999, VPWS_LABEL, 888],
                &[0, VPWS_REDIRECT],
                &[SWAPPED_LABEL, 888],
            ]);
        }
        let packets = stacks
            .into_iter()
            .flat_map(|labels| [&known, &flooded].map(|frame| self.from(2, labels, frame)));
        let under_label =
            Way { control_word: false, ..MPLS }.from(2, &[NODE_LABEL], &ping(REMOTE4, NODE4)[14..]);
        let from_customers =
            [FAR_HOST, Mac::BROADCAST].map(|to| (CE, tagged(100, &udp(CE_HOST, to, 3))));
        packets.chain([under_label]).map(|packet| (WEST, packet)).chain(from_customers).collect()
    }
}

/// An IPv4 packet as it arrives on `WEST`, which no router may fragment.
pub fn ipv4(from: Ipv4Addr, to: Ipv4Addr, ttl: u8, protocol: u8, payload: &[u8]) -> Frame {
    let builder = PacketBuilder::ethernet2(router_mac(WEST).0, port_mac(WEST).0);
    let mut frame = Vec::new();
    builder
        .ipv4(from.octets(), to.octets(), ttl)
        .write(&mut frame, protocol.into(), payload)
        .unwrap();
    frame
}

/// An ICMP message with its checksum.
pub fn icmp((type_u8, code_u8): (u8, u8), word: u32, body: &[u8]) -> Vec<u8> {
    let kind = etherparse::Icmpv4Type::Unknown { type_u8, code_u8, bytes5to8: word.to_be_bytes() };
    [&etherparse::Icmpv4Header::with_checksum(kind, body).to_bytes(), body].concat()
}

pub fn ping(from: Ipv4Addr, to: Ipv4Addr) -> Frame {
    ipv4(from, to, 64, 1, &icmp((8, 0), 1, b"ping"))
}

/// An ARP message from the router on `WEST`, whose address is 198.51.100.254.
pub fn core_arp(operation: u8, target: Ipv4Addr) -> Frame {
    let head = [8, 6, 0, 1, 8, 0, 6, 4, 0, operation];
    let mac = router_mac(WEST).0;
    resized(
        &[&[0xff; 6][..], &mac, &head, &mac, &[198, 51, 100, 254], &[0; 6], &target.octets()]
            .concat(),
        60,
    )
}

/// Puts the right checksum into the IPv4 header of a frame, if that is whole.
pub fn with_ipv4_checksum(mut frame: Frame) -> Frame {
    let length = frame.get(14).map_or(0, |first| 4 * usize::from(first & 0xf));
    if let Some(header) = frame.get_mut(14..14 + length).filter(|_| length >= 20) {
        header[10..12].fill(0);
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(header);
        header[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    }
    frame
}

/// One frame for each path of the IPv4 underlay.
pub fn ipv4_assortment() -> Vec<(PortId, Frame)> {
    let bfd = VXLAN.udp(REMOTE4.into(), 4784, &BFD_DOWN);
    let frames = [
        core_arp(1, WEST_ADDRESS4),
        core_arp(2, WEST_ADDRESS4),
        ping(REMOTE4, NODE4),
        ping(PEER4, REMOTE4),
        ipv4(PEER4, REMOTE4, 1, 6, &[0; 20]),
        ipv4(REMOTE4, NODE4, 64, 1, &icmp((3, 3), 0, &bfd[14..])),
        ipv4(REMOTE4, WEST_ADDRESS4, 64, 6, &[0, 179, 9, 9]),
        VXLAN.udp(REMOTE4.into(), 9, b"closed"),
        bfd,
    ];
    frames.map(|frame| (WEST, frame)).into()
}
