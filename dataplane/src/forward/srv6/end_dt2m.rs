//! End.DT2M (RFC 8986 §4.12), and the flooding that it shares with ingress.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome, transmit::Sent},
    packet::Packet,
    tables::{Circuit, Gate, ServiceId, Tunnel},
    telemetry::counters::DropReason,
    wire::{ethernet, flow::FlowLabel, ipv6::ETHERNET},
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(in crate::forward) fn end_dt2m(
        &mut self,
        bridge: ServiceId,
        arg_fe2: u16,
        arrival: Arrival<P>,
    ) -> Outcome {
        if arrival.upper_layer.protocol != ETHERNET {
            return self.upper_layer_at_sid(arrival);
        }
        let length = arrival.length();
        // Split horizon: Arg.FE2 names the segment that the frame came from.
        let is_elsewhere = |circuit: &Circuit| {
            arg_fe2 == 0 || circuit.attachment.split_horizon_argument != arg_fe2
        };
        let frame = arrival.decapsulate()?;
        self.watch_flood(bridge, frame.bytes());
        self.flood(bridge, frame, &[], is_elsewhere)?;
        self.counters.service(bridge).flood_sid.add(1, length);
        Ok(())
    }

    /// Copies the frame to each tunnel, and to each `wanted` circuit that is up and not blocked.
    /// A flooded frame is never rerouted: the peer has a copy of its own.
    #[inline(never)]
    pub(in crate::forward) fn flood(
        &mut self,
        bridge: ServiceId,
        frame: P,
        tunnels: &[Tunnel],
        wanted: impl Fn(&Circuit) -> bool,
    ) -> Outcome {
        if ethernet::Header::of(frame.bytes())?.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        self.make_room();
        let copy = || frame.sibling(frame.bytes()).ok_or(DropReason::NoBuffer);
        let mut copies = 0usize;

        let (tables, counters) = (self.tables, self.counters);
        let members = tables.bridges.get(bridge).into_iter().flat_map(|bridge| &bridge.circuits);
        for circuit in members.filter_map(|&(_, id)| tables.circuits.get(id)) {
            if circuit.gate == Gate::Open && !self.is_down(circuit) && wanted(circuit) {
                copies += 1;
                counters.settle(
                    copy().and_then(|copy| self.transmit(circuit, copy, |id, _| Sent::Flooded(id))),
                );
            }
        }
        let flow = FlowLabel::of_any(frame.bytes());
        for tunnel in tunnels {
            copies += 1;
            counters.settle(copy().and_then(|copy| self.h_encaps_l2(tunnel, copy, flow)));
        }
        counters.created.add(copies.checked_sub(1).ok_or(DropReason::NoFloodTarget)?);
        Ok(())
    }
}
