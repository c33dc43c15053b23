//! IDs of the workers' tables that are no longer in use.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// How long a freed ID stays unused. A worker may hold an old snapshot for a moment, and must not find
/// the old entry there under an ID that has a new meaning.
const REUSE_AFTER: Duration = Duration::from_secs(1);

/// Each with the time at which it was freed, oldest first.
pub(super) struct FreeIds<Id>(VecDeque<(Instant, Id)>);

impl<Id> Default for FreeIds<Id> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<Id> FreeIds<Id> {
    pub fn release(&mut self, id: Id, now: Instant) {
        self.0.push_back((now, id));
    }

    pub fn take(&mut self, now: Instant) -> Option<Id> {
        self.0.pop_front_if(|(since, _)| now >= *since + REUSE_AFTER).map(|(_, id)| id)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}
