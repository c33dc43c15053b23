//! The server's side towards the network: iBGP for l2vpn evpn, with configured neighbours.

mod connection;
mod neighbors;
mod tcp;
mod update;

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use rustbgpd_fsm::SessionState;
use tokio::{
    net::TcpListener,
    select,
    sync::watch,
    task::JoinHandle,
    time::{sleep, timeout},
};

pub(super) use self::neighbors::BgpPeers;
use super::{
    hub::Hub,
    rib::{Rib, Role},
};
use crate::{bgp::LimitedLog, config, proto::management as proto};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(16);
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Which side opened a connection. A neighbour can have one of each until the collision is
/// resolved.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Inbound,
    Outbound,
}

pub(super) struct BgpPeer {
    /// The config that it was created with. A reload can change `route_limit`, so the current one
    /// is in `status`.
    config: config::BgpPeerConfig,
    status: watch::Sender<Status>,
}

#[derive(Default)]
struct Status {
    /// How many TCP connections it has.
    connections: usize,
    /// The direction and state of the connection that has passed OPEN and lost no collision.
    chosen: Option<(Direction, SessionState)>,
    /// Set when the neighbour exceeds its route limit.
    refused_until: Option<Instant>,
    /// Why the latest session or attempt ended.
    reason: Option<String>,
    route_limit: usize,
    /// Set to a Cease subcode when a reload removes or replaces the neighbour.
    dismissal: Option<u8>,
}

impl Status {
    fn is_established(&self) -> bool {
        matches!(self.chosen, Some((_, SessionState::Established)))
    }

    fn is_refused(&self) -> bool {
        self.refused_until.is_some_and(|until| Instant::now() < until)
    }
}

impl BgpPeer {
    async fn dismissal(&self) -> Option<u8> {
        self.status.subscribe().wait_for(|status| status.dismissal.is_some()).await.ok()?.dismissal
    }

    fn role(&self) -> Role {
        if self.config.reflector_client { Role::ReflectorClient } else { Role::NonClient }
    }

    /// Records why a session ended, and logs that unless it is the same reason as last time.
    fn report(&self, reason: String) {
        self.status.send_modify(|status| {
            if status.reason.as_ref() != Some(&reason) {
                tracing::warn!(event = "peer", "neighbour {}: {reason}", self.config.address);
            }
            status.reason = Some(reason);
        });
    }

    pub fn row(&self, rib: &Rib) -> proto::Peer {
        let (status, address) = (self.status.borrow(), self.config.address);
        let state = match status.chosen {
            Some((_, state)) => state,
            None if status.connections > 0 => SessionState::OpenSent,
            None if status.is_refused() => SessionState::Idle,
            None => SessionState::Active,
        };
        let peer =
            rib.peers().find(|peer| peer.source.role != Role::Pe && peer.source.address == address);
        proto::Peer {
            address: address.to_string(),
            name: peer.map(|peer| peer.name.clone()),
            kind: if self.config.reflector_client { "bgp-client" } else { "bgp" }.into(),
            state: state.as_str().replace('_', "-"),
            received: peer.map_or(0, |peer| peer.received as u64),
            sent: peer.map_or(0, |peer| peer.sent as u64),
            reason: status.reason.clone(),
        }
    }
}

async fn accept(listener: Arc<TcpListener>, hub: Arc<Hub>, neighbors: Arc<BgpPeers>) {
    let mut tasks = HashMap::<IpAddr, JoinHandle<()>>::new();
    let mut warnings = LimitedLog::default();
    loop {
        let (stream, from) = match listener.accept().await {
            Ok((stream, from)) => (stream, from.ip().to_canonical()),
            Err(error) => {
                warnings.warn(format_args!("cannot accept a BGP connection: {error}"));
                sleep(FIRST_RETRY).await;
                continue;
            }
        };
        let Some(neighbor) = neighbors.at(from) else {
            warnings.warn(format_args!("{from} is refused: it is no [[bgp.neighbor]]"));
            continue;
        };
        // An established session survives a new connection (RFC 4271 §6.8). An earlier inbound one
        // that is not established is replaced.
        if neighbor.status.borrow().is_established() || neighbor.status.borrow().is_refused() {
            continue;
        }
        if let Some(older) = tasks.remove(&from) {
            older.abort();
            let _ = older.await;
        }
        let connection = connection::run(hub.clone(), neighbor.clone(), stream, Direction::Inbound);
        tasks.insert(from, tokio::spawn(connection));
    }
}

async fn dial(hub: Arc<Hub>, neighbor: Arc<BgpPeer>) {
    let (mut status, mut retry) = (neighbor.status.subscribe(), FIRST_RETRY);
    loop {
        let start = Instant::now();
        let _ = status.wait_for(|status| status.chosen.is_none()).await;
        if !status.borrow().is_refused() {
            let dialled = select! {
                biased;
                _ = neighbor.dismissal() => return,
                dialled = timeout(DIAL_TIMEOUT, tcp::connect(&neighbor.config)) => dialled,
            };
            match dialled.unwrap_or_else(|late| Err(late.into())) {
                Ok(stream) => {
                    connection::run(hub.clone(), neighbor.clone(), stream, Direction::Outbound)
                        .await;
                }
                Err(_) if status.borrow().is_established() => {}
                Err(error) => neighbor.report(format!("cannot connect: {error}")),
            }
        }
        if start.elapsed() > LAST_RETRY {
            retry = FIRST_RETRY;
        }
        sleep(retry).await;
        retry = LAST_RETRY.min(retry * 2);
    }
}
