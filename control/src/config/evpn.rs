//! Checks `[evpn]`, `[route_server]` and the segments.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    path::Path,
    time::Duration,
};

use sidestep_dataplane::{
    tables::{PortId, ServiceKind},
    wire::Mac,
};
use toml::Spanned;
use tonic::transport::{ClientTlsConfig, Endpoint};

use super::{
    Config, Role, file, pbb,
    route_client::{self, Address, Kind},
    source::{Fault, is_set, on, refuse_keys, require, socket_path, span},
    time::{age, time},
    tls,
    underlay::port_named,
    values::keywords,
};
use crate::{
    bgp::{
        Codepoints,
        route::{Algorithm, DfElection, Esi, Redundancy},
    },
    encap::{Transport, mpls, vxlan},
};

#[derive(Debug)]
pub(crate) struct Evpn {
    pub router_id: Ipv4Addr,
    pub asn: u32,
    /// At least one.
    pub route_servers: Vec<route_client::Settings>,
    /// False if any server is GoBGP, which drops some EVPN communities. The PEs' configs must then agree on
    /// what those would signal.
    pub carries_all_communities: bool,
    pub df_wait: Duration,
    pub handover_time: Duration,
    pub hold_time: Duration,
    pub stale_time: Duration,
    pub startup_hold: Duration,
    pub core_isolation: bool,
    /// A PE that holds this many routes accepts no further MAC/IP or IP prefix route.
    pub route_limit: usize,
    pub duplicate_moves: usize,
    pub duplicate_window: Duration,
    pub duplicate_freeze: Duration,
    /// The next hops that are known to swap redirect labels (fast-reroute draft §7.3).
    pub borders: Vec<IpAddr>,
    pub redirect_vni_base: u32,
    /// The B-MAC of all ports that are on no segment.
    pub backbone_mac: Mac,
    pub segments: BTreeMap<PortId, Segment>,
}

impl Evpn {
    pub fn segment_with(&self, esi: Esi) -> Option<&Segment> {
        self.segments.values().find(|segment| segment.esi == esi)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    AllActive,
    SingleActive,
    PortActive,
    SingleFlowActive,
    /// One side of a ring, under an ESI that no other PE has (L2GW draft §3.3.1).
    TwoEsi,
}

/// When a proxied binding is withdrawn, once no peer advertises it (proxy MAC-IP draft §3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProxyWithdrawal {
    /// At the end of `proxy_age`.
    Age,
    /// As soon as the host has missed three probes.
    Probe,
    /// At once if the peer still has its A-D per ES route, since it is then the host that has gone.
    PerEs,
}

