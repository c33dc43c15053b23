//! Each transport's rate beside SRv6's for the same work, behind a NIC that writes to memory.

use anyhow::Result;
use serde::Serialize;
use sidestep_lab::{Profile, Service, Transport, Workload};

use crate::{Figure, Options, Target, binary, forwarder::Forwarder, nic::Arrival, rates::race};

/// SRv6 is the first, as a race compares the others with that.
const TRANSPORTS: [Transport; 4] =
    [Transport::Srv6, Transport::Vxlan, Transport::Mpls, Transport::MplsUdp];

const WORKS: [(&str, Service, Profile); 6] = [
    ("bridge, encapsulate", Service::Bridge, Profile::BridgeHEncaps),
    ("bridge, decapsulate", Service::Bridge, Profile::EndDt2u),
    ("bridge, reroute", Service::Bridge, Profile::Reroute),
    ("VPWS, encapsulate", Service::Vpws, Profile::HEncaps),
    ("VPWS, decapsulate", Service::Vpws, Profile::EndDx2),
    ("VPWS, reroute", Service::Vpws, Profile::Reroute),
];

#[derive(Serialize)]
pub struct Comparison {
    work: &'static str,
    rates: Vec<Rate>,
}

#[derive(Serialize)]
struct Rate {
    transport: String,
    mpps: Figure,
    /// This rate over SRv6's. SRv6 itself has none.
    ratio: Option<Figure>,
}

pub fn measure(options: &Options) -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (work, service, profile) in WORKS {
        let name = format!("Transports: {work}");
        if options.wants_with_hugepages(&name) {
            comparisons
                .push(Comparison { work, rates: compare(options, &name, service, profile)? });
        }
    }
    Ok(comparisons)
}

fn compare(options: &Options, name: &str, service: Service, profile: Profile) -> Result<Vec<Rate>> {
    let workload = |transport| match service {
        Service::Bridge => {
            Workload { macs: 1000, ..Workload::new(profile) }.over(transport).bridged()
        }
        Service::Vpws => Workload::new(profile).over(transport),
    };
    // VXLAN carries no VPWS.
    let vxlan6 = ("vxlan-ipv6".into(), workload(Transport::Vxlan).over_vxlan6());
    let field = TRANSPORTS.map(|it| (it.to_string(), workload(it))).into_iter().chain([vxlan6]);
    let field = field.filter(|(_, work)| work.service() == service);
    let start = |(_, workload)| Forwarder::Sidestep(binary()).behind_nic(workload, Arrival::Memory);
    let runs = options.repeat(name, || race(field.clone().map(start)))?;
    let rates = field.enumerate().map(|(place, (transport, _))| {
        let paces = || runs.iter().filter_map(|run| run.get(place));
        let ratio = Figure::new(paces().map(|pace| pace.ratio.recip()), Some(Target::AtLeast(0.9)));
        Rate {
            transport,
            mpps: Figure::new(paces().map(|pace| pace.mpps), None),
            ratio: (place > 0).then_some(ratio),
        }
    });
    Ok(rates.collect())
}

pub fn print(comparisons: &[Comparison]) {
    if !comparisons.is_empty() {
        println!(
            "Each transport's Mpps, and its share of SRv6's, behind a NIC that writes to memory"
        );
    }
    for Comparison { work, rates } in comparisons {
        print!("  {work:<20}");
        for Rate { transport, mpps, ratio } in rates {
            print!(" | {transport} {mpps:>5}");
            if let Some(ratio) = ratio {
                print!(": {ratio:<17}");
            }
        }
        println!();
    }
}
