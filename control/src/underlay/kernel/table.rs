//! Our copy of the kernel's tables, and the route that follows from it for each prefix.

use std::{
    collections::{BTreeMap, BTreeSet},
    iter,
    mem::take,
    net::IpAddr,
};

use ipnet::IpNet;
use sidestep_dataplane::address::is_link_local;
use sidestep_dataplane::tables::Reach;

use super::messages::{Change, Edit, Neighbor, Via};
use crate::{
    config::NextHopId,
    underlay::rib::{Origin, Route},
};

#[derive(Default)]
pub(crate) struct Table {
    /// By prefix, metric, and whether a routing daemon has added them.
    routes: BTreeMap<(IpNet, u32, bool), BTreeSet<Via>>,
    objects: BTreeMap<u32, Vec<Via>>,
    neighbors: BTreeMap<NextHopId, Neighbor>,
    /// Each with the index of its interface.
    addresses: BTreeSet<(IpAddr, u32)>,
    changed: Changed,
    /// The routes that use these objects are yet to be added to `changed`.
    changed_objects: BTreeSet<u32>,
}

#[derive(Default)]
pub(crate) struct Changed {
    pub routes: BTreeSet<IpNet>,
    pub neighbors: BTreeSet<NextHopId>,
    pub addresses: bool,
}

impl Table {
    pub(super) fn apply(&mut self, change: Change) {
        match change {
            Change::Route { prefix, metric, edit, vias, is_of_daemon } => {
                for key @ (.., is_daemons) in [false, true].map(|owner| (prefix, metric, owner)) {
                    let mut all = self.routes.remove(&key).unwrap_or_default();
                    all.retain(|via| edit != Edit::Replace && !vias.contains(via));
                    all.extend(
                        vias.iter()
                            .filter(|_| edit != Edit::Remove && is_daemons == is_of_daemon)
                            .cloned(),
                    );
                    self.routes.extend((!all.is_empty()).then_some((key, all)));
                }
                self.changed.routes.insert(prefix);
            }
            Change::Object(id, Some(vias)) => {
                if self.objects.insert(id, vias.clone()).is_some_and(|old| old != vias) {
                    self.changed_objects.insert(id);
                }
            }
            // Its routes go with it, and the kernel need not say so.
            Change::Object(id, None) => {
                self.objects.remove(&id);
                self.changed_objects.insert(id);
                self.routes.retain(|&(prefix, ..), vias| {
                    self.changed.routes.extend(vias.remove(&Via::Object(id)).then_some(prefix));
                    !vias.is_empty()
                });
            }
            Change::Neighbor(id, entry) => {
                let old = match entry {
                    Some(entry) => self.neighbors.insert(id, entry),
                    None => self.neighbors.remove(&id),
                };
                self.changed.neighbors.extend((old != entry).then_some(id));
            }
            Change::Address { address, interface, is_present } => {
                self.changed.addresses |= match is_present {
                    true => self.addresses.insert((address, interface)),
                    false => self.addresses.remove(&(address, interface)),
                };
            }
            Change::Link(_) => {}
        }
    }

    /// Takes a dump of the kernel's tables. What it lacks has gone.
    pub(super) fn replace_with(&mut self, all: Vec<Change>) {
        self.mark_all_routes();
        let old = take(self);
        self.changed = Changed { addresses: true, ..old.changed };
        self.changed.neighbors.extend(old.neighbors.into_keys());
        all.into_iter().for_each(|change| self.apply(change));
    }

    pub fn mark_all_routes(&mut self) {
        self.changed.routes.extend(self.routes.keys().map(|&(prefix, ..)| prefix));
    }

    pub fn take_changed(&mut self) -> Changed {
        let (mut changed, objects) = (take(&mut self.changed), take(&mut self.changed_objects));
        if !objects.is_empty() {
            let is_changed = |via: &Via| matches!(via, Via::Object(id) if objects.contains(id));
            let users = self.routes.iter().filter(|(_, vias)| {
                vias.iter().any(|via| is_changed(via) || self.members(via).iter().any(is_changed))
            });
            changed.routes.extend(users.map(|(&(prefix, ..), _)| prefix));
        }
        // A neighbour has a route of its own while a route says that it is on the link.
        let is_affected = |&&(_, address): &&NextHopId| {
            !is_link_local(address)
                && !changed.routes.is_empty()
                && covering(address).any(|prefix| changed.routes.contains(&prefix))
        };
        let hosts = self.neighbors.keys().filter(is_affected).chain(&changed.neighbors);
        let hosts: Vec<_> = hosts.map(|&(_, address)| IpNet::from(address)).collect();
        changed.routes.extend(hosts);
        changed
    }

