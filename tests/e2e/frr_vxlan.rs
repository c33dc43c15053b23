//! FRR, with the kernel's bridge and VXLAN, as the remote PE of an all-active pair.
//!
//! ```text
//!            ┌─ ce1 ─ pe1 ─ core1 ─┐
//! customer ──┤                     ├─ core3 ─ FRR ─ ce3 ── remote
//!            └─ ce2 ─ pe2 ─ core2 ─┘
//! ```
//!
//! PE N is 198.19.0.N: in the hosts' subnet, FRR's kernel would answer their ARP requests.
//! FRR and the two route servers form an iBGP mesh on a link of their own.

use std::{fs, os::unix::net::UnixStream};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sidestep_lab::{Daemon, Host, Namespace, Process, Site, Stream, start_frr, wait_until};

use crate::ipv4_host::transfer_by_tcp;

const BGPD: &str = "router bgp 65000
    bgp router-id 198.19.0.3
    no bgp default ipv4-unicast
    neighbor 203.0.113.1 remote-as 65000
    neighbor 203.0.113.2 remote-as 65000
    address-family l2vpn evpn
    neighbor 203.0.113.1 activate
    neighbor 203.0.113.2 activate
    advertise-all-vni\n";

/// What makes FRR and the pair routers: more lines for `ip`, zebra and bgpd, and the PEs' services.
pub struct Routing {
    pub kernel: &'static str,
    pub zebra: &'static str,
    pub bgpd: &'static str,
    /// `{pe}` stands for the PE's number.
    pub services: &'static str,
}

pub struct Frr {
    pub bgpd: Process,
    _zebra: Process,
    pub namespace: Namespace,
}

impl Frr {
    /// Its links end in the site as `core3`, `ce3` and `bgp`.
    fn start(site: &Site, routing: Option<&Routing>) -> Result<Self> {
        let namespace = Namespace::new()?;
        for (ours, its) in [("core3", "core"), ("ce3", "ce"), ("bgp", "bgp")] {
            let veth = format!("link add {ours} up mtu 1600 type veth peer {its} mtu 1600");
            site.namespace.ip(&format!("{veth} netns {}", namespace.path()))?;
        }
        site.namespace
            .ip("address add 203.0.113.1/24 dev bgp\naddress add 203.0.113.2/24 dev bgp")?;
        namespace.ip("link set core up
            link set bgp up
            address add 198.19.0.3/32 dev lo
            address add 198.51.100.3/24 dev core
            address add 203.0.113.3/24 dev bgp
            route add 198.19.0.1 via 198.51.100.1
            route add 198.19.0.2 via 198.51.100.2
            link add br100 up type bridge mcast_snooping 0
            link add vx100 up master br100 type vxlan id 100 local 198.19.0.3 dstport 4789 nolearning
            link set vx100 type bridge_slave learning off
            link set ce up master br100")?;

        if let Some(routing) = routing {
            // The last spreads the flows of two hosts over both PEs.
            for name in
                ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/fib_multipath_hash_policy"]
            {
                namespace.sysctl(name, "1")?;
            }
            namespace.sysctl("ipv6/conf/default/accept_dad", "0")?;
            namespace.sysctl("ipv6/conf/default/disable_ipv6", "0")?;
            namespace.sysctl("ipv6/conf/br100/disable_ipv6", "0")?;
            namespace.ip(routing.kernel)?;
        }
        let zebra = start_frr(site, &namespace, "zebra", routing.map_or("", |it| it.zebra))?;
        wait_until("zebra", || Ok(UnixStream::connect(site.path("zebra.sock")).is_ok()))?;
        // `start_frr` would keep bgpd from talking to zebra.
        fs::write(site.path("bgpd.conf"), BGPD.to_owned() + routing.map_or("", |it| it.bgpd))?;
        let mut bgpd = namespace.command("/usr/lib/frr/bgpd");
        bgpd.args(["--skip_runas", "--vty_port=0", "--log=stdout", "--vty_socket=."]);
        bgpd.args(["--socket=zebra.sock", "--config_file=bgpd.conf", "--pid_file=bgpd.pid"]);
        Ok(Self { bgpd: site.spawn("bgpd", bgpd)?, _zebra: zebra, namespace })
    }

    fn rows(&self, command: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.namespace.run(command)?)?)
    }

    /// The PEs to which the kernel sends this MAC's frames.
    fn vteps(&self, mac: &str) -> Result<Vec<Value>> {
        // When a MAC becomes local, FRR leaves its VXLAN entry behind, which no frame then reaches.
        if self.rows("bridge -json fdb show dev ce")?.iter().any(|entry| entry["mac"] == mac) {
            return Ok(Vec::new());
        }
        let next_hops = self.rows("ip -json nexthop show")?;
        let with_id = |id: &Value| next_hops.iter().find(|next_hop| next_hop["id"] == *id);
        let mut vteps = Vec::new();
        for entry in self.rows("bridge -json fdb show dev vx100")? {
            if entry["mac"] == mac {
                let group = with_id(&entry["nhid"]).and_then(|group| group["group"].as_array());
                let members =
                    group.into_iter().flatten().filter_map(|member| with_id(&member["id"]));
                vteps.extend(members.map(|member| member["gateway"].clone()));
                vteps.extend(entry.get("dst").cloned());
            }
        }
        vteps.sort_by_key(Value::to_string);
        Ok(vteps)
    }

    fn wait_for_vteps(&self, mac: &str, pes: &[u8]) -> Result<()> {
        let expected = Vec::from_iter(pes.iter().map(|pe| format!("198.19.0.{pe}")));
        wait_until(&format!("FRR to send {mac} to {expected:?}"), || {
            Ok(self.vteps(mac)? == expected)
        })
        .with_context(|| self.bgpd.log())
    }

    pub fn wait_for_route(&self, prefix: &str, pes: &[u8]) -> Result<()> {
        let family = if prefix.contains(':') { "-6" } else { "-4" };
        wait_until(&format!("FRR to route {prefix} to the PEs {pes:?}"), || {
            let route = self.namespace.run(&format!("ip {family} route show {prefix}"))?;
            Ok((1..=2).all(|pe| route.contains(&format!("198.19.0.{pe} ")) == pes.contains(&pe)))
        })
    }
}

