//! The traffic that `sidestep gen` and the benchmarks send, and what a PE must make of it.

mod config;
mod tunnel;

use std::{fmt, net::Ipv4Addr, str::FromStr};

use etherparse::{IpNumber, Ipv4Header, UdpHeader};
use serde::Serialize;
use tunnel::{Node, Target};

use crate::{Service, Transport};

/// Which path through a PE the frames take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Profile {
    /// From the core to a VPWS circuit
    EndDx2,
    /// The same, by the circuit's Reroute SID
    ArgFr2,
    /// From the core to a circuit that is down, and so back to the core
    Reroute,
    /// From a VPWS circuit to the core
    HEncaps,
    /// From the core to the hosts of a bridge
    EndDt2u,
    /// From a bridge's circuit to its hosts beyond the core
    BridgeHEncaps,
    /// From a gateway's circuit, through its VRF, to prefixes beyond the core
    Routed,
}

/// Of the customer's frames, without the FCS and any VLAN tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Bytes(u16),
    Imix,
}

impl Size {
    /// Seven short frames, four of middle length and a long one.
    const IMIX: [u16; 12] = [60, 590, 60, 60, 590, 60, 1514, 60, 590, 60, 60, 590];

    fn cycle(&self) -> &[u16] {
        match self {
            Self::Bytes(bytes) => std::slice::from_ref(bytes),
            Self::Imix => &Self::IMIX,
        }
    }

    pub fn longest(self) -> u16 {
        self.cycle().iter().fold(0, |longest, &bytes| bytes.max(longest))
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(bytes @ 60..=9014) => Ok(Self::Bytes(bytes)),
            _ if text.eq_ignore_ascii_case("imix") => Ok(Self::Imix),
            _ => Err("give a number of bytes from 60 to 9014, or `imix`"),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(out, "{bytes} bytes"),
            Self::Imix => out.write_str("IMIX"),
        }
    }
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Workload {
    /// Which path through the PE the frames take
    #[arg(long, default_value = "end-dx2")]
    pub profile: Profile,
    /// The customer's frames, without FCS and VLAN tag: 60 to 9014, or `imix`
    #[arg(long, value_name = "BYTES", default_value = "60")]
    pub size: Size,
    /// The least number of flows
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=64_000))]
    pub flows: u32,
    /// Spread the frames over so many services, on VLANs 1 and up [default: one, untagged]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4094))]
    pub vlans: Option<u16>,
    /// Spread the frames over so many destination MACs, or with `routed` over so many prefixes
    #[arg(long, visible_alias = "prefixes", value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4_000_000))]
    pub macs: u32,
}

/// A workload, with the transport and the kind of service that carry it.
#[derive(Clone, Copy, Debug, clap::Args)]
#[non_exhaustive]
pub struct TunneledWorkload {
    #[command(flatten)]
    pub workload: Workload,
    /// The tunnels between the PEs. All but SRv6 run over IPv4
    #[arg(long, default_value = "srv6")]
    pub transport: Transport,
    /// Use a bridge where the profile has a VPWS. VXLAN always does
    #[arg(long)]
    bridge: bool,
    /// VXLAN runs over IPv6.
    #[arg(skip)]
    vxlan6: bool,
}

/// A frame, as its headers and the length to which zeros fill it.
pub struct Template {
    pub headers: Vec<u8>,
    pub length: usize,
    /// Below `Workload::flow_count`.
    pub flow: usize,
}

impl Template {
    pub fn frame(&self) -> Vec<u8> {
        let mut frame = self.headers.clone();
        frame.resize(self.length, 0);
        frame
    }
}

const PORT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];
const SENDER_MAC: [u8; 6] = [2, 0xaa, 0, 0, 0, 1];
/// The gateway's MAC is the default one. The two others are Router's MACs, for VXLAN.
const GATEWAY_MAC: [u8; 6] = crate::Subnet::GATEWAY_MAC;
const OWN_VRF_MAC: [u8; 6] = [2, 0xbb, 0, 0, 0, 1];
const REMOTE_VRF_MAC: [u8; 6] = [2, 0xbb, 0, 0, 0, 3];
/// From RFC 2544's range.
const CUSTOMER_ADDRESSES: [[u8; 4]; 2] = [[198, 18, 0, 1], [198, 19, 0, 1]];

