//! MAC routes from one PE into another's forwarding table. docs/performance.md has the method.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use nix::{time::clock_getcpuclockid, unistd::Pid};
use serde_json::{Value, json};
use sidestep_control::api::{self, Subject};
use sidestep_lab::{Process, Site, become_root, gobgpd_binary, null_pe, start_gobgp_mesh};

const BINARY: &str = env!("CARGO_BIN_EXE_sidestep");
const FEW: u32 = 100_000;
const MANY: u32 = 1_000_000;
const PATIENCE: Duration = Duration::from_secs(300);

/// Times MAC routes from PE to PE, through `sidestep route-server` and through GoBGP.
#[derive(Parser)]
#[command(bin_name = "scripts/bench --routes")]
struct Options {
    /// The runs of each size through Sidestep's server
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The runs through GoBGP
    #[arg(long, default_value_t = 1)]
    gobgp_runs: u16,
    /// The routes in those, where the time of GoBGP 3 grows with the square
    #[arg(long, default_value_t = 10_000)]
    gobgp_routes: u32,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

/// Seconds on the clock, and on the CPUs in both PEs and their servers together.
struct Run {
    wall: f64,
    cpu: f64,
}

fn main() -> Result<()> {
    let options = Options::parse();
    become_root()?;
    let (mut few, mut many, mut growth) = (Vec::new(), Vec::new(), Vec::new());
    for run in 1..=options.runs {
        let (short, long) = (through_sidestep(FEW)?, through_sidestep(MANY)?);
        eprintln!("{run} of {}: {:.3} s and {:.3} s", options.runs, short.wall, long.wall);
        growth.push(Run { wall: long.wall / short.wall, cpu: long.cpu / short.cpu });
        few.push(short);
        many.push(long);
    }
    let (count, mut gobgp, mut beside) = (options.gobgp_routes, Vec::new(), Vec::new());
    for _ in 0..options.gobgp_runs {
        beside.push(through_sidestep(count)?);
        gobgp.push(through_gobgp(count)?);
    }

    println!("{:<28}{:>9}{:>9}{:>8}", "Routes", "Clock", "CPU", "Target");
    for (row, runs, target) in [
        ("100000, in seconds", few, Some(2.0)),
        ("1000000, in seconds", many, None),
        ("1000000 over 100000", growth, Some(12.0)),
        (&format!("{count}, in seconds"), beside, None),
        (&format!("{count} by GoBGP, in seconds"), gobgp, None),
    ] {
        let of = |figure: fn(&Run) -> f64| median(runs.iter().map(figure).collect());
        let Some((wall, cpu)) = of(|run| run.wall).zip(of(|run| run.cpu)) else { continue };
        let verdict = target.map_or(String::new(), |target| {
            format!("{target:>8} {}", if wall <= target { "met" } else { "MISSED" })
        });
        println!("{row:<28}{wall:>9.2}{cpu:>9.2}{verdict}");
    }
    Ok(())
}

fn through_sidestep(macs: u32) -> Result<Run> {
    let site = Site::new(Path::new(BINARY))?;
    let config = "router_id = '192.0.2.254'\nasn = 65000\ngrpc = 'unix:server.sock'";
    let server = site.start("route-server", "server", config)?;
    measure(&site, &[server.id()], macs, |_| {
        "kind = 'sidestep'\naddress = 'unix:server.sock'".into()
    })
}

fn through_gobgp(macs: u32) -> Result<Run> {
    let site = Site::new(Path::new(BINARY))?;
    let mesh = start_gobgp_mesh(&site, &gobgpd_binary(), 2)?;
    let servers: Vec<_> = mesh.iter().map(Process::id).collect();
    measure(&site, &servers, macs, |pe| format!("kind = 'gobgp'\naddress = '127.0.0.{pe}:50051'"))
}

/// From the sender's connection until the receiver's MAC table has all.
fn measure(site: &Site, servers: &[u32], macs: u32, table: impl Fn(u8) -> String) -> Result<Run> {
    let mut receiver = site.start("run", "pe2", &null_pe(2, &table(2), 0)?)?;
    receiver.wait_for_row("peers", json!({"state": "established"}))?;
    fs::write(site.path("pe1.toml"), null_pe(1, &table(1), macs)?)?;
    let mut command = site.namespace.command(BINARY);
    command.args(["run", "pe1.toml", "--log", "info"]);
    let mut sender = site.spawn("pe1", command)?;
    let all = [servers, &[sender.id(), receiver.id()]].concat();
    let cpu = || all.iter().copied().map(cpu_time).sum::<Result<f64>>();

    let start = first_moment(|| {
        sender.require_running()?;
        Ok(sender.log().contains("connected to the route server"))
    })?;
    let cpu_at_start = cpu()?;
    let end = first_moment(|| {
        receiver.require_running()?;
        let bridge = api::show(&receiver.socket, Subject::Services)?.pop().context("no bridge")?;
        Ok(bridge.get("macs").and_then(Value::as_u64) == Some(macs.into()))
    })?;
    let run = Run { wall: (end - start).as_secs_f64(), cpu: cpu()? - cpu_at_start };
    let logs = sender.log() + &receiver.log();
    ensure!(!logs.contains("no route server"), "a PE lost its route server:\n{logs}");
    Ok(run)
}

fn cpu_time(process: u32) -> Result<f64> {
    let clock = clock_getcpuclockid(Pid::from_raw(process.cast_signed()))?;
    Ok(Duration::from(clock.now()?).as_secs_f64())
}

fn first_moment(mut holds: impl FnMut() -> Result<bool>) -> Result<Instant> {
    let start = Instant::now();
    while !holds()? {
        ensure!(start.elapsed() < PATIENCE, "a run has taken more than {PATIENCE:?}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(Instant::now())
}

/// The lower one, of an even number.
fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}
