//! The underlay's route for each prefix: the config's, or else the kernel's. It does no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    iter,
    mem::{replace, take},
    net::IpAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use sidestep_dataplane::{
    tables::{PortId, Reach},
    wire::Mac,
};

use super::next_hops::NextHops;
use crate::config::{Config, NextHopId};

/// A daemon's death removes its routes one by one. After this time, a withdrawal that has left
/// others in place is taken at its word.
const TIME_TO_FLUSH: Duration = Duration::from_millis(200);
/// A daemon that is back gets this long, after its first route, to find the others.
const TIME_TO_RELEARN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Static,
    Kernel,
    /// In the kernel, by a routing daemon.
    Daemon,
    /// The routing daemon has withdrawn it, and may only have died.
    Stale,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Route {
    pub origin: Origin,
    pub reach: Reach,
    pub next_hops: Vec<NextHopId>,
    /// The transport labels of each next hop that has any, outermost first.
    pub labels: BTreeMap<NextHopId, Vec<u32>>,
}

impl Route {
    pub fn new(origin: Origin, reach: Reach, next_hops: Vec<NextHopId>) -> Self {
        Self { origin, reach, next_hops, labels: BTreeMap::new() }
    }

    pub fn labels_of(&self, id: NextHopId) -> &[u32] {
        self.labels.get(&id).map_or(&[], Vec::as_slice)
    }

    /// Returns whether MPLS on Ethernet may take this route. Without labels, a next hop gets our
    /// service label on top. That is right where an operator says so, or where the route is the
    /// PE's own. A default route would lead to a router that takes it for another label.
    pub fn carries_mpls(&self, prefix: IpNet) -> bool {
        self.origin == Origin::Static
            || prefix == prefix.addr().into()
            || self.next_hops.iter().all(|id| self.labels.contains_key(id))
    }
}

#[derive(Default)]
pub(crate) struct Rib {
    routes: BTreeMap<IpNet, Route>,
    /// How many routes and End.X SIDs use each next hop.
    users: BTreeMap<NextHopId, usize>,
    /// The same for the next hops through which the kernel routes other addresses than their own.
    gateways: BTreeMap<NextHopId, usize>,
    /// The stale routes, each with the time until which it stays in any case.
    stale: BTreeMap<IpNet, Option<Instant>>,
    daemon_routes: usize,
    is_daemon_away: bool,
    next_review: Option<Instant>,
    changed: BTreeSet<IpNet>,
    has_other_next_hops: bool,
    must_review_stale: bool,
}

impl Rib {
    /// Starts again from the config's routes. Of the kernel's, only the stale ones stay.
    pub fn configure(&mut self, config: &Config) {
        let before = take(self).routes.into_iter().filter(|_| config.follows_kernel);
        let mut routes: BTreeMap<_, _> =
            before.filter(|(_, old)| old.origin == Origin::Stale).collect();
        config.routes.iter().for_each(|route| _ = routes.remove(&route.prefix));
        for route in &config.routes {
            let (new, id) =
                (Route::new(Origin::Static, Reach::NextHops, Vec::new()), (route.port, route.via));
            let Route { next_hops, labels, .. } = routes.entry(route.prefix).or_insert(new);
            next_hops.push(id);
            labels.extend((!route.labels.is_empty()).then(|| (id, route.labels.clone())));
        }
        routes.into_iter().for_each(|(prefix, route)| self.set(prefix, Some(route)));
        for id in config.sids.iter().filter_map(|sid| sid.adjacency) {
            count(&mut self.users, id, 1);
        }
        self.has_other_next_hops = true;
    }

    pub fn set_from_kernel(&mut self, prefix: IpNet, route: Option<Route>) {
        let old = self.routes.get(&prefix);
        if old.is_none_or(|old| old.origin != Origin::Static) {
            let kept =
                old.filter(|old| old.origin != Origin::Kernel && old.reach == Reach::NextHops);
            let route = route.or(kept.map(|old| Route { origin: Origin::Stale, ..old.clone() }));
            if route.as_ref() != old {
                self.set(prefix, route);
            }
        }
    }

