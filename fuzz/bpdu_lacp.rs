//! STP BPDUs, G.8032 R-APS messages, MPLS-TP and pseudowire OAM, LACPDUs and markers.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(samples);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        sidestep_dataplane::fuzzing::lacp(&varied.1);
        pass(varied);
    }
});

fn samples() -> Vec<(PortId, Frame)> {
    let frame = |to: [u8; 6], rest: &[u8]| [&to[..], &CE_HOST.0, rest].concat();
    let (bridges, slow) = ([1, 0x80, 0xc2, 0, 0, 0], [1, 0x80, 0xc2, 0, 0, 2]);
    let r_aps = frame([1, 0x19, 0xa7, 0, 0, 1], &[0x89, 2, 0xe1, 40, 0, 32, 0xb0]);
    let frames = [
        frame(bridges, &[0, 39, 0x42, 0x42, 3, 0, 0, 2, 2, 1]),
        frame(bridges, &[0, 121, 0x42, 0x42, 3, 0, 0, 3, 2, 0]),
        tagged(100, &r_aps),
        r_aps,
        frame(bridges, &[0x88, 0x47, 0, 0, 0xd1, 1, 0x10, 0, 0, 0x24, 0x6a, 0x80, 1, 1]),
        frame(bridges, &[0x88, 0x47, 0, 6, 0x41, 1, 0x10, 0, 0, 0x27, 0, 30, 8, 0, 9, 0x6a, 0, 4]),
        patched(&resized(&frame(slow, &[0x88, 9, 1, 1, 1, 20]), 124), 36, &[2, 20]),
        frame(slow, &[0x88, 9, 2, 1, 1, 16]),
    ];
    frames.map(|frame| (CE, frame)).into()
}
