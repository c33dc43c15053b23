//! Other implementations' VXLAN and MPLS packets, in the folder that SIDESTEP_VECTORS names, as a
//! worker takes them.

use std::{net::IpAddr, process::Command};

use super::{
    memory::Pool,
    node::{CE, CORE, CORE_MAC, Node},
};
use crate::{bgp::tests::vectors::path, config::tests::parse, evpn::Time};

/// Returns the frames that a filter of tshark's picks.
fn frames(name: &str, filter: &str) -> Vec<Vec<u8>> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(path(name)).args(["-Y", filter, "-F", "pcap", "-w", "-"]);
    let pcap = tshark.output().unwrap().stdout;
    let (mut rest, mut all) = (&pcap[24..], Vec::new());
    while let Some(head) = rest.split_off(..16) {
        let length = u32::from_ne_bytes(head[8..12].try_into().unwrap());
        all.push(rest.split_off(..length as usize).unwrap().to_vec());
    }
    assert!(!all.is_empty(), "{name} has no {filter}");
    all
}

/// Gives a packet to a PE with these keys in `[node]` and this service, whose customer must get all that
/// follows the headers.
fn assert_delivered(node: &str, service: &str, packet: &[u8], headers: usize) {
    let config = parse(&format!(
        "node = {{ name = 'pe', tunnel_sources = ['0.0.0.0/0', '::/0'], {node} }}
        evpn = {{ router_id = '192.0.2.1', asn = 65000 }}
        route_server = {{ kind = 'sidestep', address = 'unix:none' }}
        route = [{{ prefix = '::/0', via = 'fe80::1', port = 'core' }}]
        port = [
            {{ name = 'core', role = 'core', device = 'net_null0' }},
            {{ name = 'ce', role = 'access', device = 'net_null1' }},
        ]
        {service}"
    ));
    let (pool, now) = (Pool::new(), Time::now());
    let mut pe = Node::with_config(config.unwrap(), &pool, now);
    pe.settle(now);
    let sent = pe.forward(CORE, &[&CORE_MAC.0, &packet[6..]].concat(), now);
    assert_eq!(sent, [(CE, packet[headers..].to_vec())], "{node} {service}");
}

/// Returns a packet's destination, and where its UDP payload starts.
fn outer(packet: &[u8]) -> (IpAddr, usize) {
    match packet[12] {
        8 => ((*packet[30..].first_chunk::<4>().unwrap()).into(), 42),
        _ => ((*packet[38..].first_chunk::<16>().unwrap()).into(), 62),
    }
}

fn vpws(transport: &str, label: u32) -> String {
    format!(
        "[[vpws]]\nevi = 1\nlocal_id = 1\nremote_id = 2\ncircuit.port = 'ce'
        transport = '{transport}'\nlabel = {label}\ncontrol_word = false"
    )
}

/// Linux's have unfinished UDP checksums, and SR Linux's have none.
#[test]
fn vxlan_packets_of_linux_and_sr_linux_give_their_frames() {
    for (name, vni) in [
        ("frr-vxlan-irb.pcap", 100),
        ("frr-vxlan-irb.pcap", 5000),
        ("frr-10.7-multihoming-bond.pcap", 100),
        ("frr-10.7-vxlan6.pcap", 100),
        ("srlinux-vxlan-mac.pcapng", 1),
    ] {
        let bridge =
            format!("[[bridge]]\nevi = {vni}\ntransport = 'vxlan'\ncircuit = [{{ port = 'ce' }}]");
        for packet in frames(name, &format!("vxlan.vni == {vni}")).iter().take(12) {
            let (address, payload) = outer(packet);
            assert_delivered(&format!("address = '{address}'"), &bridge, packet, payload + 8);
        }
    }
}

#[test]
fn a_linux_pseudowires_packets_give_their_frames_from_under_two_labels() {
    for (transport_label, label) in [(103, 1003), (201, 1001)] {
        let node = format!("address = '192.0.2.1', label = {transport_label}");
        for packet in frames("linux-6.1-eompls.pcap", &format!("mpls.label == {label}")) {
            assert_delivered(&node, &vpws("mpls", label), &packet, 22);
        }
    }
}

/// These carry IP, but a VPWS passes on whatever is under its label.
#[test]
fn mpls_in_udp_gives_what_is_under_its_label() {
    for label in [21, 46] {
        let packet = &frames("mpls-over-udp.pcap", &format!("mpls.label == {label}"))[0];
        let (address, payload) = outer(packet);
        assert_delivered(
            &format!("address = '{address}'"),
            &vpws("mpls-udp", label),
            packet,
            payload + 4,
        );
    }
}
