//! A VRF's ICMP and ICMPv6: its answers to pings, and its errors.

use std::net::IpAddr;

use super::{Origin, limits::Message};
use crate::{
    forward::{Forwarder, Outcome},
    packet::{DropReason, Packet},
    tables::Vrf,
    wire::{
        Mac, icmpv4, icmpv6, ipv4,
        ipv6::{self, UpperLayer},
        routed::{self, Fault, Header},
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Takes a packet for a gateway's own address, where only a ping gets an answer.
    #[cold]
    pub(super) fn receive_as_host(
        &mut self,
        vrf: &Vrf,
        origin: Origin,
        Header { source, destination, .. }: Header,
        mut frame: P,
    ) -> Outcome {
        let is_neighbor = matches!(origin, Origin::Circuit(..))
            && matches!(source, IpAddr::V6(source) if source.is_unicast_link_local());
        // Only a packet from one of our own addresses makes us write to one.
        if origin == Origin::Own || !routed::is_routable(source) && !is_neighbor {
            return Err(DropReason::MartianSource);
        }
        match destination {
            IpAddr::V4(_) => {
                let (outer, message) = ipv4::Outer::parse(frame.bytes())?;
                match (outer.protocol, message) {
                    _ if outer.is_fragment() => return Err(DropReason::Fragment),
                    (ipv4::ICMP, [icmpv4::ECHO_REQUEST, ..]) if icmpv4::is_sound(message) => {}
                    (ipv4::ICMP, _) => return Err(DropReason::BadIcmp),
                    _ => return self.report(vrf, origin, &frame, Fault::NoListener),
                }
                icmpv4::echo(&mut frame, Mac::default())?;
            }
            IpAddr::V6(own) => {
                let (outer, payload) = ipv6::Outer::parse(frame.bytes())?;
                let upper = UpperLayer::find(outer, payload)?;
                match (upper.protocol, upper.of(frame.bytes())) {
                    _ if let Some(objection) = upper.objection => {
                        return Err(objection.verdict(false).0);
                    }
                    (ipv6::ICMPV6, message @ [icmpv6::ECHO_REQUEST, _, _, _, _, _, _, _, ..])
                        if icmpv6::checksum_is_right(outer, message) => {}
                    (ipv6::ICMPV6, _) => return Err(DropReason::BadIcmp),
                    _ => return self.report(vrf, origin, &frame, Fault::NoListener),
                }
                icmpv6::echo(&mut frame, upper, (Mac::default(), own))?;
            }
        }
        self.send_back(vrf, origin, frame)
    }

    /// Drops a packet, and tells its sender why if that is allowed and within the limits.
    #[cold]
    pub(super) fn report(&mut self, vrf: &Vrf, origin: Origin, frame: &P, fault: Fault) -> Outcome {
        let Header { source: sender, destination, .. } = Header::of(frame.bytes())?;
        let of_gateway = self.ingress_gateway(origin).and_then(|it| it.address_for(sender));
        let of_vrf = vrf.addresses.iter().copied().find(|own| own.is_ipv4() == sender.is_ipv4());
        let own =
            if fault == Fault::NoListener { Some(destination) } else { of_gateway.or(of_vrf) };
        let message =
            if let Fault::TooBig(_) = fault { Message::TooBig } else { Message::OtherError };
        if let Some(own) = own.filter(|_| origin != Origin::Own)
            && self.resolver.limits.allow(message, vrf.id, sender, self.now)
            && let Some(error) = fault.error_for(frame.bytes(), own)
        {
            self.counters.created.add(1);
            let error = frame.sibling(&error).ok_or(DropReason::NoBuffer);
            let outcome = error.and_then(|error| self.send_back(vrf, origin, error));
            self.counters.settle(outcome);
        }
        Err(fault.reason())
    }

    /// An answer to a neighbour goes to the MAC that its packet came from, so it needs no route.
    fn send_back(&mut self, vrf: &Vrf, origin: Origin, mut answer: P) -> Outcome {
        match (origin, self.ingress_gateway(origin)) {
            (Origin::Circuit(id, host), Some(gateway)) => {
                routed::set_macs(answer.bytes_mut(), gateway.mac, host);
                self.switch_locally(self.circuit(id)?, answer)
            }
            _ => self.route(vrf, Origin::Own, answer),
        }
    }
}
