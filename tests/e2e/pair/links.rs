//! The customer's links, which fail and return at awkward moments.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_lab::{
    Direction, Fault, Fault::CustomerLink, Kind, Mode, Outcome, Pair, PairPlan,
    Program::RouteServer, Streams, Transport, wait_until,
};

use super::{HAND_BACK, PAST_HANDOVER, Trial, a_return, at_most, fail_over, wait_for_takeover};

/// Otherwise a fault of pe1 might miss a stream, and seem to cost nothing.
fn require_both_pes_to_carry_unicast(net: &Pair) -> Result<()> {
    for pe in [1, 2] {
        let ends = if net.fabric().transport() == Transport::Srv6 {
            ["End.DT2U", "End.DX2"].map(|behavior| ("sids", json!({"behavior": behavior})))
        } else {
            [100, 200].map(|evi| ("labels", json!({"role": "service", "evi": evi})))
        };
        for (what, pattern) in ends {
            let end = &net.pe(pe)?.rows(what, &pattern)?[0];
            ensure!(end["packets"].as_u64() > Some(10), "pe3 sends nothing to {end}");
        }
        for circuit in net.pe(pe)?.show("circuits")? {
            ensure!(
                circuit["rx_packets"].as_u64() > Some(10),
                "the LAG sends nothing to {circuit}"
            );
        }
    }
    Ok(())
}

in_each_mode!(a_link_is_cut);
fn a_link_is_cut(trial: Trial) -> Result<()> {
    let is_all_active = trial.plan.mode == Mode::AllActive;
    let limits = move |stream: &Outcome| match (stream.kind, stream.direction) {
        (Kind::KnownUnicast, Direction::ToCustomer) if is_all_active => [0, HAND_BACK],
        _ => [60, HAND_BACK],
    };
    trial.run(limits, |net, streams| {
        if is_all_active {
            require_both_pes_to_carry_unicast(net)?;
        }
        fail_over(net, streams, CustomerLink(1))
    })
}

/// These run by default. `scripts/test-pair --transport` runs every scenario on a transport.
mod a_link_is_cut_on {
    use super::*;

    #[apply(live_test)]
    fn vxlan() -> Result<()> {
        a_link_is_cut(Trial::new("a_link_is_cut", Mode::SingleActive).on(Transport::Vxlan))
    }

    #[apply(live_test)]
    fn mpls() -> Result<()> {
        a_link_is_cut(Trial::new("a_link_is_cut", Mode::SingleActive).on(Transport::Mpls))
    }
}

in_each_mode!(a_link_returns_and_the_other_fails_during_df_wait, by default single_active);
fn a_link_returns_and_the_other_fails_during_df_wait(trial: Trial) -> Result<()> {
    trial.alone().run(a_return, |net, streams| {
        super::trial::lower_priority_of_routes(net)?;
        net.inject(CustomerLink(1))?;
        wait_for_takeover(net, streams)?;
        streams.start_over()?;

        net.repair(CustomerLink(1))?;
        streams.run_for(Duration::from_millis(500))?;
        net.inject(CustomerLink(2))?;
        streams.run_for(PAST_HANDOVER)?;
        net.pe(1)?.wait_for_row("segments", json!({"role": "df"}))?;
        streams.wait_to_flow()?;
        streams.start_recovery();
        net.repair(CustomerLink(2))
    })
}

/// A busy server merges the withdrawal with the new advertisement, and passes on neither.
fn flap_while_busy(trial: Trial, site: u8) -> Result<()> {
    // The repair is a part of this fault, so one window takes it all.
    trial.run(at_most(500), |net, streams| {
        let busy = Fault::StandsStill(RouteServer(site));
        net.inject(busy)?;
        net.inject(CustomerLink(1))?;
        thread::sleep(Duration::from_millis(100));
        net.repair(CustomerLink(1))?;
        thread::sleep(Duration::from_millis(200));
        net.repair(busy)?;
        streams.run_for(PAST_HANDOVER)
    })
}

in_each_mode!(a_link_flaps_while_its_pes_server_is_busy, by default single_active);
fn a_link_flaps_while_its_pes_server_is_busy(trial: Trial) -> Result<()> {
    flap_while_busy(trial, 1)
}

in_each_mode!(variant a_link_flaps_while_the_peers_server_is_busy);
fn a_link_flaps_while_the_peers_server_is_busy(trial: Trial) -> Result<()> {
    flap_while_busy(trial, 2)
}

mod a_link_returns_while_only_the_customer_sends {
    in_mode!(a_link_returns_while_only_the_customer_sends, single_active, SingleActive);
}
fn a_link_returns_while_only_the_customer_sends(trial: Trial) -> Result<()> {
    trial.alone().run(a_return, |net, streams| {
        // The customer's bridge learns the remote hosts on its link to pe2.
        net.inject(CustomerLink(1))?;
        wait_for_takeover(net, streams)?;
        streams.set_sending(Direction::ToCustomer, false);
        streams.start_over()?;

        streams.start_recovery();
        net.repair(CustomerLink(1))
    })
}

/// pe1 tells nobody of the cut, so pe2 stays the standby. This LAG refuses the frames, as IEEE 802.1AX
/// has it, and the draft counts on one that takes them (§5.1).
#[apply(live_test)]
fn a_reroute_goes_out_on_a_link_in_lacp_standby() -> Result<()> {
    let mut net = Pair::start(crate::binary(), PairPlan::new(Mode::PortActive))?;
    let _known = Streams::without_floods(&net)?;
    let traffic = Kind::KnownUnicast.traffic(&net, Direction::ToCustomer);
    let (_, mut standby_link) = net.capture_links()?.into_iter().find(|it| it.0 == "ce2").unwrap();
    let _frozen = net.pe(1)?.freeze("sidestep")?;
    net.inject(CustomerLink(1))?;
    let remote = net.remote.tap()?;
    wait_until("the reroute to start", || Ok(net.discarded_by_lag() > 0))?;
    for number in 0..100 {
        remote.send(&traffic.frame(number)?)?;
    }
    standby_link.wait_for("the last frame", |frame| traffic.number(frame) == Some(99))?;
    let tally = traffic.tally(100, standby_link.incoming()?);
    assert_eq!((tally.lost, tally.duplicated), (0, 0));
    assert_eq!(net.pe(2)?.rows("ports", &json!({"name": "ce", "lacp": "standby"}))?.len(), 1);
    Ok(())
}
