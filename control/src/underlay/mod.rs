//! The underlay: how this PE reaches the other PEs and their locators.
//!
//! `rib` joins the routes of the config with those that `kernel` follows, `next_hops` finds their
//! MACs, and `bfd` chooses what to watch. `Underlay` writes the result to the workers' tables.

pub(crate) mod bfd;
pub(crate) mod kernel;
pub(crate) mod next_hops;
pub(crate) mod rib;

use std::{collections::BTreeSet, mem::take, net::IpAddr, sync::Arc, time::Instant};

use sidestep_dataplane::{
    address::{widen, widen_prefix},
    doorbell::Doorbell,
    tables::{Host, Writer},
    wire::Mac,
};

use self::{kernel::Kernel, next_hops::NextHops, rib::Rib};
use crate::{Error, config::Config};

pub(crate) struct Underlay {
    pub rib: Rib,
    pub next_hops: NextHops,
    /// `None` unless a port has a host interface.
    pub kernel: Option<Kernel>,
    /// The writer is new, or the kernel's addresses have changed.
    is_host_outdated: bool,
    is_table_full: bool,
}

impl Underlay {
    pub fn start(
        config: &Config,
        macs: &[Mac],
        doorbell: Arc<Doorbell>,
        now: Instant,
    ) -> Result<Self, Error> {
        let (rib, next_hops) = Default::default();
        let kernel = Kernel::start(config, macs, doorbell)?;
        let mut this =
            Self { rib, next_hops, kernel, is_host_outdated: true, is_table_full: false };
        this.reconfigure(config, now);
        Ok(this)
    }

    /// Takes a config for a writer that has started over. Next hops that stay keep their MACs.
    pub fn reconfigure(&mut self, config: &Config, now: Instant) {
        self.rib.configure(config);
        self.next_hops.configure(&config.routes, now);
        if let Some(kernel) = &mut self.kernel {
            kernel.table.mark_all_routes();
        }
        self.is_host_outdated = true;
    }

    /// Takes what the kernel has reported. Returns true if more may be waiting.
    pub fn follow_kernel(&mut self, config: &Config, now: Instant) -> bool {
        let Some(kernel) = &mut self.kernel else { return false };
        let is_behind = kernel.receive();
        let changed = kernel.table.take_changed();
        self.is_host_outdated |= changed.addresses;
        for id in changed.neighbors {
            self.next_hops.follow_kernel(id, kernel.table.neighbor(id), now);
        }
        for prefix in changed.routes.into_iter().filter(|_| config.follows_kernel) {
            self.rib.set_from_kernel(prefix, kernel.table.route(prefix));
        }
        is_behind
    }

    /// Drops the stale routes that are no longer needed, and starts to resolve new next hops.
    /// `vouched` returns the addresses and SIDs of the PEs with which BFD is up.
    pub fn settle(&mut self, vouched: impl FnOnce() -> BTreeSet<IpAddr>, now: Instant) {
        self.rib.review_stale(vouched, now);
        if let Some(in_use) = self.rib.take_next_hops() {
            let known = |id| self.kernel.as_ref()?.table.neighbor(id);
            self.next_hops.keep_only(in_use, known, now);
        }
    }

    /// Writes what has changed. Returns whether any route has.
    pub fn install(&mut self, config: &Config, writer: &mut Writer) -> bool {
        if take(&mut self.is_host_outdated) {
            writer.set_host(self.host(config));
        }
        if self.next_hops.take_changed() {
            self.rib.mark_all();
            for sid in &config.sids {
                let neighbor = sid.adjacency.and_then(|id| self.next_hops.sound(id));
                writer.set_endpoint(sid.endpoint, neighbor);
            }
            writer.set_detour(self.rib.gateways().filter_map(|id| self.next_hops.sound(id)));
        }
        let changed = self.rib.take_changed();
        for &gone in changed.iter().filter(|&&prefix| self.rib.get(prefix).is_none()) {
            writer.remove_route(widen_prefix(gone));
            self.is_table_full = false;
        }
        for (prefix, route) in
            changed.iter().filter_map(|&prefix| Some((prefix, self.rib.get(prefix)?)))
        {
            let (key, usable) = (widen_prefix(prefix), self.rib.usable(prefix, &self.next_hops));
            if !writer.add_route(key, route.reach) {
                if !std::mem::replace(&mut self.is_table_full, true) {
                    tracing::warn!(
                        event = "limit",
                        "the underlay is full: {prefix} and further routes are ignored"
                    );
                }
            } else if route.carries_mpls(prefix) {
                writer.set_labelled_next_hops(key, usable);
            } else {
                writer.set_next_hops(key, usable.into_iter().map(|(neighbor, _)| neighbor));
            }
        }
        !changed.is_empty()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.rib.next_timer().into_iter().chain(self.next_hops.next_timer()).min()
    }

    fn host(&self, config: &Config) -> Host {
        let mut host = Host::default();
        let ports = config.ports.iter().filter(|port| port.host_interface.is_some());
        host.ports = ports.map(|port| port.id).collect();
        host.addresses =
            self.kernel.iter().flat_map(|kernel| kernel.table.addresses()).map(widen).collect();
        host.bfd_next_hops =
            config.routes.iter().map(|route| (route.port, widen(route.via))).collect();
        host
    }
}
