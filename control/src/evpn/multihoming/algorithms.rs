//! The DF election algorithms. Each ranks the candidates: the DF, then the backup DF, and so on.

use std::{cmp::Reverse, net::IpAddr};

use smallvec::SmallVec;

use crate::{
    bgp::route::{Algorithm, DfElection, Esi},
    evpn::rib::Origin,
};

/// The election of a PE that sends no DF Election community. All PEs fall back to it if their
/// communities disagree (RFC 8584 §2.2).
pub(super) const PLAIN_MODULO: DfElection = DfElection {
    algorithm: Algorithm::Modulo,
    dont_preempt: false,
    ac_df: false,
    time_sync: false,
    port_mode: false,
    preference: 0,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Candidate {
    /// The originator address in its ES route, which the election sorts by.
    pub address: IpAddr,
    /// The next hop of its routes, by which we find its A-D routes.
    pub origin: Origin,
    pub offer: DfElection,
}

pub(super) type Ranking = SmallVec<[Candidate; 2]>;

/// Returns the algorithm and capabilities, if every PE offers the same. The preference and
/// don't-preempt may differ (RFC 9785 §4.3).
pub(super) fn agree(
    ours: DfElection,
    theirs: impl IntoIterator<Item = DfElection>,
) -> Option<DfElection> {
    let terms = |offer| DfElection { dont_preempt: false, preference: 0, ..offer };
    theirs.into_iter().all(|offer| terms(offer) == terms(ours)).then_some(terms(ours))
}

/// Sorts the candidates from the DF down. `tag` is the Ethernet Tag V, which a port-active election
/// ignores (RFC 9786 §3).
pub(super) fn rank(terms: DfElection, esi: Esi, tag: u32, mut candidates: Ranking) -> Ranking {
    // IPv4 sorts before IPv6. The later sorts are stable, so their ties go to the lowest address.
    candidates.sort_by_key(|candidate| candidate.address);
    match terms.algorithm {
        Algorithm::Modulo | Algorithm::Unknown(_) => {
            let [_, _, _, a, b, c, d, ..] = esi.0;
            let tag = if terms.port_mode { u32::from_be_bytes([a, b, c, d]) } else { tag };
            // The backup DF is the PE that would be DF without the first, and so on (rfc7432bis
            // §8.5).
            let next = || {
                let index = (tag as usize).checked_rem(candidates.len())?;
                Some(candidates.remove(index))
            };
            return std::iter::from_fn(next).collect();
        }
        Algorithm::Hrw => {
            let digest = digest(esi, Some(tag).filter(|_| !terms.port_mode));
            candidates.sort_by_key(|candidate| Reverse(weight(candidate.address, digest)));
        }
        Algorithm::HighestPreference => {
            candidates.sort_by_key(|pe| (Reverse(pe.offer.preference), !pe.offer.dont_preempt));
        }
        Algorithm::LowestPreference => {
            candidates.sort_by_key(|pe| (pe.offer.preference, !pe.offer.dont_preempt));
        }
    }
    candidates
}

/// D(V, Es) of the Highest Random Weight algorithm (RFC 8584 §3.2).
fn digest(esi: Esi, tag: Option<u32>) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    tag.into_iter().for_each(|tag| crc.update(&tag.to_be_bytes()));
    crc.update(&esi.0);
    crc.finalize() & 0x7fff_ffff
}

fn weight(address: IpAddr, digest: u32) -> u32 {
    let low_bits = match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    };
    let step = |value: u32| value.wrapping_mul(1_103_515_245).wrapping_add(12_345);
    step(step(low_bits) ^ digest) & 0x7fff_ffff
}

#[cfg(test)]
mod tests {
    use super::*;

    const ESI: Esi = Esi([0x00, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88, 0x99]);

    /// The order of 192.0.2.1 and so on, given each one's preference and don't-preempt.
    fn order(terms: DfElection, tag: u32, offers: &[(u16, bool)]) -> Vec<IpAddr> {
        let candidate = |(&(preference, dont_preempt), number)| Candidate {
            address: pe(number),
            origin: pe(number).into(),
            offer: DfElection { preference, dont_preempt, ..terms },
        };
        let mut candidates: Ranking = offers.iter().zip(1..).map(candidate).collect();
        candidates.reverse();
        rank(terms, ESI, tag, candidates).iter().map(|candidate| candidate.address).collect()
    }

    fn pe(number: u8) -> IpAddr {
        [192, 0, 2, number].into()
    }

    #[test]
    fn modulo_and_hrw_elect_the_df_and_its_backup() {
        for (algorithm, port_mode, tag, expected) in [
            (Algorithm::Modulo, false, 100, [2, 1, 3]),
            (Algorithm::Modulo, false, 101, [3, 2, 1]),
            (Algorithm::Modulo, true, 101, [1, 2, 3]),
            (Algorithm::Hrw, false, 100, [2, 3, 1]),
            (Algorithm::Hrw, false, 101, [2, 1, 3]),
            (Algorithm::Hrw, true, 100, [2, 1, 3]),
        ] {
            let terms = DfElection { algorithm, port_mode, ..PLAIN_MODULO };
            assert_eq!(order(terms, tag, &[(0, false); 3]), expected.map(pe), "{terms:?} {tag}");
        }
        assert_eq!(weight(pe(1), digest(ESI, Some(100))), 177_710_138);
        assert_eq!(weight(pe(3), digest(ESI, None)), 854_654_177);
    }

    #[test]
    fn preference_ties_go_to_dont_preempt_and_then_to_the_lowest_address() {
        let offers = [(200, false), (100, false), (200, true), (100, false)];
        let by = |algorithm| order(DfElection { algorithm, ..PLAIN_MODULO }, 1, &offers);
        assert_eq!(by(Algorithm::HighestPreference), [3, 1, 2, 4].map(pe));
        assert_eq!(by(Algorithm::LowestPreference), [2, 4, 3, 1].map(pe));
    }

    #[test]
    fn offers_agree_whatever_their_preference_but_not_on_other_capabilities() {
        let terms = DfElection { algorithm: Algorithm::HighestPreference, ..PLAIN_MODULO };
        let other = DfElection { preference: 7, dont_preempt: true, ..terms };
        assert_eq!(agree(other, [terms]), Some(terms));
        assert_eq!(agree(terms, [other, DfElection { ac_df: true, ..terms }]), None);
        assert_eq!(agree(terms, [PLAIN_MODULO]), None);
    }
}
