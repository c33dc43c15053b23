//! A packet from the core: find its SID and run that SID's behaviour.

use super::{Forwarder, Outcome};
use crate::{
    counters::DropReason,
    packet::Packet,
    tables::{CorePort, Function, PortId},
    wire::{
        ethernet,
        flow::FlowLabel,
        ipv6::{ETHERNET, Outer, UpperLayer},
    },
};

/// An IPv6 packet for this node, with its headers checked.
pub(super) struct Arrival<'a, P> {
    pub packet: P,
    pub port_id: PortId,
    pub port: &'a CorePort,
    pub upper_layer: UpperLayer,
    pub flow: Option<FlowLabel>,
}

impl<P: Packet> Arrival<'_, P> {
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
    #[inline(always)]
    pub(super) fn receive_from_core(
        &mut self,
        port_id: PortId,
        port: &CorePort,
        packet: P,
    ) -> Outcome {
        let node = &self.tables.node;
        let (outer, payload) = Outer::parse(packet.bytes())?;
        let sid = if outer.ethernet.destination == port.mac { self.sid(outer) } else { None };
        let Some((function, argument)) = sid else {
            return self.receive_for_node(port_id, port, packet);
        };
        if !node.sid_sources.iter().any(|prefix| prefix.contains(&outer.source)) {
            return Err(DropReason::UntrustedSource);
        }
        // A longer argument must not pass for zero, which would allow a second reroute.
        if !node.locator.ends_in_zeros(&outer.destination) {
            return Err(DropReason::UnknownArgument);
        }
        let flow = FlowLabel::received(outer.first_word.get());
        if outer.next_header != ETHERNET {
            return self.receive_with_extensions(
                (function, argument),
                (port_id, port),
                packet,
                flow,
            );
        }
        let upper_layer = UpperLayer::first(outer, payload);
        self.behave(function, argument, Arrival { packet, port_id, port, upper_layer, flow })
    }

    /// Out of line, so that the usual packet's offsets are constants and stay in registers.
    #[inline(never)]
    fn receive_with_extensions(
        &mut self,
        (function, argument): (Function, u16),
        (port_id, port): (PortId, &CorePort),
        packet: P,
        flow: Option<FlowLabel>,
    ) -> Outcome {
        let (outer, payload) = Outer::parse(packet.bytes())?;
        let upper_layer = UpperLayer::find(outer, payload)?;
        let arrival = Arrival { packet, port_id, port, upper_layer, flow };
        match upper_layer.objection {
            Some(objection) => self.refuse(arrival, objection.verdict(true)),
            None => self.behave(function, argument, arrival),
        }
    }

    #[inline(always)]
    fn behave(&mut self, function: Function, argument: u16, arrival: Arrival<P>) -> Outcome {
        match function {
            Function::Dt2uReroute(bridge) => self.end_dt2u_reroute(bridge, argument, arrival),
            Function::Dx2Reroute(circuit) => self.end_dx2_reroute(circuit, argument, arrival),
            Function::Dt2m(bridge) => self.end_dt2m(bridge, argument, arrival),
        }
    }

    #[inline(always)]
    fn sid(&self, outer: &Outer) -> Option<(Function, u16)> {
        let (function, argument) = self.tables.node.locator.split(&outer.destination)?;
        Some((*self.tables.functions.get(function)?, argument))
    }

    /// Only a hint, so it may assume that there is no extension header.
    #[inline(always)]
    pub(super) fn prefetch_from_core(&self, frame: &[u8]) -> Option<()> {
        let (outer, payload) = Outer::parse(frame).ok()?;
        if let (Function::Dt2uReroute(bridge), 0) = self.sid(outer)? {
            self.macs.prefetch(bridge, ethernet::Header::of(payload).ok()?.destination);
        }
        Some(())
    }
}
