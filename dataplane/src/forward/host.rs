//! Passes the frames that are for the kernel up to a core port's host interface.

use std::net::Ipv6Addr;

use super::{Forwarder, Ingress, Outcome};
use crate::{
    packet::{DropReason, Packet},
    rate_limit::TokenBucket,
    tables::PortId,
    wire::{
        bfd, ethernet, icmpv6,
        ip::{Envelope, UDP},
        ipv6::{
            DESTINATION_OPTIONS, ETHERNET, FRAGMENT, ICMPV6, Objection, Outer, ROUTING, UpperLayer,
        },
        nd,
        punt::PuntClass,
        statement, udp,
    },
};

/// One port's rate limits, in the order of `PuntClass::ALL`.
pub(crate) type PuntLimits = [TokenBucket; PuntClass::ALL.len()];

/// Returns whether packets to this address stay on their link.
pub(super) fn is_of_link(address: Ipv6Addr) -> bool {
    address.is_multicast() || address.is_unicast_link_local()
}

impl<P: Packet> Forwarder<'_, P> {
    /// Handles a frame on a core port that is neither IPv6 nor a tunnel's, such as ARP or IS-IS.
    #[cold]
    pub(super) fn receive_other_protocol(
        &mut self,
        ingress @ (id, port): Ingress,
        frame: P,
    ) -> Outcome {
        let header = ethernet::Header::of(frame.bytes())?;
        let (ether_type, runs_ipv4) = (header.ether_type.get(), self.tables.node.runs_ipv4);
        let is_ours = match ether_type {
            ethernet::ARP | ethernet::IPV4 => runs_ipv4,
            ethernet::MPLS => self.tables.labels.is_in_use,
            _ => false,
        };
        if !is_ours && !self.tables.host.ports.contains(id) || ether_type == ethernet::IPV6 {
            return Err(DropReason::NotIpv6);
        }
        match ether_type {
            _ if header.destination != port.mac && !header.destination.is_group() => {
                Err(DropReason::NotForUs)
            }
            ethernet::ARP if is_ours => self.receive_arp(ingress, frame),
            ethernet::IPV4 if is_ours => self.receive_ipv4(ingress, frame),
            // What comes to the port's own MAC has been taken already.
            ethernet::MPLS if is_ours => Err(DropReason::NotForUs),
            _ => self.punt(ingress, frame),
        }
    }

    /// Returns whether an IPv6 packet that is for none of our SIDs is the kernel's.
    pub(super) fn is_for_kernel(&self, port: PortId, frame: &[u8]) -> bool {
        let Ok((outer, payload)) = Outer::parse(frame) else { return false };
        let (host, destination) = (&self.tables.host, outer.destination());
        let is_its_address = self.tables.is_kernel_address(destination);
        if !host.ports.contains(port) || !is_of_link(destination) && !is_its_address {
            return false;
        }
        match UpperLayer::find(outer, payload) {
            // A later fragment does not show its upper layer, so only its first header can be judged.
            Err(DropReason::Fragment) => {
                outer.next_header == FRAGMENT
                    && !matches!(payload, [ETHERNET | ROUTING | DESTINATION_OPTIONS, ..])
            }
            Err(_) => false,
            Ok(UpperLayer { objection: Some(Objection::SegmentsLeft { .. }), .. }) => false,
            Ok(upper_layer) => {
                !self.stays_with_pe(port, outer, upper_layer.protocol, upper_layer.of(frame))
            }
        }
    }

    /// The PE keeps its own BFD and statements, and all that may hold a customer's frame.
    fn stays_with_pe(&self, port: PortId, outer: &Outer, protocol: u8, payload: &[u8]) -> bool {
        let is_own_datagram = |datagram| self.keeps_datagram(port, &outer.envelope(), datagram);
        match protocol {
            ETHERNET => true,
            UDP => is_own_datagram(payload),
            ICMPV6 => icmpv6::quote(payload).is_some_and(|quote| match quote.protocol {
                ETHERNET | ROUTING => true,
                UDP => is_own_datagram(quote.payload),
                _ => false,
            }),
            _ => false,
        }
    }

    /// Returns whether a datagram is for one of the PE's tunnels, its own BFD or its statements.
    pub(super) fn keeps_datagram(
        &self,
        port: PortId,
        envelope: &Envelope,
        datagram: &[u8],
    ) -> bool {
        let node = &self.tables.node;
        match udp::destination_port(datagram) {
            Some(bfd::SINGLE_HOP_PORT) => {
                node.runs_bfd && self.tables.host.bfd_next_hops.contains(&(port, envelope.source))
            }
            Some(bfd::MULTIHOP_PORT | statement::PORT) => {
                node.runs_bfd && node.has_address(envelope.destination)
            }
            _ => self.is_for_tunnel(envelope, datagram),
        }
    }

    pub(super) fn is_for_tunnel(&self, envelope: &Envelope, datagram: &[u8]) -> bool {
        udp::destination_port(datagram).is_some_and(|port| self.tables.is_tunnel_port(port))
            && self.tables.node.has_address(envelope.destination)
    }

    pub(super) fn punt(&mut self, (id, port): Ingress, frame: P) -> Outcome {
        let class = PuntClass::of(frame.bytes()).ok_or(DropReason::NotIpv6)?;
        if !ethernet::fits(frame.bytes(), port.mtu) {
            return Err(DropReason::Mtu);
        }
        let limits = self.punt_limits.get_mut(usize::from(id));
        let limit = limits.and_then(|limits| limits.get_mut(class as usize));
        let lane = self.shared.mailbox.host.up.get(class as usize).filter(|lane| lane.has_room());
        let Some(lane) =
            lane.filter(|_| limit.is_some_and(|it| it.take(class.interval(), self.now)))
        else {
            self.counters.punts(class).limited.add(1);
            return Err(DropReason::PuntLimit);
        };
        match class {
            PuntClass::Neighbors => self.overhear_advertisement(id, frame.bytes()),
            PuntClass::Bfd | PuntClass::MultihopBfd | PuntClass::Igp => {
                self.reporter.heartbeats += 1
            }
            PuntClass::Bgp | PuntClass::Other | PuntClass::Ping => {}
        }
        lane.put(id, frame.bytes());
        self.counters.punts(class).passed.add(1);
        self.counters.consumed.add(1);
        Ok(())
    }

    /// The PE probes its next hops itself, since the kernel does so only for its own traffic. The
    /// answers go to the kernel's address.
    fn overhear_advertisement(&mut self, port: PortId, frame: &[u8]) {
        if let Ok((outer, message @ [nd::ADVERTISEMENT, ..])) = Outer::parse(frame)
            && outer.next_header == ICMPV6
            && icmpv6::checksum_is_right(outer, message)
            && let Some(nd::Message { target, mac, .. }) = nd::Message::parse(outer, message)
            && let mac = mac.unwrap_or(outer.ethernet.source)
            && mac.is_station()
        {
            self.reporter.overheard(port, target, mac, self.now);
        }
    }
}
