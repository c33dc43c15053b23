//! Tunnel frames to and from a lone PE, written from RFC 7348, 3032 and 7510 and not by its code.

use std::net::IpAddr;

use sidestep_lab::{Fabric, Transport};

use crate::lone::{PE_MAC, ROUTER_MAC, node};

const VXLAN_PORT: u16 = 4789;
const MPLS_PORT: u16 = 6635;
const CONTROL_WORD: [u8; 4] = [0; 4];
/// The transport label of PE n is this plus n.
const NODE_LABELS: u32 = 16_000;

/// The node of `lone::node` as PE 1 of a fabric, with a route to PEs 2 and 3.
pub fn node_on(fabric: Fabric) -> String {
    let is_mpls = fabric.transport() == Transport::Mpls;
    let own_label = if is_mpls { format!("label = {}", NODE_LABELS + 1) } else { String::new() };
    let mut config = node().replace("locator = \"2001:db8:1::/48\"", &own_label);
    if !fabric.is_ipv6() {
        for (ipv6, ipv4) in [
            ("2001:db8:1::1", "192.0.2.1"),
            ("2001:db8:f::1/64", "198.51.100.1/24"),
            ("2001:db8::/32", "192.0.2.0/24"),
            ("2001:db8:f::fe", "198.51.100.254"),
        ] {
            config = config.replace(ipv6, ipv4);
        }
    }
    for pe in [2, 3].into_iter().filter(|_| is_mpls) {
        config += &format!(
            "[[route]]\nprefix = '{}'\nvia = '198.51.100.254'\nmac = '02:00:00:00:00:fe'\nlabels = [{}]\n",
            fabric.prefix(pe),
            NODE_LABELS + u32::from(pe)
        );
    }
    config
}

/// How a config and `show` name a VNI or a label of another PE.
pub fn remote(fabric: Fabric, pe: u8, label: u32) -> String {
    let kind = if fabric.transport() == Transport::Vxlan { "vni" } else { "label" };
    format!("{} {kind} {label}", fabric.address(pe))
}

/// A frame that PE `from` sends to a VNI or a label of the lone PE.
pub fn encapsulated(fabric: Fabric, from: u8, label: u32, frame: &[u8]) -> Vec<u8> {
    let entry = |label: u32, is_last| (label << 12 | u32::from(is_last) << 8 | 64).to_be_bytes();
    let labelled = [&entry(label, true)[..], &CONTROL_WORD, frame].concat();
    let packet = match fabric.transport() {
        Transport::Vxlan => {
            let vxlan = [&[8, 0, 0, 0], &(label << 8).to_be_bytes(), frame].concat();
            datagram(fabric, from, VXLAN_PORT, &vxlan)
        }
        Transport::MplsUdp => datagram(fabric, from, MPLS_PORT, &labelled),
        _ => [&[0x88, 0x47][..], &entry(NODE_LABELS + 1, false), &labelled].concat(),
    };
    [&PE_MAC[..], &ROUTER_MAC, &packet].concat()
}

/// Fails unless the lone PE has sent a well-formed `packet` to PE `to`. Returns the VNI or the
/// label, and the customer's frame.
pub fn decapsulated(fabric: Fabric, to: u8, packet: &[u8]) -> (u32, Vec<u8>) {
    assert_eq!(packet[..12], [ROUTER_MAC, PE_MAC].concat());
    let word = |bytes: &[u8]| u32::from_be_bytes(bytes[..4].try_into().unwrap());
    let labelled = match fabric.transport() {
        Transport::Vxlan => {
            let vxlan = udp_payload(fabric, to, VXLAN_PORT, &packet[12..]);
            assert_eq!((word(vxlan), vxlan[7]), (0x0800_0000, 0));
            return (word(&vxlan[4..]) >> 8, vxlan[8..].to_vec());
        }
        Transport::MplsUdp => udp_payload(fabric, to, MPLS_PORT, &packet[12..]),
        _ => {
            assert_eq!(packet[12..14], [0x88, 0x47]);
            let outer = word(&packet[14..]);
            assert_eq!((outer >> 12, outer & 0x100), (NODE_LABELS + u32::from(to), 0));
            assert!(outer & 0xff > 1, "no router would forward this");
            &packet[18..]
        }
    };
    assert_ne!(word(labelled) & 0x100, 0, "the service label is not the last");
    assert_eq!(labelled[4..8], CONTROL_WORD);
    (word(labelled) >> 12, labelled[8..].to_vec())
}

fn octets(fabric: Fabric, pe: u8) -> Vec<u8> {
    match fabric.address(pe).parse().unwrap() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The sum of RFC 1071, which is zero over a header that is right.
fn checksum(header: &[u8]) -> u16 {
    let sum: u32 = header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}

/// From the EtherType on, with no UDP checksum.
fn datagram(fabric: Fabric, from: u8, port: u16, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u16 + 8;
    let udp = [50_000, port, length, 0].map(u16::to_be_bytes).concat();
    let addresses = [octets(fabric, from), octets(fabric, 1)].concat();
    if fabric.is_ipv6() {
        let fixed = [0x86dd, 0x6000, 0, length, 17 << 8 | 64].map(u16::to_be_bytes).concat();
        return [&fixed, &addresses, &udp, payload].concat();
    }
    let fixed = [0x4500, length + 20, 0, 0, 64 << 8 | 17, 0].map(u16::to_be_bytes).concat();
    let mut header = [fixed, addresses].concat();
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    [&[8, 0][..], &header, &udp, payload].concat()
}

/// `packet` starts at the EtherType.
fn udp_payload(fabric: Fabric, to: u8, port: u16, packet: &[u8]) -> &[u8] {
    let field = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let (ip, addresses) = (&packet[2..], [octets(fabric, 1), octets(fabric, to)].concat());
    let udp = if fabric.is_ipv6() {
        assert_eq!((field(packet, 0), ip[6], &ip[8..40]), (0x86dd, 17, &addresses[..]));
        assert_eq!(usize::from(field(ip, 4)), ip.len() - 40);
        &ip[40..]
    } else {
        assert_eq!(
            (field(packet, 0), ip[0], ip[9], &ip[12..20]),
            (0x800, 0x45, 17, &addresses[..])
        );
        assert_eq!((usize::from(field(ip, 2)), checksum(&ip[..20])), (ip.len(), 0));
        assert_eq!(field(ip, 6), 0x4000, "Don't Fragment is to be set");
        &ip[20..]
    };
    assert!(field(udp, 0) >= 49_152, "the source port is not a dynamic one");
    assert_eq!((field(udp, 2), usize::from(field(udp, 4))), (port, udp.len()));
    &udp[8..]
}
