//! End.DT6, End.DT4 and End.DT46 (RFC 8986 §4.6 to §4.8): a packet for one of our VRFs.

use super::Arrival;
use crate::{
    forward::{Forwarder, Outcome},
    packet::Packet,
    tables::{Families, RoutedSid},
    wire::{
        ethernet,
        ipv6::{IPV4_IN_IP, IPV6_IN_IP},
        routed,
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// The comments give the lines of End.DT46's pseudocode.
    pub(super) fn end_dt46(&mut self, sid: RoutedSid, arrival: Arrival<P>) -> Outcome {
        let ether_type = match (arrival.upper_layer.protocol, sid.families) {
            // S01
            (IPV4_IN_IP, Families::Ipv4 | Families::Both) => ethernet::IPV4,
            // S05
            (IPV6_IN_IP, Families::Ipv6 | Families::Both) => ethernet::IPV6,
            // S10
            _ => return self.upper_layer_at_sid(arrival),
        };
        // S02, S06
        let (length, mut packet) = (arrival.length(), arrival.decapsulate()?);
        routed::frame(&mut packet, ether_type)?;
        // S03, S04, S07, S08
        self.receive_for_vrf(sid.vrf, (packet, length))
    }
}
