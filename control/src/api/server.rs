use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::{Request, Response, Status, codegen::BoxStream};

use super::{
    actions,
    proto::{
        self, ShowRequest,
        management_server::{Management, ManagementServer},
        peers_server::{Peers, PeersServer},
    },
    routes, show,
};
use crate::{evpn::Time, pe::Pe, run::Control};

pub(crate) async fn serve(listener: UnixListener, control: Control) {
    let server = tonic::transport::Server::builder()
        .add_service(ManagementServer::new(Service(control.clone())))
        .add_service(PeersServer::new(Service(control)));
    if let Err(error) = server.serve_with_incoming(UnixListenerStream::new(listener)).await {
        tracing::error!("the management API has stopped: {error}");
    }
}

struct Service(Control);

fn stopping() -> Status {
    Status::unavailable("the PE is stopping")
}

type Rows<T> = Result<Response<BoxStream<T>>, Status>;
type Answer = Result<Response<proto::Done>, Status>;

impl Service {
    /// The control thread takes the snapshot; the rows are made here, as the client reads them.
    async fn rows<I>(&self, snapshot: fn(&Pe) -> I) -> Rows<I::Item>
    where
        I: IntoIterator<IntoIter: Send> + Send + 'static,
    {
        let rows = self.0.call(move |pe| snapshot(pe)).await.ok_or_else(stopping)?;
        Ok(Response::new(Box::pin(tokio_stream::iter(rows.into_iter().map(Ok)))))
    }

    /// Answers once the change is in the workers' tables.
    async fn act<T: Send + 'static>(
        &self,
        request: T,
        action: fn(&mut Pe, T) -> actions::Outcome,
    ) -> Answer {
        let work = move |pe: &mut Pe| (action(pe, request), pe.turn(Time::now())).0;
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
        self.rows(routes::peers).await
    }
}

macro_rules! management {
    (
        rows { $($method:ident: $stream:ident of $row:ident = $snapshot:path;)* }
        actions { $($action:ident($request:ident);)* }
    ) => {
        #[tonic::async_trait]
        impl Management for Service {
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
        show_sids: ShowSidsStream of Sid = show::sids;
        show_circuits: ShowCircuitsStream of Circuit = show::circuits;
        show_macs: ShowMacsStream of Mac = show::macs;
        show_drops: ShowDropsStream of DropCount = show::drops;
        show_workers: ShowWorkersStream of Worker = show::workers;
        show_segments: ShowSegmentsStream of Segment = show::segments;
        show_routes: ShowRoutesStream of Route = routes::routes;
        show_services: ShowServicesStream of Service = show::services;
        show_next_hops: ShowNextHopsStream of NextHop = show::next_hops;
        show_neighbors: ShowNeighborsStream of Neighbor = show::neighbors;
    }
    actions {
        set_circuits(SetCircuitsRequest);
        flush(FlushRequest);
    }
}
