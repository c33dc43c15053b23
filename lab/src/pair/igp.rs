//! The other core that a pair can have: the three PEs in a ring, with FRR's IS-IS beside each.
//!
//! ```text
//! pe3 ── core1 ── pe1 ── core2 ── pe2 ── core3 ── pe3
//! ```
//!
//! Each PE's port `core` leads to the site before it, and its port `onward` to the next. Their host
//! interfaces are `west` and `east`. Nothing has a static route, and BGP crosses the ring.

use anyhow::{Result, ensure};

use crate::{Fabric, Process, Site, frr::ask_frr, start_frr, wait_until};

/// BFD notices a silent link after 150 ms.
const BFDD: &str = "bfd\nprofile fast\nreceive-interval 50\ntransmit-interval 50\n";

pub(super) fn site_before(site: u8) -> u8 {
    (site + 1) % 3 + 1
}

/// The route server's address. It is not the PE's, at which the PE takes all multihop BFD.
pub(super) fn server_address(fabric: Fabric, site: u8) -> String {
    if fabric.is_ipv6() { format!("2001:db8:{site}::2") } else { format!("192.0.2.10{site}") }
}

/// Turns the config of a PE with one numbered core port into that of a PE in the ring.
pub(super) fn with_ring_ports(config: &str, fabric: Fabric, pe: u8) -> String {
    // IPv6 has link-local addresses. With IPv4 each link has a /30, by the site that it leads to.
    let [west, east] = [4 * pe + 1, 4 * (pe % 3 + 1) + 2].map(|station| match fabric.is_ipv6() {
        true => String::new(),
        false => format!("address = \"{}/30\"", fabric.core_address(station)),
    });
    let ports = format!(
        r#"host_interface = "west"
        {west}
        [[port]]
        name = "onward"
        role = "core"
        device = "net_tap2,iface=onward{pe}"
        host_interface = "east"
        {east}"#
    );
    config.replace(&fabric.core_port_key(pe), &ports)
}

/// Makes a router of a site's kernel. IS-IS advertises the PE's prefix because it is on the loopback.
pub(super) fn prepare(site: &Site, fabric: Fabric, number: u8) -> Result<()> {
    let (settings, length): (&[_], _) = if fabric.is_ipv6() {
        let ipv6 = &[
            ("ipv6/conf/all/forwarding", "1"),
            ("ipv6/conf/default/accept_dad", "0"),
            ("ipv6/conf/default/disable_ipv6", "0"),
        ];
        (ipv6, 48)
    } else {
        // Otherwise the cables, which are bridges, would answer ARP for the site's addresses.
        (&[("ipv4/ip_forward", "1"), ("ipv4/conf/all/arp_ignore", "1")], 32)
    };
    settings.iter().try_for_each(|(name, value)| site.namespace.sysctl(name, value))?;
    let (pe, server) = (fabric.address(number), server_address(fabric, number));
    site.namespace.ip(&format!("address add {pe}/{length} dev lo\naddress add {server} dev lo"))
}

/// Starts a site's routing daemons, each once the one that it talks to is ready.
pub(super) fn start(site: &Site, fabric: Fabric, number: u8) -> Result<Vec<Process>> {
    let start = |(name, config): (&str, &str)| {
        let daemon = start_frr(site, &site.namespace, name, config)?;
        wait_until(name, || Ok(ask_frr(site, name, "show version").is_ok())).map(|()| daemon)
    };
    [("zebra", ""), ("bfdd", BFDD), ("isisd", &isisd_config(fabric, number))]
        .into_iter()
        .map(start)
        .collect()
}

fn isisd_config(fabric: Fabric, number: u8) -> String {
    let family = if fabric.is_ipv6() { "ipv6" } else { "ip" };
    let mut config = format!(
        "router isis 1\nlsp-gen-interval 1\nspf-interval 1\nis-type level-2-only
        net 49.0001.0000.0000.000{number}.00\nexit
        interface lo\n{family} router isis 1\nisis passive\nexit\n"
    );
    for interface in ["west", "east"] {
        config += &format!(
            "interface {interface}\n{family} router isis 1\nisis network point-to-point
            isis hello-interval 1\nisis bfd\nisis bfd profile fast\nexit\n"
        );
    }
    config
}

/// Fails unless both adjacencies are up, with BFD at full speed.
pub(super) fn check(site: &Site) -> Result<()> {
    let neighbors = ask_frr(site, "isisd", "show isis neighbor")?;
    ensure!(neighbors.matches(" Up ").count() == 2, "IS-IS lacks a neighbour: {neighbors}");
    let peers = ask_frr(site, "bfdd", "show bfd peers json")?;
    let count = |field| peers.matches(field).count();
    let is_fast = count(r#""status":"up""#) == 2 && count(r#""remote-transmit-interval":50,"#) == 2;
    ensure!(is_fast, "IS-IS lacks BFD: {peers}");
    Ok(())
}
