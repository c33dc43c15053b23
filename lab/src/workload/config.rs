//! The config of a PE that takes a workload.

use super::{
    OWN_VRF_MAC, PORT_MAC, Profile, REMOTE_VRF_MAC, ROUTER_MAC, SENDER_MAC, TunneledWorkload,
    Workload,
    tunnel::{ARG_FR2, Node, Target},
};
use crate::{Service, Transport};

/// A port whose link never comes up.
const NO_PEER: &str = "net_memif99,role=server,socket=sidestep-no-peer";

const NO_ROUTE_SERVER: &str = "
# A VRF needs these two tables. All its routes are static, so no route server has to run.
[evpn]
router_id = '192.0.2.1'
asn = 65000

[route_server]
kind = 'sidestep'
address = 'unix:route-server.sock'
";

impl TunneledWorkload {
    /// Frames go in by the first device and come out by the second. A `[dpdk]` table may follow.
    pub fn pe_config(self, [input, output]: [&str; 2]) -> String {
        let (ports, uplink, circuit) = match self.workload.profile {
            Profile::HEncaps | Profile::BridgeHEncaps | Profile::Routed => {
                (vec![("access", input), ("core", output)], 1, 0)
            }
            Profile::Reroute => {
                (vec![("core", input), ("core", output), ("access", NO_PEER)], 1, 2)
            }
            _ => (vec![("core", input), ("access", output)], 0, 1),
        };
        let mut config = self.node_and_routes(uplink);
        for (id, (role, device)) in ports.into_iter().enumerate() {
            config += &format!(
                "\n[[port]]\nname = 'p{id}'\nrole = '{role}'\ndevice = {device:?}\nmac = '{}'\n",
                text(PORT_MAC)
            );
            if role == "access" && self.workload.size.longest() > 1514 {
                config += "mtu = 9000\n";
            }
            if id == uplink && !self.is_over_ipv6() {
                config += "address = '198.51.100.1/24'\n";
            }
        }
        let is_routed = self.workload.profile == Profile::Routed;
        config += if is_routed { NO_ROUTE_SERVER } else { "" };
        for service in 0..self.workload.services() {
            config += &match is_routed {
                true => self.vrf_config(service, circuit),
                false => self.service_config(service, circuit),
            };
        }
        config
    }

    fn node_and_routes(self, uplink: usize) -> String {
        let route = |prefix: &str, via| {
            let mac = text(ROUTER_MAC);
            format!(
                "\n[[route]]\nprefix = '{prefix}'\nvia = '{via}'\nport = 'p{uplink}'\nmac = '{mac}'\n"
            )
        };
        let ipv4_route = |prefix: &str| route(prefix, "198.51.100.254");
        let labeled_route = |node: Node| {
            let label = node.transport_label();
            ipv4_route(&format!("{}/32", node.ipv4())) + &format!("labels = [{label}]\n")
        };
        let (ipv4, ipv6) = (Node::Tested.ipv4(), Node::Tested.ipv6());
        let (identity, routes) = match self.transport {
            Transport::Srv6 => (
                format!("address = '{ipv6}'\nlocator = '2001:db8:1::/48'"),
                route("2001:db8::/32", "fe80::fe"),
            ),
            Transport::Mpls => (
                format!("address = '{ipv4}'\nlabel = {}", Node::Tested.transport_label()),
                [Node::Peer, Node::Remote].map(labeled_route).concat(),
            ),
            Transport::Vxlan if self.vxlan6 => {
                (format!("address = '{ipv6}'"), route("2001:db8::/32", "fe80::fe"))
            }
            Transport::Vxlan | Transport::MplsUdp => {
                (format!("address = '{ipv4}'"), ipv4_route("192.0.2.0/24"))
            }
        };
        format!("[node]\nname = 'tested'\n{identity}\nsocket = 'tested.sock'\n{routes}")
    }

