//! Prometheus metrics, made from the rows that `show` prints.

use std::{convert::Infallible, fmt::Write, net::SocketAddr, sync::Arc, time::Duration};

use hyper::{
    Request, Response, StatusCode, body::Incoming, header, server::conn::http1, service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::Semaphore};

use super::{Control, View, sessions, show, underlay, vrfs};
use crate::{Error, evpn::Tally, proto::management as proto, underlay::rib::Origin};

const MAX_CLIENTS: usize = 16;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Binds the metrics port. It must be called inside the tokio runtime.
pub(crate) fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.map_err(|error| {
        Error(format!(
            "cannot serve metrics on {address}: {error}; change `listen` under [metrics]"
        ))
    })
}

pub(crate) async fn serve(listener: TcpListener, control: Control) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let control = control.clone();
        tokio::spawn(async move {
            let service = service_fn(|request| answer(request, &control));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            let _ = tokio::time::timeout(CLIENT_TIMEOUT, connection).await;
            drop(permit);
        });
    }
}

async fn answer(
    request: Request<Incoming>,
    control: &Control,
) -> Result<Response<String>, Infallible> {
    let rows = if request.uri().path() == "/metrics" { control.read(Rows::of).await } else { None };
    let mut response = Response::new(rows.as_ref().map_or("see /metrics\n".into(), Rows::render));
    *response.status_mut() = if rows.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
    let format = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, format);
    Ok(response)
}

struct Rows {
    ports: Vec<proto::Port>,
    circuits: Vec<proto::Circuit>,
    services: Vec<proto::Service>,
    vrfs: Vec<proto::Vrf>,
    segments: Vec<proto::Segment>,
    drops: Vec<proto::DropCount>,
    workers: Vec<proto::Worker>,
    peers: Vec<proto::Peer>,
    bfd: Vec<proto::BfdSession>,
    policies: Vec<proto::Policy>,
    punts: Vec<proto::Punt>,
    /// `None` without a host interface.
    kernel: Option<Kernel>,
    /// `None` in static mode.
    health: Option<Health>,
    /// How many circuits are configured to have a backup, and have none.
    unprotected: usize,
}

/// What has befallen the PE as a whole.
struct Health {
    has_route_server: bool,
    pauses: u64,
    tally: Tally,
}

struct Kernel {
    routes: usize,
    stale_routes: usize,
    dumps: u64,
    malformed: u64,
}

impl Rows {
    fn of(pe: &View) -> Self {
        let circuits = show::circuits(pe);
        let is_meant = |circuit| {
            pe.config
                .segment_of(circuit)
                .map_or(circuit.backup_sid.is_some(), |segment| segment.fast_reroute)
        };
        let pairs = pe.config.circuits.iter().zip(&circuits);
        let routes = |origin| pe.underlay.rib.iter().filter(|(_, it)| it.origin == origin).count();
        Self {
            policies: underlay::policies(pe),
            punts: underlay::punts(pe),
            kernel: pe.underlay.kernel.as_ref().map(|kernel| Kernel {
                routes: routes(Origin::Kernel) + routes(Origin::Daemon),
                stale_routes: routes(Origin::Stale),
                dumps: kernel.dumps,
                malformed: kernel.malformed,
            }),
            unprotected: pairs
                .filter(|&(circuit, row)| is_meant(circuit) && !row.protected)
                .count(),
            ports: show::ports(pe),
            services: show::services(pe),
            vrfs: vrfs::vrfs(pe),
            segments: show::segments(pe),
            drops: show::drops(pe),
            workers: show::workers(pe),
            peers: sessions::peers(pe),
            bfd: sessions::bfd(pe),
            health: pe.engine.zip(pe.route_client).map(|(engine, client)| Health {
                has_route_server: client.is_established(),
                pauses: pe.runtime.links.fence.pauses(),
                tally: engine.tally(),
            }),
            circuits,
        }
    }

