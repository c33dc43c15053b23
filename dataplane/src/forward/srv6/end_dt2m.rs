//! End.DT2M (RFC 8986 §4.12): a flooded frame from another PE.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome},
    packet::Packet,
    tables::{Circuit, ServiceId},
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
}
