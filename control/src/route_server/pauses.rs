//! Notices that this process has stood still, as under SIGSTOP or in a suspended machine.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

const BETWEEN_LOOKS: Duration = Duration::from_millis(500);
/// A gap of this length counts as a pause. It is well below the 5 s after which a PE gives up on
/// its server.
const MIN_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Pauses(Mutex<Times>);

struct Times {
    latest_look: Instant,
    latest_end: Option<Instant>,
}

impl Pauses {
    pub fn new() -> Self {
        Self(Mutex::new(Times { latest_look: Instant::now(), latest_end: None }))
    }

    pub async fn watch(&self) {
        loop {
            self.latest_end();
            tokio::time::sleep(BETWEEN_LOOKS).await;
        }
    }

    /// Returns when the last pause ended. It checks for a new pause first, since the caller may be
    /// the first task to run after one.
    pub fn latest_end(&self) -> Option<Instant> {
        let mut times = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        let pause = now - std::mem::replace(&mut times.latest_look, now);
        if pause >= MIN_PAUSE {
            tracing::warn!(event = "stall", "this server has stood still for {pause:.1?}");
            times.latest_end = Some(now);
        }
        times.latest_end
    }
}
