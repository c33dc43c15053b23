//! MPLS's decapsulation (rfc7432bis §18, RFC 7510), and the label swap at a border (fast-reroute
//! draft §7.3).
//!
//! | After the transport labels | Then |
//! |---|---|
//! | A service label or a redirect label | A flow label, if the service has one |
//! | A flooding label | An ESI label, if the frame is from a segment of ours |
//!
//! The control word, if the service has one, comes between the labels and the frame.

use std::ops::Range;

use super::{Datagram, Unwrapped};
use crate::{
    address,
    encap::{Framing, Transport},
    forward::{Forwarder, Ingress, Outcome, service::Horizon, transmit::Sent},
    packet::{DropReason, Packet},
    tables::{Assignment, DestinationId, MAX_TRANSPORT_LABELS, Meaning},
    wire::{
        checksum,
        class::Marks,
        ethernet,
        flow::FlowLabel,
        ip::{self, UDP},
        ipv4, ipv6, labelled,
        mpls::{self, Entry},
        routed, udp,
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// `stack` ends at `end` in its packet. Also returns the framing of the label's service.
    pub(super) fn unwrap_mpls(
        &self,
        mut stack: &[u8],
        end: usize,
    ) -> Result<(Unwrapped, Framing), DropReason> {
        let (entry, found) = self.pop_transport_labels(&mut stack)?;
        let (marks, mut horizon) = (Marks::of_class_byte(entry.class()), Horizon::default());
        let Some(&Assignment { meaning, framing }) = found else {
            let inner = end - stack.len()..end;
            return Ok((
                Unwrapped { meaning: Meaning::Node, inner, marks, horizon },
                Framing::default(),
            ));
        };
        if let Meaning::Swap(_) = meaning {
            let inner = end - stack.len() - mpls::ENTRY_LEN..end;
            return Ok((Unwrapped { meaning, inner, marks, horizon }, framing));
        }
        if !entry.is_bottom() {
            let second = Entry::pop(&mut stack)?;
            match meaning {
                _ if !second.is_bottom() => return Err(DropReason::LabelStack),
                Meaning::Flood(_) => {
                    horizon.argument = self.segment_of_esi_label(second.label())?
                }
                _ if framing.flow_label => {}
                _ => return Err(DropReason::LabelStack),
            }
        }
        if framing.control_word {
            mpls::pop_control_word(&mut stack)?;
        }
        Ok((Unwrapped { meaning, inner: end - stack.len()..end, marks, horizon }, framing))
    }

    /// Pops the labels that only lead here, and then the next one, which it returns. That has no
    /// assignment if the stack ends first.
    #[inline(always)]
    fn pop_transport_labels(
        &self,
        stack: &mut &[u8],
    ) -> Result<(Entry, Option<&Assignment>), DropReason> {
        for _ in 0..=MAX_TRANSPORT_LABELS {
            let mut entry = Entry::pop(stack)?;
            match (self.tables.labels.get(entry.label()), entry.label()) {
                (Some(Assignment { meaning: Meaning::Node, .. }), _)
                | (None, mpls::IPV4_EXPLICIT_NULL | mpls::IPV6_EXPLICIT_NULL) => {}
                (Some(assignment), _) => return Ok((entry, Some(assignment))),
                (None, mpls::ENTROPY_INDICATOR) if !entry.is_bottom() => entry = Entry::pop(stack)?,
                (None, _) => return Err(DropReason::UnknownLabel),
            }
            if entry.is_bottom() {
                return Ok((entry, None));
            }
        }
        Err(DropReason::LabelStack)
    }

    fn segment_of_esi_label(&self, label: u32) -> Result<u16, DropReason> {
        match self.tables.labels.get(label) {
            Some(&Assignment { meaning: Meaning::SplitHorizon(argument), .. }) => Ok(argument),
            _ => Err(DropReason::UnknownLabel),
        }
    }

    /// Returns the service's label and the frame, for a preview.
    #[inline(always)]
    pub(super) fn guess_mpls<'p>(&self, mut stack: &'p [u8]) -> Option<(&Assignment, &'p [u8])> {
        let (entry, assignment) = self.pop_transport_labels(&mut stack).ok()?;
        let words = usize::from(!entry.is_bottom()) + usize::from(assignment?.framing.control_word);
        Some((assignment?, stack.get(words * mpls::ENTRY_LEN..)?))
    }

    /// A label has no checksum of its own, and IPv6 has none for its addresses. So over IPv6 the
    /// datagram must have one, unless the config says otherwise (RFC 7510 §3.1).
    pub(super) fn unwrap_mpls_in_udp(
        &self,
        stack: &[u8],
        (end, marks): (usize, Marks),
        Datagram { envelope, bytes, .. }: &Datagram,
    ) -> Result<Unwrapped, DropReason> {
        let has_checksum = udp::Header::of(bytes).is_some_and(|header| header.checksum != 0);
        let whole = || bytes.get(..udp::HEADER_LEN + stack.len()).unwrap_or_default();
        if has_checksum && envelope.sum(UDP, whole()) != checksum::RIGHT {
            return Err(DropReason::BadChecksum);
        }
        match self.unwrap_mpls(stack, end)? {
            // An IP packet in here could claim to come from a neighbour.
            (Unwrapped { meaning: Meaning::Node, .. }, _) => Err(DropReason::LabelStack),
            (_, framing)
                if !has_checksum && framing.udp6_checksum && !address::is_ipv4(envelope.source) =>
            {
                Err(DropReason::BadChecksum)
            }
            (unwrapped, _) => Ok(Unwrapped { marks, ..unwrapped }),
        }
    }

    /// Takes the IP packet under our own transport label, as BGP and BFD come where the last router
    /// does not pop that label.
    #[cold]
    pub(super) fn receive_under_labels(
        &mut self,
        ingress: Ingress,
        mut packet: P,
        start: usize,
    ) -> Outcome {
        let mut header = *ethernet::Header::of(packet.bytes())?;
        packet.trim(start, usize::MAX);
        header.ether_type.set(routed::ether_type_of(packet.bytes()).ok_or(DropReason::LabelStack)?);
        labelled::push::<{ ethernet::HEADER_LEN }>(&mut packet, zerocopy::transmute!(header))?;
        // The path has counted its hops in the label. Without this, a distant sender would pass for
        // a neighbour (RFC 5082).
        ip::count_hop(packet.bytes_mut())?;
        self.receive_unusual(ingress, packet)
    }

    /// Replaces the label at the start of `inner`, and reads nothing after the stack.
    #[inline(never)]
    pub(super) fn swap(
        &mut self,
        destination: DestinationId,
        mut packet: P,
        inner: Range<usize>,
    ) -> Outcome {
        let tunnel = self.paths(destination).first().ok_or(DropReason::NoRemote)?;
        let Transport::Labelled(to) = tunnel.transport else { return Err(DropReason::NoRemote) };
        // A flow shows in its flow label, and in UDP in the source port, which ends the IP header.
        let port = match ethernet::Header::of(packet.bytes())?.ether_type.get() {
            ethernet::IPV4 => packet.bytes().get(ipv4::Outer::LEN..),
            ethernet::IPV6 => packet.bytes().get(ipv6::Outer::LEN..),
            _ => None,
        };
        let port = port.and_then(udp::Header::of).map(|header| header.source_port.to_bytes());
        packet.trim(inner.start, inner.end);
        let flow =
            FlowLabel::of_bytes(port.as_ref().map_or(mpls::stack_of(packet.bytes()), |port| port));
        let entry = Entry::pop(&mut packet.bytes())?.swapped(to.label.get())?;
        *packet.bytes_mut().first_chunk_mut().ok_or(DropReason::Truncated)? = entry.to_bytes();

        let next_hop = self.next_hop_to(tunnel, &to, flow)?;
        let way = next_hop.departure(&self.tables.node, flow, entry.class());
        labelled::carry_stack(&mut packet, &to, way)?;
        self.send_by(next_hop, packet, Sent::to(tunnel, &to, way))
    }
}
