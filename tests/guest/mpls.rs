//! A Linux pseudowire, made of `tc` actions, at the far end of an MPLS VPWS. It follows the test of
//! `kernel_pe`, to spare a boot.

use std::{fs, path::Path};

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Capture, Host, Namespace, Site};

use crate::stream;

const PE: &str = "
    node = { name = 'pe', address = '192.0.2.1', label = 16001, socket = 'pe.sock' }
    dpdk = { workers = [1], poll = 'adaptive', hugepages = false }
    underlay.kernel_routes = true
    [[port]]
    name = 'core'
    role = 'core'
    device = 'net_tap0,iface=core1'
    mac = '02:00:00:00:00:01'
    address = '198.51.100.1/24'
    host_interface = 'up'
    [[port]]
    name = 'ce'
    role = 'access'
    device = 'net_tap1,iface=ce1'
    [[vpws]]
    evi = 100
    transport = 'mpls'
    control_word = false
    label = 24001
    remote = '192.0.2.3 label 24003'
    circuit.port = 'ce'
";

const ROUTE: &str = "[[route]]\nprefix = '192.0.2.3/32'\nvia = '198.51.100.3'\nlabels = [16003]";

/// Its links end in the site as `core3` and `ce3`. It takes the service label under one transport
/// label or under two.
fn linux_pe(site: &Site) -> Result<Namespace> {
    let linux = Namespace::new()?;
    for (ours, its) in [("core3", "core"), ("ce3", "ce")] {
        let link = format!("link add {ours} up mtu 1700 type veth peer {its} mtu 1700");
        site.namespace.ip(&format!("{link} netns {}", linux.path()))?;
        linux.run(&format!("tc qdisc add dev {its} ingress"))?;
    }
    linux.ip("link set core address 02:00:00:00:00:03 up
        link set ce up
        address add 198.51.100.3/24 dev core")?;
    linux.run(
        "tc filter add dev ce ingress matchall
         action mpls mac_push label 24001 action mpls mac_push label 16001
         action vlan push_eth dst_mac 02:00:00:00:00:01 src_mac 02:00:00:00:00:03
         action mirred egress redirect dev core",
    )?;
    for depth in [2, 3] {
        let pops = "action mpls pop protocol mpls_uc ".repeat(depth - 1);
        linux.run(&format!(
            "tc filter add dev core ingress protocol mpls_uc flower mpls lse depth {depth} label 24003 bos 1
             action vlan pop_eth {pops} action mpls pop protocol teb action mirred egress redirect dev ce"
        ))?;
    }
    Ok(linux)
}

/// Sends a stream that must arrive unchanged, and returns its labels on their way into `link`.
fn cross(from: &Host, to: &Host, site: &Site, link: &str) -> Result<Vec<u32>> {
    let (mut capture, mut stream) = (Capture::start(&site.namespace, link)?, stream(from, to)?);
    stream.run_for(50)?;
    let (tally, first) = (stream.finish()?, stream.traffic.frame(0)?);
    assert_eq!((tally.lost, tally.duplicated), (0, 0), "from {}", from.address);
    stream.capture.wait_for("a frame as it was sent", |frame| frame == first)?;
    let packet = capture.wait_for("its packet", |packet| packet.ends_with(&first))?.bytes;
    assert_eq!(packet[12..14], [0x88, 0x47]);
    let stack = packet[14..packet.len() - first.len()].chunks(4);
    Ok(stack.map(|entry| u32::from_be_bytes(entry.try_into().unwrap()) >> 12).collect())
}

pub fn exchange_frames() -> Result<()> {
    let site = Site::new(Path::new("/bin/sidestep"))?;
    let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
    let (_linux, pe) = (linux_pe(&site)?, site.start("run", "pe", &format!("{PE}{ROUTE}"))?);
    site.switch("core", &["core1", "core3"])?;
    // The bridge is in the PE's namespace, and would answer ARP for the host interface.
    site.namespace.ip("link set core arp off")?;
    site.switch("near", &["customer", "ce1"])?;
    site.switch("far", &["remote", "ce3"])?;
    pe.wait_for_row("next-hops", json!({"labels": [16003], "state": "up"}))?;
    assert_eq!(cross(&customer, &remote, &site, "core1")?, [16003, 24003]);
    assert_eq!(cross(&remote, &customer, &site, "core3")?, [16001, 24001]);
    customer.ping(&remote, 1500)?;

    // Without the configured route, the transport labels are the kernel's.
    fs::write(site.path("pe.toml"), PE)?;
    pe.ask("reload")?;
    for (way, labels) in [
        ("encap mpls 17003 via 198.51.100.3", &[17003][..]),
        ("encap mpls 17002/17003 via 198.51.100.3", &[17002, 17003]),
        // The second next hop is on no host interface, and so is left out.
        ("nexthop encap mpls 17004 via 198.51.100.3 nexthop dev lo", &[17004]),
        // FRR installs its routes by nexthop objects.
        ("nhid 1", &[18003]),
    ] {
        site.namespace.ip(&format!(
            "nexthop replace id 1 encap mpls 18003 via 198.51.100.3 dev up
             route replace 192.0.2.3/32 {way}"
        ))?;
        pe.wait_for_row("next-hops", json!({"labels": labels, "state": "up"}))?;
        assert_eq!(cross(&customer, &remote, &site, "core1")?, [labels, &[24003]].concat());
    }
    Ok(())
}
