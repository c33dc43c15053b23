//! Bridging: the MAC lookup for a customer's frame, storm control, and flooding.

use super::{Forwarder, Outcome, transmit::Sent};
use crate::{
    packet::{DropReason, Packet},
    tables::{Circuit, Gate, MacEntry, ServiceId},
    wire::{class::Marks, ethernet, flow::FlowLabel},
};

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn switch(&mut self, from: &Circuit, frame: P) -> Outcome {
        let (bridge, header) = (from.attachment.service, *ethernet::Header::of(frame.bytes())?);
        if !header.source.is_station() {
            return Err(DropReason::BadSourceMac);
        }
        if header.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        // Most frames of a circuit come from the customer's router, and so share their source.
        if self.last_source.replace((from.id, header.source)) != Some((from.id, header.source))
            && self.tables.macs.get(bridge, header.source)
                != Some(MacEntry::Local { circuit: from.id, watched: false })
        {
            self.reporter.source(from.id, header.source, self.now);
        }
        // Storm control comes before the proxy, so that a flood of ARP requests is limited too.
        if header.destination.is_group() {
            self.control_storm(from)?;
        }
        if from.attachment.proxy_arp
            && let Some(outcome) = self.proxy(from, &frame)
        {
            return outcome;
        }
        match self.tables.macs.get(bridge, header.destination) {
            Some(MacEntry::Remote(id)) if let paths @ [_, ..] = self.paths(id) => {
                self.send_to(paths, frame)
            }
            // A changed MAC shows at once, and so may be ahead of this round's tables.
            Some(MacEntry::Remote(id))
                if let Some(tables) = self.next_tables.peek()
                    && let Some(paths) =
                        tables.destinations.get(id).filter(|it| !it.is_empty()) =>
            {
                let mut newer = self.lend();
                newer.tables = &tables;
                newer.send_by_one_of(paths, frame)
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
                self.flood(bridge, frame, Some(from), |to| to.id != from.id)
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

    /// Sends a frame from one local circuit to another. If that circuit would drop it, the frame
    /// goes to the segment's other PE instead, as a remote PE's frame would.
    #[inline(always)]
    fn switch_locally(&mut self, to: &Circuit, frame: P) -> Outcome {
        let is_closed = if self.is_down(to) {
            self.tables.backups.get(to.id).is_none()
        } else {
            to.gate == Gate::Blocked
        };
        if is_closed && let Some(peer) = self.tables.peers.get(to.id) {
            let flow = FlowLabel::of(frame.bytes());
            return self.encapsulate(peer, frame, flow);
        }
        self.deliver(to, frame, Marks::none())
    }

    /// Copies the frame to each `wanted` circuit that takes floods, and if it comes `from` a circuit,
    /// to each PE of that circuit's flood list.
    #[inline(never)]
    pub(super) fn flood(
        &mut self,
        bridge: ServiceId,
        frame: P,
        from: Option<&Circuit>,
        wanted: impl Fn(&Circuit) -> bool,
    ) -> Outcome {
        if ethernet::Header::of(frame.bytes())?.destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        self.make_room();
        let copy = || frame.sibling(frame.bytes()).ok_or(DropReason::NoBuffer);
        let mut copies = 0usize;

        let (tables, counters) = (self.tables, self.counters);
        let members = tables.bridges.get(bridge).into_iter().flat_map(|bridge| &bridge.circuits);
        for circuit in
            members.filter_map(|&(_, id)| tables.circuits.get(id)).filter(|to| wanted(to))
        {
            // A flooded frame is not rerouted, since the peer delivers a copy of its own. But with
            // local bias, the peer leaves that to us.
            let has_bias =
                from.is_some() && tables.sources.floods_locally.contains(circuit.attachment.port);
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
        let flow = FlowLabel::of_any(frame.bytes());
        for tunnel in from.map_or(&[][..], |from| self.paths(from.attachment.remote)) {
            copies += 1;
            counters.settle(copy().and_then(|copy| self.encapsulate(tunnel, copy, flow)));
        }
        counters.created.add(copies.checked_sub(1).ok_or(DropReason::NoFloodTarget)?);
        Ok(())
    }
}
