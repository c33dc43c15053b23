//! The same PE with a gateway on its bridge, in the VRF `RED`. The bridge has 10.0.0.0/24 and
//! fd00::/64, and the remote PE has 10.3.0.0/16 and fd00:3::/32. `BLUE` is a VRF with no bridge.

use std::net::IpAddr;

use etherparse::PacketBuilder;
use sidestep_dataplane::{
    encap::{Encap, Framing},
    tables::{Families, Gateway, Meaning, Path, PathsId, ServiceId, Target},
};

use super::*;

pub const RED: ServiceId = ServiceId(5);
pub const BLUE: ServiceId = ServiceId(6);
pub const GATEWAY: Mac = Mac([0, 0, 0x5e, 0, 1, 1]);
pub const RED_SID: &str = "2001:db8:1:e046::";
pub const RED_DT4_SID: &str = "2001:db8:1:e004::";
pub const BLUE_SID: &str = "2001:db8:1:e047::";
pub const REMOTE_RED_SID: &str = "2001:db8:3:e046::";
/// Of `RED` on MPLS, and of `BLUE` on VXLAN.
pub const VRF_LABEL: u32 = 5000;
pub const BLUE_MAC: Mac = Mac([2, 0x53, 0, 0, 0, 1]);
pub const TO_REMOTE: PathsId = PathsId(0);

pub fn set_prefix(writer: &mut Writer, prefix: &str, target: Target) {
    writer.set_prefix(RED, prefix.parse().unwrap(), Some(target));
}

pub fn in_bridge(mac: Mac) -> Target {
    Target::Host { bridge: BRIDGE, mac, symmetric: None }
}

pub fn to_vrf(sid: &str) -> Path {
    Path::Routed { to: Encap::srv6(ip(sid)), router_mac: None }
}

pub fn gateway() -> Gateway {
    let addresses = ["10.0.0.254/24", "fd00::fe/64"].map(|it| it.parse().unwrap());
    let mut gateway = Gateway::new(RED, GATEWAY, addresses.into());
    gateway.core_mtu = 1400;
    gateway
}

impl Rig {
    pub fn with_vrfs() -> Self {
        let mut rig = Self::new();
        rig.change(|writer| {
            writer.add_vrf(RED, None, 1450);
            writer.add_vrf(BLUE, Some(BLUE_MAC), 1450);
            writer.add_gateway(BRIDGE, gateway());
            writer.set_gateway_floods(BRIDGE, &[Encap::srv6(ip(REMOTE_FLOOD_SID))]);
            writer.add_routed_sid(0xe046, RED, Families::Both);
            writer.add_routed_sid(0xe004, RED, Families::Ipv4);
            writer.add_routed_sid(0xe047, BLUE, Families::Both);
            writer.add_label(VRF_LABEL, Meaning::Vrf(RED), Framing::default());
            writer.add_vni(VRF_LABEL, Meaning::Vrf(BLUE), Framing::default());
            writer.set_known_pes([ip(REMOTE).into()].into());
            writer.set_vrf_paths(RED, TO_REMOTE, &[to_vrf(REMOTE_RED_SID)]);
            for (prefixes, target) in [
                (["10.0.0.254/32", "fd00::fe/128"], Target::Gateway),
                (["10.0.0.0/24", "fd00::/64"], Target::Subnet(BRIDGE)),
                (["10.0.0.1/32", "fd00::1/128"], in_bridge(CE_HOST)),
                (["10.0.0.2/32", "fd00::2/128"], in_bridge(OFFICE_HOST)),
                (["10.0.0.3/32", "fd00::3/128"], in_bridge(FAR_HOST)),
                (["10.3.0.0/16", "fd00:3::/32"], Target::Paths(TO_REMOTE)),
            ] {
                prefixes.into_iter().for_each(|prefix| set_prefix(writer, prefix, target));
            }
        });
        rig
    }
}

