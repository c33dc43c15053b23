//! The frames lost at a link cut, as the failed port carries ever more.

use std::{thread, time::Duration};

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use sidestep_lab::{
    Mode, Plan, RouteServer, Service, Stream, Traffic, Triangle, Workload, wait_until,
};

use crate::{Options, binary, run_on};

pub const FRAMES_A_SECOND: u32 = 5000;

type Scale = (u32, u32, fn(u8, String) -> String);

const SCALES: [Scale; 4] = [
    scale::<1, 10>(),
    scale::<100, 10_000>(),
    scale::<1000, 100_000>(),
    scale::<4000, 1_000_000>(),
];

#[derive(Serialize)]
pub struct Cut {
    pub services: u32,
    pub macs: u32,
    pub lost_with_reroute: u32,
    pub lost_without: u32,
}

const fn scale<const SERVICES: u32, const MACS: u32>() -> Scale {
    (SERVICES, MACS, |pe, config| grow(pe, &config, SERVICES, MACS))
}

/// Puts more bridges on the customer's port, ahead of the one that the stream uses. pe1 is the DF
/// of all, and has the MACs.
fn grow(pe: u8, config: &str, services: u32, macs: u32) -> String {
    let macs_of = |service: u32| {
        let hosts = (service..macs).step_by(services as usize).filter(|_| pe == 1);
        let text = |host| Workload::host(host).map(|byte| format!("{byte:02x}")).join(":");
        format!("macs = {:?}\n", Vec::from_iter(hosts.map(text)))
    };
    let bridge = |vlan| {
        let circuit = format!("port = 'ce'\nvlan = {vlan}\nelection_tag = 2\n{}", macs_of(vlan));
        format!("[[bridge]]\nevi = {vlan}\n[[bridge.circuit]]\n{circuit}")
    };
    let bridges = String::from_iter((1..services).map(bridge)) + "[[bridge]]\nevi = 5000";
    config.replace("[[bridge]]\nevi = 100", &bridges) + &macs_of(0)
}

/// One cut of each kind, since the largest network is slow to come up.
pub fn measure(options: &Options) -> Result<Vec<Cut>> {
    let mut cuts = Vec::new();
    for (services, macs, edit) in SCALES {
        let name = format!("Loss with {services} services and {macs} MACs");
        if options.wants(&name) {
            let lost = |fast_reroute| {
                let plan =
                    Plan::new(Service::Bridge, Mode::SingleActive).with(RouteServer::Sidestep);
                cut(Plan { fast_reroute, edit, ..plan }, macs)
            };
            eprintln!("{name}");
            cuts.push(Cut {
                services,
                macs,
                lost_with_reroute: lost(true)?,
                lost_without: lost(false)?,
            });
        }
    }
    Ok(cuts)
}

fn cut(plan: Plan, macs: u32) -> Result<u32> {
    run_on(&[0, 1])?;
    let net = Triangle::launch(binary(), plan)?;
    // `converge` would list a million routes.
    wait_until("the MACs to reach pe3", || {
        thread::sleep(Duration::from_micros(macs.into()));
        Ok(net.pe3.total("services", "macs")? >= macs.into())
    })?;
    net.pe1.wait_for_no_row("segments", json!({"bdf": null}))?;
    if net.plan.fast_reroute {
        net.pe1.wait_for_no_row("circuits", json!({"protected": false}))?;
    }
    wait_until("the hosts to reach each other", || Ok(net.remote.ping(&net.customer, 84).is_ok()))?;
    wait_until("pe3 to know the customer", || {
        Ok(net.pe3.total("services", "macs")? > u64::from(macs) + 1)
    })?;

    let mut traffic = Traffic::new(net.remote.mac, net.customer.mac);
    traffic.rate = FRAMES_A_SECOND;
    let mut stream = Stream::start(traffic, &net.remote, &net.customer)?;
    stream.run_for(1000)?;
    net.cut(1)?;
    // Past the handover and the hold, and then for as long as the outage lasts.
    stream.run_for(3 * FRAMES_A_SECOND)?;
    stream.tally()?;
    Ok(stream.finish()?.lost)
}

pub fn print(cuts: &[Cut]) {
    for Cut { services, macs, lost_with_reroute, lost_without } in cuts {
        println!(
            "Lost with {services:>4} services and {macs:>7} MACs: {lost_with_reroute} frames, \
             and {lost_without} without fast reroute"
        );
    }
}
