//! The client against the gobgpd that SIDESTEP_GOBGPD names, or else the installed one.

pub(super) mod rig;

use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use sidestep_lab::{gobgpd_binary, rejoin_gobgp_mesh, start_gobgpd};

use self::rig::{Rig, server};
use crate::{
    bgp::{
        route::{Esi, Layer2, Nlri, RouteTarget},
        samples::{
            address, edited, every_type, mac, mac_ip, moved, per_es, per_evi, rd, segment,
            withdrawn,
        },
    },
    config::route_client::Address,
    encap::srv6::Behavior,
};

#[test]
fn two_pes_exchange_every_route_type_exactly() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    one.expect(&[])?;
    two.expect(&[])?;
    one.deliver(&every_type(1))?;
    two.deliver(&every_type(2))?;
    one.expect(&every_type(2))?;
    two.expect(&every_type(1))?;

    // This one reads them from a listing, not from the watch.
    let mut late = rig.pe(2);
    late.until("the whole table", |seen| seen.synced)?;
    assert!(late.seen.has_exactly(&every_type(1)), "{:?}", late.seen.table);

    one.send(&every_type(1).into_iter().map(withdrawn).collect::<Vec<_>>());
    two.expect(&[])
}

#[test]
fn a_restarted_pe_changes_only_what_differs() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    let before = [segment(1), per_es(1), mac(1, 1), mac(1, 2), moved(mac(1, 3), 5)];
    one.send(&before);
    two.expect(&before)?;
    drop(one);

    let mut one = rig.pe(1);
    one.expect(&[])?;
    two.seen.updates.clear();
    let after = [segment(1), mac(1, 1), moved(mac(1, 3), 2), mac(1, 4)];
    one.deliver(&after)?;
    two.expect(&after)?;
    let kept = [segment(1).0, mac(1, 1).0];
    assert!(two.seen.updates.iter().all(|(nlri, _)| !kept.contains(nlri)));
    Ok(())
}

#[test]
fn routes_go_with_a_killed_server_and_return_with_the_next() -> Result<()> {
    let mut rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    one.send(&[segment(1), mac(1, 1), mac(1, 2)]);
    two.send(&[segment(2)]);
    two.expect(&[segment(1), mac(1, 1), mac(1, 2)])?;

    rig.servers[0].signal(Signal::SIGKILL)?;
    one.until("the loss", |seen| seen.lost.is_some())?;
    two.expect(&[])?;
    one.send(&[withdrawn(mac(1, 1)), mac(1, 3)]);

    rig.servers[0] = rejoin_gobgp_mesh(&rig.site, &gobgpd_binary(), 1, 2)?;
    one.until("delivery", |seen| seen.delivered == 2)?;
    one.expect(&[segment(2)])?;
    two.expect(&[segment(1), mac(1, 2), mac(1, 3)])
}

#[test]
fn a_frozen_server_is_noticed_and_an_idle_one_is_kept() -> Result<()> {
    let (mut rig, apart) = (Rig::new(2)?, Rig::new(1)?);
    let (mut one, mut two, mut idle) = (rig.pe(1), rig.pe(2), apart.pe(1));
    idle.expect(&[])?;
    idle.seen.lost = None;
    one.send(&[segment(1), per_es(1)]);
    two.expect(&[segment(1), per_es(1)])?;

    // Twice, by when the idle server would have had enough of bare pings.
    for routes in [[withdrawn(segment(1))], [segment(1)]] {
        one.seen.lost = None;
        rig.servers[0].signal(Signal::SIGSTOP)?;
        one.send(&routes);
        one.until("the loss", |seen| seen.lost.is_some())?;
        rig.servers[0].signal(Signal::SIGCONT)?;
        one.deliver(&[])?;
    }
    one.send(&[mac(1, 1)]);
    two.expect(&[segment(1), per_es(1), mac(1, 1)])?;
    idle.deliver(&[segment(1)])?;
    assert_eq!(idle.seen.lost, None);
    Ok(())
}

#[test]
fn a_route_from_two_peers_stays_until_both_have_let_go() -> Result<()> {
    let mut rig = Rig::new(3)?;
    let (mut one, mut two, mut three) = (rig.pe(1), rig.pe(2), rig.pe(3));
    let copy = |host| edited(mac(1, host), |all| all.next_hop = address(2).into());
    one.send(&[mac(1, 1), mac(1, 2)]);
    three.expect(&[mac(1, 1), mac(1, 2)])?;
    two.send(&[copy(1), copy(2)]);
    one.until("the copies", |seen| seen.table.len() == 2)?;
    two.send(&[segment(2)]);
    three.expect(&[mac(1, 1), mac(1, 2), segment(2)])?;

    one.send(&[withdrawn(mac(1, 1))]);
    three.expect(&[copy(1), mac(1, 2), segment(2)])?;
    rig.servers[0].signal(Signal::SIGKILL)?;
    three.expect(&[copy(1), copy(2), segment(2)])?;
    rig.servers[1].signal(Signal::SIGKILL)?;
    three.expect(&[])
}

