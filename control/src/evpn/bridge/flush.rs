//! Forgetting the MACs of a circuit. On a ring the hosts are also probed, so that they are learned
//! again on the side where they now are (draft-ietf-bess-evpn-l2gw-proto-03 §3.2).

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{CircuitId, PortId, ServiceId},
    wire::Mac,
};

use super::Bridging;
use crate::{
    bgp::route::Esi,
    evpn::{context::Context, rib::PeerFlush},
};

/// The limit for one circuit. It needs one, since some flushed hosts never come back.
const MAX_REMEMBERED: usize = 65_536;

/// The sequence number that each MAC had when its ring was flushed.
#[derive(Default)]
pub(super) struct Flushed(HashMap<CircuitId, HashMap<Mac, u32>>);

impl Flushed {
    pub fn reconfigure(&mut self, cx: &Context) {
        self.0.retain(|&circuit, _| cx.config.ring_of_id(circuit).is_some());
    }

    /// Remote PEs have removed a flushed host's route. If the host turns up on the same circuit, its
    /// new route needs a higher sequence number, or BGP would see no change to pass on.
    pub fn next_sequence(&mut self, circuit: CircuitId, mac: Mac) -> Option<u32> {
        Some(self.0.get_mut(&circuit)?.remove(&mac)?.wrapping_add(1))
    }
}

impl Bridging {
    pub fn flush_circuit(&mut self, cx: &mut Context, circuit: CircuitId) {
        cx.dirty.macs.extend(self.learning.flush(circuit).into_iter().map(|(key, _)| key));
    }

    /// Forgets a port's MACs, without treating that as a topology change.
    pub fn clear_macs(&mut self, cx: &mut Context, port: PortId) {
        cx.config.clone().circuits_on(port).for_each(|circuit| self.flush_circuit(cx, circuit.id));
    }

    /// Acts on a topology change behind a port.
    pub fn flush_port(&mut self, cx: &mut Context, port: PortId) {
        let config = cx.config.clone();
        for circuit in config.circuits_on(port) {
            match config.ring_of_id(circuit.id) {
                Some(ring) => self.flush_ring(cx, circuit.id, circuit.attachment.service, ring.esi),
                None => self.flush_circuit(cx, circuit.id),
            }
        }
    }

    /// STP reports a topology change to only one PE of a ring, so the other follows its peer's flush
    /// (§3.2.1). It signals no flush of its own, or the two would flush each other for ever.
    pub fn follow_peer_flush(
        &mut self,
        cx: &mut Context,
        PeerFlush { esi, bridge, .. }: PeerFlush,
    ) {
        if let Some(circuit) = cx.circuit_on(esi, bridge)
            && cx.config.ring_of_id(circuit).is_some()
        {
            self.flush_ring(cx, circuit, bridge, esi);
        }
    }

    fn flush_ring(&mut self, cx: &mut Context, circuit: CircuitId, bridge: ServiceId, esi: Esi) {
        // The peer's hosts are probed too, since some may now be on our side.
        let hosts =
            self.bindings.snooped_on(bridge, circuit).chain(cx.rib.addresses_on(esi, bridge));
        hosts.for_each(|ip| self.probes.broadcast(circuit, ip));

        // Two flushes may come before any host speaks, so the first one's numbers are kept.
        let flushed = self.flushed.0.entry(circuit).or_default();
        if flushed.len() >= MAX_REMEMBERED {
            flushed.clear();
        }
        for mac in self.learning.learned_on(circuit) {
            // Removed now, since a host may answer before the next `settle` and must count as new.
            let local = self.local_macs.remove(&(bridge, mac));
            flushed.extend(local.map(|local| (mac, local.mobility.sequence)));
        }
        self.flush_circuit(cx, circuit);
    }
}
