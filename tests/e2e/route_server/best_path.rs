//! Routes as other routers send them, from BGP neighbours through the server to a real PE.

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Daemon, Site, gobgpd_binary, null_pe, start_gobgpd, wait_for};

use super::{
    Listener,
    raw_neighbor::{CAPABILITIES, KEEPALIVE, RawNeighbor},
    raw_pe::RawPe,
    routes::{Route, hex},
    start_with_neighbors,
};
use crate::binary;

/// The lengths of block, node, function and argument.
const SOUND: &str = "20101000";
const DT2U: u16 = 23;

fn with_sid(mut route: Route, pe: u8, behavior: u16, structure: &str) -> Route {
    route.path.next_hop[5] = pe;
    let sid = format!(
        "01001e 00 20010db8{pe:04x}2064{:016} 00 {behavior:04x} 00 010006 {structure} 0000",
        0
    );
    route.ibgp().with(0xc0, 40, &format!("060022 00 {sid}"))
}

/// One host's MAC route under the RD `number`, with no SID yet.
fn host(number: u16) -> Route {
    Route::new(2, number, &format!("{:028} 30 024400000001 00 000030", 0))
}

fn start() -> Result<(Site, Daemon, Daemon, [RawNeighbor; 2])> {
    let (site, server) = start_with_neighbors(&["", ""])?;
    let pe = site.start(
        "run",
        "pe1",
        &null_pe(1, "kind = 'sidestep'\naddress = 'unix:server.sock'", 0)?,
    )?;
    let neighbors = [RawNeighbor::join(&site, 2)?, RawNeighbor::join(&site, 3)?];
    Ok((site, server, pe, neighbors))
}

fn wait_for_way(pe: &Daemon, to: u8) -> Result<()> {
    pe.wait_for_row("macs", json!({"sids": [format!("2001:db8:{to}:2064::")]})).map(drop)
}

#[test]
fn the_higher_local_pref_wins_under_one_rd_or_two() -> Result<()> {
    for second_rd in [4, 5] {
        let (_site, _server, pe, [mut first, mut second]) = start()?;
        first.advertise(&with_sid(host(4), 4, DT2U, SOUND).with(0x40, 5, "00000032"))?;
        wait_for_way(&pe, 4)?;
        let preferred = with_sid(host(second_rd), 5, DT2U, SOUND).with(0x40, 5, "000000c8");
        second.advertise(&preferred)?;
        wait_for_way(&pe, 5)?;
        // A gateway comes before any preference or sequence.
        first.advertise(&with_sid(host(4), 4, DT2U, SOUND).community("030d 000000000000"))?;
        second.advertise(&preferred.community("0600 01 00 00000009"))?;
        wait_for_way(&pe, 4)?;
        pe.wait_for_row("routes", json!({"communities": ["default-gateway"]}))?;
    }
    Ok(())
}

