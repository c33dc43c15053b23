//! A border's two streams, one to each side's route server.
//!
//! They stand and fall together. If one ends, the other is closed, so that its side learns that no
//! route is kept current any more. The labels go on working meanwhile.

use std::{
    convert::Infallible,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use sidestep_dataplane::doorbell::Doorbell;
use tokio::{
    runtime::Handle,
    sync::{Mutex, mpsc as channel, oneshot, watch},
    time::{sleep, timeout},
    try_join,
};
use tonic::Streaming;

use super::{
    allocator::{Allocator, Target},
    rewrite::Crossing,
    swaps::{Link, Request, Swaps},
};
use crate::{
    config::Border,
    proto::routes::{FromPe, ToPe},
    route_client::{Lost, RawStream},
};

const RETRY: Duration = Duration::from_millis(250);
/// How often labels are freed while no route changes.
const TICK: Duration = Duration::from_secs(1);

struct Relay {
    border: Border,
    /// Held until the workers have a change, so that neither side advertises a label before that.
    allocator: Mutex<Allocator>,
    requests: mpsc::Sender<Request>,
    links: watch::Sender<[Link; 2]>,
    doorbell: Arc<Doorbell>,
}

pub(crate) fn start(io: &Handle, border: Border, doorbell: Arc<Doorbell>) -> Swaps {
    let ((requests, inbox), (links, watched)) =
        (mpsc::channel(), watch::channel(Default::default()));
    let allocator = Mutex::new(Allocator::new(border.stale_time));
    io.spawn(Relay { border, allocator, requests, links, doorbell }.run());
    Swaps::new(inbox, watched)
}

impl Relay {
    async fn run(self) {
        let [inside, outside] = &self.border.sides;
        let mut crossings = [Crossing::new(outside.next_hop), Crossing::new(inside.next_hop)];
        let mut was_forwarding = false;
        loop {
            let Err((side, Lost(why))) =
                self.connect_and_pass(&mut crossings, was_forwarding).await;
            self.links.send_modify(|links| {
                was_forwarding |= links.iter().all(|link| link.is_synced);
                for (index, link) in links.iter_mut().enumerate() {
                    let last_loss =
                        if index == side { Some(why.clone()) } else { link.last_loss.take() };
                    if index == side && (link.is_connected || link.last_loss != last_loss) {
                        tracing::warn!(event = "route-server", "no routes cross the border: {why}");
                    }
                    *link = Link { last_loss, ..Link::default() };
                }
            });
            let mut allocator = self.allocator.lock().await;
            crossings
                .iter_mut()
                .for_each(|crossing| crossing.clear(&mut allocator, Instant::now()));
            drop(allocator);
            sleep(RETRY).await;
        }
    }

    /// Returns the side that has failed, and why.
    async fn connect_and_pass(
        &self,
        [outwards, inwards]: &mut [Crossing; 2],
        was_forwarding: bool,
    ) -> Result<Infallible, (usize, Lost)> {
        let [inside, outside] = self.border.sides.each_ref().map(|side| &side.route_server);
        let blame =
            |side, address: String| move |Lost(why)| (side, Lost(format!("{address}: {why}")));
        let (blame_inside, blame_outside) =
            (blame(0, inside.address.to_string()), blame(1, outside.address.to_string()));
        let mut inside =
            RawStream::open(inside, was_forwarding, None).await.map_err(&blame_inside)?;
        let mut outside =
            RawStream::open(outside, was_forwarding, None).await.map_err(&blame_outside)?;
        tracing::info!(event = "route-server", "both route servers are connected");
        self.allocator.lock().await.postpone(Instant::now());
        self.links.send_modify(|links| links.iter_mut().for_each(|link| link.is_connected = true));

        let (never, _) = try_join!(
            async {
                self.pass(0, &mut inside.messages, outwards, &outside.requests)
                    .await
                    .map_err(&blame_inside)
            },
            async {
                self.pass(1, &mut outside.messages, inwards, &inside.requests)
                    .await
                    .map_err(&blame_outside)
            },
        )?;
        Ok(never)
    }

    async fn pass(
        &self,
        side: usize,
        from: &mut Streaming<ToPe>,
        crossing: &mut Crossing,
        to: &channel::Sender<FromPe>,
    ) -> Result<Infallible, Lost> {
        loop {
            let message =
                timeout(TICK, RawStream::receive(from)).await.unwrap_or(Ok(ToPe::default()))?;
            let (mut allocator, mut routes) = (self.allocator.lock().await, Vec::new());
            let now = Instant::now();
            message
                .routes
                .iter()
                .for_each(|group| crossing.pass(group, &mut allocator, now, &mut routes));
            self.install(allocator.take_changes(now)).await;
            drop(allocator);
            // The end of one side's table is the end of what the other side gets from us. A failure to
            // send means that the other stream has ended, which its own half reports.
            if !routes.is_empty() || message.synced {
                let _ =
                    to.send(FromPe { routes, synced: message.synced, ..FromPe::default() }).await;
            }
            self.links.send_modify(|links| {
                if let Some(link) = links.get_mut(side) {
                    (link.passed, link.is_synced) =
                        (crossing.count(), link.is_synced || message.synced);
                }
            });
        }
    }

    async fn install(&self, changes: Vec<(u32, Option<Target>)>) {
        let (done, installed) = oneshot::channel();
        // The control thread is gone only when the node is stopping.
        if !changes.is_empty() && self.requests.send((changes, done)).is_ok() {
            self.doorbell.ring();
            let _ = installed.await;
        }
    }
}
