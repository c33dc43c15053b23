//! A frame from a customer. It is only ever payload: it never reaches a SID.

use super::{Forwarder, Outcome};
use crate::{
    packet::Packet,
    tables::{AccessPort, Circuit, Gate, MacEntry, PortId, ServiceKind},
    telemetry::counters::DropReason,
    wire::{ethernet, flow::FlowLabel, ring::Notice},
};

impl<'a, P: Packet> Forwarder<'a, P> {
    #[inline(always)]
    pub(super) fn receive_from_access(&mut self, port: &AccessPort, frame: P) -> Outcome {
        if ethernet::Header::of(frame.bytes())?.is_mac_control() {
            return Err(DropReason::LinkLocal);
        }
        let circuit = self.classify(port, frame.bytes()).ok_or(DropReason::NoCircuit)?;
        self.counters.circuit(circuit.id).rx.add(1);
        match circuit.attachment.kind {
            _ if !circuit.gate.forwards() => Err(DropReason::Blocked),
            ServiceKind::Vpws => self.send_to(circuit.attachment.remote, frame),
            ServiceKind::Bridge => self.switch(circuit, frame),
        }
    }

    #[inline(always)]
    fn classify(&self, port: &AccessPort, frame: &[u8]) -> Option<&'a Circuit> {
        let own = match ethernet::outer_vlan(frame) {
            Some(vlan @ 1..) => port.by_vlan.get(vlan).copied(),
            // VLAN 0 marks a tag that only carries a priority (IEEE 802.1Q §9.6).
            Some(0) | None => port.untagged,
        };
        self.tables.circuits.get(own.or(port.other)?)
    }

    #[inline(always)]
    fn switch(&mut self, from: &Circuit, frame: P) -> Outcome {
        let (bridge, header) = (from.attachment.service, *ethernet::Header::of(frame.bytes())?);
        if !header.source.is_station() {
            return Err(DropReason::BadSourceMac);
        }
        if header.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        if self.tables.macs.get(bridge, header.source)
            != Some(MacEntry::Local { circuit: from.id, watched: false })
        {
            self.reporter.source(from.id, header.source, self.now);
        }
        // Before the proxy, so that a flood of ARP requests is limited too.
        if header.destination.is_group() {
            self.control_storm(from)?;
        }
        if from.attachment.proxy_arp
            && let Some(outcome) = self.proxy(from, &frame)
        {
            return outcome;
        }
        match self.tables.macs.get(bridge, header.destination) {
            Some(MacEntry::Remote(destination)) if !self.paths(destination).is_empty() => {
                self.send_to(destination, frame)
            }
            Some(MacEntry::Local { circuit, .. }) if circuit == from.id => {
                Err(DropReason::SameCircuit)
            }
            Some(MacEntry::Local { circuit, .. }) => {
                self.switch_locally(self.circuit(circuit)?, frame)
            }
            Some(MacEntry::Remote(_)) | None => {
                if !header.destination.is_group() {
                    self.control_storm(from)?;
                }
                self.flood(bridge, frame, self.paths(from.attachment.remote), |to| to.id != from.id)
            }
        }
    }

    #[inline(never)]
    fn control_storm(&mut self, from: &Circuit) -> Outcome {
        let (interval, bucket) =
            (self.tables.storm_intervals.get(from.id), self.storms.get_mut(usize::from(from.id)));
        let is_allowed =
            interval.zip(bucket).is_none_or(|(&interval, bucket)| bucket.take(interval, self.now));
        if is_allowed { Ok(()) } else { Err(DropReason::Storm) }
    }

    /// Where the circuit would drop the frame, it goes to the segment's other PE, as a remote
    /// PE's frame would.
    #[inline(always)]
    fn switch_locally(&mut self, to: &Circuit, frame: P) -> Outcome {
        let is_closed =
            if self.is_down(to) { to.backup.is_none() } else { to.gate == Gate::Blocked };
        if is_closed && let Some(peer) = self.tables.peers.get(to.id) {
            let flow = FlowLabel::of(frame.bytes());
            return self.h_encaps_l2(peer, frame, flow);
        }
        self.deliver(to, frame, None)
    }

    /// Only looks: a BPDU may yet go on to the peer, over a VPWS (L2GW draft §3.2.1).
    #[inline(never)]
    pub(super) fn watch_ring(&mut self, port: PortId, frame: &[u8]) {
        if let Some(notice) = Notice::of(frame) {
            self.reporter.ring(port, notice, self.now);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_from_access(&self, port: &AccessPort, frame: &[u8]) -> Option<()> {
        let (attachment, header) =
            (&self.classify(port, frame)?.attachment, ethernet::Header::of(frame).ok()?);
        if attachment.kind == ServiceKind::Bridge {
            self.tables.macs.begin(attachment.service, header.source);
            self.tables.macs.begin(attachment.service, header.destination);
        }
        Some(())
    }
}
