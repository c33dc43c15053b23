//! What a second worker gains, and what an idle one costs.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::{sys::signal::Signal, time::ClockId, unistd::Pid};
use sidestep_lab::{Daemon, Profile, Site, Workload};

use crate::{binary, median, replay, run_on};

const WORKLOAD: Workload = Workload::new(Profile::EndDx2);

fn start(site: &Site, [input, output]: [String; 2], dpdk: &str) -> Result<Daemon> {
    run_on(&[0, 1])?;
    let config = WORKLOAD.pe_config([&input, &output]);
    site.start("run", "tested", &format!("{config}[dpdk]\nhugepages = false\n{dpdk}"))
}

/// Against the mean of one worker on either CPU.
pub fn gain_from_two() -> Result<f64> {
    let mut pes = Vec::new();
    for cpus in [&[0][..], &[0, 1], &[1]] {
        let site = Site::new(binary())?;
        let devices = replay::devices(&site, WORKLOAD, cpus.len())?;
        let mut pe = start(&site, devices, &format!("workers = {cpus:?}"))?;
        pe.signal(Signal::SIGSTOP)?;
        pes.push((pe, cpus.len() as f64, site));
    }
    let mut gain = || {
        let rates = pes.iter_mut().map(|(pe, workers, _)| Ok(turn(pe)? * *workers));
        match *rates.collect::<Result<Vec<_>>>()? {
            [first, both, second] => Ok(both / f64::midpoint(first, second)),
            _ => anyhow::bail!("a PE is missing"),
        }
    };
    Ok(median((0..3).map(|_| gain()).collect::<Result<_>>()?))
}

/// Frames for each second that a worker had its CPU, which it shares with our questions.
fn turn(pe: &mut Daemon) -> Result<f64> {
    let read = |pe: &Daemon| {
        let [sent, dropped] = ["sent", "dropped"].map(|key| pe.total("workers", key));
        anyhow::Ok((sent? as f64, dropped?))
    };
    pe.signal(Signal::SIGCONT)?;
    let ((before, dropped), start) = (read(pe)?, worker_seconds(pe)?);
    thread::sleep(Duration::from_millis(150));
    let ((after, now_dropped), end) = (read(pe)?, worker_seconds(pe)?);
    pe.signal(Signal::SIGSTOP)?;
    ensure!(after > before && now_dropped == dropped, "frames were dropped: {}", pe.log());
    Ok((after - before) / (end - start))
}

fn worker_seconds(pe: &Daemon) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for thread in fs::read_dir(format!("/proc/{}/task", pe.id()))? {
        let thread = thread?.path();
        if fs::read_to_string(thread.join("comm"))?.starts_with("worker-") {
            let times = fs::read_to_string(thread.join("schedstat"))?;
            nanoseconds += times.split(' ').next().context("no schedstat")?.parse::<f64>()?;
        }
    }
    Ok(nanoseconds / 1e9)
}

/// Of the whole process, on two TAP ports.
pub fn idle_percent() -> Result<f64> {
    let site = Site::new(binary())?;
    let pe = start(&site, [0, 1].map(|id| format!("net_tap{id}")), "poll = 'adaptive'")?;
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(pe.id().cast_signed()))?;
    let (before, start) = (clock.now()?, Instant::now());
    thread::sleep(Duration::from_secs(1));
    Ok(100.0 * Duration::from(clock.now()? - before).div_duration_f64(start.elapsed()))
}