fn start_route_server(site: &Site, pe: u8) -> Result<Daemon> {
    let peer = 3 - pe;
    let config = format!(
        "router_id = '198.19.0.{pe}'\nasn = 65000\ngrpc = 'unix:server{pe}.sock'
        bgp.listen = '203.0.113.{pe}:179'
        bgp.neighbor = [{{ address = '203.0.113.{peer}' }}, {{ address = '203.0.113.3' }}]"
    );
    site.start("route-server", &format!("server{pe}"), &config)
}

fn start_pe(site: &Site, pe: u8, routing: Option<&Routing>) -> Result<Daemon> {
    const BRIDGE: &str =
        "bridge = [{ evi = 100, transport = 'vxlan', circuit = [{ port = 'ce' }] }]";
    let services = routing.map_or(BRIDGE, |it| it.services).replace("{pe}", &pe.to_string());
    let (peer, cpus, is_routed) = (3 - pe, Site::cpus()?, routing.is_some());
    let config = format!(
        "node = {{ name = 'pe{pe}', address = '198.19.0.{pe}', socket = 'pe{pe}.sock' }}
        dpdk = {{ workers = [{}], poll = 'adaptive', hugepages = false }}
        evpn = {{ router_id = '198.19.0.{pe}', asn = 65000, df_wait = '300ms', handover_time = '300ms' }}
        route_server = {{ kind = 'sidestep', address = 'unix:server{pe}.sock' }}
        port = [
            {{ name = 'core', role = 'core', device = 'net_tap0,iface=core{pe}', address = '198.51.100.{pe}/24' }},
            {{ name = 'ce', role = 'access', device = 'net_tap1,iface=ce{pe}' }},
        ]
        route = [
            {{ prefix = '198.19.0.{peer}/32', via = '198.51.100.{peer}' }},
            {{ prefix = '198.19.0.3/32', via = '198.51.100.3' }},
        ]
        segment = [{{ port = 'ce', esi = '00:11:22:33:44:55:66:77:88:99', proxy_mac_ip = {is_routed} }}]
        {services}",
        cpus[usize::from(pe) % cpus.len()]
    );
    let daemon = site.start("run", &format!("pe{pe}"), &config)?;
    site.plug(&format!("core{pe}"), "core")?;
    site.plug(&format!("ce{pe}"), "near")?;
    // The customer sends by pe2 alone, so FRR can reach it through pe1 only by aliasing.
    let sends = if pe == 2 { "on" } else { "off" };
    site.namespace.ip(&format!(
        "link set ce{pe} type bridge_slave isolated on learning off \
         flood {sends} mcast_flood {sends} bcast_flood {sends}"
    ))?;
    Ok(daemon)
}