impl Workload {
    pub const fn new(profile: Profile) -> Self {
        Self { profile, size: Size::Bytes(60), flows: 1024, vlans: None, macs: 1 }
    }

    /// The MAC of a customer's host.
    pub fn host(number: u32) -> [u8; 6] {
        let [a, b, c, d] = number.to_be_bytes();
        [2, 0xcd, a, b, c, d]
    }

    /// The first address of a routed prefix. They are /24s, scattered over 16.0.0.0 to 125.255.255.0.
    pub fn prefix(number: u32) -> Ipv4Addr {
        const BLOCKS: u64 = 110 << 16;
        Ipv4Addr::from_bits((16 << 24) + ((u64::from(number) * 1_000_003 % BLOCKS) as u32) * 256)
    }

    fn services(&self) -> u16 {
        self.vlans.unwrap_or(1)
    }

    /// Host N is in service N, modulo their number. So each service has at least one.
    fn hosts(&self) -> u32 {
        self.macs.max(self.services().into())
    }

    /// Each host has a flow of its own.
    pub fn flow_count(&self) -> usize {
        self.flows.max(self.hosts()) as usize
    }

    /// The same work on another transport.
    pub const fn over(self, transport: Transport) -> TunneledWorkload {
        TunneledWorkload { workload: self, transport, bridge: false, vxlan6: false }
    }

    /// The frames to send on SRv6, over and over.
    pub fn input(&self) -> impl Iterator<Item = Template> {
        self.over(Transport::Srv6).input()
    }

    /// What a PE makes of each input, but for the flow label, which it is free to choose.
    pub fn output(&self) -> impl Iterator<Item = Template> {
        self.over(Transport::Srv6).output()
    }

    /// The config of a PE on SRv6: see [`TunneledWorkload::pe_config`].
    pub fn pe_config(&self, devices: [&str; 2]) -> String {
        self.over(Transport::Srv6).pe_config(devices)
    }

    /// UDP frames with their services, in an order that is random and always the same.
    fn customer(self) -> impl Iterator<Item = (u16, Template)> {
        let sizes = self.size.cycle().to_vec();
        let mut flows: Vec<u32> = (0..self.flow_count() as u32).collect();
        fastrand::Rng::with_seed(0).shuffle(&mut flows);
        let count = flows.len().next_multiple_of(sizes.len());
        let frames = flows.into_iter().cycle().zip(sizes.into_iter().cycle()).take(count);
        frames.map(move |(flow, size)| {
            let host = flow % self.hosts();
            let service = (host % u32::from(self.services())) as u16;
            let tag = self.vlans.map(|_| (0x8100 << 16 | u32::from(service + 1)).to_be_bytes());
            let tag = tag.as_ref().map_or(&[][..], |tag| tag);
            let ([source, mut destination], mut mac) = (CUSTOMER_ADDRESSES, Self::host(host));
            if self.profile == Profile::Routed {
                (destination, mac) =
                    ((Self::prefix(host).to_bits() + 1).to_be_bytes(), GATEWAY_MAC);
            }
            let ip_udp = ip_and_udp(
                size - 14,
                [source, destination],
                [(1024 + flow % self.flows) as u16, 9],
            );
            let headers = [&mac[..], &SENDER_MAC, tag, &[8, 0], &ip_udp].concat();
            let length = usize::from(size) + tag.len();
            (service, Template { headers, length, flow: flow as usize })
        })
    }
}

impl From<Workload> for TunneledWorkload {
    fn from(workload: Workload) -> Self {
        workload.over(Transport::Srv6)
    }
}

impl TunneledWorkload {
    /// The same path through a bridge, if the profile has a VPWS.
    pub const fn bridged(self) -> Self {
        Self { bridge: true, ..self }
    }

