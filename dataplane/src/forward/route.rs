//! The choice of a next hop, for our own packets and for transit.

use zerocopy::FromBytes;

use super::{Forwarder, Outcome, transmit::Sent};
use crate::{
    packet::{DropReason, Packet},
    tables::{NextHop, Reach, RouteId},
    wire::{ethernet, flow::FlowLabel, ip::Envelope, ipv6::Outer, labelled, mpls},
};

impl<'a, P: Packet> Forwarder<'a, P> {
    /// Chooses by ECMP. RFC 8986 §7 hashes the flow label and the addresses, which make `salt`.
    #[inline]
    pub(super) fn next_hop(
        &self,
        route: Option<RouteId>,
        flow: FlowLabel,
        salt: u128,
    ) -> Option<&'a NextHop> {
        self.tables.routes.next_hops(route).find_map(|hops| self.pick_hop(hops, flow, salt))
    }

    /// The same for a packet from this node, which may take the detour.
    #[inline]
    pub(super) fn own_next_hop(
        &mut self,
        route: Option<RouteId>,
        destination: u128,
        flow: FlowLabel,
    ) -> Result<&'a NextHop, DropReason> {
        let mut choices = self.tables.routes.own_next_hops(route);
        let next_hop = choices.find_map(|hops| self.pick_hop(hops, flow, destination));
        next_hop.ok_or_else(|| self.miss(route, destination))
    }

    pub(super) fn mpls_next_hop(
        &self,
        route: Option<RouteId>,
        flow: FlowLabel,
    ) -> Result<&'a NextHop, DropReason> {
        self.pick_hop(self.tables.routes.mpls_next_hops(route), flow, 1).ok_or(DropReason::NoRoute)
    }

    #[inline]
    fn pick_hop(&self, hops: &'a [NextHop], flow: FlowLabel, salt: u128) -> Option<&'a NextHop> {
        pick_live(hops, flow, salt as u64 ^ (salt >> 64) as u64, |hop| self.links.is_up(hop.port))
    }

    /// Chooses the next hop of another node's packet. Our own address is hashed too, or each router
    /// on the path would split the flows in the same way.
    pub(super) fn transit_next_hop(&mut self, frame: &[u8]) -> Result<&'a NextHop, DropReason> {
        let (envelope, flow) = envelope_and_flow(frame)?;
        let (destination, own) = (envelope.destination.to_bits(), self.tables.node.addresses);
        let node = own.ipv6.to_bits() ^ u128::from(own.ipv4.to_bits());
        let salt = destination ^ (envelope.source.to_bits() ^ node).rotate_left(32);
        let route = self.tables.routes.longest_match(destination);
        let next_hop = self.next_hop(route, flow, salt);
        next_hop.ok_or_else(|| self.miss(route, destination))
    }

    /// Asks for the MAC of a destination that is on one of our links.
    #[cold]
    pub(super) fn miss(&mut self, route: Option<RouteId>, destination: u128) -> DropReason {
        if let Some(Reach::OnLink(port)) = self.tables.routes.get(route).map(|route| route.reach) {
            self.reporter.unresolved(port, destination.into(), self.now);
        }
        DropReason::NoRoute
    }

    /// Sends a finished packet to a next hop.
    pub(super) fn send_by(&mut self, next_hop: &NextHop, mut packet: P, sent: Sent) -> Outcome {
        if !ethernet::fits(packet.bytes(), next_hop.mtu) {
            return Err(DropReason::Mtu);
        }
        let header = ethernet::Header::mut_from_prefix(packet.bytes_mut());
        let (header, _) = header.or(Err(DropReason::Truncated))?;
        (header.source, header.destination) = next_hop.macs();
        self.send(next_hop.port, packet, sent)
    }

    /// Chooses a new next hop for a packet whose core port went down before sending it.
    pub(super) fn route_again(&mut self, packet: P, sent: Sent) -> Outcome {
        let next_hop = if let Sent::Transit = sent {
            self.transit_next_hop(packet.bytes())?
        } else {
            let (envelope, flow) = envelope_and_flow(packet.bytes())?;
            let destination = envelope.destination.to_bits();
            self.own_next_hop(self.tables.routes.longest_match(destination), destination, flow)?
        };
        self.send_by(next_hop, packet, sent)
    }

    /// The same for MPLS on Ethernet, where another next hop has other transport labels.
    pub(super) fn switch_again(
        &mut self,
        mut packet: P,
        depth: u8,
        route: Option<RouteId>,
    ) -> Outcome {
        packet.trim(ethernet::HEADER_LEN + usize::from(depth) * mpls::ENTRY_LEN, usize::MAX);
        let class = mpls::Entry::pop(&mut packet.bytes())?.class();
        let flow = FlowLabel::of_bytes(mpls::stack_of(packet.bytes()));
        let next_hop = self.mpls_next_hop(route, flow)?;
        let way = next_hop.departure(&self.tables.node, flow, class);
        labelled::push_transport(&mut packet, way)?;
        self.send_by(next_hop, packet, Sent::LabelSwitched(way.labels.len() as u8, route))
    }
}

/// The flow of an IPv4 packet, or of an IPv6 one without a flow label, is its addresses and ports.
fn envelope_and_flow(frame: &[u8]) -> Result<(Envelope, FlowLabel), DropReason> {
    match Outer::parse(frame) {
        Ok((outer, _)) => Ok((outer.envelope(), outer.marks().flow(frame))),
        Err(_) => Ok((Envelope::of(frame)?, FlowLabel::of_any(frame))),
    }
}

/// Picks one live choice by flow. A failure moves only the flows that were on the failed choice,
/// and spreads them over the rest.
#[inline]
pub(super) fn pick_live<T>(
    choices: &[T],
    flow: FlowLabel,
    salt: u64,
    is_live: impl Fn(&T) -> bool,
) -> Option<&T> {
    choices.get(flow.pick(choices.len(), salt)).filter(|first| is_live(first)).or_else(|| {
        let mut live = choices.iter().filter(|choice| is_live(choice));
        live.nth(flow.pick(live.clone().count(), !salt))
    })
}
