//! IPv4, ICMP and ARP on a core port, with and without a host interface.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(|| {
    let on_west = ipv4_assortment();
    let on_east = on_west.iter().map(|(_, frame)| (EAST, patched(frame, 0, &port_mac(EAST).0)));
    on_east.chain(on_west.clone()).collect()
});

libfuzzer_sys::fuzz_target!(init: add_labels(VXLAN), |input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
