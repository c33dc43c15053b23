//! The data plane's figures. docs/performance.md has the methods.

mod forwarder;
mod load;
mod loss;
mod macs;
mod memif;
mod plots;
mod rates;
mod replay;
mod workers;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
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
    sidestep_lab::become_root()?;
    fs::create_dir_all(&options.out)?;

    let cuts = loss::measure(&options)?;
    let rates = rates::measure(&options)?;
    let mut singles = Vec::new();
    for &(name, target, run) in SINGLES.iter().filter(|(name, ..)| options.wants(name)) {
        singles.push((name, Figure::new(options.repeat(name, run)?, Some(target))));
    }
    ensure!(rates.len() + singles.len() + cuts.len() > 0, "no name has {:?}", options.filters);

    rates::print(&rates);
    singles.iter().for_each(|(name, figure)| println!("{name:<40}{figure}"));
    loss::print(&cuts);

    let results = serde_json::json!({"rates": rates, "others": singles, "cuts": cuts});
    let write = |name: &str, text: String| {
        let path = options.out.join(name);
        eprintln!("Writing {}", path.display());
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    write("results.json", serde_json::to_string_pretty(&results)?)?;
    if !rates.is_empty() {
        write("rates.svg", plots::rates(&rates)?)?;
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
