//! PEs on null ports, for work on routes alone.

use std::fmt::Write;

use anyhow::{Context, Result};

use crate::Site;

/// The config of `peNUMBER`, with one bridge and `macs` static MACs. `route_server` is the body of
/// that table.
pub fn null_pe(number: u8, route_server: &str, macs: u32) -> Result<String> {
    let mut list = String::new();
    for host in 0..macs {
        // Scattered, as real addresses are.
        write!(list, "'02{number:02x}{:08x}',", host.wrapping_mul(0x9e37_79b1))?;
    }
    // The other threads keep off the worker's CPU, and two PEs should not share theirs.
    let cpu = Site::cpus()?.into_iter().cycle().nth(number.into()).context("no CPU")?;
    Ok(format!(
        r#"
        [node]
        name = "pe{number}"
        address = "2001:db8:{number}::1"
        locator = "2001:db8:{number}::/48"
        socket = "pe{number}.sock"
        [dpdk]
        workers = [{cpu}]
        poll = "adaptive"
        hugepages = false
        [evpn]
        router_id = "192.0.2.{number}"
        asn = 65000
        [route_server]
        {route_server}
        [[port]]
        name = "core"
        role = "core"
        device = "net_null0,no-rx=1"
        address = "2001:db8:f::{number}/64"
        [[port]]
        name = "ce"
        role = "access"
        device = "net_null1,no-rx=1"
        [[route]]
        prefix = "2001:db8::/32"
        via = "2001:db8:f::fe"
        mac = "02:00:00:00:00:fe"
        [[bridge]]
        evi = 100
        circuit = [{{ port = "ce", macs = [{list}] }}]
        "#
    ))
}
