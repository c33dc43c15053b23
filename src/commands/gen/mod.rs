//! `sidestep gen`

mod search;
mod tally;
mod tester;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde_json::json;
use sidestep_control::config::parse_time;
use sidestep_dataplane::{
    dpdk::{Device, PortSettings},
    runtime::{Bare, Options, Settings},
    worker::Poll,
};
use sidestep_lab::TunneledWorkload;
use signal_hook::consts::{SIGINT, SIGTERM};
use tester::{Tester, Trial};

use super::options::Logging;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The port that sends: a PCI address, or a DPDK vdev
    tx: String,
    /// The port that the frames come back to [default: the same]
    rx: Option<String>,
    #[command(flatten)]
    tunneled: TunneledWorkload,
    /// Frames a second, such as 50k or 2.5M [default: all that the port takes]
    #[arg(long, value_parser = rate)]
    rate: Option<f64>,
    /// How long to send; in a search, for each trial
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Stop after so many frames
    #[arg(long, value_name = "FRAMES", conflicts_with = "search", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Find the highest rate that loses no frame (RFC 2544 §26.1), up to --rate
    #[arg(long)]
    search: bool,
    /// The CPU to run on
    #[arg(long, default_value_t = 1)]
    cpu: usize,
    /// Do without hugepages, as a vdev can
    #[arg(long)]
    no_hugepages: bool,
    /// An argument for DPDK, such as --eal-arg=--single-file-segments. It may be repeated
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    eal_arg: Vec<String>,
    /// Send nothing, and print the config of a PE that takes these frames in by TX and out by RX
    #[arg(long, requires = "rx")]
    pe_config: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    logging: Logging,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let Arguments { tunneled, rate, duration, count, .. } = arguments;
    let workload = tunneled.workload;
    let (tx, rx) = (&arguments.tx, arguments.rx.as_ref().unwrap_or(&arguments.tx));
    if arguments.pe_config {
        return output::line(tunneled.pe_config([tx, rx]).trim_end());
    }
    arguments.logging.start();
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }

    let port = |(name, device): (&str, &String)| PortSettings {
        name: name.into(),
        device: Device::parse(device),
        // The extra 100 bytes are room for the tunnel's headers.
        mtu: workload.size.longest().max(1400) + 100,
        mac: None,
        link: Default::default(),
    };
    let mut ports = Vec::from([("tx", tx), ("rx", rx)].map(port));
    ports.dedup_by(|rx, tx| rx.device == tx.device);
    let (workers, hugepages) = (vec![arguments.cpu], !arguments.no_hugepages);
    let settings = Settings { workers, poll: Poll::Busy, hugepages, ports };
    let mut options = Options::default();
    options.eal_args.clone_from(&arguments.eal_arg);
    let mut tester = Tester::new(Bare::open_with(&settings, &options)?, tunneled, stop);
    tester.wait_for_path()?;

    let mut trials = Vec::new();
    let mut trial = |rate| {
        trials.push(tester.run(Trial { rate, duration, count })?);
        anyhow::Ok(trials.last().copied().filter(|_| !tester.is_stopped()))
    };
    let throughput = match arguments.search {
        true => search::throughput(rate, trial)?,
        false => trial(rate).map(|_| None)?,
    };
    let mpps = throughput.filter(|_| !tester.is_stopped()).map(|rate| rate.round() / 1e6);
    if arguments.json {
        return output::json(&json!({
            "profile": workload.profile,
            "transport": tunneled.transport,
            "service": tunneled.service(),
            "size": workload.size.to_string(),
            "trials": trials,
            "throughput_mpps": mpps,
        }));
    }
    output::table(&trials.iter().map(|trial| json!(trial)).collect::<Vec<_>>())?;
    match mpps {
        Some(mpps) => output::line(format!("\nThroughput without loss: {mpps} Mpps")),
        None if arguments.search && tester.is_stopped() => {
            output::line("\nThe search was interrupted.")
        }
        None if arguments.search => output::line("\nNo trial was without loss."),
        None => Ok(()),
    }
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let units = [(['k', 'K'], 1e3), (['m', 'M'], 1e6)];
    let scaled = units.iter().find_map(|&(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)));
    let (number, unit) = scaled.unwrap_or((text, 1.0));
    let rate = number.parse().ok().map(|number: f64| number * unit);
    rate.filter(|rate| (1.0..=1e9).contains(rate))
        .ok_or("give from 1 to 1000M frames a second, such as 50k or 2.5M")
}

/// A frame's stamp has room for the nanoseconds of three days.
fn duration(text: &str) -> Result<Duration> {
    let duration = parse_time(text).map_err(anyhow::Error::msg)?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
    ensure!(allowed.contains(&duration), "give a time from 1ms to 24h");
    Ok(duration)
}
