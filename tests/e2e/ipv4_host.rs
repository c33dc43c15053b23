//! One static PE on IPv4 with host interfaces, between two Linux routers.

use std::{
    io::{Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    thread,
    time::Duration,
};

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use sidestep_lab::{Capture, Daemon, Namespace, Site, Traffic, start_frr, wait_until};

use crate::{
    drops,
    lone::{HOST, Link, REMOTE},
    tshark,
};

const FAR_PE: &str = "192.0.2.3/32";
/// The PE is at .1 on each, and a router at .2.
const SUBNETS: [&str; 2] = ["198.51.100", "203.0.113"];
const MTUS: [u16; 2] = [2000, 1600];

struct Net {
    pe: Daemon,
    /// Router N's link `wire` leads to the PE's port `coreN`, whose host interface is `upN`.
    routers: [Namespace; 2],
    ce: Link,
    site: Site,
}

fn config(more: &str) -> Result<String> {
    let [core1, core2] = [1, 2].map(|n| {
        format!(
            "[[port]]\nname = 'core{n}'\nrole = 'core'\ndevice = 'net_tap{n},iface=core{n}'\nmtu = {}
            mac = '02:00:00:00:00:0{n}'\naddress = '{}.1/24'\nhost_interface = 'up{n}'\n",
            MTUS[n - 1],
            SUBNETS[n - 1]
        )
    });
    Ok(format!(
        "node = {{ name = 'pe', address = '192.0.2.1', socket = 'pe.sock' }}
        dpdk = {{ workers = [{}], poll = 'adaptive', hugepages = false }}
        underlay.kernel_routes = true
        {core1}{core2}[[port]]\nname = 'ce'\nrole = 'access'\ndevice = 'net_tap0,iface=ce'
        [[bridge]]\nevi = 100\ntransport = 'vxlan'\ncircuit = [{{ port = 'ce' }}]
        remote_macs = [{{ mac = '02:aa:00:00:00:03', to = '192.0.2.3 vni 100' }}]\n{more}",
        Site::cpus()?[0],
    ))
}

impl Net {
    fn start(more: &str) -> Result<Self> {
        let (site, routers) = (Site::new(crate::binary())?, [Namespace::new()?, Namespace::new()?]);
        let pe = site.start("run", "pe", &config(more)?)?;
        for (n, router) in (1..).zip(&routers) {
            let (subnet, mtu) = (SUBNETS[n - 1], MTUS[n - 1]);
            let veth = format!("link add wire{n} up mtu {mtu} type veth peer wire mtu {mtu}");
            site.namespace.ip(&format!("{veth} netns {}", router.path()))?;
            site.switch(&format!("cable{n}"), &[&format!("wire{n}"), &format!("core{n}")])?;
            // The cable is in the PE's namespace, and would answer ARP for the host interface.
            site.namespace.ip(&format!("link set cable{n} arp off"))?;
            router.run("ethtool -K wire tx off")?;
            router.ip(&format!(
                "link set wire up\naddress add {subnet}.2/24 dev wire\nroute add default via {subnet}.1"
            ))?;
            pe.wait_for_row(
                "next-hops",
                json!({"prefix": format!("{subnet}.0/24"), "state": "on-link"}),
            )?;
        }
        Ok(Self { pe, routers, ce: Link::open(&site, "ce")?, site })
    }

    /// Pings from the first router.
    fn ping(&self, options: &str) -> Result<String> {
        self.routers[0].run(&format!("ping -n -c 1 -w 1 {options}"))
    }

    /// Waits until the far PE's route has just these routers as its live next hops, and then checks
    /// that the customer's frames take each of them.
    fn expect_way(&self, routers: &[usize]) -> Result<()> {
        wait_until(&format!("a route by {routers:?}"), || {
            let rows = self.pe.rows("next-hops", &json!({"prefix": FAR_PE, "state": "up"}))?;
            let expected = routers.iter().map(|n| json!(format!("{}.2", SUBNETS[n - 1])));
            Ok(rows.iter().map(|row| row["via"].clone()).eq(expected))
        })?;
        let capture = |&n: &usize| Capture::start(&self.routers[n - 1], "wire");
        let mut captures = routers.iter().map(capture).collect::<Result<Vec<_>>>()?;
        let (traffic, unrouted) = (Traffic::new(HOST, REMOTE), drops(&self.pe, "no_route")?);
        (0..32).try_for_each(|number| self.ce.tap.send(&traffic.frame(number)?))?;
        for capture in &mut captures {
            let packet = capture.wait_for("a frame", |frame| traffic.number(frame).is_some())?;
            assert_eq!(packet.bytes[26..34], [192, 0, 2, 1, 192, 0, 2, 3]);
        }
        let lost = if routers.is_empty() { 32 } else { 0 };
        wait_until("the drops", || Ok(drops(&self.pe, "no_route")? == unrouted + lost))
    }
}

/// Fails unless half a megabyte arrives as it was sent. `address` is one of `to`.
pub fn transfer_by_tcp(from: &Namespace, to: &Namespace, address: impl Into<IpAddr>) -> Result<()> {
    const TIMEOUT: Duration = Duration::from_secs(20);
    let address = address.into();
    let listener = to.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let server = listener.local_addr()?;
    let mut client = from.enter(|| Ok(TcpStream::connect_timeout(&server, TIMEOUT)?))?;
    let sent = Vec::from_iter((0..1 << 17).flat_map(u32::to_be_bytes));
    let (copy, mut received) = (sent.clone(), Vec::new());
    let sender = thread::spawn(move || client.write_all(&copy));
    let mut connection = listener.accept()?.0;
    connection.set_read_timeout(Some(TIMEOUT))?;
    connection.read_to_end(&mut received)?;
    assert!(sender.join().unwrap().is_ok() && received == sent);
    Ok(())
}

#[apply(live_test)]
fn the_kernel_has_the_ports_address_and_answers_arp_ping_and_tcp() -> Result<()> {
    let net = Net::start("")?;
    let links: Value =
        serde_json::from_str(&net.site.namespace.run("ip -4 -json address show up1")?)?;
    let address = &links[0]["addr_info"][0];
    assert_eq!((&address["local"], &address["prefixlen"]), (&json!("198.51.100.1"), &json!(24)));

    let mut capture = Capture::start(&net.routers[0], "wire")?;
    // The second ping is in fragments.
    for size in [56, 3000] {
        net.routers[0].run(&format!("ping -c 1 -w 5 -s {size} 198.51.100.1"))?;
    }
    capture.wait_for("a fragment", |frame| frame.len() > 1500)?;
    // The PE must leave ARP to the kernel, or each request would get two replies.
    let arp = |frame: &[u8], operation| frame[12..14] == [8, 6] && frame[21] == operation;
    let frames = capture.frames()?;
    let asked = frames.iter().filter(|frame| frame.outgoing && arp(&frame.bytes, 1)).count();
    let replies = frames.iter().filter(|frame| !frame.outgoing && arp(&frame.bytes, 2));
    let macs = Vec::from_iter(replies.map(|frame| &frame.bytes[22..28]));
    assert_eq!((asked > 0, macs), (true, vec![&[2, 0, 0, 0, 0, 1][..]; asked]));

    // The second address is one that the kernel gets later.
    net.site.namespace.ip("address add 192.0.2.101/32 dev lo")?;
    wait_until("an answer", || Ok(net.ping("192.0.2.101").is_ok()))?;
    for address in [[198, 51, 100, 1], [192, 0, 2, 101]] {
        transfer_by_tcp(&net.routers[0], &net.site.namespace, address)?;
    }
    transfer_by_tcp(&net.site.namespace, &net.routers[1], [203, 0, 113, 2])?;
    net.pe.wait_for_balance()
}

#[apply(live_test)]
fn a_service_follows_kernel_routes_and_their_removal() -> Result<()> {
    let net = Net::start("")?;
    net.expect_way(&[])?;
    let [first, second] = [1, 2].map(|n| format!("via {}.2 dev up{n}", SUBNETS[n - 1]));
    for (commands, routers) in [
        (format!("route add {FAR_PE} {first} metric 20"), &[1][..]),
        (format!("route add {FAR_PE} {second} metric 10"), &[2]),
        (format!("route del {FAR_PE} metric 10"), &[1]),
        (format!("route replace {FAR_PE} metric 20 nexthop {first} nexthop {second}"), &[1, 2]),
        (format!("nexthop add id 1 {second}\nroute replace {FAR_PE} nhid 1 metric 20"), &[2]),
        (format!("route del {FAR_PE} metric 20"), &[]),
        (
            format!("route add {FAR_PE} {first} metric 2\nroute add {FAR_PE} {second} metric 1"),
            &[2],
        ),
        // Unlike IPv6, IPv4 does not announce the routes that go with an address.
        ("address del 203.0.113.1/24 dev up2".into(), &[1]),
    ] {
        net.site.namespace.ip(&commands)?;
        net.expect_way(routers).map_err(|error| error.context(commands))?;
    }
    Ok(())
}

#[apply(live_test)]
fn linux_routes_through_the_pe_and_hears_why_it_cannot() -> Result<()> {
    let net = Net::start("")?;
    // Each router is on a link of the PE, so the first packets only have it resolved.
    wait_until("an answer", || Ok(net.ping("203.0.113.2").is_ok()))?;
    assert!(net.ping("203.0.113.2")?.contains("ttl=63"));
    for (options, error) in [
        ("-t 1 203.0.113.2", "Time to live exceeded"),
        ("192.0.2.9", "Destination Net Unreachable"),
        ("-M do -s 1800 203.0.113.2", "Frag needed and DF set (mtu = 1600)"),
    ] {
        let text = net.ping(options).unwrap_err().to_string();
        assert!(text.contains("From 198.51.100.1 ") && text.contains(error), "{text}");
    }
    Ok(())
}

#[apply(live_test)]
fn bfd_with_frr_takes_a_silent_next_hop_out_of_use() -> Result<()> {
    let routes =
        SUBNETS.map(|subnet| format!("[[route]]\nprefix = '{FAR_PE}'\nvia = '{subnet}.2'\n"));
    let net = Net::start(&routes.concat())?;
    let mut capture = Capture::start(&net.routers[0], "wire")?;
    let peer = "bfd\npeer 198.51.100.1 local-address 198.51.100.2
        receive-interval 100\ntransmit-interval 100\nno shutdown\n";
    let mut bfdd = start_frr(&net.site, &net.routers[0], "bfdd", peer)?;
    let up =
        json!({"address": "198.51.100.2", "kind": "next-hop", "state": "up", "detection_ms": 300});
    net.pe.wait_for_row("bfd", up)?;
    net.expect_way(&[1, 2])?;

    bfdd.signal(Signal::SIGSTOP)?;
    net.pe.wait_for_row("next-hops", json!({"via": "198.51.100.2", "state": "bfd-down"}))?;
    net.expect_way(&[2])?;
    bfdd.signal(Signal::SIGCONT)?;
    net.expect_way(&[1, 2])?;

    let ours = "eth.src == 02:00:00:00:00:01 && bfd && !icmp";
    let fields =
        "-o ip.check_checksum:TRUE -T fields -e ip.ttl -e ip.checksum.status -e udp.dstport -Y";
    let options = Vec::from_iter(fields.split(' ').chain([ours]));
    let packets = tshark(&net.site, &mut capture, &options)?;
    assert!(!packets.is_empty() && packets.lines().all(|line| line == "255\t1\t3784"), "{packets}");
    Ok(())
}