    /// Returns what an object stands for, or else the next hop itself.
    fn members<'a>(&'a self, via: &'a Via) -> &'a [Via] {
        match via {
            Via::Object(id) => self.objects.get(id).map_or(&[], Vec::as_slice),
            _ => std::slice::from_ref(via),
        }
    }

    pub fn route(&self, prefix: IpNet) -> Option<Route> {
        let own = self.best(prefix);
        if prefix != prefix.addr().into() {
            return own;
        }
        let longest = covering(prefix.addr()).find_map(|prefix| self.best(prefix));
        match longest.map(|route| route.reach) {
            Some(Reach::OnLink(port)) if self.neighbors.contains_key(&(port, prefix.addr())) => {
                Some(Route::new(Origin::Kernel, Reach::NextHops, vec![(port, prefix.addr())]))
            }
            _ => own,
        }
    }

    /// Returns the route with the lowest metric, of those that we can use.
    fn best(&self, prefix: IpNet) -> Option<Route> {
        self.routes.range((prefix, 0, false)..=(prefix, u32::MAX, true)).find_map(
            |(&(.., is_of_daemon), vias)| {
                // An object may be a group of objects, but a group holds no groups.
                let vias =
                    vias.iter().flat_map(|via| self.members(via)).flat_map(|via| self.members(via));
                let (mut next_hops, mut other) = (BTreeMap::new(), None);
                for via in vias {
                    match *via {
                        Via::Gateway(id, ref labels) => _ = next_hops.insert(id, labels.clone()),
                        Via::Link(port) => other = Some(Reach::OnLink(port)),
                        Via::Discard => other = Some(Reach::Discard),
                        Via::Object(_) => {}
                    }
                }
                let reach = if next_hops.is_empty() { other? } else { Reach::NextHops };
                Some(Route {
                    origin: if is_of_daemon { Origin::Daemon } else { Origin::Kernel },
                    reach,
                    next_hops: next_hops.keys().copied().collect(),
                    labels: next_hops
                        .into_iter()
                        .filter(|(_, labels)| !labels.is_empty())
                        .collect(),
                })
            },
        )
    }

    pub fn neighbor(&self, id: NextHopId) -> Option<Neighbor> {
        self.neighbors.get(&id).copied()
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().map(|&(address, _)| address)
    }
}

fn covering(address: IpAddr) -> impl Iterator<Item = IpNet> {
    iter::successors(Some(address.into()), IpNet::supernet)
}

