//! Applying a changed config file to a running PE.

use std::sync::Arc;

use super::pe::Pe;
use crate::{border::Swaps, config::Config, evpn::Time, fib, sys::notify};

/// Returns what has changed, or why nothing has.
pub(super) fn reload(pe: &mut Pe) -> Result<String, String> {
    // A reload takes about a second for each million routes, which could trip systemd's watchdog.
    let outcome = notify::with_longer_watchdog(|| try_reload(pe));
    let outcome = outcome.map_err(|error| format!("{error}; nothing was changed"));
    match &outcome {
        Ok(difference) => tracing::info!(event = "reload", "reloaded: {difference}"),
        Err(error) => tracing::error!(event = "reload", "not reloaded: {error}"),
    }
    outcome
}

fn try_reload(pe: &mut Pe) -> Result<String, String> {
    let running = pe.config.clone();
    let written = Config::load(&running.path).map_err(|error| error.to_string())?;
    let config = Arc::new(written.inheriting_ids_of(&running)?);

    let warned = running.warnings();
    let new_warnings = config.warnings().into_iter().filter(|warning| !warned.contains(warning));
    new_warnings.for_each(|warning| tracing::warn!("{warning}"));

    // A new circuit or service may get an ID that a removed one once had, with its old counts.
    for counters in pe.runtime.workers.iter().map(|worker| &worker.counters) {
        let circuits =
            config.circuits.iter().filter(|circuit| running.circuit(circuit.id).is_none());
        circuits.for_each(|circuit| counters.circuit(circuit.id).clear());
        let services =
            config.services.iter().filter(|service| running.service(service.id).is_none());
        services.for_each(|service| counters.service(service.id).clear());
        let sids = config.sids.iter().map(|sid| sid.endpoint);
        let sids = sids.filter(|&new| running.sids.iter().all(|old| old.endpoint != new));
        sids.for_each(|sid| counters.endpoint(sid.function).clear());
    }
    // Workers see none of this until the turn publishes it, all at once.
    let now = Time::now();
    pe.writer.start_over(fib::writer(&config));
    fib::fill(&mut pe.writer, &config, &pe.port_macs);
    pe.underlay.reconfigure(&config, now.monotonic);
    let macs = pe.writer.macs().into_iter().map(|(bridge, mac, _)| (bridge, mac)).collect();
    pe.mode.reconfigure(&config, macs);
    pe.config = config;
    pe.bfd.is_outdated = true;
    pe.border.iter_mut().for_each(Swaps::mark_all);
    pe.guard_segments();
    pe.turn(now);
    Ok(pe.config.difference(&running))
}
