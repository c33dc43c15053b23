//! The entry of each NLRI, and the logs of their changes.

use std::{collections::BTreeMap, mem};

use super::{
    Peer, View,
    paths::{Path, Paths},
};
use crate::{
    dense_map::{DenseMap, Keyed, Slot},
    route_server::{
        nlri::{Key, Nlri},
        selection,
    },
};

/// What becomes of one peer's path for an NLRI.
pub(super) enum Change {
    Set(Path),
    Withdraw,
    /// The path is removed, although its PE has not withdrawn it.
    Lose,
}

pub(super) struct Entry {
    pub paths: Paths,
    /// Its key in the log. Each change gives it a new, higher one.
    pub turn: u64,
    /// How many peers have a view other than `Nothing`.
    pub viewers: u32,
    /// Whether the last path has gone by `Change::Lose`.
    pub is_lost: bool,
}

impl Keyed for Entry {
    type Key = Key;

    fn key(&self) -> Key {
        self.paths.nlri().key()
    }
}

#[derive(Default)]
pub(super) struct Table {
    pub entries: DenseMap<Entry>,
    /// The slots in the order of their changes. MAC/IP and IP prefix routes are in the second log,
    /// which is read only when the first is done.
    pub logs: [BTreeMap<u64, Slot>; 2],
    turns: u64,
}

impl Table {
    pub fn slot_for(&mut self, nlri: Nlri) -> Slot {
        let entry = || Entry { paths: Paths::None(nlri), turn: 0, viewers: 0, is_lost: false };
        self.entries.find_or_add(&nlri.key(), entry)
    }

    /// Returns the path that the stream or session `id` has in this slot.
    pub fn path(&self, slot: Slot, id: u32) -> Option<&Path> {
        self.entries.at(slot)?.paths.iter().find(|path| path.attributes.source.id == id)
    }

    /// Sets or removes a peer's path, and logs the slot if its best path has changed.
    pub fn change(&mut self, slot: Slot, peer: &mut Peer, change: Change) {
        let Some(entry) = self.entries.at_mut(slot) else { return };
        let is_loss = matches!(change, Change::Lose);
        let path = if let Change::Set(path) = change { Some(path) } else { None };
        let paths = &mut entry.paths;
        let old = paths.iter().position(|path| path.attributes.source.id == peer.source.id);
        if old.and_then(|place| paths.get(place)) == path.as_ref() {
            return;
        }
        let best_before = paths.first().cloned();
        peer.received = peer.received + usize::from(path.is_some()) - usize::from(old.is_some());
        paths.edit(|paths| {
            if let Some(place) = old {
                paths.remove(place);
            }
            paths.extend(path);
            // Only one peer's path has changed, but through MEDs that can make any other the best.
            if paths.len() > 1 {
                let best = selection::best(paths);
                paths.swap(0, best);
            }
        });
        entry.is_lost = is_loss && paths.is_empty();
        if paths.first().zip(best_before).is_none_or(|(best, before)| best.is_news_after(&before)) {
            self.turns += 1;
            let log = log_of(&mut self.logs, entry);
            log.remove(&mem::replace(&mut entry.turn, self.turns));
            log.insert(self.turns, slot);
            self.free_if_unused(slot);
        }
    }

    pub fn set_view(&mut self, slot: Slot, peer: &mut Peer, view: View) {
        let Some(entry) = self.entries.at_mut(slot) else { return };
        let Some(old) = peer.views.get_mut(slot as usize) else { return };
        let old = mem::replace(old, view);
        peer.owed = peer.owed.map(|owed| owed - usize::from(old == View::Owed));
        peer.sent = peer.sent + usize::from(view == View::Route) - usize::from(old == View::Route);
        entry.viewers += u32::from(view != View::Nothing);
        if old != View::Nothing {
            entry.viewers -= 1;
            self.free_if_unused(slot);
        }
    }

    fn free_if_unused(&mut self, slot: Slot) {
        let entry = self.entries.at(slot);
        if let Some(entry) = entry.filter(|entry| entry.paths.is_empty() && entry.viewers == 0) {
            log_of(&mut self.logs, entry).remove(&entry.turn);
            self.entries.take(slot);
        }
    }
}

pub(super) fn log_of<'a, T>([urgent, bulk]: &'a mut [T; 2], entry: &Entry) -> &'a mut T {
    if entry.paths.nlri().is_bulk() { bulk } else { urgent }
}
