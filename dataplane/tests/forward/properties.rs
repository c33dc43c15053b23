//! What holds for any input. `Rig::run` checks each time that the counters balance.

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};
use sidestep_dataplane::{packet::BURST, tables::ServiceId};

use crate::rig::*;

/// A valid frame with a few bytes changed, and perhaps cut short.
fn damaged() -> impl Strategy<Value = (PortId, Frame)> {
    let byte = prop_oneof![any::<u8>(), select(vec![0, 1, 43, 44, 58, 60, 0x81, 143, 255])];
    let cut = proptest::option::weighted(0.3, any::<(Index, bool)>());
    (select([assortment(), router_assortment()].concat()), vec((any::<Index>(), byte), 0..4), cut)
        .prop_map(|(sample, edits, cut)| {
            let (port, mut frame) = sample;
            edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut frame) = byte);
            if let Some((at, mend_length)) = cut {
                frame.truncate(at.index(frame.len()));
                if let Some(payload) = frame.len().checked_sub(54).filter(|_| mend_length) {
                    frame = patched(&frame, 18, &(payload as u16).to_be_bytes());
                }
            }
            (port, frame)
        })
}

/// Random bytes: alone, behind a good IPv6 header, or as an ICMPv6 message with a good checksum.
fn noise() -> impl Strategy<Value = (PortId, Frame)> {
    let bytes = || vec(prop_oneof![any::<u8>(), 0..3u8], 0..120);
    let to = || {
        select(vec![NODE, BRIDGE_SID, VPWS_SID, FLOOD_SID])
            .prop_map(|to| Ipv6 { hop_limit: 255, ..Ipv6::to(to) })
    };
    prop_oneof![
        (select(PORTS.to_vec()), bytes()),
        (to(), select(vec![0, 43, 44, 58, 60, 143]), bytes())
            .prop_map(|(to, next, bytes)| (WEST, to.carrying(next, &[&bytes]))),
        (to(), select(vec![1, 128, 135, 136]), bytes())
            .prop_map(|(to, kind, bytes)| (WEST, to.icmp((kind, 0), 0, &bytes))),
    ]
}

/// With `is_large`, MACs that no frame has make the worker preview each packet.
fn rig_with(links: [bool; PORTS.len()], is_large: bool, is_router: bool) -> Rig {
    let mut rig = if is_router { Rig::router() } else { Rig::new() };
    let entry = Some(MacEntry::Remote(DestinationId(0)));
    rig.change(|writer| {
        for [high, low] in (0..if is_large { 3000 } else { 0 }).map(u16::to_be_bytes) {
            writer.set_mac(ServiceId(999), Mac([2, 0, 0, 0, high, low]), entry);
        }
    });
    PORTS.into_iter().zip(links).for_each(|(port, up)| rig.set_link(port, up));
    rig
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(143),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_burst_gives_what_its_packets_give_one_at_a_time(
        mut frames in vec(prop_oneof![select(assortment()), damaged()], 1..4 * BURST),
        links: [bool; PORTS.len()],
        is_large: bool,
        is_router: bool,
    ) {
        let (mut together, mut apart) = (rig_with(links, is_large, is_router), rig_with(links, false, is_router));
        let (mut seen, mut expected) = (sent([]), sent([]));
        // Frames from different ports have no order.
        frames.sort_by_key(|&(port, _)| port);
        for burst in frames.chunk_by(|a, b| a.0 == b.0) {
            for (port, frame) in burst {
                together.offer(*port, frame);
                apart.offer(*port, frame);
                expected.append(apart.run());
            }
            seen.append(together.run());
        }
        prop_assert_eq!(seen, expected);
        // A burst's ring messages are reported ahead of its MACs, and a report may be repeated.
        let [together, apart] = [together, apart].map(|rig| rig.reports());
        prop_assert!(together.iter().all(|report| apart.contains(report)));
        prop_assert!(apart.iter().all(|report| together.contains(report)));
    }

    #[test]
    fn no_bytes_panic_the_worker_or_go_uncounted(
        frames in vec(prop_oneof![damaged(), noise()], 200),
        links: [bool; PORTS.len()],
        is_large: bool,
        is_router: bool,
        failing in select(PORTS.to_vec()),
    ) {
        let mut rig = rig_with(links, is_large, is_router);
        rig.accept_only(failing, 3);
        frames.iter().for_each(|(port, frame)| rig.offer(*port, frame));
        rig.run();
        rig.set_link(failing, false);
        rig.run();
        prop_assert_eq!(rig.pool.in_use(), 0);
    }
}
