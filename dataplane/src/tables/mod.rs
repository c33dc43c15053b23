//! The tables that workers read and one control thread writes.
//!
//! The small ones form one immutable snapshot, replaced as a whole. The MAC table is changed in
//! place.

mod bindings;
mod choices;
mod entries;
mod macs;
mod rcu;
mod sid;
#[cfg(test)]
mod stress;
mod table;
mod writer;

pub use bindings::Binding;
pub(crate) use choices::Choices;
pub use entries::*;
pub use macs::MacEntry;
pub(crate) use macs::{Lookup, MacReader};
pub use sid::Locator;
pub use writer::Writer;

use crossbeam_epoch::Guard;
use macs::MacTable;
use rcu::Rcu;
use table::Table;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub node: Node,
    /// MAC lookups miss the cache, so that prefetching them pays.
    pub large_mac_table: bool,
    pub ports: Table<PortId, Port>,
    /// Indexed by a SID's function bits.
    pub functions: Table<u16, Function>,
    pub bridges: Table<ServiceId, Bridge>,
    pub circuits: Table<CircuitId, Circuit>,
    /// The service SID of the PE that delivers what a circuit cannot.
    pub peers: Table<CircuitId, Tunnel>,
    pub destinations: Table<DestinationId, Destination>,
    /// The Reroute SID of the peer, for a destination on the other side of a local ring.
    pub redirects: Table<DestinationId, Tunnel>,
    pub bindings: bindings::Bindings,
    pub routes: Table<RouteId, Route>,
}

impl Snapshot {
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

/// The readers' side.
pub struct Tables {
    snapshot: Rcu<Snapshot>,
    macs: MacTable,
}

impl Tables {
    #[inline]
    pub(crate) fn read<'a>(&'a self, guard: &'a Guard) -> (&'a Snapshot, MacReader<'a>) {
        (self.snapshot.read(guard), self.macs.read(guard))
    }
}
