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
const MOST_PROBES: u8 = 3;

pub(crate) type NextHop = (PortId, Ipv6Addr);

struct Neighbor {
    mac: Option<Mac>,
    /// When to ask next. `None` if the config gives the MAC.
    due: Option<Instant>,
    unanswered: u8,
}

pub(crate) struct Neighbors {
    neighbors: BTreeMap<NextHop, Neighbor>,
    routes: BTreeMap<Ipv6Net, Vec<NextHop>>,
    changed: bool,
}

impl Neighbors {
    pub fn new(routes: &[Route], now: Instant) -> Self {
        let mut this = Self { neighbors: BTreeMap::new(), routes: BTreeMap::new(), changed: true };
        for route in routes {
            let next_hop = (route.port, route.via);
            this.routes.entry(route.prefix).or_default().push(next_hop);
            let unknown = Neighbor { mac: None, due: Some(now), unanswered: 0 };
            let neighbor = this.neighbors.entry(next_hop).or_insert(unknown);
            if route.mac.is_some() {
                (neighbor.mac, neighbor.due) = (route.mac, None);
            }
        }
        this
    }

    /// Next hops that stay keep what was discovered of them.
    pub fn reconfigure(&mut self, routes: &[Route], now: Instant) {
        let before = std::mem::replace(self, Self::new(routes, now));
        for (next_hop, old) in before.neighbors {
            if let Some(new) = self.neighbors.get_mut(&next_hop).filter(|new| new.mac.is_none()) {
                (new.mac, new.unanswered) = (old.mac, old.unanswered);
            }
        }
    }

    pub fn heard(&mut self, next_hop: NextHop, mac: Mac, now: Instant) {
        if let Some(neighbor) =
            self.neighbors.get_mut(&next_hop).filter(|neighbor| neighbor.due.is_some())
        {
            self.changed |= neighbor.mac != Some(mac);
            *neighbor = Neighbor { mac: Some(mac), due: Some(now + REACHABLE), unanswered: 0 };
        }
    }

    pub fn link_came_up(&mut self, port: PortId, now: Instant) {
        for (_, neighbor) in self.neighbors.iter_mut().filter(|((on, _), _)| *on == port) {
            neighbor.due = neighbor.due.and(Some(now));
        }
    }

    pub fn mac(&self, next_hop: NextHop) -> Option<Mac> {
        self.neighbors.get(&next_hop)?.mac
    }

    /// Whether some next hops have a link, and each of those has left all its probes unanswered.
    /// One whose MAC is written is never probed, and so never falls silent.
    pub fn are_all_silent(&self, links: LinkSet) -> bool {
        let is_silent = |(&(port, _), neighbor): (&NextHop, &Neighbor)| {
            !links.is_up(port) || neighbor.mac.is_none() && neighbor.unanswered > MOST_PROBES
        };
        let has_link = self.neighbors.keys().any(|&(port, _)| links.is_up(port));
        has_link && self.neighbors.iter().all(is_silent)
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.neighbors.values().filter_map(|neighbor| neighbor.due).min()
    }

    /// Whom to solicit now.
    pub fn due(&mut self, now: Instant) -> Vec<NextHop> {
        let mut due = Vec::new();
        for (&next_hop, neighbor) in &mut self.neighbors {
            if neighbor.due.is_some_and(|due| due <= now) {
                if neighbor.unanswered >= MOST_PROBES && neighbor.mac.take().is_some() {
                    tracing::warn!(address = %next_hop.1, "a next hop has stopped answering");
                    self.changed = true;
                }
                neighbor.unanswered = neighbor.unanswered.saturating_add(1);
                neighbor.due = Some(now + RETRANSMIT);
                due.push(next_hop);
            }
        }
        due
    }

    /// Every route with its resolved next hops, if any has changed since the last call.
    pub fn take_routes(&mut self) -> Vec<(Ipv6Net, Vec<(PortId, Mac)>)> {
        if !std::mem::take(&mut self.changed) {
            return Vec::new();
        }
        let resolve = |&next_hop: &NextHop| Some((next_hop.0, self.mac(next_hop)?));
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
        let mut neighbors =
            Neighbors::new(&routes.map(|(via, mac)| Route { prefix, port, via, mac }), start);
        assert_eq!(neighbors.due(start), [(port, asked)]);

        neighbors.heard((port, asked), asked_mac, start);
        neighbors.heard((port, written), asked_mac, start);
        assert_eq!(
            neighbors.take_routes(),
            [(prefix, vec![(port, asked_mac), (port, written_mac)])]
        );

        for probe in 0..3 {
            assert_eq!(neighbors.due(start + REACHABLE + probe * RETRANSMIT), [(port, asked)]);
            assert_eq!(neighbors.take_routes(), []);
        }
        neighbors.due(start + REACHABLE + 3 * RETRANSMIT);
        assert_eq!(neighbors.take_routes(), [(prefix, vec![(port, written_mac)])]);
    }

    #[test]
    fn next_hops_are_silent_once_none_with_a_link_answers() {
        let (prefix, via) = ("::/0".parse().unwrap(), "fe80::1".parse().unwrap());
        let ([asked, written], start) = ([0, 1].map(PortId), Instant::now());
        let routes = [(asked, None), (written, Some(Mac([2; 6])))];
        let mut neighbors =
            Neighbors::new(&routes.map(|(port, mac)| Route { prefix, port, via, mac }), start);
        let only_asked = LinkSet::from_iter([asked]);
        let silent_after = |probe| {
            neighbors.due(start + probe * RETRANSMIT);
            neighbors.are_all_silent(only_asked)
        };
        assert_eq!([0, 1, 2, 3].map(silent_after), [false, false, false, true]);
        assert!(!neighbors.are_all_silent(only_asked.with(written, true)));
        neighbors.heard((asked, via), Mac([4; 6]), start);
        assert!(!neighbors.are_all_silent(only_asked));
    }
}
