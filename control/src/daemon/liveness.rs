//! The steps of the control thread's turn that concern who is alive: BFD, the peers' statements, and
//! pauses of this process itself.

use std::time::{Duration, Instant};

use sidestep_dataplane::{
    address::widen,
    links::{
        LinkSet,
        bfd::{Remote, Timing},
    },
};

use super::pe::Pe;
use crate::{
    event::{Event, MAX_BATCH},
    evpn::{Engine, Time},
};

/// A shorter pause never counts as standing still, or a busy machine would raise false alarms.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

impl Pe {
    /// Tells the workers which ports to close after a pause.
    pub(super) fn guard_segments(&self) {
        // Our last packet may have left one interval before the pause began.
        let Timing { interval, multiplier } = self.config.bfd.unwrap_or_default();
        let limit = (interval * u32::from(multiplier - 1)).max(SHORTEST_PAUSE);
        let segments = self.config.evpn.iter().flat_map(|evpn| evpn.segments.keys());
        self.runtime.links.fence.guard(segments.copied().collect::<LinkSet>(), limit);
    }

    /// If the fence is up, returns the number with which to lower it once the tables have settled.
    pub(super) fn follow_pauses(&mut self, now: Time) -> Option<u64> {
        let raised = self.runtime.links.fence.raised()?;
        tracing::warn!(event = "stood-still", "this PE has stood still, and checks its roles");
        self.mode.handle(Event::StoodStill, now);
        Some(raised)
    }

    pub(super) fn follow_bfd(&mut self, now: Time) {
        for (remote, liveness, has_restarted) in self.bfd.take_changes(&self.runtime.links.bfd) {
            match remote {
                Remote::NextHop(port, address) => {
                    self.underlay
                        .next_hops
                        .set_failed((port, address.to_canonical()), liveness.has_failed());
                }
                Remote::Pe(pe) => {
                    self.underlay.rib.doubt_stale();
                    if let Some(border) = &self.border {
                        border.set_failed(pe.to_canonical(), liveness.has_failed());
                    }
                    if liveness.has_failed() && self.bfd.pes_that_are_up().next().is_none() {
                        self.underlay.next_hops.check_quickly(now.monotonic);
                    }
                    if has_restarted {
                        self.mode.handle(Event::Restarted(pe.to_canonical()), now);
                    }
                    self.mode.handle(Event::Liveness { pe: pe.to_canonical(), liveness }, now);
                }
            }
        }
    }

    pub(super) fn take_statements(&mut self, now: Time) {
        for worker in &self.runtime.workers {
            let statements = std::iter::from_fn(|| worker.mailbox.take_statement());
            for (from, statement) in statements.take(MAX_BATCH) {
                self.mode.handle(Event::Statement { from: from.to_canonical(), statement }, now);
            }
        }
    }

    /// Sends our statements, and brings the BFD sessions and the trusted PEs up to date. Returns true
    /// if the PEs to watch may have changed.
    pub(super) fn speak(&mut self, now: Instant) -> bool {
        if let Some(engine) = self.mode.engine_mut() {
            for (to, statement) in engine.take_statements() {
                if let Some(from) = self.config.node.addresses.like(to)
                    && let Some(route) = self.writer.route_to(widen(to))
                    && let Some(worker) = self.runtime.workers.first()
                {
                    self.statements_sent = self.statements_sent.wrapping_add(1);
                    let (ends, turn) = ((widen(from), widen(to)), self.statements_sent);
                    worker.mailbox.send_statement(ends, (route, turn), statement);
                }
            }
        }
        let pes = match &mut self.border {
            Some(border) => border.take_next_hops(),
            None => self.mode.engine_mut().and_then(Engine::take_watched_pes),
        };
        let has_other_pes = pes.is_some();
        self.bfd.follow_pes(pes, now);
        if self.bfd.is_outdated {
            let mut senders = self.bfd.trusted_pes();
            senders.extend(self.mode.listed_pes());
            self.writer.set_known_pes(senders);
            self.writer.publish();
            let (board, ports) = (&self.runtime.links.bfd, (&*self.config, &self.port_macs[..]));
            self.bfd.request(board, ports, &self.writer, &self.underlay.next_hops);
        }
        has_other_pes
    }
}
