//! The RCU cell and the MAC table's shard, in every interleaving that loom can find.
#![cfg(test)]
#![allow(dead_code, reason = "a model needs only part of each")]

#[path = "../src/tables/rcu.rs"]
mod rcu;
#[path = "../src/tables/shard.rs"]
mod shard;

use std::sync::atomic::Ordering::Acquire;

use loom::{cell::UnsafeCell, thread};
use rcu::Publisher;
use shard::Shard;

mod sync {
    pub use loom::sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64},
    };

    /// crossbeam has none for loom. A swap under a lock is ordered as its atomic swap is.
    pub struct AtomicCell<T>(loom::sync::Mutex<T>);

    impl<T> AtomicCell<T> {
        pub fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub fn swap(&self, value: T) -> T {
            std::mem::replace(&mut self.0.lock().unwrap(), value)
        }
    }
}

/// loom fails the model if a read of `contents` can race with its making or its freeing.
struct Version {
    number: u32,
    contents: UnsafeCell<()>,
    maker: thread::ThreadId,
}

impl Version {
    fn new(number: u32) -> Self {
        Self { number, contents: UnsafeCell::new(()), maker: thread::current().id() }
    }

    fn read(&self) -> u32 {
        self.contents.with(|_| self.number)
    }
}

impl Drop for Version {
    fn drop(&mut self) {
        self.contents.with_mut(|_| assert_eq!(thread::current().id(), self.maker));
    }
}

#[test]
fn a_reader_moves_only_forward_misses_no_last_version_and_frees_none() {
    loom::model(|| {
        let mut publisher = Publisher::new(Version::new(0));
        let mut reader = publisher.reader();
        let worker = thread::spawn(move || {
            let (first, slot) = reader.latest();
            let first = first.read();
            assert!(slot.peek().is_none_or(|newer| newer.read() > first));
            assert!(reader.latest().0.read() >= first);
            reader
        });
        (1..=2).for_each(|number| publisher.publish(Version::new(number)));
        let mut reader = worker.join().unwrap();
        assert_eq!(reader.latest().0.read(), 2);
        assert!(!publisher.reclaim());
    });
}

#[test]
fn a_stalled_reader_holds_back_one_version() {
    let token = std::sync::Arc::new(());
    loom::model(move || {
        let mut publisher = Publisher::new(token.clone());
        let _stalled = publisher.reader();
        (0..10).for_each(|_| publisher.publish(token.clone()));
        // Ours, the reader's and the current one.
        assert_eq!(std::sync::Arc::strong_count(&token), 3);
    });
}

#[test]
fn a_reader_that_finds_a_new_key_finds_its_value() {
    loom::model(|| {
        let shard = Shard::with_room_for(0);
        let shared = shard.clone();
        let worker = thread::spawn(move || shared.find(8, 0).map(|value| value.load(Acquire)));
        shard.add(7, 0, 70);
        shard.add(8, 0, 80);
        assert!(matches!(worker.join().unwrap(), None | Some(80)));
    });
}
