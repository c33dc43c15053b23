//! Linux's End.DT46 and H.Encaps at the far end of a VRF. It is a part of the test in `kernel_pe`, to spare a boot.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Mode, Namespace, Plan, Service, Site, Subnet};

use crate::machine::SLOW_BFD;

/// Linux speaks no BGP here, so each side has static routes to the other's SID.
const VRF: &str = "
[evpn]
router_id = '192.0.2.1'
asn = 65000
[route_server]
kind = 'sidestep'
address = 'unix:none'
[[vrf]]
name = 'red'
evi = 5000
function = 0xe046
route = [
    { prefix = '10.3.0.0/24', to = '2001:db8:3:e046::' },
    { prefix = 'fd00:3::/64', to = '2001:db8:3:e046::' },
]
[[bridge]]
evi = 100
circuit = [{ port = 'ce' }]
";

pub fn exchange_packets() -> Result<()> {
    let (site, linux) = (Site::new(Path::new("/bin/sidestep"))?, Namespace::new()?);
    let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
    let underlay = Plan::new(Service::Bridge, Mode::AllActive).underlay(1)?;
    let config = format!("{underlay}{SLOW_BFD}{VRF}{}", Subnet::CUSTOMER.gateway_key());
    let pe = site.start("run", "pe1", &config)?;
    crate::kernel_pe::wire_up(&site, &linux)?;
    Subnet::CUSTOMER.join(&customer)?;
    Subnet::REMOTE.join(&remote)?;

    linux.sysctl("ipv6/conf/all/disable_ipv6", "0")?;
    for name in ["ipv6/conf/all/forwarding", "ipv4/ip_forward", "vrf/strict_mode"] {
        linux.sysctl(name, "1")?;
    }
    // IPv4 gets an SRH with one segment, and IPv6 none. The outer header is routed in the VRF too.
    linux.ip("link add red up type vrf table 10
        link set core up
        link set ce master red up
        address add 10.3.0.254/24 dev ce
        address add fd00:3::fe/64 dev ce nodad
        address add 2001:db8:f::3/64 dev core nodad
        sr tunsrc set 2001:db8:3::1
        route add 2001:db8:1::/48 via 2001:db8:f::1
        route add 2001:db8:1::/48 vrf red via 2001:db8:f::1 dev core
        route add 2001:db8:3:e046::/128 encap seg6local action End.DT46 vrftable 10 dev red
        route add 10.1.0.0/24 vrf red encap seg6 mode encap segs 2001:db8:1:e046:: dev core
        route add fd00:1::/64 vrf red encap seg6 mode encap.red segs 2001:db8:1:e046:: dev core")?;
    pe.wait_for_row("next-hops", json!({"state": "up"}))?;

    for (from, to, subnet) in
        [(&customer, &remote, Subnet::REMOTE), (&remote, &customer, Subnet::CUSTOMER)]
    {
        subnet
            .addresses_of(to)
            .into_iter()
            .try_for_each(|address| from.wait_to_reach_address(address))?;
    }
    let sid = &pe.rows("sids", &json!({"behavior": "End.DT46"}))?[0];
    assert!(sid["packets"].as_u64() >= Some(8), "{sid}");
    Ok(())
}
