//! Sidestep beside `dpdk-testpmd`, port to port on memif. docs/performance.md has the method.

mod forwarder;
mod load;
mod memif;
mod works;

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use forwarder::Forwarder;
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use serde::Serialize;

/// Measures Sidestep beside dpdk-testpmd on CPUs 0 and 1.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Options {
    /// Measure only the works whose name contains this
    #[arg(default_value = "")]
    filter: String,
    /// The runs of each forwarder on each work
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(5..))]
    runs: u16,
    /// Where to write every run's rates
    #[arg(long, default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/memif.json"))]
    json: PathBuf,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Serialize)]
struct Run {
    sidestep_mpps: f64,
    testpmd_mpps: f64,
    share: f64,
}

#[derive(Serialize)]
struct Figures {
    work: &'static str,
    target: Option<f64>,
    median: Run,
    runs: Vec<Run>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let mut cpu = CpuSet::new();
    cpu.set(0)?;
    sched_setaffinity(Pid::from_raw(0), &cpu).context("cannot run on CPU 0")?;

    let rows = works::WORKS.iter().filter(|(name, ..)| name.contains(&options.filter));
    let table = rows.map(|row| compare(row, options.runs)).collect::<Result<Vec<_>>>()?;
    ensure!(!table.is_empty(), "no work has {:?} in its name", options.filter);

    println!(
        "{:<24}{:>15}{:>14}{:>7}{:>8}",
        "Work", "Sidestep Mpps", "testpmd Mpps", "Share", "Target"
    );
    for Figures { work, target, median, .. } in &table {
        let Run { sidestep_mpps, testpmd_mpps, share } = median;
        let verdict = target.map_or(String::new(), |target| {
            format!("{target:>8.2} {}", if *share >= target { "met" } else { "MISSED" })
        });
        println!("{work:<24}{sidestep_mpps:>15.1}{testpmd_mpps:>14.1}{share:>7.2}{verdict}");
    }
    let path = options.json.display();
    fs::write(&options.json, serde_json::to_string_pretty(&table)?)
        .with_context(|| format!("cannot write {path}"))?;
    eprintln!("Every run is in {path}");
    Ok(())
}

fn compare(&(name, target, make): &works::Row, count: u16) -> Result<Figures> {
    let (work, mut runs) = (make(), Vec::new());
    for run in 1..=count {
        let sidestep_mpps = Forwarder::Sidestep.measure(&work).context(name)? / 1e6;
        let testpmd_mpps = Forwarder::Testpmd.measure(&work).context(name)? / 1e6;
        eprintln!("{name}, {run} of {count}: {sidestep_mpps:.1} Mpps, testpmd {testpmd_mpps:.1}");
        runs.push(Run { sidestep_mpps, testpmd_mpps, share: sidestep_mpps / testpmd_mpps });
    }
    let of = |figure: fn(&Run) -> f64| median(runs.iter().map(figure).collect());
    let median = Run {
        sidestep_mpps: of(|run| run.sidestep_mpps),
        testpmd_mpps: of(|run| run.testpmd_mpps),
        share: of(|run| run.share),
    };
    Ok(Figures { work: name, target, median, runs })
}

/// The lower one, of an even number.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(f64::NAN)
}
