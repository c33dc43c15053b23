//! Snooping ARP and ND on a bridge, and answering in a host's name (RFC 9161).
//!
//! The proxy must never be worse than a plain bridge. So wherever a binding may be out of date, the
//! request is passed on, and the host that really has the address answers it.

use super::{Forwarder, Outcome, transmit::Sent};
use crate::{
    channel::mailbox::Sighting,
    packet::{DropReason, Packet},
    tables::{Binding, BindingEntry, Circuit, CircuitId, MacEntry, ServiceId, Trust},
    wire::{
        ethernet,
        resolution::{Claim, Evidence, Request, Resolution},
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Returns an outcome if the proxy has consumed or answered the frame, and `None` if bridging
    /// goes on.
    #[inline(always)]
    pub(super) fn proxy(&mut self, from: &Circuit, frame: &P) -> Option<Outcome> {
        let tag = from.own_tag_length(frame.bytes());
        Resolution::may_be(frame.bytes(), tag).then(|| self.resolve(from, frame, tag))?
    }

    #[cold]
    fn resolve(&mut self, from: &Circuit, frame: &P, tag: usize) -> Option<Outcome> {
        let resolution = Resolution::parse(frame.bytes(), tag)?;
        let (bridge, header) = (from.attachment.service, ethernet::Header::of(frame.bytes()).ok()?);
        let is_for_us = header.destination == self.tables.access_port(from.attachment.port)?.mac;
        if let Some(outcome) =
            resolution.duplicate_check.and_then(|it| self.defend(from, frame, it))
        {
            return Some(outcome);
        }
        // An answer to our probe is always reported, even as a repeat: the control thread is
        // waiting for it.
        if let Some(claim) = resolution.claim.filter(|_| is_for_us) {
            self.reporter.allow_repeat_of(claim.ip);
        }
        let is_news = self.weigh(bridge, &resolution, Some(from.id));
        // A frame for the port's own MAC goes no further. It answers our probe, or checks on us as
        // its sender.
        if is_for_us {
            self.counters.consumed.add(1);
            return Some(Ok(()));
        }
        let request = resolution.request?;
        let key = (bridge, request.target());
        let BindingEntry { binding: owner, trust, version } = self.tables.bindings.get(key)?;
        // A unicast request tests whether the host is alive, so only the host may answer it (§3.3
        // c).
        if !header.destination.is_group() {
            if header.destination == owner.mac && trust != Trust::Immutable {
                self.doubts.note_check(key, version, request.asker(), self.now);
            }
            return None;
        }
        let is_in_doubt = trust == Trust::Doubtful
            || self.doubts.forbid_answer(key, version, request.asker(), self.now);
        let answers = !is_news
            && !is_in_doubt
            && owner.mac != request.asker()
            && self.is_elsewhere(from, owner);
        answers.then(|| self.answer_for_host(from, frame, request, owner))
    }

    /// Answers duplicate address detection or an ARP probe (§3.3), if the bridge has `proxy_dad` or
    /// the binding is a configured one. By a stale binding, that would keep a new host from its address.
    fn defend(&mut self, from: &Circuit, frame: &P, check: Request) -> Option<Outcome> {
        let bridge = from.attachment.service;
        let BindingEntry { binding: owner, trust, .. } =
            self.tables.bindings.get((bridge, check.target()))?;
        let is_wanted = match trust {
            Trust::Immutable => true,
            Trust::Doubtful => false,
            _ => self.tables.bridges.get(bridge)?.answers_dad,
        };
        let is_multicast = ethernet::Header::of(frame.bytes()).ok()?.destination.is_group();
        let answers = is_wanted
            && is_multicast
            && owner.mac != check.asker()
            && self.is_elsewhere(from, owner);
        answers.then(|| self.answer_for_host(from, frame, check, owner))
    }

    /// Looks at ARP and ND from the core, which never make a binding (§3.2). But a flood may show
    /// that an address has moved long before a route does, as while the route server is down.
    #[inline(always)]
    pub(super) fn watch_flood(&mut self, bridge: ServiceId, frame: &[u8]) {
        let tag = ethernet::outer_tag_length(frame);
        if Resolution::may_be(frame, tag)
            && let Some(resolution) = Resolution::parse(frame, tag)
        {
            self.weigh(bridge, &resolution, None);
        }
    }

    /// Compares a host's claim with the table, and tells the control thread what it needs to know.
    /// Returns whether other hosts may have another MAC in their caches for that address.
    #[cold]
    pub(super) fn weigh(
        &mut self,
        bridge: ServiceId,
        seen: &Resolution,
        from: Option<CircuitId>,
    ) -> bool {
        let Some(Claim { ip, mac, evidence }) = seen.claim else { return false };
        let known = self.tables.bindings.get((bridge, ip));
        let is_disputed = match known {
            None | Some(BindingEntry { trust: Trust::Immutable, .. }) => false,
            Some(entry) if entry.binding.mac == mac => {
                // The table may not show yet a contradiction that this worker has reported.
                let was_contradicted = self.doubts.confirm((bridge, ip), entry.version, self.now);
                was_contradicted || entry.trust == Trust::Doubtful
            }
            Some(entry) => {
                self.doubts.contradict((bridge, ip), entry.version, self.now);
                true
            }
        };
        // A flooded announcement may be an owner's defence against a claim that another worker has
        // just reported, and that is not in the table yet.
        let may_be_defence = from.is_none() && seen.request.is_none() && known.is_some();
        let circuit = from.filter(|_| evidence != Evidence::Tentative);
        match (circuit, evidence) {
            (Some(circuit), Evidence::Binding { router }) => {
                self.reporter.binding(circuit, ip, Binding { mac, router }, self.now);
            }
            // An IPv6 host that sends only solicitations gives no binding, so the control thread
            // probes it.
            _ if is_disputed || may_be_defence || circuit.is_some() && known.is_none() => {
                self.reporter.sighting(Sighting { bridge, ip, mac, circuit }, self.now);
            }
            _ => {}
        }
        is_disputed || known.is_some_and(|entry| entry.trust == Trust::Moved)
    }

    /// Returns whether the owner is reachable, and not on the asker's own circuit, where it would
    /// hear the request itself (§3.3 b).
    fn is_elsewhere(&self, from: &Circuit, owner: Binding) -> bool {
        match self.tables.macs.get(from.attachment.service, owner.mac) {
            Some(MacEntry::Local { circuit, .. }) => circuit != from.id,
            Some(MacEntry::Remote(destination)) => !self.paths(destination).is_empty(),
            None => false,
        }
    }

    pub(super) fn answer_for_host(
        &mut self,
        circuit: &Circuit,
        frame: &P,
        request: Request,
        owner: Binding,
    ) -> Outcome {
        let mut answer = frame.sibling(&request.answer(owner)).ok_or(DropReason::NoBuffer)?;
        // The answer gets the request's own TPID, since a host on 802.1ad accepts no 802.1Q tag.
        ethernet::copy_outer_tag(frame.bytes(), &mut answer)?;
        self.transmit(circuit, answer, |id, _| Sent::Flooded(id))
    }
}