keywords!(ProxyWithdrawal {
    "age" => ProxyWithdrawal::Age,
    "probe" => ProxyWithdrawal::Probe,
    "per-es" => ProxyWithdrawal::PerEs,
});

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::PortActive => "port-active",
            Self::TwoEsi => "two-esi",
            _ => self.redundancy().name(),
        }
    }

    /// Returns the mode that remote PEs are told. To them, port-active looks like single-active,
    /// and one side of a two-ESI ring like an ordinary segment with one PE.
    pub fn redundancy(self) -> Redundancy {
        match self {
            Self::AllActive | Self::TwoEsi => Redundancy::AllActive,
            Self::SingleActive | Self::PortActive => Redundancy::SingleActive,
            Self::SingleFlowActive => Redundancy::SingleFlowActive,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub port: PortId,
    pub esi: Esi,
    pub mode: Mode,
    /// The value that names this segment in SIDs, as both Arg.FE2 and Arg.FR2.
    pub argument: u16,
    pub esi_label: u32,
    /// The node's address that is the originator and the next hop of its routes. This field and the
    /// next follow from its services.
    pub address: IpAddr,
    pub transports: BTreeSet<Transport>,
    pub fast_reroute: bool,
    /// How long a blocked circuit lets the customer's frames in after a rerouted frame has reached
    /// it.
    pub reverse_path: Option<Duration>,
    pub election: DfElection,
    pub proxy_mac_ip: bool,
    pub proxy_limit: usize,
    /// With `None`, the bridge's `neighbor_age` applies.
    pub proxy_age: Option<Duration>,
    pub proxy_withdrawal: ProxyWithdrawal,
    /// The source of its customers' frames in a PBB backbone.
    pub backbone_mac: Mac,
}

impl Segment {
    pub fn is_ring(&self) -> bool {
        matches!(self.mode, Mode::SingleFlowActive | Mode::TwoEsi)
    }

    /// Returns whether only the DF carries unicast.
    pub fn elects_one(&self) -> bool {
        self.mode.redundancy() == Redundancy::SingleActive
    }

    /// Returns whether a service on this port is multihomed. A VPWS on a ring's port is not, since
    /// its job is to carry the ring's BPDUs to the peer.
    pub fn covers(&self, service: ServiceKind) -> bool {
        match service {
            ServiceKind::Bridge => true,
            ServiceKind::Vpws => !self.is_ring(),
        }
    }

    /// Returns whether split horizon goes by a packet's source address, as it must with VXLAN. A
    /// standby can then reach the segment only by the DF's redirect VNI.
    pub fn has_local_bias(&self) -> bool {
        let can_all_flood = self.fast_reroute || !self.elects_one();
        self.transports.contains(&Transport::Vxlan) && !self.is_ring() && can_all_flood
    }

    /// A ring has no split horizon, because its two halves must reach each other through the core.
    pub fn split_horizon_argument(&self) -> Option<u16> {
        (!self.is_ring()).then_some(self.argument)
    }
}

pub(super) const STALE_TIME: Duration = Duration::from_secs(30);

pub(super) const NEEDS_OWN_SERVER: &str = "needs a BGP community that GoBGP cannot carry: \
    remove it, or run `sidestep route-server` and set `kind = \"sidestep\"`";

pub(super) fn check(
    file: &file::File,
    config: &Config,
    folder: &Path,
) -> Result<Option<Evpn>, Fault> {
    let (evpn, servers) = match (&file.evpn, &file.route_server) {
        (Some(evpn), Some(servers)) if !servers.as_ref().0.is_empty() => {
            (evpn.as_ref(), &servers.as_ref().0)
        }
        (Some(evpn), _) => {
            return Err(Fault::at(evpn, "[evpn] needs a [route_server]: add one"));
        }
        (None, Some(server)) => {
            return Err(Fault::at(
                server,
                "[route_server] needs [evpn], with `router_id` and `asn`",
            ));
        }
        (None, None) => {
            let first = file.segment.first().map(|segment| segment.esi.span());
            return refuse_keys([("esi", first)], "needs [evpn] and a [route_server]")
                .map(|()| None);
        }
    };
    let route_servers = route_servers(servers, codepoints(evpn)?, config, folder)?;
    let stale_time =
        servers.iter().filter_map(|server| Some(server.stale_time.as_ref()?.as_ref().0)).max();
    let duplicate_window = time(&evpn.duplicate_window, 180_000);
    let mut checked = Evpn {
        router_id: evpn.router_id.0,
        asn: evpn.asn.0,
        carries_all_communities: route_servers.iter().all(|server| server.kind != Kind::GoBgp),
        route_servers,
        df_wait: time(&evpn.df_wait, 3000),
        handover_time: time(&evpn.handover_time, 500),
        hold_time: time(&evpn.hold_time, 30_000),
        stale_time: stale_time.unwrap_or(STALE_TIME),
        startup_hold: time(&evpn.startup_hold, 0),
        core_isolation: evpn.core_isolation.unwrap_or(true),
        route_limit: evpn.route_limit.map_or(8_000_000, |limit| limit.0),
        duplicate_moves: evpn.duplicate_moves.map_or(5, |moves| moves.0),
        duplicate_window,
        duplicate_freeze: time(&evpn.duplicate_freeze, 3 * duplicate_window.as_millis() as u64),
        borders: evpn.borders.iter().map(|border| border.0).collect(),
        redirect_vni_base: evpn.redirect_vni_base.map_or(vxlan::REDIRECT_BASE, |base| base.0),
        backbone_mac: evpn.backbone_mac.map_or(pbb::own_mac(evpn.router_id.0, None), |mac| mac.0),
        segments: BTreeMap::new(),
    };
    if let Some(written) = evpn.hold_time.as_ref().or(evpn.handover_time.as_ref()) {
        let outlasts = checked.hold_time >= checked.handover_time;
        require!(outlasts, written, "`hold_time` is at least `handover_time`");
    }
    for written in &file.segment {
        let segment = segment(written, checked.router_id, config)?;
        if !checked.carries_all_communities {
            refuse_under_gobgp(written, &segment)?;
        }
        for other in checked.segments.values() {
            let name = config.port_name(other.port);
            require!(other.port != segment.port, &written.port, "this port has a segment already");
            require!(other.esi != segment.esi, &written.esi, "port {name:?} has this ESI already");
            if other.argument == segment.argument {
                return Err(Fault::within(
                    span(&written.argument).unwrap_or(written.esi.span()),
                    format!(
                        "the segment on {name:?} has argument {:#06x} too: write another `argument`",
                        other.argument
                    ),
                ));
            }
        }
        checked.segments.insert(segment.port, segment);
    }
    Ok(Some(checked))
}

pub(super) fn route_servers<'a>(
    written: impl IntoIterator<Item = &'a file::RouteServer>,
    codepoints: Codepoints,
    config: &Config,
    folder: &Path,
) -> Result<Vec<route_client::Settings>, Fault> {
    let mut servers = Vec::<route_client::Settings>::new();
    for server in written {
        let address = match server.address.as_ref().0.clone() {
            Address::Unix(path) => {
                Address::Unix(socket_path(folder, &path, server.address.span())?)
            }
            tcp => tcp,
        };
        let is_new = servers.iter().all(|other| other.address != address);
        require!(is_new, &server.address, "another [[route_server]] has this address already");
        servers.push(route_client::Settings {
            kind: server.kind.0,
            tls: client_tls(server, folder)?,
            address,
            name: config.node.name.clone(),
            codepoints,
            own_addresses: config.node.addresses,
        });
    }
    Ok(servers)
}

