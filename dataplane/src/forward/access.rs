//! A frame from a customer: find its circuit, and hand it to that circuit's service. Such a frame
//! is only ever payload, and never reaches one of our SIDs.

use super::{Forwarder, Outcome, prepared::Known};
use crate::{
    cache::prefetch,
    packet::{DropReason, Packet},
    tables::{AccessPort, Circuit, Duty, PortId, ServiceKind},
    wire::{ethernet, ring::Notice},
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn receive_from_access(&mut self, port: &AccessPort, mut frame: P) -> Outcome {
        if ethernet::Header::of(frame.bytes())?.is_mac_control() {
            return Err(DropReason::LinkLocal);
        }
        let id = port.circuit_for(frame.bytes()).ok_or(DropReason::NoCircuit)?;
        // The writer has already taken the steps below for most VPWS circuits.
        if let Some(prepared) = self.tables.shortcuts.get(id) {
            match self.send_prepared(prepared, frame, Known::Nothing) {
                Ok(outcome) => {
                    self.counters.circuit(id).rx.add(1);
                    return outcome;
                }
                Err(unsent) => frame = unsent,
            }
        }
        let circuit = self.circuit(id)?;
        self.counters.circuit(id).rx.add(1);
        match circuit.attachment.kind {
            _ if !circuit.gate.forwards() => Err(DropReason::Blocked),
            ServiceKind::Vpws => {
                self.note_sender(circuit, frame.bytes(), false);
                self.send_to(self.paths(circuit.attachment.remote), frame)
            }
            ServiceKind::Bridge if circuit.duty == Duty::Pbb => {
                self.lend().switch_in_component(circuit, frame)
            }
            ServiceKind::Bridge => self.switch(circuit, frame),
        }
    }

    /// Reports a ring protocol's message without consuming it. A BPDU may still have to go on to
    /// the peer, over a VPWS (L2GW draft §3.2.1).
    #[inline(never)]
    pub(super) fn watch_ring(&mut self, port: PortId, frame: &[u8]) {
        if let Some(notice) = Notice::of(frame) {
            self.reporter.ring(port, notice, self.now);
        }
    }

    /// Asks for the lines that `receive_from_access` will need.
    #[inline(always)]
    pub(super) fn preview_from_access(&self, port: &AccessPort, frame: &[u8]) {
        let Some(id) = port.circuit_for(frame) else { return };
        prefetch(&self.counters.circuit(id).rx);
        self.tables.shortcuts.prefetch(id);
        // Only the MAC lookups have to wait for the circuit, which names their bridge.
        if port.has_bridges
            && let Some(Circuit { attachment, .. }) = self.tables.circuits.get(id)
            && attachment.kind == ServiceKind::Bridge
            && let Ok(header) = ethernet::Header::of(frame)
        {
            self.tables.macs.prefetch(attachment.service, header.source);
            self.tables.macs.prefetch(attachment.service, header.destination);
        }
    }
}
