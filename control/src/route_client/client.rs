//! The control thread's end of the route server client.

use std::{
    sync::{self, Arc},
    time::Duration,
};

use sidestep_dataplane::doorbell::Doorbell;
use tokio::{runtime::Handle, sync::mpsc, task::JoinHandle};

use super::{
    driver::{self, Command, Reporter},
    gobgp::GoBgp,
    sidestep::Sidestep,
};
use crate::{
    bgp::session::{Batch, SessionEvent},
    config::route_client::{Kind, Settings},
};

const MAX_QUEUED_EVENTS: usize = 16;
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// A handle to the session's task. Dropping it without `stop` withdraws nothing, just like a crash.
pub(crate) struct Client {
    /// Unbounded, but it stays short: the task empties it into the outbox whatever the server does.
    commands: mpsc::UnboundedSender<Command>,
    events: mpsc::Receiver<SessionEvent>,
    stopped: sync::mpsc::Receiver<()>,
    driver: JoinHandle<()>,
    /// The session's state for `show peers`, as of the last event that the control thread has
    /// taken.
    pub state: &'static str,
    pub last_loss: Option<String>,
}

impl Client {
    pub fn start(runtime: &Handle, settings: Settings, doorbell: Arc<Doorbell>) -> Self {
        let (commands, inbox) = mpsc::unbounded_channel();
        let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        let (done, stopped) = sync::mpsc::channel();
        let driver = runtime.spawn(async move {
            let reporter = Reporter { sender, doorbell };
            match settings.kind {
                Kind::GoBgp => driver::run::<GoBgp>(&settings, inbox, &reporter).await,
                Kind::Sidestep => driver::run::<Sidestep>(&settings, inbox, &reporter).await,
            }
            let _ = done.send(());
        });
        Self { commands, events, stopped, driver, state: "connecting", last_loss: None }
    }

    /// Nothing is sent or withdrawn before the first batch, which may be empty.
    pub fn send(&self, batch: Batch) {
        let _ = self.commands.send(Command::Send(batch));
    }

    pub fn try_event(&mut self) -> Option<SessionEvent> {
        let event = self.events.try_recv().ok()?;
        match &event {
            SessionEvent::Connected => self.state = "syncing",
            SessionEvent::Synced => self.state = "established",
            SessionEvent::Lost(reason) => {
                (self.state, self.last_loss) = ("connecting", Some(reason.clone()))
            }
            SessionEvent::Routes(_) | SessionEvent::Delivered(_) => {}
        }
        Some(event)
    }

    /// Withdraws all our routes, and waits up to 2 s for that to finish.
    pub fn stop(mut self) {
        self.events.close();
        let _ = self.commands.send(Command::Stop);
        if self.stopped.recv_timeout(STOP_TIMEOUT).is_err() {
            tracing::warn!("the route server is slow, and may keep some of this PE's routes");
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
