//! Selects one path for each NLRI, out of those that gobgpd's peers offer.
//!
//! An RD belongs to one PE, so the paths of an NLRI are mostly copies of one route from different
//! reflectors. Among equally good paths we follow the reflector that was first. Otherwise a slower
//! reflector's old copy could undo a change.

use std::{collections::HashMap, mem, net::IpAddr, sync::Arc};

use smallvec::SmallVec;

use crate::bgp::{
    best_path::{Candidates, Rules, keep_best},
    route::{Attributes, Nlri, Update},
};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Source {
    pub peer: IpAddr,
    /// The path identifier of ADD-PATH (RFC 7911).
    pub identifier: u32,
}

type Paths = SmallVec<[(Source, Arc<Attributes>); 1]>;

#[derive(Default)]
pub(super) struct Rib {
    paths: HashMap<Nlri, Paths>,
    changes: Vec<Update>,
}

impl Rib {
    pub fn update(&mut self, source: Source, (nlri, attributes): Update) {
        let paths = self.paths.entry(nlri).or_default();
        edit(nlri, paths, &mut self.changes, |paths| match attributes {
            Some(attributes) => match paths.iter_mut().find(|(other, _)| *other == source) {
                Some((_, old)) => *old = attributes,
                None => paths.push((source, attributes)),
            },
            None => paths.retain(|(other, _)| *other != source),
        });
        if paths.is_empty() {
            self.paths.remove(&nlri);
        }
    }

    pub fn remove_peer(&mut self, peer: IpAddr) {
        let before = self.changes.len();
        self.paths.retain(|&nlri, paths| {
            edit(nlri, paths, &mut self.changes, |paths| {
                paths.retain(|(from, _)| from.peer != peer)
            });
            !paths.is_empty()
        });
        // Put the MAC/IP routes last, so that the mass withdrawal does not wait behind them.
        if let Some(changes) = self.changes.get_mut(before..) {
            changes.sort_by_key(|(nlri, _)| matches!(nlri, Nlri::MacIp { .. }));
        }
    }

    pub fn change_count(&self) -> usize {
        self.changes.len()
    }

    pub fn take_changes(&mut self) -> Vec<Update> {
        mem::take(&mut self.changes)
    }
}

fn edit(nlri: Nlri, paths: &mut Paths, changes: &mut Vec<Update>, work: impl FnOnce(&mut Paths)) {
    let chosen = |paths: &Paths| {
        let mut candidates: Candidates<_> = paths.iter().map(|(_, route)| route).collect();
        keep_best(Rules::of(&nlri), &mut candidates, |route| route.criteria());
        candidates.first().copied().cloned()
    };
    let before = chosen(paths);
    work(paths);
    let after = chosen(paths);
    if after != before {
        changes.push((nlri, after));
    }
}
