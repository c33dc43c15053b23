//! The PE's side of the management API. It maps each gRPC method to the function that serves it.

use std::{sync::Arc, time::Duration};

use tokio::{net::UnixListener, sync::Mutex};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::{Request, Response, Status, codegen::BoxStream};

use super::{
    Control, ManagedPe, View, actions, events, labels, observe, routes, sessions, show, underlay,
    vrfs,
};
use crate::proto::management::{
    self as proto, ShowRequest,
    management_server::{Management, ManagementServer},
    peers_server::{Peers, PeersServer},
};

pub(crate) async fn serve(listener: UnixListener, control: Control) {
    let server = tonic::transport::Server::builder()
        .add_service(ManagementServer::new(Service(control.clone(), Arc::default())))
        .add_service(PeersServer::new(Service(control, Arc::default())));
    if let Err(error) = server.serve_with_incoming(UnixListenerStream::new(listener)).await {
        tracing::error!("the management API has stopped: {error}");
    }
}

/// The mutex is held by a trace or a capture, since only one can run at a time.
struct Service(Control, Arc<Mutex<()>>);

pub(super) fn stopping() -> Status {
    Status::unavailable("the PE is stopping")
}

type Rows<T> = Result<Response<BoxStream<T>>, Status>;
type Answer = Result<Response<proto::Done>, Status>;

impl Service {
    /// Takes a snapshot on the control thread, and turns it into rows as the client reads them.
    async fn rows<I>(&self, snapshot: fn(&View) -> I) -> Rows<I::Item>
    where
        I: IntoIterator<IntoIter: Send> + Send + 'static,
    {
        let rows = self.0.read(snapshot).await.ok_or_else(stopping)?;
        Ok(Response::new(Box::pin(tokio_stream::iter(rows.into_iter().map(Ok)))))
    }

    /// Waits for the effect of an action, which the PE may put off by `delay`. If it does not come in
    /// time, fails with the message `late`.
    async fn until(
        &self,
        has_ended: fn(&View) -> bool,
        delay: Duration,
        late: &str,
    ) -> Result<(), Status> {
        const ACTION_TIMEOUT: Duration = Duration::from_secs(20);
        let ended = async {
            while self.0.read(has_ended).await == Some(false) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(delay + ACTION_TIMEOUT, ended)
            .await
            .map_err(|_| Status::failed_precondition(late))
    }

    /// Runs an action, and answers once its change is in the workers' tables.
    async fn act<T: Send + 'static>(
        &self,
        request: T,
        action: fn(&mut dyn ManagedPe, T) -> actions::Outcome,
    ) -> Answer {
        let work = move |pe: &mut dyn ManagedPe| {
            let outcome = action(pe, request);
            pe.apply();
            outcome
        };
        let outcome = self.0.call(work).await.ok_or_else(stopping)?;
        outcome
            .map(|message| Response::new(proto::Done { message }))
            .map_err(Status::failed_precondition)
    }
}

#[tonic::async_trait]
impl Peers for Service {
    type ShowPeersStream = BoxStream<proto::Peer>;

    async fn show_peers(&self, _: Request<ShowRequest>) -> Rows<proto::Peer> {
        self.rows(sessions::peers).await
    }

    type ShowBfdStream = BoxStream<proto::BfdSession>;

    async fn show_bfd(&self, _: Request<ShowRequest>) -> Rows<proto::BfdSession> {
        self.rows(sessions::bfd).await
    }
}

macro_rules! management {
    (
        rows { $($method:ident: $stream:ident of $row:ident = $snapshot:path;)* }
        actions { $($action:ident($request:ident);)* }
    ) => {
        #[tonic::async_trait]
        impl Management for Service {
            type EventsStream = BoxStream<proto::Event>;
            type TraceStream = BoxStream<proto::TracedPacket>;
            type CaptureStream = BoxStream<proto::CapturedFrame>;

            async fn events(&self, _: Request<ShowRequest>) -> Rows<proto::Event> {
                Ok(Response::new(events::stream()))
            }

            async fn trace(&self, request: Request<proto::TraceRequest>) -> Rows<proto::TracedPacket> {
                observe::trace(&self.0, &self.1, request.into_inner()).await.map(Response::new)
            }

            async fn capture(&self, request: Request<proto::CaptureRequest>) -> Rows<proto::CapturedFrame> {
                observe::capture(&self.0, &self.1, request.into_inner()).await.map(Response::new)
            }

            async fn drain(&self, request: Request<proto::DrainRequest>) -> Answer {
                let request = request.into_inner();
                let done = self.act(request, actions::drain).await?;
                if request.drained {
                    let late = "traffic is rerouted, but remote PEs still send here: see `sidestep show peers`";
                    let delay = self.0.read(actions::handover_delay).await.unwrap_or_default();
                    self.until(actions::has_handed_over, delay, late).await?;
                }
                Ok(done)
            }

            async fn clear(&self, request: Request<proto::ClearRequest>) -> Answer {
                let done = self.act(request.into_inner(), actions::clear).await?;
                let late = "a worker does not answer: is another process using its CPU?";
                self.until(actions::has_cleared, Duration::ZERO, late).await.map(|()| done)
            }

            $(
                type $stream = BoxStream<proto::$row>;

                async fn $method(&self, _: Request<ShowRequest>) -> Rows<proto::$row> {
                    self.rows($snapshot).await
                }
            )*
            $(
                async fn $action(&self, request: Request<proto::$request>) -> Answer {
                    self.act(request.into_inner(), actions::$action).await
                }
            )*
        }
    };
}

management! {
    rows {
        show_ports: ShowPortsStream of Port = show::ports;
        show_sids: ShowSidsStream of Sid = labels::sids;
        show_labels: ShowLabelsStream of Label = labels::labels;
        show_circuits: ShowCircuitsStream of Circuit = show::circuits;
        show_macs: ShowMacsStream of Mac = show::macs;
        show_drops: ShowDropsStream of DropCount = show::drops;
        show_workers: ShowWorkersStream of Worker = show::workers;
        show_buffers: ShowBuffersStream of BufferPool = show::buffers;
        show_segments: ShowSegmentsStream of Segment = show::segments;
        show_routes: ShowRoutesStream of Route = routes::routes;
        show_services: ShowServicesStream of Service = show::services;
        show_next_hops: ShowNextHopsStream of NextHop = underlay::next_hops;
        show_policies: ShowPoliciesStream of Policy = underlay::policies;
        show_punts: ShowPuntsStream of Punt = underlay::punts;
        show_neighbors: ShowNeighborsStream of Neighbor = show::neighbors;
        show_vrfs: ShowVrfsStream of Vrf = vrfs::vrfs;
        show_ip_routes: ShowIpRoutesStream of IpRoute = vrfs::ip_routes;
    }
    actions {
        set_circuits(SetCircuitsRequest);
        flush(FlushRequest);
        reload(ReloadRequest);
    }
}
