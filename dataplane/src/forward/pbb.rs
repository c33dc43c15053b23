//! PBB-EVPN (RFC 7623 §6.4): an I-component bridges the customer's frames, and sends them across the
//! core inside the frames of a backbone.
//!
//! Each of our segments has a B-MAC of its own. So the destination of a backbone frame names the
//! circuit, and the frame is delivered or rerouted even if this PE has never seen its host.

use super::{Forwarder, Outcome};
use crate::{
    channel::mailbox::FromBackbone,
    packet::{DropReason, Packet},
    tables::{Behind, Circuit, MacEntry, ServiceId, Snapshot},
    wire::{
        Mac,
        class::Marks,
        ethernet,
        pbb::{HEADER_LEN, Header},
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Bridges a customer's frame, as `switch` does.
    #[inline(never)]
    pub(super) fn switch_in_component(&mut self, from: &Circuit, mut frame: P) -> Outcome {
        let (bridge, header) = (from.attachment.service, self.admit(from, frame.bytes())?);
        let &(_, isid) = self.tables.pbb.components.get(bridge).ok_or(DropReason::UnknownIsid)?;
        let source = self.tables.pbb.mac_of(from.attachment.port);
        match self.tables.macs.get(bridge, header.destination) {
            // Only a flood reaches the peer that has taken a closed circuit over.
            Some(MacEntry::Local { circuit, .. }) if !self.is_closed(self.circuit(circuit)?) => {
                self.switch_to(circuit, from, frame)
            }
            Some(MacEntry::Remote(id))
                if let paths @ [_, ..] = self.paths(id)
                    && let Some(behind) = self.tables.pbb.behind.get(id) =>
            {
                Header { destination: behind.backbone_mac, source, isid }.push(&mut frame)?;
                self.send_by_one_of(paths, frame)
            }
            _ => {
                if !header.destination.is_group() {
                    self.control_storm(from)?;
                }
                // A frame without headroom must be dropped before it has any copy.
                Header::for_flood(source, isid).push(&mut frame)?;
                let customer = frame.bytes().get(HEADER_LEN..).unwrap_or_default();
                let copies =
                    self.copy_to_circuits(bridge, (&frame, customer), true, |to| to.id != from.id)?;
                self.copy_to_pes(frame, self.paths(from.attachment.remote), copies)
            }
        }
    }

    /// Takes a backbone frame. It has `marks` if it came by the backbone's service label, and none if
    /// by the flooding label.
    #[inline(never)]
    pub(super) fn receive_from_backbone(
        &mut self,
        backbone: ServiceId,
        mut frame: P,
        marks: Option<Marks>,
    ) -> Outcome {
        let tables = self.tables;
        let (Header { destination, source, isid }, customer) = Header::parse(frame.bytes())?;
        let (header, start) =
            (*ethernet::Header::of(customer)?, frame.bytes().len() - customer.len());
        let components = tables.pbb.backbones.get(backbone);
        let &bridge = components.and_then(|all| all.get(&isid)).ok_or(DropReason::UnknownIsid)?;
        if !source.is_station() || source == tables.pbb.node_mac || !header.source.is_station() {
            return Err(DropReason::BadSourceMac);
        }
        let (from, to) =
            (tables.circuit_of(bridge, source), tables.circuit_of(bridge, destination));
        if to.is_none() && destination != tables.pbb.node_mac && !destination.is_group() {
            let is_ours = tables.pbb.segment_macs.values().any(|&own| own == destination);
            return Err(if is_ours { DropReason::NoCircuit } else { DropReason::NotForUs });
        }
        frame.trim(start, usize::MAX);
        self.learn_from_backbone(bridge, header.source, (source, from));

        // Split horizon: the frame must not return to the segment whose B-MAC it has (§6.2.1.3).
        let is_elsewhere = |circuit: &Circuit| from.is_none_or(|from| from.id != circuit.id);
        let known = to.or_else(|| match tables.macs.get(bridge, header.destination)? {
            MacEntry::Local { circuit, .. } => tables.circuits.get(circuit),
            MacEntry::Remote(_) => None,
        });
        let is_unicast = !destination.is_group() && !header.destination.is_group();
        match known.zip(marks).filter(|_| is_unicast) {
            Some((to, marks)) if is_elsewhere(to) => self.deliver(to, frame, marks),
            Some(_) => Err(DropReason::SameCircuit),
            None => self.flood(bridge, frame, None, is_elsewhere),
        }
    }

    /// Reports a customer MAC, unless the table has it behind this B-MAC (§6.1). If that is the
    /// B-MAC of our own segment, the host has used the peer's link, and our circuit reaches it too.
    fn learn_from_backbone(
        &mut self,
        bridge: ServiceId,
        mac: Mac,
        (backbone_mac, own): (Mac, Option<&Circuit>),
    ) {
        if let Some(own) = own.filter(|own| own.gate.forwards() && !self.is_down(own)) {
            return self.learn(own, mac);
        }
        let is_known = matches!(self.tables.macs.get(bridge, mac), Some(MacEntry::Remote(id))
            if self.tables.pbb.behind.get(id) == Some(&Behind { backbone_mac, watched: false }));
        if !is_known {
            self.reporter.source_behind(FromBackbone { bridge, mac, backbone_mac }, self.now);
        }
    }
}

impl Snapshot {
    /// Returns the I-component's circuit on the segment that has this B-MAC.
    fn circuit_of(&self, bridge: ServiceId, backbone_mac: Mac) -> Option<&Circuit> {
        let ids = self.bridges.get(bridge)?.circuits.iter();
        ids.filter_map(|&(_, id)| self.circuits.get(id)).find(|circuit| {
            self.pbb.segment_macs.get(circuit.attachment.port) == Some(&backbone_mac)
        })
    }
}
