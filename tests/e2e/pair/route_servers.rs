//! A route server that goes away and comes back, while every PE lives.

use std::time::Duration;

use anyhow::Result;
use sidestep_lab::{Fault, Mode, Pair, PairPlan, Program::RouteServer};

use super::{Trial, nothing};

/// As `systemctl restart` does.
fn restart(trial: Trial, site: u8) -> Result<()> {
    lose(trial, Fault::Terminated(RouteServer(site)), Duration::ZERO)
}

/// As systemd does after a crash.
fn kill(trial: Trial, site: u8) -> Result<()> {
    lose(trial, Fault::Killed(RouteServer(site)), Duration::from_secs(1))
}

fn lose(trial: Trial, fault: Fault, time: Duration) -> Result<()> {
    trial.run(nothing, |net, streams| {
        net.inject(fault)?;
        streams.run_for(time)?;
        streams.start_recovery();
        net.repair(fault)
    })
}

in_each_mode!(the_dfs_server_restarts, by default single_active);
fn the_dfs_server_restarts(trial: Trial) -> Result<()> {
    restart(trial, 1)
}

in_each_mode!(the_dfs_server_is_killed, by default all_active);
fn the_dfs_server_is_killed(trial: Trial) -> Result<()> {
    kill(trial, 1)
}

in_each_mode!(variant the_backups_server_restarts);
fn the_backups_server_restarts(trial: Trial) -> Result<()> {
    restart(trial, 2)
}

in_each_mode!(the_remote_server_restarts, by default port_active);
fn the_remote_server_restarts(trial: Trial) -> Result<()> {
    restart(trial, 3)
}

in_each_mode!(the_remote_server_is_killed, by default single_active);
fn the_remote_server_is_killed(trial: Trial) -> Result<()> {
    kill(trial, 3)
}

/// The PE reroutes until its stale routes are swept, which takes longer than other requests may.
#[apply(live_test)]
fn a_drain_just_after_a_restart_waits_for_the_handover() -> Result<()> {
    let mut net = Pair::start(crate::binary(), PairPlan::new(Mode::SingleActive))?;
    net.inject(Fault::Terminated(RouteServer(1)))?;
    net.repair(Fault::Terminated(RouteServer(1)))?;
    net.converge()?;
    net.inject(Fault::Drained(1))?;
    let roles = net.pe(1)?.show("segments")?.into_iter().map(|row| row["role"].clone());
    assert_eq!(Vec::from_iter(roles), ["down", "down"]);
    Ok(())
}
