//! The control thread's state and its turn. No other thread writes the workers' tables.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use sidestep_dataplane::{
    channel::mailbox::{Message, Report},
    doorbell::Doorbell,
    links::LinkSet,
    runtime::{Options, Runtime, Settings},
    tables::Writer,
    wire::Mac,
};

use super::{drain, mode::ControlMode};
use crate::{
    Error,
    border::{self, Swaps},
    config::{Config, Port, Role},
    event::{Event, MAX_BATCH, PortState},
    evpn::Time,
    fib,
    underlay::{Underlay, bfd},
};

pub(crate) struct Pe {
    pub config: Arc<Config>,
    pub runtime: Runtime,
    pub writer: Writer,
    pub mode: ControlMode,
    /// `None` unless this node is a border.
    pub border: Option<Swaps>,
    pub underlay: Underlay,
    pub bfd: bfd::Sessions,
    pub statements_sent: u8,
    pub port_macs: Vec<Mac>,
    /// Each port's count of missed packets when the counters were last cleared.
    pub missed_before: Vec<u64>,
    /// This field and the next three hold what `mode` was last told, so that it hears only of
    /// changes.
    pub links: LinkSet,
    without_partner: LinkSet,
    pub next_hops_are_silent: bool,
    pub unrouted: BTreeSet<IpAddr>,
    /// The runtime of the gRPC thread.
    pub io: tokio::runtime::Runtime,
}

impl Pe {
    /// Starts the data plane, and returns once the workers forward.
    pub fn start(config: Config, doorbell: Arc<Doorbell>) -> Result<Self, Error> {
        let config = Arc::new(config);
        let mut writer = fib::writer(&config);
        let settings = Settings {
            workers: config.dpdk.workers.clone(),
            poll: config.dpdk.poll,
            hugepages: config.dpdk.hugepages,
            ports: config.ports.iter().map(|port| port.settings.clone()).collect(),
        };
        let mut options = Options::default();
        options.eal_args.clone_from(&config.dpdk.eal_args);
        options.flow_control = ports_where(&config, |port| port.flow_control);
        let host_interface = |port: &Port| Some((port.id, port.host_interface.clone()?));
        options.host_interfaces = config.ports.iter().filter_map(host_interface).collect();
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let runtime = Runtime::start_with(&settings, &options, &mut writer, doorbell.clone())?;
        // Started after the workers, so that its thread keeps off their CPUs.
        let io = crate::sys::io_runtime()?;

        let port_macs: Vec<Mac> = runtime.ports.iter().map(|device| device.mac()).collect();
        fib::fill(&mut writer, &config, &port_macs);
        let now = Time::now();
        let mut pe = Self {
            underlay: Underlay::start(&config, &port_macs, doorbell.clone(), now.monotonic)?,
            border: config
                .border
                .clone()
                .map(|border| border::start(io.handle(), border, doorbell.clone())),
            mode: ControlMode::new(&config, io.handle(), doorbell, now),
            bfd: bfd::Sessions::new(),
            statements_sent: 0,
            missed_before: Vec::new(),
            links: LinkSet::default(),
            without_partner: LinkSet::default(),
            next_hops_are_silent: false,
            unrouted: BTreeSet::new(),
            config,
            runtime,
            writer,
            port_macs,
            io,
        };
        if drain::marker(&pe.config).exists() {
            tracing::warn!("this PE is still drained: `sidestep undrain` puts it in service");
            pe.mode.handle(Event::Drain(true), now);
        }
        pe.guard_segments();
        pe.turn(now);
        Ok(pe)
    }

    /// Handles one batch of whatever is waiting. Returns the time by which it must be called again.
    pub fn turn(&mut self, time: Time) -> Instant {
        let now = time.monotonic;
        let fence = self.follow_pauses(time);
        self.follow_links(time);
        self.follow_bfd(time);
        self.take_statements(time);
        self.follow_lacp_partners(time);
        let mut is_behind = self.take_reports(time) | self.mode.take_session_events(time);
        is_behind |= self.follow_underlay(time);
        let installed =
            self.border.as_mut().map(|swaps| swaps.install(&mut self.writer, &self.config));
        self.mode.settle(&mut self.writer, &self.config, time);
        installed.into_iter().flatten().for_each(|relay| _ = relay.send(()));
        self.signal_port_states();
        fence.into_iter().for_each(|raised| self.runtime.links.fence.lower(raised));
        is_behind |= self.speak(now) && self.track_pes(time);

        let probes_left = self.send_to_customers();

        let retry = (self.writer.reclaim() || probes_left).then(|| now + Duration::from_millis(5));
        let timers =
            [is_behind.then_some(now), retry, self.mode.next_timer(), self.underlay.next_timer()];
        timers.into_iter().flatten().fold(now + Duration::from_secs(1), Instant::min)
    }

