//! What one PE and one route server need in a whole network. The PE has every service, and so imports
//! every route. The other PEs are gRPC clients that only send.

use std::{net::Ipv6Addr, path::Path, time::Duration};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sidestep_control::{
    api::{self, Subject},
    route_server::latest_proto::{
        FromPe, Hello, RouteTargets, Routes, route_server_client::RouteServerClient,
    },
};
use sidestep_lab::{Site, null_pe};
use tokio::{runtime::Builder, time::interval};
use tokio_stream::{StreamExt, wrappers::IntervalStream};
use tonic::transport::Endpoint;

use super::{BINARY, cpu_time, first_moment};

/// Of the other PEs, this many have each service.
const SITES: u32 = 4;
const FIRST_EVI: u32 = 1001;

#[derive(Clone, Copy)]
pub struct Size {
    pub pes: u32,
    services: u32,
    routes: u32,
}

impl Size {
    pub const WHOLE: Self = Self { pes: 100, services: 4000, routes: 1_000_000 };
    pub const TENTH: Self = Self { pes: 10, services: 400, routes: 100_000 };

    /// That is `routes`, rounded up to as many at each site.
    fn all_routes(self) -> u32 {
        self.routes.next_multiple_of(self.services * SITES)
    }

    /// Returns a message for each service of one of the other PEs, which count from 0.
    fn messages_of(self, other: u32) -> Vec<FromPe> {
        let has = |service: &u32| (0..SITES).any(|site| (service + site) % (self.pes - 1) == other);
        let hosts = self.all_routes() / (self.services * SITES) - 1;
        let routes = |service| routes(other, (FIRST_EVI + service) as u16, hosts).into();
        let services = (0..self.services).filter(has);
        services.map(|service| FromPe { routes: routes(service), ..FromPe::default() }).collect()
    }
}

fn address(other: u32) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0x100 + other as u16, 0, 0, 0, 0, 1)
}

/// Returns a PE's multicast route for a bridge on SRv6, and the routes of its MACs.
fn routes(other: u32, evi: u16, hosts: u32) -> [Routes; 2] {
    let (next_hop, evi) = (address(other).octets(), evi.to_be_bytes());
    let rd = [&[0, 1, 10, 0, 0, other as u8][..], &evi].concat();
    let group = |nlris: Vec<u8>, (function, behavior): (u8, u8), pmsi: &[u8]| {
        let target = [&[0x40, 1, 1, 0, 0xc0, 16, 8, 0, 2, 0xfd, 0xe8, 0, 0][..], &evi].concat();
        let [a, b, c, d, e, f, ..] = next_hop;
        let sid = [&[a, b, c, d, e, f, function | evi[0], evi[1]][..], &[0; 8]].concat();
        let (head, structure) =
            ([0xc0, 40, 37, 6, 0, 34, 0, 1, 0, 30, 0], [1, 0, 6, 32, 16, 16, 0, 0, 0]);
        let attributes = [&target, pmsi, &head, &sid, &[0, 0, behavior, 0], &structure].concat();
        Routes {
            nlris: nlris.into(),
            next_hop: next_hop.to_vec().into(),
            attributes: attributes.into(),
            stale: false,
        }
    };
    let multicast = [&[3, 29][..], &rd, &[0, 0, 0, 0, 128], &next_hop].concat();
    let pmsi = [&[0xc0, 22, 21, 0, 6, 0, 0, 0][..], &next_hop].concat();
    let mac = |host: u32| {
        let scattered = host.wrapping_mul(0x9e37_79b1).to_be_bytes();
        [&[2, 33][..], &rd, &[0; 14], &[48, 2, other as u8], &scattered, &[0, 0, 0, 0x30]].concat()
    };
    [
        group(multicast, (0x40, 0x18), &pmsi),
        group((0..hosts).flat_map(mac).collect(), (0x20, 0x17), &[]),
    ]
}

/// Sends one PE's routes, and then keeps its session up.
async fn play(socket: String, other: u32, messages: Vec<FromPe>) -> Result<()> {
    let hello = Hello {
        name: format!("other{other}"),
        address: address(other).to_string(),
        was_forwarding: None,
        route_targets: Some(RouteTargets::default()),
    };
    let first = [FromPe { hello: Some(hello), ..FromPe::default() }].into_iter().chain(messages);
    let keepalives =
        IntervalStream::new(interval(Duration::from_millis(100))).map(|_| FromPe::default());
    let mut client = RouteServerClient::new(Endpoint::from_shared(socket)?.connect().await?);
    let mut answers =
        client.exchange(tokio_stream::iter(first).chain(keepalives)).await?.into_inner();
    while answers.message().await?.is_some() {}
    Ok(())
}

/// Returns the seconds until the PE has every route, and then the CPU seconds and the megabytes of the
/// PE and of the server.
pub fn measure(size: Size) -> Result<[f64; 5]> {
    let site = Site::new(Path::new(BINARY))?;
    let config = "router_id = '192.0.2.254'\nasn = 65000\ngrpc = 'unix:route-server.sock'
        [bgp]\nlisten = '127.0.0.1:179'\nroute_target_constraint = true";
    let server = site.start("route-server", "route-server", config)?;
    let bridges = format!(
        "[[bridge]]\nevi = '{FIRST_EVI}-{}'\ncircuit = [{{ port = 'ce', vlan = '1-{}' }}]",
        FIRST_EVI + size.services - 1,
        size.services
    );
    let mut pe = site.start("run", "pe2", &(null_pe(2, Site::ROUTE_SERVER, 0)? + &bridges))?;
    pe.wait_for_row("peers", json!({"state": "established"}))?;

    let messages = Vec::from_iter((0..size.pes - 1).map(|other| (other, size.messages_of(other))));
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let (start, before) = (std::time::Instant::now(), [cpu_time(pe.id())?, cpu_time(server.id())?]);
    let socket = format!("unix:{}", server.socket.display());
    let others =
        messages.into_iter().map(|(other, its)| runtime.spawn(play(socket.clone(), other, its)));
    let others = Vec::from_iter(others);
    let end = first_moment(|| {
        pe.require_running()?;
        anyhow::ensure!(!others.iter().any(|other| other.is_finished()), "a session has ended");
        let row = api::show(&pe.socket, Subject::Peers)?.pop().context("no row")?;
        Ok(row.get("received").and_then(Value::as_u64) >= Some(size.all_routes().into()))
    })?;
    let cpu = [cpu_time(pe.id())? - before[0], cpu_time(server.id())? - before[1]];
    let megabytes = [pe.kilobytes()?, server.kilobytes()?].map(|it| it as f64 / 1000.0);
    let macs = pe.total("services", "macs")?;
    anyhow::ensure!(
        macs == u64::from(size.all_routes() - size.services * SITES),
        "it has {macs} MACs"
    );
    Ok([(end - start).as_secs_f64(), cpu[0], megabytes[0], cpu[1], megabytes[1]])
}
