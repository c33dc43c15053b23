//! What a triangle is to run, and the config of each of its PEs.

use anyhow::Result;
use serde::Serialize;

use super::static_service;
use crate::{Fabric, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    Bridge,
    Vpws,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    AllActive,
    SingleActive,
    PortActive,
    SingleFlowActive,
}

/// How the PEs learn of each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum RouteServer {
    /// `sidestep route-server`
    Sidestep,
    /// Every SID, label and VNI is written in the configs
    None,
    /// A gobgpd for each PE: the installed one, or the one that SIDESTEP_GOBGPD names
    Gobgp,
}

#[derive(Clone)]
pub struct Plan {
    pub route_server: RouteServer,
    pub service: Service,
    pub mode: Mode,
    pub fast_reroute: bool,
    pub workers: usize,
    pub mtu: u16,
    /// Has the last word on each PE's config.
    pub edit: fn(pe: u8, config: String) -> String,
}

impl Plan {
    pub fn new(service: Service, mode: Mode) -> Self {
        let (route_server, edit) = (RouteServer::None, |_, config| config);
        Self { route_server, service, mode, fast_reroute: true, workers: 1, mtu: 1500, edit }
    }

    pub fn with(self, route_server: RouteServer) -> Self {
        Self { route_server, ..self }
    }

    /// Why this cannot run, if it cannot.
    pub fn objection(&self) -> Option<&'static str> {
        use {Mode::*, RouteServer::*};
        Some(match (self.route_server, self.mode, self.service) {
            (None | Gobgp, PortActive | SingleFlowActive, _) => {
                "this mode needs the bundled route server"
            }
            (Gobgp, SingleActive, Service::Vpws) => "GoBGP cannot carry a single-active VPWS",
            (_, SingleFlowActive, Service::Vpws) => "single-flow-active is a mode for bridges",
            _ => return Option::None,
        })
    }

    /// A PE's config on SRv6.
    pub fn config(&self, pe: u8) -> Result<String> {
        self.config_on(Fabric::default(), pe)
    }

    pub(super) fn config_on(&self, fabric: Fabric, pe: u8) -> Result<String> {
        let evpn = |kind, address: &str| self.evpn_service(fabric, pe, kind, address);
        let service = match self.route_server {
            RouteServer::None => static_service::config(self, fabric, pe),
            RouteServer::Sidestep => evpn("sidestep", "unix:route-server.sock"),
            RouteServer::Gobgp => evpn("gobgp", &format!("127.0.0.{pe}:50051")),
        };
        Ok((self.edit)(pe, self.underlay_on(fabric, pe)? + &service))
    }

    /// The tags and the ESI's seventh byte are even, which makes pe1 the DF. The timers are short, as the lab is small.
    fn evpn_service(&self, fabric: Fabric, pe: u8, kind: &str, address: &str) -> String {
        let mut config = format!(
            r#"
            [evpn]
            router_id = "192.0.2.{pe}"
            asn = 65000
            df_wait = "300ms"
            handover_time = "300ms"
            hold_time = "2s"
            [route_server]
            kind = "{kind}"
            address = "{address}"
            stale_time = "3s"
            "#
        );
        if pe != 3 {
            config += &format!(
                r#"[[segment]]
                port = "ce"
                esi = "00:11:22:33:44:55:66:77:88:99"
                mode = {}
                fast_reroute = {}
                "#,
                serde_json::json!(self.mode),
                self.fast_reroute
            );
        }
        let (local, remote) = if pe == 3 { (3, 12) } else { (12, 3) };
        let transport = fabric.transport_key(self.service);
        config += &match self.service {
            Service::Bridge => format!("[[bridge]]\n{transport}evi = 100\n[[bridge.circuit]]"),
            Service::Vpws => format!(
                "[[vpws]]\n{transport}evi = 100\nlocal_id = {local}\nremote_id = {remote}\n\
                 [vpws.circuit]"
            ),
        };
        config + "\nport = \"ce\"\n"
    }

    /// The node, its ports `core` and `ce`, and its routes to PEs 1 to 4.
    pub fn underlay(&self, pe: u8) -> Result<String> {
        self.underlay_on(Fabric::default(), pe)
    }

    fn underlay_on(&self, fabric: Fabric, pe: u8) -> Result<String> {
        let mut config = node_and_ports(fabric, pe, self.workers, self.mtu)?;
        config.extend((1..=4).filter(|&other| other != pe).map(|other| fabric.direct_route(other)));
        Ok(config)
    }
}

/// The node, and its ports `core` and `ce`. Keys that follow belong to `ce`.
pub(crate) fn node_and_ports(fabric: Fabric, pe: u8, workers: usize, mtu: u16) -> Result<String> {
    let cpus = Site::cpus()?;
    let workers: Vec<_> = cpus.iter().cycle().skip(pe.into()).take(workers).collect();
    let (node_keys, core_address) = (fabric.node_keys(pe), fabric.core_port_key(pe));
    Ok(format!(
        r#"
        [node]
        name = "pe{pe}"
        {node_keys}
        socket = "pe{pe}.sock"
        [dpdk]
        workers = {workers:?}
        poll = "adaptive"
        hugepages = false
        [[port]]
        name = "core"
        role = "core"
        device = "net_tap0,iface=core{pe}"
        {core_address}
        [[port]]
        name = "ce"
        role = "access"
        device = "net_tap1,iface=ce{pe}"
        mtu = {mtu}
        "#
    ))
}
