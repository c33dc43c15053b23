//! The tables that workers read and one control thread writes.
//!
//! They form one snapshot, which is replaced as a whole. Only MACs, and a VRF's IPv4 index, are changed
//! in place.

mod bindings;
mod choices;
mod endpoints;
mod entries;
mod host;
mod labels;
pub(crate) mod link_set;
mod macs;
mod pbb;
mod prefix_index;
mod prefixes;
mod rcu;
mod routes;
mod segment_list;
mod shard;
mod sid;
mod sources;
#[cfg(test)]
mod stress;
mod table;
mod treatment;
mod tunnel;
mod usual;
mod vrf;
mod writer;

pub use bindings::Trust;
pub(crate) use bindings::{Entry as BindingEntry, Key as BindingKey};
pub(crate) use choices::Choices;
pub use endpoints::Endpoint;
pub use entries::*;
pub use host::Host;
pub use labels::Meaning;
pub(crate) use labels::{Assignment, Labels};
pub(crate) use link_set::{LinkSet, MAX_PORTS};
pub use macs::MacEntry;
pub(crate) use macs::MacTable;
pub use pbb::Behind;
pub(crate) use rcu::Slot;
pub use routes::Reach;
pub(crate) use routes::{NextHop, Routes};
pub(crate) use segment_list::Addresses;
pub use segment_list::SegmentList;
pub use sid::Locator;
pub use sources::SegmentPeers;
pub(crate) use sources::Source;
pub use treatment::Treatment;
pub(crate) use tunnel::{Headers, Prepared, Tags, Tunnel};
pub(crate) use usual::Usual;
pub use vrf::{Families, Gateway, Path, Target};
pub(crate) use vrf::{RoutedSid, Vrf};
pub use writer::Writer;

pub use crate::wire::{class::Class, mpls::MAX_TRANSPORT_LABELS, resolution::Binding};
use crate::{address, encap::TreatmentId};

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use table::Table;

/// The synchronisation types of `rcu` and `shard`. tests/loom.rs builds those files with loom's
/// types instead.
mod sync {
    pub use std::sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64},
    };

    pub use crossbeam_utils::atomic::AtomicCell;

    const _: () = assert!(AtomicCell::<Option<Arc<crate::tables::Snapshot>>>::is_lock_free());
}

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub node: Node,
    pub macs: MacTable,
    /// The tables are too large for the CPU's cache, so prefetching their lines pays.
    pub outgrow_cache: bool,
    pub ports: Table<PortId, Port>,
    /// The IPv4 address of each core port that has one.
    pub ipv4_addresses: Table<PortId, Ipv4Addr>,
    /// Indexed by a SID's function bits.
    pub functions: Table<u16, Function>,
    pub vnis: Labels,
    pub labels: Labels,
    pub sources: Arc<sources::Sources>,
    pub bridges: Table<ServiceId, Bridge>,
    pub circuits: Table<CircuitId, Circuit>,
    /// For each circuit whose every frame simply goes down one tunnel, that tunnel's headers. This
    /// is the usual state of a VPWS.
    pub shortcuts: Table<CircuitId, Prepared>,
    /// For each circuit, the peer's Reroute SID or redirect label, installed before any failure.
    pub backups: Table<CircuitId, Tunnel>,
    /// For each circuit, the service SID of the peer that can deliver on its segment.
    pub peers: Table<CircuitId, Tunnel>,
    /// For each circuit with a `storm_limit`, the average time that must pass between two flooded
    /// frames.
    pub storm_intervals: Table<CircuitId, Duration>,
    pub destinations: Table<DestinationId, Destination>,
    /// The Reroute SID of the peer, for a destination on the other side of a local ring.
    pub redirects: Table<DestinationId, Tunnel>,
    pub bindings: bindings::Bindings,
    pub routes: Routes,
    pub treatments: Table<TreatmentId, treatment::Resolved>,
    /// Our End and End.X SIDs, indexed by their function bits.
    pub endpoints: Table<u16, endpoints::Resolved>,
    pub host: Arc<Host>,
    pub vrfs: Table<ServiceId, Arc<Vrf>>,
    /// Our End.DT4, End.DT6 and End.DT46 SIDs, indexed by their function bits.
    pub routed_sids: Table<u16, RoutedSid>,
    /// The gateway of each bridge that has one.
    pub gateways: Table<ServiceId, Gateway>,
    /// The flood list for what each of those gateways sends.
    pub gateway_floods: Table<ServiceId, Destination>,
    pub pbb: pbb::Pbb,
    /// Differs from that of the snapshot before.
    pub version: u64,
}

impl Snapshot {
    /// Returns the function and the argument of a SID. The caller has checked that it is in the
    /// locator.
    #[inline(always)]
    pub fn function(&self, sid: &[u8]) -> Option<(Function, u16)> {
        let (function, argument) = self.node.locator.function_and_argument(sid);
        Some((*self.functions.get(function)?, argument))
    }

    /// Returns whether this source may send to our SIDs or to our tunnels.
    pub fn is_from_pe(&self, source: Ipv6Addr) -> bool {
        self.sources.get(source).is_some()
            || !address::is_ipv4(source) && self.node.trusts(&source.octets())
    }

    pub fn access_port(&self, id: PortId) -> Option<&AccessPort> {
        match self.ports.get(id)? {
            Port::Access(port) => Some(port),
            Port::Core(..) => None,
        }
    }
}

/// One worker's view of the tables.
pub struct Reader(rcu::Reader<Snapshot>);

impl Reader {
    #[inline(always)]
    pub(crate) fn latest(&mut self) -> (&Snapshot, &Slot<Snapshot>) {
        self.0.latest()
    }
}
