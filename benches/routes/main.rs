//! MACs, prefixes and services from one PE into another's tables. docs/performance.md has the method.

mod network;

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
use sidestep_lab::{
    Process, Site, Workload, become_root, gobgpd_binary, null_pe, start_gobgp_mesh,
};

const BINARY: &str = env!("CARGO_BIN_EXE_sidestep");
const RUN_TIMEOUT: Duration = Duration::from_secs(300);

/// Times MACs, prefixes and services from PE to PE, through `sidestep route-server` and through GoBGP.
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

/// What the sender has.
#[derive(Clone, Copy)]
enum Load {
    Macs(u32),
    /// Static routes in a VRF.
    Prefixes(u32),
    /// Bridges on a segment, which the receiver shares.
    Services(u32),
}

/// Seconds on the clock; seconds on the CPUs, and megabytes, of both PEs and their servers; and
/// seconds for a reload of the receiver.
type Run = [f64; 4];

fn main() -> Result<()> {
    let options = Options::parse();
    become_root()?;
    println!("{:<28}{:>9}{:>9}{:>9}{:>9}{:>8}", "", "Clock", "CPU", "MB", "Reload", "Target");
    for (noun, load, few, targets) in [
        ("MACs", Load::Macs as fn(_) -> _, 100_000, [Some(2.0), None, Some(12.0)]),
        ("prefixes", Load::Prefixes, 100_000, [None, Some(10.0), None]),
        ("services", Load::Services, 400, [None; 3]),
    ] {
        let (mut small, mut large, mut growth) = (Vec::new(), Vec::new(), Vec::new());
        for run in 1..=options.runs {
            eprintln!("{noun}: run {run} of {}", options.runs);
            let (short, long) = (through_sidestep(load(few))?, through_sidestep(load(10 * few))?);
            growth.push([
                long[0] / short[0],
                long[1] / short[1],
                long[2] / short[2],
                long[3] / short[3],
            ]);
            small.push(short);
            large.push(long);
        }
        print(&format!("{few} {noun}"), &small, targets[0]);
        print(&format!("{} {noun}", 10 * few), &large, targets[1]);
        print("  the second over the first", &growth, targets[2]);
    }
    println!(
        "{:<28}{:>9}{:>9}{:>9}{:>9}{:>9}",
        "A network", "Clock", "PE CPU", "MB", "Server", "MB"
    );
    for size in [network::Size::TENTH, network::Size::WHOLE] {
        let runs = (0..options.runs).map(|_| network::measure(size)).collect::<Result<Vec<_>>>()?;
        let column =
            |place| median(runs.iter().filter_map(|run| run.get(place).copied()).collect());
        let cells = (0..5).filter_map(column).map(|value| format!("{value:>9.2}"));
        println!("{:<28}{}", format!("{} PEs", size.pes), String::from_iter(cells));
    }
    let (count, mut gobgp, mut beside) = (options.gobgp_routes, Vec::new(), Vec::new());
    for _ in 0..options.gobgp_runs {
        beside.push(through_sidestep(Load::Macs(count))?);
        gobgp.push(through_gobgp(Load::Macs(count))?);
    }
    print(&format!("{count} MACs"), &beside, None);
    print(&format!("{count} MACs by GoBGP"), &gobgp, None);
    Ok(())
}

fn print(name: &str, runs: &[Run], most: Option<f64>) {
    let column = |place| median(runs.iter().filter_map(|run| run.get(place).copied()).collect());
    let [Some(clock), Some(cpu), Some(memory), Some(reload)] = [0, 1, 2, 3].map(column) else {
        return;
    };
    let verdict =
        most.map(|most| format!("{most:>8} {}", if clock <= most { "met" } else { "MISSED" }));
    println!(
        "{name:<28}{clock:>9.3}{cpu:>9.3}{memory:>9.1}{reload:>9.3}{}",
        verdict.unwrap_or_default()
    );
}

fn through_sidestep(load: Load) -> Result<Run> {
    let site = Site::new(Path::new(BINARY))?;
    let server = site.start_route_server()?;
    measure(&site, &[&server], load, |_| Site::ROUTE_SERVER.into())
}