#[test]
fn what_ranks_a_route_reaches_a_pe_through_gobgpd() -> Result<()> {
    let config = "
        global.config = { as = 65000, router-id = '192.0.2.1', local-address-list = ['127.0.0.1'] }
        [[neighbors]]
        config = { neighbor-address = '127.0.0.2', peer-as = 65000 }
        transport.config.passive-mode = true
        afi-safis = [{ config.afi-safi-name = 'l2vpn-evpn' }]";
    let site = Site::new(binary())?;
    let _gobgpd = start_gobgpd(&site, &gobgpd_binary(), "gobgpd", config, "127.0.0.1:50051")?;
    let pe = null_pe(1, "kind = 'gobgp'\naddress = '127.0.0.1:50051'", 0)?;
    let pe = site.start("run", "pe1", &pe)?;
    let mut neighbor = wait_for("gobgpd to take a neighbour", || {
        let join = |mut neighbor: RawNeighbor| {
            neighbor.open(2, 90, CAPABILITIES)?;
            neighbor.wait_for(KEEPALIVE)?;
            neighbor.send(KEEPALIVE, &[]).map(|()| neighbor)
        };
        Ok(RawNeighbor::dial(&site, "127.0.0.2").and_then(join).ok())
    })?;

    // Each beats the one before it, in spite of its higher address.
    let from = |pe: u8| with_sid(host(pe.into()), pe, DT2U, SOUND);
    let routes = [
        from(4).with(0x40, 1, "02").with(0x40, 2, "0201 0000fde9").with(0x80, 4, "00000009"),
        from(5).with(0x40, 1, "02").with(0x40, 2, "0201 0000fde9").with(0x80, 4, "00000008"),
        from(6).with(0x40, 2, "0201 0000fde9").with(0x80, 4, "00000009"),
        from(7).with(0x40, 1, "02"),
        from(8).with(0x40, 1, "02").with(0x40, 5, "000000c8"),
        from(9).community("030d 000000000000"),
    ];
    for (number, route) in (4..).zip(routes) {
        neighbor.advertise(&route)?;
        wait_for_way(&pe, number)?;
    }
    Ok(())
}

#[test]
fn a_next_hop_attribute_beside_mp_reach_is_ignored_whatever_it_holds() -> Result<()> {
    let (_site, _server, pe, [mut neighbor, _]) = start()?;
    let attributes = [
        (0x40, "00000000"),
        (0x40, "e0000001"),
        (0x40, "7f000001"),
        (0x40, "00"),
        (0xc0, "c0000201"),
    ];
    for ((flags, value), from) in attributes.into_iter().zip(4..) {
        neighbor.advertise(&with_sid(host(4), from, DT2U, SOUND).with(flags, 3, value))?;
        wait_for_way(&pe, from)?;
    }
    Ok(())
}

#[test]
fn a_copy_that_no_pe_could_use_does_not_hide_a_good_one() -> Result<()> {
    let (_site, server, pe, [mut first, mut second]) = start()?;
    let mut observer = RawPe::join(&server, 9)?;
    let good = with_sid(host(4), 4, DT2U, SOUND);
    // The first neighbour would win any tie. FRR as a reflector strips the SID.
    for (bad, mark) in [(with_sid(host(4), 4, DT2U, "40401000"), 1), (good.clone().without(40), 2)]
    {
        let bad = bad.with(0x40, 5, &format!("0000010{mark}"));
        first.advertise(&bad)?;
        second.withdraw(&good)?;
        let has = |seen: &super::Seen, route: &Route| {
            seen.table.get(&route.nlri).is_some_and(|path| path.value(5) == route.path.value(5))
        };
        observer.until("the bad copy, while it is the only one", |seen| has(seen, &bad))?;
        pe.wait_for_no_row("macs", json!({}))?;
        second.advertise(&good)?;
        wait_for_way(&pe, 4)?;
    }
    Ok(())
}

#[test]
fn sids_that_are_all_marked_end_dx2_are_used_with_one_warning() -> Result<()> {
    const DX2: u16 = 21;
    let (_site, _server, pe, [mut neighbor, _]) = start()?;
    let address = "20010db8000400000000000000000001";
    let multicast = Route::new(3, 4, &format!("00000000 80 {address}"));
    let multicast = multicast.with(0xc0, 22, &format!("0006 000000 {address}"));
    assert_eq!(with_sid(multicast.clone(), 4, DX2, SOUND).path.next_hop, hex(address));
    for route in [multicast, host(4), host(5)] {
        neighbor.advertise(&with_sid(route, 4, DX2, SOUND))?;
    }
    pe.wait_for_row("routes", json!({"type": "mac-ip", "rd": "192.0.2.1:5"}))?;
    wait_for_way(&pe, 4)?;
    pe.wait_for_row("services", json!({"remote_sids": ["2001:db8:4:2064::"]}))?;
    assert_eq!(pe.log().matches("End.DX2").count(), 1, "{}", pe.log());
    Ok(())
}
