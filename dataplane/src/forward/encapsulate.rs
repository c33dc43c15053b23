//! The way into the core, on any transport: the choice of a path, and its outer headers.

use std::hint::cold_path;

use super::{
    Forwarder, Outcome, prepared::Known, route::pick_live, srv6::pushed_outer, transmit::Sent,
};
use crate::{
    encap::{Labelled, Transport},
    packet::{DropReason, Packet},
    tables::{DestinationId, Headers, NextHop, Prepared, Tunnel},
    wire::{class::Marks, ethernet, flow::FlowLabel, ipv6::ETHERNET, labelled},
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(super) fn paths(&self, destination: DestinationId) -> &'a [Tunnel] {
        self.tables.destinations.get(destination).map_or(&[], |paths| paths)
    }

    /// Sends the frame down the one path that its flow hashes to.
    #[inline(always)]
    pub(super) fn send_to(&mut self, paths: &[Tunnel], frame: P) -> Outcome {
        match paths {
            [only] => self.encapsulate_as(only, frame, Known::Nothing),
            _ => self.send_by_one_of(paths, frame),
        }
    }

    /// A PE that can be reached only by a detour is used if no other is left.
    #[inline(never)]
    pub(super) fn send_by_one_of(&mut self, paths: &[Tunnel], frame: P) -> Outcome {
        let flow = FlowLabel::of(frame.bytes());
        let live = pick_live(paths, flow, 0, |path| self.is_live(path, flow));
        let path = live.or_else(|| pick_live(paths, flow, 0, |path| path.route.is_some()));
        let reason = if paths.is_empty() { DropReason::NoRemote } else { DropReason::NoRoute };
        self.encapsulate(path.ok_or(reason)?, frame, flow)
    }

    #[inline(always)]
    pub(super) fn is_live(&self, tunnel: &Tunnel, flow: FlowLabel) -> bool {
        if tunnel.prepared.has_headers() && self.links.is_up(tunnel.prepared.port) {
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
        self.encapsulate_as(tunnel, frame, Known::Flow(flow))
    }

    /// Encapsulates a frame that may have come from the core, and then keeps its marks.
    #[inline(always)]
    pub(super) fn send_on(&mut self, tunnel: &Tunnel, frame: P, marks: Marks) -> Outcome {
        self.encapsulate_as(tunnel, frame, Known::Marks(marks))
    }

    #[inline(always)]
    fn encapsulate_as(&mut self, tunnel: &Tunnel, frame: P, known: Known) -> Outcome {
        match self.send_prepared(&tunnel.prepared, frame, known) {
            Ok(outcome) => outcome,
            Err(frame) => {
                cold_path();
                let known = known.resolved(frame.bytes());
                self.lend().encapsulate_in_full(tunnel, frame, known)
            }
        }
    }

    /// Encapsulates the IP packet in a frame, without the Ethernet header. `protocol` is its number
    /// in an IPv6 header.
    #[inline(always)]
    pub(super) fn encapsulate_packet(
        &mut self,
        tunnel: &Tunnel,
        mut frame: P,
        flow: FlowLabel,
        protocol: u8,
    ) -> Outcome {
        let prepared @ Prepared { port, headers, .. } = &tunnel.prepared;
        if let Headers::Srv6(outer) = headers
            && prepared.is_ready_for(frame.bytes().get(ethernet::HEADER_LEN..).unwrap_or_default())
            && self.links.is_up(*port)
        {
            frame.trim(ethernet::HEADER_LEN, usize::MAX);
            pushed_outer(&mut frame, outer, flow, None)?.next_header = protocol;
            return self.send(*port, frame, Sent::Tunneled);
        }
        self.lend().encapsulate_other_packet(tunnel, frame, flow, protocol)
    }

    #[inline(never)]
    fn encapsulate_other_packet(
        &mut self,
        tunnel: &Tunnel,
        mut frame: P,
        flow: FlowLabel,
        protocol: u8,
    ) -> Outcome {
        let class = self.class_of(tunnel, frame.bytes());
        frame.trim(ethernet::HEADER_LEN, usize::MAX);
        // MPLS does not name its payload, so its prepared headers suit a packet as they do a frame.
        if let Transport::Labelled(_) = tunnel.transport {
            match self.send_prepared(&tunnel.prepared, frame, Known::Flow(flow)) {
                Ok(outcome) => return outcome,
                Err(unsent) => frame = unsent,
            }
        }
        self.add_headers(tunnel, frame, flow, (class, protocol))
    }

    /// For a tunnel whose headers are not complete, or whose only next hop cannot take this frame.
    #[inline(never)]
    fn encapsulate_in_full(
        &mut self,
        tunnel: &Tunnel,
        frame: P,
        (flow, class): (FlowLabel, Option<u8>),
    ) -> Outcome {
        let class = class.unwrap_or_else(|| self.class_of(tunnel, frame.bytes()));
        self.add_headers(tunnel, frame, flow, (class, ETHERNET))
    }

    fn class_of(&self, tunnel: &Tunnel, frame: &[u8]) -> u8 {
        self.tables
            .treatments
            .get(tunnel.treatment)
            .map_or(0, |found| found.treatment.class.of(frame))
    }

    #[inline(always)]
    fn add_headers(
        &mut self,
        tunnel: &Tunnel,
        mut frame: P,
        flow: FlowLabel,
        (class, protocol): (u8, u8),
    ) -> Outcome {
        match tunnel.transport {
            Transport::Srv6(sid) => self.h_encaps((tunnel, sid), frame, flow, (class, protocol)),
            Transport::Labelled(to) => {
                let next_hop = self.next_hop_to(tunnel, &to, flow)?;
                let way = next_hop.departure(&self.tables.node, flow, class);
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
