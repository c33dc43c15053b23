//! Which of the paths for one NLRI the server passes on.

use std::{cmp::Reverse, sync::OnceLock};

use super::rib::{Freshness, Path, Role};
use crate::bgp::{
    self,
    attribute::read_next_hop,
    best_path::{Candidates, Rules, keep_best_by_bgp, keep_best_by_evpn, keep_highest},
    nlri::{Fields, Kind, Received},
};

/// Whether a PE could use a set of attributes, as judged for the first of its routes that had a rival.
/// That holds for each other route of the same kind, labels, ESI and gateway, as most of an UPDATE's are.
#[derive(Debug, Default)]
pub(super) struct Usability(OnceLock<((Kind, Fields), bool)>);

/// Usability is only a cache, so it must not make two equal sets of attributes compare as
/// different.
impl PartialEq for Usability {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Usability {}

fn route_of(path: &Path) -> Option<Received> {
    bgp::nlri::decode(path.nlri.bytes()).next()?.ok()
}

fn is_usable(path: &Path) -> bool {
    let (Some(route), attributes) = (route_of(path), &path.attributes) else { return true };
    let judge = || {
        let next_hop = read_next_hop(&attributes.next_hop);
        next_hop.is_some_and(|next_hop| bgp::is_usable(route, next_hop, &attributes.for_pes))
    };
    let case = (Kind::of(&route.nlri), route.fields);
    let &(judged, verdict) = attributes.usability.0.get_or_init(|| (case, judge()));
    if judged == case { verdict } else { judge() }
}

/// Returns the index of the best path.
pub(super) fn best(paths: &[Path]) -> usize {
    let mut all: Candidates<_> = paths.iter().map(|path| &*path.attributes).enumerate().collect();

    // A copy with no valid SID must not hide a good one (RFC 9252 §7). If no copy has one, the best
    // is still passed on, since it may be for routers with another encapsulation.
    keep_highest(&mut all, |&(place, _)| paths.get(place).is_some_and(is_usable));
    // A fresh path wins over a stale one, and that over a long-lived one (RFC 9494 §4.4).
    // Over eBGP a stale path yields only in a tie. A longer one may be the same stale route, which
    // another AS has passed on, and two ASes would each withdraw it in favour of the other's.
    let freshness = |place: usize| paths.get(place).map(|path| path.freshness);
    keep_highest(&mut all, |&(place, path)| match (freshness(place), path.source.role) {
        (Some(Freshness::Stale), Role::External) => Some(Freshness::Fresh),
        (freshness, _) => freshness,
    });
    let rules =
        paths.iter().find_map(route_of).map_or(Rules::Other, |route| Rules::of(&route.nlri));
    keep_best_by_evpn(rules, &mut all, |(_, path)| path.rank.criteria);
    // A PE's own route wins over any neighbour's, and a PE's new stream over its old one.
    keep_highest(&mut all, |(_, path)| path.source.role == Role::Pe);
    let sources: Candidates<_> = all.iter().map(|(_, path)| path.source).collect();
    all.retain(|(_, path)| {
        !sources.iter().any(|other| other.role == Role::Pe && other.succeeds(&path.source))
    });
    keep_best_by_bgp(&mut all, |(_, path)| path.rank.criteria.preference);
    keep_highest(&mut all, |&(place, _)| freshness(place));
    keep_highest(&mut all, |(_, path)| path.source.role == Role::External);
    keep_highest(&mut all, |(_, path)| (path.source.role == Role::Pe).then_some(path.source.id));
    keep_highest(&mut all, |(_, path)| {
        Reverse((path.rank.originator, path.rank.clusters, path.source.address))
    });
    all.first().map_or(0, |&(place, _)| place)
}
