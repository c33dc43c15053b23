//! The way to one remote SID, VNI or label.

use std::net::Ipv6Addr;

use super::{Class, NextHop, Node, PortId, RouteId, Routes, Treatment};
use crate::{
    address,
    encap::{Encap, Kind, Labelled, Transport, TreatmentId},
    wire::{
        class, ethernet,
        flow::FlowLabel,
        ipv6::{self, Outer},
        labelled::Departure,
        template,
    },
};

/// A remote end, with the longest route to it already found.
#[derive(Clone, Copy)]
pub(crate) struct Tunnel {
    pub prepared: Prepared,
    pub transport: Transport,
    pub route: Option<RouteId>,
    pub treatment: TreatmentId,
}

/// If a tunnel's route has one next hop, as most do, this one cache line has all that a frame needs
/// to go there.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Prepared {
    pub port: PortId,
    /// The longest frame that fits that port once it has the `headers`. Zero if there are none.
    longest_frame: u16,
    pub headers: Headers,
}

const _: () = assert!(size_of::<Option<Prepared>>() == 64);

/// Outer headers that lack only the flow's hash and the lengths.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Headers {
    Srv6(Outer),
    UsualUdp4(template::UsualUdp4, Tags),
    /// With the number of transport labels, and the route that they are from.
    Mpls(template::Mpls, u8, Option<RouteId>),
    /// For a node that also puts the flow's hash in its source address.
    Srv6WithEntropy(Outer),
    Udp4(template::Udp4),
    Vxlan6(template::Vxlan6, Tags),
    /// Frames differ in more than their flow, or the headers are unusual.
    None,
}

/// Whether a frame crosses the core with its VLAN tag.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tags {
    Kept,
    Removed,
}

impl Prepared {
    const NONE: Self = Self { port: PortId(0), longest_frame: 0, headers: Headers::None };

    /// Returns whether there are `headers`, and they leave room for this frame.
    #[inline(always)]
    pub fn is_ready_for(&self, frame: &[u8]) -> bool {
        frame.len() <= usize::from(self.longest_frame)
    }

    #[inline(always)]
    pub fn has_headers(&self) -> bool {
        self.longest_frame != 0
    }
}

impl Tunnel {
    pub fn new(encap: Encap, treatment: &Treatment, node: &Node, routes: &Routes) -> Self {
        let (transport, route) =
            (encap.transport, routes.longest_match(encap.endpoint().to_bits()));
        let next_hops = match transport {
            Transport::Labelled(to) if to.is_label_switched() => routes.mpls_next_hops(route),
            _ => routes.get(route).map_or(&[][..], |route| &route.next_hops),
        };
        let prepare = || {
            let ([hop], Class::Fixed(dscp), []) =
                (next_hops, &treatment.class, &treatment.lists[..])
            else {
                return None;
            };
            let (headers, overhead) = match transport {
                Transport::Srv6(sid) => (srv6_headers(sid, hop, dscp << 2, node), ipv6::HEADER_LEN),
                Transport::Labelled(to) => labelled_headers(&to, (hop, route), dscp << 2, node)?,
            };
            let longest_frame = hop.mtu.checked_sub(overhead as u16)?;
            Some(Prepared { port: hop.port, longest_frame, headers })
        };
        let prepared = prepare().unwrap_or(Prepared::NONE);
        Self { prepared, transport, route, treatment: encap.treatment }
    }

    pub fn is_label_switched(&self) -> bool {
        matches!(&self.transport, Transport::Labelled(to) if to.is_label_switched())
    }

    pub fn encap(&self) -> Encap {
        Encap::by(self.transport)
    }
}

fn srv6_headers(sid: Ipv6Addr, hop: &NextHop, class: u8, node: &Node) -> Headers {
    let outer =
        Outer { first_word: class::first_word(class), destination: sid.octets(), ..hop.outer };
    if node.entropy_bits == 0 { Headers::Srv6(outer) } else { Headers::Srv6WithEntropy(outer) }
}

/// Also returns their length after the Ethernet header.
fn labelled_headers(
    to: &Labelled,
    (hop, route): (&NextHop, Option<RouteId>),
    class: u8,
    node: &Node,
) -> Option<(Headers, usize)> {
    let way = hop.departure(node, FlowLabel::NONE, class);
    let (bytes, is_vxlan) = (template::headers(to, way)?, to.kind == Kind::Vxlan);
    let tags = if is_vxlan && !to.framing.keeps_tags { Tags::Removed } else { Tags::Kept };
    let headers = if to.is_label_switched() {
        Headers::Mpls(template::Mpls::new(&bytes, to)?, way.labels.len() as u8, route)
    } else if address::is_ipv4(to.pe) {
        let headers = template::Udp4::new(&bytes, to)?.without_length();
        headers.as_usual().map_or(Headers::Udp4(headers), |usual| Headers::UsualUdp4(usual, tags))
    } else if is_vxlan && !to.framing.udp6_checksum {
        Headers::Vxlan6(template::Vxlan6::new(&bytes)?, tags)
    } else {
        return None;
    };
    Some((headers, bytes.len() - ethernet::HEADER_LEN))
}

impl NextHop {
    pub fn departure<'a>(&'a self, node: &'a Node, flow: FlowLabel, class: u8) -> Departure<'a> {
        let ((source, next_hop), labels) = (self.macs(), self.stack.labels());
        Departure { from: &node.addresses, source, next_hop, labels, class, flow }
    }
}
