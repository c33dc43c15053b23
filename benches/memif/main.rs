//! The data plane's figures. docs/performance.md has the methods.

mod copying;
mod forwarder;
mod hugepages;
mod latency;
mod load;
mod loss;
mod macs;
mod nic;
mod plots;
mod protocol;
mod rates;
mod replay;
mod transports;
mod workers;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use hugepages::Reservation;
use nic::Arrival;
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use serde::Serialize;

/// Measures Sidestep on CPUs 0 and 1, beside dpdk-testpmd.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Options {
    /// Measure only what has one of these in its name
    filters: Vec<String>,
    /// The runs of each measurement
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// An installed `vpp` to compare with
    #[arg(long, value_name = "PATH", env = "SIDESTEP_VPP")]
    vpp: Option<PathBuf>,
    /// Another build of `sidestep` to compare with
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// Reserve the hugepages that the NIC stand-in needs, for this run only. It needs root
    #[arg(long)]
    reserve_hugepages: bool,
    /// Where to write results.json and the plots
    #[arg(long, value_name = "DIR", default_value = env!("CARGO_TARGET_TMPDIR"))]
    out: PathBuf,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| name.contains(filter))
    }

    fn wants_with_hugepages(&self, name: &str) -> bool {
        if self.wants(name) && !hugepages::are_free() {
            let pages = hugepages::PAGES;
            eprintln!(
                "{name}: LEFT OUT, for want of {pages} free hugepages: see --reserve-hugepages"
            );
            return false;
        }
        self.wants(name)
    }

    /// Each run's result, with progress on stderr.
    fn repeat<T>(&self, name: &str, mut run: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
        let numbered = |number| {
            eprintln!("{name}: run {number} of {}", self.runs);
            run().context(name.to_owned())
        };
        (1..=self.runs).map(numbered).collect()
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize)]
struct Figure {
    median: f64,
    runs: Vec<f64>,
    target: Option<Target>,
}

impl Figure {
    fn new(runs: impl IntoIterator<Item = f64>, target: Option<Target>) -> Self {
        let runs: Vec<_> = runs.into_iter().collect();
        Self { median: median(runs.clone()), runs, target }
    }
}

impl std::fmt::Display for Figure {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (bound, is_met) = match self.target {
            None => return out.pad(&format!("{:.2}", self.median)),
            Some(Target::AtLeast(least)) => (least, self.median >= least),
            Some(Target::AtMost(most)) => (most, self.median <= most),
        };
        out.pad(&format!(
            "{:.2} ({} {bound})",
            self.median,
            if is_met { "meets" } else { "MISSES" }
        ))
    }
}

/// A figure that stands alone: its name, its target and one run of it.
type Single = (&'static str, Target, fn() -> Result<f64>);

const SINGLES: &[Single] = &[
    ("Cost of 4,000 services, decapsulating", Target::AtMost(1.15), rates::services_from_core),
    ("Cost of 4,000 services, encapsulating", Target::AtMost(1.15), rates::services_from_access),
    ("Gain from two workers", Target::AtLeast(1.8), workers::gain_from_two),
    ("Idle CPU, % of a core", Target::AtMost(3.0), workers::idle_percent),
    ("Bytes for each MAC", Target::AtMost(64.0), macs::bytes_for_each),
    ("Cost of MAC churn", Target::AtMost(1.1), macs::cost_of_churn),
];

fn main() -> Result<()> {
    let options = Options::parse();
    let _pages = if options.reserve_hugepages { Reservation::make()? } else { None };
    sidestep_lab::become_root()?;
    fs::create_dir_all(&options.out)?;

    let cuts = loss::measure(&options)?;
    let to_memory = rates::behind_nic(&options, Arrival::Memory)?;
    let to_cache = rates::behind_nic(&options, Arrival::Cache)?;
    let transports = transports::measure(&options)?;
    let latencies = latency::measure(&options)?;
    let copying = rates::on_copying_ports(&options)?;
    let mut singles = Vec::new();
    for &(name, target, run) in SINGLES.iter().filter(|(name, ..)| options.wants(name)) {
        singles.push((name, Figure::new(options.repeat(name, run)?, Some(target))));
    }
    let rates = to_memory.len() + to_cache.len() + transports.len() + copying.len();
    let figures = rates + latencies.len() + singles.len() + cuts.len();
    ensure!(figures > 0, "nothing was measured whose name has {:?}", options.filters);

    rates::print("Behind a NIC that writes to memory", &to_memory);
    rates::print("Behind a NIC that writes to another core's cache", &to_cache);
    transports::print(&transports);
    rates::print("On copying ports", &copying);
    latency::print(&latencies);
    singles.iter().for_each(|(name, figure)| println!("{name:<40}{figure}"));
    loss::print(&cuts);

    let results = serde_json::json!({
        "nic_to_memory": to_memory,
        "nic_to_cache": to_cache,
        "transports": transports,
        "latencies": latencies,
        "rates": copying,
        "others": singles,
        "cuts": cuts,
    });
    let write = |name: &str, text: String| {
        let path = options.out.join(name);
        eprintln!("Writing {}", path.display());
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    write("results.json", serde_json::to_string_pretty(&results)?)?;
    if !to_memory.is_empty() {
        write("rates.svg", plots::rates(&to_memory)?)?;
    }
    if !cuts.is_empty() {
        write("loss.svg", plots::loss(&cuts)?)?;
    }
    Ok(())
}

fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_sidestep"))
}

/// Pins this thread, and all that it then starts.
fn run_on(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set).with_context(|| format!("cannot run on {cpus:?}"))
}

/// The lower one, of an even number.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(f64::NAN)
}
