use std::time::{Duration, Instant};

/// The limit on ICMPv6 errors of RFC 4443 §2.4 (f), at the rate and burst that it suggests.
#[derive(Default)]
pub(crate) struct TokenBucket {
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    const INTERVAL: Duration = Duration::from_millis(100);
    const BURST: u32 = 10;

    pub fn take(&mut self, now: Instant) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + Self::INTERVAL;
        let allowed = full_at <= now + Self::INTERVAL * Self::BURST;
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }
}
