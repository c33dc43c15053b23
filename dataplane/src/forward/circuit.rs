//! The way out to a customer, and the reroute when that way is down.

use std::hint::cold_path;

use super::{Forwarder, Outcome, transmit::Sent};
use crate::{
    channel::mailbox::Sender,
    packet::{DropReason, Packet},
    tables::{Attachment, Circuit, CircuitId, Duty, Gate},
    wire::{
        class::Marks,
        ethernet::{self, Retag, Tagging},
    },
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(super) fn circuit(&self, id: CircuitId) -> Result<&'a Circuit, DropReason> {
        self.tables.circuits.get(id).ok_or(DropReason::NoCircuit)
    }

    #[inline(always)]
    pub(super) fn is_down(&self, circuit: &Circuit) -> bool {
        !self.links.is_up(circuit.attachment.port) || circuit.gate == Gate::Shut
    }

    /// Delivers known unicast, or any frame of a VPWS, and reroutes it if the circuit is down. This
    /// is the fast-reroute draft's EVPN Service Label (§5.2).
    #[inline(always)]
    pub(super) fn deliver(&mut self, circuit: &Circuit, frame: P, marks: Marks) -> Outcome {
        let is_up = self.links.is_up(circuit.attachment.port);
        if is_up && matches!(circuit.gate, Gate::Open | Gate::FloodBlocked) {
            let sent = |id, retag| Sent::Protected(id, retag, marks.class_byte());
            return self.transmit(circuit, frame, sent);
        }
        if is_up && circuit.gate == Gate::Blocked {
            cold_path();
            return Err(DropReason::Blocked);
        }
        self.reroute(circuit, frame, marks)
    }

    /// Sends on a circuit that the election may have blocked, and reports it if so.
    #[inline(always)]
    pub(super) fn bypass_blocking(&mut self, circuit: &Circuit, frame: P) -> Outcome {
        if !circuit.gate.forwards() {
            self.reporter.bypassed(circuit.id, self.now);
        }
        self.transmit(circuit, frame, |id, _| Sent::Rerouted(id))
    }

    /// Sends the frame, as it was received, to the peer's Reroute SID or redirect label (§4.2).
    #[inline(always)]
    pub(super) fn reroute(&mut self, circuit: &Circuit, frame: P, marks: Marks) -> Outcome {
        let backup = self.tables.backups.get(circuit.id).ok_or(DropReason::CircuitDown)?;
        self.send_on(backup, frame, marks)?;
        self.counters.circuit(circuit.id).rerouted.add(1);
        Ok(())
    }

    /// Reports the source of a frame that crosses a VPWS, if the circuit asks for that.
    #[inline(always)]
    pub(super) fn note_sender(&mut self, circuit: &Circuit, frame: &[u8], is_remote: bool) {
        if circuit.duty == Duty::ReportsSenders {
            cold_path();
            self.report_sender(circuit, frame, is_remote);
        }
    }

    #[inline(never)]
    fn report_sender(&mut self, circuit: &Circuit, frame: &[u8], is_remote: bool) {
        if let Ok(&ethernet::Header { source: mac, .. }) = ethernet::Header::of(frame)
            && mac.is_station()
        {
            let vlan = ethernet::outer_vlan(frame);
            self.reporter.sender(Sender { circuit: circuit.id, mac, vlan, is_remote }, self.now);
        }
    }

    /// Sends on the circuit, whatever its gate.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        circuit: &Circuit,
        mut frame: P,
        sent: impl FnOnce(CircuitId, Retag) -> Sent,
    ) -> Outcome {
        // Each case has its own inlined copy of `emit`. The usual one then carries no tag around.
        if circuit.tagging.suits(frame.bytes()) {
            self.emit(&circuit.attachment, frame, sent(circuit.id, Retag::Unchanged))
        } else {
            if circuit.tagging == Tagging::Bundle && !self.is_in_bundle(circuit, frame.bytes()) {
                return Err(DropReason::InnerTag);
            }
            let retag = circuit.tagging.apply(&mut frame)?;
            self.emit(&circuit.attachment, frame, sent(circuit.id, retag))
        }
    }

    /// A frame with any other VLAN would enter another service of the customer's.
    #[inline(always)]
    fn is_in_bundle(&self, circuit: &Circuit, frame: &[u8]) -> bool {
        let port = self.tables.access_port(circuit.attachment.port);
        port.and_then(|port| port.circuit_for(frame)) == Some(circuit.id)
    }

    #[inline(always)]
    fn emit(&mut self, attachment: &Attachment, frame: P, sent: Sent) -> Outcome {
        // Checked here too: another PE may have let a PAUSE frame in, or removing a tag may have
        // exposed one.
        if ethernet::Header::of(frame.bytes())?.is_mac_control() {
            return Err(DropReason::LinkLocal);
        }
        if !ethernet::fits(frame.bytes(), attachment.mtu) {
            return Err(DropReason::Mtu);
        }
        self.send(attachment.port, frame, sent)
    }
}
