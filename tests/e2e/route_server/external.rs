//! eBGP: with a scripted neighbour, between servers on link-local addresses, and through GoBGP.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Site, gobgpd_binary, null_pe, start_gobgpd};

use super::{
    Listener, RawPe, Route,
    raw_neighbor::RawNeighbor,
    routes::{hex, mac},
    start_with_neighbors,
};

/// A session from 127.0.0.HOST, in AS 65000 + HOST.
fn join(site: &Site, host: u8) -> Result<RawNeighbor> {
    join_with(site, host, "")
}

fn join_with(site: &Site, host: u8, more: &str) -> Result<RawNeighbor> {
    let capabilities = format!("0104 00190046 4104 0000{:04x} {more}", 65000 + u16::from(host));
    RawNeighbor::dial(site, &format!("127.0.0.{host}"))?.begin(host, &capabilities)
}

fn with_path(route: Route, numbers: &[u32]) -> Route {
    let all: String = numbers.iter().map(|number| format!("{number:08x}")).collect();
    route.with(0x40, 2, &format!("02 {:02x} {all}", numbers.len()))
}

#[apply(live_test)]
fn a_route_crosses_the_border_with_its_next_hop_and_without_what_is_internal() -> Result<()> {
    let (site, server) = start_with_neighbors(&["asn = 65002", "asn = 65003", ""])?;
    let (mut first, mut second, mut internal) =
        (join(&site, 2)?, join(&site, 3)?, RawNeighbor::join(&site, 4)?);
    let mut pe = RawPe::join(&server, 1)?;
    let own = mac(1).community("4300000000000001");
    let theirs = with_path(mac(2), &[65002]).with(0x40, 5, "000000c8").with(0x80, 4, "00000009");
    let kept_in = mac(3).ibgp().with(0xc0, 8, "ffffff01");
    pe.advertise(&[&own])?;
    first.advertise(&theirs)?;
    internal.advertise(&kept_in)?;
    pe.expect(&[&theirs, &kept_in])?;
    first.expect(&[&own])?;
    second.expect(&[&own, &theirs])?;
    internal.expect(&[&own, &theirs])?;

    assert_eq!(*first.path(&own), with_path(mac(1), &[65000]).path);
    assert_eq!(*second.path(&theirs), with_path(mac(2), &[65000, 65002]).path);
    assert_eq!(*internal.path(&theirs), theirs.clone().with(0x40, 5, "00000064").path);
    assert_eq!(*pe.path(&theirs), theirs.clone().without(5).path);
    server.wait_for_row("peers", json!({"kind": "ebgp", "received": 1, "sent": 1})).map(drop)
}

#[apply(live_test)]
fn our_own_as_ends_a_route_unless_it_is_allowed_and_another_as_ends_a_session() -> Result<()> {
    let (site, server) =
        start_with_neighbors(&["asn = 65002", "asn = 65003\nallowas_in = 1", "asn = 65009"])?;
    let mut pe = RawPe::join(&server, 1)?;
    let mut echo = with_path(mac(9), &[65003, 65000]);
    echo.path.next_hop = hex("20010db8000000000000000000000001");
    let mut neighbors = [join(&site, 2)?, join(&site, 3)?];
    for (host, neighbor) in (2..).zip(&mut neighbors) {
        neighbor.advertise(&echo)?;
        for times in [2, 1, 0] {
            let path = [vec![65000 + host], vec![65000; times]].concat();
            neighbor.advertise(&with_path(mac(10 * host + times as u32), &path))?;
        }
    }
    pe.expect(&[&mac(20), &mac(30), &mac(31)])?;
    assert_eq!(pe.seen().order.len(), 3);
    assert!(join(&site, 4).is_err_and(|error| error.to_string().contains("NOTIFICATION [2, 2")));
    Ok(())
}

#[apply(live_test)]
fn a_pes_own_route_does_not_come_back_by_its_ipv4_next_hop() -> Result<()> {
    let (site, server) = start_with_neighbors(&["asn = 65002\nallowas_in = 1"])?;
    let (mut pe, mut neighbor, mut own) = (RawPe::join(&server, 1)?, join(&site, 2)?, mac(1));
    own.path.next_hop = hex("c0000201");
    pe.advertise(&[&own])?;
    neighbor.expect(&[&own])?;
    neighbor.advertise(&with_path(own, &[65002, 65000]))?;
    neighbor.advertise(&with_path(mac(2), &[65002, 65000]))?;
    pe.expect(&[&mac(2)])?;
    assert_eq!(pe.seen().order.len(), 1);
    Ok(())
}

#[apply(live_test)]
fn a_stale_route_outlives_its_copy_from_a_third_as() -> Result<()> {
    let (site, server) = start_with_neighbors(&["asn = 65002", "asn = 65003"])?;
    let (mut origin, mut third) = (join_with(&site, 2, "4006 403c 00194680")?, join(&site, 3)?);
    let mut pe = RawPe::join(&server, 1)?;
    let (route, copy) = (with_path(mac(1), &[65002]), with_path(mac(1), &[65003, 65002]));
    origin.advertise(&route)?;
    third.expect(&[&route])?;
    third.advertise(&copy)?;
    origin.close()?;
    server.wait_for_row("peers", json!({"reason": "it closed the connection; stale routes: 1"}))?;
    third.withdraw(&copy)?;
    third.advertise(&with_path(mac(2), &[65003]))?;
    pe.expect(&[&route, &mac(2)])?;
    assert_eq!(pe.seen().times_told(&route), 1);
    Ok(())
}