#[test]
fn stopping_withdraws_our_routes_and_no_others() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two, mut lodger) = (rig.pe(1), rig.pe(2), rig.pe_on(3, server(1)));
    let others = [segment(3), mac(3, 9)];
    one.send(&every_type(1));
    lodger.send(&others);
    two.expect(&[&every_type(1)[..], &others].concat())?;
    one.client.stop();
    two.expect(&others)?;
    lodger.client.stop();
    two.expect(&[])
}

#[test]
fn sequence_numbers_arrive_as_they_were_sent() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    let (bound, elsewhere) = (mac_ip(1, 100, 1, Some(address(9).into())), mac_ip(1, 101, 1, None));
    // A peer's higher number is none of gobgpd's business.
    two.send(&[moved(mac(2, 1), 9)]);
    one.expect(&[moved(mac(2, 1), 9)])?;
    let mut routes = vec![moved(mac(1, 1), 5)];
    let steps = [
        (0, moved(mac(1, 1), 3)),
        (1, bound.clone()),
        (2, moved(elsewhere.clone(), 1)),
        (1, moved(bound, 2)),
        (2, elsewhere),
        (0, mac(1, 1)),
    ];
    one.send(&routes);
    two.expect(&routes)?;
    for (place, route) in steps {
        one.send(std::slice::from_ref(&route));
        routes.splice(place..routes.len().min(place + 1), [route]);
        two.expect(&routes)?;
    }
    Ok(())
}

#[test]
fn a_route_that_cannot_be_sent_holds_up_no_other() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    one.send(&[per_es(1)]);
    two.expect(&[per_es(1)])?;
    // gobgpd wants an ESI of type 1 to end in zero.
    let refused = Nlri::AutoDiscovery { rd: rd(1, 100), esi: Esi([1; 10]), tag: 0 };
    let too_long =
        edited(per_es(1), |all| all.route_targets = [RouteTarget([0; 8]); 600][..].into());
    let bridge = per_evi(1, 100, Behavior::Dt2u);
    one.deliver(&[segment(1), (refused, bridge.1.clone()), too_long, bridge.clone()])?;
    two.expect(&[segment(1), bridge])?;
    assert_eq!(one.seen.lost, None);
    Ok(())
}

#[test]
fn layer_2_attributes_arrive_whole_or_the_route_not_at_all() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    let plain = per_evi(1, 200, Behavior::Dx2);
    one.send(std::slice::from_ref(&plain));
    two.expect(std::slice::from_ref(&plain))?;
    let flags = Layer2 { primary: true, mtu: 1500, ..Layer2::default() };
    let flagged = [edited(plain, |all| all.layer2 = Some(flags))];
    one.send(&flagged);
    let version = Command::new(gobgpd_binary()).arg("--version").output()?.stdout;
    let drops_it = String::from_utf8(version)?.contains("version 3.10.");
    two.expect(if drops_it { &[] } else { &flagged })
}

#[test]
fn ten_thousand_macs_follow_a_later_segment_route_and_go_at_stop() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    two.expect(&[])?;
    let mut routes: Vec<_> = (0..10_000).map(|host| mac(1, host)).collect();
    routes.push(segment(1));
    one.send(&routes);
    two.expect(&routes)?;
    let place = two.seen.updates.iter().position(|update| *update == segment(1));
    assert!(place.is_some_and(|place| place < 5000), "{place:?}");
    rig.pe(2).expect(&routes)?;
    one.client.stop();
    two.expect(&[])
}

#[test]
fn the_example_config_serves_on_a_unix_socket_a_pe_that_started_first() -> Result<()> {
    let rig = Rig::new(0)?;
    let socket = rig.site.path("api.sock");
    let mut pe = rig.pe_on(1, Address::Unix(socket.clone()));
    pe.send(&every_type(1));
    pe.until("the refusal", |seen| seen.lost.is_some())?;
    let config = include_str!("../../../../docs/examples/gobgpd.toml");
    let api = format!("unix://{}", socket.display());
    let server = start_gobgpd(&rig.site, &gobgpd_binary(), "example", config, &api)?;
    pe.until("delivery", |seen| seen.synced && seen.delivered == 1)?;
    // The neighbours are the last of the config to be applied.
    sidestep_lab::wait_until("its neighbours", || Ok(server.log().contains("192.0.2.3")))
}
