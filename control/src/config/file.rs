//! The keys of a PE's config file. docs/configuration.md explains each.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use ipnet::{IpNet, Ipv6Net};
use serde::Deserialize;
use sidestep_dataplane::{wire::Mac, worker::Poll};
use toml::Spanned;

use super::{
    Mode, ProxyWithdrawal, Role, class,
    ranges::{Run, Vlan},
    remotes, route_client,
    transport::Family,
    values::{Number, OneOrMore, Text},
};
use crate::{
    bgp::route::{Algorithm, Esi, Rd, RouteTarget},
    encap::Transport,
};

pub(super) type Address = Spanned<Text<IpAddr>>;
pub(super) type Remote = Spanned<Text<remotes::Remote>>;
pub(super) type IpPrefix = Spanned<Text<IpNet>>;
pub(super) type Prefix = Spanned<Text<Ipv6Net>>;
/// A function or an argument.
pub(super) type SidBits = Spanned<Number<u16, 1, 0xffff>>;
pub(super) type Evi = Spanned<Run<0xff_ffff>>;
/// A service's function, VNI or label, or a range of them.
pub(super) type Function = Spanned<Run<0xffff>>;
pub(super) type Vni = Spanned<Run<0xff_ffff>>;
pub(super) type Labels = Spanned<Run<0xf_ffff>>;
pub(super) type Label = Spanned<Number<u32, 16, 0xf_ffff>>;

