//! The PEs of a workload, their SIDs, labels and VNIs, and each transport's headers.

use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::Ipv4Header;

use super::{
    OWN_VRF_MAC, PORT_MAC, Profile, REMOTE_VRF_MAC, ROUTER_MAC, Template, TunneledWorkload,
    ip_and_udp,
};
use crate::Transport;

pub(super) const ARG_FR2: u16 = 0xaaaa;
const VXLAN_PORT: u16 = 4789;
const MPLS_PORT: u16 = 6635;
const CONTROL_WORD: [u8; 4] = [0; 4];

/// The PE under test, the one that shares its customers, and the far end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Node {
    Tested = 1,
    Peer,
    Remote,
}

impl Node {
    pub fn ipv6(self) -> Ipv6Addr {
        Ipv6Addr::new(0x2001, 0xdb8, self as u16, 0, 0, 0, 0, 1)
    }

    pub fn ipv4(self) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, self as u8)
    }

    pub fn transport_label(self) -> u32 {
        16_000 + self as u32
    }
}

/// Where a tunnel ends: at a PE's service, or at its circuit if the frame is rerouted.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub node: Node,
    pub service: u16,
    pub is_reroute: bool,
}

impl Target {
    pub fn function(self) -> u16 {
        0xe001 + self.service
    }

    fn sid(self) -> Ipv6Addr {
        let argument = if self.is_reroute { ARG_FR2 } else { 0 };
        Ipv6Addr::new(0x2001, 0xdb8, self.node as u16, self.function(), argument, 0, 0, 0)
    }

    /// The MPLS label or the VNI. Every PE uses the same.
    pub fn label(self) -> u32 {
        u32::from(self.service) + if self.is_reroute { 30_001 } else { 20_001 }
    }

    /// As a static config names it.
    pub fn text(self, work: TunneledWorkload) -> String {
        let (address, label) = (self.node.ipv4(), self.label());
        match work.transport {
            Transport::Srv6 => self.sid().to_string(),
            Transport::Vxlan if work.vxlan6 => format!("{} vni {label}", self.node.ipv6()),
            Transport::Vxlan => format!("{address} vni {label}"),
            Transport::Mpls | Transport::MplsUdp => format!("{address} label {label}"),
        }
    }
}

impl TunneledWorkload {
    /// Returns what a VRF sends on: the packet with a lower TTL, in a new frame only on VXLAN.
    pub(super) fn route(self, frame: Template) -> Template {
        let start = if self.workload.vlans.is_some() { 18 } else { 14 };
        let packet = frame.headers.get(start..).unwrap_or_default();
        let Ok((mut ip, udp)) = Ipv4Header::from_slice(packet) else { return frame };
        ip.time_to_live -= 1;
        ip.header_checksum = ip.calc_header_checksum();
        let ethernet = [&REMOTE_VRF_MAC[..], &OWN_VRF_MAC, &[8, 0]].concat();
        let ethernet = if self.transport == Transport::Vxlan { &ethernet[..] } else { &[] };
        let headers = [ethernet, &ip.to_bytes(), udp].concat();
        Template { headers, length: frame.length - start + ethernet.len(), flow: frame.flow }
    }

