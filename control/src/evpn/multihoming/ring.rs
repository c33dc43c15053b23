//! Single-flow-active segments: topology changes and redirection
//! (draft-ietf-bess-evpn-l2gw-proto-03 §3.2, §3.3).

use std::{collections::BTreeSet, net::Ipv6Addr, time::Duration};

use hashbrown::HashMap;
use sidestep_dataplane::{
    tables::{CircuitId, PortId, ServiceId},
    wire::{Mac, ring::Notice},
};

use crate::{
    bgp::route::{Esi, Mobility, Nlri, Update, is_later},
    config::{Circuit, Segment},
    evpn::{Engine, bridge::learning::MacKey, rib::import::RibKey, timers::Timer},
};

/// STP repeats its TC flag in every BPDU for half a minute, and a customer could do so faster.
const MIN_BETWEEN_FLUSHES: Duration = Duration::from_secs(1);
/// Of a circuit's flushed hosts, some of which never come back.
const MAX_REMEMBERED: usize = 65_536;

#[derive(Default)]
pub(in crate::evpn) struct Rings {
    /// Counts a circuit's flushes, on its A-D per EVI route.
    sequences: HashMap<CircuitId, u32>,
    /// The sequence that each MAC had at its circuit's last flush.
    flushed: HashMap<CircuitId, HashMap<Mac, u32>>,
    /// The node and port that the last R-APS message named.
    blocks: HashMap<PortId, (Mac, bool)>,
    pending: BTreeSet<PortId>,
}

impl Engine {
    /// After a reload.
    pub(in crate::evpn) fn forget_former_rings(&mut self) {
        let config = &self.config;
        let stays = |&id: &CircuitId| config.segment_under(id).is_some_and(Segment::is_ring);
        self.rings.sequences.retain(|id, _| stays(id));
        self.rings.flushed.retain(|id, _| stays(id));
    }

    pub(in crate::evpn) fn notice(&mut self, port: PortId, notice: Notice) {
        let has_changed = match notice {
            Notice::Changed => true,
            // ITU-T G.8032 §10.1.10: a block is news only once.
            Notice::Blocked { node, port: side, flush } => {
                self.rings.blocks.insert(port, (node, side)) != Some((node, side)) && flush
            }
            Notice::Cleared => {
                self.rings.blocks.remove(&port);
                false
            }
        };
        if has_changed {
            self.rings.pending.insert(port);
            self.flush_if_pending(port);
        }
    }

    pub(in crate::evpn) fn flush_if_pending(&mut self, port: PortId) {
        if !self.clock.is_running(Timer::Flush(port)) && self.rings.pending.remove(&port) {
            tracing::info!(
                event = "topology-change",
                port = self.config.port_name(port),
                "the ring has changed"
            );
            self.clock.start(Timer::Flush(port), MIN_BETWEEN_FLUSHES);
            self.flush_port(port);
        }
    }

    /// §3.2.2.
    pub(in crate::evpn) fn flush_port(&mut self, port: PortId) {
        let config = self.config.clone();
        for circuit in config.circuits_on(port) {
            match config.segment_of(circuit).filter(|segment| segment.is_ring()) {
                None => self.flush(circuit.id),
                Some(ring) => {
                    self.flush_and_probe(circuit, ring.esi);
                    let sequence = self.rings.sequences.entry(circuit.id).or_default();
                    *sequence = sequence.wrapping_add(1);
                    self.dirty.circuits.insert(circuit.id);
                }
            }
        }
    }

    /// The peer's hosts are probed too, since some may now be on our side.
    fn flush_and_probe(&mut self, circuit: &Circuit, esi: Esi) {
        let (id, bridge) = (circuit.id, circuit.attachment.service);
        let own = self.bindings.snooped_in(bridge).filter(|it| it.0 == id);
        let peers = self.rib.addresses_on(esi, bridge).map(|ip| (id, ip));
        own.chain(peers).for_each(|(circuit, ip)| self.probes.ask_everyone(circuit, ip));

        // Flushes can follow each other before any host is heard, so earlier sequences are kept.
        let flushed = self.rings.flushed.entry(id).or_default();
        if flushed.len() >= MAX_REMEMBERED {
            flushed.clear();
        }
        for mac in self.learning.learned_on(id) {
            // A host may answer before its withdrawal has gone out, and must still count as new.
            flushed
                .extend(self.claims.remove(&(bridge, mac)).map(|it| (mac, it.mobility.sequence)));
        }
        self.flush(id);
    }

    /// A host that stayed is advertised with a higher sequence, since remote PEs have flushed it.
    pub(in crate::evpn) fn sequence_after_flush(
        &mut self,
        (_, mac): MacKey,
        circuit: CircuitId,
    ) -> Option<u32> {
        Some(self.rings.flushed.get_mut(&circuit)?.remove(&mac)?.wrapping_add(1))
    }

    pub(in crate::evpn) fn flush_sequence(&self, circuit: &Circuit) -> Option<Mobility> {
        self.rings.sequences.get(&circuit.id).map(|&sequence| Mobility { sticky: false, sequence })
    }

    /// §3.2.3: a higher sequence on an A-D per EVI route voids the MACs of that one PE.
    pub(in crate::evpn) fn obey_flush(&mut self, (nlri, new): &Update) -> Option<()> {
        let (&Nlri::AutoDiscovery { esi, .. }, Some(new)) = (nlri, new) else { return None };
        if !is_later(new.mobility().sequence, self.rib.current(nlri)?.mobility().sequence) {
            return None;
        }
        let config = self.config.clone();
        for topic in self.rib.import.topics(nlri, new) {
            let RibKey::PerEvi(_, bridge) = topic else { continue };
            // STP tells only one of the peers (§3.2.1). Our own sequence stays, or the two
            // would flush each other for ever.
            let local = self.on_segments.get(&(esi, bridge)).and_then(|&id| config.circuit(id));
            if let Some(circuit) = local
                && config.segment_of(circuit).is_some_and(Segment::is_ring)
            {
                self.flush_and_probe(circuit, esi);
            }
            // A static MAC or a gateway has not moved, and will not be advertised again.
            let voided = self.rib.hosts(bridge).filter(|(_, route)| {
                let is_fixed = route.mobility().sticky || route.is_default_gateway;
                route.esi == esi && route.next_hop == new.next_hop && !is_fixed
            });
            let voided: Vec<Nlri> = voided.map(|(&nlri, _)| nlri).collect();
            voided.into_iter().for_each(|nlri| self.rib.update((nlri, None)));
        }
        Some(())
    }

    /// §3.3.2: where frames from the core go that are for the other side of a local ring. A peer
    /// that has withdrawn its ES route has lost its link, and could only drop them.
    pub(in crate::evpn) fn redirect(
        &self,
        esi: Esi,
        bridge: ServiceId,
        sids: &[Ipv6Addr],
    ) -> Option<Ipv6Addr> {
        self.on_segments.get(&(esi, bridge))?;
        let mut peers = self.rib.on(RibKey::PerEvi(esi, bridge));
        let peer =
            peers.find(|route| route.label.is_some_and(|label| sids.contains(&label.sid)))?;
        self.rib.of(peer.next_hop, RibKey::Segment(esi))?;
        Some(peer.reroute_label?.sid)
    }
}
