//! One worker's rate, port to port, beside other forwarders.

use anyhow::Result;
use serde::Serialize;
use sidestep_dataplane::packet::BURST;
use sidestep_lab::{
    Profile::{self, *},
    Size, Workload,
};

use crate::{
    Figure, Options, Target, binary,
    forwarder::{Forwarder, Runner},
    load::Load,
    median,
    nic::Arrival,
    run_on,
};

/// The turns that each forwarder takes in a run.
const TURNS: usize = 11;
const SHORT: Size = Size::Bytes(60);

struct Work {
    name: &'static str,
    workload: Workload,
    /// The least share of testpmd's rate, behind a NIC that writes to memory.
    share: f64,
    /// The same for VPP's rate.
    times_vpp: Option<f64>,
}

const WORKS: [Work; 9] = {
    const fn work(name: &'static str, workload: Workload, share: f64) -> Work {
        Work { name, workload, share, times_vpp: None }
    }
    let (bridged, unicast) = (Workload::new(BridgeHEncaps), Workload::new(EndDt2u));
    let services = Workload { vlans: Some(4000), flows: 4000, ..Workload::new(HEncaps) };
    [
        Work { times_vpp: Some(2.0), ..work("End.DX2", Workload::new(EndDx2), 0.6) },
        work("Arg.FR2 delivery", Workload::new(ArgFr2), 0.6),
        work("Reroute", Workload::new(Reroute), 0.5),
        Work { times_vpp: Some(2.0), ..work("H.Encaps.L2", Workload::new(HEncaps), 0.57) },
        work("H.Encaps.L2, bridge", Workload { macs: 1000, ..bridged }, 0.45),
        work("H.Encaps.L2, 4,000 services", services, 0.45),
        work("End.DT2U, 1,000 MACs", Workload { macs: 1000, ..unicast }, 0.52),
        work("End.DT2U, 1,000,000 MACs", Workload { macs: 1_000_000, ..unicast }, 0.45),
        Work {
            times_vpp: Some(1.0),
            ..work(
                "Routed, 1,000,000 prefixes",
                Workload { macs: 1_000_000, ..Workload::new(Routed) },
                0.35,
            )
        },
    ]
};

#[derive(Serialize)]
pub struct Rate {
    pub work: &'static str,
    pub size: String,
    pub mpps: Figure,
    pub testpmd: Rival,
    pub vpp: Option<Rival>,
    baseline: Option<Rival>,
}

#[derive(Serialize)]
pub struct Rival {
    pub mpps: Figure,
    /// Sidestep's rate over this one.
    ratio: Figure,
}

impl Work {
    /// VPP has neither a reroute nor an End.DT2U.
    fn suits_vpp(&self) -> bool {
        matches!(self.workload.profile, EndDx2 | ArgFr2 | HEncaps | Routed)
            && self.workload.vlans.is_none()
    }
}

pub fn behind_nic(options: &Options, arrival: Arrival) -> Result<Vec<Rate>> {
    let mut rates = Vec::new();
    for work in WORKS.iter().filter(|work| arrival == Arrival::Memory || work.suits_vpp()) {
        let (place, targets) = match arrival {
            Arrival::Memory => ("memory", [Some(work.share), work.times_vpp]),
            Arrival::Cache => ("cache", [None, Some(1.0)]),
        };
        let name = format!("NIC to {place}: {}, {SHORT}", work.name);
        if options.wants_with_hugepages(&name) {
            let start = |forwarder| Forwarder::behind_nic(forwarder, work.workload, arrival);
            rates.push(compare(options, &name, work, targets, start)?);
        }
    }
    Ok(rates)
}

pub fn on_copying_ports(options: &Options) -> Result<Vec<Rate>> {
    let mut rates = Vec::new();
    for size in [SHORT, Size::Imix, Size::Bytes(1500)] {
        // A million long frames would take gigabytes.
        for work in WORKS.iter().filter(|work| size == SHORT || work.workload.macs <= 1000) {
            let name = format!("Copying: {}, {size}", work.name);
            if options.wants(&name) {
                let work = Work { workload: Workload { size, ..work.workload }, ..*work };
                let start = |forwarder| Forwarder::on_copying_ports(forwarder, work.workload);
                rates.push(compare(options, &name, &work, [None; 2], start)?);
            }
        }
    }
    Ok(rates)
}