    /// Puts a customer's frame in a tunnel, as it crosses the tested PE's core link.
    pub(super) fn encapsulate(
        self,
        mut frame: Template,
        from: Node,
        to: Target,
        entropy: u32,
    ) -> Template {
        let is_routed = self.workload.profile == Profile::Routed;
        // The circuit's VLAN does not cross a VXLAN tunnel (RFC 8365 §5.1).
        if self.transport == Transport::Vxlan && self.workload.vlans.is_some() && !is_routed {
            frame.headers.drain(12..16);
            frame.length -= 4;
        }
        let length = frame.length as u16;
        let ipv6 = |length: u16, next_header, destination: Ipv6Addr| {
            let (word, length) = ((6 << 28 | entropy).to_be_bytes(), length.to_be_bytes());
            let (source, destination) = (from.ipv6().octets(), destination.octets());
            [&[0x86, 0xdd][..], &word, &length, &[next_header, 64], &source, &destination].concat()
        };
        let in_udp = |port, header: &[u8]| {
            let length = 8 + header.len() as u16 + length;
            let source_port = 0xc000 | entropy as u16;
            if self.is_over_ipv6() {
                let udp = [source_port, port, length, 0].map(u16::to_be_bytes);
                let ip = ipv6(length, 17, to.node.ipv6());
                return [&ip, udp.as_flattened(), header].concat();
            }
            let addresses = [from, to.node].map(|node| node.ipv4().octets());
            let ip_udp = ip_and_udp(20 + length, addresses, [source_port, port]);
            [&[8, 0], &ip_udp[..], header].concat()
        };
        let control_word = if is_routed { &[][..] } else { &CONTROL_WORD };
        let service_label = [&stack_entry(to.label(), true), control_word].concat();
        let tunnel = match self.transport {
            Transport::Srv6 => ipv6(length, if is_routed { 4 } else { 143 }, to.sid()),
            Transport::Vxlan => {
                in_udp(VXLAN_PORT, &[[8, 0, 0, 0], (to.label() << 8).to_be_bytes()].concat())
            }
            Transport::Mpls => {
                let transport_label = stack_entry(to.node.transport_label(), false);
                [&[0x88, 0x47][..], &transport_label, &service_label].concat()
            }
            Transport::MplsUdp => in_udp(MPLS_PORT, &service_label),
        };
        let macs =
            if from == Node::Tested { [ROUTER_MAC, PORT_MAC] } else { [PORT_MAC, ROUTER_MAC] };
        frame.length += 12 + tunnel.len();
        frame.headers = [macs.as_flattened(), &tunnel, &frame.headers].concat();
        frame
    }
}

fn stack_entry(label: u32, is_bottom: bool) -> [u8; 4] {
    (label << 12 | u32::from(is_bottom) << 8 | 64).to_be_bytes()
}

impl Template {
    /// Whether `frame` is this one in every byte, except what a PE is free to choose in a tunnel's
    /// headers: the entropy, the TTLs and the IPv4 identification.
    pub fn matches(&self, frame: &[u8]) -> bool {
        has_right_checksum(frame) && without_choices(frame.into()) == without_choices(self.frame())
    }
}

/// Only an outer IPv4 header has one.
fn has_right_checksum(frame: &[u8]) -> bool {
    let Some([8, 0, packet @ ..]) = frame.get(12..) else { return true };
    Ipv4Header::from_slice(packet)
        .is_ok_and(|(ip, _)| ip.header_checksum == ip.calc_header_checksum())
}

fn without_choices(mut frame: Vec<u8>) -> Vec<u8> {
    let word = |at: usize| frame.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
    let free_bytes: &[usize] = match (word(12), word(36)) {
        (Some(0x86dd), _) if word(56) == Some(VXLAN_PORT) => &[16, 17, 21, 54, 55],
        (Some(0x86dd), _) => &[16, 17, 21],
        (Some(0x8847), _) => &[17, 21],
        (Some(0x0800), Some(VXLAN_PORT)) => &[18, 19, 22, 24, 25, 34, 35],
        (Some(0x0800), Some(MPLS_PORT)) => &[18, 19, 22, 24, 25, 34, 35, 45],
        _ => &[],
    };
    for &at in free_bytes {
        frame.get_mut(at).into_iter().for_each(|byte| *byte = 0);
    }
    // The flow label begins in the middle of a byte.
    if let Some([0x86, 0xdd, _, class_and_label, ..]) = frame.get_mut(12..) {
        *class_and_label &= 0xf0;
    }
    frame
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Profile, Workload};

    #[test]
    fn a_frame_matches_whatever_its_entropy_but_not_with_another_label() {
        let all = [Transport::Srv6, Transport::Vxlan, Transport::Mpls, Transport::MplsUdp];
        let works @ [first, ..] = all.map(|it| Workload::new(Profile::HEncaps).over(it));
        for work in works.into_iter().chain([first.over_vxlan6()]) {
            let expected = work.output().next().unwrap();
            let sent = |is_reroute| {
                let to = Target { node: Node::Remote, service: 0, is_reroute };
                work.encapsulate(work.input().next().unwrap(), Node::Tested, to, 0xa_bcde).frame()
            };
            assert!(expected.matches(&sent(false)) && !expected.matches(&sent(true)), "{work:?}");
        }
    }
}
