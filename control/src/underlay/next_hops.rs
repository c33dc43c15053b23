//! The MACs of the routes' next hops, found by neighbour discovery or ARP. It does no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use sidestep_dataplane::{links::LinkSet, tables::PortId, wire::Mac};

use super::kernel::Neighbor;
use crate::config::{NextHopId, Route};

/// How long an answer is trusted. RFC 4861's 30 s would keep a dead next hop in use for too long.
const REACHABLE: Duration = Duration::from_secs(5);
const RETRANSMIT: Duration = Duration::from_secs(1);
const MAX_PROBES: u8 = 3;
/// When every PE has fallen silent, these few quick probes tell whether our own link is to blame.
const QUICK_PROBES: u8 = 4;
const QUICK_RETRANSMIT: Duration = Duration::from_millis(30);

#[derive(Default)]
struct NextHop {
    mac: Option<Mac>,
    /// When to send the next solicitation. It is `None` if the config or the kernel fixes the MAC.
    due: Option<Instant>,
    unanswered: u8,
    /// While it is being checked quickly, how many of those probes have been sent.
    quick_probes: Option<u8>,
    has_missed_quick_probes: bool,
    /// Its BFD session has been up, and is down.
    has_failed: bool,
}

impl NextHop {
    /// A suspect next hop is used only where no other leads. A router may be slow to answer
    /// for a moment, and still forward.
    fn is_suspect(&self) -> bool {
        self.has_failed || self.has_missed_quick_probes
    }
}

#[derive(Default)]
pub(crate) struct NextHops {
    next_hops: BTreeMap<NextHopId, NextHop>,
    /// The next hops of the config's routes, each with its MAC if the config gives that.
    configured: BTreeMap<NextHopId, Option<Mac>>,
    changed: bool,
    has_any_answered: bool,
}

impl NextHops {
    /// Takes the config's routes. `keep_only` must follow.
    pub fn configure(&mut self, routes: &[Route], now: Instant) {
        self.configured.clear();
        for route in routes {
            let mac = self.configured.entry((route.port, route.via)).or_default();
            *mac = mac.or(route.mac);
        }
        self.next_hops.values_mut().for_each(|next_hop| next_hop.due = Some(now));
    }

    /// Sets which next hops to resolve. `known` returns the kernel's entry for one, if it has any.
    pub fn keep_only(
        &mut self,
        in_use: BTreeSet<NextHopId>,
        known: impl Fn(NextHopId) -> Option<Neighbor>,
        now: Instant,
    ) {
        self.next_hops.retain(|id, _| in_use.contains(id));
        for id in in_use {
            let is_new = !self.next_hops.contains_key(&id);
            let next_hop = self
                .next_hops
                .entry(id)
                .or_insert(NextHop { due: Some(now), ..NextHop::default() });
            match self.configured.get(&id) {
                Some(&mac @ Some(_)) => {
                    *next_hop =
                        NextHop { mac, has_failed: next_hop.has_failed, ..NextHop::default() };
                }
                _ if is_new || known(id).is_some_and(|known| known.is_permanent) => {
                    self.follow_kernel(id, known(id), now);
                }
                _ => {}
            }
        }
        self.changed = true;
    }

    /// Takes the kernel's entry for a neighbour. Only a permanent one spares us the probes.
    pub fn follow_kernel(&mut self, id: NextHopId, entry: Option<Neighbor>, now: Instant) {
        let has_written_mac = matches!(self.configured.get(&id), Some(Some(_)));
        let Some(next_hop) = self.next_hops.get_mut(&id).filter(|_| !has_written_mac) else {
            return;
        };
        next_hop.due = next_hop.due.or(Some(now));
        let is_news = |entry: &Neighbor| entry.is_permanent || next_hop.mac != Some(entry.mac);
        if let Some(Neighbor { mac, is_permanent }) = entry.filter(is_news) {
            let (due, has_failed) = ((!is_permanent).then_some(now), next_hop.has_failed);
            *next_hop = NextHop { mac: Some(mac), due, has_failed, ..NextHop::default() };
            self.changed = true;
        }
    }

