//! BFD beside each BGP session (RFC 5882), on a thread that does no work on routes.
//!
//! A BFD session begins with its neighbour's first BGP session, whose addresses it takes, and
//! outlasts it. `monitor` runs one session over the UDP ports of `sockets`.

mod monitor;
mod sockets;

use std::{
    future::pending,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sidestep_dataplane::{links::bfd::Timing, wire::bfd::State};
use tokio::{
    runtime::{Builder, Runtime},
    sync::{mpsc, oneshot, watch},
};

use crate::{Error, sys::cannot_start};

/// The BFD thread.
pub(super) struct Bfd {
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    timing: Timing,
    stopping: watch::Sender<bool>,
}

/// A neighbour's handle to its BFD session.
pub(super) struct Client {
    commands: mpsc::UnboundedSender<Command>,
    status: watch::Receiver<Option<BfdStatus>>,
}

enum Command {
    /// A BGP session has been established between these addresses.
    Watch {
        local: SocketAddr,
        remote: SocketAddr,
        alarm: oneshot::Sender<()>,
    },
    Stop,
}

/// Tells one BGP session that its path has failed.
#[derive(Default)]
pub(super) struct Alarm(Option<oneshot::Receiver<()>>);

/// A BFD session, as an operator sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BfdStatus {
    pub address: IpAddr,
    pub state: State,
    /// How often it has failed after being up.
    pub flaps: u64,
    pub transmit_interval: Duration,
    /// `None` while the neighbour is silent.
    pub detection_time: Option<Duration>,
}

impl Bfd {
    pub fn start(timing: Timing, stopping: &watch::Sender<bool>) -> Result<Self, Error> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("bfd").enable_all().build();
        Ok(Self {
            runtime: Some(runtime.map_err(cannot_start)?),
            timing,
            stopping: stopping.clone(),
        })
    }

    pub fn add_client(&self) -> Client {
        let ((commands, inbox), (report, status)) =
            (mpsc::unbounded_channel(), watch::channel(None));
        if let Some(runtime) = &self.runtime {
            runtime.spawn(monitor::run(self.timing, inbox, report, self.stopping.subscribe()));
        }
        Client { commands, status }
    }
}

/// A runtime cannot be dropped within another's task, except in this way.
impl Drop for Bfd {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Client {
    /// Watches the path of a BGP session that has just been established.
    pub fn watch(&self, local: SocketAddr, remote: SocketAddr) -> Alarm {
        let (alarm, failure) = oneshot::channel();
        let _ = self.commands.send(Command::Watch { local, remote, alarm });
        Alarm(Some(failure))
    }

    /// Ends the session with AdminDown, which the neighbour does not take for a failure.
    pub fn stop(&self) {
        let _ = self.commands.send(Command::Stop);
    }

    /// Returns `None` before the first BGP session, and if BFD's ports cannot be had.
    pub fn status(&self) -> Option<BfdStatus> {
        *self.status.borrow()
    }
}

impl Alarm {
    /// Returns only if the path fails. Cancelling it loses nothing.
    pub async fn failure(&mut self) {
        if let Some(failure) = &mut self.0 {
            let has_failed = failure.await.is_ok();
            self.0 = None;
            if has_failed {
                return;
            }
        }
        pending().await
    }
}
