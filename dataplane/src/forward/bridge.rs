//! Bridging: the MAC lookup for a customer's frame, storm control, and flooding.

use std::sync::Arc;

use super::{Forwarder, Outcome, transmit::Sent};
use crate::{
    packet::{DropReason, Packet},
    tables::{Circuit, CircuitId, DestinationId, Gate, MacEntry, ServiceId, Snapshot, Tunnel},
    wire::{Mac, class::Marks, ethernet, flow::FlowLabel},
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn switch(&mut self, from: &Circuit, frame: P) -> Outcome {
        let (bridge, header) = (from.attachment.service, self.admit(from, frame.bytes())?);
        if from.attachment.proxy_arp
            && let Some(outcome) = self.proxy(from, &frame)
        {
            return outcome;
        }
        match self.tables.macs.get(bridge, header.destination) {
            Some(MacEntry::Remote(id)) if let paths @ [_, ..] = self.paths(id) => {
                self.send_to(paths, frame)
            }
            Some(MacEntry::Remote(id)) if let Some(tables) = self.next_tables_with(id) => {
                self.send_by_next_tables(&tables, id, frame)
            }
            Some(MacEntry::Local { circuit, .. }) => self.switch_to(circuit, from, frame),
            Some(MacEntry::Remote(_)) | None => {
                if !header.destination.is_group() {
                    self.control_storm(from)?;
                }
                let pes = self.paths(from.attachment.remote);
                self.flood(bridge, frame, Some(pes), |to| to.id != from.id)
            }
        }
    }

    #[inline(always)]
    pub(super) fn switch_to(&mut self, to: CircuitId, from: &Circuit, frame: P) -> Outcome {
        if to == from.id {
            return Err(DropReason::SameCircuit);
        }
        self.switch_locally(self.circuit(to)?, frame)
    }

    /// Checks a customer's frame, learns its source, and returns its header.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        from: &Circuit,
        frame: &[u8],
    ) -> Result<ethernet::Header, DropReason> {
        let header = *ethernet::Header::of(frame)?;
        if !header.source.is_station() {
            return Err(DropReason::BadSourceMac);
        }
        if header.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        self.learn(from, header.source);
        // Storm control comes before the proxy, so that a flood of ARP requests is limited too.
        if header.destination.is_group() {
            self.control_storm(from)?;
        }
        Ok(header)
    }

    /// Reports a source MAC, unless the table has it on this circuit.
    #[inline(always)]
    pub(super) fn learn(&mut self, from: &Circuit, source: Mac) {
        // Most frames of a circuit come from the customer's router, and so share their source.
        if self.last_source.replace((from.id, source)) != Some((from.id, source))
            && self.tables.macs.get(from.attachment.service, source)
                != Some(MacEntry::Local { circuit: from.id, watched: false })
        {
            self.reporter.source(from.id, source, self.now);
        }
    }

    /// A changed MAC shows at once, and so its destination may be only in the next round's tables.
    #[inline(always)]
    pub(super) fn next_tables_with(&self, id: DestinationId) -> Option<Arc<Snapshot>> {
        let next = self.next_tables.peek();
        next.filter(|tables| tables.destinations.get(id).is_some_and(|paths| !paths.is_empty()))
    }

    #[inline(always)]
    pub(super) fn send_by_next_tables(
        &mut self,
        tables: &Snapshot,
        id: DestinationId,
        frame: P,
    ) -> Outcome {
        let mut newer = self.lend();
        newer.tables = tables;
        newer.send_by_one_of(newer.paths(id), frame)
    }

    #[inline(never)]
    pub(super) fn control_storm(&mut self, from: &Circuit) -> Outcome {
        let (interval, bucket) =
            (self.tables.storm_intervals.get(from.id), self.storms.get_mut(usize::from(from.id)));
        let is_allowed =
            interval.zip(bucket).is_none_or(|(&interval, bucket)| bucket.take(interval, self.now));
        if is_allowed { Ok(()) } else { Err(DropReason::Storm) }
    }

    /// Returns whether a circuit would neither deliver nor reroute known unicast.
    #[inline(always)]
    pub(super) fn is_closed(&self, circuit: &Circuit) -> bool {
        match self.is_down(circuit) {
            true => self.tables.backups.get(circuit.id).is_none(),
            false => circuit.gate == Gate::Blocked,
        }
    }

    /// Sends a frame from one local circuit to another. If that circuit would drop it, the frame
    /// goes to the segment's other PE instead, as a remote PE's frame would.
    #[inline(always)]
    pub(super) fn switch_locally(&mut self, to: &Circuit, frame: P) -> Outcome {
        if self.is_closed(to)
            && let Some(peer) = self.tables.peers.get(to.id)
        {
            let flow = FlowLabel::of(frame.bytes());
            return self.encapsulate(peer, frame, flow);
        }
        self.deliver(to, frame, Marks::none())
    }

    /// Copies the frame to each `wanted` circuit that takes floods, and to the `pes` of its flood
    /// list. A frame from the core has no such list.
    #[inline(never)]
    pub(super) fn flood(
        &mut self,
        bridge: ServiceId,
        frame: P,
        pes: Option<&[Tunnel]>,
        wanted: impl Fn(&Circuit) -> bool,
    ) -> Outcome {
        let copies =
            self.copy_to_circuits(bridge, (&frame, frame.bytes()), pes.is_some(), wanted)?;
        self.copy_to_pes(frame, pes.unwrap_or_default(), copies)
    }

    /// The first half of a flood. `bytes` is the part of the packet that the circuits get. Returns how
    /// many copies it has made.
    pub(super) fn copy_to_circuits(
        &mut self,
        bridge: ServiceId,
        (packet, bytes): (&P, &[u8]),
        is_from_here: bool,
        wanted: impl Fn(&Circuit) -> bool,
    ) -> Result<usize, DropReason> {
        if ethernet::Header::of(bytes)?.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        self.make_room();
        let copy = || packet.sibling(bytes).ok_or(DropReason::NoBuffer);
        let mut copies = 0usize;

        let (tables, counters) = (self.tables, self.counters);
        let members = tables.bridges.get(bridge).into_iter().flat_map(|bridge| &bridge.circuits);
        for circuit in
            members.filter_map(|&(_, id)| tables.circuits.get(id)).filter(|to| wanted(to))
        {
            // A flooded frame is not rerouted, since the peer delivers a copy of its own. But with
            // local bias, the peer leaves that to us.
            let has_bias =
                is_from_here && tables.sources.floods_locally.contains(circuit.attachment.port);
            let is_open =
                circuit.gate == Gate::Open || has_bias && circuit.gate == Gate::FloodBlocked;
            if is_open && !self.is_down(circuit) {
                copies += 1;
                let sent = |id, retag| match has_bias {
                    true => Sent::Protected(id, retag, Marks::none().class_byte()),
                    false => Sent::Flooded(id),
                };
                counters.settle(copy().and_then(|copy| self.transmit(circuit, copy, sent)));
            } else if has_bias && tables.backups.get(circuit.id).is_some() {
                copies += 1;
                counters.settle(copy().and_then(|copy| self.reroute(circuit, copy, Marks::none())));
            }
        }
        Ok(copies)
    }

    /// The second half, which also accounts for the `copies` of the first.
    pub(super) fn copy_to_pes(&mut self, frame: P, pes: &[Tunnel], copies: usize) -> Outcome {
        let (counters, flow) = (self.counters, FlowLabel::of_any(frame.bytes()));
        for tunnel in pes {
            let copy = frame.sibling(frame.bytes()).ok_or(DropReason::NoBuffer);
            counters.settle(copy.and_then(|copy| self.encapsulate(tunnel, copy, flow)));
        }
        counters.created.add((copies + pes.len()).checked_sub(1).ok_or(DropReason::NoFloodTarget)?);
        Ok(())
    }
}
