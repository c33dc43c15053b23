//! Warnings with a rate limit, so that a flood of bad routes cannot fill the log.

use std::{
    fmt,
    time::{Duration, Instant},
};

const LINES: u64 = 10;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct LimitedLog {
    since: Option<Instant>,
    count: u64,
}

impl LimitedLog {
    pub fn warn(&mut self, warning: fmt::Arguments) {
        match self.count_at(Instant::now()) {
            ..LINES => tracing::warn!("{warning}"),
            LINES => tracing::warn!("{warning} (no more of these are logged for {PERIOD:?})"),
            _ => {}
        }
    }

    /// Counts a warning, and returns how many there have been in this period.
    fn count_at(&mut self, now: Instant) -> u64 {
        if self.since.is_none_or(|since| now >= since + PERIOD) {
            *self = Self { since: Some(now), count: 0 };
        }
        self.count += 1;
        self.count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_starts_again_each_period() {
        let (mut warnings, start) = (LimitedLog::default(), Instant::now());
        let counts = [0, 1, 9, 10, 11].map(|s| warnings.count_at(start + Duration::from_secs(s)));
        assert_eq!(counts, [1, 2, 3, 1, 2]);
    }
}
