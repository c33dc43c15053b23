//! The server's side towards PEs, and `show peers`.

use std::{collections::BTreeSet, convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use tokio::{
    net::UnixListener,
    select,
    sync::{mpsc, watch},
    task::yield_now,
    time::{sleep, timeout, timeout_at},
};
use tokio_stream::{
    StreamExt,
    wrappers::{ReceiverStream, UnixListenerStream},
};
use tonic::{
    Code, Request, Response, Status, Streaming,
    codegen::BoxStream,
    transport::{Server, server::TcpIncoming},
};

use super::{
    attributes::Attributes,
    bgp::BgpPeers,
    cannot_listen,
    constraint::membership,
    hub::{Hub, Member},
    nlri::Nlri,
    rib::{Changes, Fate, Filter, Freshness, Group, Role},
    startup::Audience,
};
use crate::{
    Error,
    bgp::{LimitedLog, attribute},
    proto::{
        MAX_MESSAGE,
        management::{
            BfdSession, Peer, ShowRequest,
            peers_server::{Peers, PeersServer},
        },
        routes::{
            FromPe, RouteTargets, Routes, ToPe,
            route_server_server::{RouteServer, RouteServerServer},
        },
    },
};

/// A PE's timeout runs in this many steps. If the server itself is paused, only one step passes, so
/// it does not blame the PE.
const STEPS: u32 = 8;
/// The time allowed for a TLS handshake and for a PE's first message. It is also the interval of
/// HTTP/2 pings.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Unauthenticated connections end after `HANDSHAKE_TIMEOUT`, so at this rate they hold at most 500
/// descriptors. It also keeps a failing accept from spinning.
const BETWEEN_ACCEPTS: Duration = Duration::from_millis(20);
/// How long a PE gets to reconnect after the server was paused. It tries at least once a second.
const TIME_TO_RETURN: Duration = Duration::from_secs(2);
/// A PE that is back gets this long to send its routes again, before the old ones go.
const TIME_TO_RESEND: Duration = Duration::from_millis(500);
/// BGP does not mark the end of the routes that a new PE has asked for. That PE is told that it has
/// the whole table once the neighbours have added none for this long.
const TIME_TO_FETCH: Duration = Duration::from_secs(1);

type ToPeSender = mpsc::Sender<Result<ToPe, Status>>;

pub(super) fn serve_unix(listener: UnixListener, hub: &Arc<Hub>, neighbors: Arc<BgpPeers>) {
    let peers = PeersServer::new(Show { hub: hub.clone(), neighbors });
    let router = builder().add_service(exchange(hub)).add_service(peers);
    spawn(router.serve_with_incoming(UnixListenerStream::new(listener)));
}

pub(super) fn serve_tcp(hub: &Arc<Hub>) -> Result<(), Error> {
    let Some(address) = hub.config.tcp else { return Ok(()) };
    let mut server = builder();
    if let Some(tls) = &hub.config.tls {
        let tls = tls.for_server().timeout(HANDSHAKE_TIMEOUT);
        server = server.tls_config(tls).map_err(|error| Error(format!("[tls]: {error}")))?;
    }
    let incoming = TcpIncoming::bind(address).map_err(|error| cannot_listen(address, error))?;
    let incoming = incoming.with_nodelay(Some(true)).throttle(BETWEEN_ACCEPTS);
    spawn(server.add_service(exchange(hub)).serve_with_incoming(incoming));
    Ok(())
}

fn builder() -> Server {
    Server::builder().http2_keepalive_interval(Some(HANDSHAKE_TIMEOUT)).max_concurrent_streams(16)
}

fn exchange(hub: &Arc<Hub>) -> RouteServerServer<Exchange> {
    RouteServerServer::new(Exchange(hub.clone())).max_decoding_message_size(MAX_MESSAGE)
}

fn spawn(server: impl Future<Output = Result<(), tonic::transport::Error>> + Send + 'static) {
    tokio::spawn(async {
        if let Err(error) = server.await {
            tracing::error!("gRPC has stopped: {error}");
        }
    });
}

struct Exchange(Arc<Hub>);

#[tonic::async_trait]
impl RouteServer for Exchange {
    type ExchangeStream = ReceiverStream<Result<ToPe, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<FromPe>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let (hub, mut from_pe) = (self.0.clone(), request.into_inner());
        let (member, name) = accept_hello(&hub, &mut from_pe).await?;
        let (to_pe, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let taken = watch::Sender::new(0);
            let Err(end) = select! {
                end = send_routes(&member, &to_pe, taken.subscribe()) => end,
                end = receive_routes(&member, &mut from_pe, &taken) => end,
            };
            tracing::warn!(event = "peer", "PE {name} has left: {}", end.message());
            leave(member, &end).await;
            let _ = to_pe.send(Err(end)).await;
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn accept_hello(
    hub: &Arc<Hub>,
    from_pe: &mut Streaming<FromPe>,
) -> Result<(Member, String), Status> {
    let first = next_message(from_pe, HANDSHAKE_TIMEOUT).await?;
    let hello = first.hello.filter(|_| first.routes.is_empty());
    let hello = hello.ok_or(Status::invalid_argument("the first message is a `hello` alone"))?;
    let address: IpAddr = hello
        .address
        .parse()
        .map_err(|_| Status::invalid_argument("`address` is no IP address"))?;
    let name: String = hello.name.chars().filter(|c| !c.is_control()).take(64).collect();
    if hub
        .rib()
        .peers()
        .any(|peer| (peer.source.role, peer.source.address.ip) == (Role::Pe, address))
    {
        tracing::warn!("{address} is here twice: unless it has reconnected, two PEs share it");
    }
    tracing::info!(event = "peer", "PE {name} has joined as {address}");
    let member = hub.join(&name, Role::Pe, address.into(), hub.config.router_id);
    let must_fetch =
        constrain(&member, hello.route_targets)? && hub.demand.borrow().has_neighbors();
    hub.startup.pe_joined(member.source.id, hello.was_forwarding);
    member.mark_end_of_table(Audience::Pe, if must_fetch { TIME_TO_FETCH } else { Duration::ZERO });
    Ok((member, name))
}

/// Has a PE get only the routes with these targets, if route target constraint is on. Returns
/// whether the neighbours may have to be asked for more.
fn constrain(member: &Member, targets: Option<RouteTargets>) -> Result<bool, Status> {
    if !member.hub.config.constrains_routes {
        return Ok(false);
    }
    let read = |RouteTargets { targets }| match targets.as_chunks() {
        (all, []) => Ok(BTreeSet::from_iter(all.iter().copied().map(u64::from_be_bytes))),
        _ => Err(Status::invalid_argument("each route target has eight bytes")),
    };
    let targets = targets.map(read).transpose()?;
    if let Some(targets) = &targets {
        member.edit_filter(|filter| {
            *filter = Filter::default();
            targets.iter().for_each(|&target| filter.set(membership(0, target), true));
        });
    }
    Ok(member
        .hub
        .demand
        .send_if_modified(|demand| demand.set_pe(member.source.address.ip, targets)))
}

/// Delays the removal of a PE's routes if the PE may still be forwarding: it has given up on a
/// paused server, or has already reconnected.
async fn leave(mut member: Member, end: &Status) {
    if let Some(end) = member.hub.pauses.latest_end() {
        let _ = timeout_at((end + TIME_TO_RETURN).into(), member.until_succeeded()).await;
    }
    let has_successor = member.has_successor();
    if has_successor {
        sleep(TIME_TO_RESEND).await;
    }
    // Only the end of its stream shows that a PE has gone. If we ended the stream, it may be alive.
    if has_successor || end.code() == closed().code() {
        member.fate = Some(Fate::Withdrawn);
    }
    member.hub.startup.pe_left(member.source.id);
}

async fn next_message(from_pe: &mut Streaming<FromPe>, limit: Duration) -> Result<FromPe, Status> {
    for _ in 0..STEPS {
        if let Ok(message) = timeout(limit / STEPS, from_pe.message()).await {
            let is_about_message =
                |status: &Status| matches!(status.code(), Code::OutOfRange | Code::Internal);
            return message
                .map_err(|status| if is_about_message(&status) { status } else { closed() })?
                .ok_or_else(closed);
        }
    }
    Err(Status::deadline_exceeded(format!("the PE was silent for {limit:?}")))
}

fn closed() -> Status {
    Status::cancelled("its stream has ended")
}

async fn receive_routes(
    member: &Member,
    from_pe: &mut Streaming<FromPe>,
    taken: &watch::Sender<u64>,
) -> Result<Infallible, Status> {
    let (config, mut warnings) = (&member.hub.config, LimitedLog::default());
    loop {
        let message = next_message(from_pe, config.pe_timeout).await?;
        for Routes { nlris, next_hop, attributes: bytes, .. } in message.routes {
            let nlris =
                Nlri::read_all(&nlris).map_err(|why| Status::invalid_argument(why.to_string()))?;
            let attributes = match attribute::decode(&bytes) {
                _ if next_hop.is_empty() => Ok(None),
                Ok(all) => Attributes::read(config, member.source, &next_hop, (&bytes, &all)),
                Err(error) => Err(error.to_string()),
            };
            member.learn(&nlris, member.accept(attributes, &mut warnings));
        }
        if message.route_targets.is_some() {
            constrain(member, message.route_targets)?;
        }
        if message.synced {
            member.hub.startup.pe_synced(member.source.id);
        }
        if message.number != 0 {
            taken.send_replace(message.number);
        }
        yield_now().await;
    }
}

/// Reads the table only when the stream has room, so that a slow PE gets the latest state of each
/// route.
async fn send_routes(
    member: &Member,
    to_pe: &ToPeSender,
    mut taken: watch::Receiver<u64>,
) -> Result<Infallible, Status> {
    loop {
        let room = to_pe.reserve().await.map_err(|_| closed())?;
        let Changes { groups, synced } = select! {
            changes = member.changes() => changes,
            _ = taken.changed() => Changes::default(),
        };
        let routes = groups.into_iter().map(routes).collect();
        room.send(Ok(ToPe { routes, synced, taken: *taken.borrow_and_update() }));
    }
}

fn routes(Group { attributes, nlris, freshness }: Group) -> Routes {
    // PEs are never told that a MAC/IP or an IP prefix route is stale, even a long-lived one.
    let are_kept_in_bulk = attributes.is_some() && nlris.first().is_some_and(Nlri::is_bulk);
    let stale = freshness != Freshness::Fresh && !are_kept_in_bulk;
    let nlris = nlris.iter().map(Nlri::bytes).collect::<Vec<_>>().concat().into();
    let (next_hop, attributes) =
        attributes.map(|route| (route.next_hop.clone(), route.for_pes.clone())).unwrap_or_default();
    Routes { nlris, next_hop, attributes, stale }
}

struct Show {
    hub: Arc<Hub>,
    neighbors: Arc<BgpPeers>,
}

#[tonic::async_trait]
impl Peers for Show {
    type ShowPeersStream = BoxStream<Peer>;

    async fn show_peers(
        &self,
        _: Request<ShowRequest>,
    ) -> Result<Response<BoxStream<Peer>>, Status> {
        let rib = self.hub.rib();
        let pes = rib.peers().filter(|peer| peer.source.role == Role::Pe).map(|pe| Peer {
            address: pe.source.address.to_string(),
            name: Some(pe.name.clone()),
            kind: "pe".into(),
            state: "established".into(),
            received: pe.received as u64,
            sent: pe.sent as u64,
            reason: None,
        });
        let rows: Vec<_> =
            pes.chain(self.neighbors.all().iter().map(|one| one.row(&rib))).collect();
        Ok(Response::new(Box::pin(tokio_stream::iter(rows.into_iter().map(Ok)))))
    }

    type ShowBfdStream = BoxStream<BfdSession>;

    async fn show_bfd(
        &self,
        _: Request<ShowRequest>,
    ) -> Result<Response<BoxStream<BfdSession>>, Status> {
        let rows = self.neighbors.bfd_sessions().into_iter().map(|status| BfdSession {
            address: status.address.to_string(),
            kind: "bgp".into(),
            port: None,
            state: status.state.name().into(),
            interval_ms: status.transmit_interval.as_millis() as u64,
            detection_ms: status.detection_time.map(|time| time.as_millis() as u64),
            flaps: status.flaps,
            reason: None,
        });
        Ok(Response::new(Box::pin(tokio_stream::iter(rows.map(Ok)))))
    }
}
