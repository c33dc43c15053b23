//! H.Encaps.L2 (RFC 8986 §5.3) with one segment, which needs no SRH; and the choice of path.

use crate::{
    forward::{Forwarder, Outcome, transmit::Sent},
    packet::{DropReason, Packet},
    tables::{Choices, DestinationId, NextHop, RouteId, Tunnel},
    wire::{
        flow::FlowLabel,
        ipv6::{self, Outer},
    },
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(in crate::forward) fn paths(&self, destination: DestinationId) -> &'a [Tunnel] {
        self.tables.destinations.get(destination).map_or(&[], |paths| paths)
    }

    /// Sends the frame down the one path that its flow hashes to.
    #[inline(always)]
    pub(in crate::forward) fn send_to(&mut self, destination: DestinationId, frame: P) -> Outcome {
        let flow = FlowLabel::of(frame.bytes());
        match self.tables.destinations.get(destination) {
            Some(Choices::Only(only)) => self.h_encaps_l2(only, frame, flow),
            _ => self.send_by_one_of(self.paths(destination), frame, flow),
        }
    }

    #[inline(never)]
    fn send_by_one_of(&mut self, paths: &[Tunnel], frame: P, flow: FlowLabel) -> Outcome {
        let is_live =
            |path: &Tunnel| self.sole_next_hop(path).or_else(|| self.balance(path, flow)).is_some();
        let reason = if paths.is_empty() { DropReason::NoRemote } else { DropReason::NoRoute };
        self.h_encaps_l2(pick_live(paths, flow, 0, is_live).ok_or(reason)?, frame, flow)
    }

    #[inline(always)]
    pub(in crate::forward) fn h_encaps_l2(
        &mut self,
        tunnel: &Tunnel,
        frame: P,
        flow: FlowLabel,
    ) -> Outcome {
        // The usual case has its own inlined copy of `encapsulate`, which keeps the next hop in a
        // register.
        match self.sole_next_hop(tunnel) {
            Some(next_hop) => self.encapsulate(tunnel, next_hop, frame, flow),
            None => self.encapsulate_balanced(tunnel, frame, flow),
        }
    }

    #[inline(never)]
    fn encapsulate_balanced(&mut self, tunnel: &Tunnel, frame: P, flow: FlowLabel) -> Outcome {
        let next_hop = self.balance(tunnel, flow).ok_or(DropReason::NoRoute)?;
        self.encapsulate(tunnel, next_hop, frame, flow)
    }

    #[inline(always)]
    fn encapsulate(
        &mut self,
        tunnel: &Tunnel,
        next_hop: &NextHop,
        mut frame: P,
        flow: FlowLabel,
    ) -> Outcome {
        let length = frame.bytes().len();
        if ipv6::HEADER_LEN + length > usize::from(next_hop.mtu) {
            return Err(DropReason::Mtu);
        }
        let room = frame.prepend::<{ Outer::LEN }>().ok_or(DropReason::NoBuffer)?;
        let outer: &mut Outer = zerocopy::transmute_mut!(room);
        *outer = next_hop.outer;
        outer.first_word.set(ipv6::VERSION_WORD | flow.get());
        outer.payload_length.set(length as u16);
        outer.destination = tunnel.sid;
        if next_hop.entropy != 0 {
            let [.., high, low] = &mut outer.source;
            let end = u16::from_be_bytes([*high, *low]) ^ (flow.get() as u16 & next_hop.entropy);
            [*high, *low] = end.to_be_bytes();
        }
        self.send(next_hop.port, frame, Sent::Tunneled(tunnel.route))
    }

    /// Chooses a new next hop for a packet whose core port went down before sending it.
    pub(in crate::forward) fn encapsulate_again(
        &mut self,
        route: Option<RouteId>,
        mut packet: P,
    ) -> Outcome {
        let tunnel = Tunnel { sid: Outer::parse(packet.bytes())?.0.destination, route };
        packet.trim(Outer::LEN, usize::MAX);
        let flow = FlowLabel::of(packet.bytes());
        self.h_encaps_l2(&tunnel, packet, flow)
    }

    #[inline(always)]
    fn sole_next_hop(&self, tunnel: &Tunnel) -> Option<&'a NextHop> {
        let only = self.tables.sole_next_hops.get(tunnel.route?)?;
        self.links.is_up(only.port).then_some(only)
    }

    /// Chooses a next hop by ECMP. RFC 8986 §7 hashes the flow label and both addresses, and our
    /// source address is constant.
    #[inline(never)]
    fn balance(&self, tunnel: &Tunnel, flow: FlowLabel) -> Option<&'a NextHop> {
        let sid = u128::from_be_bytes(tunnel.sid);
        let salt = sid as u64 ^ (sid >> 64) as u64;
        let mut routes = self.tables.routes_from(tunnel.route);
        routes.find_map(|route| {
            pick_live(&route.next_hops, flow, salt, |hop| self.links.is_up(hop.port))
        })
    }
}

/// Picks one live choice by flow. A failure moves only the flows that were on the failed choice,
/// and spreads them over the rest.
#[inline]
fn pick_live<T>(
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
