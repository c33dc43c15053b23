//! FRR and the kernel as a symmetric IRB peer over VXLAN, in the network of `frr_vxlan`.

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{Stream, Subnet};

use crate::{
    frr_vxlan::{Net, Routing},
    ipv4_host::transfer_by_tcp,
};

/// FRR's default VRF is the IP-VRF, so that the kernel needs no VRF device. Its subnet is on bridge
/// 100, which our PEs do not have, and it has a prefix behind the remote host.
///
/// Each PE has a prefix of its own in each family. FRR 8.4 forgets that a shared prefix needs a PE's
/// Router's MAC, and with no other prefix it would remove that MAC (docs/interop.md).
const ROUTING: Routing = Routing {
    kernel: "link set br100 address 00:00:5e:00:01:01
        address add 10.3.0.254/24 dev br100
        address add fd00:3::fe/64 dev br100 nodad
        link add br5000 address 02:53:00:00:00:03 up type bridge mcast_snooping 0
        link add vx5000 up master br5000 type vxlan id 5000 local 198.19.0.3 dstport 4789 nolearning
        route add 10.30.0.0/16 via 10.3.0.3",
    zebra: "vni 5000\n",
    bgpd: "advertise ipv4 unicast
        advertise ipv6 unicast
        exit-address-family
        no bgp network import-check
        address-family ipv4 unicast
        network 10.3.0.0/24
        network 10.30.0.0/16
        address-family ipv6 unicast
        network fd00:3::/64\n",
    services: "[[vrf]]
        name = 'red'
        evi = 5000
        route = [
            { prefix = '10.10.0.0/16', via = '10.1.0.1' },
            { prefix = '10.99.0.{pe}/32', discard = true },
            { prefix = 'fd00:99::{pe}/128', discard = true },
        ]
        [[bridge]]
        evi = 11
        transport = 'vxlan'
        gateway = { vrf = 'red', addresses = ['10.1.0.254/24', 'fd00:1::fe/64'] }
        circuit = [{ port = 'ce' }]",
};

fn exchange_routes_and_packets(net: &mut Net) -> Result<()> {
    let (customer, remote) = (&net.customer, &net.remote);
    Subnet::CUSTOMER.join(customer)?;
    Subnet::REMOTE.join(remote)?;
    customer.namespace.ip("address add 10.10.0.1/32 dev lo")?;
    remote.namespace.ip("address add 10.30.0.1/32 dev lo")?;
    let ([customer4, customer6], [remote4, remote6]) =
        (Subnet::CUSTOMER.addresses_of(customer), Subnet::REMOTE.addresses_of(remote));
    let talk_both_ways = || -> Result<()> {
        for (from, to, addresses) in [
            (customer, remote, [remote4, remote6, "10.30.0.1".parse()?]),
            (remote, customer, [customer4, customer6, "10.10.0.1".parse()?]),
        ] {
            for address in addresses {
                from.wait_to_reach_address(address)?;
                transfer_by_tcp(&from.namespace, &to.namespace, address)?;
            }
        }
        Ok(())
    };
    talk_both_ways()?;

    // Host routes and prefix routes, both ways.
    for prefix in ["10.3.0.3/32", "fd00:3::3/128", "10.3.0.0/24", "fd00:3::/64", "10.30.0.0/16"] {
        let route = json!({"prefix": prefix, "origin": "evpn", "paths": ["198.19.0.3 vni 5000"]});
        net.pes.iter().try_for_each(|pe| pe.wait_for_row("ip-routes", route.clone()).map(drop))?;
    }
    let shared = ["10.1.0.1/32", "fd00:1::1/128", "10.1.0.0/24", "fd00:1::/64", "10.10.0.0/16"];
    shared.iter().try_for_each(|prefix| net.frr.wait_for_route(prefix, &[1, 2]))?;

    // The packets are counted before FRR hears of the cut, since it removes a route before it
    // installs the new one.
    let mut stream = Stream::routed(remote, customer, [remote4, customer4], 2000)?;
    stream.run_for(200)?;
    net.frr.bgpd.pause(|| {
        net.site.set_link("ce1", false)?;
        net.pes[0].wait_to_reroute()?;
        // That is past the handover, after which pe1 has withdrawn its routes.
        stream.run_for(1000)?;
        let tally = stream.finish()?;
        assert_eq!((tally.lost, tally.duplicated), (0, 0));
        Ok(())
    })?;
    shared.iter().try_for_each(|prefix| net.frr.wait_for_route(prefix, &[2]))?;
    talk_both_ways()
}

#[apply(live_test)]
fn frr_exchanges_host_and_prefix_routes_with_a_pair_and_a_cut_loses_no_packet() -> Result<()> {
    let mut net = Net::start(Some(&ROUTING))?;
    exchange_routes_and_packets(&mut net).with_context(|| net.describe())
}
