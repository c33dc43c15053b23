//! The client of the management API, which the `sidestep` subcommands use.

use std::{ops::ControlFlow, os::unix::net::UnixStream, path::Path};

use serde::Serialize;
use serde_json::{Value, to_value};
use tonic::{
    Code, Response, Status, Streaming,
    transport::{Channel, Endpoint},
};

use crate::{
    Error,
    proto::management::{
        self as proto, ShowRequest, management_client::ManagementClient, peers_client::PeersClient,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Subject {
    /// Link state and traffic of each port
    Ports,
    /// This PE's SIDs, and what each has processed
    Sids,
    /// State, protection and traffic of each circuit
    Circuits,
    /// The MAC table
    Macs,
    /// Dropped packets, by reason
    Drops,
    /// Packets in and out of each worker
    Workers,
    /// How many packet buffers are in use
    Buffers,
    /// Who is DF and backup DF on each segment, and why
    Segments,
    /// EVPN routes, our own and those that we import
    Routes,
    /// Bridges and VPWS, with their far ends
    Services,
    /// The underlay's routes, and whether each next hop answers
    NextHops,
    /// The IP-to-MAC bindings that ARP and ND are answered from
    Neighbors,
    /// A route server's PEs and BGP neighbours, or a PE's route servers
    Peers,
    /// BFD sessions: a PE's with other PEs and next hops, or a route server's with its neighbours
    Bfd,
    /// The segment lists, and whether each can be used
    Policies,
    /// Frames passed up to the host interfaces, by class
    Punts,
    /// This node's VNIs and MPLS labels, and what each has processed
    Labels,
    /// The IP-VRFs, with their gateways and the sizes of their tables
    Vrfs,
    /// The prefixes of each VRF, and their paths
    IpRoutes,
}

/// A change to a running PE.
pub enum Action {
    SetCircuits { circuit: Option<String>, evi: Option<u32>, up: bool },
    Flush { port: Option<String> },
    Reload,
    Drain { drained: bool, force: bool },
    Clear { counters: bool, macs: bool, duplicates: bool },
}

/// Returns what the PE says it did.
pub fn act(socket: &Path, action: Action) -> Result<String, Error> {
    ask(socket, async |channel| {
        let mut client = ManagementClient::new(channel);
        let done = match action {
            Action::SetCircuits { circuit, evi, up } => {
                client.set_circuits(proto::SetCircuitsRequest { circuit, evi, up }).await
            }
            Action::Flush { port } => client.flush(proto::FlushRequest { port }).await,
            Action::Reload => client.reload(proto::ReloadRequest {}).await,
            Action::Drain { drained, force } => {
                client.drain(proto::DrainRequest { drained, force }).await
            }
            Action::Clear { counters, macs, duplicates } => {
                client.clear(proto::ClearRequest { counters, macs, duplicates }).await
            }
        };
        Ok(done?.into_inner().message)
    })
}

/// Returns one JSON object for each row.
pub fn show(socket: &Path, subject: Subject) -> Result<Vec<Value>, Error> {
    ask(socket, async |channel| {
        let mut client = ManagementClient::new(channel.clone());
        let request = ShowRequest {};
        match subject {
            Subject::Ports => rows(client.show_ports(request).await?).await,
            Subject::Sids => rows(client.show_sids(request).await?).await,
            Subject::Circuits => rows(client.show_circuits(request).await?).await,
            Subject::Macs => rows(client.show_macs(request).await?).await,
            Subject::Drops => rows(client.show_drops(request).await?).await,
            Subject::Workers => rows(client.show_workers(request).await?).await,
            Subject::Buffers => rows(client.show_buffers(request).await?).await,
            Subject::Segments => rows(client.show_segments(request).await?).await,
            Subject::Routes => rows(client.show_routes(request).await?).await,
            Subject::Services => rows(client.show_services(request).await?).await,
            Subject::NextHops => rows(client.show_next_hops(request).await?).await,
            Subject::Neighbors => rows(client.show_neighbors(request).await?).await,
            Subject::Policies => rows(client.show_policies(request).await?).await,
            Subject::Punts => rows(client.show_punts(request).await?).await,
            Subject::Labels => rows(client.show_labels(request).await?).await,
            Subject::Vrfs => rows(client.show_vrfs(request).await?).await,
            Subject::IpRoutes => rows(client.show_ip_routes(request).await?).await,
            Subject::Peers => rows(PeersClient::new(channel).show_peers(request).await?).await,
            Subject::Bfd => rows(PeersClient::new(channel).show_bfd(request).await?).await,
        }
    })
}

/// Something that a PE streams.
pub enum Feed {
    Events,
    Trace { count: u32, port: Option<String>, drops: bool },
}

/// Streams a feed. Calls `started` once the subscription is in place, and then `each` with one JSON
/// object at a time.
pub fn follow<E: From<Error>>(
    socket: &Path,
    feed: Feed,
    started: impl FnOnce(),
    mut each: impl FnMut(Value) -> Result<(), E>,
) -> Result<(), E> {
    let started = || {
        started();
        Ok(())
    };
    let mut each =
        |item: serde_json::Result<Value>| each(item.unwrap_or_default()).map(ControlFlow::Continue);
    ask(socket, async |channel| {
        let mut client = ManagementClient::new(channel);
        match feed {
            Feed::Events => {
                let response = client.events(ShowRequest {}).await?;
                pass_on(response, started, |(), item| each(to_value(item))).await
            }
            Feed::Trace { count, port, drops } => {
                let response = client.trace(proto::TraceRequest { count, port, drops }).await?;
                pass_on(response, started, |(), item| each(to_value(item))).await
            }
        }
    })?
}

/// Streams captured frames until `each` returns `Break`. `started` runs once the capture is on, and
/// its result is passed to every call of `each`.
pub fn capture<S, E: From<Error>>(
    socket: &Path,
    port: Option<String>,
    drops: bool,
    started: impl FnOnce() -> Result<S, E>,
    each: impl FnMut(&mut S, proto::CapturedFrame) -> Result<ControlFlow<()>, E>,
) -> Result<(), E> {
    ask(socket, async |channel| {
        let response =
            ManagementClient::new(channel).capture(proto::CaptureRequest { port, drops }).await?;
        pass_on(response, started, each).await
    })?
}

async fn pass_on<S, T, E>(
    response: Response<Streaming<T>>,
    started: impl FnOnce() -> Result<S, E>,
    mut each: impl FnMut(&mut S, T) -> Result<ControlFlow<()>, E>,
) -> Result<Result<(), E>, Status> {
    let mut stream = response.into_inner();
    let mut state = match started() {
        Ok(state) => state,
        Err(error) => return Ok(Err(error)),
    };
    while let Some(item) = stream.message().await? {
        match each(&mut state, item) {
            Ok(ControlFlow::Continue(())) => {}
            other => return Ok(other.map(drop)),
        }
    }
    Ok(Ok(()))
}

fn ask<T>(
    socket: &Path,
    request: impl AsyncFnOnce(Channel) -> Result<T, Status>,
) -> Result<T, Error> {
    let path = socket.display();
    // Connect once by hand for a precise error: tonic would only say "transport error".
    UnixStream::connect(socket).map_err(|error| {
        Error(format!("cannot reach {path}: {error}; give --socket the `socket` of a running PE or route server, as its owner or group"))
    })?;
    let ask = async {
        let failed = |error| Status::from_error(Box::new(error));
        let endpoint = Endpoint::from_shared(format!("unix:{path}")).map_err(failed)?;
        request(endpoint.connect().await.map_err(failed)?).await
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let answer = runtime.map_err(Status::from).and_then(|runtime| runtime.block_on(ask));
    answer.map_err(|status| match status.code() {
        Code::Unimplemented => Error(format!(
            "{path} is a route server's, which has only `show peers` and `show bfd`, or an older release's: give --socket that of a PE"
        )),
        Code::FailedPrecondition => Error(status.message().into()),
        _ => Error(format!("{path} did not answer: {}", status.message())),
    })
}

async fn rows<T: Serialize>(response: Response<Streaming<T>>) -> Result<Vec<Value>, Status> {
    let (mut stream, mut rows) = (response.into_inner(), Vec::new());
    while let Some(row) = stream.message().await? {
        rows.push(to_value(row).map_err(|error| Status::internal(error.to_string()))?);
    }
    Ok(rows)
}
