//! The routes that cross a border in one direction, and which of them the far side has yet to hear
//! of. It does no I/O, and reads no clock.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    net::IpAddr,
    time::Instant,
};

use bytes::Bytes;

use super::{
    allocator::Allocator,
    rewrite::{Labels, Rewriter, transport_of},
};
use crate::{
    bgp::{
        LimitedLog, attribute,
        opaque::{Key, Nlri},
    },
    encap::Transport,
    proto::routes::Routes,
};

/// How many routes go in one message.
const AT_ONCE: usize = 500;

/// A route as the far side is to have it.
struct Passed {
    nlri: Nlri,
    attributes: Bytes,
    from: IpAddr,
    labels: Labels,
    /// When it is given up, if no session vouches for it any more.
    until: Option<Instant>,
}

pub(super) struct Crossing {
    /// Our address on the far side, and whether MPLS in UDP can be sent to that.
    next_hop: IpAddr,
    takes_udp: bool,
    passed: HashMap<Key, Passed>,
    /// The next hops that BFD has lost. The far side cannot see that, so their routes are held back.
    failed: BTreeSet<IpAddr>,
    unsent: Unsent,
    /// No `until` is earlier than this.
    next_expiry: Option<Instant>,
    warnings: LimitedLog,
}

/// The routes that have changed, in order. bulk routes wait for all others, since a million of them
/// must not delay a segment's withdrawal.
#[derive(Default)]
struct Unsent {
    nlris: HashMap<Key, Nlri>,
    urgent: VecDeque<Key>,
    bulk: VecDeque<Key>,
}

impl Unsent {
    fn push(&mut self, nlri: Nlri) {
        if self.nlris.insert(nlri.key(), nlri).is_none() {
            if nlri.is_bulk() { &mut self.bulk } else { &mut self.urgent }.push_back(nlri.key());
        }
    }

    fn push_all(&mut self, nlris: impl Iterator<Item = Nlri>) {
        let mut nlris = Vec::from_iter(nlris);
        nlris.sort_by_key(Nlri::withdrawal_order);
        nlris.into_iter().for_each(|nlri| self.push(nlri));
    }

    fn pop(&mut self) -> Option<Nlri> {
        self.nlris.remove(&self.urgent.pop_front().or_else(|| self.bulk.pop_front())?)
    }
}

impl Crossing {
    pub fn new(next_hop: IpAddr, takes_udp: bool) -> Self {
        let (passed, failed, unsent, warnings) = Default::default();
        Self { next_hop, takes_udp, passed, failed, unsent, next_expiry: None, warnings }
    }

    pub fn count(&self) -> usize {
        self.passed.len()
    }

    /// Takes routes from the near side. One that cannot cross counts as withdrawn.
    pub fn learn(&mut self, group: &Routes, allocator: &mut Allocator, now: Instant) {
        let from = attribute::read_next_hop(&group.next_hop);
        let mut shared = Bytes::new();
        for nlri in Nlri::read_all(&group.nlris).unwrap_or_default() {
            if group.stale && from.is_none() {
                // The server has lost the route, but its PE may well be forwarding.
                let until = now + allocator.stale_time;
                self.passed.entry(nlri.key()).and_modify(|route| route.until = Some(until));
                self.next_expiry.get_or_insert(until);
                continue;
            }
            let route = from.and_then(|from| {
                let (transport, next_hop) =
                    (transport_of(&nlri, &group.attributes)?, self.next_hop);
                let rewriter = Rewriter { allocator, from, next_hop, transport, now };
                self.rewritten(rewriter, nlri, &group.attributes, &mut shared)
            });
            let has_crossed = route.is_some();
            let before = match route {
                Some(route) => self.passed.insert(nlri.key(), route),
                None => self.passed.remove(&nlri.key()),
            };
            if has_crossed || before.is_some() {
                self.unsent.push(nlri);
            }
            before.iter().flat_map(|it| &it.labels).for_each(|&it| allocator.release(it, now));
        }
    }

