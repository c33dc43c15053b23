//! A token bucket that needs no timer.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default)]
pub(crate) struct TokenBucket {
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    /// Takes a token, if there is one. One comes each `interval`, and the bucket holds 100 ms of
    /// them, or at least ten.
    pub fn take(&mut self, interval: Duration, now: Instant) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + interval;
        let allowed = full_at <= now + (interval * 10).max(Duration::from_millis(100));
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }
}
