//! The control thread's side of a border: it puts each label that is swapped in the workers' tables.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem::take,
    net::IpAddr,
    sync::mpsc,
};

use sidestep_dataplane::tables::{DestinationId, Meaning, Writer};
use tokio::sync::{oneshot, watch};

use super::allocator::Target;
use crate::{
    config::{self, Config},
    encap::Encap,
};

/// New and freed labels, and whom to tell once the workers have them.
pub(super) type Request = (Vec<(u32, Option<Target>)>, oneshot::Sender<()>);

/// The session with one side's route server.
#[derive(Clone, Default)]
pub(crate) struct Link {
    pub is_connected: bool,
    pub is_synced: bool,
    /// How many of its routes have crossed to the other side.
    pub passed: usize,
    pub last_loss: Option<String>,
}

pub(crate) struct Swaps {
    requests: mpsc::Receiver<Request>,
    /// The inside, then the outside.
    pub links: watch::Receiver<[Link; 2]>,
    /// The next hops that BFD has lost.
    failed: watch::Sender<BTreeSet<IpAddr>>,
    installed: BTreeMap<u32, (Target, DestinationId)>,
    /// The oldest is used first, since a worker may still hold the newest.
    free_ids: VecDeque<DestinationId>,
    must_install_all: bool,
    has_other_targets: bool,
}

impl Swaps {
    pub(super) fn new(
        requests: mpsc::Receiver<Request>,
        links: watch::Receiver<[Link; 2]>,
        failed: watch::Sender<BTreeSet<IpAddr>>,
    ) -> Self {
        let (installed, free_ids) = Default::default();
        Self {
            requests,
            links,
            failed,
            installed,
            free_ids,
            must_install_all: false,
            has_other_targets: false,
        }
    }

    pub fn set_failed(&self, next_hop: IpAddr, has_failed: bool) {
        self.failed.send_if_modified(|failed| {
            if has_failed { failed.insert(next_hop) } else { failed.remove(&next_hop) }
        });
    }

    /// Call it when the writer has started over. Nothing may be published before `install`.
    pub fn mark_all(&mut self) {
        self.must_install_all = true;
    }

    /// Writes what has changed. Returns whom to tell, once that has been published.
    pub fn install(&mut self, writer: &mut Writer, config: &Config) -> Vec<oneshot::Sender<()>> {
        let add = |writer: &mut Writer, label, (target, id): (Target, DestinationId)| {
            let framing = config::framing(config, target.transport);
            writer.set_paths(id, &[Encap::mpls(target.next_hop, target.label).framed(framing)]);
            writer.add_label(label, Meaning::Swap(id), framing);
        };
        if take(&mut self.must_install_all) {
            self.installed.iter().for_each(|(&label, &swap)| add(writer, label, swap));
        }
        let mut waiting = Vec::new();
        for (changes, done) in self.requests.try_iter() {
            for (label, target) in changes {
                if let Some((_, id)) = self.installed.remove(&label) {
                    writer.remove_label(label);
                    writer.set_paths(id, &[]);
                    self.free_ids.push_back(id);
                }
                if let Some(target) = target {
                    let never_used = DestinationId(self.installed.len() as u32);
                    let swap = (target, self.free_ids.pop_front().unwrap_or(never_used));
                    self.installed.insert(label, swap);
                    add(writer, label, swap);
                }
            }
            self.has_other_targets = true;
            waiting.push(done);
        }
        waiting
    }

    /// Returns the next hops that frames are sent to, if they may have changed since the last call.
    pub fn take_next_hops(&mut self) -> Option<BTreeSet<IpAddr>> {
        take(&mut self.has_other_targets)
            .then(|| self.iter().map(|(_, target)| target.next_hop).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, Target)> {
        self.installed.iter().map(|(&label, &(target, _))| (label, target))
    }
}
