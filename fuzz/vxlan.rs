//! VXLAN over IPv4 and IPv6.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> =
    LazyLock::new(|| [VXLAN, Way { is_ipv6: true, ..VXLAN }].map(Way::assortment).concat());

libfuzzer_sys::fuzz_target!(init: add_labels(VXLAN), |input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
