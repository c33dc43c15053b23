//! Reads the VXLAN or MPLS headers of a traced packet, for a person.

use std::{fmt, net::IpAddr};

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};

use crate::encap::{Label, Transport};

const MPLS: EtherType = EtherType(0x8847);
const VXLAN_PORT: u16 = 4789;
const MPLS_PORT: u16 = 6635;
/// More than any packet that a PE takes has.
const MAX_LABELS: usize = 24;

pub(super) struct Tunnel<'a> {
    transport: Transport,
    /// The VNI, or the label stack from the top down.
    pub labels: Vec<Label>,
    pub payload: &'a [u8],
}

pub(super) fn addresses(net: &LaxNetSlice) -> Option<(IpAddr, IpAddr)> {
    match net {
        LaxNetSlice::Ipv4(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        LaxNetSlice::Ipv6(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        LaxNetSlice::Arp(_) => None,
    }
}

impl<'a> Tunnel<'a> {
    /// The frame may be cut off after its outer headers.
    pub fn read(frame: &'a [u8]) -> Option<Self> {
        let sliced = LaxSlicedPacket::from_ethernet(frame).ok()?;
        match (&sliced.transport, sliced.ether_payload()) {
            (Some(TransportSlice::Udp(udp)), _) if udp.destination_port() == VXLAN_PORT => {
                let (&[_, _, _, _, a, b, c, _], payload) = udp.payload().split_first_chunk()?;
                let labels = vec![Label::Vni(u32::from_be_bytes([0, a, b, c]))];
                Some(Self { transport: Transport::Vxlan, labels, payload })
            }
            (Some(TransportSlice::Udp(udp)), _) if udp.destination_port() == MPLS_PORT => {
                Some(Self::with_stack(Transport::MplsUdp, udp.payload()))
            }
            (None, Some(ether)) if ether.ether_type == MPLS => {
                Some(Self::with_stack(Transport::Mpls, ether.payload))
            }
            _ => None,
        }
    }

    fn with_stack(transport: Transport, mut payload: &'a [u8]) -> Self {
        let mut labels = Vec::new();
        while let Some((&entry, rest)) =
            payload.split_first_chunk().filter(|_| labels.len() < MAX_LABELS)
        {
            let entry = u32::from_be_bytes(entry);
            labels.push(Label::Mpls(entry >> 12));
            payload = rest;
            if entry & 0x100 != 0 {
                break;
            }
        }
        Self { transport, labels, payload }
    }
}

impl fmt::Display for Tunnel<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let numbers = self.labels.iter().filter_map(|label| Some(label.number()?.to_string()));
        let numbers = Vec::from_iter(numbers).join(", ");
        let plural = if self.labels.len() == 1 { "" } else { "s" };
        match self.transport {
            Transport::Vxlan => write!(out, "VXLAN with VNI {numbers}"),
            Transport::MplsUdp => write!(out, "MPLS in UDP with label{plural} {numbers}"),
            Transport::Mpls | Transport::Srv6 => write!(out, "MPLS with label{plural} {numbers}"),
        }
    }
}
