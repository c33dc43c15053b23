//! Ethernet, IPv6 and its extension headers, ICMPv6, and the flow hash.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(assortment);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
