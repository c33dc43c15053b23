//! The route table behind its lock, as the tasks of all PEs and BGP neighbours share it.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::{sync::watch, task::yield_now};

use super::{
    attributes::Attributes,
    nlri::Nlri,
    pauses::Pauses,
    rib::{Changes, Group, Rib, Role, Source},
};
use crate::{bgp::LimitedLog, config::ServerConfig};

/// How many routes a task reads or sweeps before it yields to the others.
const AT_ONCE: u16 = 2000;

pub(super) struct Hub {
    /// The config at start-up. A reload changes only `bgp::BgpPeers`.
    pub config: ServerConfig,
    /// Set when the server stops. The process then waits briefly for all subscribers to end.
    pub stopping: watch::Sender<bool>,
    pub pauses: Pauses,
    /// Never locked across an await.
    rib: Mutex<Rib>,
    changed: watch::Sender<()>,
}

impl Hub {
    pub fn new(config: ServerConfig) -> Self {
        let (stopping, changed) = (watch::Sender::new(false), watch::Sender::new(()));
        Self { config, stopping, pauses: Pauses::new(), rib: Mutex::default(), changed }
    }

    pub fn rib(&self) -> MutexGuard<'_, Rib> {
        self.rib.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Rib) -> T) -> T {
        let result = edit(&mut self.rib());
        self.changed.send_replace(());
        result
    }

    pub fn join(self: &Arc<Self>, name: &str, role: Role, address: IpAddr, id: Ipv4Addr) -> Member {
        Member { source: self.rib().join(name, role, address, id), hub: self.clone() }
    }
}

/// A PE's or a BGP neighbour's access to the table. Dropping it withdraws that peer's routes.
pub(super) struct Member {
    pub source: Source,
    pub hub: Arc<Hub>,
}

impl Member {
    /// Stores routes from this peer, or withdraws them if they have no usable attributes. Returns
    /// how many routes the peer now has.
    pub fn learn(
        &self,
        nlris: Vec<Nlri>,
        attributes: Result<Option<Attributes>, String>,
        warnings: &mut LimitedLog,
    ) -> usize {
        let attributes = attributes.unwrap_or_else(|reason| {
            let from = self.source.address;
            warnings.warn(format_args!("routes from {from} are treated as withdrawn: {reason}"));
            None
        });
        let group = Group { attributes: attributes.map(Arc::new), nlris };
        self.hub.edit(|rib| rib.learn(self.source.id, &group))
    }

    /// Waits until there are changes to send to this peer. Cancelling it loses nothing.
    pub async fn changes(&self) -> Changes {
        let mut changed = self.hub.changed.subscribe();
        loop {
            let changes = self.hub.rib().read(self.source.id, AT_ONCE.into());
            match changes {
                Some(changes) if changes.synced || !changes.groups.is_empty() => return changes,
                Some(_) => yield_now().await,
                None => _ = changed.changed().await,
            }
        }
    }

    /// Returns whether the same PE has connected again, and has begun to send its routes.
    pub fn has_successor(&self) -> bool {
        self.hub.rib().peers().any(|peer| peer.source.succeeds(&self.source) && peer.received > 0)
    }

    pub async fn until_succeeded(&self) {
        let mut changed = self.hub.changed.subscribe();
        while !self.has_successor() {
            _ = changed.changed().await;
        }
    }

    pub fn refresh(&self) {
        self.hub.edit(|rib| rib.rewind(self.source.id));
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // A stopping server withdraws nothing, so that the PEs keep forwarding by the routes that
        // they have.
        if *self.hub.stopping.borrow() {
            return;
        }
        let (hub, id, step) = (self.hub.clone(), self.source.id, u32::from(AT_ONCE));
        hub.edit(|rib| rib.leave(id));
        tokio::spawn(async move {
            let mut start = 0;
            while hub.edit(|rib| rib.sweep(id, start..start + step)) {
                start += step;
                yield_now().await;
            }
        });
    }
}