    fn render(&self) -> String {
        let mut text = String::new();
        let out = &mut text;
        family(
            out,
            &[self.unprotected],
            |_| Vec::new(),
            &[(
                "unprotected_circuits",
                "Circuits that should have a backup and have none",
                |&count| count as f64,
            )],
        );
        family(
            out,
            &self.ports,
            |row| vec![("port", row.name.clone())],
            &[
                ("port_up", "1 if the link is up", |row| f64::from(row.link == "up")),
                ("port_rx_packets_total", "Packets received", |row| row.rx_packets as f64),
                ("port_rx_bytes_total", "Bytes received", |row| row.rx_bytes as f64),
                ("port_tx_packets_total", "Packets sent", |row| row.tx_packets as f64),
                ("port_tx_bytes_total", "Bytes sent", |row| row.tx_bytes as f64),
                ("port_missed_packets_total", "Packets lost in the device", |row| {
                    row.missed as f64
                }),
            ],
        );
        family(
            out,
            &self.circuits,
            |row| vec![("circuit", row.name.clone()), ("evi", row.evi.to_string())],
            &[
                ("circuit_protected", "1 if it has a reachable backup", |row| {
                    f64::from(row.protected)
                }),
                ("circuit_rx_packets_total", "Packets from the customer", |row| {
                    row.rx_packets as f64
                }),
                ("circuit_tx_packets_total", "Packets to the customer", |row| {
                    row.tx_packets as f64
                }),
                ("circuit_rerouted_packets_total", "Packets sent to its backup", |row| {
                    row.rerouted_packets as f64
                }),
            ],
        );
        family(
            out,
            &self.segments,
            |row| vec![("circuit", row.circuit.clone()), ("esi", row.esi.clone())],
            &[("segment_df", "1 if this PE is the DF", |row| f64::from(row.role == "df"))],
        );
        family(
            out,
            &self.services,
            |row| {
                // One EVI may have many services, which only their SID or label tells apart. The
                // I-components of a backbone share even that.
                let id = row
                    .label
                    .map_or(("sid", row.sid.clone()), |label| ("label", label.to_string()));
                let isid = row.ethernet_tag.filter(|_| row.kind == "pbb");
                let mut labels = vec![("evi", row.evi.to_string()), id];
                labels.extend(isid.map(|isid| ("isid", isid.to_string())));
                labels
            },
            &[
                ("service_up", "1 if it can carry traffic", |row| f64::from(row.state == "up")),
                ("service_macs", "MACs in a bridge's table", |row| row.macs.unwrap_or(0) as f64),
            ],
        );
        family(
            out,
            &self.vrfs,
            |row| vec![("vrf", row.name.clone())],
            &[
                ("vrf_ipv4_routes", "IPv4 prefixes in the VRF", |row| row.ipv4_routes as f64),
                ("vrf_ipv6_routes", "IPv6 prefixes in the VRF", |row| row.ipv6_routes as f64),
                ("vrf_routed_packets_total", "Packets that it has sent on", |row| {
                    row.routed_packets as f64
                }),
            ],
        );
        family(
            out,
            &self.drops,
            |row| vec![("reason", row.reason.clone())],
            &[("dropped_packets_total", "Packets dropped", |row| row.packets as f64)],
        );
        family(
            out,
            &self.workers,
            |row| vec![("cpu", row.cpu.to_string())],
            &[("worker_busy_seconds_total", "Time in rounds that had packets", |row| {
                row.busy_ns as f64 / 1e9
            })],
        );
        family(
            out,
            &self.peers,
            |row| vec![("address", row.address.clone())],
            &[("route_server_session_up", "1 while this server is connected", |row| {
                f64::from(row.state == "established")
            })],
        );
        family(
            out,
            &self.bfd,
            |row| {
                let port = row.port.clone().unwrap_or_default();
                vec![("address", row.address.clone()), ("kind", row.kind.clone()), ("port", port)]
            },
            &[
                ("bfd_up", "1 if the session is up", |row| f64::from(row.state == "up")),
                ("bfd_flaps_total", "Times that it has gone down", |row| row.flaps as f64),
            ],
        );
        family(
            out,
            self.health.as_slice(),
            |_| Vec::new(),
            &[
                ("route_server_up", "1 while any is connected", |pe| {
                    f64::from(pe.has_route_server)
                }),
                ("stale_pes", "PEs whose routes are all stale", |pe| pe.tally.stale_pes as f64),
                ("isolated_segments", "Segments left because this PE cannot deliver", |pe| {
                    pe.tally.isolated_segments as f64
                }),
                ("pauses_total", "Times that a thread has found it stood still", |pe| {
                    pe.pauses as f64
                }),
                ("two_dfs_total", "Times that a peer was found to be DF too", |pe| {
                    pe.tally.clashes as f64
                }),
                ("taught_hosts_total", "Hosts announced to customers' switches", |pe| {
                    pe.tally.taught_hosts as f64
                }),
            ],
        );
        self.render_underlay(out);
        text
    }

    fn render_underlay(&self, out: &mut String) {
        // Several policies may lead to one PE in one colour, so each has its place in the config.
        family(
            out,
            &Vec::from_iter((1..).zip(&self.policies)),
            |(number, row)| vec![("policy", u32::to_string(number)), ("to", row.to.clone())],
            &[("policy_up", "1 if its segment list can be used", |(_, row)| {
                f64::from(row.state == "up")
            })],
        );
        family(
            out,
            &self.punts,
            |row| vec![("class", row.class.clone())],
            &[
                ("punted_packets_total", "Packets passed up to the kernel", |row| {
                    row.packets as f64
                }),
                ("punt_dropped_packets_total", "Packets beyond their class's limit", |row| {
                    row.dropped as f64
                }),
            ],
        );
        family(
            out,
            self.kernel.as_slice(),
            |_| Vec::new(),
            &[
                ("kernel_routes", "Routes taken from the kernel", |it| it.routes as f64),
                ("kernel_stale_routes", "Withdrawn routes that are still used", |it| {
                    it.stale_routes as f64
                }),
                ("kernel_dumps_total", "Times that its whole tables were read", |it| {
                    it.dumps as f64
                }),
                (
                    "kernel_malformed_messages_total",
                    "Netlink messages that could not be read",
                    |it| it.malformed as f64,
                ),
            ],
        );
    }
}

type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

fn family<T>(
    out: &mut String,
    rows: &[T],
    labels: fn(&T) -> Vec<(&'static str, String)>,
    metrics: &[Metric<T>],
) {
    // Port names may contain quotes and backslashes, which Prometheus needs escaped.
    let label = |(key, value): (_, String)| {
        format!("{key}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
    };
    for (name, help, value) in metrics {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(out, "# HELP sidestep_{name} {help}\n# TYPE sidestep_{name} {kind}");
        for row in rows {
            let labels = labels(row).into_iter().map(label).collect::<Vec<_>>().join(",");
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(out, "sidestep_{name}{labels} {}", value(row));
        }
    }
}
