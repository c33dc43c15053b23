//! ARP and neighbour discovery, from customers and from the core.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(samples);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});

fn samples() -> Vec<(PortId, Frame)> {
    let on_core = Ipv6 { hop_limit: 255, ..Ipv6::to(WEST_ADDRESS) };
    let on_access =
        Ipv6 { from: (OFFICE_HOST, ip("fd00::1")), to: (Mac::BROADCAST, ip("ff02::1")), ..on_core };
    let body = |option| [&ip(WEST_ADDRESS).octets()[..], &[option, 1], &OFFICE_HOST.0].concat();
    let nd =
        |ipv6: Ipv6| [ipv6.icmp((135, 0), 0, &body(1)), ipv6.icmp((136, 0), 0x2000_0000, &body(2))];
    let arps =
        [1, 2].map(|operation| arp(Mac::BROADCAST, operation, (OFFICE_HOST, 1), (FAR_HOST, 2)));
    let of_customers = arps.into_iter().chain(nd(on_access));
    let of_customers = of_customers.flat_map(|frame| [(CE, tagged(100, &frame)), (OFFICE, frame)]);
    of_customers.chain(nd(on_core).map(|frame| (WEST, frame))).collect()
}
