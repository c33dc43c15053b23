//! One worker's rate, port to port on memif, beside other forwarders.

use anyhow::Result;
use serde::Serialize;
use sidestep_lab::{
    Profile::{self, *},
    Size, Workload,
};

use crate::{Figure, Options, Target, binary, forwarder::Forwarder, median, run_on};

/// The turns that each forwarder takes in a run.
const TURNS: usize = 11;

/// A name, a profile, its MACs, and its least rate as a share of testpmd's and of VPP's.
type Work = (&'static str, Profile, u32, f64, Option<f64>);

const WORKS: &[Work] = &[
    ("End.DX2", EndDx2, 1, 0.9, Some(1.25)),
    ("Arg.FR2 delivery", ArgFr2, 1, 0.9, Some(1.25)),
    ("Reroute", Reroute, 1, 0.8, None),
    ("H.Encaps.L2", HEncaps, 1, 0.75, Some(1.8)),
    ("End.DT2U, 1,000 MACs", EndDt2u, 1000, 0.85, None),
    ("End.DT2U, 1,000,000 MACs", EndDt2u, 1_000_000, 0.6, None),
];

/// The size that the targets are for.
pub const SHORT: Size = Size::Bytes(60);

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

pub fn measure(options: &Options) -> Result<Vec<Rate>> {
    let mut rates = Vec::new();
    for size in [SHORT, Size::Imix, Size::Bytes(1500)] {
        // A million long frames would take gigabytes.
        for work in WORKS.iter().filter(|(_, _, macs, ..)| size == SHORT || *macs <= 1000) {
            let name = format!("{}, {size}", work.0);
            if options.wants(&name) {
                rates.push(compare(options, &name, work, size)?);
            }
        }
    }
    Ok(rates)
}

fn compare(options: &Options, name: &str, work: &Work, size: Size) -> Result<Rate> {
    let &(work, profile, macs, share, against_vpp) = work;
    let workload = Workload { size, macs, ..Workload::new(profile) };
    let (ours, testpmd) = (Forwarder::Sidestep(binary()), Forwarder::Testpmd);
    let vpp = options.vpp.as_deref().filter(|_| against_vpp.is_some()).map(Forwarder::Vpp);
    let baseline = options.baseline.as_deref().map(Forwarder::Sidestep);
    let field: Vec<_> = [ours, testpmd].into_iter().chain(vpp).chain(baseline).collect();
    let field: Vec<_> = field.into_iter().map(|forwarder| (forwarder, workload)).collect();

    let runs = options.repeat(name, || race(&field))?;
    let column = |place| runs.iter().filter_map(move |run| run.get(place));
    let mpps = |place| Figure::new(column(place).map(|pace: &Pace| pace.mpps), None);
    let rival = |place, least: Option<f64>| {
        let target = least.filter(|_| size == SHORT).map(Target::AtLeast);
        Rival {
            mpps: mpps(place),
            ratio: Figure::new(column(place).map(|pace| pace.ratio), target),
        }
    };
    Ok(Rate {
        work,
        size: size.to_string(),
        mpps: mpps(0),
        testpmd: rival(1, Some(share)),
        vpp: vpp.map(|_| rival(2, against_vpp)),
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
    let field = [1, 4000].map(|vlans| {
        let workload = Workload { vlans: Some(vlans), flows: 4000, ..Workload::new(profile) };
        (Forwarder::Sidestep(binary()), workload)
    });
    Ok(race(&field)?.pop().map_or(f64::NAN, |many| many.ratio))
}

struct Pace {
    mpps: f64,
    /// The first forwarder's rate over this one's.
    ratio: f64,
}

/// Starts each afresh, and has them take short turns, so that all meet the same machine.
fn race(field: &[(Forwarder, Workload)]) -> Result<Vec<Pace>> {
    run_on(&[0])?;
    let runners = field.iter().map(|(forwarder, workload)| forwarder.start(*workload));
    let mut runners = runners.collect::<Result<Vec<_>>>()?;
    let mut rates = vec![Vec::new(); field.len()];
    for _ in 0..TURNS {
        for (runner, rates) in runners.iter_mut().zip(&mut rates) {
            rates.push(runner.turn()?);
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

pub fn print(rates: &[Rate]) {
    for Rate { work, size, mpps, testpmd, vpp, baseline } in rates {
        print!("{:<36}{mpps:>5} Mpps", format!("{work}, {size}"));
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