pub(super) type Time = Spanned<Text<Duration>>;
pub(super) type Limit = Number<usize, 0, 16_000_000>;
pub(super) type Flag = Spanned<bool>;
pub(super) type Tag = Spanned<Number<u32, 1, 0xff_ffff>>;
pub(super) type Color = Spanned<Number<u32, 1, 0xffff_ffff>>;
pub(super) type RouteTargets = Spanned<Vec<Text<RouteTarget>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub node: Spanned<Node>,
    #[serde(default)]
    pub dpdk: Dpdk,
    pub metrics: Option<Metrics>,
    #[serde(default)]
    pub bfd: super::bfd::Table,
    pub evpn: Option<Spanned<Evpn>>,
    pub route_server: Option<Spanned<OneOrMore<RouteServer>>>,
    pub border: Option<Spanned<super::border::Table>>,
    #[serde(default)]
    pub segment: Vec<Segment>,
    #[serde(default)]
    pub port: Vec<Port>,
    #[serde(default)]
    pub route: Vec<Route>,
    #[serde(default)]
    pub underlay: Underlay,
    #[serde(default)]
    pub sid: Vec<super::sids::Table>,
    #[serde(default)]
    pub policy: Vec<super::policies::Table>,
    #[serde(default)]
    pub bridge: Vec<Bridge>,
    #[serde(default)]
    pub vpws: Vec<Vpws>,
    #[serde(default)]
    pub vrf: Vec<super::vrfs::Table>,
    #[serde(default)]
    pub pbb: Vec<super::pbb::Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Node {
    pub name: Spanned<String>,
    pub address: Spanned<OneOrMore<Text<IpAddr>>>,
    pub locator: Option<Prefix>,
    pub label: Option<Label>,
    pub tunnel_sources: Option<Vec<IpPrefix>>,
    pub block_length: Option<Spanned<Number<u8, 8, 96>>>,
    pub sid_sources: Option<Spanned<Vec<Prefix>>>,
    pub source_entropy_bits: Option<Number<u8, 0, 16>>,
    pub socket: Option<Spanned<PathBuf>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Dpdk {
    pub workers: Option<Spanned<Vec<Number<usize, 0, 1023>>>>,
    pub poll: Option<Text<Poll>>,
    pub hugepages: Option<bool>,
    #[serde(default)]
    pub eal_args: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Port {
    pub name: Spanned<String>,
    pub role: Text<Role>,
    pub device: Spanned<String>,
    pub mac: Option<Text<Mac>>,
    pub address: Option<Spanned<OneOrMore<Text<IpNet>>>>,
    pub mtu: Option<Spanned<Number<u16, 576, 9216>>>,
    pub up_delay: Option<Time>,
    pub flow_control: Option<Flag>,
    pub lacp: Option<Spanned<super::lacp::FlagOrTable>>,
    pub host_interface: Option<Spanned<String>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Underlay {
    pub kernel_routes: Option<Flag>,
    pub transit: Option<Flag>,
    pub udp6_checksum: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Route {
    pub prefix: IpPrefix,
    pub via: Address,
    pub port: Option<Spanned<String>>,
    pub mac: Option<Text<Mac>>,
    pub labels: Option<Spanned<Vec<Number<u32, 0, 0xf_ffff>>>>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Bridge {
    pub evi: Evi,
    pub ethernet_tag: Option<Spanned<Run<0xff_ffff>>>,
    pub transport: Option<Spanned<Text<Transport>>>,
    pub underlay: Option<Spanned<Text<Family>>>,
    pub function: Option<Function>,
    pub flood_function: Option<Function>,
    pub vni: Option<Vni>,
    pub keep_tags: Option<Flag>,
    pub label: Option<Labels>,
    pub flood_label: Option<Labels>,
    pub control_word: Option<Flag>,
    pub flow_label: Option<Flag>,
    pub rd: Option<Spanned<Text<Rd>>>,
    pub route_targets: Option<RouteTargets>,
    #[serde(alias = "flood_to")]
    pub flood_sids: Option<Spanned<Vec<Remote>>>,
    #[serde(default)]
    pub remote_macs: Vec<RemoteMac>,
    pub mac_limit: Option<Limit>,
    pub mac_age: Option<Time>,
    pub proxy_arp: Option<Flag>,
    pub proxy_dad: Option<Flag>,
    pub neighbor_limit: Option<Spanned<Limit>>,
    pub neighbor_age: Option<Time>,
    pub class: Option<class::Source>,
    pub class_map: Option<class::Map>,
    pub color: Option<Color>,
    pub advertise_color: Option<Color>,
    pub gateway: Option<super::vrfs::GatewayTable>,
    #[serde(default)]
    pub circuit: Vec<Circuit>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RemoteMac {
    pub mac: Spanned<Text<Mac>>,
    #[serde(alias = "to")]
    pub sid: Remote,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Vpws {
    pub evi: Evi,
    pub transport: Option<Spanned<Text<Transport>>>,
    pub underlay: Option<Spanned<Text<Family>>>,
    pub function: Option<Function>,
    pub label: Option<Labels>,
    pub control_word: Option<Flag>,
    pub flow_label: Option<Flag>,
    #[serde(alias = "remote")]
    pub remote_sid: Option<Remote>,
    pub rd: Option<Spanned<Text<Rd>>>,
    pub route_targets: Option<RouteTargets>,
    pub local_id: Option<Spanned<Run<0xff_ffff>>>,
    pub remote_id: Option<Spanned<Run<0xff_ffff>>>,
    pub mtu_check: Option<Flag>,
    pub link_loss_forwarding: Option<Flag>,
    pub class: Option<class::Source>,
    pub class_map: Option<class::Map>,
    pub color: Option<Color>,
    pub advertise_color: Option<Color>,
    pub circuit: Circuit,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Circuit {
    pub port: Spanned<String>,
    pub vlan: Option<Spanned<Vlan>>,
    pub vlans: Option<Spanned<OneOrMore<Run<4094>>>>,
    pub tpid: Option<Spanned<Number<u16, 0, 0xffff>>>,
    pub macs: Option<Spanned<Vec<Spanned<Text<Mac>>>>>,
    pub reroute_argument: Option<SidBits>,
    pub split_horizon_argument: Option<SidBits>,
    #[serde(alias = "redirect_vni")]
    pub redirect_label: Option<Vni>,
    #[serde(alias = "backup")]
    pub backup_sid: Option<Remote>,
    #[serde(alias = "flood_to")]
    pub flood_sids: Option<Spanned<Vec<Remote>>>,
    pub blocked: Option<Flag>,
    pub flood_blocked: Option<Flag>,
    pub election_tag: Option<Tag>,
    pub mac_limit: Option<Spanned<Limit>>,
    pub neighbor_limit: Option<Spanned<Limit>>,
    pub storm_limit: Option<Spanned<Number<u32, 1, 100_000_000>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Evpn {
    pub router_id: Text<Ipv4Addr>,
    pub asn: Number<u32, 1, 0xffff_fffe>,
    pub df_wait: Option<Time>,
    pub handover_time: Option<Time>,
    pub hold_time: Option<Time>,
    pub startup_hold: Option<Time>,
    pub core_isolation: Option<bool>,
    pub route_limit: Option<Limit>,
    pub duplicate_moves: Option<Number<usize, 2, 1000>>,
    pub duplicate_window: Option<Time>,
    pub duplicate_freeze: Option<Time>,
    #[serde(default)]
    pub borders: Vec<Text<IpAddr>>,
    pub redirect_vni_base: Option<Number<u32, 1, 0xfc_0000>>,
    pub backbone_mac: Option<Text<Mac>>,
    pub dt2u_reroute_behavior: Option<Spanned<Number<u16, 128, 0xfffe>>>,
    pub dx2_reroute_behavior: Option<Spanned<Number<u16, 128, 0xfffe>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RouteServer {
    pub kind: Text<route_client::Kind>,
    pub address: Spanned<Text<route_client::Address>>,
    pub stale_time: Option<Time>,
    pub tls: Option<Spanned<super::tls::Files>>,
    pub server_name: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Segment {
    pub port: Spanned<String>,
    pub esi: Spanned<Text<Esi>>,
    pub mode: Option<Spanned<Text<Mode>>>,
    pub argument: Option<SidBits>,
    pub esi_label: Option<Label>,
    pub fast_reroute: Option<bool>,
    pub reverse_path: Option<Time>,
    pub df_algorithm: Option<Spanned<Text<Algorithm>>>,
    pub preference: Option<Spanned<Number<u16, 0, 0xffff>>>,
    pub dont_preempt: Option<Flag>,
    pub ac_df: Option<Flag>,
    pub carving_time: Option<Flag>,
    pub proxy_mac_ip: Option<Flag>,
    pub proxy_limit: Option<Limit>,
    pub proxy_age: Option<Time>,
    pub proxy_withdrawal: Option<Spanned<Text<ProxyWithdrawal>>>,
    pub backbone_mac: Option<Spanned<Text<Mac>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Metrics {
    pub listen: Option<Text<SocketAddr>>,
}