#[apply(live_test)]
fn two_neighbours_may_have_one_link_local_address_on_different_links() -> Result<()> {
    let [hub, west, east] = [(); 3].map(|()| Site::new(crate::binary()).unwrap());
    for (link, spoke) in [("west", &west), ("east", &east)] {
        hub.namespace.ip(&format!(
            "link add {link} type veth peer {link} netns {}",
            spoke.namespace.path()
        ))?;
        for (end, host) in [(&hub, 1), (spoke, 2)] {
            end.namespace.sysctl(&format!("ipv6/conf/{link}/disable_ipv6"), "0")?;
            end.namespace.ip(&format!(
                "link set {link} addrgenmode none\nlink set {link} up\naddress add fe80::{host}/64 dev {link} nodad"
            ))?;
        }
    }
    let start = |site: &Site, asn: u8, neighbors: &[(&str, u8, bool)]| {
        let mut config = format!(
            "router_id = '192.0.2.{asn}'\nasn = {asn}\ngrpc = 'unix:server.sock'
            [bgp]\nlisten = '[::]:179'\nstartup_wait = '0s'\n"
        );
        for (address, asn, passive) in neighbors {
            config += &format!(
                "[[bgp.neighbor]]\naddress = '{address}'\nasn = {asn}\npassive = {passive}\npassword = 'x'\n"
            );
        }
        site.start("route-server", "server", &config)
    };
    let second = start(&east, 3, &[("fe80::1%east", 1, true)])?;
    let hub_server = start(&hub, 1, &[("fe80::2%west", 2, true), ("fe80::2%east", 3, false)])?;
    let first = start(&west, 2, &[("fe80::1%west", 1, false)])?;
    let (mut sender, mut receiver) = (RawPe::join(&first, 1)?, RawPe::join(&second, 2)?);
    sender.advertise(&[&mac(1)])?;
    receiver.expect(&[&mac(1)])?;
    assert_eq!(*receiver.path(&mac(1)), with_path(mac(1), &[1, 2]).path);
    hub_server.wait_for_row("peers", json!({"address": "fe80::2%west", "received": 1}))?;
    first.wait_for_row("bfd", json!({"state": "up"})).map(drop)
}

/// Each PE and its server is an AS of its own, and GoBGP is their spine. pe3 has another service.
#[apply(live_test)]
fn gobgp_carries_our_routes_between_ases_and_only_to_those_who_ask() -> Result<()> {
    let site = Site::new(crate::binary())?;
    let mut config = "[global.config]\nas = 65009\nrouter-id = '192.0.2.9'
        [global.apply-policy.config]\nexport-policy-list = ['spine']
        [[policy-definitions]]\nname = 'spine'\n[[policy-definitions.statements]]
        actions = { route-disposition = 'accept-route', bgp-actions = { set-next-hop = 'unchanged' } }\n"
        .to_owned();
    config.extend([1, 2, 3].map(|host| {
        format!(
            "[[neighbors]]
            config = {{ neighbor-address = '127.0.0.{host}', peer-as = 6500{host} }}
            transport.config.passive-mode = true
            [[neighbors.afi-safis]]\nconfig.afi-safi-name = 'l2vpn-evpn'\nadd-paths.config.send-max = 4
            [[neighbors.afi-safis]]\nconfig.afi-safi-name = 'rtc'\n"
        )
    }));
    let _spine = start_gobgpd(&site, &gobgpd_binary(), "gobgpd", &config, "127.0.0.1:50051")?;
    let start = |host: u8| {
        let config = format!(
            "router_id = '192.0.2.10{host}'\nasn = 6500{host}\ngrpc = 'unix:server{host}.sock'
            [bgp]\nroute_target_constraint = true
            [[bgp.neighbor]]\naddress = '127.0.0.9'\nlocal_address = '127.0.0.{host}'\nasn = 65009
            multihop = 2\nadd_path = true"
        );
        let server = site.start("route-server", &format!("server{host}"), &config)?;
        let config =
            null_pe(host, &format!("kind = 'sidestep'\naddress = 'unix:server{host}.sock'"), 3)?;
        let config = if host == 3 { config.replace("evi = 100", "evi = 300") } else { config };
        anyhow::Ok((server, site.start("run", &format!("pe{host}"), &config)?))
    };
    let sites = [start(1)?, start(2)?, start(3)?];
    for (server, pe) in &sites[..2] {
        pe.wait_for_row("services", json!({"macs": 6}))?;
        server.wait_for_row("peers", json!({"kind": "ebgp", "received": 4}))?;
    }
    sites[0].1.wait_for_row("routes", json!({"type": "multicast", "next_hop": "2001:db8:2::1"}))?;
    sites[2]
        .0
        .wait_for_row("peers", json!({"kind": "ebgp", "state": "established", "received": 0}))
        .map(drop)
}
