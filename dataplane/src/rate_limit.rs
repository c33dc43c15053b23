//! A token bucket that needs no timer.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default)]
pub(crate) struct TokenBucket {
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    /// A token comes each `interval`. The bucket holds those of 100 ms, and at least ten.
    pub fn take(&mut self, interval: Duration, now: Instant) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + interval;
        let allowed = full_at <= now + (interval * 10).max(Duration::from_millis(100));
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }
}
