use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::{Request, Response, Status, codegen::BoxStream};

use super::{
    proto::{
        self, ShowRequest,
        management_server::{Management, ManagementServer},
        peers_server::{Peers, PeersServer},
    },
    routes, show,
};
use crate::{pe::Pe, run::Control};

pub(crate) async fn serve(listener: UnixListener, control: Control) {
    let server = tonic::transport::Server::builder()
        .add_service(ManagementServer::new(Service(control.clone())))
        .add_service(PeersServer::new(Service(control)));
    if let Err(error) = server.serve_with_incoming(UnixListenerStream::new(listener)).await {
        tracing::error!("the management API has stopped: {error}");
    }
}

struct Service(Control);

type Rows<T> = Result<Response<BoxStream<T>>, Status>;

impl Service {
    /// The control thread takes the snapshot; the rows are made here, as the client reads them.
    async fn rows<I>(&self, snapshot: fn(&Pe) -> I) -> Rows<I::Item>
    where
        I: IntoIterator<IntoIter: Send> + Send + 'static,
    {
        let rows = self
            .0
            .call(move |pe| snapshot(pe))
            .await
            .ok_or(Status::unavailable("the PE is stopping"))?;
        Ok(Response::new(Box::pin(tokio_stream::iter(rows.into_iter().map(Ok)))))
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
    ($($method:ident: $stream:ident of $row:ident = $snapshot:path;)*) => {
        #[tonic::async_trait]
        impl Management for Service {
            $(
                type $stream = BoxStream<proto::$row>;

                async fn $method(&self, _: Request<ShowRequest>) -> Rows<proto::$row> {
                    self.rows($snapshot).await
                }
            )*
        }
    };
}

management! {
    show_ports: ShowPortsStream of Port = show::ports;
    show_sids: ShowSidsStream of Sid = show::sids;
    show_circuits: ShowCircuitsStream of Circuit = show::circuits;
    show_macs: ShowMacsStream of Mac = show::macs;
    show_drops: ShowDropsStream of DropCount = show::drops;
    show_workers: ShowWorkersStream of Worker = show::workers;
    show_segments: ShowSegmentsStream of Segment = show::segments;
    show_routes: ShowRoutesStream of Route = routes::routes;
    show_services: ShowServicesStream of Service = show::services;
}
