//! The time that a worker takes over each path, on ports in memory: no driver is involved.
#![cfg(test)]

#[path = "../tests/rig/mod.rs"]
mod rig;

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rig::*;
use sidestep_dataplane::packet::BURST;

const FLOWS: u32 = 1024;

/// Times the worker alone, on bursts of `frames`, each of which must come out `copies` times.
fn path(
    criterion: &mut Criterion,
    name: &str,
    mut rig: Rig,
    (port, copies): (PortId, usize),
    frames: impl Iterator<Item = Frame>,
) {
    let frames = frames.collect::<Vec<_>>();
    let mut frames = frames.iter().cycle();
    let mut burst = || {
        frames.by_ref().take(BURST).for_each(|frame| rig.offer(port, frame));
        let start = Instant::now();
        rig.work();
        let time = start.elapsed();
        assert_eq!(rig.discard(), BURST * copies);
        time
    };
    criterion
        .benchmark_group("burst")
        .throughput(Throughput::Elements(BURST as u64))
        .bench_function(name, |bench| bench.iter_custom(|count| (0..count).map(|_| burst()).sum()));
}

fn flows(from: Mac, to: Mac) -> impl Iterator<Item = Frame> {
    (0..FLOWS).map(move |flow| udp(from, to, flow as u16))
}

fn from_core(criterion: &mut Criterion) {
    for (name, sid, is_up) in [
        ("End.DX2", VPWS_SID, true),
        ("Arg.FR2 delivery", VPWS_REROUTE_SID, true),
        ("reroute", VPWS_SID, false),
    ] {
        let rig = Rig::new();
        rig.set_link(CE, is_up);
        let frames = flows(FAR_HOST, CE_HOST).map(|frame| to_sid(sid, &tagged(200, &frame)));
        path(criterion, name, rig, (WEST, 1), frames);
    }
    // The table hashes its keys, so MACs in sequence visit it in random order.
    for macs in [1_000, 1_000_000] {
        let mut rig = Rig::new();
        rig.change(|writer| {
            (0..macs).for_each(|index| writer.set_mac(BRIDGE, host(index), local(OFFICE_CIRCUIT)));
        });
        let frames = (0..macs).map(|index| to_sid(BRIDGE_SID, &udp(FAR_HOST, host(index), 1)));
        path(criterion, &format!("End.DT2U, {macs} MACs"), rig, (WEST, 1), frames);
    }
}

fn from_access(criterion: &mut Criterion) {
    for (name, port, to, copies) in [
        ("H.Encaps.L2, VPWS", LINE, FAR_HOST, 1),
        ("H.Encaps.L2, bridge", CE, FAR_HOST, 1),
        ("local switching", CE, OFFICE_HOST, 1),
        ("flood, 3 copies", CE, Mac::BROADCAST, 3),
    ] {
        let frames = flows(CE_HOST, to).map(|frame| tagged(100, &frame));
        path(criterion, name, Rig::new(), (port, copies), frames);
    }
}

criterion_group! {
    name = paths;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = from_core, from_access
}
criterion_main!(paths);
