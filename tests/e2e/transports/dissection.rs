//! What a PE sends on an IPv4 underlay and in each tunnel, as the Linux kernel and tshark read it.

use std::{collections::BTreeSet, io::ErrorKind, net::UdpSocket, time::Duration};

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{
    Capture, Fabric, Mode, Plan, RouteServer, Service, Site, Stream, Transport, Triangle,
    wait_until,
};

use super::wire::node_on;
use crate::{binary, lone::Lone, tshark};

/// Fails if tshark has a complaint about a frame that `more` options select. Returns a line for each
/// such frame, with its protocols and then `fields`.
fn dissect(site: &Site, link: &mut Capture, more: &[&str], fields: &[&str]) -> Result<Vec<String>> {
    let mut options = [more, &["-Tfields", "-Eseparator=/s"]].concat();
    // It would take the PEs' statements for this protocol, by their first bytes.
    options.push("--disable-protocol=e100");
    options.extend(["-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE"]);
    let all = ["frame.protocols"].iter().chain(fields).chain(&["_ws.expert.message"]);
    options.extend(all.flat_map(|field| ["-e", field]));
    let text = tshark(site, link, &options)?;
    for line in text.lines() {
        assert!(line.ends_with(' ') && !line.contains("malformed"), "tshark complains: {line}");
    }
    Ok(text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect())
}

fn assert_has(lines: &[String], wanted: &str) {
    let kinds: BTreeSet<_> = lines.iter().collect();
    assert!(lines.iter().any(|line| line.starts_with(wanted)), "no {wanted} among {kinds:#?}");
}

