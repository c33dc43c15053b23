//! The task that stays connected to a route server of either kind, and keeps our routes on it.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    error::Error,
    iter,
    pin::pin,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use sidestep_dataplane::doorbell::Doorbell;
use tokio::{
    select,
    sync::{Notify, mpsc, watch},
    time::{sleep, timeout},
};

use super::{
    outbox::Outbox,
    rib::{self, Change, MAX_ROUTES},
};
use crate::{
    bgp::{
        route::{RouteTarget, Update},
        session::{Batch, SessionEvent},
    },
    config::route_client::Settings,
};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// Shorter than the engine's patience, so that another server can answer in its place.
const SLOW: Duration = Duration::from_millis(100);
/// An urgent route must wait for a request of bulk routes to end. So those requests grow only
/// while they take less than this.
const MAC_REQUEST_TIME: Duration = Duration::from_millis(50);

/// The targets of the routes that this PE imports, which a reload may change.
pub(crate) type Targets = watch::Receiver<BTreeSet<RouteTarget>>;

/// Why a connection ended, or could not be made.
pub(crate) struct Lost(pub String);

impl Lost {
    /// Uses the innermost error, since tonic's own only says "transport error".
    pub fn by(error: &(dyn Error + 'static)) -> Self {
        let innermost = iter::successors(Some(error), |&error| error.source()).last();
        Self(innermost.unwrap_or(error).to_string())
    }
}

/// The sending half of a connection to one kind of server.
pub(super) trait Connection: Sized {
    type Feed: Feed;

    /// Connects. Also returns the routes of ours that the server already has. One whose attributes
    /// cannot be read has `None`. `was_forwarding` says that this PE has had a table before.
    async fn connect(
        settings: &Settings,
        was_forwarding: bool,
        targets: Targets,
    ) -> Result<(Self, Self::Feed, Vec<Update>), Lost>;

    /// Returns once the server has accepted the updates. Either all of them are bulk routes, or
    /// none is and their order matters.
    async fn send(&mut self, updates: Vec<Update>) -> Result<(), Lost>;

    /// Returns once the server has shown that it is awake. With `is_end_of_table`, it also learns
    /// that it has all our routes.
    async fn ping(&mut self, is_end_of_table: bool) -> Result<(), Lost>;

    /// Returns the smallest number of bulk routes that is efficient to send in one request, given
    /// that the server has `held` routes of ours.
    fn min_macs(&self, held: usize) -> usize;

    /// Withdraws what is left of our routes, in any order.
    async fn close(self) -> Result<(), Lost>;
}

/// The receiving half of a connection.
pub(super) trait Feed {
    /// Reports the server's table, then `Synced`, then each change.
    async fn run(self, reporter: &Reporter) -> Result<Infallible, Lost>;
}

pub(super) enum Command {
    Send(Batch),
    Stop,
}

pub(super) struct Reporter {
    pub server: usize,
    pub sender: mpsc::Sender<(usize, SessionEvent)>,
    pub doorbell: Arc<Doorbell>,
    /// Whether any server has sent a whole table since this PE started.
    pub has_synced: Arc<AtomicBool>,
}

impl Reporter {
    /// Sends an event to the engine, and waits if the engine's queue is full.
    pub async fn tell(&self, event: SessionEvent) {
        self.has_synced.fetch_or(matches!(event, SessionEvent::Synced), Relaxed);
        let _ = self.sender.send((self.server, event)).await;
        self.doorbell.ring();
    }

    pub async fn routes(&self, changes: Vec<Change>) {
        for event in rib::events(changes) {
            self.tell(event).await;
        }
    }
}

struct Driver<'a> {
    settings: &'a Settings,
    targets: Targets,
    reporter: &'a Reporter,
    /// Only this task locks it, and never across an await.
    outbox: Mutex<Outbox>,
    changed: Notify,
}

/// Runs the session until `Command::Stop` has been carried out.
pub(super) async fn run<T: Connection>(
    settings: &Settings,
    targets: Targets,
    mut commands: mpsc::UnboundedReceiver<Command>,
    reporter: &Reporter,
) {
    let driver =
        Driver { settings, targets, reporter, outbox: Mutex::default(), changed: Notify::new() };
    let take_commands = async {
        while let Some(command) = commands.recv().await {
            match command {
                Command::Send(batch) => driver.outbox().add(batch),
                Command::Stop => driver.outbox().close(),
            }
            driver.changed.notify_one();
        }
    };
    select! {
        biased;
        () = take_commands => {}
        () = driver.stay_connected::<T>() => {}
    }
}

