//! The MACs of the routes' next hops, found by neighbour discovery. It does no I/O.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use ipnet::Ipv6Net;
use sidestep_dataplane::{links::LinkSet, tables::PortId, wire::Mac};

use crate::config::Route;

/// How long an answer is trusted. RFC 4861's 30 s would keep a dead next hop in use for too long.
const REACHABLE: Duration = Duration::from_secs(5);
const RETRANSMIT: Duration = Duration::from_secs(1);
const MAX_PROBES: u8 = 3;

pub(crate) type NextHopId = (PortId, Ipv6Addr);

struct NextHop {
    mac: Option<Mac>,
    /// When to send the next solicitation. It is `None` if the config gives the MAC.
    due: Option<Instant>,
    unanswered: u8,
}

pub(crate) struct NextHops {
    next_hops: BTreeMap<NextHopId, NextHop>,
    routes: BTreeMap<Ipv6Net, Vec<NextHopId>>,
    changed: bool,
}

impl NextHops {
    pub fn new(routes: &[Route], now: Instant) -> Self {
        let mut this = Self { next_hops: BTreeMap::new(), routes: BTreeMap::new(), changed: true };
        for route in routes {
            let id = (route.port, route.via);
            this.routes.entry(route.prefix).or_default().push(id);
            let unknown = NextHop { mac: None, due: Some(now), unanswered: 0 };
            let next_hop = this.next_hops.entry(id).or_insert(unknown);
            if route.mac.is_some() {
                (next_hop.mac, next_hop.due) = (route.mac, None);
            }
        }
        this
    }

    /// Takes a reloaded config. Next hops that stay keep their resolved MACs.
    pub fn reconfigure(&mut self, routes: &[Route], now: Instant) {
        let before = std::mem::replace(self, Self::new(routes, now));
        for (id, old) in before.next_hops {
            if let Some(new) = self.next_hops.get_mut(&id).filter(|new| new.mac.is_none()) {
                (new.mac, new.unanswered) = (old.mac, old.unanswered);
            }
        }
    }

    pub fn confirm(&mut self, id: NextHopId, mac: Mac, now: Instant) {
        if let Some(next_hop) =
            self.next_hops.get_mut(&id).filter(|next_hop| next_hop.due.is_some())
        {
            self.changed |= next_hop.mac != Some(mac);
            *next_hop = NextHop { mac: Some(mac), due: Some(now + REACHABLE), unanswered: 0 };
        }
    }

    pub fn link_came_up(&mut self, port: PortId, now: Instant) {
        for (_, next_hop) in self.next_hops.iter_mut().filter(|((on, _), _)| *on == port) {
            next_hop.due = next_hop.due.and(Some(now));
        }
    }

    pub fn mac(&self, id: NextHopId) -> Option<Mac> {
        self.next_hops.get(&id)?.mac
    }

    /// Returns true if at least one next hop has a link, and none of those answers. A next hop with
    /// a configured MAC is never probed, so it never counts as silent.
    pub fn are_all_silent(&self, links: LinkSet) -> bool {
        let is_silent = |(&(port, _), next_hop): (&NextHopId, &NextHop)| {
            !links.is_up(port) || next_hop.mac.is_none() && next_hop.unanswered > MAX_PROBES
        };
        let has_link = self.next_hops.keys().any(|&(port, _)| links.is_up(port));
        has_link && self.next_hops.iter().all(is_silent)
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.next_hops.values().filter_map(|next_hop| next_hop.due).min()
    }

    /// Returns the next hops to solicit now, and gives up on those that have not answered.
    pub fn due(&mut self, now: Instant) -> Vec<NextHopId> {
        let mut due = Vec::new();
        for (&id, next_hop) in &mut self.next_hops {
            if next_hop.due.is_some_and(|due| due <= now) {
                if next_hop.unanswered >= MAX_PROBES && next_hop.mac.take().is_some() {
                    tracing::warn!(address = %id.1, "a next hop has stopped answering");
                    self.changed = true;
                }
                next_hop.unanswered = next_hop.unanswered.saturating_add(1);
                next_hop.due = Some(now + RETRANSMIT);
                due.push(id);
            }
        }
        due
    }

    /// If any next hop has changed since the last call, returns every route with its resolved next
    /// hops.
    pub fn take_routes(&mut self) -> Vec<(Ipv6Net, Vec<(PortId, Mac)>)> {
        if !std::mem::take(&mut self.changed) {
            return Vec::new();
        }
        let resolve = |&id: &NextHopId| Some((id.0, self.mac(id)?));
        self.routes
            .iter()
            .map(|(&prefix, hops)| (prefix, hops.iter().filter_map(resolve).collect()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_next_hop_is_used_while_it_answers_and_a_written_one_always() {
        let (prefix, port, start) = ("2001:db8::/32".parse().unwrap(), PortId(0), Instant::now());
        let [asked, written] = ["fe80::1", "fe80::2"].map(|address| address.parse().unwrap());
        let [asked_mac, written_mac] = [Mac([2; 6]), Mac([4; 6])];
        let routes = [(asked, None), (written, Some(written_mac))];
        let mut next_hops =
            NextHops::new(&routes.map(|(via, mac)| Route { prefix, port, via, mac }), start);
        assert_eq!(next_hops.due(start), [(port, asked)]);

        next_hops.confirm((port, asked), asked_mac, start);
        next_hops.confirm((port, written), asked_mac, start);
        assert_eq!(
            next_hops.take_routes(),
            [(prefix, vec![(port, asked_mac), (port, written_mac)])]
        );

        for probe in 0..3 {
            assert_eq!(next_hops.due(start + REACHABLE + probe * RETRANSMIT), [(port, asked)]);
            assert_eq!(next_hops.take_routes(), []);
        }
        next_hops.due(start + REACHABLE + 3 * RETRANSMIT);
        assert_eq!(next_hops.take_routes(), [(prefix, vec![(port, written_mac)])]);
    }

    #[test]
    fn next_hops_are_silent_once_none_with_a_link_answers() {
        let (prefix, via) = ("::/0".parse().unwrap(), "fe80::1".parse().unwrap());
        let ([asked, written], start) = ([0, 1].map(PortId), Instant::now());
        let routes = [(asked, None), (written, Some(Mac([2; 6])))];
        let mut next_hops =
            NextHops::new(&routes.map(|(port, mac)| Route { prefix, port, via, mac }), start);
        let only_asked = LinkSet::from_iter([asked]);
        let silent_after = |probe| {
            next_hops.due(start + probe * RETRANSMIT);
            next_hops.are_all_silent(only_asked)
        };
        assert_eq!([0, 1, 2, 3].map(silent_after), [false, false, false, true]);
        assert!(!next_hops.are_all_silent(only_asked.with(written, true)));
        next_hops.confirm((asked, via), Mac([4; 6]), start);
        assert!(!next_hops.are_all_silent(only_asked));
    }
}
