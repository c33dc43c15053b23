//! What the two kinds of load share: how a rate is taken, and how the output is checked.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use sidestep_lab::Template;

use crate::median;

/// A slice counts if neither side waited longer for its CPU.
const MAX_WAIT: Duration = Duration::from_micros(20);
/// VPP takes most of a minute to load a million prefixes.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Sends its frames over and over into memif 0, and takes what comes out of memif 1.
pub trait Load {
    /// The slices that make a turn.
    const SLICES: usize;
    /// The share of a slice for which either side may wait, if that is more than `MAX_WAIT`.
    const TOLERANCE: f64 = 0.0;

    /// Returns the frames per second over a moment, short enough for one turn on a busy CPU.
    fn slice(&mut self) -> Result<f64>;

    /// Fails if a frame has been lost. Otherwise returns how many have passed, and what comes of
    /// one more ringful.
    fn sample(&mut self) -> Result<(usize, Vec<Vec<u8>>)>;

    /// The median rate of the slices in which both sides had their CPUs to themselves.
    /// `forwarder` is its thread's folder in /proc.
    fn rate(&mut self, forwarder: &Path) -> Result<f64> {
        undisturbed(forwarder, Self::SLICES, Self::TOLERANCE, || self.slice()).map(median)
    }

    /// Checks that no frame was lost, and that a further ringful comes out as `expected`.
    fn check(&mut self, expected: &[Template]) -> Result<()> {
        let (passed, frames) = self.sample()?;
        let expected = expected.iter().cycle().skip(passed % expected.len());
        for (frame, expected) in frames.into_iter().zip(expected) {
            ensure!(
                expected.matches(&frame),
                "got {frame:02x?} instead of {:02x?}",
                expected.frame()
            );
        }
        Ok(())
    }
}

/// Returns so many results of `measure` during which neither side waited for its CPU.
pub fn undisturbed<T>(
    forwarder: &Path,
    count: usize,
    tolerance: f64,
    mut measure: impl FnMut() -> Result<T>,
) -> Result<Vec<T>> {
    let open = |thread: &Path| File::open(thread.join("schedstat")).context("no schedstat");
    let (ours, theirs) = (open(Path::new("/proc/thread-self"))?, open(forwarder)?);
    let waits = || anyhow::Ok([waited(&ours)?, waited(&theirs)?]);
    let (mut results, mut before, mut last_quiet) = (Vec::new(), waits()?, Instant::now());
    while results.len() < count {
        let (start, result, after) = (Instant::now(), measure()?, waits()?);
        let limit = MAX_WAIT.max(start.elapsed().mul_f64(tolerance));
        if after.iter().zip(before).all(|(&now, then)| now - then < limit) {
            results.push(result);
            last_quiet = Instant::now();
        }
        ensure!(last_quiet.elapsed() < TIMEOUT, "CPUs 0 and 1 are busy: stop other work");
        before = after;
    }
    Ok(results)
}

/// How long a thread has been ready to run without a CPU.
fn waited(schedstat: &File) -> Result<Duration> {
    let mut text = [0; 64];
    schedstat.read_at(&mut text, 0)?;
    let field = str::from_utf8(&text)?.split(' ').nth(1).context("schedstat is too short")?;
    Ok(Duration::from_nanos(field.parse()?))
}

pub fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < TIMEOUT => thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}
