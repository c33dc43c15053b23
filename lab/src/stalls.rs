//! Tells a test that has failed from one that its machine has spoiled.
//!
//! The host of a virtual machine may take a CPU away for hundreds of milliseconds, or slow it for
//! minutes. The PEs on it then fall behind or rightly declare each other dead, and frames are lost
//! that no fault of the test explains. So threads that have nothing to do with the PEs watch for both.
//! A thread that mostly sleeps is woken in time even on a CPU that cannot keep up, so slowness
//! shows only as a want of idle time.

use std::{
    collections::VecDeque,
    fs,
    io::{self, Write},
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{Mutex, Once, PoisonError, RwLock},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::{
    libc,
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

use crate::Site;

const ATTEMPTS: usize = 4;
const TICK: Duration = Duration::from_millis(10);
/// The delay that counts as a stall for a real-time thread, which no busy process can hold up.
const REAL_TIME_LIMIT: Duration = Duration::from_millis(15);
/// The same for an ordinary thread. The tests' own load delays one by less.
const LIMIT: Duration = Duration::from_millis(40);
/// The CPUs count as saturated if, over this time, they are idle for less than `MIN_IDLE` together.
const WINDOW: Duration = Duration::from_millis(500);
const MIN_IDLE: Duration = Duration::from_millis(30);
/// Stalls come in spells. The next attempt waits for this long a calm, but not for ever.
const CALM: Duration = Duration::from_secs(3);
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stall {
    Saturated,
    StoodStill(Duration),
}

/// When each stall ended.
static STALLS: Mutex<Vec<(Instant, Stall)>> = Mutex::new(Vec::new());
/// Every attempt holds this. A repeat holds it alone, so that a slow machine has half the load.
static MACHINE: RwLock<()> = RwLock::new(());

/// Runs a test. It is repeated only if it fails and the machine has stalled meanwhile, and that is
/// said on stderr. It passes only by passing in full.
pub fn repeat_after_stall(mut test: impl FnMut() -> Result<()>) -> Result<()> {
    static WATCHING: Once = Once::new();
    let cpus = Site::cpus()?;
    WATCHING.call_once(|| {
        for (cpu, is_real_time) in cpus.iter().flat_map(|&cpu| [(cpu, true), (cpu, false)]) {
            thread::spawn(move || watch_wakeups(cpu, is_real_time));
        }
        thread::spawn(move || watch_idle_time(&cpus));
    });

    let mut test = || test().inspect_err(|error| announce(&format!("has failed: {}", gist(error))));
    let mut shared = Some(MACHINE.read().unwrap_or_else(PoisonError::into_inner));
    let mut alone = None;
    for _ in 1..ATTEMPTS {
        let start = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(&mut test));
        let stall = worst_stall_within(start.elapsed());
        let Some(stall) = stall.filter(|_| !matches!(outcome, Ok(Ok(())))) else {
            return outcome.unwrap_or_else(|panic| resume_unwind(panic));
        };
        if let Some(message) = outcome.as_ref().err().and_then(|it| it.downcast_ref::<String>()) {
            announce(&format!("has failed: {message}"));
        }
        announce(&match stall {
            Stall::Saturated => "is repeated alone, since it failed while no CPU was idle".into(),
            Stall::StoodStill(time) => {
                format!("is repeated alone, since a CPU stood still for {time:.0?}")
            }
        });
        drop(shared.take());
        alone.get_or_insert_with(|| MACHINE.write().unwrap_or_else(PoisonError::into_inner));
        let start = Instant::now();
        while worst_stall_within(CALM).is_some() && start.elapsed() < MAX_WAIT {
            thread::sleep(CALM / 10);
        }
    }
    test()
}

/// Tells `repeat_after_stall` that the stalls so far have done no harm. A long test calls this after
/// each step, or it would always find a stall to blame. It must be the only test of its process.
pub fn forget_stalls() {
    STALLS.lock().unwrap_or_else(PoisonError::into_inner).clear();
}

/// The first line of an error and of each cause. A table or a log would crowd the root cause out.
fn gist(error: &anyhow::Error) -> String {
    let first_line = |cause: String| cause.lines().next().unwrap_or_default().to_owned();
    Vec::from_iter(error.chain().map(ToString::to_string).map(first_line)).join(": ")
}

/// Says something of the current test at once. The test runner would hold back an `eprintln!`.
fn announce(news: &str) {
    let name = thread::current().name().unwrap_or_default().to_owned();
    let news: String = news.chars().take(400).collect();
    let _ = io::stderr().write_all(format!("{name} {news}\n").as_bytes());
}

fn record(stall: Stall) {
    STALLS.lock().unwrap_or_else(PoisonError::into_inner).push((Instant::now(), stall));
}

fn worst_stall_within(time: Duration) -> Option<Stall> {
    let stalls = STALLS.lock().unwrap_or_else(PoisonError::into_inner);
    stalls.iter().filter(|(end, _)| end.elapsed() <= time).map(|&(_, stall)| stall).max()
}

fn watch_idle_time(cpus: &[usize]) -> Result<()> {
    const STEPS: u32 = 5;
    let names: Vec<_> = cpus.iter().map(|cpu| format!("cpu{cpu} ")).collect();
    let mut samples = VecDeque::new();
    loop {
        // The fourth and fifth numbers are the time without work, in hundredths of a second.
        let stat = fs::read_to_string("/proc/stat")?;
        let lines = stat.lines().filter(|line| names.iter().any(|name| line.starts_with(name)));
        let idle =
            lines.flat_map(|line| line.split(' ').skip(4).take(2)).flat_map(str::parse::<u64>);
        let idle = Duration::from_millis(10 * idle.sum::<u64>());
        samples.push_back(idle);
        if samples.len() > STEPS as usize
            && samples.pop_front().is_some_and(|old| idle < old + MIN_IDLE)
        {
            record(Stall::Saturated);
        }
        thread::sleep(WINDOW / STEPS);
    }
}

fn watch_wakeups(cpu: usize, is_real_time: bool) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &only)?;
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call only reads `priority`.
    #[expect(unsafe_code)]
    if is_real_time && unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) } != 0 {
        // Only root may have that priority.
        return Ok(());
    }
    let limit = if is_real_time { REAL_TIME_LIMIT } else { LIMIT };

    let mut last = Instant::now();
    loop {
        thread::sleep(TICK);
        let now = Instant::now();
        let delay = (now - std::mem::replace(&mut last, now)).saturating_sub(TICK);
        if delay > limit {
            record(Stall::StoodStill(delay));
        }
    }
}