fn client_tls(server: &file::RouteServer, folder: &Path) -> Result<Option<ClientTlsConfig>, Fault> {
    let name = ("server_name", span(&server.server_name));
    if server.kind.0 == Kind::GoBgp {
        return refuse_keys([("tls", span(&server.tls)), name], "needs `kind = \"sidestep\"`")
            .map(|()| None);
    }
    let (address, at) = (&server.address.as_ref().0, server.address.span());
    let tls = tls::check(server.tls.as_ref(), (address, at.clone()), "[route_server.tls]", folder)?;
    let (Some(tls), Address::Tcp(address)) = (tls, address) else {
        return refuse_keys([name], "needs [route_server.tls]").map(|()| None);
    };
    let written = server.server_name.clone().map(Spanned::into_inner);
    let tls = tls.for_client(written.unwrap_or(address.ip().to_string()));
    match Endpoint::from_static("https://server").tls_config(tls.clone()) {
        Ok(_) => Ok(Some(tls)),
        Err(_) => Err(Fault::within(name.1.unwrap_or(at), "this is no DNS name or IP address")),
    }
}

fn codepoints(evpn: &file::Evpn) -> Result<Codepoints, Fault> {
    let mut codepoints = Codepoints::default();
    let (dt2u, dx2) = (evpn.dt2u_reroute_behavior.as_ref(), evpn.dx2_reroute_behavior.as_ref());
    codepoints.dt2u_reroute = dt2u.map_or(codepoints.dt2u_reroute, |code| code.as_ref().0);
    codepoints.dx2_reroute = dx2.map_or(codepoints.dx2_reroute, |code| code.as_ref().0);
    if let Some(written) = dx2.or(dt2u) {
        let differ = codepoints.dt2u_reroute != codepoints.dx2_reroute;
        require!(differ, written, "the two Reroute behaviours need different codepoints");
    }
    Ok(codepoints)
}