    /// The same work on VXLAN over IPv6.
    pub const fn over_vxlan6(self) -> Self {
        Self { transport: Transport::Vxlan, vxlan6: true, ..self }
    }

    fn is_over_ipv6(self) -> bool {
        self.transport == Transport::Srv6 || self.transport == Transport::Vxlan && self.vxlan6
    }

    pub fn service(self) -> Service {
        let is_for_bridges = matches!(
            self.workload.profile,
            Profile::EndDt2u | Profile::BridgeHEncaps | Profile::Routed
        );
        if is_for_bridges || self.bridge || self.transport == Transport::Vxlan {
            Service::Bridge
        } else {
            Service::Vpws
        }
    }

    /// The frames to send, over and over.
    pub fn input(self) -> impl Iterator<Item = Template> {
        self.workload.customer().map(move |(service, frame)| {
            let (from, is_reroute) = match self.workload.profile {
                Profile::HEncaps | Profile::BridgeHEncaps | Profile::Routed => return frame,
                // A redirect VNI is accepted only from the segment's other PE.
                Profile::ArgFr2 if self.transport == Transport::Vxlan => (Node::Peer, true),
                Profile::ArgFr2 => (Node::Remote, true),
                Profile::EndDx2 | Profile::Reroute | Profile::EndDt2u => (Node::Remote, false),
            };
            // Each flow has its own entropy, as an ingress PE gives it (RFC 8986 §7, RFC 7348 §5).
            let entropy = 1 + frame.flow as u32 % 0xf_ffff;
            self.encapsulate(
                frame,
                from,
                Target { node: Node::Tested, service, is_reroute },
                entropy,
            )
        })
    }

    /// What a PE makes of each input. Compare a frame with it by [`Template::matches`].
    pub fn output(self) -> impl Iterator<Item = Template> {
        self.workload.customer().map(move |(service, mut frame)| {
            let (node, is_reroute) = match self.workload.profile {
                Profile::Reroute => (Node::Peer, true),
                Profile::HEncaps | Profile::BridgeHEncaps => (Node::Remote, false),
                Profile::Routed => {
                    frame = self.route(frame);
                    (Node::Remote, false)
                }
                Profile::EndDx2 | Profile::ArgFr2 | Profile::EndDt2u => return frame,
            };
            self.encapsulate(frame, Node::Tested, Target { node, service, is_reroute }, 0)
        })
    }
}

/// The addresses and the ports are each a source and a destination. There is no UDP checksum, so
/// that the payload may change.
fn ip_and_udp(
    total_len: u16,
    [source, destination]: [[u8; 4]; 2],
    [source_port, destination_port]: [u16; 2],
) -> Vec<u8> {
    let mut ip = Ipv4Header {
        total_len,
        time_to_live: 64,
        protocol: IpNumber::UDP,
        source,
        destination,
        ..Ipv4Header::default()
    };
    ip.header_checksum = ip.calc_header_checksum();
    let udp = UdpHeader { source_port, destination_port, length: total_len - 20, checksum: 0 };
    [&ip.to_bytes()[..], &udp.to_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use etherparse::SlicedPacket;

    use super::*;

    #[test]
    fn imix_is_seven_to_four_to_one_however_few_the_flows() {
        let workload = Workload { size: Size::Imix, flows: 1, ..Workload::new(Profile::HEncaps) };
        let count = |length| workload.input().filter(|frame| frame.length == length).count();
        assert_eq!([60, 590, 1514].map(count), [7, 4, 1]);
    }

    #[test]
    fn every_mac_and_vlan_gets_well_formed_frames() {
        let workload = Workload { vlans: Some(7), macs: 2000, ..Workload::new(Profile::EndDt2u) };
        let frames: Vec<_> = workload.output().map(|template| template.frame()).collect();
        let distinct =
            |from, to| HashSet::<&[u8]>::from_iter(frames.iter().map(|frame| &frame[from..to]));
        assert_eq!((distinct(0, 6).len(), distinct(12, 16).len()), (2000, 7));
        for frame in &frames {
            assert!(SlicedPacket::from_ethernet(frame).unwrap().transport.is_some());
        }
    }
}
