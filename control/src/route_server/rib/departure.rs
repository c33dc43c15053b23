//! What becomes of a peer's routes once its stream or session has ended.
//!
//! A session whose routes are kept stays in the table as a peer of its own, beside the neighbour's
//! next session. Each route that the new session sends removes the old one's copy.

use std::mem;

use bytes::Bytes;
use smallvec::SmallVec;

use super::{Change, Freshness, Path, Rib, Role, Source, View};
use crate::{config::PeerAddress, dense_map::Slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::route_server) enum Fate {
    /// The routes are kept for a graceful restart (RFC 4724 §4.2).
    Stale,
    /// Those that may outlast the restart time are kept, and the others are lost (RFC 9494 §4.2).
    LongLived,
    /// Their PE has gone, or no longer has them.
    Withdrawn,
    /// The server gives them up, but their PE may still have them.
    Lost,
    /// The neighbour's next session has not sent them again. They count as withdrawn if it has sent
    /// other routes with their next hop, and otherwise as lost.
    Swept,
}

impl Fate {
    fn keeps_routes(self) -> bool {
        matches!(self, Self::Stale | Self::LongLived)
    }
}

impl Rib {
    /// Applies a fate to a peer's routes except for its bulk routes, which are left to `sweep`.
    /// A fate that keeps the routes can be followed by another.
    pub fn end(&mut self, id: u32, fate: Fate) {
        let peer = self.peers.get_mut(&id);
        let Some(peer) = peer.filter(|peer| peer.fate.is_none_or(Fate::keeps_routes)) else {
            return;
        };
        (peer.fate, peer.swept) = (Some(fate), 0);
        self.stale.retain(|source| source.id != id);
        self.stale.extend(fate.keeps_routes().then_some(peer.source));
        let mut slots: Vec<_> = self.table.logs[0].values().copied().collect();
        slots.sort_by_key(|&slot| {
            self.table.entries.at(slot).map(|entry| entry.paths.nlri().withdrawal_order())
        });
        slots.into_iter().for_each(|slot| self.apply_fate(slot, id, fate));
    }

    /// Applies a departed peer's fate to the next `count` slots. Returns true if more remain.
    pub fn sweep(&mut self, id: u32, count: u32) -> bool {
        let Some(peer) = self.peers.get_mut(&id) else { return false };
        let Some(fate) = peer.fate else { return false };
        let end = self.table.entries.end();
        let slots = peer.swept..end.min(peer.swept.saturating_add(count));
        peer.swept = slots.end;
        slots.clone().for_each(|slot| self.table.set_view(slot, peer, View::Nothing));
        if slots.end == end {
            mem::take(&mut peer.views);
        }
        slots.clone().for_each(|slot| self.apply_fate(slot, id, fate));
        if slots.end == end && !fate.keeps_routes() {
            self.peers.remove(&id);
        }
        slots.end < end
    }

    /// Returns how many routes a stream or session has in the table, even if it has ended.
    pub fn routes_of(&self, id: u32) -> usize {
        self.peers.get(&id).map_or(0, |peer| peer.received)
    }

    /// Returns how many routes are kept from a neighbour's earlier sessions.
    pub fn stale_routes_of(&self, neighbor: PeerAddress) -> usize {
        let sessions = self.stale.iter().filter(|source| source.address == neighbor);
        sessions.map(|source| self.routes_of(source.id)).sum()
    }

    fn apply_fate(&mut self, slot: Slot, id: u32, fate: Fate) {
        let Some(path) = self.table.path(slot, id) else { return };
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let aged = |freshness: Freshness| {
            Change::Set(Path { freshness: freshness.min(path.freshness), ..path.clone() })
        };
        let change = match fate {
            Fate::Stale => aged(Freshness::Stale),
            Fate::LongLived if path.attributes.may_be_long_lived && !path.nlri.sets_roles() => {
                aged(Freshness::LongLived)
            }
            Fate::Swept if peer.refreshed.contains(&path.attributes.next_hop) => Change::Withdraw,
            Fate::Withdrawn => Change::Withdraw,
            Fate::LongLived | Fate::Swept | Fate::Lost => Change::Lose,
        };
        if matches!(change, Change::Withdraw) {
            let (source, next_hop) = (peer.source, path.attributes.next_hop.clone());
            self.remove_stale_copies(slot, source, Some(&next_hop));
        }
        if let Some(peer) = self.peers.get_mut(&id) {
            self.table.change(slot, peer, change);
        }
    }

    /// Records that a neighbour's new session has sent a route with this next hop.
    pub(super) fn note_refresh(&mut self, source: Source, next_hop: &Bytes) {
        for earlier in self.stale.iter().filter(|stale| stale.is_same_neighbor(&source)) {
            if let Some(peer) = self.peers.get_mut(&earlier.id) {
                peer.refreshed.insert(next_hop.clone());
            }
        }
    }

    /// Removes the stale paths that news from `source` has outdated: those from its own earlier
    /// sessions, and those through a next hop that has withdrawn the route.
    pub(super) fn remove_stale_copies(
        &mut self,
        slot: Slot,
        source: Source,
        withdrawn_by: Option<&Bytes>,
    ) {
        let Some(entry) = self.table.entries.at(slot) else { return };
        let copies = entry.paths.iter().map(|path| &path.attributes).filter(|copy| {
            self.stale.contains(&copy.source)
                && (copy.source.is_same_neighbor(&source) || Some(&copy.next_hop) == withdrawn_by)
        });
        for id in copies.map(|copy| copy.source.id).collect::<SmallVec<[_; 2]>>() {
            if let Some(peer) = self.peers.get_mut(&id) {
                self.table.change(slot, peer, Change::Withdraw);
            }
        }
    }
}

impl Source {
    fn is_same_neighbor(&self, other: &Self) -> bool {
        self.address == other.address && self.role != Role::Pe && other.role != Role::Pe
    }
}