impl Driver<'_> {
    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn until(&self, holds: impl Fn(&Outbox) -> bool) {
        while !holds(&self.outbox()) {
            self.changed.notified().await;
        }
    }

    async fn stay_connected<T: Connection>(&self) {
        let address = &self.settings.address;
        let (mut retry, mut reported) = (FIRST_RETRY, None);
        loop {
            let was_forwarding = self.reporter.has_synced.load(Relaxed);
            let Lost(reason) = match T::connect(self.settings, was_forwarding, self.targets.clone())
                .await
            {
                Ok((connection, feed, held)) => {
                    tracing::info!(
                        event = "route-server",
                        "connected to the route server at {address}"
                    );
                    let start = Instant::now();
                    let Err(lost) = self.run_session(connection, feed, held).await else { return };
                    self.outbox().disconnect();
                    reported = None;
                    if start.elapsed() > LAST_RETRY {
                        retry = FIRST_RETRY;
                    }
                    lost
                }
                Err(lost) => lost,
            };
            if reported.is_none() {
                tracing::warn!(
                    event = "route-server",
                    "no route server at {address}: {reason}; retrying until it answers"
                );
            }
            if reported.as_ref() != Some(&reason) {
                reported = Some(reason.clone());
                self.reporter.tell(SessionEvent::Lost(reason)).await;
            }
            if self.outbox().is_closed() {
                return;
            }
            select! {
                () = sleep(retry) => retry = LAST_RETRY.min(retry * 2),
                () = self.until(Outbox::is_closed) => {}
            }
        }
    }

    async fn run_session<T: Connection>(
        &self,
        connection: T,
        feed: T::Feed,
        held: Vec<Update>,
    ) -> Result<(), Lost> {
        self.reporter.tell(SessionEvent::Connected).await;
        select! {
            biased;
            sent = self.send_until_closed(connection, held) => sent,
            Err(lost) = feed.run(self.reporter) => Err(lost),
        }
    }

    async fn send_until_closed(
        &self,
        mut connection: impl Connection,
        held: Vec<Update>,
    ) -> Result<(), Lost> {
        // Wait for the engine's first batch. Without it, we would withdraw every route that an
        // earlier run has left.
        self.until(|outbox| outbox.last_batch().is_some() || outbox.is_closed()).await;
        self.outbox().reconcile(held);
        let (mut delivered, mut macs_at_once, mut has_sent_table) = (None, 0, false);
        loop {
            let (urgent, completes) = self.outbox().take_urgent(MAX_ROUTES);
            if !urgent.is_empty() || completes != delivered {
                self.timed(self.send(&mut connection, urgent)).await?;
                if let Some(number) = completes.filter(|_| completes != delivered) {
                    self.reporter.tell(SessionEvent::Delivered(number)).await;
                    delivered = completes;
                }
                continue;
            }
            if self.outbox().is_closed() {
                return connection.close().await;
            }
            let least = connection.min_macs(self.outbox().held());
            let macs = self.outbox().take_bulk(least.max(macs_at_once));
            if macs.is_empty() {
                match std::mem::replace(&mut has_sent_table, true) {
                    false => connection.ping(true).await?,
                    true => self.changed.notified().await,
                }
                continue;
            }
            let (start, count) = (Instant::now(), macs.len());
            self.send(&mut connection, macs).await?;
            let is_slow = start.elapsed() > MAC_REQUEST_TIME;
            macs_at_once = if is_slow { 0 } else { MAX_ROUTES.min(count * 2) };
        }
    }

    /// Waits for a request, and reports if it takes long.
    async fn timed<T>(&self, request: impl Future<Output = T>) -> T {
        let mut request = pin!(request);
        match timeout(SLOW, &mut request).await {
            Ok(outcome) => outcome,
            Err(_) => {
                self.reporter.tell(SessionEvent::Slow).await;
                request.await
            }
        }
    }

    async fn send(
        &self,
        connection: &mut impl Connection,
        updates: Vec<Update>,
    ) -> Result<(), Lost> {
        if updates.is_empty() {
            return connection.ping(false).await;
        }
        connection.send(updates).await?;
        self.outbox().confirm();
        Ok(())
    }
}
