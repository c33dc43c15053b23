//! Writes the outer headers of VXLAN, of MPLS on Ethernet and of MPLS in UDP.

use std::net::{Ipv4Addr, Ipv6Addr};

use zerocopy::{IntoBytes, transmute};

use super::{
    Mac, class, ethernet,
    flow::FlowLabel,
    ip::UDP,
    ipv4, ipv6,
    mpls::{self, Entry},
    udp, vxlan,
};
use crate::{
    encap::{Kind, Labelled},
    packet::{DropReason, Packet},
};

/// A node's own addresses. One that it lacks is unspecified.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
}

/// How one packet leaves this node.
#[derive(Clone, Copy)]
pub(crate) struct Departure<'a> {
    pub from: &'a Addresses,
    pub source: Mac,
    pub next_hop: Mac,
    /// The route's transport labels, which only MPLS on Ethernet gets.
    pub labels: &'a [mpls::Label],
    pub class: u8,
    pub flow: FlowLabel,
}

/// Wraps a customer's frame.
#[inline(always)]
pub(crate) fn encapsulate(
    frame: &mut impl Packet,
    to: &Labelled,
    way: Departure,
) -> Result<(), DropReason> {
    if to.kind == Kind::Vxlan {
        if !to.framing.keeps_tags {
            vxlan::untag(frame)?;
        }
        push(frame, vxlan::header(to.label.get()))?;
        return push_udp(frame, to, vxlan::PORT, way);
    }
    if to.framing.control_word {
        push(frame, mpls::CONTROL_WORD)?;
    }
    let has_second_label =
        if to.kind == Kind::MplsFlood { to.esi_label != 0 } else { to.framing.flow_label };
    if has_second_label {
        let second = match to.kind {
            Kind::MplsFlood => Entry::new(to.esi_label.get(), way.class, true),
            _ => Entry::of_flow(way.flow.get()),
        };
        push(frame, second.to_bytes())?;
    }
    push(frame, Entry::new(to.label.get(), way.class, !has_second_label).to_bytes())?;
    carry_stack(frame, to, way)
}

/// Wraps a packet that starts with the label that the PE has assigned.
#[inline(always)]
pub(crate) fn carry_stack(
    packet: &mut impl Packet,
    to: &Labelled,
    way: Departure,
) -> Result<(), DropReason> {
    if to.framing.in_udp {
        push_udp(packet, to, mpls::PORT, way)
    } else {
        push_transport(packet, way)
    }
}

/// Adds the transport labels and the Ethernet header.
#[inline(always)]
pub(crate) fn push_transport(packet: &mut impl Packet, way: Departure) -> Result<(), DropReason> {
    for label in way.labels.iter().rev() {
        push(packet, Entry::new(label.get(), way.class, false).to_bytes())?;
    }
    let (destination, source, ether_type) = (way.next_hop, way.source, ethernet::MPLS.into());
    let header = ethernet::Header { destination, source, ether_type };
    push::<{ ethernet::HEADER_LEN }>(packet, transmute!(header))
}

#[inline(always)]
fn push_udp(
    packet: &mut impl Packet,
    to: &Labelled,
    port: u16,
    way: Departure,
) -> Result<(), DropReason> {
    let header = udp::Header::new(way.flow.source_port().get(), port, packet.bytes().len());
    let length = header.length;
    push::<{ udp::HEADER_LEN }>(packet, transmute!(header))?;
    if let Some(pe) = to.pe.to_ipv4_mapped() {
        let mut outer = ipv4::Outer::new((way.source, way.from.ipv4), (way.next_hop, pe), UDP);
        outer.class = way.class;
        return push::<{ ipv4::Outer::LEN }>(packet, transmute!(outer.seal(length.get().into())));
    }
    let outer = ipv6::Outer {
        first_word: class::first_word(way.class) | way.flow.in_wire_order(),
        payload_length: length,
        ..ipv6::Outer::new((way.source, way.from.ipv6), (way.next_hop, to.pe), UDP)
    };
    if to.framing.udp6_checksum {
        udp::seal(&outer.envelope(), packet.bytes_mut());
    }
    let room = packet.prepend::<{ ipv6::Outer::LEN }>().ok_or(DropReason::NoBuffer)?;
    room.copy_from_slice(outer.as_bytes());
    Ok(())
}

#[inline(always)]
pub(crate) fn push<const N: usize>(
    packet: &mut impl Packet,
    bytes: [u8; N],
) -> Result<(), DropReason> {
    *packet.prepend().ok_or(DropReason::NoBuffer)? = bytes;
    Ok(())
}
