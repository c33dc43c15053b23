//! What UPDATEs carry, to whom they are reflected, and what a malformed one does.

use anyhow::Result;

use super::{
    Listener,
    raw_neighbor::{CAPABILITIES, RawNeighbor, UPDATE, reach},
    raw_pe::RawPe,
    routes::{Route, attribute, every_feature, hex, mac},
    start_with_neighbors,
};

const CLIENT: &str = "reflector_client = true";

#[test]
fn every_community_passes_bit_for_bit_in_each_direction() -> Result<()> {
    let (site, server) = start_with_neighbors(&[CLIENT, CLIENT])?;
    let (mut first, mut second) = (RawNeighbor::join(&site, 2)?, RawNeighbor::join(&site, 3)?);
    let (mut pe, features) = (RawPe::join(&server, 1)?, every_feature());
    let routes: Vec<_> = features.iter().map(|(_, route)| route).collect();
    pe.advertise(&routes)?;
    second.expect(&routes)?;
    routes.iter().for_each(|&it| assert_eq!(second.path(it), &it.clone().ibgp().path));
    pe.withdraw(&routes)?;
    second.expect(&[])?;

    routes.iter().try_for_each(|&route| first.advertise(&route.clone().ibgp()))?;
    pe.expect(&routes)?;
    second.expect(&routes)?;
    for route in routes.iter().map(|&route| route.clone().ibgp()) {
        assert_eq!(pe.path(&route), &route.path);
        let reflected = route.with(0x80, 9, "c0000202").with(0x80, 10, "c0000264");
        assert_eq!(second.path(&reflected), &reflected.path);
    }
    Ok(())
}

#[test]
fn a_non_clients_route_is_reflected_only_to_clients() -> Result<()> {
    let (site, server) = start_with_neighbors(&[CLIENT, "", ""])?;
    let [mut client, mut plain, mut other] =
        [2, 3, 4].map(|it| RawNeighbor::join(&site, it).unwrap());
    let mut pe = RawPe::join(&server, 1)?;
    let from_afar = mac(1).ibgp().with(0x80, 9, "c0000209").with(0x80, 10, "0a000001");
    plain.advertise(&from_afar)?;
    client.expect(&[&mac(1)])?;
    assert_eq!(client.path(&mac(1)), &from_afar.with(0x80, 10, "c0000264 0a000001").path);

    client.advertise(&mac(2).ibgp())?;
    pe.expect(&[&mac(1), &mac(2)])?;
    pe.advertise(&[&mac(3)])?;
    client.expect(&[&mac(1), &mac(3)])?;
    plain.expect(&[&mac(2), &mac(3)])?;
    other.expect(&[&mac(2), &mac(3)])
}

#[test]
fn a_route_that_has_been_here_before_is_ignored() -> Result<()> {
    let (site, server) = start_with_neighbors(&[""])?;
    let (mut reflector, mut pe) = (RawNeighbor::join(&site, 2)?, RawPe::join(&server, 1)?);
    reflector.advertise(&mac(1).ibgp().with(0x80, 9, "c0000264"))?;
    reflector.advertise(&mac(2).ibgp().with(0x80, 10, "0a000001 c0000264"))?;
    reflector.advertise(&mac(3).ibgp())?;
    pe.expect(&[&mac(3)])?;
    assert_eq!(pe.seen().order.len(), 1);
    Ok(())
}

#[test]
fn the_best_path_is_passed_on_and_the_next_best_follows_it() -> Result<()> {
    let (site, server) = start_with_neighbors(&["", ""])?;
    let (mut low, mut high) = (RawNeighbor::join(&site, 2)?, RawNeighbor::join(&site, 3)?);
    let mut pe = RawPe::join(&server, 1)?;
    let with = |flags, code, value| mac(1).ibgp().with(flags, code, value);
    let mut hears =
        |best: &Route| pe.until("the best", |it| it.table.get(&best.nlri) == Some(&best.path));
    // Each better one comes from the higher identifier, which would lose a tie.
    for (better, worse) in [
        (mac(1).ibgp().community("0600 0000 00000002"), with(0x40, 5, "000000c8")),
        (with(0x40, 5, "000000c8").with(0x40, 2, "0201 0000fde9"), mac(1).ibgp()),
        (with(0x40, 1, "02"), with(0x40, 2, "0201 0000fde9")),
        (with(0x80, 4, "00000009"), with(0x40, 1, "01")),
        (with(0x80, 4, "00000001"), with(0x80, 4, "00000002")),
        (with(0x80, 9, "c0000201"), mac(1).ibgp()),
        (with(0x80, 9, "c0000202"), with(0x80, 10, "0a000001")),
    ] {
        low.advertise(&worse)?;
        hears(&worse)?;
        high.advertise(&better)?;
        hears(&better)?;
        high.withdraw(&better)?;
        hears(&worse)?;
    }
    Ok(())
}