#[apply(live_test)]
fn an_ipv4_pe_finds_its_next_hop_by_arp_and_answers_ping_and_a_closed_port() -> Result<()> {
    let services = format!(
        "[evpn]\nrouter_id = '192.0.2.1'\nasn = 65000\n[route_server]\n{}
        [[segment]]\nport = 'ce'\nesi = '00:11:22:33:44:55:66:77:88:99'
        [[segment]]\nport = 'other'\nesi = '00:11:22:33:44:55:66:77:88:aa'
        [[bridge]]\nevi = 100\ntransport = 'vxlan'\ncircuit = [{{ port = 'ce', vlan = 100 }}]
        [[bridge]]\nevi = 200\ntransport = 'mpls'\ncircuit = [{{ port = 'other', vlan = 100 }}]",
        Site::ROUTE_SERVER
    );
    let node = node_on(Transport::Vxlan.into()).replace("mac = \"02:00:00:00:00:fe\"", "");
    let mut lone = Lone::start(&(node + &services))?;
    let router = &lone.site.namespace;
    assert!(lone.pe.rows("next-hops", &json!({"state": "up"}))?.is_empty());
    router.ip("link set core address 02:00:00:00:00:fd
        address add 198.51.100.254/24 dev core
        route add 192.0.2.1 via 198.51.100.1")?;
    lone.pe.wait_for_row("next-hops", json!({"state": "up", "mac": "02:00:00:00:00:fd"}))?;
    // The kernel does not ask for a MAC that our own request has just told it.
    router.ip("neighbour flush all")?;
    for address in ["198.51.100.1", "192.0.2.1"] {
        router.run(&format!("ping -c 1 -w 20 -s 1001 {address}"))?;
    }
    // A port of the kernel's choice may be one that tshark takes for a traceroute's.
    let socket = router.enter(|| Ok(UdpSocket::bind("198.51.100.254:50000")?))?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    socket.connect("192.0.2.1:9")?;
    socket.send(b"nobody listens")?;
    assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    let is_bfd = |frame: &[u8]| frame[12..14] == [8, 0] && frame[36..38] == 3784u16.to_be_bytes();
    lone.core.capture.wait_for("BFD", is_bfd)?;
    lone.core.capture.wait_for("the refusal", |frame| frame.ends_with(b"nobody listens"))?;

    let fields = ["arp.opcode", "icmp.type", "udp.dstport", "ip.src", "ip.ttl"];
    let ours = "eth.src == 02:00:00:00:00:01 && !ipv6";
    let lines = dissect(&lone.site, &mut lone.core.capture, &["-Y", ours], &fields)?;
    for wanted in [
        "eth:ethertype:arp 1",
        "eth:ethertype:arp 2",
        "eth:ethertype:ip:icmp:data 0 198.51.100.1",
        "eth:ethertype:ip:icmp:data 0 192.0.2.1",
        "eth:ethertype:ip:icmp:ip:udp:data 3 9",
        "eth:ethertype:ip:udp:bfd 3784 198.51.100.1 255",
    ] {
        assert_has(&lines, wanted);
    }
    Ok(())
}

/// tshark objects to a zero checksum over IPv6, which RFC 6935 allows a tunnel.
fn with_checksums(_: u8, config: String) -> String {
    config + "[underlay]\nudp6_checksum = true\n"
}

on_each!(tshark_reads_floods_unicast_reroutes_and_bfd: vxlan, vxlan_ipv6, mpls, mpls_udp);
fn tshark_reads_floods_unicast_reroutes_and_bfd(fabric: Fabric) -> Result<()> {
    let plan = Plan::new(Service::Bridge, Mode::AllActive).with(RouteServer::Sidestep);
    let plan = if fabric.is_ipv6() { Plan { edit: with_checksums, ..plan } } else { plan };
    let mut net = Triangle::start_on(binary(), plan, fabric)?;
    let mut core = Capture::start(&net.site.namespace, "core1")?;
    crate::assert_broadcasts_arrive_once(&net.customer, &net.remote)?;
    net.customer.ping(&net.remote, 1500)?;
    let mut stream = Stream::between(&net.remote, &net.customer)?;
    net.pause_route_servers(|net| net.cut(1).and_then(|()| net.pe1.wait_to_reroute()))?;
    stream.finish()?;
    let port_at = if fabric.is_ipv6() { 56 } else { 36 };
    let is_bfd = |frame: &[u8]| frame.get(port_at..port_at + 2) == Some(&4784u16.to_be_bytes());
    wait_until("BFD", || Ok(core.incoming()?.any(|frame| is_bfd(&frame.bytes))))?;

    let reroute = net.pe2.wait_for_row("labels", json!({"role": "reroute"}))?["label"].clone();
    let mac = net.pe1.wait_for_row("ports", json!({"name": "core"}))?["mac"].clone();
    let ours = format!("eth.src#1 == {}", mac.as_str().unwrap());
    // Nothing in a packet says that it has a control word, so tshark has to be told or to guess.
    let mut rules = Vec::new();
    for row in [net.pe2.show("labels")?, net.pe3.show("labels")?].concat() {
        rules.extend(
            (row["kind"] == "mpls").then(|| format!("-dmpls.label=={},pwethcw", row["label"])),
        );
    }
    let options: Vec<_> = rules.iter().map(String::as_str).chain(["-Y", &ours]).collect();
    let lines = dissect(&net.site, &mut core, &options, &["vxlan.vni", "mpls.label"])?;
    let udp = format!("eth:ethertype:{}:udp", if fabric.is_ipv6() { "ipv6" } else { "ip" });
    let tunnel = match fabric.transport() {
        Transport::Vxlan => format!("{udp}:vxlan"),
        Transport::Mpls => "eth:ethertype:mpls".into(),
        _ => format!("{udp}:mpls"),
    };
    assert_has(&lines, &format!("{udp}:bfd"));
    assert_has(&lines, &format!("{tunnel}:eth:ethertype:ip:icmp"));
    assert_has(&lines, &format!("{tunnel}:eth:ethertype:ip:udp"));
    assert!(lines.iter().any(|line| line.ends_with(&reroute.to_string())), "nothing to {reroute}");
    Ok(())
}
