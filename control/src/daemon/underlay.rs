//! The steps of the control thread's turn that concern the underlay: its routes and next hops, and
//! which PEs they reach.

use std::{collections::BTreeSet, mem::replace, net::IpAddr, time::Instant};

use sidestep_dataplane::{
    address::widen,
    wire::{arp, nd},
};

use super::pe::Pe;
use crate::{event::Event, evpn::Time, underlay::bfd};

impl Pe {
    /// Returns true if more of the kernel's news may be waiting.
    pub(super) fn follow_underlay(&mut self, time: Time) -> bool {
        let now = time.monotonic;
        let is_behind = self.underlay.follow_kernel(&self.config, now);
        let vouched = || {
            let pes: BTreeSet<_> = self.bfd.pes_that_are_up().collect();
            let sids = self.mode.engine().into_iter().flat_map(|engine| engine.sids());
            let sids = sids.filter(|(pe, _)| pes.contains(pe));
            sids.map(|(_, sid)| sid).chain(pes.iter().copied()).collect()
        };
        self.underlay.settle(vouched, now);
        self.probe_next_hops(now);
        if self.underlay.install(&self.config, &mut self.writer) {
            self.bfd.is_outdated = true;
            self.track_pes(time);
        }
        let next_hops = &self.underlay.next_hops;
        let are_silent = next_hops.are_all_silent(self.links)
            || self.config.follows_kernel && next_hops.is_empty();
        if replace(&mut self.next_hops_are_silent, are_silent) != are_silent {
            self.mode.handle(Event::NextHops { are_silent }, time);
        }
        is_behind
    }

    fn probe_next_hops(&mut self, now: Instant) {
        for (port, target) in self.underlay.next_hops.due(now) {
            if let Some((&mac, worker)) =
                self.port_macs.get(usize::from(port)).zip(self.runtime.workers.first())
                && self.links.is_up(port)
            {
                match (bfd::source_for(&self.config, port, mac, target), target) {
                    (IpAddr::V4(source), IpAddr::V4(target)) => {
                        worker.mailbox.send(port, &arp::request((mac, source), target))
                    }
                    (source, target) => worker
                        .mailbox
                        .send(port, nd::solicitation((mac, widen(source)), widen(target)).as_ref()),
                };
            }
        }
    }

    /// Next-hop tracking: tells the engine which PEs have lost or gained their route. Returns true
    /// if any has. With static routes alone, a route's SID is checked when it is imported.
    pub(super) fn track_pes(&mut self, now: Time) -> bool {
        let is_unrouted =
            |&pe: &IpAddr| self.config.follows_kernel && self.writer.route_to(widen(pe)).is_none();
        let unrouted = self.bfd.pes.iter().copied().filter(is_unrouted).collect();
        let before = replace(&mut self.unrouted, unrouted);
        for &pe in before.symmetric_difference(&self.unrouted) {
            let is_routed = before.contains(&pe);
            if !is_routed {
                tracing::warn!(event = "underlay", %pe, "no route leads to this PE");
            } else if self.bfd.pes.contains(&pe) {
                tracing::info!(event = "underlay", %pe, "a route leads to this PE");
            }
            self.mode.handle(Event::Routed { pe, is_routed }, now);
        }
        before != self.unrouted
    }
}
