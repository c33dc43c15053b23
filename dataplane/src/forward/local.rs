//! What the node answers itself, unless the kernel does: ping, neighbour discovery and ICMPv6 errors.
//!
//! A reply goes back to the neighbour that the packet came from, so it needs no route.

use std::{net::Ipv6Addr, time::Duration};

use super::{Forwarder, Ingress, Outcome, liveness, srv6::Arrival, transmit::Sent};
use crate::{
    channel::mailbox::{Exit, Report},
    packet::{DropReason, Packet},
    tables::{CorePort, Port, PortId},
    wire::{
        class::Marks,
        ethernet,
        icmpv6::{self, Problem},
        ip::{Envelope, UDP},
        ipv6::{ICMPV6, NO_NEXT_HEADER, Outer, UpperLayer},
        nd,
    },
};

/// The limit on ICMPv6 errors that RFC 4443 §2.4 (f) suggests.
pub(super) const ERROR_INTERVAL: Duration = Duration::from_millis(100);

impl<P: Packet> Forwarder<'_, P> {
    /// Handles an IPv6 packet that is for none of our SIDs, and is not to be forwarded.
    #[cold]
    pub(super) fn receive_for_node(
        &mut self,
        ingress @ (port_id, port): Ingress,
        packet: P,
    ) -> Outcome {
        let (outer, _) = Outer::parse(packet.bytes())?;
        let is_to_port = outer.ethernet.destination == port.mac;
        if !is_to_port && !outer.ethernet.destination.is_group() {
            return Err(DropReason::NotForUs);
        }
        if self.is_for_kernel(port_id, packet.bytes()) {
            return self.punt(ingress, packet);
        }
        if !self.listens_to(port, outer.destination()) {
            return Err(DropReason::NotForUs);
        }
        let arrival = Arrival::new(ingress, packet)?;
        let (upper_layer, envelope) = (arrival.upper_layer, Envelope::of(arrival.packet.bytes())?);
        let datagram = upper_layer.of(arrival.packet.bytes());
        let is_udp = upper_layer.protocol == UDP;
        match upper_layer.objection {
            Some(objection) => self.refuse(arrival, objection.verdict(false)),
            None if is_udp && is_to_port && self.is_for_tunnel(&envelope, datagram) => {
                let place = ethernet::HEADER_LEN + upper_layer.start
                    ..ethernet::HEADER_LEN + upper_layer.end;
                let header = (envelope, arrival.marks.class_byte());
                self.receive_unusual_tunnel(ingress, header, place, arrival.packet)
            }
            None if is_udp && self.tables.node.runs_bfd && liveness::is_meant(datagram) => {
                self.receive_liveness(port_id, &envelope, datagram)
            }
            None => {
                self.upper_layer(arrival, Problem::unrecognized_next_header(upper_layer.named_at))
            }
        }
    }

    /// Handles a packet for a SID whose payload is not Ethernet (RFC 8986 §4.1.1). ICMPv6 is
    /// allowed, so that a SID can be pinged.
    #[cold]
    pub(super) fn upper_layer_at_sid(&mut self, arrival: Arrival<P>) -> Outcome {
        if arrival.upper_layer.protocol == NO_NEXT_HEADER {
            return Err(DropReason::NoNextHeader);
        }
        let problem = Problem::sr_upper_layer(arrival.upper_layer.start);
        self.upper_layer(arrival, problem)
    }

    fn upper_layer(&mut self, arrival: Arrival<P>, otherwise: Problem) -> Outcome {
        match arrival.upper_layer.protocol {
            ICMPV6 => self.icmpv6(arrival),
            NO_NEXT_HEADER => Err(DropReason::UpperLayer),
            _ => self.refuse(arrival, (DropReason::UpperLayer, Some(otherwise))),
        }
    }

    /// Returns whether a global address is the node's, a core port's or the kernel's.
    pub(super) fn is_own_address(&self, address: Ipv6Addr) -> bool {
        let mut ports =
            (0..self.outboxes.len()).filter_map(|id| self.tables.ports.get(PortId(id as u8)));
        self.tables.node.has_address(address)
            || self.tables.is_kernel_address(address)
            || ports
                .any(|port| matches!(port, Port::Core(core, _) if core.address == Some(address)))
    }

    fn listens_to(&self, port: &CorePort, address: Ipv6Addr) -> bool {
        self.is_own_address(address)
            || nd::is_all_nodes(address)
            || addresses(port).any(|own| address == own || address == nd::solicited_node(own))
    }

    fn icmpv6(&mut self, arrival: Arrival<P>) -> Outcome {
        let outer = *Outer::parse(arrival.packet.bytes())?.0;
        let message = arrival.upper_layer.of(arrival.packet.bytes());
        if message.len() < 8 || !icmpv6::checksum_is_right(&outer, message) {
            return Err(DropReason::BadIcmp);
        }
        match message.first() {
            Some(&icmpv6::ECHO_REQUEST) if has_one_sender(&outer) => self.echo(&outer, arrival),
            Some(&kind @ (nd::SOLICITATION | nd::ADVERTISEMENT)) => {
                let message = nd::Message::parse(&outer, message).ok_or(DropReason::BadIcmp)?;
                self.neighbor_discovery(kind, &outer, message, arrival)
            }
            _ => self.receive_refusal(arrival.port_id, &outer.envelope(), icmpv6::quote(message)),
        }
    }

    fn echo(&mut self, request: &Outer, arrival: Arrival<P>) -> Outcome {
        let Arrival { mut packet, port_id, port, upper_layer, .. } = arrival;
        let source = if request.destination().is_multicast() {
            port.link_local()
        } else {
            request.destination()
        };
        icmpv6::echo(&mut packet, upper_layer, (port.mac, source))?;
        if !ethernet::fits(packet.bytes(), port.mtu) {
            return Err(DropReason::Mtu);
        }
        self.send(port_id, packet, Sent::Local)
    }

    fn neighbor_discovery(
        &mut self,
        kind: u8,
        outer: &Outer,
        message: nd::Message,
        arrival: Arrival<P>,
    ) -> Outcome {
        let is_solicitation = kind == nd::SOLICITATION;
        // With a host interface, only the kernel answers.
        let is_ours = addresses(arrival.port).any(|own| own == message.target)
            && !self.tables.host.ports.contains(arrival.port_id);
        if is_solicitation && !is_ours {
            return Err(DropReason::NotForUs);
        }
        let mac = message.mac.unwrap_or(outer.ethernet.source);
        if !mac.is_station() || outer.source().is_multicast() {
            return Err(DropReason::BadIcmp);
        }
        let address = if is_solicitation { outer.source() } else { message.target };
        if !address.is_unspecified() {
            self.reporter
                .report(Report::Neighbor { port: arrival.port_id, address, mac }, self.now);
        }
        if is_solicitation {
            self.answer(
                &arrival,
                &nd::advertisement((arrival.port.mac, message.target), (mac, address), true),
            );
        }
        self.counters.consumed.add(1);
        Ok(())
    }

    /// Drops the packet, and tells its sender of the problem where RFC 4443 §2.4 allows.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        arrival: Arrival<P>,
        (reason, problem): (DropReason, Option<Problem>),
    ) -> Outcome {
        let (frame, upper_layer) = (arrival.packet.bytes(), arrival.upper_layer);
        let (outer, _) = Outer::parse(frame)?;
        if let Some(problem) = problem
            && has_one_sender(outer)
            && outer.ethernet.destination == arrival.port.mac
            && !outer.destination().is_multicast()
            && (upper_layer.protocol != ICMPV6 || icmpv6::may_cause_error(upper_layer.of(frame)))
            && self.icmp_errors.take(ERROR_INTERVAL, self.now)
        {
            let node = Some(self.tables.node.addresses.ipv6).filter(|node| !node.is_unspecified());
            let node = node.or(arrival.port.address).unwrap_or(arrival.port.link_local());
            let source = if problem.is_at_destination() { outer.destination() } else { node };
            let reply = Outer::new((arrival.port.mac, source), outer.sender(), ICMPV6);
            let invoking = UpperLayer { start: 0, ..upper_layer }.of(frame);
            self.answer(&arrival, &problem.frame(reply, invoking));
        }
        Err(reason)
    }

    fn answer(&mut self, arrival: &Arrival<P>, frame: &[u8]) {
        self.send_own(Exit::Port(arrival.port_id), arrival.packet.sibling(frame));
    }

    /// Sends a frame that this node wrote, if there was a buffer for it.
    pub fn send_own(&mut self, exit: Exit, packet: Option<P>) {
        self.counters.created.add(1);
        let outcome = packet.ok_or(DropReason::NoBuffer).and_then(|packet| match exit {
            Exit::Port(port) => self.send(port, packet, Sent::Local),
            Exit::Circuit(id) => self.transmit(self.circuit(id)?, packet, |_, _| Sent::Local),
            Exit::Backup(id) => self.reroute(self.circuit(id)?, packet, Marks::none()),
        });
        self.counters.settle(outcome);
    }
}

fn addresses(port: &CorePort) -> impl Iterator<Item = Ipv6Addr> {
    port.address.into_iter().chain([port.link_local()])
}

fn has_one_sender(outer: &Outer) -> bool {
    let (mac, address) = outer.sender();
    mac.is_station() && !address.is_multicast() && !address.is_unspecified()
}
