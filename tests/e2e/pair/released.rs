//! A pair in the middle of an upgrade: one site still runs the last release.

use std::env;

use anyhow::{Context, Result, ensure};
use sidestep_lab::{Direction, Fault, Kind, Mode, Outcome, Transport};

use super::{Trial, fail_over};

fn cut_a_link_with_the_release_at(mut trial: Trial, site: u8) -> Result<()> {
    let released = env::var_os("SIDESTEP_RELEASED").context("run scripts/test-pair")?;
    trial.plan.other_binary = Some((site, released.into()));
    // These are the release's own figures, for the cut and for the hand-back alike.
    let is_all_active = trial.plan.mode == Mode::AllActive;
    let limits = move |stream: &Outcome| match (stream.kind, stream.direction) {
        (Kind::KnownUnicast, Direction::ToCustomer) if is_all_active => [0, 60],
        _ => [60, 60],
    };
    // The network has converged, so each PE protects the other.
    trial.on(Transport::Srv6).run(limits, |net, streams| {
        ensure!(net.bfd_sessions(site)?.is_none(), "SIDESTEP_RELEASED has BFD, so it is too new");
        fail_over(net, streams, Fault::CustomerLink(1))
    })
}

in_each_mode!(
    #[ignore = "needs a build of the last release: run scripts/test-pair"]
    the_df_runs_the_release
);
fn the_df_runs_the_release(trial: Trial) -> Result<()> {
    cut_a_link_with_the_release_at(trial, 1)
}

in_each_mode!(
    #[ignore = "needs a build of the last release: run scripts/test-pair"]
    the_backup_runs_the_release
);
fn the_backup_runs_the_release(trial: Trial) -> Result<()> {
    cut_a_link_with_the_release_at(trial, 2)
}
