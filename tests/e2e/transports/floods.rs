//! Split horizon: local bias on VXLAN, and ESI labels on MPLS.
//!
//! The triangle gets a third host, on a circuit of its own at pe2, which is not the DF.

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_lab::{
    Capture, Fabric, Host, Mode, Plan, RouteServer, Service, Tap, Traffic, Triangle, wait_until,
};

use crate::binary;

const NAMES: [&str; 3] = ["the customer", "the remote host", "the single-homed host"];
const FRAMES: u32 = 64;

fn with_third_host(pe: u8, config: String) -> String {
    let more = "[[bridge.circuit]]\nport = 'single'
        [[port]]\nname = 'single'\nrole = 'access'\ndevice = 'net_tap2,iface=single'\n";
    if pe == 2 { config + more } else { config }
}

struct Station {
    mac: [u8; 6],
    tap: Tap,
    capture: Capture,
}

impl Station {
    fn of(host: &Host) -> Result<Self> {
        Ok(Self { mac: host.mac, tap: host.tap()?, capture: host.capture()? })
    }

    fn count(&mut self, traffic: &Traffic) -> Result<u32> {
        let ours = self.capture.incoming()?.filter(|frame| traffic.number(&frame.bytes).is_some());
        Ok(ours.count() as u32)
    }
}

/// Each host broadcasts in turn. Each frame must reach both others once, and not its sender.
fn check(stations: &mut [Station; 3]) -> Result<()> {
    for from in 0..3 {
        let others = || (0..3).filter(move |&to| to != from);
        // A change of role reaches the workers a moment after `show` has it. Later, the same wait
        // lets any second copy of the counted frames arrive.
        let flush = |stations: &mut [Station; 3]| {
            let probe = Traffic::new(stations[from].mac, [0xff; 6]);
            others().try_for_each(|to| {
                wait_until(&format!("{} to reach {}", NAMES[from], NAMES[to]), || {
                    stations[from].tap.send(&probe.frame(0)?)?;
                    Ok(stations[to].count(&probe)? >= 5)
                })
            })
        };
        flush(stations)?;
        let traffic = Traffic::new(stations[from].mac, [0xff; 6]);
        (0..FRAMES).try_for_each(|number| stations[from].tap.send(&traffic.frame(number)?))?;
        flush(stations)?;
        for to in others() {
            let tally = traffic.tally(FRAMES, stations[to].capture.incoming()?);
            assert_eq!((tally.lost, tally.duplicated), (0, 0), "{} to {}", NAMES[from], NAMES[to]);
        }
        assert_eq!(stations[from].count(&traffic)?, 0, "{} gets its own frames", NAMES[from]);
    }
    Ok(())
}

fn broadcasts_arrive_once(fabric: Fabric, mode: Mode) -> Result<()> {
    let plan = Plan::new(Service::Bridge, mode).with(RouteServer::Sidestep);
    let net = Triangle::start_on(binary(), Plan { edit: with_third_host, ..plan }, fabric)?;
    let single = net.site.host("third", 2)?;
    net.site.switch("beside", &["third", "single"])?;
    let [customer, remote, single] = [&net.customer, &net.remote, &single].map(Station::of);
    let mut stations = [customer?, remote?, single?];

    for pe in [2, 1] {
        net.send_by(pe)?;
        check(&mut stations).with_context(|| format!("while the customer sends by pe{pe}"))?;
    }
    // With its own link down, a PE cannot deliver the frames that its peer would filter out.
    for (pe, peer) in [(2, 1), (1, 2)] {
        net.cut(pe)?;
        let alone = json!({"role": "df", "candidates": [fabric.address(peer)]});
        net.pe(peer).wait_for_row("segments", alone)?;
        check(&mut stations).with_context(|| format!("while the link to pe{pe} is cut"))?;
        if pe == 2 {
            net.restore(pe)?;
            net.converge()?;
        }
    }
    Ok(())
}

on_each!(all_active_broadcasts_arrive_once: vxlan, mpls);
fn all_active_broadcasts_arrive_once(fabric: Fabric) -> Result<()> {
    broadcasts_arrive_once(fabric, Mode::AllActive)
}

on_each!(single_active_broadcasts_arrive_once: vxlan, mpls_udp);
fn single_active_broadcasts_arrive_once(fabric: Fabric) -> Result<()> {
    broadcasts_arrive_once(fabric, Mode::SingleActive)
}