/// A UDP packet of either family, without an Ethernet header.
pub fn packet(from: &str, to: &str, hop_limit: u8, payload: &[u8]) -> Vec<u8> {
    let builder = match (from.parse().unwrap(), to.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), hop_limit)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            PacketBuilder::ipv6(from.octets(), to.octets(), hop_limit)
        }
        mixed => panic!("{mixed:?}"),
    };
    let mut bytes = Vec::new();
    builder.udp(7, 9).write(&mut bytes, payload).unwrap();
    bytes
}

pub fn framed(from: Mac, to: Mac, packet: &[u8]) -> Frame {
    let ether_type = if packet[0] >> 4 == 4 { [8, 0] } else { [0x86, 0xdd] };
    [&to.0[..], &from.0, &ether_type, packet].concat()
}

/// A packet on its way to a VRF's SID.
pub fn to_vrf_sid(sid: &str, packet: &[u8]) -> Frame {
    Ipv6::to(sid).carrying(if packet[0] >> 4 == 4 { 4 } else { 41 }, &[packet])
}

/// A solicitation from the host on `OFFICE`.
pub fn solicitation(source: &str, target: &str) -> Frame {
    let [.., a, b, c] = ip(target).octets();
    let group = std::net::Ipv6Addr::new(
        0xff02,
        0,
        0,
        0,
        0,
        1,
        0xff00 | u16::from(a),
        u16::from_be_bytes([b, c]),
    );
    let ends = Ipv6 {
        from: (OFFICE_HOST, ip(source)),
        to: (Mac([0x33, 0x33, 0xff, a, b, c]), group),
        hop_limit: 255,
    };
    let option = if source == "::" { Vec::new() } else { [&[1, 1][..], &OFFICE_HOST.0].concat() };
    ends.icmp((135, 0), 0, &[&ip(target).octets()[..], &option].concat())
}

/// One frame for each path through a VRF.
pub fn vrf_assortment() -> Vec<(PortId, Frame)> {
    let from_office = |packet: &[u8]| (OFFICE, framed(OFFICE_HOST, GATEWAY, packet));
    let office =
        Ipv6 { from: (OFFICE_HOST, ip("fd00::2")), to: (GATEWAY, ip("fd00::fe")), hop_limit: 64 };
    let mut frames = vec![
        (OFFICE, arp(Mac::BROADCAST, 1, (OFFICE_HOST, 2), (Mac::default(), 254))),
        (OFFICE, arp(GATEWAY, 2, (OFFICE_HOST, 2), (GATEWAY, 254))),
        (OFFICE, solicitation("fd00::2", "fd00::fe")),
        (OFFICE, office.icmp((128, 0), 1, b"ping")),
        from_office(&ping([10, 0, 0, 2].into(), [10, 0, 0, 254].into())[14..]),
        (WEST, to_sid(FLOOD_SID, &arp(Mac::BROADCAST, 1, (FAR_HOST, 3), (Mac::default(), 254)))),
    ];
    let mpls = Way { control_word: false, ..MPLS };
    for (from, prefix, far) in
        [("10.0.0.2", "10.0.0.", "10.3.0.1"), ("fd00::2", "fd00::", "fd00:3::1")]
    {
        let last = if from.contains(':') { "fe" } else { "254" };
        let local = ["1", "3", "9", last].map(|host| format!("{prefix}{host}"));
        for to in local.iter().map(String::as_str).chain([far]) {
            let (near, distant) = (packet(from, to, 64, &[7; 18]), packet(far, to, 2, &[7; 18]));
            frames.extend([
                from_office(&near),
                (CE, tagged(100, &framed(CE_HOST, GATEWAY, &near))),
                (WEST, to_vrf_sid(RED_SID, &distant)),
                (WEST, mpls.from(3, &[VRF_LABEL], &distant)),
                (WEST, to_sid(BRIDGE_SID, &framed(FAR_HOST, GATEWAY, &near))),
            ]);
        }
        frames.push(from_office(&packet(from, far, 1, &[])));
        let frame = framed(FAR_HOST, BLUE_MAC, &packet(far, from, 64, &[]));
        frames.push((WEST, Way { is_ipv6: true, ..VXLAN }.from(3, &[VRF_LABEL], &frame)));
    }
    frames
}
