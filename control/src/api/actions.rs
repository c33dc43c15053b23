//! The requests that change a running PE. Each returns what it did, or why it could not.

use std::{sync::atomic::Ordering, time::Duration};

use super::{ManagedPe, View};
use crate::{
    config::{Circuit, Role, count},
    event::Event,
    evpn::Engine,
    proto::management::{
        ClearRequest, DrainRequest, FlushRequest, ReloadRequest, SetCircuitsRequest,
    },
};

pub(super) type Outcome = Result<String, String>;

pub(super) fn set_circuits(pe: &mut dyn ManagedPe, request: SetCircuitsRequest) -> Outcome {
    let (config, SetCircuitsRequest { circuit: name, evi, up }) =
        (pe.view().config.clone(), request);
    let is_meant = |circuit: &&Circuit| {
        let its_evi = config.service(circuit.attachment.service).map(|service| service.evi);
        name.as_ref().map_or(evi.is_some(), |name| *name == circuit.name)
            && (evi.is_none() || evi == its_evi)
    };
    let circuits: Vec<&Circuit> = config.circuits.iter().filter(is_meant).collect();
    if circuits.is_empty() {
        return Err("there is no such circuit: `sidestep show circuits` lists them".into());
    }
    let state = if up { "up" } else { "shut down" };
    for circuit in &circuits {
        tracing::info!(event = "circuit", circuit = circuit.name, "{state} by the operator");
        pe.handle(Event::Shut { circuit: circuit.id, shut: !up });
    }
    Ok(format!("{} {state}", count(circuits.len(), "circuit")))
}

pub(super) fn flush(pe: &mut dyn ManagedPe, FlushRequest { port: name }: FlushRequest) -> Outcome {
    let config = pe.view().config.clone();
    let access = config.ports.iter().filter(|port| port.role == Role::Access);
    let ports: Vec<_> = access
        .filter(|port| name.as_ref().is_none_or(|name| *name == port.settings.name))
        .collect();
    if ports.is_empty() {
        return Err("there is no such access port: `sidestep show ports` lists them".into());
    }
    ports.iter().for_each(|port| pe.handle(Event::Flush(port.id)));
    Ok(format!("{} flushed", count(ports.len(), "port")))
}

pub(super) fn reload(pe: &mut dyn ManagedPe, _: ReloadRequest) -> Outcome {
    pe.reload()
}

pub(super) fn clear(pe: &mut dyn ManagedPe, request: ClearRequest) -> Outcome {
    if request.counters {
        pe.clear_counters();
    }
    if request.macs {
        pe.view().config.clone().ports.iter().for_each(|port| pe.handle(Event::ClearMacs(port.id)));
    }
    if request.duplicates {
        pe.handle(Event::ReleaseDuplicates);
    }
    Ok("cleared".into())
}

pub(super) fn has_cleared(pe: &View) -> bool {
    pe.runtime.workers.iter().all(|worker| worker.mailbox.uncleared.load(Ordering::Acquire) == 0)
}

pub(super) fn drain(pe: &mut dyn ManagedPe, request: DrainRequest) -> Outcome {
    pe.drain(request.drained, request.force)
}

pub(super) fn handover_delay(pe: &View) -> Duration {
    pe.engine.map(Engine::handover_delay).unwrap_or_default()
}

pub(super) fn has_handed_over(pe: &View) -> bool {
    pe.engine.is_none_or(Engine::has_handed_over)
}
