//! The routes of other PEs, and our own.
//!
//! `import` decides which of our services and segments a received route is for, and `table` files
//! the route under those keys. `resync` keeps the routes in use while the route server is away.
//! `pes` joins the routes with what BFD says, to tell which PEs are alive, and `origin` tells them
//! apart behind a border.

mod import;
mod origin;
mod own_routes;
mod pes;
mod resync;
mod ring_flush;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use hashbrown::HashMap;
use import::Import;
pub(super) use import::RibKey;
pub(super) use origin::Origin;
pub(super) use own_routes::OwnRoutes;
use resync::{Session, Standing};
pub(super) use ring_flush::PeerFlush;

use super::limit_warning::LimitWarning;
use crate::{
    bgp::route::{Attributes, Esi, Nlri},
    config::{Config, Evpn},
    dense_map::{DenseMap, Keyed, Slot},
};

/// A received route, without its NLRI.
#[derive(Clone)]
pub(super) struct Route {
    pub attributes: Arc<Attributes>,
    /// Higher for a route that arrived or changed later.
    pub arrival: u64,
    /// See `Origin`.
    router: Option<Ipv4Addr>,
}

impl std::ops::Deref for Route {
    type Target = Attributes;

    fn deref(&self) -> &Attributes {
        &self.attributes
    }
}

#[derive(Clone)]
struct Stored {
    nlri: Nlri,
    route: Route,
    /// The number of the session on which it last came.
    session: u32,
    standing: Standing,
    is_imported: bool,
    /// A VRF has imported it.
    is_in_vrf: bool,
}

impl Keyed for Stored {
    type Key = Nlri;

    fn key(&self) -> Nlri {
        self.nlri
    }
}

pub(super) struct Rib {
    evpn: Arc<Evpn>,
    import: Import,
    session: Session,
    /// Every received route.
    routes: DenseMap<Stored>,
    pes: BTreeMap<IpAddr, pes::Pe>,
    /// The PEs that have come or gone since the last `take_changed_pes`, or whose routes or BFD
    /// session have changed their state.
    changed_pes: BTreeSet<IpAddr>,
    /// For each PE and segment, the sum of `circuit_digest` over its routes.
    circuit_digests: HashMap<(IpAddr, Esi), u32>,
    /// The imported routes, by their slots in `routes`.
    index: BTreeSet<(RibKey, Slot)>,
    /// The keys whose routes have changed since the last `take_changed`.
    changed: BTreeSet<RibKey>,
    last_arrival: u64,
    limit_warning: LimitWarning,
}

impl Rib {
    pub fn new(config: Arc<Config>, evpn: Arc<Evpn>) -> Self {
        Self {
            evpn,
            import: Import::new(config),
            session: Session::default(),
            routes: DenseMap::default(),
            pes: BTreeMap::new(),
            changed_pes: BTreeSet::new(),
            circuit_digests: HashMap::new(),
            index: BTreeSet::new(),
            changed: BTreeSet::new(),
            last_arrival: 0,
            limit_warning: LimitWarning::default(),
        }
    }
}

/// Returns the segment of an A-D route, and a hash of the rest of its NLRI. Two PEs compare the sums
/// of these to learn whether both know the same of who has which circuit.
fn circuit_digest(nlri: &Nlri) -> Option<(Esi, u32)> {
    let Nlri::AutoDiscovery { rd, esi, tag } = nlri else { return None };
    Some((*esi, crc32fast::hash(&[&rd.0[..], &tag.to_be_bytes()].concat())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        bgp::samples::{ESI, mac_ip, segment},
        evpn::context::Context,
    };

    #[test]
    fn a_stale_route_stays_in_use_until_the_sweep_unless_it_comes_again() {
        let Context { mut rib, mut timers, .. } = Context::sample("");
        [segment(2), segment(3)].into_iter().for_each(|route| rib.update(route));
        rib.take_changed();

        rib.session_down(&mut timers);
        rib.update(segment(2));
        assert!(rib.stale_peers(ESI).eq([crate::bgp::samples::address(3)]));
        rib.take_changed();
        assert_eq!(rib.routes(RibKey::Segment(ESI)).count(), 2);

        rib.sweep();
        assert_eq!(rib.take_changed(), [RibKey::Segment(ESI)].into());
        let left: Vec<_> = rib.entries(RibKey::Segment(ESI)).map(|(&nlri, _)| nlri).collect();
        assert_eq!(left, [segment(2).0]);
    }

    #[test]
    fn a_route_of_another_evi_is_kept_and_not_imported() {
        let Context { mut rib, .. } = Context::sample("");
        [100, 101].into_iter().for_each(|evi| rib.update(mac_ip(2, evi, 1, None)));
        assert_eq!((rib.len(), rib.imported().count()), (2, 1));
    }
}
