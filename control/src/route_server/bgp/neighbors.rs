//! The set of neighbours, which a reload changes one by one.

use std::sync::Arc;

use rustbgpd_wire::notification::cease_subcode::{OTHER_CONFIGURATION_CHANGE, PEER_DECONFIGURED};
use tokio::{net::TcpListener, sync::watch};

use super::{BgpPeer, Status, accept, dial, helper::Helper, tcp};
use crate::{
    Error, config,
    route_server::{
        bfd::{Bfd, BfdStatus},
        cannot_listen,
        hub::Hub,
    },
};

pub(in crate::route_server) struct BgpPeers {
    hub: Arc<Hub>,
    listener: Option<Arc<TcpListener>>,
    bfd: Option<Bfd>,
    /// In the config's order.
    list: watch::Sender<Vec<Arc<BgpPeer>>>,
}

impl BgpPeers {
    pub fn start(hub: &Arc<Hub>) -> Result<Arc<Self>, Error> {
        let configs = &hub.config.neighbors;
        let listen =
            |address| tcp::listen(address, configs).map_err(|why| cannot_listen(address, why));
        let listener = hub.config.bgp_listen.map(listen).transpose()?.map(Arc::new);
        let bfd = hub.config.bfd.map(|timing| Bfd::start(timing, &hub.stopping)).transpose()?;
        let this =
            Arc::new(Self { hub: hub.clone(), listener, bfd, list: watch::Sender::default() });
        hub.demand.send_modify(|demand| demand.set_neighbors(configs));
        this.list.send_replace(configs.iter().map(|config| this.add(config, None)).collect());
        if let Some(listener) = this.listener.clone() {
            tokio::spawn(accept(listener, hub.clone(), this.clone()));
        }
        Ok(this)
    }

    pub fn all(&self) -> Vec<Arc<BgpPeer>> {
        self.list.borrow().clone()
    }

    /// Returns the BFD session of each neighbour that has one, in the config's order.
    pub fn bfd_sessions(&self) -> Vec<BfdStatus> {
        self.list.borrow().iter().filter_map(|peer| peer.bfd.as_ref()?.status()).collect()
    }

    pub fn at(&self, address: config::PeerAddress) -> Option<Arc<BgpPeer>> {
        self.list.borrow().iter().find(|peer| peer.config.address == address).cloned()
    }

    /// Applies a reloaded list of neighbours, and returns a summary. After an error, nothing has
    /// changed.
    pub fn change_to(&self, configs: &[config::BgpPeerConfig]) -> Result<String, Error> {
        let before = self.all();
        if let Some(listener) = &self.listener {
            let old: Vec<_> = before.iter().map(|peer| peer.config.clone()).collect();
            tcp::change_keys(listener, &old, configs).map_err(|why| Error(why.to_string()))?;
        }
        let (mut added, mut changed, mut removed) = (0, 0, 0);
        let mut after = Vec::new();
        for config in configs {
            after.push(match self.at(config.address) {
                Some(old) if old.keeps_session_under(config) => {
                    changed += usize::from(old.set_route_limit(config.route_limit));
                    old
                }
                Some(old) => {
                    changed += 1;
                    old.dismiss(OTHER_CONFIGURATION_CHANGE);
                    self.add(config, Some(old.helper.clone()))
                }
                None => {
                    added += 1;
                    self.add(config, None)
                }
            });
        }
        for old in before {
            if configs.iter().all(|config| config.address != old.config.address) {
                removed += 1;
                old.dismiss(PEER_DECONFIGURED);
                old.helper.give_up("it is no longer configured");
                self.hub.startup.forget(old.config.address);
            }
        }
        self.list.send_replace(after);
        self.hub.demand.send_modify(|demand| demand.set_neighbors(configs));
        Ok(format!("neighbours: {added} added, {changed} changed, {removed} removed"))
    }

    /// A neighbour whose config has changed keeps its `helper`, and with that its stale routes.
    fn add(&self, config: &config::BgpPeerConfig, helper: Option<Arc<Helper>>) -> Arc<BgpPeer> {
        let status = Status { route_limit: config.route_limit, ..Status::default() };
        let neighbor = Arc::new(BgpPeer {
            config: config.clone(),
            status: watch::Sender::new(status),
            helper: helper.unwrap_or_else(|| Helper::new(self.hub.clone(), config.address)),
            bfd: self.bfd.as_ref().filter(|_| config.bfd).map(Bfd::add_client),
        });
        if !config.passive {
            tokio::spawn(dial(self.hub.clone(), neighbor.clone()));
        }
        neighbor
    }
}

impl BgpPeer {
    fn keeps_session_under(&self, config: &config::BgpPeerConfig) -> bool {
        *config == config::BgpPeerConfig { route_limit: config.route_limit, ..self.config.clone() }
    }

    /// Returns whether the limit has changed. If so, a neighbour that exceeded the old one may
    /// connect again.
    fn set_route_limit(&self, limit: usize) -> bool {
        self.status.send_if_modified(|status| {
            let is_new = std::mem::replace(&mut status.route_limit, limit) != limit;
            status.refused_until.take_if(|_| is_new);
            is_new
        })
    }

    fn dismiss(&self, subcode: u8) {
        self.bfd.iter().for_each(|client| client.stop());
        self.status.send_modify(|status| status.dismissal = Some(subcode));
    }
}
