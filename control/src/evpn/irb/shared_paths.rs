//! The paths that prefixes point to. All prefixes of a VRF that have the same ways share one entry, so
//! that a PE's failure or a next hop's move touches no prefix.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::take,
    time::Instant,
};

use hashbrown::{HashMap, hash_map::Entry};
use sidestep_dataplane::tables::{Path, PathsId, ServiceId};

use super::{
    Local,
    selection::{Dependency, Ways},
};
use crate::{
    evpn::{context::Context, free_ids::FreeIds, limit_warning::LimitWarning},
    fib::Change,
};

const MAX_IN_A_VRF: usize = u16::MAX as usize;

type Key = (ServiceId, PathsId);

struct Shared {
    ways: Ways,
    /// What the workers' tables hold, or `None` if it has to be written again.
    paths: Option<Vec<Path>>,
    prefix_count: usize,
}

/// The IDs of one VRF.
#[derive(Default)]
struct Ids {
    ever_used: usize,
    free: FreeIds<PathsId>,
    warning: LimitWarning,
}

impl Ids {
    fn take(&mut self, now: Instant) -> Option<PathsId> {
        if let Some(id) = self.free.take(now) {
            return Some(id);
        }
        let warn = || {
            tracing::warn!(
                event = "limit",
                "a VRF has {MAX_IN_A_VRF} different sets of paths: prefixes that need another are left out"
            )
        };
        self.warning.has_room(self.ever_used, MAX_IN_A_VRF, warn).then(|| {
            self.ever_used += 1;
            PathsId(self.ever_used as u16 - 1)
        })
    }
}

#[derive(Default)]
pub(super) struct SharedPaths {
    by_id: HashMap<Key, Shared>,
    by_ways: BTreeMap<Ways, PathsId>,
    dependents: BTreeSet<(Dependency, Key)>,
    marked: BTreeSet<Key>,
    ids: HashMap<ServiceId, Ids>,
}

impl SharedPaths {
    /// Forgets the VRFs that have gone, and has the others' paths installed again.
    pub fn reconfigure(&mut self, cx: &Context) {
        let stays = |vrf| cx.config.vrf(vrf).is_some();
        self.by_id.retain(|&(vrf, _), _| stays(vrf));
        self.by_ways.retain(|ways, _| stays(ways.vrf));
        self.dependents.retain(|&(_, (vrf, _))| stays(vrf));
        self.ids.retain(|&vrf, _| stays(vrf));
        self.by_id.values_mut().for_each(|shared| shared.paths = None);
        self.marked = self.by_id.keys().copied().collect();
    }

    /// Counts one more prefix with these ways. Returns `None` if it has no way, or the VRF no free ID.
    pub fn acquire(&mut self, cx: &mut Context, local: &Local, ways: Ways) -> Option<PathsId> {
        let vrf = ways.vrf;
        let id = match self.by_ways.get(&ways) {
            Some(&id) => id,
            None if ways.is_empty() => return None,
            None => {
                let id = self.ids.entry(vrf).or_default().take(cx.now())?;
                self.dependents
                    .extend(ways.dependencies().map(|dependency| (dependency, (vrf, id))));
                self.by_ways.insert(ways.clone(), id);
                self.by_id.insert((vrf, id), Shared { ways, paths: None, prefix_count: 0 });
                self.update(cx, local, (vrf, id));
                id
            }
        };
        self.by_id.entry((vrf, id)).and_modify(|shared| shared.prefix_count += 1);
        Some(id)
    }

    pub fn release(&mut self, cx: &mut Context, vrf: ServiceId, id: PathsId) {
        let Entry::Occupied(mut entry) = self.by_id.entry((vrf, id)) else {
            return tracing::error!(
                "a prefix pointed to {id:?}, which does not exist: this is a bug"
            );
        };
        entry.get_mut().prefix_count -= 1;
        if entry.get().prefix_count == 0 {
            let ways = entry.remove().ways;
            ways.dependencies()
                .for_each(|dependency| _ = self.dependents.remove(&(dependency, (vrf, id))));
            self.by_ways.remove(&ways);
            self.ids.entry(vrf).or_default().free.release(id, cx.now());
            cx.changes.push(Change::UnusedPaths(vrf, id));
        }
    }

    pub fn mark(&mut self, changed: Dependency) {
        let from_first = self.dependents.range((changed, (ServiceId(0), PathsId(0)))..);
        let its = from_first.take_while(|(dependency, _)| *dependency == changed);
        self.marked.extend(its.map(|&(_, key)| key));
    }

    pub fn update_marked(&mut self, cx: &mut Context, local: &Local) {
        take(&mut self.marked).into_iter().for_each(|key| self.update(cx, local, key));
    }

    fn update(&mut self, cx: &mut Context, local: &Local, key @ (vrf, id): Key) {
        let Some(shared) = self.by_id.get_mut(&key) else { return };
        let paths = shared.ways.paths(cx, local);
        if shared.paths.replace(paths.clone()).as_ref() != Some(&paths) {
            cx.changes.push(Change::Paths { vrf, id, paths });
        }
    }
}
