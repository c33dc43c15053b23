//! The bindings that one worker has its own reasons not to answer with. The table may be slower to
//! follow than the next request is to come, and a report may be lost.

use std::time::{Duration, Instant};

use crate::{
    channel::reporter::low_bits,
    tables::BindingKey,
    wire::{Mac, flow::GOLDEN},
};

const SLOT_BITS: u32 = 10;
/// Long enough for a route to bring the new binding, if the report is lost.
const CONTRADICTION_LASTS: Duration = Duration::from_secs(60);
/// A host checks a neighbour by unicast each second, three times (RFC 4861 §7.3.3).
const CHECK_LASTS: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
enum Reason {
    /// Another MAC has claimed the address.
    Contradicted,
    /// This host has asked the owner by unicast.
    CheckedBy(Mac),
    /// It has asked again, so it has had no answer.
    FailedFor(Mac),
}

#[derive(Clone, Copy)]
struct Doubt {
    key: BindingKey,
    /// Of the table's entry. Once the control thread has written that again, it knows better.
    version: u32,
    reason: Reason,
    until: Instant,
}

/// A newer doubt takes the place of an older one that has the same slot.
pub(crate) struct Doubts(Box<[Option<Doubt>]>);

impl Doubts {
    pub fn new() -> Self {
        Self(vec![None; 1 << SLOT_BITS].into())
    }

    pub fn contradict(&mut self, key: BindingKey, version: u32, now: Instant) {
        let until = now + CONTRADICTION_LASTS;
        self.set(key, Some(Doubt { key, version, reason: Reason::Contradicted, until }));
    }

    /// The owner has been heard from.
    pub fn confirm(&mut self, key: BindingKey, version: u32, now: Instant) {
        if self.reason(key, version, now).is_some() {
            self.set(key, None);
        }
    }

    pub fn note_check(&mut self, key: BindingKey, version: u32, asker: Mac, now: Instant) {
        let reason = match self.reason(key, version, now) {
            Some(Reason::Contradicted) => return,
            Some(Reason::CheckedBy(last) | Reason::FailedFor(last)) if last == asker => {
                Reason::FailedFor(asker)
            }
            _ => Reason::CheckedBy(asker),
        };
        self.set(key, Some(Doubt { key, version, reason, until: now + CHECK_LASTS }));
    }

    pub fn forbid_answer(&self, key: BindingKey, version: u32, asker: Mac, now: Instant) -> bool {
        let reason = self.reason(key, version, now);
        reason == Some(Reason::Contradicted) || reason == Some(Reason::FailedFor(asker))
    }

    fn reason(&self, key: BindingKey, version: u32, now: Instant) -> Option<Reason> {
        let doubt = self.0.get(slot(key))?.as_ref()?;
        ((doubt.key, doubt.version) == (key, version) && now < doubt.until).then_some(doubt.reason)
    }

    fn set(&mut self, key: BindingKey, doubt: Option<Doubt>) {
        if let Some(slot) = self.0.get_mut(slot(key)) {
            *slot = doubt;
        }
    }
}

fn slot((bridge, ip): BindingKey) -> usize {
    ((low_bits(ip) ^ u64::from(bridge.0) << 48).wrapping_mul(GOLDEN) >> (64 - SLOT_BITS)) as usize
}
