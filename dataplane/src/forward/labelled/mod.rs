//! A packet from the core, on a PE that has VNIs or MPLS labels.
//!
//! `vxlan` and `mpls` only read. Each yields an `Unwrapped`: what the label means, and where the frame
//! is. `usual` does that more quickly for most packets. The frame then takes the same steps, in
//! `service`, as one that has come by SRv6.

mod mpls;
mod usual;
mod vxlan;

use std::ops::Range;

pub(super) use usual::Kind;
use zerocopy::FromBytes;

use super::{Forwarder, Ingress, Outcome, service::Horizon};
use crate::{
    cache::prefetch,
    packet::{DropReason, Packet},
    tables::{Assignment, CorePort, Meaning, Snapshot},
    wire::{
        self,
        class::Marks,
        ethernet,
        ip::{Envelope, UDP},
        ipv4, ipv6, udp,
    },
};

pub(super) struct Unwrapped {
    meaning: Meaning,
    /// Where the frame is in the packet. For a label that is swapped, this starts at that label.
    inner: Range<usize>,
    marks: Marks,
    horizon: Horizon,
}

/// A UDP datagram for the node's own address.
pub(super) struct Datagram<'a> {
    pub envelope: Envelope,
    pub class: u8,
    pub bytes: &'a [u8],
    /// Where it starts in its packet.
    pub start: usize,
}

impl Snapshot {
    pub(super) fn has_labels(&self) -> bool {
        self.vnis.is_in_use || self.labels.is_in_use
    }

    /// Returns whether UDP to this port of the node's address is a tunnel's.
    pub(super) fn is_tunnel_port(&self, port: u16) -> bool {
        port == wire::vxlan::PORT && self.vnis.is_in_use
            || port == wire::mpls::PORT && self.labels.is_in_use
    }
}

