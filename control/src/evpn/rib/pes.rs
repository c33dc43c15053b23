//! Which PEs are alive, by two witnesses: their routes, and BFD through the core.
//!
//! | BFD | Its routes | Meaning |
//! |---|---|---|
//! | Up | Stale or lost | Only the control plane is hurt, so the routes stay in use |
//! | Silent | Fresh | The path to it is broken. It is no path or backup, but keeps its roles |
//! | Silent | Stale or lost | It is dead |
//! | Never up | Any | Its routes alone decide |
//!
//! A PE to which the underlay has no route counts like one whose path is broken.

use std::{collections::BTreeSet, mem::take, net::IpAddr, time::Instant};

use sidestep_dataplane::links::bfd::Liveness;

use super::{Rib, RibKey, Standing, Stored, circuit_digest, origin::Witnesses};
use crate::bgp::route::{Esi, Nlri};

/// The counts leave bulk routes out, since a route server does not mark those as stale.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Pe {
    routes: usize,
    fresh: usize,
    imported: usize,
    /// This count has the bulk routes too.
    lost: usize,
    /// Its routes in our VRFs, and the fresh ones among them. We may have no other route of it.
    in_vrfs: usize,
    fresh_in_vrfs: usize,
    liveness: Liveness,
    failed_at: Option<Instant>,
    is_unrouted: bool,
    pub witnesses: Witnesses,
}

impl Pe {
    fn outline(&self) -> [bool; 6] {
        [self.routes, self.fresh, self.imported, self.lost, self.in_vrfs, self.fresh_in_vrfs]
            .map(|count| count > 0)
    }

    /// Returns whether its lost routes are not merely waiting for its return to BGP.
    fn is_back(&self) -> bool {
        self.fresh > 0 || self.routes == 0 && (self.in_vrfs == 0 || self.fresh_in_vrfs > 0)
    }
}

impl Rib {
    /// Adds a stored route to its PE's counts, or with a `step` of -1 takes it out.
    pub(super) fn count(&mut self, stored: &Stored, step: i8) {
        let nlri = &stored.nlri;
        let (is_lost, counts) = (stored.standing == Standing::Lost, !nlri.is_bulk());
        if !is_lost && !counts && !stored.is_in_vrf {
            return;
        }
        let (address, is_fresh) = (stored.route.next_hop, self.is_fresh(stored));
        let pe = self.pes.entry(address).or_default();
        let before = pe.outline();
        for (count, applies) in [
            (&mut pe.routes, counts),
            (&mut pe.fresh, counts && is_fresh),
            (&mut pe.imported, counts && stored.is_imported),
            (&mut pe.lost, is_lost),
            (&mut pe.in_vrfs, stored.is_in_vrf),
            (&mut pe.fresh_in_vrfs, stored.is_in_vrf && is_fresh),
        ] {
            *count = count.saturating_add_signed(isize::from(step) * isize::from(applies));
        }
        if pe.outline() != before {
            self.changed_pes.insert(address);
        }
        if step > 0 && pe.witnesses.note(nlri, &stored.route) {
            self.mark_paths_through(address);
        }

        let Some((esi, digest)) = circuit_digest(nlri) else { return };
        let sum = self.circuit_digests.entry((address, esi)).or_default();
        *sum = if step > 0 { sum.wrapping_add(digest) } else { sum.wrapping_sub(digest) };
        if *sum == 0 {
            self.circuit_digests.remove(&(address, esi));
        }
        if self.evpn.segment_with(esi).is_some_and(|segment| segment.election.ac_df) {
            self.changed.insert(RibKey::Segment(esi));
        }
    }

    pub(super) fn count_imported_again(&mut self) {
        let mut pes = take(&mut self.pes);
        pes.values_mut().for_each(|pe| (pe.imported, pe.in_vrfs, pe.fresh_in_vrfs) = (0, 0, 0));
        let counts =
            |stored: &&Stored| stored.is_in_vrf || stored.is_imported && !stored.nlri.is_bulk();
        for stored in self.routes.values().filter(counts) {
            let pe = pes.entry(stored.route.next_hop).or_default();
            pe.imported += usize::from(!stored.is_in_vrf);
            pe.in_vrfs += usize::from(stored.is_in_vrf);
            pe.fresh_in_vrfs += usize::from(stored.is_in_vrf && self.is_fresh(stored));
        }
        self.pes = pes;
    }

    pub(super) fn count_none_as_fresh(&mut self) {
        self.pes.values_mut().for_each(|pe| (pe.fresh, pe.fresh_in_vrfs) = (0, 0));
        self.changed_pes.extend(self.pes.keys());
    }

    pub fn circuit_digest(&self, pe: IpAddr, esi: Esi) -> u32 {
        self.circuit_digests.get(&(pe, esi)).copied().unwrap_or(0)
    }

    pub fn set_liveness(&mut self, address: IpAddr, liveness: Liveness, now: Instant) {
        let pe = self.pes.entry(address).or_default();
        let before = std::mem::replace(&mut pe.liveness, liveness);
        pe.failed_at = pe.failed_at.or(Some(now)).filter(|_| liveness.has_failed());
        self.changed_pes.insert(address);
        if pe.lost > 0 && !self.is_heard(address) {
            self.remove_lost(|pe| pe == address);
        }
        if before.has_failed() != liveness.has_failed() {
            self.mark_paths_through(address);
        }
    }

