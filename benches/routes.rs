//! MAC routes from one PE into another's forwarding table. docs/performance.md has the method.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde_json::{Value, json};
use sidestep_control::api::{self, Subject};
use sidestep_lab::{Site, become_root, gobgpd_binary, null_pe, start_gobgp_mesh};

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
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    become_root()?;
    let (mut few, mut many) = (Vec::new(), Vec::new());
    for run in 1..=options.runs {
        let (short, long) = (through_sidestep(FEW)?, through_sidestep(MANY)?);
        eprintln!("{run} of {}: {short:.3} s and {long:.3} s", options.runs);
        few.push(short);
        many.push(long);
    }
    let gobgp = (0..options.gobgp_runs).map(|_| through_gobgp(FEW)).collect::<Result<Vec<_>>>()?;

    let growth = median(few.iter().zip(&many).map(|(few, many)| many / few).collect());
    let (few, many) = (median(few), median(many));
    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    println!("{:<10}{:>10}{:>10}  Target", "Server", "Routes", "Seconds");
    println!("{:<10}{FEW:>10}{few:>10.3}  under 2 s: {}", "Sidestep", verdict(few < 2.0));
    let target = format!("{growth:.1} times that, of at most 12: {}", verdict(growth <= 12.0));
    println!("{:<10}{MANY:>10}{many:>10.3}  {target}", "Sidestep");
    if !gobgp.is_empty() {
        println!("{:<10}{FEW:>10}{:>10.3}", "GoBGP", median(gobgp));
    }
    Ok(())
}

fn through_sidestep(macs: u32) -> Result<f64> {
    let site = Site::new(Path::new(BINARY))?;
    let config = "router_id = '192.0.2.254'\nasn = 65000\ngrpc = 'unix:server.sock'";
    let _server = site.start("route-server", "server", config)?;
    measure(&site, macs, |_| "kind = 'sidestep'\naddress = 'unix:server.sock'".into())
}

fn through_gobgp(macs: u32) -> Result<f64> {
    let site = Site::new(Path::new(BINARY))?;
    let _mesh = start_gobgp_mesh(&site, &gobgpd_binary(), 2)?;
    measure(&site, macs, |pe| format!("kind = 'gobgp'\naddress = '127.0.0.{pe}:50051'"))
}

/// Seconds from the sender's connection until the receiver's MAC table has all.
fn measure(site: &Site, macs: u32, route_server: impl Fn(u8) -> String) -> Result<f64> {
    let mut receiver = site.start("run", "pe2", &null_pe(2, &route_server(2), 0)?)?;
    receiver.wait_for_row("peers", json!({"state": "established"}))?;
    fs::write(site.path("pe1.toml"), null_pe(1, &route_server(1), macs)?)?;
    let mut command = site.namespace.command(BINARY);
    command.args(["run", "pe1.toml", "--log", "info"]);
    let mut sender = site.spawn("pe1", command)?;

    let start = first_moment(|| {
        sender.require_running()?;
        Ok(sender.log().contains("connected to the route server"))
    })?;
    let end = first_moment(|| {
        receiver.require_running()?;
        let bridge = api::show(&receiver.socket, Subject::Services)?.pop().context("no bridge")?;
        Ok(bridge.get("macs").and_then(Value::as_u64) == Some(macs.into()))
    })?;
    let logs = sender.log() + &receiver.log();
    ensure!(!logs.contains("no route server"), "a PE lost its route server:\n{logs}");
    Ok((end - start).as_secs_f64())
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
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(f64::NAN)
}
