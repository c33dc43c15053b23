//! A PE without EVPN, whose remote SIDs are all written in its config.

use std::{collections::HashMap, sync::Arc, time::Instant};

use sidestep_dataplane::tables::{DestinationId, Gate, MacEntry};

use crate::{
    config::{Circuit, Config},
    fib::{Change, Egress},
    learning::{Learned, Learning},
    plane::{BATCH, Event},
};

pub(crate) struct Written {
    config: Arc<Config>,
    pub learning: Learning,
    changes: Vec<Change>,
}

impl Written {
    pub fn new(config: Arc<Config>) -> Self {
        Self { learning: Learning::new(config.clone()), changes: written_changes(&config), config }
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        let config = self.config.clone();
        match event {
            Event::Link { port, up: false } => {
                config.circuits_on(port).for_each(|it| self.fail(it))
            }
            Event::Seen { circuit, mac } => {
                self.changes.extend(self.learning.seen(circuit, mac, now).map(install));
            }
            Event::Shut { circuit, shut } => {
                let Some(circuit) = config.circuit(circuit) else { return };
                self.changes.push(egress(circuit, if shut { Gate::Shut } else { circuit.gate }));
                if shut {
                    self.fail(circuit);
                }
            }
            Event::Flush(port) => config.circuits_on(port).for_each(|it| self.flush(it)),
            Event::Link { .. } | Event::Bypassed(_) | Event::Snooped { .. } | Event::Ring(..) => {}
        }
    }

    /// A protected circuit keeps its MACs, or nothing would be rerouted.
    fn fail(&mut self, circuit: &Circuit) {
        if circuit.backup_sid.is_none() {
            self.flush(circuit);
        }
    }

    fn flush(&mut self, circuit: &Circuit) {
        self.changes.extend(self.learning.flush(circuit.id).into_iter().map(install));
    }

    pub fn settle(&mut self, now: Instant) -> Vec<Change> {
        let aged = std::iter::from_fn(|| self.learning.age(now));
        self.changes.extend(aged.take(BATCH).map(install));
        std::mem::take(&mut self.changes)
    }
}

fn install(((bridge, mac), entry): Learned) -> Change {
    Change::Mac { bridge, mac, entry }
}

fn egress(circuit: &Circuit, gate: Gate) -> Change {
    Change::Circuit {
        id: circuit.id,
        egress: Egress { gate, backup: circuit.backup_sid, peer: None },
    }
}

/// Everything that a config without EVPN writes down.
fn written_changes(config: &Config) -> Vec<Change> {
    let mut changes = Vec::new();
    for circuit in &config.circuits {
        let (id, bridge) = (circuit.id, circuit.attachment.service);
        changes.push(egress(circuit, circuit.gate));
        changes.push(Change::Destination {
            id: circuit.attachment.remote,
            sids: circuit.remote_sids.clone(),
        });
        let entry = Some(MacEntry::Local { circuit: id, watched: false });
        changes.extend(circuit.macs.iter().map(|&mac| Change::Mac { bridge, mac, entry }));
    }
    // The circuits have the first destinations.
    let mut destinations = HashMap::new();
    for service in &config.services {
        for &(mac, sid) in service.bridge().into_iter().flat_map(|bridge| &bridge.remote_macs) {
            let next = DestinationId((config.circuits.len() + destinations.len()) as u32);
            let id = *destinations.entry(sid).or_insert_with(|| {
                changes.push(Change::Destination { id: next, sids: vec![sid] });
                next
            });
            changes.push(Change::Mac {
                bridge: service.id,
                mac,
                entry: Some(MacEntry::Remote(id)),
            });
        }
    }
    changes
}