fn compare<'a, L: Load>(
    options: &'a Options,
    name: &str,
    work: &Work,
    [share, times_vpp]: [Option<f64>; 2],
    start: impl Fn(Forwarder<'a>) -> Result<Runner<'a, L>>,
) -> Result<Rate> {
    let (ours, testpmd) = (Forwarder::Sidestep(binary()), Forwarder::Testpmd(BURST));
    let vpp = options.vpp.as_deref().filter(|_| work.suits_vpp()).map(Forwarder::Vpp);
    // The baseline may be a build that cannot route.
    let baseline = options
        .baseline
        .as_deref()
        .filter(|_| work.workload.profile != Routed)
        .map(Forwarder::Sidestep);
    let field: Vec<_> = [ours, testpmd].into_iter().chain(vpp).chain(baseline).collect();

    let runs = options.repeat(name, || race(field.iter().copied().map(&start)))?;
    let column = |place| runs.iter().filter_map(move |run| run.get(place));
    let mpps = |place| Figure::new(column(place).map(|pace: &Pace| pace.mpps), None);
    let rival = |place, least: Option<f64>| Rival {
        mpps: mpps(place),
        ratio: Figure::new(column(place).map(|pace| pace.ratio), least.map(Target::AtLeast)),
    };
    Ok(Rate {
        work: work.name,
        size: work.workload.size.to_string(),
        mpps: mpps(0),
        testpmd: rival(1, share),
        vpp: vpp.map(|_| rival(2, times_vpp)),
        baseline: baseline.map(|_| rival(field.len() - 1, None)),
    })
}

pub fn services_from_core() -> Result<f64> {
    cost_of_services(EndDx2)
}

pub fn services_from_access() -> Result<f64> {
    cost_of_services(HEncaps)
}

/// The time for a frame with 4,000 services, over that with one. Both have 4,000 tagged flows.
fn cost_of_services(profile: Profile) -> Result<f64> {
    let field = [1, 4000].into_iter().map(|vlans| {
        let workload = Workload { vlans: Some(vlans), flows: 4000, ..Workload::new(profile) };
        Forwarder::Sidestep(binary()).on_copying_ports(workload)
    });
    Ok(race(field)?.pop().map_or(f64::NAN, |many| many.ratio))
}

pub struct Pace {
    pub mpps: f64,
    /// The first forwarder's rate over this one's.
    pub ratio: f64,
}

/// Starts each afresh, and has them take short turns, so that all meet the same machine.
pub fn race<'a, L: Load>(field: impl Iterator<Item = Result<Runner<'a, L>>>) -> Result<Vec<Pace>> {
    run_on(&[0])?;
    let mut runners = field.collect::<Result<Vec<_>>>()?;
    let mut rates = vec![Vec::new(); runners.len()];
    for _ in 0..TURNS {
        for (runner, rates) in runners.iter_mut().zip(&mut rates) {
            rates.push(runner.rate()?);
        }
    }
    runners.into_iter().try_for_each(|runner| runner.check())?;
    let pace = |own: &Vec<f64>| {
        let pairs = rates.first().into_iter().flatten().zip(own);
        let ratio = median(pairs.map(|(first, own)| first / own).collect());
        Pace { mpps: median(own.clone()) / 1e6, ratio }
    };
    Ok(rates.iter().map(pace).collect())
}

pub fn print(title: &str, rates: &[Rate]) {
    if !rates.is_empty() {
        println!("{title}");
    }
    for Rate { work, size, mpps, testpmd, vpp, baseline } in rates {
        print!("  {:<40}{mpps:>5} Mpps", format!("{work}, {size}"));
        let rivals =
            [("testpmd", Some(testpmd)), ("baseline", baseline.as_ref()), ("VPP", vpp.as_ref())];
        for (name, rival) in rivals {
            if let Some(Rival { mpps, ratio }) = rival {
                print!(" | {name} {mpps:>5}: {ratio:<18}");
            }
        }
        println!();
    }
}
