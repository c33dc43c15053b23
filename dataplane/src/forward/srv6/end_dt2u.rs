//! End.DT2U.Reroute (draft-burdet-bess-evpn-fast-reroute-07 §7.2.1) and End.DT2U.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome, service::Horizon},
    packet::{DropReason, Packet},
    tables::{Circuit, ServiceId},
    wire::ipv6::ETHERNET,
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(super) fn end_dt2u_reroute(
        &mut self,
        bridge: ServiceId,
        arg_fr2: u16,
        arrival: Arrival<P>,
    ) -> Outcome {
        let (length, marks) = (arrival.length(), arrival.marks);
        // S01
        if arrival.upper_layer.protocol == ETHERNET {
            // S02
            let frame = (arrival.decapsulate()?, length);
            // S03
            if arg_fr2 == 0 {
                // S04: End.DT2U (RFC 8986 §4.11)
                self.receive_for_bridge(bridge, frame, marks, Horizon::default())
            } else {
                // S06
                let circuit = self.circuit_for_arg_fr2(bridge, arg_fr2)?;
                // S07 to S10
                self.receive_rerouted(circuit, frame)
            }
        } else {
            // S13
            self.upper_layer_at_sid(arrival)
        }
    }

    #[inline(always)]
    fn circuit_for_arg_fr2(
        &self,
        bridge: ServiceId,
        arg_fr2: u16,
    ) -> Result<&'a Circuit, DropReason> {
        let find = || {
            let circuits = &self.tables.bridges.get(bridge)?.circuits;
            circuits.get(circuits.binary_search_by_key(&arg_fr2, |&(argument, _)| argument).ok()?)
        };
        self.circuit(find().ok_or(DropReason::UnknownArgument)?.1)
    }
}
