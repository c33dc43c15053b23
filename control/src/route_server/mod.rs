//! `sidestep route-server`: one table of EVPN routes, between PEs on gRPC and BGP neighbours.
//!
//! Routes come in through `grpc` or `bgp`, are checked in `attributes`, and are stored in `rib`,
//! where `selection` picks the best path. Each peer's task then reads the changes through `hub`.
//! `startup` decides when the table counts as complete, `constraint` which routes to ask for, and
//! `bfd` watches the BGP sessions' paths.

mod attributes;
mod bfd;
mod bgp;
mod constraint;
mod grpc;
mod hub;
mod pauses;
mod rib;
mod selection;
mod startup;

use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};
use tokio::time::{sleep, timeout};

use self::{bgp::BgpPeers, hub::Hub};
pub use crate::proto::released_routes as proto;
/// For this project's own tests. Unlike those of `proto`, these messages may gain fields.
#[doc(hidden)]
pub use crate::proto::routes as latest_proto;
use crate::{
    Error,
    bgp::opaque as nlri,
    config::ServerConfig,
    sys::{cannot_start, io_runtime, notify, socket::SocketFile},
};

/// How long a closing connection waits for the neighbour to read our NOTIFICATION.
const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(1);
/// DSCP CS6, for network control (RFC 4594 §3.2).
const TRAFFIC_CLASS: i32 = 0xc0;

/// Runs a route server until SIGTERM or SIGINT. On SIGHUP it reloads its config.
pub fn run(path: &Path) -> Result<(), Error> {
    let config = ServerConfig::load(path)?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(cannot_start)?;
    let mut socket = config.socket.as_deref().map(SocketFile::claim).transpose()?;
    let runtime = io_runtime()?;
    let _context = runtime.enter();

    let hub = Arc::new(Hub::new(config));
    let neighbors = BgpPeers::start(&hub)?;
    grpc::serve_tcp(&hub)?;
    if let Some(socket) = &mut socket {
        grpc::serve_unix(socket.listen()?, &hub, neighbors.clone());
    }
    tracing::info!("serving as {}", hub.config.summary());
    notify::ready(&hub.config.summary());
    tokio::spawn(ping_watchdog(hub.clone()));
    tokio::spawn(watch_pauses(hub.clone()));
    tokio::spawn(time_startup(hub.clone()));

    for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
        match reload(path, &hub, &neighbors) {
            Ok(changes) => tracing::info!(event = "reload", "reloaded {changes}"),
            Err(error) => tracing::error!(event = "reload", "nothing is reloaded: {error}"),
        }
    }
    tracing::info!("stopping");
    notify::stopping();
    hub.stopping.send_replace(true);
    let _ = runtime.block_on(timeout(NOTIFICATION_TIMEOUT, hub.stopping.closed()));
    Ok(())
}

fn reload(path: &Path, hub: &Hub, neighbors: &BgpPeers) -> Result<String, Error> {
    let config = ServerConfig::load(path)?;
    let fixed = hub.config.fixed_keys_changed_in(&config);
    if !fixed.is_empty() {
        let (path, keys) = (path.display(), fixed.join(", "));
        return Err(Error(format!("{path}: a change of {keys} needs a restart")));
    }
    let changes = neighbors.change_to(&config.neighbors)?;
    notify::ready(&config.summary());
    Ok(changes)
}

async fn time_startup(hub: Arc<Hub>) {
    hub.startup.run(hub.config.startup_wait).await;
}

async fn watch_pauses(hub: Arc<Hub>) {
    hub.pauses.watch().await;
}

/// Pings systemd's watchdog. This task shares its thread and the table's lock with every peer's
/// task, so the pings stop if those hang.
async fn ping_watchdog(hub: Arc<Hub>) {
    let Some(interval) = notify::ping_interval() else { return };
    loop {
        drop(hub.rib());
        notify::alive();
        sleep(interval).await;
    }
}

fn cannot_listen(address: SocketAddr, error: std::io::Error) -> Error {
    Error(format!(
        "cannot listen on {address}: {error}; choose an address of this machine and a free port, \
         which below 1024 needs CAP_NET_BIND_SERVICE"
    ))
}