    pub fn confirm(&mut self, id: NextHopId, mac: Mac, now: Instant) {
        if let Some(next_hop) =
            self.next_hops.get_mut(&id).filter(|next_hop| next_hop.due.is_some())
        {
            self.changed |= next_hop.mac != Some(mac) || next_hop.has_missed_quick_probes;
            self.has_any_answered = true;
            let (due, has_failed) = (Some(now + REACHABLE), next_hop.has_failed);
            *next_hop = NextHop { mac: Some(mac), due, has_failed, ..NextHop::default() };
        }
    }

    pub fn set_failed(&mut self, id: NextHopId, has_failed: bool) {
        if let Some(next_hop) = self.next_hops.get_mut(&id) {
            self.changed |= std::mem::replace(&mut next_hop.has_failed, has_failed) != has_failed;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.next_hops.is_empty()
    }

    pub fn has_failed(&self, id: NextHopId) -> bool {
        self.next_hops.get(&id).is_some_and(|next_hop| next_hop.has_failed)
    }

    /// Probes the resolved next hops at once, and gives them little time to answer.
    pub fn check_quickly(&mut self, now: Instant) {
        let probed = self.next_hops.values_mut().filter(|next_hop| next_hop.due.is_some());
        for next_hop in probed.filter(|next_hop| next_hop.mac.is_some()) {
            (next_hop.due, next_hop.quick_probes) = (Some(now), Some(0));
        }
    }

    /// Returns each next hop of the config's routes, its MAC if that is known, and whether the
    /// config gives the MAC.
    pub fn configured(&self) -> impl Iterator<Item = (NextHopId, Option<Mac>, bool)> {
        self.configured.iter().map(|(&id, written)| (id, self.mac(id), written.is_some()))
    }

    pub fn link_came_up(&mut self, port: PortId, now: Instant) {
        for (_, next_hop) in self.next_hops.iter_mut().filter(|((on, _), _)| *on == port) {
            next_hop.due = next_hop.due.and(Some(now));
        }
    }

    pub fn mac(&self, id: NextHopId) -> Option<Mac> {
        self.next_hops.get(&id)?.mac
    }

    /// Returns true if at least one next hop has a link, and none of those answers, or none has
    /// yet. A next hop with a configured MAC is never probed, so only BFD can find it silent.
    pub fn are_all_silent(&self, links: LinkSet) -> bool {
        let is_silent = |(&(port, _), next_hop): (&NextHopId, &NextHop)| {
            let is_overdue = next_hop.unanswered > MAX_PROBES || !self.has_any_answered;
            !links.is_up(port) || next_hop.is_suspect() || next_hop.mac.is_none() && is_overdue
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
            if next_hop.due.is_none_or(|due| due > now) {
                continue;
            }
            due.push(id);
            if let Some(sent @ ..QUICK_PROBES) = next_hop.quick_probes {
                (next_hop.quick_probes, next_hop.due) =
                    (Some(sent + 1), Some(now + QUICK_RETRANSMIT));
            } else {
                if next_hop.quick_probes.take().is_some() {
                    (next_hop.has_missed_quick_probes, self.changed) = (true, true);
                }
                if next_hop.unanswered >= MAX_PROBES && next_hop.mac.take().is_some() {
                    tracing::warn!(address = %id.1, "a next hop has stopped answering");
                    self.changed = true;
                }
                next_hop.unanswered = next_hop.unanswered.saturating_add(1);
                next_hop.due = Some(now + RETRANSMIT);
            }
        }
        due
    }

    /// Returns a next hop's port and MAC, if it is resolved and not suspect.
    pub fn sound(&self, id: NextHopId) -> Option<(PortId, Mac)> {
        let next_hop = self.next_hops.get(&id).filter(|next_hop| !next_hop.is_suspect())?;
        Some((id.0, next_hop.mac?))
    }

    /// Returns whether any next hop has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VIA: std::net::IpAddr =
        std::net::IpAddr::V6(std::net::Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1));
    const ASKED: NextHopId = (PortId(0), VIA);
    const WRITTEN: NextHopId = (PortId(1), VIA);
    const ASKED_MAC: Mac = Mac([2; 6]);
    const WRITTEN_MAC: Mac = Mac([4; 6]);