    fn set(&mut self, prefix: IpNet, route: Option<Route>) {
        match &route {
            Some(Route { origin: Origin::Stale, .. }) => self.stale.insert(prefix, None),
            _ => self.stale.remove(&prefix),
        };
        let old = match route.clone() {
            Some(route) => self.routes.insert(prefix, route),
            None => self.routes.remove(&prefix),
        };
        for (route, step) in [(route, 1), (old, -1)] {
            let Some(Route { origin, next_hops, .. }) = route else { continue };
            if origin == Origin::Daemon {
                self.daemon_routes = self.daemon_routes.saturating_add_signed(step);
            }
            for id in next_hops {
                self.has_other_next_hops |= count(&mut self.users, id, step);
                if origin != Origin::Static && prefix != id.1.into() {
                    self.has_other_next_hops |= count(&mut self.gateways, id, step);
                }
            }
        }
        self.changed.insert(prefix);
        self.must_review_stale = true;
    }

    /// Call it when BFD to a PE has come up or gone down.
    pub fn doubt_stale(&mut self) {
        self.must_review_stale = true;
    }

    /// Removes the stale routes that are no longer needed. One goes at once if a shorter prefix
    /// stands in for it. Otherwise it stays while the daemon has no route at all, or while it leads
    /// to one of the `vouched` addresses.
    pub fn review_stale(&mut self, vouched: impl FnOnce() -> BTreeSet<IpAddr>, now: Instant) {
        let is_due = self.next_review.take_if(|due| *due <= now).is_some();
        self.is_daemon_away &= !self.stale.is_empty();
        if !take(&mut self.must_review_stale) && !is_due || self.stale.is_empty() {
            return;
        }
        let was_away = replace(&mut self.is_daemon_away, self.daemon_routes == 0);
        for until in self.stale.values_mut() {
            let relearned = (was_away && !self.is_daemon_away).then(|| now + TIME_TO_RELEARN);
            *until = relearned.or(*until).or(Some(now + TIME_TO_FLUSH));
        }
        let vouched = vouched();
        let is_needed = |prefix: IpNet, until| {
            let cover = self.covering(prefix).find(|route| route.origin != Origin::Stale);
            let is_vouched =
                || vouched.range(prefix.network()..=prefix.broadcast()).next().is_some();
            cover.is_none_or(|cover| cover.reach == Reach::Discard)
                && (self.is_daemon_away || until > Some(now) || is_vouched())
        };
        let gone = self.stale.iter().filter(|&(&prefix, &until)| !is_needed(prefix, until));
        Vec::from_iter(gone.map(|(&prefix, _)| prefix))
            .into_iter()
            .for_each(|gone| self.set(gone, None));
        self.next_review =
            self.stale.values().flatten().copied().filter(|&until| until > now).min();
        self.must_review_stale = false;
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.next_review
    }

    /// Returns a prefix's own route, and then those of the shorter prefixes that cover it.
    fn covering(&self, prefix: IpNet) -> impl Iterator<Item = &Route> {
        iter::successors(Some(prefix), IpNet::supernet)
            .filter_map(|prefix| self.routes.get(&prefix))
    }

    /// Returns a route's resolved next hops. A suspect one is used only where no other leads.
    pub fn usable(&self, prefix: IpNet, next_hops: &NextHops) -> Vec<((PortId, Mac), &[u32])> {
        let is_sound = |&id: &NextHopId| next_hops.sound(id).is_some();
        let has_choice = || self.covering(prefix).any(|route| route.next_hops.iter().any(is_sound));
        let Some(route) = self.get(prefix) else { return Vec::new() };
        let usable = route.next_hops.iter().filter(|id| is_sound(id) || !has_choice());
        usable.filter_map(|&id| Some(((id.0, next_hops.mac(id)?), route.labels_of(id)))).collect()
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Route> {
        self.routes.get(&prefix)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &Route)> {
        self.routes.iter().map(|(&prefix, route)| (prefix, route))
    }

    pub fn gateways(&self) -> impl Iterator<Item = NextHopId> {
        self.gateways.keys().copied()
    }

    /// Returns the next hops in use, if they may have changed since the last call.
    pub fn take_next_hops(&mut self) -> Option<BTreeSet<NextHopId>> {
        take(&mut self.has_other_next_hops).then(|| self.users.keys().copied().collect())
    }

    pub fn mark_all(&mut self) {
        self.changed.extend(self.routes.keys());
    }

    pub fn take_changed(&mut self) -> BTreeSet<IpNet> {
        take(&mut self.changed)
    }
}

/// Adds 1 or -1 to a count. Returns true if the next hop has come or gone.
fn count(counts: &mut BTreeMap<NextHopId, usize>, id: NextHopId, step: isize) -> bool {
    let before = counts.remove(&id).unwrap_or(0);
    let after = before.saturating_add_signed(step);
    counts.extend((after > 0).then_some((id, after)));
    before == 0 || after == 0
}

#[cfg(test)]
mod tests {
    use super::{Origin::*, *};
    use crate::config::tests::{STATIC, parse};

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    fn hop(port: u8) -> NextHopId {
        (PortId(port), "fe80::1".parse().unwrap())
    }

