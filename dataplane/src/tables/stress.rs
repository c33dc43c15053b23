//! The tables under load: at scale, and changing under running readers.

use std::{
    collections::HashMap,
    net::Ipv6Addr,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::wire::Mac;

const BRIDGE: ServiceId = ServiceId(0);

fn writer() -> Writer {
    let locator = Locator::new("2001:db8:1::/48".parse().unwrap()).unwrap();
    Writer::new(Ipv6Addr::LOCALHOST, locator, &[], &[])
}

fn mac(number: u32) -> Mac {
    let [a, b, c, d] = number.to_be_bytes();
    Mac([2, 0, a, b, c, d])
}

/// An entry that tells which MAC it belongs to.
fn entry(number: u32) -> Option<MacEntry> {
    Some(MacEntry::Remote(DestinationId(number)))
}

#[test]
fn a_million_macs_fit_in_64_bytes_each_and_give_their_memory_back() {
    let mut writer = writer();
    let mut tables = writer.reader();
    for number in 0..1_000_000 {
        writer.set_mac(BRIDGE, mac(number), entry(number));
    }
    assert!(writer.mac_table_bytes() <= 64_000_000);
    writer.publish();
    let macs = &tables.latest().0.macs;
    assert!((0..1_000_000).all(|number| macs.get(BRIDGE, mac(number)) == entry(number)));
    assert_eq!(macs.get(ServiceId(1), mac(0)), None);
    for number in 100_000..1_000_000 {
        writer.set_mac(BRIDGE, mac(number), None);
    }
    assert!(writer.mac_table_bytes() <= 6_400_000);
}

#[test]
fn readers_see_whole_snapshots_and_right_macs_while_the_writer_churns() {
    const STEADY: u32 = 2000;
    let mut writer = writer();
    let stage = |writer: &mut Writer, generation: u32| {
        for id in 0..8 {
            writer.set_destination(DestinationId(id), &[u128::from(generation).into()]);
        }
        writer.publish();
    };
    (0..STEADY).for_each(|number| writer.set_mac(BRIDGE, mac(number), entry(number)));
    stage(&mut writer, 0);

    let (done, changes_seen) = (AtomicBool::new(false), AtomicUsize::new(0));
    let read = |mut tables: Reader| {
        let mut last = [0; 16];
        while !done.load(Relaxed) {
            let snapshot = tables.latest().0;
            let generation = |id| {
                snapshot.destinations.get(DestinationId(id)).unwrap()[0].encap().endpoint().octets()
            };
            assert!(generation(0) >= last);
            changes_seen.fetch_add(usize::from(generation(0) != last), Relaxed);
            last = generation(0);
            for number in 0..4 * STEADY {
                let found = snapshot.macs.get(BRIDGE, mac(number));
                assert!(found == entry(number) || (found.is_none() && number >= STEADY));
            }
            assert!((0..8).all(|id| generation(id) == last));
        }
    };
    thread::scope(|scope| {
        let readers =
            [writer.reader(), writer.reader()].map(|reader| scope.spawn(move || read(reader)));
        let mut generation = 0;
        while (generation < 400 || changes_seen.load(Relaxed) < 200)
            && !readers.iter().any(|reader| reader.is_finished())
        {
            generation += 1;
            // Enough comes and goes to rebuild every shard, again and again.
            for number in STEADY..4 * STEADY {
                writer.set_mac(BRIDGE, mac(number), entry(number).filter(|_| generation % 2 == 0));
            }
            stage(&mut writer, generation);
            writer.reclaim();
        }
        done.store(true, Relaxed);
    });
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_mac_table_agrees_with_a_map(
        changes in prop::collection::vec((0..3000u32, prop::option::of(any::<(u16, bool)>())), 0..8000),
    ) {
        let (mut writer, mut model) = (writer(), HashMap::new());
        for (number, change) in changes {
            let entry = change.map(|(id, watched)| MacEntry::Local { circuit: CircuitId(id), watched });
            writer.set_mac(BRIDGE, mac(number), entry);
            model.insert(number, entry);
        }
        writer.publish();
        let mut tables = writer.reader();
        for number in 0..3000 {
            prop_assert_eq!(tables.latest().0.macs.get(BRIDGE, mac(number)), model.get(&number).copied().flatten());
        }
    }
}