    /// A VRF with one bridge, and a static route to the far end for each of its prefixes.
    fn vrf_config(self, service: u16, port: usize) -> String {
        let Self { workload, transport, .. } = self;
        let (number, is_vxlan) = (service + 1, transport == Transport::Vxlan);
        let mac_key =
            |mac| if is_vxlan { format!("router_mac = '{}'", text(mac)) } else { String::new() };
        let to = Target { node: Node::Remote, service, is_reroute: false }.text(self);
        let to =
            format!("to = '{to}'{}{}", if is_vxlan { ", " } else { "" }, mac_key(REMOTE_VRF_MAC));
        let hosts = (service.into()..workload.hosts()).step_by(workload.services().into());
        let route = |host| format!("  {{ prefix = '{}/24', {to} }},\n", Workload::prefix(host));
        let vlan = workload.vlans.map(|_| format!("vlan = {number}, ")).unwrap_or_default();
        format!(
            "\n[[bridge]]\nevi = {number}\ntransport = '{transport}'\n\
            gateway = {{ vrf = 'vrf{number}', addresses = ['198.18.0.254/24'] }}\n\
            circuit = [{{ port = 'p{port}', {vlan}macs = ['{}'] }}]\n\
            \n[[vrf]]\nname = 'vrf{number}'\nevi = {}\n{}\nroute = [\n{}]\n",
            text(SENDER_MAC),
            4096 + number,
            mac_key(OWN_VRF_MAC),
            String::from_iter(hosts.map(route))
        )
    }

    /// SRv6 gets only keys that every release knows, so that an older build can be a baseline.
    fn service_config(self, service: u16, port: usize) -> String {
        let Self { workload, transport, .. } = self;
        let target = |node, is_reroute| Target { node, service, is_reroute };
        let (own, redirect) = (target(Node::Tested, false), target(Node::Tested, true).label());
        let backup = target(Node::Peer, true).text(self);
        let remote = target(Node::Remote, false).text(self);
        let (identity, protection, [remote_key, mac_key]) = if transport == Transport::Srv6 {
            (
                format!("function = {:#x}", own.function()),
                format!("reroute_argument = {ARG_FR2:#x}\nbackup_sid = '{backup}'"),
                ["remote_sid", "sid"],
            )
        } else {
            let kind = if transport == Transport::Vxlan { "vni" } else { "label" };
            (
                format!("transport = '{transport}'\n{kind} = {}", own.label()),
                format!("redirect_{kind} = {redirect}\nbackup = '{backup}'"),
                ["remote", "to"],
            )
        };
        let keys = format!("evi = {}\n{identity}", service + 1);
        let vlan = workload.vlans.map(|_| format!("vlan = {}\n", service + 1)).unwrap_or_default();
        let circuit = format!("port = 'p{port}'\n{vlan}{protection}");
        if self.service() == Service::Vpws {
            return format!(
                "\n[[vpws]]\n{keys}\n{remote_key} = '{remote}'\n[vpws.circuit]\n{circuit}\n"
            );
        }
        let hosts = (service.into()..workload.hosts()).step_by(workload.services().into());
        let hosts = Vec::from_iter(hosts.map(|host| text(Workload::host(host))));
        // A remote sender's entry also makes its PE a known source of tunnels.
        let (macs, remote_macs) = match workload.profile {
            Profile::HEncaps | Profile::BridgeHEncaps => (vec![text(SENDER_MAC)], hosts),
            _ => (hosts, vec![text(SENDER_MAC)]),
        };
        let entry = |mac| format!("{{ mac = '{mac}', {mac_key} = '{remote}' }},");
        let remote_macs = String::from_iter(remote_macs.into_iter().map(entry));
        format!(
            "\n[[bridge]]\n{keys}\nremote_macs = [{remote_macs}]\n\
             [[bridge.circuit]]\n{circuit}\nmacs = {macs:?}\n"
        )
    }
}

fn text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
