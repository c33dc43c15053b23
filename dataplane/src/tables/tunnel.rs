//! The way to one remote SID, VNI or label.

use std::net::Ipv6Addr;

use zerocopy::FromZeros;

use super::{Class, NextHop, Node, PortId, RouteId, Routes, Treatment};
use crate::{
    encap::{Encap, Labelled, Transport, TreatmentId},
    wire::{
        Mac, class,
        ipv6::{self, Outer},
        labelled,
        mpls::Stack,
    },
};

/// A remote end, with the longest route to it already found. If that route has one next hop, as most
/// do, this one cache line also has all that a frame needs to go there.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Tunnel {
    /// The port of the only next hop.
    pub port: PortId,
    /// The longest frame that fits that port once it has the `headers`. Zero if those are not
    /// complete, because frames differ in more than their flow.
    longest_frame: u16,
    pub headers: Headers,
    pub route: Option<RouteId>,
    pub treatment: TreatmentId,
}

const _: () = assert!(size_of::<Option<super::Destination>>() == 64);

/// A tunnel's remote end, which is always set, and what is known ahead of the rest of its headers.
#[derive(Clone, Copy)]
pub(crate) enum Headers {
    /// It lacks only the flow label and the length.
    Srv6(Outer),
    /// The same, on a node that also puts the flow's hash in its source address.
    Srv6WithEntropy(Outer),
    Labelled(Labelled, SoleHop),
}

#[derive(Clone, Copy)]
pub(crate) struct SoleHop {
    pub source: Mac,
    pub next_hop: Mac,
    pub class: u8,
    pub stack: Stack<2>,
}

impl Tunnel {
    pub fn new(encap: Encap, treatment: &Treatment, node: &Node, routes: &Routes) -> Self {
        let route = routes.longest_match(encap.endpoint().to_bits());
        let next_hops = match encap.transport {
            Transport::Labelled(to) if to.is_label_switched() => routes.mpls_next_hops(route),
            _ => routes.get(route).map_or(&[][..], |route| &route.next_hops),
        };
        let sole = match (next_hops, treatment) {
            ([only], Treatment { class: Class::Fixed(dscp), lists, .. }) if lists.is_empty() => {
                Some((only, dscp << 2))
            }
            _ => None,
        };
        let (headers, overhead) = match encap.transport {
            Transport::Srv6(sid) => (srv6_headers(sid, sole, node), Some(ipv6::HEADER_LEN)),
            Transport::Labelled(to) => labelled_headers(to, sole),
        };
        let room = |(hop, _): (&NextHop, _)| hop.mtu.checked_sub(overhead? as u16);
        let (port, treatment) = (sole.map_or(PortId(0), |(hop, _)| hop.port), encap.treatment);
        Self { port, longest_frame: sole.and_then(room).unwrap_or(0), headers, route, treatment }
    }

    /// Returns whether the `headers` are complete, and leave room for this frame.
    #[inline(always)]
    pub fn is_ready_for(&self, frame: &[u8]) -> bool {
        frame.len() <= usize::from(self.longest_frame)
    }

    #[inline(always)]
    pub fn has_sole_hop(&self) -> bool {
        self.longest_frame != 0
    }

    pub fn transport(&self) -> Transport {
        match self.headers {
            Headers::Srv6(outer) | Headers::Srv6WithEntropy(outer) => {
                Transport::Srv6(outer.destination())
            }
            Headers::Labelled(to, _) => Transport::Labelled(to),
        }
    }

    pub fn is_label_switched(&self) -> bool {
        matches!(&self.headers, Headers::Labelled(to, _) if to.is_label_switched())
    }

    pub fn encap(&self) -> Encap {
        Encap::by(self.transport())
    }
}

fn srv6_headers(sid: Ipv6Addr, sole: Option<(&NextHop, u8)>, node: &Node) -> Headers {
    let prepare =
        |(hop, class): (&NextHop, _)| Outer { first_word: class::first_word(class), ..hop.outer };
    let outer = Outer { destination: sid.octets(), ..sole.map_or(Outer::new_zeroed(), prepare) };
    if node.entropy_bits == 0 { Headers::Srv6(outer) } else { Headers::Srv6WithEntropy(outer) }
}

/// Also returns the length of the headers, unless the route has more labels than fit here.
fn labelled_headers(to: Labelled, sole: Option<(&NextHop, u8)>) -> (Headers, Option<usize>) {
    let (macs, class) = sole.map(|(hop, class)| (hop.macs(), class)).unwrap_or_default();
    let labels =
        sole.filter(|_| to.is_label_switched()).map_or(&[][..], |(hop, _)| hop.stack.labels());
    let stack = Stack::new(labels.iter().copied());
    let hop =
        SoleHop { source: macs.0, next_hop: macs.1, class, stack: stack.unwrap_or(Stack::EMPTY) };
    (Headers::Labelled(to, hop), stack.map(|_| labelled::overhead(&to, labels.len())))
}
