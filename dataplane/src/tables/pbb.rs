//! What PBB-EVPN adds to the tables. An I-component is a bridge like any other, with its own MACs.

use std::{collections::BTreeMap, sync::Arc};

use super::{DestinationId, PortId, ServiceId, table::Table};
use crate::wire::Mac;

/// The remote B-MAC that the customer MACs of a destination are behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Behind {
    pub backbone_mac: Mac,
    /// Asks workers to report the next frame from each of those MACs, as `MacEntry::Local` does. So a
    /// B-MAC has two destinations, and a customer MAC ages by moving from one to the other.
    pub watched: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Pbb {
    /// For each backbone, its I-components by I-SID.
    pub backbones: Table<ServiceId, Arc<BTreeMap<u32, ServiceId>>>,
    /// For each I-component, its backbone and its I-SID.
    pub components: Table<ServiceId, (ServiceId, u32)>,
    /// The B-MAC that all single-homed circuits share.
    pub node_mac: Mac,
    pub segment_macs: Table<PortId, Mac>,
    pub behind: Table<DestinationId, Behind>,
}

impl Pbb {
    /// Returns the B-MAC that frames from this port are sent with.
    pub fn mac_of(&self, port: PortId) -> Mac {
        self.segment_macs.get(port).copied().unwrap_or(self.node_mac)
    }
}
