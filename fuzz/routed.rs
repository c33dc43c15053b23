//! Packets for a gateway or a VRF, from circuits and by each transport.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(vrf_assortment);

libfuzzer_sys::fuzz_target!(init: add_vrfs(), |input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