    /// Routes whose attributes come out the same share one copy of them, which is `shared`.
    fn rewritten(
        &mut self,
        mut rewriter: Rewriter,
        mut nlri: Nlri,
        attributes: &[u8],
        shared: &mut Bytes,
    ) -> Option<Passed> {
        let (from, is_udp) = (rewriter.from, rewriter.transport == Transport::MplsUdp);
        let outcome = match is_udp && !self.takes_udp {
            true => Err("MPLS in UDP needs an address of the node as `outside_next_hop`"),
            false => rewriter.rewrite(&mut nlri, attributes),
        };
        let warn =
            |why| self.warnings.warn(format_args!("a route from {from} does not cross: {why}"));
        let (attributes, labels) = outcome.map_err(warn).ok()?;
        if *shared != attributes {
            *shared = attributes.into();
        }
        Some(Passed { nlri, attributes: shared.clone(), from, labels, until: None })
    }

    /// Keeps each route only until this time, unless the near side sends it again.
    pub fn doubt_all(&mut self, until: Instant) {
        self.passed.values_mut().for_each(|route| route.until = Some(until));
        self.next_expiry = Some(until);
    }

    pub fn expire(&mut self, allocator: &mut Allocator, now: Instant) {
        if self.next_expiry.is_some_and(|due| due <= now) {
            let gone = self.passed.extract_if(|_, route| route.until.is_some_and(|due| due <= now));
            self.unsent.push_all(gone.map(|(_, route)| {
                route.labels.iter().for_each(|&label| allocator.release(label, now));
                route.nlri
            }));
            self.next_expiry = self.passed.values().filter_map(|route| route.until).min();
        }
    }

    pub fn set_failed(&mut self, failed: &BTreeSet<IpAddr>) {
        let changed = &self.failed ^ failed;
        if !changed.is_empty() {
            self.failed.clone_from(failed);
            let routes = self.passed.values().filter(|route| changed.contains(&route.from));
            self.unsent.push_all(routes.map(|route| route.nlri));
        }
    }

    /// Call it while the far side is away, which needs no news then.
    pub fn forget_unsent(&mut self) {
        self.unsent = Unsent::default();
    }

    /// Call it when the far side is back, and has none of our routes.
    pub fn resend_all(&mut self) {
        self.unsent.push_all(self.passed.values().map(|route| route.nlri));
    }

    /// Returns the next message's worth of changes for the far side.
    pub fn take_unsent(&mut self) -> Vec<Routes> {
        let mut runs = Vec::<(Option<&Bytes>, Vec<u8>)>::new();
        for nlri in std::iter::from_fn(|| self.unsent.pop()).take(AT_ONCE) {
            let route = self.passed.get(&nlri.key()).filter(|it| !self.failed.contains(&it.from));
            let attributes = route.map(|route| &route.attributes);
            let nlri = route.map_or(&nlri, |route| &route.nlri).bytes();
            match runs.last_mut() {
                Some((last, nlris)) if *last == attributes => nlris.extend(nlri),
                _ => runs.push((attributes, nlri.into())),
            }
        }
        let next_hop = Bytes::from(attribute::next_hop_bytes(self.next_hop));
        let group = |(attributes, nlris): (Option<&Bytes>, Vec<u8>)| Routes {
            nlris: nlris.into(),
            next_hop: attributes.map(|_| next_hop.clone()).unwrap_or_default(),
            attributes: attributes.cloned().unwrap_or_default(),
            stale: false,
        };
        runs.into_iter().map(group).collect()
    }
}

/// Passes routes and then their withdrawals, which must leave no route and no label behind.
#[cfg(feature = "fuzzing")]
pub(crate) fn fuzz(nlris: &[u8], attributes: &[u8]) {
    let (mut allocator, now) = (Allocator::new(std::time::Duration::ZERO), Instant::now());
    let mut crossing = Crossing::new([192, 0, 2, 9].into(), true);
    for next_hop in [vec![192, 0, 2, 1], Vec::new()] {
        let (nlris, attributes) = (nlris.to_vec().into(), attributes.to_vec().into());
        let group = Routes { nlris, next_hop: next_hop.into(), attributes, stale: false };
        crossing.learn(&group, &mut allocator, now);
        assert!(crossing.take_unsent().iter().all(|sent| Nlri::read_all(&sent.nlris).is_ok()));
    }
    let (added, freed): (Vec<_>, Vec<_>) =
        allocator.take_changes(now).into_iter().partition(|change| change.1.is_some());
    assert_eq!((crossing.count(), added.len()), (0, freed.len()));
}
