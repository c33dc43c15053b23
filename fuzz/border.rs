//! The labels of VXLAN and MPLS routes, as a PE reads them and as a border swaps them.
#![no_main]

/// A-D per EVI, MAC/IP with two labels, and multicast routes.
fn nlris() -> Vec<u8> {
    let route = |kind: u8, parts: &[&[u8]]| {
        let body = [&[0, 1, 192, 0, 2, 1, 0, 1], &parts.concat()[..]].concat();
        [vec![kind, body.len() as u8], body].concat()
    };
    let (esi, label, address) = (&[1; 10], &[0x05, 0xdc, 0x11], &[32, 192, 0, 2, 1]);
    let routes = [
        route(1, &[esi, &[0; 4], label]),
        route(2, &[esi, &[0, 0, 0, 0, 48], &[2; 6], address, label, label]),
        route(3, &[&[0; 4], address]),
    ];
    routes.concat()
}

/// An Encapsulation community, a redirect label, and a PMSI tunnel.
const ATTRIBUTES: [u8; 31] = [
    0xc0, 16, 16, 3, 12, 0, 0, 0, 0, 0, 10, 6, 1, 0, 0, 0, 0x05, 0xdc, 0x20, 0xc0, 22, 9, 0, 6,
    0x05, 0xdc, 0x30, 192, 0, 2, 1,
];

fn varied(sample: &[u8], changes: &[u8]) -> Vec<u8> {
    let byte = |bytes: &[u8], at| bytes.get(at).copied().unwrap_or(0);
    (0..sample.len().max(changes.len())).map(|at| byte(sample, at) ^ byte(changes, at)).collect()
}

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    sidestep_control::fuzzing::labels(&varied(&nlris(), input.0), &varied(&ATTRIBUTES, input.1));
});
