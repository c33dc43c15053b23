//! Linux's own SRv6 and MPLS at the far end of a VPWS, and of a VRF.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Mode, Namespace, Plan, Service, Site};

use crate::{machine, stream};

#[test]
fn linux_and_we_take_each_others_srv6_usid_lists_routed_packets_and_mpls() -> Result<()> {
    exchange_srv6()?;
    super::vrf::exchange_packets()?;
    super::mpls::exchange_frames()
}

fn exchange_srv6() -> Result<()> {
    let (site, linux) = (machine::site()?, Namespace::new()?);
    let (customer, remote) = (site.host("customer", 1)?, site.host("remote", 3)?);
    let pe = machine::start_pe(&site, &Plan::new(Service::Vpws, Mode::AllActive), 1)?;
    wire_up(&site, &linux)?;

    linux.sysctl("ipv6/conf/core/disable_ipv6", "0")?;
    linux.sysctl("ipv6/conf/all/forwarding", "1")?;
    linux.sysctl("ipv4/ip_forward", "1")?;
    // l2encap acts on routed frames alone, so Linux takes the customer's MAC for its own.
    linux.ip(&format!(
        "link set core up
         link set ce address {} up
         address add 198.18.0.254/24 dev ce
         address add 2001:db8:f::3/64 dev core nodad
         sr tunsrc set 2001:db8:3::1
         route add 2001:db8:1::/48 via 2001:db8:f::1
         route add 2001:db8:3:e001::/128 encap seg6local action End.DX2 oif ce dev core
         route add 198.18.0.2/32 encap seg6 mode l2encap segs 2001:db8:1:e001:: dev core",
        customer.mac_text()
    ))?;
    pe.wait_for_row("next-hops", json!({"state": "up"}))?;
    pe.wait_for_row("circuits", json!({"state": "forwarding"}))?;
    linux.run("ping -c 1 -w 30 2001:db8:1::1")?;

    for (from, to) in [(&customer, &remote), (&remote, &customer)] {
        let mut stream = stream(from, to)?;
        stream.run_for(100)?;
        let (tally, first) = (stream.finish()?, stream.traffic.frame(0)?);
        assert_eq!((tally.lost, tally.duplicated), (0, 0), "from {}", from.address);
        stream.capture.wait_for("a frame as it was sent", |frame| frame == first)?;
    }
    super::usid::exchange_lists(&site, &pe, &linux, [&customer, &remote])
}

/// Joins Linux, as pe3, to the core and to the remote host, and pe1 to its customer.
pub fn wire_up(site: &Site, linux: &Namespace) -> Result<()> {
    for (ours, its) in [("core3", "core"), ("ce3", "ce")] {
        let link = format!("link add {ours} up mtu 1700 type veth peer {its} mtu 1700");
        site.namespace.ip(&format!("{link} netns {}", linux.path()))?;
    }
    site.switch("core", &["core1", "core3"])?;
    site.switch("near", &["customer", "ce1"])?;
    site.switch("far", &["remote", "ce3"])
}
