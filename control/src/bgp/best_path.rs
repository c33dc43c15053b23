//! Best path selection (rfc7432bis §7.13, then RFC 4271 §9.1.2), for the PE and the route server.
//!
//! Each step removes candidates, as the specifications do. No sort key could do the same, since
//! MEDs compare only within one neighbouring AS, and sequence numbers wrap around.

use std::cmp::Reverse;

use rustbgpd_wire::{AsPathSegment, PathAttribute};
use smallvec::SmallVec;

use super::route::{Attributes, MAX_ET, Mobility, Nlri, Preference, is_later};

pub(crate) type Candidates<T> = SmallVec<[T; 2]>;

/// Which steps of rfc7432bis §7.13 apply. That depends on the kind of route.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rules {
    /// §7.13.1.
    MacIp,
    /// §7.13.2, for the routes of one segment.
    MultihomedPerEvi,
    /// §7.13.2, for ESI 0.
    SingleHomedPerEvi,
    /// §7.13.3, and the route types that have no section.
    Other,
}

impl Rules {
    pub fn of(nlri: &Nlri) -> Self {
        match *nlri {
            Nlri::MacIp { .. } => Self::MacIp,
            Nlri::AutoDiscovery { tag: MAX_ET, .. } => Self::Other,
            Nlri::AutoDiscovery { esi, .. } if esi.is_reserved() => Self::SingleHomedPerEvi,
            Nlri::AutoDiscovery { .. } => Self::MultihomedPerEvi,
            Nlri::Multicast { .. } | Nlri::Segment { .. } | Nlri::Prefix { .. } => Self::Other,
        }
    }
}

/// The attributes of a route that best path selection compares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Criteria {
    pub is_default_gateway: bool,
    pub mobility: Mobility,
    pub has_layer2_attributes: bool,
    pub preference: Preference,
}

impl Attributes {
    pub fn criteria(&self) -> Criteria {
        Criteria {
            is_default_gateway: self.is_default_gateway,
            mobility: self.mobility(),
            has_layer2_attributes: self.layer2.is_some(),
            preference: self.preference,
        }
    }
}

/// Removes all candidates but the best. If several tie in every step, the caller chooses among
/// them.
pub(crate) fn keep_best<T>(
    rules: Rules,
    all: &mut Candidates<T>,
    criteria: impl Fn(&T) -> Criteria,
) {
    if all.len() > 1 {
        keep_best_by_evpn(rules, all, &criteria);
        keep_best_by_bgp(all, |route| criteria(route).preference);
    }
}

/// Applies EVPN's own steps, which come before those of ordinary BGP.
pub(crate) fn keep_best_by_evpn<T>(
    rules: Rules,
    all: &mut Candidates<T>,
    criteria: impl Fn(&T) -> Criteria,
) {
    match rules {
        Rules::MacIp => {
            // Step 1: a default gateway wins. The decoder has already ignored its MAC Mobility
            // community. Step 2 applies only to a PE that is a gateway itself.
            keep_highest(all, |route| criteria(route).is_default_gateway);
            // Step 3: a static MAC wins.
            keep_highest(all, |route| criteria(route).mobility.sticky);
        }
        Rules::MultihomedPerEvi => keep_highest(all, |route| criteria(route).has_layer2_attributes),
        Rules::SingleHomedPerEvi => {}
        Rules::Other => return,
    }
    // Step 4: the latest move wins.
    keep_latest(all, |route| criteria(route).mobility.sequence);
}

/// Applies the steps of ordinary BGP: LOCAL_PREF, AS path, origin and MED (RFC 4271 §9.1.2.2 a to
/// c).
pub(crate) fn keep_best_by_bgp<T>(all: &mut Candidates<T>, preference: impl Fn(&T) -> Preference) {
    keep_highest(all, |route| preference(route).local_pref);
    keep_highest(all, |route| Reverse(preference(route).as_path_length));
    keep_highest(all, |route| Reverse(preference(route).origin));
    let mut lowest_meds: Candidates<_> =
        all.iter().map(&preference).map(|route| (route.neighbor_as, route.med)).collect();
    lowest_meds.sort_unstable();
    lowest_meds.dedup_by_key(|&mut (neighbor_as, _)| neighbor_as);
    all.retain(|route| {
        lowest_meds.contains(&(preference(route).neighbor_as, preference(route).med))
    });
}

