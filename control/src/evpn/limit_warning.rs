//! Warns once that a limit is reached, however often it then refuses something.

#[derive(Default)]
pub(super) struct LimitWarning {
    /// Cleared when usage falls below half of the limit, so that a later overflow warns again.
    has_warned: bool,
}

impl LimitWarning {
    /// Returns whether one more fits. Calls `warn` for the first refusal only.
    pub fn has_room(&mut self, used: usize, limit: usize, warn: impl FnOnce()) -> bool {
        if used >= limit && !self.has_warned {
            warn();
        }
        self.has_warned = used >= limit || (self.has_warned && used >= limit / 2);
        used < limit
    }
}
