//! Which PE a route is from.
//!
//! That is most often its next hop. But an option B border makes itself the next hop of all the PEs
//! behind it (RFC 8365 §10.2), and then only the address in a route's RD tells them apart.

use std::net::{IpAddr, Ipv4Addr};

use super::{Rib, Route};
use crate::{
    bgp::route::{Attributes, Nlri},
    encap::Encap,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::evpn) struct Origin {
    pub next_hop: IpAddr,
    /// The PE's own address, if the route has it.
    router: Option<Ipv4Addr>,
}

impl Origin {
    pub fn of(nlri: &Nlri, route: &Attributes) -> Self {
        Self { next_hop: route.next_hop, router: router_of(nlri) }
    }
}

impl From<IpAddr> for Origin {
    fn from(next_hop: IpAddr) -> Self {
        Self { next_hop, router: None }
    }
}

pub(super) fn router_of(nlri: &Nlri) -> Option<Ipv4Addr> {
    nlri.rd().address().or(match nlri.originator() {
        Some(IpAddr::V4(originator)) => Some(originator),
        _ => None,
    })
}

impl Route {
    pub fn origin(&self) -> Origin {
        Origin { next_hop: self.next_hop, router: self.router }
    }
}

/// What the routes of one next hop have shown about who is behind it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Witnesses {
    originator: Option<IpAddr>,
    /// From an A-D per ES route, whose RD always has the PE's own address (rfc7432bis §8.2.1).
    router: Option<Ipv4Addr>,
    has_several_pes: bool,
}

impl Witnesses {
    /// Returns true if this route is the first to show a second PE. A SID names its PE wherever its
    /// route has been, so SRv6 shows none.
    pub fn note(&mut self, nlri: &Nlri, route: &Attributes) -> bool {
        let is_srv6 = route.label.is_some_and(|label| label.sid().is_some())
            || route.esi_label.is_some_and(|label| label.split_horizon.argument.is_some());
        let router = nlri.rd().address().filter(|_| route.esi_label.is_some());
        let is_other = !is_srv6
            && (nlri.originator().is_some_and(|new| *self.originator.get_or_insert(new) != new)
                || router.is_some_and(|new| *self.router.get_or_insert(new) != new));
        is_other && !std::mem::replace(&mut self.has_several_pes, true)
    }
}

impl Rib {
    fn is_border(&self, next_hop: IpAddr) -> bool {
        self.evpn.borders.contains(&next_hop)
            || self.pes.get(&next_hop).is_some_and(|pe| pe.witnesses.has_several_pes)
    }

    /// Returns whether two of these routes may be one PE's although their next hops differ.
    pub(super) fn has_borders_among(&self, routes: &[&Route]) -> bool {
        routes.iter().any(|route| self.is_border(route.next_hop))
    }

    pub fn is_same_pe(&self, a: Origin, b: Origin) -> bool {
        match a.router.zip(b.router) {
            _ if a == b => true,
            // One PE's routes may come through different borders.
            Some((one, other)) if self.is_border(a.next_hop) || self.is_border(b.next_hop) => {
                one == other
            }
            _ => a.next_hop == b.next_hop,
        }
    }

    /// Returns whether two routes of a host name one place: a segment, or else a PE.
    pub fn is_same_site(&self, a: &Route, b: &Route) -> bool {
        a.esi == b.esi && (!a.esi.is_reserved() || self.is_same_pe(a.origin(), b.origin()))
    }

    /// Returns the addresses by which a tie with a route is broken: ours, then its PE's. A border has
    /// another address on each side, so by next hops both PEs could win.
    pub fn tie_breakers(&self, own: IpAddr, route: &Route) -> (IpAddr, IpAddr) {
        match route.router.filter(|_| self.is_border(route.next_hop)) {
            Some(router) => (self.evpn.router_id.into(), router.into()),
            None => (own, route.next_hop),
        }
    }

    /// Returns how to send to the reroute label of a segment's peer, or `None` if that is not safe. A
    /// border that does not know the redirect label passes it on unchanged, and would then read it as
    /// some other label of its own (fast-reroute draft §7.3).
    pub fn reroute_encap(&self, route: &Route, peer: IpAddr) -> Option<Encap> {
        let (label, next_hop) = (route.reroute_label?, route.next_hop);
        let is_safe =
            label.sid().is_some() || next_hop == peer || self.evpn.borders.contains(&next_hop);
        is_safe.then(|| label.encap(next_hop))
    }
}