#[test]
fn a_malformed_attribute_withdraws_the_route_and_keeps_the_session() -> Result<()> {
    let (site, server) = start_with_neighbors(&[""])?;
    let (mut neighbor, mut pe) = (RawNeighbor::join(&site, 2)?, RawPe::join(&server, 1)?);
    let good = mac(1).ibgp();
    let with = |flags, code, value: &str| good.clone().with(flags, code, value).path.bytes();
    for attributes in [
        with(0x40, 1, "03"),
        with(0xc0, 1, "00"),
        with(0x40, 2, "0205 0000fde9"),
        with(0x80, 4, "00"),
        with(0x40, 5, "0064"),
        with(0xc0, 8, "000102"),
        with(0x80, 9, "c00002"),
        with(0x80, 10, "0a0000"),
        with(0xc0, 16, "0002fde8000000"),
        with(0xc0, 40, "060009 00 010005 0000000000"),
        with(0xc0, 250, &"00".repeat(3980)),
        good.clone().without(1).path.bytes(),
        good.clone().without(2).path.bytes(),
        [good.path.bytes(), hex("c0 20 0c 00")].concat(),
    ] {
        neighbor.advertise(&good)?;
        pe.expect(&[&good])?;
        neighbor.update(&[reach(&good), attributes].concat())?;
        pe.expect(&[])?;
    }
    assert!(server.log().contains("routes from 127.0.0.2 are treated as withdrawn"));
    Ok(())
}

#[test]
fn what_is_unknown_or_harmless_does_not_cost_the_route() -> Result<()> {
    let (site, server) = start_with_neighbors(&[CLIENT, CLIENT])?;
    let (mut first, mut second) = (RawNeighbor::join(&site, 2)?, RawNeighbor::join(&site, 3)?);
    let (mut pe, kept) = (RawPe::join(&server, 1)?, mac(1).ibgp().with(0xc0, 250, "abcd"));
    let mut sent = kept.clone().with(0xc0, 7, "00").with(0x80, 251, "ef");
    sent.nlri.splice(..0, hex("c8 03 010203"));
    first.update(&[reach(&sent), sent.path.bytes(), attribute(0x40, 5, &[0, 0, 0, 1])].concat())?;

    pe.expect(&[&kept])?;
    assert_eq!(pe.path(&kept), &kept.path);
    second.expect(&[&kept])?;
    let partial = kept.with(0xe0, 250, "abcd").with(0x80, 9, "c0000202").with(0x80, 10, "c0000264");
    assert_eq!(second.path(&partial), &partial.path);
    Ok(())
}

#[test]
fn an_update_whose_nlris_cannot_be_found_ends_the_session() -> Result<()> {
    let (site, server) = start_with_neighbors(&[""])?;
    let (mut pe, good) = (RawPe::join(&server, 1)?, mac(1).ibgp());
    let sized = |all: Vec<u8>| [vec![0, 0, 0, all.len() as u8], all].concat();
    let with_nlri = |nlri| {
        sized([reach(&Route { nlri: hex(nlri), ..good.clone() }), good.path.bytes()].concat())
    };
    for body in [
        with_nlri("0221 00"),
        with_nlri("0102 0000"),
        sized([reach(&good), reach(&good), good.path.bytes()].concat()),
        sized(attribute(0x80, 14, &hex("001946 03 010203 00"))),
        sized([hex("c0 10 ff"), reach(&good)].concat()),
        hex("0000 00ff 00"),
    ] {
        let mut neighbor = RawNeighbor::join(&site, 2)?;
        neighbor.advertise(&good)?;
        pe.expect(&[&good])?;
        neighbor.send(UPDATE, &body)?;
        assert_eq!(neighbor.notification()?.0, 3, "{body:02x?}");
        pe.expect(&[])?;
    }
    Ok(())
}

#[test]
fn a_link_local_next_hop_after_the_global_one_is_left_out() -> Result<()> {
    let (site, server) = start_with_neighbors(&[""])?;
    let (mut neighbor, mut pe) = (RawNeighbor::join(&site, 2)?, RawPe::join(&server, 1)?);
    let mut route = mac(1).ibgp();
    route.path.next_hop.extend(hex("fe800000000000000000000000000001"));
    neighbor.advertise(&route)?;
    pe.expect(&[&route])?;
    assert_eq!(pe.path(&route).next_hop, mac(1).path.next_hop);
    Ok(())
}

#[test]
fn an_nlri_that_would_reset_a_neighbour_is_refused_at_its_pe() -> Result<()> {
    let (_site, server) = start_with_neighbors(&[""])?;
    let (esi, ipv4) = ("00".repeat(10), "c0000201");
    for route in [
        Route::new(2, 1, &format!("{esi} 00000000 2f 020000000001 00 000030")),
        Route::new(3, 1, &format!("00000000 80 {ipv4}")),
        Route::new(4, 1, &format!("{esi} 80 {ipv4}")),
        Route::new(5, 1, &format!("{esi} 00000000 21 {ipv4} {ipv4} 000030")),
    ] {
        let error = RawPe::join(&server, 1)?.advertise(&[&route]).unwrap_err();
        assert!(error.to_string().contains("impossible length"), "{error}");
    }
    Ok(())
}

#[test]
fn a_neighbour_cannot_turn_the_hold_timer_off() -> Result<()> {
    let (site, _server) = start_with_neighbors(&[""])?;
    let mut neighbor = RawNeighbor::dial(&site, "127.0.0.2")?;
    neighbor.open(2, 0, CAPABILITIES)?;
    assert_eq!(neighbor.notification()?, (2, 6));
    Ok(())
}