    /// Takes the customers' links down first, while the workers can still reroute frames for them.
    /// Only then are our routes withdrawn.
    pub fn stop(mut self) {
        let access = ports_where(&self.config, |port| port.role == Role::Access);
        self.runtime.take_links_down(access);
        // The peers then need not wait to see whether we have ended.
        let now = Time::now();
        for port in self.config.ports.iter().filter(|port| access.is_up(port.id)) {
            self.mode.handle(Event::Link { port: port.id, up: false }, now);
        }
        self.mode.settle(&mut self.writer, &self.config, now);
        self.speak(now.monotonic);
        self.mode.stop();
    }

    /// Sends the frames that teach the customers' switches, and the ARP and ND probes. Returns true
    /// if some are left.
    fn send_to_customers(&mut self) -> bool {
        let Some((engine, worker)) = self.mode.engine_mut().zip(self.runtime.workers.first())
        else {
            return false;
        };
        engine.teach(|circuit, by_peer, frame| worker.mailbox.deliver(circuit, by_peer, frame))
            | engine.send_probes(|port, frame| worker.mailbox.send(port, frame), &self.port_macs)
    }

    /// Logs link changes and tells `mode` of them. The workers have begun to reroute before this
    /// runs.
    fn follow_links(&mut self, now: Time) {
        let links = self.runtime.links.attached();
        let before = std::mem::replace(&mut self.links, links);
        for port in &self.config.ports {
            let (name, up) = (&port.settings.name, links.is_up(port.id));
            match (before.is_up(port.id), up) {
                (false, true) => {
                    tracing::info!(event = "link", port = name, "link up");
                    self.underlay.next_hops.link_came_up(port.id, now.monotonic);
                }
                (true, false) => {
                    tracing::warn!(event = "link", port = name, "link down");
                    let backup = |id| self.writer.egress(id).and_then(|(_, backup)| backup);
                    let circuits = self
                        .config
                        .circuits_on(port.id)
                        .filter_map(|circuit| backup(circuit.id))
                        .count();
                    if circuits > 0 {
                        tracing::info!(
                            event = "reroute",
                            port = name,
                            circuits,
                            "rerouting to the peer"
                        );
                    }
                }
                _ => continue,
            }
            self.mode.handle(Event::Link { port: port.id, up }, now);
        }
    }

    fn follow_lacp_partners(&mut self, now: Time) {
        let missing = self.runtime.links.without_partner();
        let before = std::mem::replace(&mut self.without_partner, missing);
        for port in self.config.ports.iter().filter(|port| port.lacp_fallback).map(|port| port.id) {
            if missing.is_up(port) != before.is_up(port) {
                self.mode.handle(Event::LacpPartner { port, is_missing: missing.is_up(port) }, now);
            }
        }
    }

    /// Tells each customer whether to use its link, by LACP where possible. A customer without LACP
    /// can be told only by taking the link down, which we do only if its frames could go nowhere.
    fn signal_port_states(&self) {
        let (config, mode, links) = (&self.config, &self.mode, &self.runtime.links);
        let speaks_lacp = |port: &Port| port.settings.link.lacp.is_some() && !port.lacp_fallback;
        links.signal(
            ports_where(config, |port| mode.port_state(port.id) == PortState::Active),
            ports_where(config, |port| {
                !speaks_lacp(port) && mode.port_state(port.id) == PortState::Isolated
            }),
        );
        // `mode` must have heard that the partner is missing before its answer means anything.
        let is_without_partner =
            |port: &Port| port.lacp_fallback && self.without_partner.is_up(port.id);
        links.allow_fallback(ports_where(config, |port| {
            is_without_partner(port) && mode.may_fall_back(port.id)
        }));
    }

    /// Takes a batch of each worker's reports. Returns true if more may be waiting.
    fn take_reports(&mut self, now: Time) -> bool {
        let mut taken = 0;
        for worker in &self.runtime.workers {
            for report in std::iter::from_fn(|| worker.mailbox.take()).take(MAX_BATCH) {
                taken += 1;
                if let Message::Report(Report::Neighbor { port, address, mac }) = report {
                    self.underlay.next_hops.confirm(
                        (port, address.to_canonical()),
                        mac,
                        now.monotonic,
                    );
                } else if let Message::Unresolved(port, address) = report {
                    self.underlay
                        .kernel
                        .iter()
                        .for_each(|kernel| kernel.resolve(port, address.to_canonical()));
                } else if let Some(event) = Event::reported(report) {
                    self.mode.handle(event, now);
                }
            }
        }
        taken >= MAX_BATCH
    }
}

fn ports_where(config: &Config, holds: impl Fn(&Port) -> bool) -> LinkSet {
    config.ports.iter().filter(|port| holds(port)).map(|port| port.id).collect()
}
