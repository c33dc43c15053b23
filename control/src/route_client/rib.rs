//! Selects one path for each NLRI, out of those that several sources offer. The sources are the
//! route servers of one PE, or the BGP peers of one gobgpd.
//!
//! An RD belongs to one PE, so the paths of an NLRI are mostly copies of one route that came by
//! different ways. Among equally good paths we follow the source that was first. Otherwise a slower
//! source's old copy could undo a change.

use std::{collections::HashMap, mem, sync::Arc};

use smallvec::SmallVec;

use crate::bgp::{
    best_path::{Candidates, Rules, keep_best, keep_highest},
    route::{Attributes, Nlri, Update},
    session::SessionEvent,
};

/// The most routes in one request to the server, or in one event for the engine.
pub(super) const MAX_ROUTES: usize = 2000;

/// An update, and whether it is one of `SessionEvent::Stale`.
pub(super) type Change = (Update, bool);

/// Packs changes into events, in order.
pub(super) fn events(changes: Vec<Change>) -> impl Iterator<Item = SessionEvent> {
    let mut changes = changes.into_iter().peekable();
    std::iter::from_fn(move || {
        let &(_, is_stale) = changes.peek()?;
        let run = std::iter::from_fn(|| changes.next_if(|&(_, next)| next == is_stale));
        let updates = run.take(MAX_ROUTES).map(|(update, _)| update).collect();
        Some(if is_stale { SessionEvent::Stale(updates) } else { SessionEvent::Routes(updates) })
    })
}

struct Path<S> {
    source: S,
    attributes: Arc<Attributes>,
    is_stale: bool,
    /// Its source has stopped answering, and so would not tell us of a change.
    is_muted: bool,
}

type Paths<S> = SmallVec<[Path<S>; 1]>;

pub(super) struct Rib<S> {
    paths: HashMap<Nlri, Paths<S>>,
    changes: Vec<Change>,
}

impl<S> Default for Rib<S> {
    fn default() -> Self {
        Self { paths: HashMap::new(), changes: Vec::new() }
    }
}

impl<S: Copy + PartialEq> Rib<S> {
    pub fn update(&mut self, source: S, ((nlri, attributes), is_stale): Change) {
        let paths = self.paths.entry(nlri).or_default();
        self.changes.extend(edit(nlri, paths, is_stale, |paths| match attributes {
            Some(attributes) => {
                let new = Path { source, attributes, is_stale, is_muted: false };
                match paths.iter_mut().find(|path| path.source == source) {
                    Some(old) => *old = new,
                    None => paths.push(new),
                }
            }
            // A real withdrawal is newer than any stale copy.
            None => paths.retain(|path| path.source != source && (is_stale || !path.is_stale)),
        }));
        if paths.is_empty() {
            self.paths.remove(&nlri);
        }
    }

    /// Removes the paths of sources that are gone. A route with no other path counts as lost.
    pub fn remove(&mut self, is_gone: impl Fn(S) -> bool) {
        let before = self.changes.len();
        self.paths.retain(|&nlri, paths| {
            let remove = |paths: &mut Paths<S>| paths.retain(|path| !is_gone(path.source));
            self.changes.extend(edit(nlri, paths, true, remove));
            !paths.is_empty()
        });
        // Put the bulk routes last, so that the mass withdrawal does not wait behind them.
        if let Some(changes) = self.changes.get_mut(before..) {
            changes.sort_by_key(|((nlri, _), _)| nlri.is_bulk());
        }
    }

    /// Has a source's paths count as stale, or no longer. As in BGP, bulk routes are left alone.
    pub fn mute(&mut self, source: S, is_muted: bool) {
        let others = self.paths.iter_mut().filter(|(nlri, _)| !nlri.is_bulk());
        for (&nlri, paths) in others {
            self.changes.extend(edit(nlri, paths, false, |paths| {
                let its = paths.iter_mut().filter(|path| path.source == source);
                its.for_each(|path| path.is_muted = is_muted);
            }));
        }
    }

    /// Replaces the pending changes by the whole table.
    pub fn start_over(&mut self) {
        let chosen = self.paths.iter().filter_map(|(&nlri, paths)| {
            let (attributes, is_stale) = choose(nlri, paths)?;
            Some(((nlri, Some(attributes)), is_stale))
        });
        self.changes = chosen.collect();
    }

    pub fn change_count(&self) -> usize {
        self.changes.len()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        mem::take(&mut self.changes)
    }
}

fn choose<S>(nlri: Nlri, paths: &Paths<S>) -> Option<(Arc<Attributes>, bool)> {
    let mut candidates: Candidates<_> = paths.iter().collect();
    let is_stale = |path: &Path<S>| path.is_stale || path.is_muted;
    keep_highest(&mut candidates, |path| !is_stale(path));
    keep_best(Rules::of(&nlri), &mut candidates, |path| path.attributes.criteria());
    candidates.first().map(|path| (path.attributes.clone(), is_stale(path)))
}

/// Returns the change that `work` causes. `is_loss` says what it means if no path is left.
fn edit<S>(
    nlri: Nlri,
    paths: &mut Paths<S>,
    is_loss: bool,
    work: impl FnOnce(&mut Paths<S>),
) -> Option<Change> {
    let before = choose(nlri, paths);
    work(paths);
    match choose(nlri, paths) {
        after if after == before => None,
        Some((attributes, is_stale)) => Some(((nlri, Some(attributes)), is_stale)),
        None => Some(((nlri, None), is_loss)),
    }
}
