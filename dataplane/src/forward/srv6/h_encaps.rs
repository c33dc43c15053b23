//! H.Encaps.Red and H.Encaps.L2.Red (RFC 8986 §5.2, §5.4), which need no SRH for one segment.

use std::net::Ipv6Addr;

use zerocopy::{FromBytes, IntoBytes};

use crate::{
    forward::{Forwarder, Outcome, transmit::Sent},
    packet::{DropReason, Packet},
    tables::{Addresses, NextHop, Tunnel},
    wire::{
        class,
        flow::FlowLabel,
        ipv6::{Outer, ROUTING},
        srh,
    },
};

impl<'a, P: Packet> Forwarder<'a, P> {
    /// For a tunnel whose header is not finished: it has several next hops, a segment list, or a
    /// class that depends on the frame.
    pub(in crate::forward) fn h_encaps(
        &mut self,
        (tunnel, sid): (&Tunnel, Ipv6Addr),
        mut frame: P,
        flow: FlowLabel,
        (class, protocol): (u8, u8),
    ) -> Outcome {
        let mut next_header = protocol;
        let (mut next_hop, destination) = match self.steer(tunnel, flow) {
            Some((next_hop, addresses)) => {
                let (&first, rest) = addresses.split_first().ok_or(DropReason::NoRoute)?;
                if !rest.is_empty() {
                    srh::prepend(&mut frame, protocol, rest).ok_or(DropReason::NoBuffer)?;
                    next_header = ROUTING;
                }
                (*next_hop, first)
            }
            None if self.is_strict(tunnel) => return Err(DropReason::NoRoute),
            None => (*self.own_next_hop(tunnel.route, sid.to_bits(), flow)?, sid.to_bits()),
        };
        if !next_hop.fits(frame.bytes()) {
            return Err(DropReason::Mtu);
        }
        next_hop.outer.destination = destination.to_be_bytes();
        next_hop.outer.next_header = next_header;
        push_outer(&mut frame, &next_hop.outer, flow, Some(class))?;
        add_entropy(&mut frame, flow, self.tables.node.entropy_bits);
        self.send(next_hop.port, frame, Sent::Tunneled)
    }

    /// Returns the path by the first of the tunnel's segment lists that has a live next hop.
    #[inline]
    pub(in crate::forward) fn steer(
        &self,
        tunnel: &Tunnel,
        flow: FlowLabel,
    ) -> Option<(&'a NextHop, Addresses)> {
        let steered = self.tables.treatments.get(tunnel.treatment)?;
        let sid = tunnel.encap().endpoint().to_bits();
        let mut lists = steered.treatment.lists.iter().zip(&steered.routes);
        lists.find_map(|(list, &route)| {
            Some((self.next_hop(route, flow, sid)?, list.ending_in(sid)))
        })
    }

    #[inline]
    pub(in crate::forward) fn is_strict(&self, tunnel: &Tunnel) -> bool {
        self.tables.treatments.get(tunnel.treatment).is_some_and(|found| found.treatment.is_strict)
    }
}

/// Without a `class`, the packet gets the one in the prepared header.
#[inline(always)]
pub(in crate::forward) fn push_outer(
    frame: &mut impl Packet,
    prepared: &Outer,
    flow: FlowLabel,
    class: Option<u8>,
) -> Outcome {
    pushed_outer(frame, prepared, flow, class).map(drop)
}

/// The same, and returns the new headers.
#[inline(always)]
pub(in crate::forward) fn pushed_outer<'f>(
    frame: &'f mut impl Packet,
    prepared: &Outer,
    flow: FlowLabel,
    class: Option<u8>,
) -> Result<&'f mut Outer, DropReason> {
    let length = frame.bytes().len();
    let room = frame.prepend::<{ Outer::LEN }>().ok_or(DropReason::NoBuffer)?;
    room.copy_from_slice(prepared.as_bytes());
    let outer: &mut Outer = zerocopy::transmute_mut!(room);
    outer.first_word = flow.in_wire_order() | class.map_or(prepared.first_word, class::first_word);
    outer.payload_length.set(length as u16);
    Ok(outer)
}

/// Mixes the flow's hash into the low `bits` of a finished packet's source address.
#[inline(always)]
pub(in crate::forward) fn add_entropy(packet: &mut impl Packet, flow: FlowLabel, bits: u8) {
    if let Ok((Outer { source: [.., high, low], .. }, _)) =
        Outer::mut_from_prefix(packet.bytes_mut())
    {
        let entropy = flow.get() & !u32::MAX.wrapping_shl(bits.into());
        [*high, *low] = (u16::from_be_bytes([*high, *low]) ^ entropy as u16).to_be_bytes();
    }
}
