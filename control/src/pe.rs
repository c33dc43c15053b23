//! The control thread's state. It alone writes the tables.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use sidestep_dataplane::{
    doorbell::Doorbell,
    links::LinkSet,
    mailbox::Report,
    runtime::{Runtime, Settings},
    tables::{CorePort, PortId, Writer},
    wire::nd,
};

use crate::{
    Error,
    config::{Config, Role},
    fib::{self, Change},
    learning::{Learned, Learning},
    neighbors::Neighbors,
};

/// The most work of one kind in a turn, so that no kind starves another.
const BATCH: usize = 4096;

pub(crate) struct Pe {
    pub config: Arc<Config>,
    pub runtime: Runtime,
    pub writer: Writer,
    pub learning: Learning,
    neighbors: Neighbors,
    core_ports: HashMap<PortId, CorePort>,
    links: LinkSet,
    changes: Vec<Change>,
}

impl Pe {
    /// Returns once the workers forward.
    pub fn start(config: Config, doorbell: Arc<Doorbell>) -> Result<Self, Error> {
        let config = Arc::new(config);
        let mut writer = fib::writer(&config);
        let settings = Settings {
            workers: config.dpdk.workers.clone(),
            poll: config.dpdk.poll,
            hugepages: config.dpdk.hugepages,
            ports: config.ports.iter().map(|port| port.settings.clone()).collect(),
            circuits: config.circuits.len(),
            services: config.services.len(),
        };
        let runtime = Runtime::start(&settings, writer.tables(), doorbell)?;

        let mut core_ports = HashMap::new();
        for (port, device) in
            config.ports.iter().zip(&runtime.ports).filter(|(port, _)| port.role == Role::Core)
        {
            let address = port.address.map(|subnet| subnet.addr());
            let core = CorePort { mac: device.mac(), address, mtu: port.settings.mtu };
            writer.add_core_port(port.id, core);
            core_ports.insert(port.id, core);
        }
        let now = Instant::now();
        let mut pe = Self {
            learning: Learning::new(config.clone()),
            neighbors: Neighbors::new(&config.routes, now),
            changes: fib::static_changes(&config),
            links: LinkSet::default(),
            config,
            runtime,
            writer,
            core_ports,
        };
        pe.turn(now);
        Ok(pe)
    }

    /// Does a batch of whatever is waiting, and returns when to be called again at the latest.
    pub fn turn(&mut self, now: Instant) -> Instant {
        self.follow_links(now);
        let reports_left = self.take_reports(now);
        for _ in 0..BATCH {
            let Some(learned) = self.learning.age(now) else { break };
            self.install(learned);
        }
        self.discover_neighbors(now);
        fib::apply(&mut self.writer, &std::mem::take(&mut self.changes));

        let retry = self.writer.reclaim().then(|| now + Duration::from_millis(5));
        let timers = [
            reports_left.then_some(now),
            retry,
            self.learning.next_timer(),
            self.neighbors.next_timer(),
        ];
        timers.into_iter().flatten().fold(now + Duration::from_secs(1), Instant::min)
    }

    /// Workers have already acted on a change: this is only the tidying after it.
    fn follow_links(&mut self, now: Instant) {
        let (config, links) = (self.config.clone(), self.runtime.links.get());
        let before = std::mem::replace(&mut self.links, links);
        for port in config.ports.iter().filter(|port| links.is_up(port.id) != before.is_up(port.id))
        {
            if links.is_up(port.id) {
                tracing::info!(port = port.settings.name, "link up");
                self.neighbors.link_came_up(port.id, now);
                continue;
            }
            tracing::warn!(port = port.settings.name, "link down");
            // A protected circuit keeps its MACs, or nothing would be rerouted.
            for circuit in
                config.circuits.iter().filter(|circuit| circuit.attachment.port == port.id)
            {
                if circuit.backup_sid.is_none() {
                    self.learning
                        .flush(circuit.id)
                        .into_iter()
                        .for_each(|learned| self.install(learned));
                }
            }
        }
    }

    /// Tells whether any may be left.
    fn take_reports(&mut self, now: Instant) -> bool {
        let mailboxes = self.runtime.workers.iter().map(|worker| &worker.mailbox);
        let reports: Vec<Report> = mailboxes
            .flat_map(|mailbox| std::iter::from_fn(|| mailbox.take_report()).take(BATCH))
            .collect();
        for &report in &reports {
            match report {
                Report::Source { circuit, mac } => {
                    if let Some(learned) = self.learning.seen(circuit, mac, now) {
                        self.install(learned);
                    }
                }
                Report::Neighbor { port, address, mac } => {
                    self.neighbors.heard((port, address), mac, now)
                }
            }
        }
        reports.len() >= BATCH
    }

    fn install(&mut self, ((bridge, mac), entry): Learned) {
        self.changes.push(Change::Mac { bridge, mac, entry });
    }

    fn discover_neighbors(&mut self, now: Instant) {
        for (id, target) in self.neighbors.due(now) {
            if let (Some(port), Some(worker)) =
                (self.core_ports.get(&id), self.runtime.workers.first())
                && self.links.is_up(id)
            {
                let source = port
                    .address
                    .filter(|_| !target.is_unicast_link_local())
                    .unwrap_or(port.link_local());
                worker.mailbox.send(id, nd::solicitation((port.mac, source), target).as_ref());
            }
        }
        for (prefix, next_hops) in self.neighbors.take_routes() {
            self.writer.set_next_hops(prefix, next_hops);
        }
    }
}
