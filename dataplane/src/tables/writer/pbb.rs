//! The writer's methods for PBB-EVPN.

use std::sync::Arc;

use super::Writer;
use crate::{
    tables::{Behind, DestinationId, PortId, ServiceId},
    wire::Mac,
};

impl Writer {
    /// Makes a bridge an I-component of another. Must be called before its circuits are added.
    pub fn add_component(&mut self, bridge: ServiceId, backbone: ServiceId, isid: u32) {
        let pbb = &mut self.draft().pbb;
        pbb.components.set(bridge, Some((backbone, isid)));
        match pbb.backbones.get_mut(backbone) {
            Some(components) => _ = Arc::make_mut(components).insert(isid, bridge),
            None => pbb.backbones.set(backbone, Some(Arc::new([(isid, bridge)].into()))),
        }
    }

    /// Sets the B-MAC of a port's segment, or with `None` that of all other ports.
    pub fn set_backbone_mac(&mut self, port: Option<PortId>, mac: Mac) {
        let pbb = &mut self.draft().pbb;
        match port {
            Some(port) => pbb.segment_macs.set(port, Some(mac)),
            None => pbb.node_mac = mac,
        }
    }

    pub fn set_behind(&mut self, id: DestinationId, behind: Option<Behind>) {
        self.draft().pbb.behind.set(id, behind);
    }

    pub fn behind(&self, id: DestinationId) -> Option<Behind> {
        self.draft.pbb.behind.get(id).copied()
    }
}
