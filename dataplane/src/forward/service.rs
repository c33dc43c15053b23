//! What becomes of a frame from the core, once its transport has said what it is for: a service, a
//! reroute or a flood. Each counts the packet, whose length it is given, for its SID or label.

use super::{Forwarder, Outcome};
use crate::{
    packet::{DropReason, Packet},
    tables::{Circuit, LinkSet, MacEntry, ServiceId},
    wire::{Mac, class::Marks, ethernet},
};

/// The segments that a flooded frame must not go to, because it has been there (split horizon).
#[derive(Clone, Copy, Default)]
pub(super) struct Horizon {
    /// Arg.FE2, or what an ESI label stands for. Zero names no segment.
    pub argument: u16,
    /// The ports of the segments that a VXLAN packet's sender is on.
    pub ports: LinkSet,
}

impl Horizon {
    fn admits(self, Circuit { attachment, .. }: &Circuit) -> bool {
        (self.argument == 0 || attachment.split_horizon_argument != self.argument)
            && !self.ports.contains(attachment.port)
    }
}

impl<P: Packet> Forwarder<'_, P> {
    /// An unknown MAC is flooded to local circuits only: a frame from the core goes back there only
    /// to be rerouted. Nothing is learned from the frame, since EVPN does that.
    #[inline(always)]
    pub(super) fn receive_for_bridge(
        &mut self,
        bridge: ServiceId,
        (frame, length): (P, usize),
        marks: Marks,
        horizon: Horizon,
    ) -> Outcome {
        let header = ethernet::Header::of(frame.bytes())?;
        match self.tables.macs.get(bridge, header.destination) {
            Some(MacEntry::Local { circuit, .. }) => {
                let circuit = self.circuit(circuit)?;
                // VXLAN does not mark a flood, so only its sender shows that a peer's frame has come
                // from this very segment.
                if horizon.ports.contains(circuit.attachment.port)
                    && self.is_behind(circuit, header.source)
                {
                    return Err(DropReason::SameCircuit);
                }
                self.deliver(circuit, frame, marks)
            }
            // A remote PE that does not know single-flow-active mode has picked the wrong side of
            // our ring (L2GW draft §3.3.2).
            Some(MacEntry::Remote(id)) if let Some(peer) = self.tables.redirects.get(id) => {
                self.send_on(peer, frame, marks)
            }
            Some(MacEntry::Remote(_)) | None => self.receive_unknown(bridge, frame, marks, horizon),
        }?;
        self.counters.service(bridge).service_sid.add(1, length);
        Ok(())
    }

    #[inline(always)]
    fn is_behind(&self, on: &Circuit, mac: Mac) -> bool {
        let entry = self.tables.macs.get(on.attachment.service, mac);
        matches!(entry, Some(MacEntry::Local { circuit, .. }) if circuit == on.id)
    }

    #[inline(always)]
    pub(super) fn receive_for_vpws(
        &mut self,
        circuit: &Circuit,
        (frame, length): (P, usize),
        marks: Marks,
    ) -> Outcome {
        self.note_sender(circuit, frame.bytes(), true);
        self.deliver(circuit, frame, marks)?;
        self.counters.service(circuit.attachment.service).service_sid.add(1, length);
        Ok(())
    }

    /// Delivers a frame that the peer has rerouted, even on a blocked circuit, and never reroutes it
    /// again. This is the fast-reroute draft's EVPN Redirect Label (§5.1, §5.2).
    #[inline(always)]
    pub(super) fn receive_rerouted(
        &mut self,
        circuit: &Circuit,
        (frame, length): (P, usize),
    ) -> Outcome {
        self.note_sender(circuit, frame.bytes(), true);
        if self.is_down(circuit) {
            return Err(DropReason::RerouteTargetDown);
        }
        self.bypass_blocking(circuit, frame)?;
        self.counters.circuit(circuit.id).reroute_sid.add(1, length);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn receive_flooded(
        &mut self,
        bridge: ServiceId,
        (frame, length): (P, usize),
        horizon: Horizon,
    ) -> Outcome {
        self.flood_from_core(bridge, frame, horizon)?;
        self.counters.service(bridge).flood_sid.add(1, length);
        Ok(())
    }

    /// Takes a frame that came by the bridge's service label, and is for none of our hosts.
    #[inline(never)]
    fn receive_unknown(
        &mut self,
        bridge: ServiceId,
        frame: P,
        marks: Marks,
        horizon: Horizon,
    ) -> Outcome {
        if self.tables.pbb.backbones.get(bridge).is_some() {
            return self.receive_from_backbone(bridge, frame, Some(marks));
        }
        match self.tables.gateways.get(bridge) {
            Some(gateway) if gateway.is_advertised && gateway.mac.starts(frame.bytes()) => self
                .resolve_from_core((bridge, gateway), &frame)
                .unwrap_or_else(|| self.receive_for_gateway(gateway, frame)),
            _ => self.flood_from_core(bridge, frame, horizon),
        }
    }

    #[inline(never)]
    fn flood_from_core(&mut self, bridge: ServiceId, frame: P, horizon: Horizon) -> Outcome {
        if self.tables.pbb.backbones.get(bridge).is_some() {
            return self.receive_from_backbone(bridge, frame, None);
        }
        if let Some(gateway) = self.tables.gateways.get(bridge) {
            // Every gateway has a copy of a flood, so none may route it.
            if gateway.mac.starts(frame.bytes()) {
                return Err(DropReason::NotForUs);
            }
            if gateway.is_advertised
                && let Some(outcome) = self.resolve_from_core((bridge, gateway), &frame)
            {
                return outcome;
            }
        }
        self.watch_flood(bridge, frame.bytes());
        self.flood(bridge, frame, None, move |circuit| horizon.admits(circuit))
    }
}
