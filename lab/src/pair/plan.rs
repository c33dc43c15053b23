//! What a pair is to run, and the config of each of its processes.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::Result;

use super::{
    PES, igp, mixed,
    wiring::{self, Core},
};
use crate::{Fabric, Mode, Service, triangle::node_and_ports};

pub(super) const BRIDGE_VLAN: u16 = 100;
pub(super) const VPWS_VLAN: u16 = 200;

#[derive(Clone)]
pub struct PairPlan {
    pub mode: Mode,
    pub fast_reroute: bool,
    /// One route server for all PEs, and so no BGP.
    pub shared_server: bool,
    /// The PEs form a ring that runs IS-IS, and there is no core router.
    pub has_igp: bool,
    /// A site whose PE and route server run another `sidestep`.
    pub other_binary: Option<(u8, PathBuf)>,
    /// Has the last word on each PE's config.
    pub edit: fn(pe: u8, config: String) -> String,
    /// Has the last word on the config of each site's route server.
    pub edit_server: fn(site: u8, config: String) -> String,
}

impl PairPlan {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            fast_reroute: true,
            shared_server: false,
            has_igp: false,
            other_binary: None,
            edit: |_, config| config,
            edit_server: |_, config| config,
        }
    }

    /// Whether the customer is a LAG with LACP. Otherwise it is a learning bridge.
    pub fn has_lag(&self) -> bool {
        matches!(self.mode, Mode::AllActive | Mode::PortActive)
    }

    /// The election tags and the ESI's seventh byte are even, which makes pe1 the DF. No timer is
    /// set, and on SRv6 release 0.1.0 knows every key.
    pub(super) fn pe_config(
        &self,
        fabric: Fabric,
        pe: u8,
        server_socket: &Path,
        is_mixed: bool,
    ) -> Result<String> {
        let mut config = node_and_ports(fabric, pe, 1, 1500)?;
        if pe != 3 {
            config += &format!(
                r#"lacp = {}
                [[segment]]
                port = "ce"
                esi = "00:11:22:33:44:55:66:77:88:99"
                mode = {}
                fast_reroute = {}
                "#,
                self.has_lag(),
                serde_json::json!(self.mode),
                self.fast_reroute
            );
        }
        let (local, remote) = if pe == 3 { (3, 12) } else { (12, 3) };
        let [bridge_transport, vpws_transport] =
            [Service::Bridge, Service::Vpws].map(|service| fabric.transport_key(service));
        config += &format!(
            r#"[evpn]
            router_id = "192.0.2.{pe}"
            asn = 65000
            [route_server]
            kind = "sidestep"
            address = "unix:{}"
            [[bridge]]
            {bridge_transport}evi = {BRIDGE_VLAN}
            circuit = [{{ port = "ce", vlan = {BRIDGE_VLAN} }}]
            [[vpws]]
            {vpws_transport}evi = {VPWS_VLAN}
            local_id = {local}
            remote_id = {remote}
            circuit = {{ port = "ce", vlan = {VPWS_VLAN} }}
            "#,
            server_socket.display(),
        );
        if self.has_igp {
            config = igp::with_ring_ports(&config, fabric, pe);
        }
        config += &match Core::of(self, fabric) {
            Core::Ring => "[underlay]\nkernel_routes = true\n".into(),
            Core::Router => {
                let (prefix, via) = (fabric.block(), fabric.core_address(wiring::ROUTER));
                format!("[[route]]\nprefix = '{prefix}'\nvia = '{via}'\n")
            }
            Core::Switch => {
                let others = PES.into_iter().filter(|&other| other != pe);
                others.map(|other| fabric.direct_route(other)).collect::<String>()
            }
        };
        Ok((self.edit)(pe, if is_mixed { mixed::add_to_config(pe, config) } else { config }))
    }

    pub(super) fn server_config(&self, fabric: Fabric, site: u8) -> Result<String> {
        let address = |site| match self.has_igp {
            true => igp::server_address(fabric, site).parse(),
            false => Ok(IpAddr::V4(wiring::management_address(site))),
        };
        let mut config = format!(
            r#"
            router_id = "192.0.2.{site}"
            asn = 65000
            grpc = "unix:route-server.sock"
            [bgp]
            listen = "{}"
            "#,
            SocketAddr::new(address(site)?, 179)
        );
        for other in PES.into_iter().filter(|&other| other != site) {
            let address = address(other)?;
            config += &format!("[[bgp.neighbor]]\naddress = \"{address}\"\n");
        }
        Ok((self.edit_server)(site, config))
    }
}
