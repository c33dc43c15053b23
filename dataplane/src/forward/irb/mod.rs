//! Integrated routing and bridging (RFC 9135): how a packet comes to a VRF.
//!
//! It comes in a frame to the MAC of a bridge's gateway, or from the core by the VRF's own SID, VNI or
//! label. `routing` then chooses its path. If that ends in a bridge, the packet is known unicast there
//! like any other, and is rerouted in the same way.
//!
//! `gateway` answers ARP and ND, `resolver` finds silent hosts, and `icmp` answers pings and reports
//! what cannot be delivered.

mod gateway;
mod icmp;
mod limits;
mod resolver;
mod routing;

pub(crate) use resolver::{MAX_HELD, Resolver};
use zerocopy::FromBytes;

use super::{Forwarder, Outcome};
use crate::{
    packet::{DropReason, Packet},
    tables::{AccessPort, Circuit, CircuitId, Gateway, ServiceId, Vrf},
    wire::{Mac, ethernet, ipv4, resolution::Resolution, routed},
};

/// Where a routed packet has come from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// From the host with this MAC, on one of our circuits.
    Circuit(CircuitId, Mac),
    /// In a frame from a PE that only bridges.
    Bridge,
    /// By the VRF's SID, VNI or label. It must not go on to another PE's VRF, or it could loop.
    Core,
    /// We have written it.
    Own,
}

impl<'a, P: Packet> Forwarder<'a, P> {
    /// Takes a frame on a port where some circuit has a gateway.
    #[inline(always)]
    pub(super) fn receive_beside_gateways(&mut self, port: &AccessPort, mut frame: P) -> Outcome {
        let header = *ethernet::Header::of(frame.bytes())?;
        if let Some((from, gateway)) = self.gateway_for(port, frame.bytes())
            && from.gate.forwards()
        {
            let tag = from.own_tag_length(frame.bytes());
            let is_for_gateway = gateway.mac.starts(frame.bytes());
            if header.source == gateway.mac || !header.source.is_station() {
                self.counters.circuit(from.id).rx.add(1);
                return Err(DropReason::BadSourceMac);
            }
            if Resolution::may_be(frame.bytes(), tag)
                && let Some(outcome) = self.lend().resolve_on_circuit(from, gateway, &frame, tag)
            {
                return outcome;
            }
            if is_for_gateway {
                self.counters.circuit(from.id).rx.add(1);
                self.learn(from, header.source);
                frame.trim(tag, usize::MAX);
                let origin = Origin::Circuit(from.id, header.source);
                return self.route_from_host(self.vrf(gateway.vrf)?, origin, frame);
            }
        }
        self.receive_from_access(port, frame)
    }

    /// Asks for the line of the VRF's index that a frame will need.
    #[inline(always)]
    pub(super) fn preview_beside_gateways(&self, port: &AccessPort, frame: &[u8]) {
        if let Some((from, gateway)) = self.gateway_for(port, frame)
            && gateway.mac.starts(frame)
        {
            if let Some(vrf) = self.tables.vrfs.get(gateway.vrf)
                && let Some(untagged) = frame.get(from.own_tag_length(frame)..)
                && let Ok((outer, _)) = ipv4::Outer::ref_from_prefix(untagged)
            {
                vrf.prefixes.prefetch(outer.destination());
            }
        } else {
            self.preview_from_access(port, frame);
        }
    }

    #[inline(always)]
    fn gateway_for(&self, port: &AccessPort, frame: &[u8]) -> Option<(&'a Circuit, &'a Gateway)> {
        let circuit = self.tables.circuits.get(port.circuit_for(frame)?)?;
        Some((circuit, self.tables.gateways.get(circuit.attachment.service)?))
    }

    #[inline(always)]
    fn vrf(&self, id: ServiceId) -> Result<&'a Vrf, DropReason> {
        self.tables.vrfs.get(id).map(|vrf| &**vrf).ok_or(DropReason::NoVrfRoute)
    }

    /// Takes a frame from the core that is to a gateway's MAC.
    pub(super) fn receive_for_gateway(&mut self, gateway: &Gateway, mut frame: P) -> Outcome {
        frame.trim(ethernet::outer_tag_length(frame.bytes()), usize::MAX);
        self.route(self.vrf(gateway.vrf)?, Origin::Bridge, frame)
    }

    /// Takes what has come under a VRF's label or VNI: a bare packet, or with VXLAN a frame to our
    /// Router's MAC (RFC 9135 §5.5).
    #[inline(never)]
    pub(super) fn receive_under_vrf_label(
        &mut self,
        vrf: ServiceId,
        (mut packet, length): (P, usize),
    ) -> Outcome {
        match self.vrf(vrf)?.router_mac {
            Some(own) if own.starts(packet.bytes()) => {}
            Some(_) => return Err(DropReason::NotForUs),
            None => {
                let ether_type = routed::ether_type_of(packet.bytes()).ok_or(DropReason::NotIp)?;
                routed::frame(&mut packet, ether_type)?;
            }
        }
        self.receive_for_vrf(vrf, (packet, length))
    }

    /// The length is that of the packet on the wire, which the VRF's SID or label counts.
    pub(super) fn receive_for_vrf(
        &mut self,
        vrf: ServiceId,
        (frame, length): (P, usize),
    ) -> Outcome {
        self.route(self.vrf(vrf)?, Origin::Core, frame)?;
        self.counters.service(vrf).service_sid.add(1, length);
        Ok(())
    }
}
