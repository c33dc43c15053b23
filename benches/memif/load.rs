//! Keeps a forwarder busy, and measures what comes out of it.
//!
//! No more frames are in flight than a ring holds. So none is lost for want of room, and the
//! n-th frame out must be the n-th frame in.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use sidestep_lab::Template;

use crate::{
    median,
    memif::{Memif, SLOTS},
};

const BATCH: usize = SLOTS / 4;
/// The frames in a slice: few enough to fit in one turn on a busy CPU.
const SLICE: usize = 8 * SLOTS;
/// The slices that make a turn.
const SLICES: usize = 31;
/// A slice counts if neither side waited longer for its CPU. The ring bridges such a wait.
const MAX_WAIT: Duration = Duration::from_micros(20);
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Load {
    input: Memif,
    output: Memif,
    /// How far the input ring is ahead of the output ring, after the probes.
    lead: usize,
    sent: usize,
    received: usize,
}

impl Load {
    /// Returns once a frame has gone from memif 0 to memif 1.
    pub fn connect(socket: &Path, frames: &[Template]) -> Result<Self> {
        let output = retry(|| Memif::connect(socket, 1, &[]))?;
        let input = retry(|| Memif::connect(socket, 0, frames))?;
        output.lend(0, SLOTS);
        // The forwarder may drop the first probes, or send frames of its own.
        let (mut probes, mut received) = (0, 0);
        retry(|| {
            input.send(probes, input.frames.iter().copied().take(1));
            probes += 1;
            thread::sleep(Duration::from_millis(20));
            let before = std::mem::replace(&mut received, output.received(0));
            let is_probe = |frame: Vec<u8>| frame.ends_with(&[0; 16]);
            let is_alone = received == before + 1 && output.frame(before).is_ok_and(is_probe);
            is_alone.then_some(()).context("no frame comes out")
        })?;
        output.lend(SLOTS, received);
        Ok(Self { input, output, lead: probes.wrapping_sub(received), sent: received, received })
    }

    fn send(&mut self, count: usize) {
        let frames = &self.input.frames;
        let next = frames.iter().skip(self.sent % frames.len()).chain(frames.iter().cycle());
        self.input.send(self.lead.wrapping_add(self.sent), next.copied().take(count));
        self.sent += count;
    }

    fn collect(&mut self, received: usize) {
        self.output.lend(self.received + SLOTS, received - self.received);
        self.received = received;
    }

    /// The frames per second in one slice.
    fn slice(&mut self) -> Result<f64> {
        let (start, before) = (Instant::now(), self.output.received(self.received));
        loop {
            let (received, time) = (self.output.received(self.received), start.elapsed());
            let room = (received + SLOTS).saturating_sub(self.sent);
            if room >= BATCH {
                self.collect(received);
                self.send(room);
            }
            if received - before >= SLICE {
                return Ok((received - before) as f64 / time.as_secs_f64());
            }
            ensure!(time < TIMEOUT, "{} frames went in, and {received} came out", self.sent);
            // Each look at the ring takes a cache line away from the forwarder.
            (0..64).for_each(|_| std::hint::spin_loop());
        }
    }

    /// The median rate of the slices in which both sides had their CPUs to themselves.
    /// `forwarder` is its thread's folder in /proc.
    pub fn rate(&mut self, forwarder: &Path) -> Result<f64> {
        let open = |thread: &Path| File::open(thread.join("schedstat")).context("no schedstat");
        let (ours, theirs) = (open(Path::new("/proc/thread-self"))?, open(forwarder)?);
        let waits = || anyhow::Ok([waited(&ours)?, waited(&theirs)?]);
        let (mut rates, mut before, mut last_quiet) = (Vec::new(), waits()?, Instant::now());
        while rates.len() < SLICES {
            let (rate, after) = (self.slice()?, waits()?);
            if after.iter().zip(before).all(|(&now, then)| now - then < MAX_WAIT) {
                rates.push(rate);
                last_quiet = Instant::now();
            }
            ensure!(last_quiet.elapsed() < TIMEOUT, "CPUs 0 and 1 are busy: stop other work");
            before = after;
        }
        Ok(median(rates))
    }

    fn drain(&self) -> Result<()> {
        retry(|| {
            let received = self.output.received(self.received);
            ensure!(received == self.sent, "{} frames went in, and {received} came out", self.sent);
            Ok(())
        })
    }

    /// Checks that no frame was lost, and that a further ringful comes out as `expected`.
    pub fn check(mut self, expected: &[Template]) -> Result<()> {
        self.drain()?;
        self.collect(self.sent);
        self.send(SLOTS);
        self.drain()?;
        let expected = expected.iter().cycle().skip(self.received % expected.len());
        for (number, expected) in (self.received..self.sent).zip(expected) {
            let [frame, expected] = [self.output.frame(number)?, expected.frame()].map(unlabelled);
            ensure!(frame == expected, "got {frame:02x?} instead of {expected:02x?}");
        }
        Ok(())
    }
}

/// A PE is free to choose the flow label and the hop limit.
fn unlabelled(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some([.., 0x86, 0xdd, _, high, middle, low, _, _, _, hops]) =
        frame.first_chunk_mut::<22>()
    {
        (*high, *middle, *low, *hops) = (*high & 0xf0, 0, 0, 0);
    }
    frame
}

/// How long a thread has been ready to run without a CPU.
fn waited(schedstat: &File) -> Result<Duration> {
    let mut text = [0; 64];
    schedstat.read_at(&mut text, 0)?;
    let field = str::from_utf8(&text)?.split(' ').nth(1).context("schedstat is too short")?;
    Ok(Duration::from_nanos(field.parse()?))
}

fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < TIMEOUT => thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}
