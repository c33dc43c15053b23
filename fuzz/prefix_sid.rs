//! The Prefix-SID attribute, and the other attributes and NLRIs of an EVPN route.
#![no_main]

/// An L2 Service TLV with a service SID and its Reroute SID, and an L3 one. Each SID has its structure.
fn sample() -> Vec<u8> {
    let sid = |behavior: [u8; 2], argument: u8| {
        let value = [0x20, 1, 0x0d, 0xb8, 0, 1, 0x20, 0x64, 0, argument, 0, 0, 0, 0, 0, 0];
        let structure = [1, 0, 6, 32, 16, 16, 16 * argument, 0, 0];
        [&[1, 0, 30, 0][..], &value, &[0], &behavior, &[0], &structure].concat()
    };
    [vec![6, 0, 67, 0], sid([0, 23], 0), sid([0x80, 0], 1), vec![5, 0, 34, 0], sid([0, 20], 0)]
        .concat()
}

/// A-D per EVI, A-D per ES, MAC/IP, multicast, ES and IP prefix routes.
fn nlris() -> Vec<u8> {
    let route = |kind: u8, parts: &[&[u8]]| {
        let body = [&[0, 1, 192, 0, 2, 1, 0, 1], &parts.concat()[..]].concat();
        [vec![kind, body.len() as u8], body].concat()
    };
    let (esi, label, originator) = (&[1; 10], &[0xab, 0xcd, 0x30], &[32, 192, 0, 2, 1]);
    let routes = [
        route(1, &[esi, &[0; 4], label]),
        route(1, &[esi, &[0xff; 4], &[0; 3]]),
        route(2, &[esi, &[0, 0, 0, 0, 48], &[2; 6], &[0], label]),
        route(3, &[&[0; 4], originator]),
        route(4, &[esi, originator]),
        route(2, &[esi, &[0, 0, 0, 0, 48], &[2; 6], originator, label, label]),
        route(5, &[&[0; 14], &[24, 10, 1, 2, 0], &[0; 4], label]),
    ];
    routes.concat()
}

// The attribute's value is the sample XORed with the input, so that zeros lead deep into the parser.
libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8], &[u8])| {
    let (changes, more_nlris, attributes) = input;
    let sample = sample().into_iter().chain(std::iter::repeat(0));
    let value: Vec<u8> = changes.iter().zip(sample).map(|(change, byte)| change ^ byte).collect();
    sidestep_control::fuzzing::routes(&[&nlris(), more_nlris].concat(), &value, attributes);
});