pub struct Net {
    pub pes: [Daemon; 2],
    _servers: [Daemon; 2],
    pub frr: Frr,
    pub customer: Host,
    pub remote: Host,
    pub site: Site,
}

impl Net {
    pub fn start(routing: Option<&Routing>) -> Result<Self> {
        let site = Site::new(crate::binary())?;
        let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
        let frr = Frr::start(&site, routing)?;
        site.switch("core", &["core3"])?;
        site.switch("near", &["customer"])?;
        site.switch("far", &["remote", "ce3"])?;
        let servers = [start_route_server(&site, 1)?, start_route_server(&site, 2)?];
        let pes = [start_pe(&site, 1, routing)?, start_pe(&site, 2, routing)?];
        // The kernel keeps its flood list under the zero MAC.
        if routing.is_none() {
            frr.wait_for_vteps("00:00:00:00:00:00", &[1, 2])?;
        }
        for pe in &pes {
            pe.wait_for_row("circuits", json!({"protected": true}))?;
        }
        Ok(Self { pes, _servers: servers, frr, customer, remote, site })
    }

    /// What the three PEs know and have dropped, to explain a failure.
    pub fn describe(&self) -> String {
        let tables = ["show macs", "show ip-routes", "show circuits", "show drops"];
        let ours = self.pes.iter().flat_map(|pe| tables.map(|table| pe.ask(table)));
        let kernels = ["bridge fdb", "ip route", "ip -6 route", "ip neighbour"];
        ours.chain(kernels.map(|table| self.frr.namespace.run(table))).flatten().collect()
    }

    /// Plugs a host in on either side in turn. Each move needs a higher sequence number to win.
    fn move_a_host(&self) -> Result<()> {
        let host = self.site.host("mover", 2)?;
        let (mac, to_frr) = (host.mac_text(), json!(["198.19.0.3 vni 100"]));
        for (switch, across, vteps, tunnels) in [
            ("near", &self.remote, &[1, 2][..], json!([])),
            ("far", &self.customer, &[], to_frr),
            ("near", &self.remote, &[1, 2], json!([])),
        ] {
            self.site.plug("mover", switch)?;
            host.wait_to_reach(across)?;
            self.frr.wait_for_vteps(&mac, vteps)?;
            for pe in &self.pes {
                pe.wait_for_row("macs", json!({"mac": mac, "tunnels": tunnels}))?;
            }
        }
        Ok(())
    }

    /// The frames that each PE has sent to the customer.
    fn delivered(&self) -> [u64; 2] {
        self.pes.each_ref().map(|pe| pe.total("circuits", "tx_packets").unwrap())
    }
}

#[apply(live_test)]
fn frr_balances_over_a_pair_follows_a_move_and_loses_no_frame_in_a_cut() -> Result<()> {
    let mut net = Net::start(None)?;
    let mac = net.customer.mac_text();
    net.customer.wait_to_reach(&net.remote).with_context(|| net.describe())?;
    net.frr.wait_for_vteps(&mac, &[1, 2])?;
    for (from, to) in [(&net.customer, &net.remote), (&net.remote, &net.customer)] {
        transfer_by_tcp(&from.namespace, &to.namespace, to.address)?;
    }
    net.move_a_host().with_context(|| net.describe())?;

    let (before, mut stream) = (net.delivered(), Stream::between(&net.remote, &net.customer)?);
    stream.run_for(1000)?;
    let after = net.delivered();
    assert!((0..2).all(|pe| after[pe] > before[pe] + 200), "from {before:?} to {after:?}");

    // FRR hears of the cut only once pe1 has had to reroute.
    net.frr
        .bgpd
        .pause(|| net.site.set_link("ce1", false).and_then(|()| net.pes[0].wait_to_reroute()))?;
    net.frr.wait_for_vteps(&mac, &[2])?;
    stream.run_for(500)?;
    let tally = stream.finish()?;
    println!("cut: {tally:?}, {} rerouted", net.pes[0].total("circuits", "rerouted_packets")?);
    assert_eq!((tally.lost, tally.duplicated), (0, 0));
    Ok(())
}