    pub fn set_routed(&mut self, address: IpAddr, is_routed: bool) {
        self.pes.entry(address).or_default().is_unrouted = !is_routed;
        self.changed_pes.insert(address);
        self.mark_paths_through(address);
    }

    /// The paths of a PE's bulk routes follow from those of its other routes.
    fn mark_paths_through(&mut self, pe: IpAddr) {
        let keys: Vec<_> = self.others_of(pe).map(|(key, _)| key).collect();
        self.changed.extend(keys);
    }

    pub fn is_unrouted(&self, pe: IpAddr) -> bool {
        self.pe(pe).is_unrouted
    }

    /// Returns the PEs that have changed since the last call.
    pub fn take_changed_pes(&mut self) -> BTreeSet<IpAddr> {
        let changed = take(&mut self.changed_pes);
        for address in &changed {
            if let Some(pe) = self.pes.get_mut(address).filter(|pe| pe.routes == 0) {
                pe.witnesses = Witnesses::default();
            }
            if self.pes.get(address) == Some(&Pe::default()) {
                self.pes.remove(address);
            }
        }
        changed
    }

    fn pe(&self, address: IpAddr) -> Pe {
        self.pes.get(&address).copied().unwrap_or_default()
    }

    /// Returns the PEs that we send frames to, or may have to.
    pub fn pes_in_use(&self) -> impl Iterator<Item = IpAddr> {
        self.pes.iter().filter(|(_, pe)| pe.imported > 0).map(|(&address, _)| address)
    }

    /// Returns the PEs that our VRFs have routes of.
    pub fn pes_in_vrfs(&self) -> impl Iterator<Item = IpAddr> {
        self.pes.iter().filter(|(_, pe)| pe.in_vrfs > 0).map(|(&address, _)| address)
    }

    pub fn liveness(&self, pe: IpAddr) -> Liveness {
        self.pe(pe).liveness
    }

    /// Returns whether BFD shows that the PE runs, if perhaps on a path that works one way only.
    pub(super) fn is_heard(&self, pe: IpAddr) -> bool {
        matches!(self.liveness(pe), Liveness::Up | Liveness::Unsure)
    }

    /// Returns whether frames that we send to this PE would be lost.
    pub fn has_failed(&self, pe: IpAddr) -> bool {
        self.liveness(pe).has_failed() || self.is_unrouted(pe)
    }

    /// If this PE's BFD session has failed, returns when.
    pub fn failed_at(&self, pe: IpAddr) -> Option<Instant> {
        self.pe(pe).failed_at
    }

    pub fn last_failure(&self) -> Option<Instant> {
        self.pes.values().filter_map(|pe| pe.failed_at).max()
    }

    pub fn is_any_pe_up(&self) -> bool {
        self.pes.values().any(|pe| pe.liveness == Liveness::Up)
    }

    pub fn is_dead(&self, pe: IpAddr) -> bool {
        self.liveness(pe) == Liveness::Silent && !self.is_vouched_for(pe)
    }

    /// Returns whether a route is left over from a PE that has died, and may since have restarted.
    pub fn is_dead_route(&self, nlri: &Nlri, pe: IpAddr) -> bool {
        self.is_dead(pe) || self.liveness(pe) == Liveness::Silent && self.fresh(nlri).is_none()
    }

    pub fn has_routes_of(&self, pe: IpAddr) -> bool {
        self.pe(pe).routes > 0
    }

    /// Returns whether BGP shows that this PE runs.
    pub fn is_vouched_for(&self, pe: IpAddr) -> bool {
        self.pe(pe).fresh > 0 && !self.is_server_stuck()
    }

    pub fn is_any_pe_vouched_for(&self) -> bool {
        self.pes.keys().any(|&pe| self.is_vouched_for(pe))
    }

    /// Returns whether some PE may be forwarding without having heard our latest routes.
    pub fn is_any_pe_out_of_touch(&self) -> bool {
        self.pes_in_use().any(|pe| !self.is_vouched_for(pe) && !self.is_dead(pe))
    }

    /// Returns whether a PE is back in BGP, and has not sent all of its lost routes again.
    pub fn has_leftovers(&self) -> bool {
        self.pes.values().any(|pe| pe.lost > 0 && pe.is_back())
    }

    pub fn remove_leftovers(&mut self) {
        let pes = self.pes.clone();
        self.remove_lost(|pe| pes.get(&pe).is_some_and(Pe::is_back));
    }

    /// A PE that has restarted answers BFD long before it is back on its segments. Until then the
    /// stale routes of its last run would draw traffic that it cannot deliver.
    pub fn remove_old_segments_of(&mut self, pe: IpAddr) {
        // A B-MAC's route is never marked as stale, but it is not used without the I-SID's.
        let draws_frames = |&(key, nlri): &(RibKey, Nlri)| {
            nlri.esi().is_some_and(|esi| !esi.is_reserved()) || self.import.is_per_isid_flood(key)
        };
        let its = self.others_of(pe).filter(draws_frames).map(|(_, nlri)| nlri);
        let old: Vec<_> = its.filter(|nlri| self.fresh(nlri).is_none()).collect();
        old.into_iter().for_each(|nlri| self.update((nlri, None)));
    }

    fn remove_lost(&mut self, is_of: impl Fn(IpAddr) -> bool) {
        let lost =
            |stored: &Stored| stored.standing == Standing::Lost && is_of(stored.route.next_hop);
        self.select(lost).into_iter().for_each(|nlri| self.update((nlri, None)));
    }
}
