//! Calls to gobgpd, in version 3 or 4 of its API.

use std::{error::Error, net::IpAddr, sync::Arc, time::Duration};

use prost::Message;
use tokio::{task::JoinSet, time::sleep};
use tonic::{
    Code, Request, Status, Streaming,
    client::Grpc,
    codegen::http::uri::PathAndQuery,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

use super::proto::{
    AddPathStreamRequest, DeletePathRequest, Empty, Family, ListPathRequest, ListPathResponse,
    Path, WatchEventRequest, WatchEventResponse, watch_event_request,
};
use crate::{config::route_client::Address, route_client::driver::Lost};

pub(super) const EVPN: Family = Family { afi: 25, safi: 70 };

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const NUDGE_INTERVAL: Duration = Duration::from_secs(1);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(4);
/// The same limit as gobgpd's. Its messages are large, since each path repeats all NLRIs of its
/// UPDATE.
const MAX_MESSAGE: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    V3,
    V4,
}

impl Version {
    fn method(self, name: &str) -> String {
        match self {
            Self::V3 => format!("/apipb.GobgpApi/{name}"),
            Self::V4 => format!("/api.GoBgpService/{name}"),
        }
    }

    /// Converts an enum value. Version 4 has added "unspecified" as zero, which shifts the others
    /// by one.
    fn number(self, in_v3: u32) -> u32 {
        in_v3 + u32::from(self == Self::V4)
    }
}

const GLOBAL_TABLE: u32 = 0;
const ADJ_IN_TABLE: u32 = 2;
const ADJ_IN_FILTER: u32 = 1;

#[derive(Clone)]
pub(super) struct Api {
    channel: Channel,
    pub version: Version,
    _nudging: Arc<JoinSet<()>>,
}

impl Api {
    /// Connects, and finds the API's version by listing the global table. Returns that listing too.
    pub async fn connect(address: &Address) -> Result<(Self, Listing), Lost> {
        let uri = match address {
            Address::Tcp(address) => format!("http://{address}"),
            Address::Unix(_) => address.to_string(),
        };
        let endpoint = Endpoint::from_shared(uri)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let channel = endpoint.connect().await?;
        let mut nudging = JoinSet::new();
        nudging.spawn(nudge(channel.clone()));
        let mut api = Self { channel, version: Version::V4, _nudging: Arc::new(nudging) };
        for version in [Version::V4, Version::V3] {
            api.version = version;
            match api.list_global().await {
                Err(status) if status.code() == Code::Unimplemented => {}
                listing => return Ok((api, listing?)),
            }
        }
        Err(Lost("it speaks neither version 3 nor version 4 of GoBGP's API".into()))
    }

    pub async fn list_global(&self) -> Result<Listing, Status> {
        self.list(GLOBAL_TABLE, String::new()).await
    }

    /// Lists the routes that a BGP peer has sent, before the import policy.
    pub async fn list_received(&self, peer: IpAddr) -> Result<Listing, Status> {
        self.list(ADJ_IN_TABLE, peer.to_string()).await
    }

    async fn list(&self, table: u32, name: String) -> Result<Listing, Status> {
        let table_type = self.version.number(table);
        let request =
            ListPathRequest { table_type, name, family: Some(EVPN), enable_only_binary: true };
        Ok(Listing(self.call("ListPath", request).await?))
    }

    /// Streams the state of every BGP peer, and then each change of a state or of a received route.
    pub async fn watch(&self) -> Result<Streaming<WatchEventResponse>, Status> {
        let filter = watch_event_request::Filter { r#type: self.version.number(ADJ_IN_FILTER) };
        let table = watch_event_request::Table { filters: vec![filter] };
        self.call("WatchEvent", WatchEventRequest { peer: Some(Empty {}), table: Some(table) })
            .await
    }

    /// Adds or withdraws all of the paths, or none.
    pub async fn add(&self, paths: Vec<Path>) -> Result<(), Status> {
        let table_type = self.version.number(GLOBAL_TABLE);
        self.command("AddPathStream", AddPathStreamRequest { table_type, paths }).await
    }

    pub async fn delete_all_local(&self) -> Result<(), Status> {
        let table_type = self.version.number(GLOBAL_TABLE);
        self.command("DeletePath", DeletePathRequest { table_type, family: Some(EVPN) }).await
    }

    async fn command(&self, name: &str, request: impl Message + 'static) -> Result<(), Status> {
        /// Keepalives cannot detect a stuck call: gobgpd answers pings even while its table thread
        /// hangs.
        const DEADLINE: Duration = Duration::from_secs(300);
        let done = async {
            let mut answers = self.call::<Empty>(name, request).await?;
            while answers.message().await?.is_some() {}
            Ok(())
        };
        let late = |_| Status::deadline_exceeded(format!("{name} has taken over {DEADLINE:?}"));
        tokio::time::timeout(DEADLINE, done).await.map_err(late)?
    }

    async fn call<A: Message + Default + 'static>(
        &self,
        name: &str,
        request: impl Message + 'static,
    ) -> Result<Streaming<A>, Status> {
        call(self.channel.clone(), self.version.method(name), request).await
    }
}

/// Makes a gRPC call of any kind. On the wire, each is one request and a stream of answers.
async fn call<A: Message + Default + 'static>(
    channel: Channel,
    method: String,
    request: impl Message + 'static,
) -> Result<Streaming<A>, Status> {
    let method =
        PathAndQuery::try_from(method).map_err(|error| Status::from_error(error.into()))?;
    let mut grpc = Grpc::new(channel).max_decoding_message_size(MAX_MESSAGE);
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let answer = grpc.server_streaming(Request::new(request), method, ProstCodec::default()).await;
    Ok(answer?.into_inner())
}

/// gobgpd disconnects a client that keeps pinging while gobgpd has sent nothing. So we call a
/// method that does not exist: gobgpd answers that even while it is busy with routes.
async fn nudge(channel: Channel) {
    loop {
        sleep(NUDGE_INTERVAL).await;
        let _ = call::<Empty>(channel.clone(), "/sidestep.Keepalive/Nudge".into(), Empty {}).await;
    }
}

pub(super) struct Listing(Streaming<ListPathResponse>);

impl Listing {
    /// Returns the paths of the next NLRI, in BGP's binary encoding.
    pub async fn next(&mut self) -> Result<Option<Vec<Path>>, Status> {
        let answer = self.0.message().await?;
        Ok(answer.map(|answer| answer.destination.unwrap_or_default().paths))
    }
}

/// Returns whether gobgpd has refused the request, as opposed to a failure of the connection.
pub(super) fn is_refusal(status: &Status) -> bool {
    status.source().is_none() && matches!(status.code(), Code::Unknown | Code::InvalidArgument)
}

impl From<Status> for Lost {
    fn from(status: Status) -> Self {
        status.source().map_or_else(|| Self(status.message().into()), Self::by)
    }
}

impl From<tonic::transport::Error> for Lost {
    fn from(error: tonic::transport::Error) -> Self {
        Self::by(&error)
    }
}
