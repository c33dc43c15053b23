//! A border's two streams, one to each side's route server.
//!
//! Each comes and goes by itself. While one server is away, its routes go on crossing for the stale
//! time, so that its restart costs the other side nothing.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    future::pending,
    net::IpAddr,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use sidestep_dataplane::doorbell::Doorbell;
use tokio::{
    runtime::Handle,
    select,
    sync::{Mutex, mpsc as channel, oneshot, watch},
    time::{sleep, timeout},
};
use tonic::Streaming;

use super::{
    allocator::Allocator,
    crossing::Crossing,
    swaps::{Link, Request, Swaps},
};
use crate::{
    config::{Border, BorderSide},
    proto::routes::{FromPe, ToPe},
    route_client::{Lost, RawStream},
};

const RETRY: Duration = Duration::from_millis(250);
/// How often routes and labels are looked over for those whose time is up.
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Side {
    Inside,
    Outside,
}

/// The session with one server, and the routes that come from it.
struct Half {
    link: Link,
    crossing: Crossing,
    /// The server has sent its whole table at some time.
    has_synced: bool,
}

struct State {
    allocator: Allocator,
    inside: Half,
    outside: Half,
}

impl State {
    /// Returns a side's own half, and then the other.
    fn seen_from(&mut self, side: Side) -> (&mut Half, &mut Half, &mut Allocator) {
        match side {
            Side::Inside => (&mut self.inside, &mut self.outside, &mut self.allocator),
            Side::Outside => (&mut self.outside, &mut self.inside, &mut self.allocator),
        }
    }
}

struct Relay {
    /// Held until the workers have a change, so that neither side advertises a label before that.
    state: Mutex<State>,
    requests: mpsc::Sender<Request>,
    /// It is sent after every change of `state`, and so also wakes the senders.
    links: watch::Sender<[Link; 2]>,
    doorbell: Arc<Doorbell>,
}

pub(crate) fn start(io: &Handle, border: Border, doorbell: Arc<Doorbell>) -> Swaps {
    let (requests, inbox) = mpsc::channel();
    let (links, watched) = watch::channel(Default::default());
    let (failed, failures) = watch::channel(BTreeSet::new());
    let [inside, outside] = border.sides;
    let towards = |far: &BorderSide| {
        let takes_udp = far.route_server.own_addresses.contains(far.next_hop);
        let crossing = Crossing::new(far.next_hop, takes_udp);
        Half { link: Link::default(), crossing, has_synced: false }
    };
    let allocator = Allocator::new(border.stale_time);
    let state = State { allocator, inside: towards(&outside), outside: towards(&inside) };
    let relay = Relay { state: Mutex::new(state), requests, links, doorbell };
    io.spawn(async move {
        tokio::join!(
            relay.serve(Side::Inside, &inside),
            relay.serve(Side::Outside, &outside),
            relay.look_after(failures),
        )
    });
    Swaps::new(inbox, watched, failed)
}

impl Relay {
    async fn serve(&self, side: Side, config: &BorderSide) {
        loop {
            let Err(Lost(why)) = self.exchange(side, config).await;
            self.edit(|state, now| {
                let (Half { link, crossing, .. }, _, allocator) = state.seen_from(side);
                if link.is_connected {
                    crossing.doubt_all(now + allocator.stale_time);
                }
                if link.is_connected || link.last_loss.as_ref() != Some(&why) {
                    let address = &config.route_server.address;
                    tracing::warn!(event = "route-server", "no session with {address}: {why}");
                }
                *link = Link { last_loss: Some(why), ..Link::default() };
            })
            .await;
            sleep(RETRY).await;
        }
    }

    async fn exchange(&self, side: Side, config: &BorderSide) -> Result<Infallible, Lost> {
        let was_forwarding = self.state.lock().await.seen_from(side).0.has_synced;
        let mut stream = RawStream::open(&config.route_server, was_forwarding, None).await?;
        tracing::info!(event = "route-server", "connected to {}", config.route_server.address);
        self.edit(|state, now| {
            let (near, far, allocator) = state.seen_from(side);
            near.link.is_connected = true;
            near.crossing.doubt_all(now + allocator.stale_time);
            far.crossing.resend_all();
        })
        .await;
        select! {
            lost = self.receive(side, &mut stream.messages) => lost,
            never = self.send(side, &stream.requests) => Ok(never),
        }
    }

    async fn receive(&self, side: Side, from: &mut Streaming<ToPe>) -> Result<Infallible, Lost> {
        loop {
            let message = RawStream::receive(from).await?;
            self.edit(|state, now| {
                let (near, _, allocator) = state.seen_from(side);
                message.routes.iter().for_each(|group| near.crossing.learn(group, allocator, now));
                near.link.is_synced |= message.synced;
                near.has_synced |= message.synced;
            })
            .await;
        }
    }

    /// It leaves it to `receive` to find out that the stream has ended, and why.
    async fn send(&self, side: Side, to: &channel::Sender<FromPe>) -> Infallible {
        let (mut changes, mut has_sent_table) = (self.links.subscribe(), false);
        while let Ok(room) = to.reserve().await {
            let mut state = self.state.lock().await;
            let (_, far, _) = state.seen_from(side);
            let routes = far.crossing.take_unsent();
            // The end of the other side's table is the end of what this side gets from us.
            let synced = routes.is_empty() && far.has_synced && !has_sent_table;
            drop(state);
            has_sent_table |= synced;
            if routes.is_empty() && !synced {
                _ = changes.changed().await;
            } else {
                room.send(FromPe { routes, synced, ..FromPe::default() });
            }
        }
        pending().await
    }

    /// Follows BFD and the clock.
    async fn look_after(&self, mut failures: watch::Receiver<BTreeSet<IpAddr>>) {
        while !matches!(timeout(TICK, failures.changed()).await, Ok(Err(_))) {
            let failed = failures.borrow_and_update().clone();
            self.edit(|state, now| {
                for side in [Side::Inside, Side::Outside] {
                    let (near, far, allocator) = state.seen_from(side);
                    near.crossing.set_failed(&failed);
                    near.crossing.expire(allocator, now);
                    if !far.link.is_connected {
                        near.crossing.forget_unsent();
                        allocator.postpone(now);
                    }
                }
            })
            .await;
        }
    }

    async fn edit(&self, edit: impl FnOnce(&mut State, Instant)) {
        let (mut state, now) = (self.state.lock().await, Instant::now());
        edit(&mut state, now);
        let (changes, (done, installed)) = (state.allocator.take_changes(now), oneshot::channel());
        // The control thread is gone only when the node is stopping.
        if !changes.is_empty() && self.requests.send((changes, done)).is_ok() {
            self.doorbell.ring();
            _ = installed.await;
        }
        let link = |half: &Half| Link { passed: half.crossing.count(), ..half.link.clone() };
        self.links.send_replace([&state.inside, &state.outside].map(link));
    }
}
