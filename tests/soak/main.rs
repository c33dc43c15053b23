//! Three PEs under traffic and a seeded mix of faults. docs/testing.md says what must hold.

mod faults;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use faults::{FAULTS, Fault, Harm};
use sidestep_control::config::parse_time;
use sidestep_lab::{Mode, Plan, RouteServer, Service, Stream, Triangle, wait_until};

/// What a cut may lose in the kernel, between a PE's port and the customer.
const LOST_AT_A_CUT: u64 = 5;
/// Those of 1.5 s, in which no PE can count what is sent to a dead one.
const LOST_ON_A_DEAD_WIRE: u64 = 7500;
const MAX_GROWTH_KB: u64 = 8000;

/// Runs three PEs under traffic and a seeded mix of faults.
#[derive(Parser)]
#[command(bin_name = "scripts/soak")]
struct Options {
    #[arg(long, default_value = "20m", value_parser = parse_time)]
    duration: Duration,
    /// Decides the order of the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The multihoming mode: all-active, single-active or port-active
    #[arg(long, default_value = "single-active")]
    mode: Mode,
}

#[derive(Default)]
struct Totals {
    sent: u64,
    lost: u64,
    /// Of the lost, those beyond the PEs' drop counters.
    outside_the_pes: u64,
    /// After each fault, of the PEs that are never restarted.
    kilobytes: Vec<u64>,
}

fn main() -> Result<()> {
    let Options { duration, seed, mode } = Options::parse();
    ensure!(mode != Mode::SingleFlowActive, "the soak has no ring: choose another mode");
    sidestep_lab::become_root()?;
    sidestep_lab::stop_waiting_on_signals()?;
    // Without AC-DF, a PE whose circuit is shut stays DF.
    let edit = |_, config: String| {
        let config = config.replace("asn = 65000", "asn = 65000\nduplicate_moves = 1000");
        if config.contains("port-active") {
            config
        } else {
            config.replace("[[segment]]", "[[segment]]\nac_df = true")
        }
    };
    let plan = Plan { edit, ..Plan::new(Service::Bridge, mode).with(RouteServer::Sidestep) };
    let binary = Path::new(env!("CARGO_BIN_EXE_sidestep"));
    let mut net = Triangle::start(binary, plan)?;
    let (buffers, start) = (buffers_in_use(&net)?, Instant::now());

    let (mut random, mut faults, mut totals) =
        (fastrand::Rng::with_seed(seed), Vec::new(), Totals::default());
    while start.elapsed() < duration {
        if faults.is_empty() {
            faults.extend(FAULTS);
            random.shuffle(&mut faults);
        }
        let fault = faults.pop().context("no fault")?;
        print!("{:>5} s  {:<22}", start.elapsed().as_secs(), fault.name);
        suffer(&mut net, fault, &mut totals).with_context(|| {
            let logs = [1, 2, 3].map(|pe| net.pe(pe).log());
            let last = |log: &String| {
                log.lines()
                    .skip(log.lines().count().saturating_sub(20))
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            format!("{}, with seed {seed}\n{}", fault.name, logs.each_ref().map(last).join("\n\n"))
        })?;
        wait_until("every mbuf to be back", || Ok(buffers_in_use(&net)? == buffers))?;
    }

    let Totals { sent, lost, outside_the_pes, kilobytes } = totals;
    let peaks =
        kilobytes.chunks(kilobytes.len().div_ceil(3).max(1)).filter_map(|it| it.iter().max());
    let peaks: Vec<u64> = peaks.copied().collect();
    println!(
        "{} faults. {sent} frames sent, {lost} lost, {outside_the_pes} of them outside the PEs. \
         No mbuf leaked. Peak kB in each third: {peaks:?}",
        kilobytes.len()
    );
    let growth =
        peaks.last().zip(peaks.first()).map_or(0, |(last, &first)| last.saturating_sub(first));
    ensure!(growth <= MAX_GROWTH_KB, "the memory has grown by {growth} kB");
    Ok(())
}

fn buffers_in_use(net: &Triangle) -> Result<Vec<u64>> {
    (1..=3).map(|pe| net.pe(pe).total("buffers", "in_use")).collect()
}

fn suffer(net: &mut Triangle, fault: &Fault, totals: &mut Totals) -> Result<()> {
    let drops = |net: &Triangle| {
        (1..=3).map(|pe| net.pe(pe).total("drops", "packets")).collect::<Result<Vec<_>>>()
    };
    let (before, mut stream) = (drops(net)?, Stream::between(&net.remote, &net.customer)?);
    let _replies = Stream::chatter(&net.customer, &net.remote)?;
    stream.run_for(500)?;
    (fault.strike)(net, &stream)?;
    net.send_by(1)?;
    net.converge()?;
    let tally = stream.finish()?;
    (1..=3).try_for_each(|pe| net.pe(pe).wait_for_balance())?;

    let dropped: u64 =
        drops(net)?.iter().zip(before).map(|(now, then)| now.saturating_sub(then)).sum();
    let (lost, kilobytes) = (u64::from(tally.lost), net.pe1.kilobytes()? + net.pe3.kilobytes()?);
    println!("sent {:>6}  lost {lost:>5}  dropped {dropped:>5}  {kilobytes} kB", tally.sent);
    let outside = lost.saturating_sub(dropped);
    let allowed = if fault.harm == Harm::DeadWire { LOST_ON_A_DEAD_WIRE } else { LOST_AT_A_CUT };
    ensure!(outside <= allowed, "{outside} frames were neither delivered nor counted");
    ensure!(fault.harm != Harm::None || tally.lost_ms <= 50.0, "{lost} frames were lost");
    ensure!(tally.duplicated == 0, "{} frames came twice", tally.duplicated);
    totals.sent += u64::from(tally.sent);
    totals.lost += lost;
    totals.outside_the_pes += outside;
    totals.kilobytes.push(kilobytes);
    Ok(())
}
