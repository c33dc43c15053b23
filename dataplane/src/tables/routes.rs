//! The underlay's routes and their next hops.

use std::{collections::BTreeMap, iter, sync::Arc};

use ipnet::Ipv6Net;

use super::{PortId, RouteId, table::Table};
use crate::{
    address,
    wire::{
        Mac,
        ipv6::{self, Outer},
        mpls::{MAX_TRANSPORT_LABELS, Stack},
    },
};

/// How a route reaches the addresses in its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reach {
    NextHops,
    /// They are on this port's link. Each that has been resolved has a route of its own.
    OnLink(PortId),
    /// Not at all, and no shorter prefix is tried.
    Discard,
}

#[derive(Clone)]
pub(crate) struct Route {
    pub reach: Reach,
    pub next_hops: Vec<NextHop>,
    /// Its next hops' label stacks lead all the way to the addresses in its prefix.
    pub carries_mpls: bool,
    /// The next shorter prefix, for when no next hop of this one is live.
    fallback: Option<RouteId>,
}

impl Route {
    pub fn new(reach: Reach) -> Self {
        Self { reach, next_hops: Vec::new(), carries_mpls: false, fallback: None }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct NextHop {
    pub port: PortId,
    pub mtu: u16,
    /// The prepared headers of SRv6, which lack only the flow label, the length and the SID.
    pub outer: Outer,
    pub stack: Stack<MAX_TRANSPORT_LABELS>,
}

impl NextHop {
    /// Returns the port's MAC and the neighbour's.
    #[inline(always)]
    pub fn macs(&self) -> (Mac, Mac) {
        (self.outer.ethernet.source, self.outer.ethernet.destination)
    }

    /// Returns whether a frame fits the MTU once it has its IPv6 header.
    #[inline(always)]
    pub fn fits(&self, frame: &[u8]) -> bool {
        ipv6::HEADER_LEN + frame.len() <= usize::from(self.mtu)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Routes {
    pub(super) by_id: Table<RouteId, Route>,
    /// The address space, cut wherever the longest match changes: the first address of each piece,
    /// in ascending order, and its route.
    pieces: Arc<[(u128, Option<RouteId>)]>,
    /// Where our own packets go while their route has no live next hop, until the IGP has found
    /// another. A neighbour that sends such a packet back makes it transit, which takes no detour.
    pub(super) detour: Arc<[NextHop]>,
}

impl Routes {
    #[inline(always)]
    pub fn get(&self, id: Option<RouteId>) -> Option<&Route> {
        self.by_id.get(id?)
    }

    pub fn longest_match(&self, address: u128) -> Option<RouteId> {
        let after = self.pieces.partition_point(|&(first, _)| first <= address);
        self.pieces.get(after.checked_sub(1)?)?.1
    }

    /// Returns the next hops for MPLS on Ethernet. No shorter prefix and no detour stands in for them:
    /// those lead to a router that would take our service label for one of its own.
    #[inline]
    pub fn mpls_next_hops(&self, longest: Option<RouteId>) -> &[NextHop] {
        self.get(longest).filter(|route| route.carries_mpls).map_or(&[], |route| &route.next_hops)
    }

    /// Returns the next hops of a route, and then those of each shorter prefix that covers it.
    #[inline]
    pub fn next_hops(&self, longest: Option<RouteId>) -> impl Iterator<Item = &[NextHop]> {
        let routes = iter::successors(self.get(longest), |route| self.get(route.fallback));
        routes.map(|route| &route.next_hops[..])
    }

    /// Like `next_hops`, for a packet of our own: the detour comes last.
    #[inline]
    pub fn own_next_hops(&self, longest: Option<RouteId>) -> impl Iterator<Item = &[NextHop]> {
        let may_detour = move || self.get(longest).is_some_and(|own| own.reach == Reach::NextHops);
        self.next_hops(longest).chain(iter::once(&*self.detour).filter(move |_| may_detour()))
    }

    /// Works out the longest matches and the fallbacks. The map's order puts each prefix right
    /// before those that it covers.
    pub(super) fn index(&mut self, prefixes: &BTreeMap<Ipv6Net, RouteId>) {
        let mut pieces = Vec::new();
        // The prefixes that cover the current one, each with its last address.
        let mut open = Vec::<(u128, Option<RouteId>)>::new();
        let close_before =
            |open: &mut Vec<(u128, Option<RouteId>)>, pieces: &mut Vec<_>, address| {
                while let Some((last, _)) = open.pop_if(|(last, _)| *last < address) {
                    pieces.push((last + 1, open.last().and_then(|&(_, id)| id)));
                }
            };
        // IPv4 is a hole in the IPv6 routes, even if it has no default route.
        let ipv4 = address::all_of_ipv4();
        let with_id = |(&prefix, &id): (&Ipv6Net, &RouteId)| (prefix, Some(id));
        let (before, after) = (prefixes.range(..ipv4), prefixes.range(ipv4..));
        for (prefix, id) in before.map(with_id).chain([(ipv4, None)]).chain(after.map(with_id)) {
            close_before(&mut open, &mut pieces, prefix.network().to_bits());
            if let Some(route) = id.and_then(|id| self.by_id.get_mut(id)) {
                let covering = open.last().and_then(|&(_, id)| id);
                route.fallback = covering.filter(|_| route.reach == Reach::NextHops);
            }
            pieces.push((prefix.network().to_bits(), id));
            open.push((prefix.broadcast().to_bits(), id));
        }
        close_before(&mut open, &mut pieces, u128::MAX);
        self.pieces = pieces.into();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_finds_what_a_search_of_every_prefix_does() {
        let mut random = fastrand::Rng::with_seed(1);
        // Few bits vary, at both ends of the address, so that prefixes nest and touch.
        let address = |random: &mut fastrand::Rng| {
            let middle = if random.bool() { u128::MAX >> 6 << 3 } else { 0 };
            random.u128(..8) << 125 | middle | random.u128(..8)
        };
        for count in 0..200 {
            let mut prefixes = BTreeMap::new();
            for id in 0..count % 40 {
                let length = if random.bool() { random.u8(..=4) } else { random.u8(124..=128) };
                let prefix = Ipv6Net::new(address(&mut random).into(), length).unwrap();
                prefixes.insert(prefix.trunc(), RouteId(id));
            }
            let mut routes = Routes::default();
            routes.index(&prefixes);
            for address in iter::repeat_with(|| address(&mut random)).take(100) {
                let ip = std::net::Ipv6Addr::from(address);
                let covering = prefixes.iter().filter(|(prefix, _)| prefix.contains(&ip));
                let longest = covering.max_by_key(|(prefix, _)| prefix.prefix_len());
                assert_eq!(routes.longest_match(address), longest.map(|(_, &id)| id), "{ip}");
            }
        }
    }
}