fn segment(
    written: &file::Segment,
    router_id: Ipv4Addr,
    config: &Config,
) -> Result<Segment, Fault> {
    let esi = written.esi.as_ref().0;
    let mode = written.mode.as_ref().map_or(Mode::AllActive, |mode| mode.as_ref().0);
    let algorithm =
        written.df_algorithm.as_ref().map_or(Algorithm::Modulo, |written| written.as_ref().0);
    let by_preference =
        matches!(algorithm, Algorithm::HighestPreference | Algorithm::LowestPreference);
    if !by_preference {
        let keys = [
            ("preference", span(&written.preference)),
            ("dont_preempt", on(&written.dont_preempt)),
        ];
        refuse_keys(keys, "needs a `df_algorithm` that elects by preference")?;
    }
    if mode.redundancy() != Redundancy::SingleActive {
        let why = "is for single-active and port-active segments: no other blocks that direction";
        refuse_keys([("reverse_path", span(&written.reverse_path))], why)?;
    }
    if !matches!(mode, Mode::AllActive | Mode::SingleActive) {
        let why = format!("does not apply to a {} segment: remove it", mode.name());
        refuse_keys([("ac_df", on(&written.ac_df))], &why)?;
        let proxy = on(&written.proxy_mac_ip).filter(|_| mode != Mode::PortActive);
        refuse_keys([("proxy_mac_ip", proxy)], &why)?;
    }
    let default_preference = if by_preference { 32_767 } else { 0 };
    let argument = written.argument.as_ref().map_or(argument(esi), |bits| bits.as_ref().0);
    if !is_set(&written.proxy_mac_ip) {
        let key = [("proxy_withdrawal", span(&written.proxy_withdrawal))];
        refuse_keys(key, "needs `proxy_mac_ip = true`")?;
    }
    let port = port_named(&config.ports, &written.port, Role::Access)?.id;
    let backbone_mac = match (&written.backbone_mac, mode) {
        (Some(mac), _) => mac.as_ref().0,
        (None, Mode::AllActive) => pbb::shared_mac(esi),
        (None, _) => pbb::own_mac(router_id, Some(port)),
    };
    Ok(Segment {
        port,
        esi,
        mode,
        argument,
        esi_label: written
            .esi_label
            .as_ref()
            .map_or(mpls::ESI_BASE + u32::from(argument), |label| label.as_ref().0),
        address: config.node.addresses.primary(),
        transports: BTreeSet::new(),
        fast_reroute: written.fast_reroute.unwrap_or(true),
        reverse_path: written.reverse_path.as_ref().map(|time| time.as_ref().0),
        election: DfElection {
            algorithm,
            dont_preempt: is_set(&written.dont_preempt),
            ac_df: is_set(&written.ac_df),
            time_sync: is_set(&written.carving_time),
            port_mode: mode == Mode::PortActive,
            preference: written
                .preference
                .as_ref()
                .map_or(default_preference, |written| written.as_ref().0),
        },
        proxy_mac_ip: is_set(&written.proxy_mac_ip),
        proxy_limit: written.proxy_limit.map_or(65_536, |limit| limit.0),
        proxy_age: age(&written.proxy_age)?,
        proxy_withdrawal: written
            .proxy_withdrawal
            .as_ref()
            .map_or(ProxyWithdrawal::Age, |it| it.as_ref().0),
        backbone_mac,
    })
}

/// Derives the default argument from the ESI alone, so that adding other segments does not change
/// it.
fn argument(esi: Esi) -> u16 {
    1 + (crc32fast::hash(&esi.0) % 0xffff) as u16
}

fn refuse_under_gobgp(written: &file::Segment, segment: &Segment) -> Result<(), Fault> {
    let mode = !matches!(segment.mode, Mode::AllActive | Mode::SingleActive);
    let algorithm = segment.election.algorithm != Algorithm::Modulo;
    let keys = [
        (&*format!("mode = \"{}\"", segment.mode.name()), span(&written.mode).filter(|_| mode)),
        ("df_algorithm", span(&written.df_algorithm).filter(|_| algorithm)),
        ("carving_time", on(&written.carving_time)),
        ("proxy_mac_ip", on(&written.proxy_mac_ip)),
    ];
    let [kind, .., last] = segment.esi.0;
    let is_taken = last == 0 || matches!(kind, 0 | 3);
    require!(
        is_taken,
        &written.esi,
        "GoBGP refuses an ESI of type {kind} unless its last byte is 00"
    );
    refuse_keys(keys, NEEDS_OWN_SERVER)
}
