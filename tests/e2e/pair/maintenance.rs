//! What an operator does on purpose.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_lab::{
    Fault,
    Program::{Pe, RouteServer},
    Service,
};

use super::{Trial, at_most, nothing, wait_for_takeover};

in_each_mode!(a_site_is_drained_and_upgraded, by default port_active);
/// The steps of docs/deployment.md.
fn a_site_is_drained_and_upgraded(trial: Trial) -> Result<()> {
    trial.run(at_most(60), |net, streams| {
        net.inject(Fault::Drained(1))?;
        wait_for_takeover(net, streams)?;
        net.inject(Fault::Terminated(Pe(1)))?;
        net.inject(Fault::Terminated(RouteServer(1)))?;
        net.repair(Fault::Terminated(RouteServer(1)))?;
        net.repair(Fault::Terminated(Pe(1)))?;
        streams.start_recovery();
        net.repair(Fault::Drained(1))
    })
}

in_each_mode!(every_pe_reloads, by default all_active);
fn every_pe_reloads(trial: Trial) -> Result<()> {
    let transport = trial.fabric.transport_key(Service::Bridge);
    let more = format!(
        "[[bridge]]\n{transport}evi = '1-50'\ncircuit = [{{ port = 'ce', vlan = '1-50' }}]"
    );
    trial.run(nothing, |net, streams| {
        for pe in 1..=3 {
            let answer = net.reload(pe, &more)?;
            ensure!(answer.starts_with("50 services added"), "{answer}");
        }
        net.pe(1)?.wait_for_row("circuits", json!({"name": "ce.50", "protected": true}))?;
        streams.run_for(Duration::from_millis(200))?;
        streams.start_recovery();
        (1..=3).try_for_each(|pe| net.reload(pe, "").map(drop))
    })
}
