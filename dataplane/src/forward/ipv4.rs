//! IPv4 and ARP on a core port, beside the tunnels: what the node answers itself, what is the
//! kernel's, and transit (RFC 1812).
//!
//! A reply goes back to the neighbour that the packet came from, so it needs no route.

use std::net::Ipv4Addr;

use super::{Forwarder, Ingress, Outcome, liveness, local::ERROR_INTERVAL, transmit::Sent};
use crate::{
    channel::mailbox::{Exit, Report},
    packet::{DropReason, Packet},
    tables::PortId,
    wire::{
        arp, ethernet,
        icmpv4::{self, Problem},
        ip::{self, UDP},
        ipv4::{self, ICMP, Outer},
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Learns the sender's MAC, and answers a request for the port's address or the node's. With a
    /// host interface, only the kernel answers.
    pub(super) fn receive_arp(&mut self, ingress @ (id, port): Ingress, frame: P) -> Outcome {
        let message = frame.bytes().get(ethernet::HEADER_LEN..).and_then(arp::Message::parse);
        let message =
            message.filter(|arp| arp.sender_mac.is_station()).ok_or(DropReason::BadArp)?;
        let (mac, address) = (message.sender_mac, Ipv4Addr::from(message.sender).to_ipv6_mapped());
        if self.tables.host.ports.contains(id) {
            self.punt(ingress, frame)?;
            self.reporter.overheard(id, address, mac, self.now);
            return Ok(());
        }
        let target = Ipv4Addr::from(message.target);
        let is_ours = self.tables.ipv4_addresses.get(id) == Some(&target)
            || self.tables.node.has_address(target.to_ipv6_mapped());
        // A router that takes an address over announces it by a request for that address itself. The
        // answer to a request from a port without an address is for no address.
        let is_news = message.sender == message.target || message.operation != arp::REQUEST;
        if !is_ours && !is_news {
            return Err(DropReason::NotForUs);
        }
        self.reporter.report(Report::Neighbor { port: id, address, mac }, self.now);
        if is_ours && message.operation == arp::REQUEST {
            self.send_own(Exit::Port(id), frame.sibling(&message.reply(port.mac)));
        }
        self.counters.consumed.add(1);
        Ok(())
    }

    pub(super) fn receive_ipv4(&mut self, ingress @ (id, port): Ingress, packet: P) -> Outcome {
        let (outer, payload) = Outer::parse(packet.bytes())?;
        let (destination, has_kernel) = (outer.destination(), self.tables.host.ports.contains(id));
        let is_to_port = outer.ethernet.destination == port.mac;
        let is_kernels_address = self.tables.is_kernel_address(destination.to_ipv6_mapped());
        if !is_to_port || !ipv4::is_host(destination) {
            if has_kernel { self.punt(ingress, packet) } else { Err(DropReason::NotForUs) }
        } else if has_kernel && is_kernels_address && !self.keeps_ipv4(id, outer, payload) {
            self.punt(ingress, packet)
        } else if is_kernels_address || self.is_own_ipv4_address(destination) {
            self.receive_ipv4_for_node(ingress, packet)
        } else if self.tables.node.is_router {
            self.forward_ipv4(ingress, packet)
        } else {
            Err(DropReason::NotForUs)
        }
    }

    fn is_own_ipv4_address(&self, address: Ipv4Addr) -> bool {
        let mut ports = (0..self.outboxes.len() as u8).map(PortId);
        self.tables.node.has_address(address.to_ipv6_mapped())
            || ports.any(|port| self.tables.ipv4_addresses.get(port) == Some(&address))
    }

    /// Returns whether a packet for one of the kernel's addresses is the PE's all the same.
    fn keeps_ipv4(&self, port: PortId, outer: &Outer, payload: &[u8]) -> bool {
        let datagram = match outer.protocol {
            _ if !outer.starts_datagram() => None,
            UDP => Some(payload),
            ICMP => icmpv4::quote(payload)
                .filter(|quote| quote.protocol == UDP)
                .map(|quote| quote.payload),
            _ => None,
        };
        datagram.is_some_and(|datagram| self.keeps_datagram(port, &outer.envelope(), datagram))
    }

    fn receive_ipv4_for_node(&mut self, ingress @ (id, _): Ingress, packet: P) -> Outcome {
        let (&outer, payload) = Outer::parse(packet.bytes())?;
        let (envelope, start) = (outer.envelope(), ethernet::HEADER_LEN + outer.header_length());
        let place = start..start + payload.len();
        match outer.protocol {
            _ if outer.is_fragment() => Err(DropReason::Fragment),
            UDP if self.is_for_tunnel(&envelope, payload) => {
                self.receive_unusual_tunnel(ingress, (envelope, outer.class), place, packet)
            }
            UDP if self.tables.node.runs_bfd && liveness::is_meant(payload) => {
                self.receive_liveness(id, &envelope, payload)
            }
            UDP => {
                self.refuse_ipv4(ingress, &packet, DropReason::UpperLayer, Problem::UNKNOWN_PORT)
            }
            ICMP if !icmpv4::is_sound(payload) => Err(DropReason::BadIcmp),
            ICMP if payload.first() == Some(&icmpv4::ECHO_REQUEST) && has_one_sender(&outer) => {
                self.echo_ipv4(ingress, packet)
            }
            ICMP => self.receive_refusal(id, &envelope, icmpv4::quote(payload)),
            _ => self.refuse_ipv4(
                ingress,
                &packet,
                DropReason::UpperLayer,
                Problem::UNKNOWN_PROTOCOL,
            ),
        }
    }

    fn echo_ipv4(&mut self, (id, port): Ingress, mut packet: P) -> Outcome {
        icmpv4::echo(&mut packet, port.mac)?;
        if !ethernet::fits(packet.bytes(), port.mtu) {
            return Err(DropReason::Mtu);
        }
        self.send(id, packet, Sent::Local)
    }

    /// Options are passed on unread, and nothing is fragmented.
    fn forward_ipv4(&mut self, ingress: Ingress, mut packet: P) -> Outcome {
        let &outer = Outer::parse(packet.bytes())?.0;
        if !outer.is_routable() {
            return Err(DropReason::NotRoutable);
        }
        if outer.ttl <= 1 {
            return self.refuse_ipv4(ingress, &packet, DropReason::HopLimit, Problem::TTL_EXCEEDED);
        }
        match self.transit_next_hop(packet.bytes()) {
            Ok(next_hop) if ethernet::fits(packet.bytes(), next_hop.mtu) => {
                ip::count_hop(packet.bytes_mut())?;
                self.send_by(next_hop, packet, Sent::Transit)
            }
            Ok(next_hop) if outer.forbids_fragments() => {
                self.refuse_ipv4(ingress, &packet, DropReason::Mtu, Problem::too_big(next_hop.mtu))
            }
            Ok(_) => Err(DropReason::Mtu),
            Err(reason) => self.refuse_ipv4(ingress, &packet, reason, Problem::NO_ROUTE),
        }
    }

    /// Drops the packet, and tells its sender of the problem where RFC 1812 §4.3.2.7 allows.
    fn refuse_ipv4(
        &mut self,
        (id, port): Ingress,
        packet: &P,
        reason: DropReason,
        problem: Problem,
    ) -> Outcome {
        let (outer, payload) = Outer::parse(packet.bytes())?;
        let own = Some(outer.destination()).filter(|&address| self.is_own_ipv4_address(address));
        let of_port = self.tables.ipv4_addresses.get(id).copied();
        let source = own.or(of_port).unwrap_or(self.tables.node.addresses.ipv4);
        if has_one_sender(outer)
            && outer.starts_datagram()
            && (outer.protocol != ICMP || icmpv4::may_cause_error(payload))
            && !source.is_unspecified()
            && self.icmp_errors.take(ERROR_INTERVAL, self.now)
        {
            let end = ethernet::HEADER_LEN + outer.header_length() + payload.len();
            let invoking = packet.bytes().get(ethernet::HEADER_LEN..end).unwrap_or_default();
            let error =
                problem.frame(Outer::new((port.mac, source), outer.sender(), ICMP), invoking);
            self.send_own(Exit::Port(id), packet.sibling(error.as_ref()));
        }
        Err(reason)
    }
}

fn has_one_sender(outer: &Outer) -> bool {
    outer.ethernet.source.is_station() && ipv4::is_host(outer.source())
}
