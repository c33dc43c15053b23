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

use std::{
    cell::Cell,
    ops::ControlFlow::{self, Break, Continue},
};

pub(crate) use resolver::{MAX_HELD, Resolver};
use zerocopy::FromBytes;

use super::{Forwarder, Outcome, pipeline::fetch_to_encapsulate};
use crate::{
    packet::{Burst, DropReason, Packet},
    tables::{AccessPort, Circuit, CircuitId, Gateway, PortId, ServiceId, Vrf},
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

/// The sender of a frame to a gateway. A burst's frames often share one, such as the customer's router.
#[derive(Clone, Copy)]
struct Sender<'a> {
    /// The MACs of its frame, and the four bytes that hold any tag.
    start: [u8; 16],
    circuit: CircuitId,
    mac: Mac,
    /// The length of the circuit's tag.
    tag: usize,
    vrf: &'a Vrf,
}

impl Sender<'_> {
    /// Only IPv4 counts, since anything else may be ARP or ND.
    #[inline(always)]
    fn has_sent(&self, frame: &[u8]) -> bool {
        frame.first_chunk() == Some(&self.start)
            && matches!(frame.get(12 + self.tag..), Some([0x08, 0x00, ..]))
    }
}

impl<'a, P: Packet> Forwarder<'a, P> {
    /// Forwards a burst of a port on which some circuit has a gateway.
    #[inline(always)]
    pub(super) fn burst_beside_gateways(
        &mut self,
        id: PortId,
        port: &AccessPort,
        burst: &mut Burst<P>,
    ) {
        let last = &Cell::new(None);
        self.pipeline_in_groups::<16>(
            id,
            burst,
            fetch_to_encapsulate,
            #[inline(always)]
            move |this, frame| this.preview_beside_gateways(port, last, frame),
            #[inline(always)]
            move |this, frame| this.receive_beside_gateways(port, last, frame),
        );
    }

    #[inline(always)]
    fn receive_beside_gateways(
        &mut self,
        port: &AccessPort,
        last: &Cell<Option<Sender<'a>>>,
        frame: P,
    ) -> Outcome {
        let sender = match last.get().filter(|last| last.has_sent(frame.bytes())) {
            Some(sender) => sender,
            None => match self.find_sender(port, &frame) {
                Break(outcome) => return outcome,
                Continue(None) => return self.receive_from_access(port, frame),
                Continue(Some(sender)) => {
                    last.set(Some(sender));
                    sender
                }
            },
        };
        self.counters.circuit(sender.circuit).rx.add(1);
        self.route_from_host(sender, frame)
    }

    /// Learns and returns the sender of a frame that is to be routed. It breaks off if the gateway has
    /// dealt with the frame in another way.
    #[inline(always)]
    fn find_sender(
        &mut self,
        port: &AccessPort,
        frame: &P,
    ) -> ControlFlow<Outcome, Option<Sender<'a>>> {
        let bytes = frame.bytes();
        let found = self.gateway_for(port, bytes).filter(|(from, _)| from.gate.forwards());
        let (Some((from, gateway)), Some(&start)) = (found, bytes.first_chunk()) else {
            return Continue(None);
        };
        let [_, _, _, _, _, _, source @ .., _, _, _, _]: [u8; 16] = start;
        let (mac, tag) = (Mac(source), from.own_tag_length(bytes));
        if mac == gateway.mac || !mac.is_station() {
            self.counters.circuit(from.id).rx.add(1);
            return Break(Err(DropReason::BadSourceMac));
        }
        if Resolution::may_be(bytes, tag)
            && let Some(outcome) = self.lend().resolve_on_circuit(from, gateway, frame, tag)
        {
            return Break(outcome);
        }
        if !gateway.mac.starts(bytes) {
            return Continue(None);
        }
        self.learn(from, mac);
        match self.vrf(gateway.vrf) {
            Ok(vrf) => Continue(Some(Sender { start, circuit: from.id, mac, tag, vrf })),
            Err(reason) => Break(Err(reason)),
        }
    }

    /// Asks for the line of the VRF's index that a frame will need.
    #[inline(always)]
    fn preview_beside_gateways(
        &self,
        port: &AccessPort,
        last: &Cell<Option<Sender<'a>>>,
        frame: &[u8],
    ) {
        let (vrf, tag) = if let Some(last) =
            last.get().filter(|last| frame.first_chunk() == Some(&last.start))
        {
            (last.vrf, last.tag)
        } else if let Some((from, gateway)) = self.gateway_for(port, frame)
            && gateway.mac.starts(frame)
            && let Ok(vrf) = self.vrf(gateway.vrf)
        {
            (vrf, from.own_tag_length(frame))
        } else {
            return self.preview_from_access(port, frame);
        };
        if let Some(untagged) = frame.get(tag..)
            && let Ok((outer, _)) = ipv4::Outer::ref_from_prefix(untagged)
        {
            vrf.prefixes.prefetch(outer.destination());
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