    fn start() -> (NextHops, Instant) {
        let (mut next_hops, now) = (NextHops::default(), Instant::now());
        let route = |((port, via), mac)| Route {
            prefix: "::/0".parse().unwrap(),
            port,
            via,
            mac,
            labels: Vec::new(),
        };
        next_hops.configure(&[(ASKED, None), (WRITTEN, Some(WRITTEN_MAC))].map(route), now);
        next_hops.keep_only([ASKED, WRITTEN].into(), |_| None, now);
        (next_hops, now)
    }

    #[test]
    fn a_next_hop_is_used_while_it_answers_and_a_written_one_always() {
        let (mut next_hops, start) = start();
        assert_eq!(next_hops.due(start), [ASKED]);

        [ASKED, WRITTEN].into_iter().for_each(|id| next_hops.confirm(id, ASKED_MAC, start));
        assert!(next_hops.take_changed());
        assert_eq!(
            [ASKED, WRITTEN].map(|id| next_hops.mac(id)),
            [ASKED_MAC, WRITTEN_MAC].map(Some)
        );

        for probe in 0..3 {
            assert_eq!(next_hops.due(start + REACHABLE + probe * RETRANSMIT), [ASKED]);
            assert!(!next_hops.take_changed());
        }
        next_hops.due(start + REACHABLE + 3 * RETRANSMIT);
        assert!(next_hops.take_changed());
        assert_eq!([ASKED, WRITTEN].map(|id| next_hops.mac(id)), [None, Some(WRITTEN_MAC)]);
    }

    #[test]
    fn a_next_hop_that_fails_bfd_or_quick_probes_is_suspect() {
        let (mut next_hops, start) = start();
        next_hops.confirm(ASKED, ASKED_MAC, start);
        next_hops.set_failed(WRITTEN, true);
        assert_eq!([ASKED, WRITTEN].map(|id| next_hops.sound(id).is_some()), [true, false]);

        next_hops.check_quickly(start);
        let silent_after = |probe| {
            next_hops.due(start + probe * QUICK_RETRANSMIT);
            next_hops.are_all_silent(LinkSet::from_iter([ASKED.0, WRITTEN.0]))
        };
        assert_eq!([0, 1, 2, 3, 4].map(silent_after), [false, false, false, false, true]);
        assert_eq!((next_hops.sound(ASKED), next_hops.mac(ASKED)), (None, Some(ASKED_MAC)));
    }

    #[test]
    fn next_hops_are_silent_once_none_with_a_link_answers() {
        let (mut next_hops, start) = start();
        let only_asked = LinkSet::from_iter([ASKED.0]);
        assert!(next_hops.are_all_silent(only_asked), "none has answered yet");
        next_hops.confirm(ASKED, ASKED_MAC, start);
        let silent_after = |probe| {
            next_hops.due(start + REACHABLE + probe * RETRANSMIT);
            next_hops.are_all_silent(only_asked)
        };
        assert_eq!([0, 1, 2, 3].map(silent_after), [false, false, false, true]);
        assert!(!next_hops.are_all_silent(only_asked.with(WRITTEN.0, true)));
        next_hops.confirm(ASKED, ASKED_MAC, start);
        assert!(!next_hops.are_all_silent(only_asked));
    }

    #[test]
    fn the_kernels_entry_is_used_at_once_and_probed_unless_it_is_permanent() {
        let (mut next_hops, start) = start();
        for is_permanent in [false, true] {
            let entry = Some(Neighbor { mac: ASKED_MAC, is_permanent });
            [ASKED, WRITTEN].into_iter().for_each(|id| next_hops.follow_kernel(id, entry, start));
            assert_eq!(
                [ASKED, WRITTEN].map(|id| next_hops.mac(id)),
                [ASKED_MAC, WRITTEN_MAC].map(Some)
            );
            assert_eq!(next_hops.next_timer().is_none(), is_permanent);
        }
        next_hops.follow_kernel(ASKED, None, start);
        assert_eq!((next_hops.due(start), next_hops.mac(ASKED)), (vec![ASKED], Some(ASKED_MAC)));
    }
}
