//! The way into the core, on any transport: the choice of a path, and its outer headers.

use std::hint::cold_path;

use super::{
    Forwarder, Outcome,
    route::pick_live,
    srv6::{add_entropy, push_outer},
    transmit::Sent,
};
use crate::{
    encap::{Labelled, Transport},
    packet::{DropReason, Packet},
    tables::{DestinationId, Headers, NextHop, Node, Tunnel},
    wire::{
        class::Marks,
        flow::FlowLabel,
        labelled::{self, Departure},
    },
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(super) fn paths(&self, destination: DestinationId) -> &'a [Tunnel] {
        self.tables.destinations.get(destination).map_or(&[], |paths| paths)
    }

    /// Sends the frame down the one path that its flow hashes to.
    #[inline(always)]
    pub(super) fn send_to(&mut self, paths: &[Tunnel], frame: P) -> Outcome {
        let flow = FlowLabel::of(frame.bytes());
        match paths {
            [only] => self.encapsulate(only, frame, flow),
            _ => self.send_by_one_of(paths, frame, flow),
        }
    }

    /// A PE that can be reached only by a detour is used if no other is left.
    #[inline(never)]
    fn send_by_one_of(&mut self, paths: &[Tunnel], frame: P, flow: FlowLabel) -> Outcome {
        let live = pick_live(paths, flow, 0, |path| self.is_live(path, flow));
        let path = live.or_else(|| pick_live(paths, flow, 0, |path| path.route.is_some()));
        let reason = if paths.is_empty() { DropReason::NoRemote } else { DropReason::NoRoute };
        self.encapsulate(path.ok_or(reason)?, frame, flow)
    }

    #[inline(always)]
    fn is_live(&self, tunnel: &Tunnel, flow: FlowLabel) -> bool {
        if tunnel.has_sole_hop() && self.links.is_up(tunnel.port) {
            true
        } else if tunnel.is_label_switched() {
            self.mpls_next_hop(tunnel.route, flow).is_ok()
        } else {
            self.steer(tunnel, flow).is_some()
                || !self.is_strict(tunnel) && self.next_hop(tunnel.route, flow, 0).is_some()
        }
    }

    /// Encapsulates a frame with the class of its service.
    #[inline(always)]
    pub(super) fn encapsulate(&mut self, tunnel: &Tunnel, frame: P, flow: FlowLabel) -> Outcome {
        self.encapsulate_as(tunnel, frame, flow, None)
    }

    /// Encapsulates a frame that may have come from the core, and then keeps its marks.
    #[inline(always)]
    pub(super) fn send_on(&mut self, tunnel: &Tunnel, frame: P, marks: Marks) -> Outcome {
        let flow = marks.flow(frame.bytes());
        self.encapsulate_as(tunnel, frame, flow, marks.class())
    }

    #[inline(always)]
    fn encapsulate_as(
        &mut self,
        tunnel: &Tunnel,
        mut frame: P,
        flow: FlowLabel,
        class: Option<u8>,
    ) -> Outcome {
        if !tunnel.is_ready_for(frame.bytes()) || !self.links.is_up(tunnel.port) {
            cold_path();
            return self.lend().encapsulate_in_full(tunnel, frame, flow, class);
        }
        if let Headers::Srv6(outer) = &tunnel.headers {
            push_outer(&mut frame, outer, flow, class)?;
            return self.send(tunnel.port, frame, Sent::Tunneled);
        }
        let (packet, sent) = push_prepared(frame, tunnel, &self.tables.node, flow, class)?;
        self.send(tunnel.port, packet, sent)
    }

    /// For a tunnel whose headers are not complete, or whose only next hop cannot take this frame.
    #[inline(never)]
    fn encapsulate_in_full(
        &mut self,
        tunnel: &Tunnel,
        mut frame: P,
        flow: FlowLabel,
        class: Option<u8>,
    ) -> Outcome {
        let treatment = self.tables.treatments.get(tunnel.treatment).map(|found| &found.treatment);
        let class = class.or_else(|| Some(treatment?.class.of(frame.bytes()))).unwrap_or(0);
        match tunnel.transport() {
            Transport::Srv6(sid) => self.h_encaps_l2((tunnel, sid), frame, flow, class),
            Transport::Labelled(to) => {
                let next_hop = self.next_hop_to(tunnel, &to, flow)?;
                let way = departure(&self.tables.node, next_hop, flow, class);
                labelled::encapsulate(&mut frame, &to, way)?;
                self.send_by(next_hop, frame, Sent::to(tunnel, &to, way))
            }
        }
    }

    pub(super) fn next_hop_to(
        &mut self,
        tunnel: &Tunnel,
        to: &Labelled,
        flow: FlowLabel,
    ) -> Result<&'a NextHop, DropReason> {
        let (route, pe) = (tunnel.route, to.pe.to_bits());
        match to.is_label_switched() {
            true => self.mpls_next_hop(route, flow).map_err(|_| self.miss(route, pe)),
            false => self.own_next_hop(route, pe, flow),
        }
    }
}

pub(super) fn departure<'a>(
    node: &'a Node,
    hop: &'a NextHop,
    flow: FlowLabel,
    class: u8,
) -> Departure<'a> {
    let ((source, next_hop), labels) = (hop.macs(), hop.stack.labels());
    Departure { from: &node.addresses, source, next_hop, labels, class, flow }
}

/// Adds the headers of a tunnel that has them all. It is not inlined, since each of the many places
/// that encapsulate would get a copy of every transport.
#[inline(never)]
fn push_prepared<P: Packet>(
    mut frame: P,
    tunnel: &Tunnel,
    node: &Node,
    flow: FlowLabel,
    class: Option<u8>,
) -> Result<(P, Sent), DropReason> {
    match &tunnel.headers {
        Headers::Srv6(outer) | Headers::Srv6WithEntropy(outer) => {
            push_outer(&mut frame, outer, flow, class)?;
            add_entropy(&mut frame, flow, node.entropy_bits);
            Ok((frame, Sent::Tunneled))
        }
        Headers::Labelled(to, hop) => {
            let way = Departure {
                from: &node.addresses,
                source: hop.source,
                next_hop: hop.next_hop,
                labels: hop.stack.labels(),
                class: class.unwrap_or(hop.class),
                flow,
            };
            labelled::encapsulate(&mut frame, to, way)?;
            Ok((frame, Sent::to(tunnel, to, way)))
        }
    }
}