/// Reads a datagram in which interface 1 is a host interface, and works out the routes that it
/// changes. Returns those, and how many messages were malformed.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn fuzz(datagram: &[u8]) -> (Vec<Route>, usize) {
    use super::messages::{read, split};

    let (mut table, ports) =
        (Table::default(), [(1, sidestep_dataplane::tables::PortId(0))].into());
    let changes = split(datagram).map(|message| read(&message?, &ports));
    let malformed =
        changes.filter_map(|change| change.map(|it| it.map(|it| table.apply(it))).err()).count();
    let changed = table.take_changed().routes;
    (changed.into_iter().filter_map(|prefix| table.route(prefix)).collect(), malformed)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    fn message(kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
        let mut body = header.to_vec();
        for (kind, value) in attributes {
            body.extend(
                [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat(),
            );
            body.resize(body.len().next_multiple_of(4), 0);
        }
        [&(16 + body.len() as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &[0; 10], &body].concat()
    }

    /// An object and a route that uses it, a neighbour, and a route with a list of next hops.
    fn samples() -> [Vec<u8>; 4] {
        let [prefix, other, gateway] = ["2001:db8::", "2001:db9::", "fe80::1"]
            .map(|it| it.parse::<Ipv6Addr>().unwrap().octets());
        let (one, route) = (1u32.to_ne_bytes(), [10, 32, 0, 0, 254, 187, 0, 1, 0, 0, 0, 0]);
        let hop = [&[28, 0, 0, 0][..], &one, &[20, 0, 5, 0], &gateway].concat();
        [
            message(104, &[10, 0, 0, 0, 0, 0, 0, 0], &[(1, &one), (5, &one), (6, &gateway)]),
            message(24, &route, &[(1, &prefix), (30, &one)]),
            message(28, &[10, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 1], &[(1, &gateway)]),
            message(24, &route, &[(1, &other), (9, &hop)]),
        ]
    }

    #[test]
    fn a_malformed_message_is_counted_and_costs_no_other() {
        let mut all = samples();
        assert_eq!((fuzz(&all.concat()).0.len(), fuzz(&all.concat()).1), (2, 0));
        // The length of the second message's prefix.
        all[1][17] = 129;
        let (routes, malformed) = fuzz(&all.concat());
        assert_eq!((routes.len(), malformed), (1, 1));
        assert_eq!(routes[0].next_hops[0].1.to_string(), "fe80::1");
    }

    /// A route to 192.0.2.3 by 198.51.100.254, with labels 16003 and 24001.
    fn labelled_samples() -> [Vec<u8>; 3] {
        let (one, route) = (1u32.to_ne_bytes(), [2, 32, 0, 0, 254, 187, 0, 1, 0, 0, 0, 0]);
        let (pe, gateway) = ([192, 0, 2, 3], [198, 51, 100, 254]);
        let encap = [12, 0, 1, 0, 0x03, 0xe8, 0x30, 0, 0x05, 0xdc, 0x11, 0];
        let object = [(1, &one[..]), (5, &one), (6, &gateway), (8, &encap), (7, &[1, 0])];
        [
            message(24, &route, &[(1, &pe), (4, &one), (5, &gateway), (22, &encap), (21, &[1, 0])]),
            message(104, &[2, 0, 0, 0, 0, 0, 0, 0], &object),
            message(24, &route, &[(1, &pe), (30, &one)]),
        ]
    }

    #[test]
    fn an_ipv4_route_has_the_labels_of_its_own_or_of_its_object() {
        let [plain, object, with_object] = labelled_samples();
        for datagram in [plain, [object, with_object].concat()] {
            let (routes, malformed) = fuzz(&datagram);
            assert_eq!((routes.len(), malformed), (1, 0));
            assert_eq!(routes[0].next_hops[0].1.to_string(), "198.51.100.254");
            assert_eq!(Vec::from_iter(routes[0].labels.values()), [&[16_003, 24_001]]);
        }
    }

    #[test]
    fn each_next_hop_in_a_list_has_its_own_labels() {
        let hop = |host, [high, low]: [u8; 2]| {
            let (gateway, kind) = ([8, 0, 5, 0, 198, 51, 100, host], [6, 0, 21, 0, 1, 0, 0, 0]);
            let encap = [12, 0, 22, 0, 8, 0, 1, 0, high, low, 0x31, 0];
            [&[36, 0, 0, 0][..], &1u32.to_ne_bytes(), &gateway, &encap, &kind].concat()
        };
        let (route, hops) =
            ([2, 32, 0, 0, 254, 187, 0, 1, 0, 0, 0, 0], [hop(1, [3, 0xe8]), hop(2, [3, 0xe9])]);
        let (routes, malformed) =
            fuzz(&message(24, &route, &[(1, &[192, 0, 2, 3]), (9, &hops.concat())]));
        assert_eq!((routes.len(), malformed), (1, 0));
        assert_eq!(Vec::from_iter(routes[0].labels.values()), [&[16_003], &[16_019]]);
    }

    #[test]
    fn no_damage_to_a_datagram_causes_a_panic() {
        let whole = [samples().concat(), labelled_samples().concat()].concat();
        let mut random = fastrand::Rng::with_seed(1);
        let malformed = (0..30_000).filter(|_| {
            let mut damaged = whole.clone();
            for _ in 0..random.usize(1..4) {
                damaged[random.usize(..whole.len())] = random.u8(..) >> random.u8(..8);
            }
            damaged.truncate(random.usize(..8 * whole.len()));
            fuzz(&damaged).1 > 0
        });
        assert!(malformed.count() > 1000);
    }
}
