//! The backbone MACs of PBB-EVPN (RFC 7623): the routes of ours, and the flushes that those of other
//! PEs signal. Customer MACs have no routes, and `bridge` learns them from the frames alone.

use std::{collections::BTreeSet, mem::take, net::IpAddr};

use hashbrown::HashMap;
use sidestep_dataplane::tables::{CircuitId, PortId};
use smallvec::SmallVec;

use super::{
    bridge::CircuitStatus,
    context::Context,
    keys::MacKey,
    rib::{Origin, RibKey},
};
use crate::{
    bgp::route::{Attributes, Esi, Mobility, Nlri},
    config::{Circuit, Mode},
};

#[derive(Default)]
pub(super) struct BackboneMacs {
    /// Our B-MACs, each with a port that has it.
    own: HashMap<MacKey, PortId>,
    /// How often we have had each of them flushed. It outlasts a withdrawal, which BGP may merge with
    /// the next advertisement.
    sequences: HashMap<MacKey, u32>,
    to_flush: BTreeSet<MacKey>,
    /// The circuits whose hosts remote PEs may have learned behind a B-MAC that is ours alone.
    in_use: HashMap<CircuitId, MacKey>,
    /// For each remote B-MAC, its PEs with their sequence numbers.
    remote: HashMap<MacKey, SmallVec<[(Origin, u32); 2]>>,
}

impl BackboneMacs {
    pub fn new(cx: &Context) -> Self {
        let mut this = Self::default();
        this.reconfigure(cx);
        this
    }

    pub fn reconfigure(&mut self, cx: &Context) {
        let circuits = cx.config.circuits.iter();
        self.own = circuits.filter_map(|it| Some((own_key(cx, it)?, it.attachment.port))).collect();
        self.sequences.retain(|key, _| self.own.contains_key(key));
        self.remote.retain(|key, _| cx.config.pbb(key.0).is_some());
        let key_now = |id| own_key(cx, cx.config.circuit(id)?);
        let left = self.in_use.extract_if(|&id, &mut key| key_now(id) != Some(key));
        self.to_flush.extend(left.map(|(_, key)| key).filter(|key| self.own.contains_key(key)));
    }

    /// Once we have handed a single-active circuit over, remote PEs must forget that its hosts were
    /// behind our B-MAC (§6.2.2.3). Until then their frames are rerouted. They must also forget what
    /// they have learned from a loop through two DFs.
    pub fn update_circuit(&mut self, cx: &Context, circuit: &Circuit, status: CircuitStatus) {
        let mode = cx.config.segment_of(circuit).map(|segment| segment.mode);
        let Some(key) = own_key(cx, circuit).filter(|_| mode != Some(Mode::AllActive)) else {
            return;
        };
        if status.draws_packets || mode.is_none() {
            self.in_use.insert(circuit.id, key);
        } else {
            self.to_flush.extend(self.in_use.remove(&circuit.id));
        }
        self.to_flush.extend(mode.filter(|_| status.must_flush).map(|_| key));
    }

    /// Returns the B-MACs that only this PE advertises.
    pub fn of_pe(&self, pe: IpAddr) -> impl Iterator<Item = MacKey> {
        let its =
            self.remote.iter().filter(move |(_, pes)| pes.iter().all(|it| it.0.next_hop == pe));
        its.map(|(&key, _)| key)
    }

    /// Has remote PEs forget the hosts behind a port, after a topology change there.
    pub fn flush_port(&mut self, cx: &Context, port: PortId) {
        self.to_flush.extend(cx.config.circuits_on(port).filter_map(|it| own_key(cx, it)));
    }

    /// Advertises our B-MACs. That of a segment stands in for its A-D per ES route (§5.1), and so has
    /// a route only while `is_attached` holds for the segment's port.
    pub fn advertise(&mut self, cx: &mut Context, is_attached: impl Fn(PortId) -> bool) {
        for key in take(&mut self.to_flush) {
            let sequence = self.sequences.entry(key).or_default();
            *sequence = sequence.wrapping_add(1);
        }
        let config = cx.config.clone();
        for (key @ &(backbone, mac), &port) in &self.own {
            let Some((service, instance)) = config.instance(backbone) else { continue };
            let mode = config.segment(port).map(|segment| segment.mode);
            let route = (mode.is_none() || is_attached(port)).then(|| Attributes {
                esi: if mode == Some(Mode::AllActive) { Esi::MAX } else { Esi::default() },
                mobility: self
                    .sequences
                    .get(key)
                    .map(|&sequence| Mobility { sticky: false, sequence }),
                ..cx.service_attributes(service, instance)
            });
            let nlri = Nlri::MacIp { rd: instance.rd, tag: 0, mac, ip: None };
            cx.own_routes.set(nlri, route.map(Into::into));
        }
    }

    /// Takes the changed routes of a remote B-MAC. Returns whether its customer MACs must be flushed:
    /// its last route has gone, or a PE has changed its sequence number (§6.2.2.3). A lower number
    /// counts too, since that PE has restarted.
    pub fn follow_routes(&mut self, cx: &Context, key @ (backbone, mac): MacKey) -> bool {
        let routes = cx.rib.routes(RibKey::Mac(backbone, mac));
        let now: SmallVec<_> = routes.map(|it| (it.origin(), it.mobility().sequence)).collect();
        let Some(before) = (match now.is_empty() {
            true => self.remote.remove(&key),
            false => self.remote.insert(key, now.clone()),
        }) else {
            return false;
        };
        let is_renumbered = |new: &(Origin, u32)| {
            !before.contains(new) && before.iter().any(|&(pe, _)| pe == new.0)
        };
        now.is_empty() || now.iter().any(is_renumbered)
    }
}

/// Returns the backbone and the B-MAC that a circuit's frames are sent with.
fn own_key(cx: &Context, Circuit { attachment, .. }: &Circuit) -> Option<MacKey> {
    cx.config.backbone_of(attachment.service).zip(cx.config.backbone_mac(attachment.port))
}
