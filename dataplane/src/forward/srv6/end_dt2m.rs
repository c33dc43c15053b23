//! End.DT2M (RFC 8986 §4.12): a flooded frame from another PE.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome, service::Horizon},
    packet::Packet,
    tables::ServiceId,
    wire::ipv6::ETHERNET,
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn end_dt2m(
        &mut self,
        bridge: ServiceId,
        arg_fe2: u16,
        arrival: Arrival<P>,
    ) -> Outcome {
        if arrival.upper_layer.protocol != ETHERNET {
            return self.upper_layer_at_sid(arrival);
        }
        let length = arrival.length();
        // Arg.FE2 names the segment that the frame came from.
        let horizon = Horizon { argument: arg_fe2, ..Horizon::default() };
        self.receive_flooded(bridge, (arrival.decapsulate()?, length), horizon)
    }
}