impl<P: Packet> Forwarder<'_, P> {
    /// Asks for the lines that a packet will need. It guesses that there is at most one transport
    /// label, and no IP option.
    #[inline(always)]
    fn preview_labelled(&self, packet: &[u8]) {
        let found = match ethernet::Header::of(packet).map(|header| header.ether_type.get()) {
            Ok(ethernet::MPLS) => {
                packet.get(ethernet::HEADER_LEN..).and_then(|stack| self.guess_mpls(stack))
            }
            Ok(ethernet::IPV4) => self.guess_udp(packet.get(ipv4::Outer::LEN..)),
            _ if let Ok((outer, datagram)) = ipv6::Outer::ref_from_prefix(packet)
                && outer.next_header == UDP =>
            {
                self.guess_udp(Some(datagram))
            }
            _ => return self.preview_from_core(packet),
        };
        match found.map(|(assignment, frame)| (assignment.meaning, frame)) {
            Some((Meaning::Bridge(bridge), frame))
                if let Ok(header) = ethernet::Header::of(frame) =>
            {
                self.tables.macs.prefetch(bridge, header.destination);
                prefetch(self.counters.service(bridge));
            }
            Some((Meaning::Vpws(circuit) | Meaning::Reroute(circuit), _)) => {
                self.tables.circuits.prefetch(circuit);
                prefetch(&self.counters.circuit(circuit).tx);
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn guess_udp<'p>(&self, datagram: Option<&'p [u8]>) -> Option<(&Assignment, &'p [u8])> {
        let (header, payload) = udp::Header::ref_from_prefix(datagram?).ok()?;
        if header.destination_port != wire::vxlan::PORT {
            return self.guess_mpls(payload);
        }
        let (vni, frame) = wire::vxlan::parse(payload).ok()?;
        Some((self.tables.vnis.get(vni)?, frame))
    }

    /// Takes any packet that `usual` has not recognised, and names the fault of a bad one.
    #[inline(never)]
    fn receive_with_care(&mut self, ingress: Ingress, packet: P) -> Outcome {
        match self.unwrap(ingress.1, packet.bytes())? {
            Some(unwrapped) => self.dispose(ingress, unwrapped, packet),
            None => self.receive_unusual(ingress, packet),
        }
    }

    /// Returns `None` for anything but a tunnel's packet. One over IPv4, or with IPv6 extension
    /// headers, comes back by `receive_unusual_tunnel`.
    fn unwrap(&self, port: &CorePort, packet: &[u8]) -> Result<Option<Unwrapped>, DropReason> {
        let (header, own) = (ethernet::Header::of(packet)?, &self.tables.node.addresses);
        if header.destination != port.mac {
            return Ok(None);
        }
        if header.ether_type == ethernet::MPLS {
            let stack = packet.get(ethernet::HEADER_LEN..).filter(|_| self.tables.labels.is_in_use);
            return stack.map(|stack| Ok(self.unwrap_mpls(stack, packet.len())?.0)).transpose();
        } else if let Ok((outer, bytes)) = ipv6::Outer::parse(packet)
            && (outer.next_header, outer.destination()) == (UDP, own.ipv6)
            && !outer.has_mapped_address()
        {
            let (envelope, class, start) =
                (outer.envelope(), outer.marks().class_byte(), ipv6::Outer::LEN);
            return self.unwrap_udp(Datagram { envelope, class, bytes, start });
        }
        Ok(None)
    }

    /// Returns `None` if the datagram is for no tunnel's port.
    fn unwrap_udp(&self, datagram: Datagram) -> Result<Option<Unwrapped>, DropReason> {
        let header = udp::Header::of(datagram.bytes).ok_or(DropReason::Truncated)?;
        let port = header.destination_port.get();
        if !self.tables.is_tunnel_port(port) {
            return Ok(None);
        }
        let source = self.tables.sources.get(datagram.envelope.source);
        let source = source.ok_or(DropReason::UntrustedSource)?;
        let length = usize::from(header.length.get());
        let payload = datagram.bytes.get(udp::HEADER_LEN..length).ok_or(DropReason::Truncated)?;
        let (end, marks) = (datagram.start + length, marks_of(datagram.class, header));
        match port {
            wire::vxlan::PORT => self.unwrap_vxlan(payload, end, source, marks).map(Some),
            _ => self.unwrap_mpls_in_udp(payload, (end, marks), &datagram).map(Some),
        }
    }

    /// Takes a tunnel's packet whose IP headers have been checked.
    #[cold]
    pub(super) fn receive_unusual_tunnel(
        &mut self,
        ingress: Ingress,
        (envelope, class): (Envelope, u8),
        datagram: Range<usize>,
        packet: P,
    ) -> Outcome {
        let (start, bytes) = (datagram.start, packet.bytes().get(datagram).unwrap_or_default());
        let unwrapped = self.unwrap_udp(Datagram { envelope, class, bytes, start })?;
        self.dispose(ingress, unwrapped.ok_or(DropReason::UpperLayer)?, packet)
    }

    fn dispose(&mut self, ingress: Ingress, unwrapped: Unwrapped, mut packet: P) -> Outcome {
        packet.trim(0, unwrapped.inner.end);
        match unwrapped.meaning {
            Meaning::Swap(destination) => self.swap(destination, packet, unwrapped.inner),
            Meaning::Node => self.receive_under_labels(ingress, packet, unwrapped.inner.start),
            _ => self.decapsulate(unwrapped, packet),
        }
    }

    /// The packet ends where its frame does.
    #[inline(always)]
    fn decapsulate(&mut self, unwrapped: Unwrapped, mut packet: P) -> Outcome {
        let Unwrapped { meaning, inner, marks, horizon } = unwrapped;
        packet.trim(inner.start, usize::MAX);
        ethernet::Header::of(packet.bytes())?;
        let frame = (packet, inner.end - ethernet::HEADER_LEN);
        match meaning {
            Meaning::Bridge(bridge) => self.receive_for_bridge(bridge, frame, marks, horizon),
            Meaning::Vpws(circuit) => self.receive_for_vpws(self.circuit(circuit)?, frame, marks),
            Meaning::Reroute(circuit) => self.receive_rerouted(self.circuit(circuit)?, frame),
            Meaning::Flood(bridge) => self.receive_flooded(bridge, frame, horizon),
            Meaning::Vrf(vrf) => self.lend().receive_under_vrf_label(vrf, frame),
            Meaning::SplitHorizon(_) | Meaning::Swap(_) | Meaning::Node => {
                Err(DropReason::LabelStack)
            }
        }
    }
}

/// A tunnel's source port is the sender's hash of the flow, which a reroute keeps.
#[inline(always)]
fn marks_of(class: u8, header: &udp::Header) -> Marks {
    Marks::of_class_byte(class).with_flow(header.source_port)
}
