//! A packet from the core: find its SID and run that SID's behaviour.

mod end;
mod end_dt2m;
mod end_dt2u;
mod end_dt46;
mod end_dx2;
mod h_encaps;

use std::{hint::cold_path, mem::offset_of};

pub(super) use h_encaps::{add_entropy, push_outer, pushed_outer};
use zerocopy::FromBytes;

use super::{Forwarder, Ingress, Outcome, host::is_of_link};
use crate::{
    cache::prefetch,
    packet::{DropReason, Packet},
    tables::{CorePort, Function, PortId, RoutedSid, Usual},
    wire::{
        class::Marks,
        ethernet,
        ipv6::{ETHERNET, Outer, UpperLayer},
    },
};

/// What the function bits of a service's SID stand for.
#[derive(Clone, Copy)]
enum ServiceSid {
    Layer2(Function),
    Layer3(RoutedSid),
}

/// An IPv6 packet for this node, with its headers checked.
pub(in crate::forward) struct Arrival<'a, P> {
    pub packet: P,
    pub port_id: PortId,
    pub port: &'a CorePort,
    pub upper_layer: UpperLayer,
    pub marks: Marks,
}

impl<'a, P: Packet> Arrival<'a, P> {
    /// Walks the packet's extension headers.
    pub fn new((port_id, port): Ingress<'a>, packet: P) -> Result<Self, DropReason> {
        let (outer, payload) = Outer::parse(packet.bytes())?;
        let (upper_layer, marks) = (UpperLayer::find(outer, payload)?, outer.marks());
        Ok(Self { packet, port_id, port, upper_layer, marks })
    }

    /// The IPv6 packet's length, which is what a SID counts (RFC 8986 §6).
    #[inline(always)]
    pub fn length(&self) -> usize {
        self.upper_layer.end
    }

    /// Removes the outer IPv6 header with all its extension headers.
    #[inline(always)]
    pub fn decapsulate(mut self) -> Result<P, DropReason> {
        let UpperLayer { start, end, .. } = self.upper_layer;
        self.packet.trim(ethernet::HEADER_LEN + start, ethernet::HEADER_LEN + end);
        ethernet::Header::of(self.packet.bytes())?;
        Ok(self.packet)
    }
}

impl<P: Packet> Forwarder<'_, P> {
    /// Asks for the lines that a packet's behaviour will need, if it is for one of our SIDs.
    #[inline(always)]
    pub(in crate::forward) fn preview_from_core(&self, packet: &[u8]) {
        let Ok((outer, frame)) = Outer::ref_from_prefix(packet) else { return };
        match self.tables.function(&outer.destination) {
            Some((Function::Dt2uReroute(bridge), 0))
                if let Ok(header) = ethernet::Header::of(frame) =>
            {
                self.tables.macs.prefetch(bridge, header.destination);
                prefetch(self.counters.service(bridge));
            }
            Some((Function::Dx2Reroute(circuit), _)) => {
                self.tables.circuits.prefetch(circuit);
                prefetch(&self.counters.circuit(circuit).tx);
            }
            _ => {}
        }
    }

    /// A packet that matches `usual` passes every check of `receive_unusual`, and has no extension
    /// header.
    #[inline(always)]
    pub(in crate::forward) fn receive_from_core(
        &mut self,
        (port_id, port): Ingress,
        usual: &Usual,
        packet: P,
    ) -> Outcome {
        if let Ok((outer, frame)) = Outer::ref_from_prefix(packet.bytes())
            && frame.len() >= ethernet::HEADER_LEN
            && frame.len() == usize::from(outer.payload_length.get())
            && usual.srv6.matches(packet.bytes())
            && let Some(sid) = packet.bytes().get(offset_of!(Outer, destination)..)
            && let Some(function) = self.tables.function(sid)
        {
            let (upper_layer, marks) = (UpperLayer::first(ETHERNET, frame), outer.marks());
            self.behave(function, Arrival { packet, port_id, port, upper_layer, marks })
        } else {
            cold_path();
            self.lend().receive_other((port_id, port), usual, packet)
        }
    }

    #[inline(never)]
    pub(in crate::forward) fn receive_unusual(
        &mut self,
        ingress @ (_, port): Ingress,
        packet: P,
    ) -> Outcome {
        let (tables, node) = (self.tables, &self.tables.node);
        let outer = match Outer::parse(packet.bytes()) {
            Err(DropReason::NotIpv6) => return self.receive_other_protocol(ingress, packet),
            Ok((outer, _)) if outer.has_mapped_address() => return Err(DropReason::NotRoutable),
            parsed => parsed?.0,
        };
        let is_to_port = outer.ethernet.destination == port.mac;
        if is_to_port && let Some(function) = self.service_function(outer) {
            self.receive_for_service(function, ingress, packet)
        } else if !is_to_port || self.is_own_address(outer.destination()) {
            self.receive_for_node(ingress, packet)
        } else if tables.endpoint(&outer.destination).is_some() {
            self.end(ingress, packet)
        } else if node.locator.contains(&outer.destination) {
            Err(DropReason::UnknownSid)
        } else if node.is_router && !is_of_link(outer.destination()) {
            self.receive_transit(ingress, packet)
        } else {
            self.receive_for_node(ingress, packet)
        }
    }

    /// Returns the function and the argument, if the packet is for the SID of a service.
    fn service_function(&self, outer: &Outer) -> Option<(ServiceSid, u16)> {
        let (bits, argument) = self.tables.node.locator.split(&outer.destination)?;
        let layer2 = self.tables.functions.get(bits).copied().map(ServiceSid::Layer2);
        let layer3 = || self.tables.routed_sids.get(bits).copied().map(ServiceSid::Layer3);
        Some((layer2.or_else(layer3)?, argument))
    }

    fn receive_for_service(
        &mut self,
        (sid, argument): (ServiceSid, u16),
        ingress: Ingress,
        packet: P,
    ) -> Outcome {
        let node = &self.tables.node;
        let (outer, _) = Outer::parse(packet.bytes())?;
        if !node.trusts(&outer.source) {
            return Err(DropReason::UntrustedSource);
        }
        // Bits set beyond the argument must not be read as argument zero, which would allow a
        // second reroute.
        if !node.locator.ends_in_zeros(&outer.destination) {
            return Err(DropReason::UnknownArgument);
        }
        let arrival = Arrival::new(ingress, packet)?;
        match (arrival.upper_layer.objection, sid) {
            (Some(objection), _) => self.refuse(arrival, objection.verdict(true)),
            (None, ServiceSid::Layer2(function)) => self.behave((function, argument), arrival),
            (None, ServiceSid::Layer3(sid)) if argument == 0 => self.end_dt46(sid, arrival),
            (None, ServiceSid::Layer3(_)) => Err(DropReason::UnknownArgument),
        }
    }

    #[inline(always)]
    fn behave(&mut self, (function, argument): (Function, u16), arrival: Arrival<P>) -> Outcome {
        match function {
            Function::Dt2uReroute(bridge) => self.end_dt2u_reroute(bridge, argument, arrival),
            Function::Dx2Reroute(circuit) => self.end_dx2_reroute(circuit, argument, arrival),
            Function::Dt2m(bridge) => self.end_dt2m(bridge, argument, arrival),
        }
    }
}
