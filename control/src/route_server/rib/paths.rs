//! The paths of one NLRI.

use std::{mem, ops::Deref, slice, sync::Arc};

use smallvec::{SmallVec, smallvec};

use super::Freshness;
use crate::route_server::{attributes::Attributes, nlri::Nlri};

#[derive(Clone, PartialEq, Eq)]
pub(in crate::route_server) struct Path {
    pub nlri: Nlri,
    pub attributes: Arc<Attributes>,
    pub freshness: Freshness,
}

impl Path {
    /// For a route that a live session has just sent.
    pub fn new(nlri: Nlri, attributes: Arc<Attributes>) -> Self {
        let freshness =
            if attributes.is_long_lived { Freshness::LongLived } else { Freshness::Fresh };
        Self { nlri, attributes, freshness }
    }

    /// Returns the freshness that peers are told. They are not told that a bulk route is stale,
    /// or a neighbour's restart would have the server send a million routes twice.
    pub fn told_freshness(&self) -> Freshness {
        match self.freshness {
            Freshness::Stale if self.nlri.is_bulk() => Freshness::Fresh,
            freshness => freshness,
        }
    }

    /// Returns whether a peer that has been sent `before` needs to be sent this path.
    pub(super) fn is_news_after(&self, before: &Self) -> bool {
        let is_same_route = Arc::ptr_eq(&self.attributes, &before.attributes)
            || before.freshness != Freshness::Fresh && self.attributes.repeats(&before.attributes);
        !is_same_route
            || self.nlri != before.nlri
            || self.told_freshness() != before.told_freshness()
    }
}

/// A list with the best path first. It takes no more room than one path, which is all that most
/// NLRIs have.
pub(super) enum Paths {
    /// The NLRI of the last path is kept for its withdrawal.
    None(Nlri),
    One(Path),
    Several(Vec<Path>),
}

impl Paths {
    /// Returns the NLRI of the latest best path.
    #[expect(clippy::indexing_slicing, reason = "`edit` makes no `Several` that is empty")]
    pub fn nlri(&self) -> &Nlri {
        match self {
            Self::None(nlri) => nlri,
            Self::One(best) => &best.nlri,
            Self::Several(paths) => &paths[0].nlri,
        }
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut SmallVec<[Path; 1]>)) {
        let mut paths = match mem::replace(self, Self::None(*self.nlri())) {
            Self::None(_) => SmallVec::new(),
            Self::One(path) => smallvec![path],
            Self::Several(paths) => paths.into(),
        };
        edit(&mut paths);
        if paths.len() > 1 {
            *self = Self::Several(paths.into_vec());
        } else if let Some(path) = paths.pop() {
            *self = Self::One(path);
        }
    }
}

impl Deref for Paths {
    type Target = [Path];

    fn deref(&self) -> &[Path] {
        match self {
            Self::None(_) => &[],
            Self::One(path) => slice::from_ref(path),
            Self::Several(paths) => paths,
        }
    }
}