pub(crate) fn keep_highest<T, K: Ord>(all: &mut Candidates<T>, key: impl Fn(&T) -> K) {
    let highest = all.iter().map(&key).max();
    all.retain(|route| Some(key(route)) == highest);
}

/// Leaves the candidates with the latest sequence number, which is the highest until it wraps.
pub(crate) fn keep_latest<T>(all: &mut Candidates<T>, sequence: impl Fn(&T) -> u32) {
    let highest = all.iter().map(&sequence).max().unwrap_or(0);
    keep_highest(all, |route| (is_later(sequence(route), highest), sequence(route)));
}

/// Reads the attributes that ordinary BGP ranks by. A missing attribute has its default value.
pub(crate) fn read_preference(attributes: &[PathAttribute]) -> Preference {
    let mut preference = Preference::default();
    for attribute in attributes {
        match attribute {
            PathAttribute::LocalPref(value) => preference.local_pref = *value,
            PathAttribute::Med(value) => preference.med = *value,
            PathAttribute::Origin(origin) => preference.origin = *origin as u8,
            PathAttribute::AsPath(path) => {
                preference.as_path_length = path.len().try_into().unwrap_or(u16::MAX);
                if let Some(AsPathSegment::AsSequence(numbers)) = path.segments.first() {
                    preference.neighbor_as = numbers.first().copied().unwrap_or(0);
                }
            }
            _ => {}
        }
    }
    preference
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(edit: impl FnOnce(&mut Criteria)) -> Criteria {
        let mut criteria = Criteria::default();
        edit(&mut criteria);
        criteria
    }

    fn best(rules: Rules, all: &[Criteria]) -> Vec<Criteria> {
        let mut candidates = Candidates::from(all);
        keep_best(rules, &mut candidates, |&route| route);
        candidates.into_vec()
    }

    #[test]
    fn each_step_for_a_mac_outweighs_all_that_follow_it() {
        let steps: [fn(&mut Criteria, bool); 7] = [
            |route, wins| route.is_default_gateway = wins,
            |route, wins| route.mobility.sticky = wins,
            |route, wins| route.mobility.sequence = if wins { 5 } else { 4 },
            |route, wins| route.preference.local_pref = if wins { 200 } else { 50 },
            |route, wins| route.preference.as_path_length = if wins { 1 } else { 2 },
            |route, wins| route.preference.origin = if wins { 0 } else { 2 },
            |route, wins| route.preference.med = if wins { 10 } else { 20 },
        ];
        for first in 0..steps.len() {
            let [winner, loser] = [true, false].map(|wins| {
                with(|criteria| {
                    steps[first](criteria, wins);
                    steps[first + 1..].iter().for_each(|step| step(criteria, !wins));
                })
            });
            assert_eq!(best(Rules::MacIp, &[winner, loser]), [winner], "step {first}");
            assert_eq!(best(Rules::MacIp, &[loser, winner]), [winner], "step {first}");
        }
    }

    #[test]
    fn other_route_types_have_their_own_steps() {
        let flagged = with(|route| route.has_layer2_attributes = true);
        let later = with(|route| route.mobility.sequence = 1);
        let preferred = with(|route| route.preference.local_pref = 200);
        let gateway = with(|route| route.is_default_gateway = true);
        let all = [flagged, later, preferred, gateway];
        assert_eq!(best(Rules::MultihomedPerEvi, &all), [flagged]);
        assert_eq!(best(Rules::SingleHomedPerEvi, &all), [later]);
        assert_eq!(best(Rules::Other, &all), [preferred]);
    }

    #[test]
    fn meds_compare_only_within_a_neighbouring_as() {
        let all = [(1, 30), (2, 20), (1, 10)].map(|(neighbor_as, med)| {
            with(|route| route.preference = Preference { neighbor_as, med, ..route.preference })
        });
        assert_eq!(best(Rules::MacIp, &all), all[1..]);
    }

    #[test]
    fn a_sequence_that_has_wrapped_is_the_latest() {
        for (sequences, latest) in [
            ([u32::MAX, 0, 9], 9),
            ([u32::MAX - 1, u32::MAX, 1 << 31], u32::MAX),
            ([0, 3 << 30, 7], 3 << 30),
        ] {
            let all = sequences.map(|sequence| with(|route| route.mobility.sequence = sequence));
            assert_eq!(best(Rules::MacIp, &all)[0].mobility.sequence, latest);
        }
    }
}
