//! End.DX2.Reroute (draft-burdet-bess-evpn-fast-reroute-07 §7.2.2) and End.DX2.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome},
    packet::{DropReason, Packet},
    tables::CircuitId,
    wire::ipv6::ETHERNET,
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn end_dx2_reroute(
        &mut self,
        circuit: CircuitId,
        arg_fr2: u16,
        arrival: Arrival<P>,
    ) -> Outcome {
        let (length, marks, circuit) = (arrival.length(), arrival.marks, self.circuit(circuit)?);
        // S01
        if arrival.upper_layer.protocol == ETHERNET {
            // S02
            let frame = (arrival.decapsulate()?, length);
            // S03
            if arg_fr2 == 0 {
                // S04: End.DX2 (RFC 8986 §4.9)
                self.receive_for_vpws(circuit, frame, marks)
            } else {
                // S06: a VPWS has one circuit, and so one argument.
                if arg_fr2 != circuit.attachment.reroute_argument {
                    return Err(DropReason::UnknownArgument);
                }
                // S07 to S10
                self.receive_rerouted(circuit, frame)
            }
        } else {
            // S13
            self.upper_layer_at_sid(arrival)
        }
    }
}
