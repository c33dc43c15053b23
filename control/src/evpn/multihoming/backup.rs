//! A circuit's backup: the labels of the peer that takes its frames when it cannot deliver them.

use std::{fmt, net::IpAddr};

use sidestep_dataplane::tables::ServiceKind;

use super::algorithms::Candidate;
use crate::{
    config::{Circuit, Segment},
    encap::Encap,
    evpn::{
        context::Context,
        rib::{RibKey, Route},
    },
};

/// How a circuit's frames reach the peer.
#[derive(Clone, Copy)]
pub(super) struct Protection {
    /// The peer's service label. Frames from our other circuits use it while this one is blocked.
    pub peer: Option<Encap>,
    /// The peer's reroute label, or why there is none.
    pub reroute: Result<Encap, Unprotected>,
}

impl Protection {
    pub fn backup(&self) -> Option<Encap> {
        self.reroute.ok()
    }
}

impl Default for Protection {
    fn default() -> Self {
        Self { peer: None, reroute: Err(Unprotected::NoPeer) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unprotected {
    SingleHomed,
    TurnedOff,
    NoPeer,
    Unrouted(IpAddr),
    Unreachable(IpAddr),
    NoRoute(IpAddr),
    OtherFraming(IpAddr, &'static str),
    NoRerouteSid(IpAddr),
    NoRedirectLabel(IpAddr),
    /// The peer, and the next hop of its route.
    BehindBorder(IpAddr, IpAddr),
}

impl fmt::Display for Unprotected {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::SingleHomed => out.write_str("its port is on no segment"),
            Self::TurnedOff => out.write_str("fast_reroute is off"),
            Self::NoPeer => out.write_str("no other PE is on the segment"),
            Self::Unrouted(pe) => write!(out, "the underlay has no route to {pe}"),
            Self::Unreachable(pe) => write!(out, "BFD to {pe} is down"),
            Self::NoRoute(pe) => write!(out, "{pe} has no A-D per EVI route for this service"),
            Self::OtherFraming(pe, key) => write!(out, "the `{key}` of {pe} differs from ours"),
            Self::NoRerouteSid(pe) => write!(out, "{pe} advertises no usable Reroute SID"),
            Self::NoRedirectLabel(pe) => write!(out, "{pe} advertises no redirect label or VNI"),
            Self::BehindBorder(pe, border) => {
                write!(
                    out,
                    "{pe} is behind {border}: if that swaps redirect labels, list it in `borders`"
                )
            }
        }
    }
}

/// Reads the peer's two labels from its A-D per EVI route.
pub(super) fn protection(
    cx: &Context,
    circuit: &Circuit,
    segment: Option<&Segment>,
    peer: Option<Candidate>,
) -> Protection {
    let Some(segment) = segment else {
        return Protection { peer: None, reroute: Err(Unprotected::SingleHomed) };
    };
    let key = RibKey::PerEvi(segment.esi, circuit.attachment.service);
    let route = peer.and_then(|peer| cx.rib.best_of(peer.origin, key));
    let usable = match peer {
        None => Err(Unprotected::NoPeer),
        Some(peer) => usable_route(cx, circuit, peer, route).map(|route| (peer.address, route)),
    };
    let reroute = match usable {
        _ if !segment.fast_reroute => Err(Unprotected::TurnedOff),
        Err(why) => Err(why),
        Ok((peer, route)) => cx.rib.reroute_encap(route, peer).ok_or(match route.reroute_label {
            Some(_) => Unprotected::BehindBorder(peer, route.next_hop),
            None if circuit.reroute_label.is_some_and(|own| own.sid().is_some()) => {
                Unprotected::NoRerouteSid(peer)
            }
            None => Unprotected::NoRedirectLabel(peer),
        }),
    };
    // The service SID of an I-component is its backbone's, which takes no customer's frame.
    let takes_frames = cx.config.pbb(circuit.attachment.service).is_none();
    let peer = usable.ok().filter(|_| takes_frames).and_then(|(_, route)| route.encap());
    Protection { peer, reroute }
}

fn usable_route<'a>(
    cx: &Context,
    circuit: &Circuit,
    Candidate { address, origin, .. }: Candidate,
    route: Option<&'a Route>,
) -> Result<&'a Route, Unprotected> {
    let next_hop = route.map_or(origin.next_hop, |route| route.next_hop);
    if cx.rib.is_unrouted(next_hop) {
        return Err(Unprotected::Unrouted(address));
    }
    if cx.rib.has_failed(next_hop) {
        return Err(Unprotected::Unreachable(address));
    }
    let route = route.ok_or(Unprotected::NoRoute(address))?;
    let with_flags = (circuit.attachment.kind == ServiceKind::Vpws).then_some(route);
    let fault = cx.framing_fault(circuit.attachment.service, route.origin(), with_flags);
    fault.map_or(Ok(route), |key| Err(Unprotected::OtherFraming(address, key)))
}