fn through_gobgp(load: Load) -> Result<Run> {
    let site = Site::new(Path::new(BINARY))?;
    let mesh = start_gobgp_mesh(&site, &gobgpd_binary(), 2)?;
    measure(&site, &Vec::from_iter(&mesh), load, |pe| {
        format!("kind = 'gobgp'\naddress = '127.0.0.{pe}:50051'")
    })
}

impl Load {
    fn config(self, pe: u8, route_server: &str) -> Result<String> {
        match self {
            Self::Macs(macs) => null_pe(pe, route_server, if pe == 1 { macs } else { 0 }),
            Self::Prefixes(count) => {
                let route =
                    |it| format!("{{ prefix = '{}/24', discard = true }},\n", Workload::prefix(it));
                let routes = String::from_iter((0..count).filter(|_| pe == 1).map(route));
                Ok(null_pe(pe, route_server, 0)?
                    + &format!("[[vrf]]\nname = 'red'\nevi = 5000\nroute = [{routes}]"))
            }
            Self::Services(count) => Ok(null_pe(pe, route_server, 0)?
                + &format!(
                    "[[segment]]\nport = 'ce'\nesi = '00:11:22:33:44:55:66:77:88:99'\n[[bridge]]\n\
                     evi = '1001-{}'\ncircuit = [{{ port = 'ce', vlan = '1-{count}' }}]",
                    1000 + count
                )),
        }
    }

    /// Each bridge has a multicast route and an A-D route.
    fn has_arrived(self, socket: &Path) -> Result<bool> {
        let (subject, key, goal) = match self {
            Self::Macs(macs) => (Subject::Services, "macs", macs),
            Self::Prefixes(count) => (Subject::Vrfs, "ipv4_routes", count),
            Self::Services(count) => (Subject::Peers, "received", 2 * (count + 1)),
        };
        let row = api::show(socket, subject)?.pop().context("no row")?;
        Ok(row.get(key).and_then(Value::as_u64) >= Some(goal.into()))
    }
}

/// From the sender's connection until the receiver has all.
fn measure(
    site: &Site,
    servers: &[&Process],
    load: Load,
    table: impl Fn(u8) -> String,
) -> Result<Run> {
    let mut receiver = site.start("run", "pe2", &load.config(2, &table(2))?)?;
    receiver.wait_for_row("peers", json!({"state": "established"}))?;
    fs::write(site.path("pe1.toml"), load.config(1, &table(1))?)?;
    let mut command = site.namespace.command(BINARY);
    command.args(["run", "pe1.toml", "--log", "info"]);
    let mut sender = site.spawn("pe1", command)?;
    let ids: Vec<_> =
        servers.iter().map(|server| server.id()).chain([sender.id(), receiver.id()]).collect();
    let cpu = || ids.iter().copied().map(cpu_time).sum::<Result<f64>>();

    let start = first_moment(|| {
        sender.require_running()?;
        Ok(sender.log().contains("connected to the route server"))
    })?;
    let cpu_at_start = cpu()?;
    let end = first_moment(|| {
        receiver.require_running()?;
        load.has_arrived(&receiver.socket)
    })?;
    let cpu = cpu()? - cpu_at_start;
    let all = servers.iter().copied().chain([&sender, &receiver]);
    let kilobytes = all.map(Process::kilobytes).sum::<Result<u64>>()?;
    let asked = Instant::now();
    receiver.ask("reload")?;
    let reload = asked.elapsed().as_secs_f64();
    let logs = sender.log() + &receiver.log();
    ensure!(!logs.contains("no route server"), "a PE lost its route server:\n{logs}");
    Ok([(end - start).as_secs_f64(), cpu, kilobytes as f64 / 1000.0, reload])
}

fn cpu_time(process: u32) -> Result<f64> {
    let clock = clock_getcpuclockid(Pid::from_raw(process.cast_signed()))?;
    Ok(Duration::from(clock.now()?).as_secs_f64())
}

fn first_moment(mut holds: impl FnMut() -> Result<bool>) -> Result<Instant> {
    let start = Instant::now();
    while !holds()? {
        ensure!(start.elapsed() < RUN_TIMEOUT, "a run has taken more than {RUN_TIMEOUT:?}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(Instant::now())
}

/// The lower one, of an even number.
fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}