    fn via(port: u8) -> Option<Route> {
        Some(Route::new(Origin::Daemon, Reach::NextHops, vec![hop(port)]))
    }

    /// Routes to PEs 2, 3 and 4.
    fn learned() -> (Rib, [IpNet; 3], Instant) {
        let (mut rib, all) =
            (Rib::default(), [2, 3, 4].map(|pe| net(&format!("fc00:0:{pe}::/48"))));
        all.into_iter().for_each(|prefix| rib.set_from_kernel(prefix, via(0)));
        (rib, all, Instant::now())
    }

    fn origins(rib: &mut Rib, vouched: &[&str], now: Instant) -> Vec<Origin> {
        rib.doubt_stale();
        rib.review_stale(|| vouched.iter().map(|pe| pe.parse().unwrap()).collect(), now);
        rib.iter().map(|(_, route)| route.origin).collect()
    }

    #[test]
    fn a_withdrawn_route_stays_while_bfd_vouches_for_it() {
        let ((mut rib, all, start), pe) = (learned(), ["fc00:0:3::1"]);
        all[1..].iter().for_each(|&prefix| rib.set_from_kernel(prefix, None));
        assert_eq!(origins(&mut rib, &pe, start), [Daemon, Stale, Stale]);
        let later = rib.next_timer().unwrap();
        assert_eq!(origins(&mut rib, &pe, later), [Daemon, Stale]);
        assert_eq!((origins(&mut rib, &[], later), rib.next_timer()), (vec![Daemon], None));
    }

    #[test]
    fn all_routes_stay_while_the_daemon_is_away_and_until_it_has_had_time_to_find_them() {
        let (mut rib, all, start) = learned();
        for prefix in all {
            rib.set_from_kernel(prefix, None);
            origins(&mut rib, &[], start);
        }
        let back = start + Duration::from_secs(3600);
        assert_eq!(origins(&mut rib, &[], back), [Stale; 3]);
        rib.set_from_kernel(all[0], via(0));
        assert_eq!(origins(&mut rib, &[], back), [Daemon, Stale, Stale]);
        assert_eq!(origins(&mut rib, &[], back + TIME_TO_RELEARN), [Daemon]);
    }

    #[test]
    fn a_shorter_prefix_ends_a_stale_route_and_an_operators_route_is_never_stale() {
        let (mut rib, all, start) = learned();
        all.into_iter().for_each(|prefix| rib.set_from_kernel(prefix, None));
        rib.set_from_kernel(net("::/0"), via(1).map(|route| Route { origin: Kernel, ..route }));
        assert_eq!(origins(&mut rib, &["fc00:0:3::1"], start), [Kernel]);
        assert_eq!(rib.take_next_hops(), Some([hop(1)].into()));
        rib.set_from_kernel(net("::/0"), None);
        assert_eq!(origins(&mut rib, &["fc00:0:3::1"], start), []);
    }

    #[test]
    fn the_kernel_neither_replaces_nor_removes_a_static_route() {
        let (mut rib, prefix) = (Rib::default(), net("2001:db8:3::/48"));
        rib.configure(&parse(STATIC).unwrap());
        let written = rib.get(prefix).cloned().unwrap();
        for route in [via(1), None] {
            rib.set_from_kernel(prefix, route);
            rib.review_stale(BTreeSet::new, Instant::now());
            assert_eq!(rib.get(prefix), Some(&written));
        }
    }

    #[test]
    fn a_suspect_next_hop_is_used_only_where_no_other_leads() {
        let (mut rib, mut next_hops, now) = (Rib::default(), NextHops::default(), Instant::now());
        let (prefixes, mac) = (["::/0", "2001:db8::/32"].map(net), Mac([2; 6]));
        (0..).zip(prefixes).for_each(|(port, prefix)| rib.set_from_kernel(prefix, via(port)));
        next_hops.keep_only(rib.take_next_hops().unwrap(), |_| None, now);
        [0, 1].into_iter().for_each(|port| next_hops.confirm(hop(port), mac, now));
        let mut usable_without = |port| {
            next_hops.set_failed(hop(port), true);
            prefixes.map(|prefix| rib.usable(prefix, &next_hops).len())
        };
        assert_eq!([1, 0].map(&mut usable_without), [[1, 0], [1, 1]]);
    }
}
