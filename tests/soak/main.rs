//! A deployed pair with every kind of service, under traffic both ways and a seeded mix of faults. docs/testing.md says what must hold.

mod faults;
mod services;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use faults::{FAULTS, Harm, Scenario, Scene};
use services::Traffic;
use sidestep_control::config::parse_time;
use sidestep_lab::{Cost, Mode, Pair, PairPlan, wait_until};

/// What a cut may lose in the kernel, between a PE's port and the customer.
const LOST_AT_A_CUT: u64 = 5;
/// Those of 1.5 s, in which no PE can count what is sent to a dead one.
const LOST_ON_A_DEAD_WIRE: u64 = services::FAST_RATE as u64 * 3 / 2;
const MAX_GROWTH_KB: u64 = 8000;
/// How much of the network's log a failure shows.
const LOG_LINES: usize = 120;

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
    /// One route server for all PEs, in place of one beside each
    #[arg(long)]
    shared_server: bool,
    /// Only the faults whose name contains this
    #[arg(long, default_value = "")]
    fault: String,
}

#[derive(Default)]
struct Totals {
    sent: u64,
    lost: u64,
    /// Of the lost, those beyond the PEs' drop counters.
    outside_the_pes: u64,
    /// Of all streams, where the other counts are those of the fast one.
    doubled: u32,
    /// After each fault, of the PEs that are never restarted.
    kilobytes: Vec<u64>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    ensure!(options.mode != Mode::SingleFlowActive, "the soak has no ring: choose another mode");
    sidestep_lab::become_root()?;
    sidestep_lab::stop_waiting_on_signals()?;
    sidestep_lab::repeat_after_stall(|| soak(&options))
}

fn soak(&Options { duration, seed, mode, shared_server, ref fault }: &Options) -> Result<()> {
    // Without AC-DF, a PE whose circuit is shut stays DF.
    let edit = |_, config: String| {
        let with_ac_df = |line: &str| {
            let key = if line.trim().starts_with("mode") && !line.contains("port-active") {
                "ac_df = true\n"
            } else {
                ""
            };
            format!("{line}\n{key}")
        };
        config.lines().map(with_ac_df).collect()
    };
    let plan = PairPlan { edit, shared_server, ..PairPlan::new(mode) };
    let binary = Path::new(env!("CARGO_BIN_EXE_sidestep"));
    let mut net = Pair::start_mixed(binary, plan)?;
    let (buffers, start) = (buffers_in_use(&net)?, Instant::now());

    let (mut random, mut faults, mut totals) =
        (fastrand::Rng::with_seed(seed), Vec::new(), Totals::default());
    while start.elapsed() < duration {
        if faults.is_empty() {
            let named = FAULTS.iter().filter(|any| any.name.contains(fault));
            faults.extend(named.filter(|fault| !(fault.needs_bgp && shared_server)));
            random.shuffle(&mut faults);
        }
        let fault = faults.pop().context("no fault has that name")?;
        print!("{:>5} s  {:<24}", start.elapsed().as_secs(), fault.name);
        suffer(&mut net, fault, &mut totals).map_err(|error| {
            let log = net.log();
            let last = log.lines().skip(log.lines().count().saturating_sub(LOG_LINES));
            let last = last.collect::<Vec<_>>().join("\n");
            anyhow!("{}, with seed {seed}: {error:#}\n{last}", fault.name)
        })?;
        wait_until("every mbuf to be back", || Ok(buffers_in_use(&net)? == buffers))?;
        sidestep_lab::forget_stalls();
    }

    let Totals { sent, lost, outside_the_pes, doubled, kilobytes } = totals;
    let peaks =
        kilobytes.chunks(kilobytes.len().div_ceil(3).max(1)).filter_map(|it| it.iter().max());
    let peaks: Vec<u64> = peaks.copied().collect();
    println!(
        "{} faults. {sent} frames sent, {lost} lost, {outside_the_pes} of them outside the PEs, \
         and {doubled} doubled. No mbuf leaked. Peak kB in each third: {peaks:?}",
        kilobytes.len()
    );
    let growth =
        peaks.last().zip(peaks.first()).map_or(0, |(last, &first)| last.saturating_sub(first));
    ensure!(growth <= MAX_GROWTH_KB, "the memory has grown by {growth} kB");
    Ok(())
}

fn buffers_in_use(net: &Pair) -> Result<Vec<u64>> {
    (1..=3).map(|pe| net.pe(pe)?.total("buffers", "in_use")).collect()
}

/// Of each PE, and then of the customer's LAG.
fn drops(net: &Pair) -> Result<Vec<u64>> {
    let of_pes = (1..=3).map(|pe| net.pe(pe)?.total("drops", "packets"));
    of_pes.chain([Ok(net.discarded_by_lag())]).collect()
}

fn suffer(net: &mut Pair, fault: &Scenario, totals: &mut Totals) -> Result<()> {
    let round = totals.kilobytes.len();
    let mut traffic = Traffic::start(net, round)?;
    print!("{:<13}", traffic.service);
    traffic.floods_to_customer = fault.harm == Harm::Drops;
    let before = drops(net)?;
    (fault.strike)(&mut Scene { net, traffic: &mut traffic, round })?;
    net.converge()?;
    let (tally, Cost { outage_ms, doubled, .. }) = traffic.finish(fault.outage_ms)?;
    (1..=3).try_for_each(|pe| net.pe(pe)?.wait_for_balance())?;

    let dropped: u64 =
        drops(net)?.iter().zip(before).map(|(now, then)| now.saturating_sub(then)).sum();
    let (lost, doubled) = (u64::from(tally.lost), tally.duplicated + doubled);
    let kilobytes = net.pe(1)?.kilobytes()? + net.pe(3)?.kilobytes()?;
    println!(
        "sent {:>6}  lost {lost:>5}  dropped {dropped:>5}  doubled {doubled:>3}  \
         longest outage {outage_ms:>4} ms  {kilobytes} kB",
        tally.sent
    );
    let (outside, harm) = (lost.saturating_sub(dropped), fault.harm(net.plan.mode));
    let allowed = if harm == Harm::DeadWire { LOST_ON_A_DEAD_WIRE } else { LOST_AT_A_CUT };
    ensure!(outside <= allowed, "{outside} frames were neither delivered nor counted");
    ensure!(harm != Harm::None || tally.lost_ms <= 50.0, "{lost} frames were lost");
    net.check_macs()?;
    totals.sent += u64::from(tally.sent);
    totals.lost += lost;
    totals.outside_the_pes += outside;
    totals.doubled += doubled;
    totals.kilobytes.push(kilobytes);
    Ok(())
}
