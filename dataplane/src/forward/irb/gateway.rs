//! A gateway's answers to ARP and ND.

use crate::{
    forward::{Forwarder, Outcome},
    packet::{DropReason, Packet},
    tables::{Binding, Circuit, Gateway, ServiceId},
    wire::{
        ethernet,
        resolution::{Request, Resolution},
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Takes a message that asks for the gateway or is sent to it. Returns `None` for any other.
    #[cold]
    pub(super) fn resolve_on_circuit(
        &mut self,
        from: &Circuit,
        gateway: &Gateway,
        frame: &P,
        tag: usize,
    ) -> Option<Outcome> {
        let (resolution, question) = read(gateway, frame.bytes(), tag)?;
        let header = ethernet::Header::of(frame.bytes()).ok()?;
        self.counters.circuit(from.id).rx.add(1);
        self.learn(from, header.source);
        // No host can take the gateway's own address.
        if let Some(claim) = resolution.claim.filter(|claim| !gateway.has_address(claim.ip)) {
            // Packets may be waiting for this answer, so it is reported even as a repeat.
            if question.is_none() {
                self.reporter.allow_repeat_of(claim.ip);
            }
            self.weigh(from.attachment.service, &resolution, Some(from.id));
        }
        let Some(question) = question else { return Some(self.consume()) };
        let allowed = if header.destination.is_group() { self.control_storm(from) } else { Ok(()) };
        Some(allowed.and_then(|()| self.answer_for_host(from, frame, question, binding(gateway))))
    }

    /// The same for a message from the core, whose sender's PE only bridges.
    pub(in crate::forward) fn resolve_from_core(
        &mut self,
        (bridge, gateway): (ServiceId, &Gateway),
        frame: &P,
    ) -> Option<Outcome> {
        let tag = ethernet::outer_tag_length(frame.bytes());
        let (_, question) = read(gateway, frame.bytes(), tag)?;
        let Some(question) = question else { return Some(self.consume()) };
        let answer = frame.sibling(&question.answer(binding(gateway))).ok_or(DropReason::NoBuffer);
        Some(answer.and_then(|answer| self.send_from_gateway(bridge, answer)))
    }

    fn consume(&self) -> Outcome {
        self.counters.consumed.add(1);
        Ok(())
    }
}

/// Returns a message that concerns the gateway, and its question if that is for the gateway's address.
fn read(gateway: &Gateway, frame: &[u8], tag: usize) -> Option<(Resolution, Option<Request>)> {
    let resolution = Resolution::may_be(frame, tag).then(|| Resolution::parse(frame, tag))??;
    let question = resolution.question.filter(|question| gateway.has_address(question.target()));
    (question.is_some() || gateway.mac.starts(frame)).then_some((resolution, question))
}

fn binding(gateway: &Gateway) -> Binding {
    Binding { mac: gateway.mac, router: true }
}
