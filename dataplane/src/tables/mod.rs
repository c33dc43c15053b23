//! The tables that workers read and one control thread writes.
//!
//! They form one snapshot, which is replaced as a whole. Only MACs are changed in place.

mod bindings;
mod choices;
mod entries;
pub(crate) mod link_set;
mod macs;
mod rcu;
mod shard;
mod sid;
#[cfg(test)]
mod stress;
mod table;
mod writer;
mod writer_by_sid;

pub use bindings::Trust;
pub(crate) use bindings::{Entry as BindingEntry, Key as BindingKey};
pub(crate) use choices::Choices;
pub use entries::*;
pub(crate) use link_set::{LinkSet, MAX_PORTS};
pub use macs::MacEntry;
pub(crate) use macs::{Lookup, MacTable};
pub use sid::Locator;
pub use writer::Writer;

pub use crate::wire::resolution::Binding;

use std::time::Duration;

use table::Table;

/// What `rcu` and `shard` are made of. tests/loom.rs gives them loom's instead.
mod sync {
    pub use std::sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64},
    };

    pub use crossbeam_utils::atomic::AtomicCell;

    const _: () = assert!(AtomicCell::<Option<Arc<super::Snapshot>>>::is_lock_free());
}

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub node: Node,
    pub macs: MacTable,
    /// MAC lookups miss the cache, so that prefetching them pays.
    pub large_mac_table: bool,
    pub ports: Table<PortId, Port>,
    /// Indexed by a SID's function bits.
    pub functions: Table<u16, Function>,
    pub bridges: Table<ServiceId, Bridge>,
    pub circuits: Table<CircuitId, Circuit>,
    /// The service SID of the PE that delivers what a circuit cannot.
    pub peers: Table<CircuitId, Tunnel>,
    /// The least mean time between two frames that a circuit floods.
    pub storm_intervals: Table<CircuitId, Duration>,
    pub destinations: Table<DestinationId, Destination>,
    /// The Reroute SID of the peer, for a destination on the other side of a local ring.
    pub redirects: Table<DestinationId, Tunnel>,
    pub bindings: bindings::Bindings,
    /// Of the routes that have just one, which most do.
    pub sole_next_hops: Table<RouteId, NextHop>,
    pub routes: Table<RouteId, Route>,
}

impl Snapshot {
    /// With its argument. The address is taken to be in the locator.
    #[inline(always)]
    pub fn function(&self, sid: &[u8; 16]) -> Option<(Function, u16)> {
        let (function, argument) = self.node.locator.function_and_argument(sid);
        Some((*self.functions.get(function)?, argument))
    }

    pub fn access_port(&self, id: PortId) -> Option<&AccessPort> {
        match self.ports.get(id)? {
            Port::Access(port) => Some(port),
            Port::Core(..) => None,
        }
    }

    /// A route, then each shorter one that covers it.
    pub fn routes_from(&self, longest: Option<RouteId>) -> impl Iterator<Item = &Route> {
        let get = |id: Option<RouteId>| self.routes.get(id?);
        std::iter::successors(get(longest), move |route| get(route.fallback))
    }
}

/// One worker's view of the tables.
pub struct Reader(rcu::Reader<Snapshot>);

impl Reader {
    #[inline(always)]
    pub(crate) fn latest(&mut self) -> &Snapshot {
        self.0.latest()
    }
}
