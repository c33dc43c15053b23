//! The gRPC stream to a `sidestep route-server`, with its routes in BGP's encodings.

use std::{collections::BTreeSet, error::Error, time::Duration};

use tokio::{
    runtime::{Builder, Runtime},
    sync::{mpsc, watch},
    time::{MissedTickBehavior, interval, timeout},
};
use tokio_stream::{
    StreamExt,
    wrappers::{IntervalStream, ReceiverStream, WatchStream},
};
use tonic::{Status, Streaming, transport::Endpoint};

use super::driver::{Lost, Targets};
use crate::{
    bgp::route::RouteTarget,
    config::route_client::{Address, Settings},
    proto::{
        MAX_MESSAGE,
        routes::{FromPe, Hello, RouteTargets, ToPe, route_server_client::RouteServerClient},
    },
};

const KEEPALIVE: Duration = Duration::from_millis(100);
/// Long, because giving up on a server that is only slow would withdraw all our routes.
const SERVER_TIMEOUT: Duration = Duration::from_secs(5);
/// The HTTP/2 window is small, because an urgent route cannot overtake the bulk routes that are
/// already in it.
const WINDOW: u32 = 256 << 10;

pub(crate) struct RawStream {
    pub requests: mpsc::Sender<FromPe>,
    pub messages: Streaming<ToPe>,
    pub(super) thread: Thread,
}

/// The connection has a thread to itself, so that no work on routes can delay a keepalive.
pub(super) struct Thread(Option<Runtime>);

impl Drop for Thread {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl RawStream {
    /// Without `targets`, the server sends every route.
    pub async fn open(
        settings: &Settings,
        was_forwarding: bool,
        targets: Option<Targets>,
    ) -> Result<Self, Lost> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("keepalive").enable_all().build();
        let runtime = runtime.map_err(|error| Lost::by(&error))?;
        let (requests, outgoing) = mpsc::channel(1);
        let opening = runtime.spawn(open(settings.clone(), was_forwarding, targets, outgoing));
        let thread = Thread(Some(runtime));
        let opened =
            timeout(SERVER_TIMEOUT, opening).await.map_err(|_| Lost("no answer".into()))?;
        Ok(Self { requests, messages: opened.map_err(|error| Lost::by(&error))??, thread })
    }

    /// Cancelling it loses no message.
    pub async fn receive(messages: &mut Streaming<ToPe>) -> Result<ToPe, Lost> {
        messages.message().await.map_err(refusal)?.ok_or(Lost("it ended the stream".into()))
    }
}

async fn open(
    settings: Settings,
    was_forwarding: bool,
    mut targets: Option<Targets>,
    requests: mpsc::Receiver<FromPe>,
) -> Result<Streaming<ToPe>, Lost> {
    let endpoint = match (&settings.address, &settings.tls) {
        (Address::Tcp(address), Some(tls)) => Endpoint::from_shared(format!("https://{address}"))
            .and_then(|endpoint| endpoint.tls_config(tls.clone())),
        (Address::Tcp(address), None) => Endpoint::from_shared(format!("http://{address}")),
        (unix, _) => Endpoint::from_shared(unix.to_string()),
    };
    let endpoint = endpoint.map_err(|error| Lost::by(&error))?.initial_stream_window_size(WINDOW);
    let endpoint =
        endpoint.http2_keep_alive_interval(10 * KEEPALIVE).keep_alive_timeout(SERVER_TIMEOUT);
    let channel = endpoint.connect().await.map_err(|error| Lost::by(&error))?;

    let hello = Hello {
        name: settings.name,
        address: settings.own_addresses.primary().to_string(),
        was_forwarding: Some(was_forwarding),
        route_targets: targets.as_mut().map(|targets| encode(&targets.borrow_and_update())),
    };
    // A channel without its sender yields no change.
    let new_targets =
        WatchStream::from_changes(targets.unwrap_or_else(|| watch::channel(BTreeSet::new()).1))
            .map(|targets| FromPe { route_targets: Some(encode(&targets)), ..FromPe::default() });
    let mut ticks = interval(KEEPALIVE);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let keepalives = IntervalStream::new(ticks).map(|_| FromPe::default());
    let all = tokio_stream::once(FromPe { hello: Some(hello), ..FromPe::default() })
        .chain(ReceiverStream::new(requests).merge(keepalives).merge(new_targets));
    let mut client = RouteServerClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
    Ok(client.exchange(all).await.map_err(refusal)?.into_inner())
}

fn encode(targets: &BTreeSet<RouteTarget>) -> RouteTargets {
    RouteTargets { targets: targets.iter().flat_map(|target| target.0).collect() }
}

fn refusal(status: Status) -> Lost {
    match status.source() {
        Some(error) => Lost::by(error),
        None if status.code() == tonic::Code::Unimplemented => {
            Lost("it is no `sidestep route-server`: check `kind` and `address`".into())
        }
        None => Lost(status.message().into()),
    }
}
