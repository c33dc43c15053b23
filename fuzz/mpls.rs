//! MPLS label stacks, on Ethernet and in UDP over IPv4 and IPv6.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(|| {
    [MPLS, MPLS_UDP, Way { is_ipv6: true, ..MPLS_UDP }].map(Way::assortment).concat()
});

libfuzzer_sys::fuzz_target!(init: add_labels(Way { flow_label: true, ..MPLS }), |input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
