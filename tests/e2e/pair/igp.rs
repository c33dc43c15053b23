//! The three PEs as a ring of routers: IS-IS and BGP cross their DPDK ports, and no route is static.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_lab::{Direction, Fault, Kind, Mode, Outcome, Pair, Streams, Transport};

use super::{HAND_BACK, Trial, fail_over};

/// FRR runs at most one SPF a second, so a fault right after the start would wait for its turn.
const PAST_SPF_INTERVAL: Duration = Duration::from_millis(2200);
/// Of the IGP's BFD, in ms.
const DETECTION_TIME: u32 = 150;

fn ring(scenario: &str, mode: Mode) -> Trial {
    let mut trial = Trial::new(scenario, mode);
    trial.plan.has_igp = true;
    // Nothing in the ring switches labels, so MPLS has to cross it in UDP.
    if trial.fabric.transport() == Transport::Mpls { trial.on(Transport::MplsUdp) } else { trial }
}

fn no_known_unicast_to_the_customer(stream: &Outcome) -> [u32; 2] {
    match (stream.kind, stream.direction) {
        (Kind::KnownUnicast | Kind::Vpws, Direction::ToCustomer) => [0, HAND_BACK],
        _ => [60, HAND_BACK],
    }
}

#[apply(live_test)]
fn a_cut_of_the_customers_link_loses_no_frame_that_is_rerouted() -> Result<()> {
    ring("a link is cut", Mode::AllActive).run(no_known_unicast_to_the_customer, |net, streams| {
        fail_over(net, streams, Fault::CustomerLink(1))?;
        ensure!(net.pe(1)?.total("circuits", "rerouted_packets")? > 0, "pe1 has rerouted nothing");
        Ok(())
    })
}

/// In single-active mode all traffic crosses the link between pe3 and pe1.
fn go_round(net: &mut Pair, streams: &mut Streams, fault: Fault) -> Result<()> {
    let sent_by_pe2 = |net: &Pair| net.pe(2)?.total("ports", "tx_packets");
    streams.run_for(PAST_SPF_INTERVAL)?;
    net.inject(fault)?;
    for (pe, far, port) in [(1, 3, "onward"), (3, 1, "core")] {
        let prefix = net.fabric().prefix(far);
        net.pe(pe)?
            .wait_for_row("next-hops", json!({"prefix": prefix, "port": port, "state": "up"}))?;
    }
    streams.wait_to_flow()?;
    // Eight streams of two flows send 1,600 frames in this time.
    let before = sent_by_pe2(net)?;
    streams.run_for(Duration::from_millis(500))?;
    ensure!(sent_by_pe2(net)? > before + 1500, "the traffic does not cross pe2");
    ensure!(net.pe(1)?.rows("segments", &json!({"role": "df"}))?.len() == 2, "pe1 has lost a role");
    streams.start_recovery();
    net.repair(fault)
}

#[apply(live_test)]
fn traffic_goes_round_a_core_link_that_loses_its_carrier() -> Result<()> {
    let trial = ring("a core link is cut", Mode::SingleActive).alone();
    trial.run(|_| [50, 0], |net, streams| go_round(net, streams, Fault::CoreLink(1)))
}

#[apply(live_test)]
fn traffic_goes_round_a_core_link_that_falls_silent() -> Result<()> {
    let trial = ring("a core link falls silent", Mode::SingleActive).alone();
    trial.run(
        |_| [DETECTION_TIME + 200, 0],
        |net, streams| go_round(net, streams, Fault::SilentCore(1)),
    )
}

/// pe3 sends pe1's bridge frames by way of pe2, and pe1 reroutes to pe2 by way of pe3.
fn with_policies(pe: u8, config: String) -> String {
    let policy = |to, key, through| {
        format!(
            "[[policy]]\nto = '2001:db8:{to}::/48'\n{key}\nsegments = ['2001:db8:{through}::/48']\n"
        )
    };
    let config = config + "[[sid]]\nbehavior = 'uN'\n";
    match pe {
        1 => {
            config.replace("evi = 100", "evi = 100\nadvertise_color = 7")
                + &policy(2, "reroute = true", 3)
        }
        3 => config + &policy(1, "color = 7", 2),
        _ => config,
    }
}

#[apply(live_test)]
fn a_routes_colour_and_a_reroute_follow_their_segment_lists() -> Result<()> {
    let mut trial = ring("a link is cut under policies", Mode::AllActive).on(Transport::Srv6);
    trial.plan.edit = with_policies;
    trial.run(no_known_unicast_to_the_customer, |net, streams| {
        let shifted = |net: &Pair, pe| -> Result<u64> {
            Ok(net.pe(pe)?.rows("sids", &json!({"behavior": "uN"}))?[0]["packets"]
                .as_u64()
                .unwrap())
        };
        ensure!(shifted(net, 2)? > 0 && shifted(net, 3)? == 0, "the colour is not followed");
        fail_over(net, streams, Fault::CustomerLink(1))?;
        let rerouted = net.pe(1)?.total("circuits", "rerouted_packets")?;
        ensure!(rerouted > 0 && shifted(net, 3)? > rerouted / 2, "the reroute does not cross pe3");
        Ok(())
    })
}
