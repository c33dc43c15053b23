//! A host that sends its streams, tick by tick.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};

use super::FLOWS;
use crate::{Tap, Traffic, task::Task};

/// A sender ends by itself after this many ticks, which is over an hour.
const MAX_TICKS: u32 = 1_000_000;

pub(super) struct Sender {
    /// The time between two frames of a flow.
    pub tick: Duration,
    progress: Arc<Progress>,
    task: Task,
}

#[derive(Default)]
struct Progress {
    is_silent: AtomicBool,
    /// When each tick was sent, since 1970, as captures count it.
    times: Mutex<Vec<Duration>>,
}

impl Progress {
    fn times(&self) -> MutexGuard<'_, Vec<Duration>> {
        self.times.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sender {
    pub fn start(tap: Tap, streams: Vec<Traffic>, interval: Duration) -> Self {
        let progress = Arc::new(Progress::default());
        let (shared, mut tick) = (progress.clone(), 0);
        let task = Task::repeat("a host's streams", move || {
            // Ticks follow the clock, so that both hosts wake the PEs together. One that is missed
            // is not made up for, since that would be a burst above the rate.
            let into_tick = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() % interval.as_nanos();
            thread::sleep(interval - Duration::from_nanos(into_tick as u64));
            if shared.is_silent.load(Relaxed) {
                return Ok(());
            }
            ensure!(tick < MAX_TICKS, "they have run for too long");
            for traffic in &streams {
                for flow in 0..FLOWS {
                    tap.send(&traffic.frame(tick * FLOWS + flow)?)?;
                }
            }
            shared.times().push(SystemTime::UNIX_EPOCH.elapsed()?);
            tick += 1;
            Ok(())
        });
        Self { tick: interval, progress, task }
    }

    /// How many it has sent.
    pub fn ticks(&self) -> u32 {
        self.progress.times().len() as u32
    }

    pub fn ticks_in(&self, time: Duration) -> u32 {
        time.div_duration_f64(self.tick) as u32
    }

    pub fn time_of(&self, tick: u32) -> Option<Duration> {
        self.progress.times().get(tick as usize).copied()
    }

    pub fn times(&self) -> Vec<Duration> {
        self.progress.times().clone()
    }

    pub fn is_sending(&self) -> bool {
        !self.progress.is_silent.load(Relaxed)
    }

    pub fn set_sending(&self, is_sending: bool) {
        self.progress.is_silent.store(!is_sending, Relaxed);
    }

    pub fn require_running(&mut self) -> Result<()> {
        self.task.require_running()
    }
}
