//! The bindings that one worker has seen contradicted, and so does not answer ARP or ND from.
//!
//! The worker also reports this to the control thread. But the next request may come before the
//! table has changed, and the report may be lost.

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
    /// This host has sent the owner a unicast request, to check that it is alive.
    CheckedBy(Mac),
    /// This host has sent another such request, so the first got no answer.
    FailedFor(Mac),
}

#[derive(Clone, Copy)]
struct Doubt {
    key: BindingKey,
    /// The version of the table's entry. The doubt ends when the control thread writes that entry
    /// again.
    version: u32,
    reason: Reason,
    until: Instant,
}

/// A small cache, in which a newer doubt replaces an older one with the same hash.
pub(crate) struct Doubts(Box<[Option<Doubt>]>);

impl Doubts {
    pub fn new() -> Self {
        Self(vec![None; 1 << SLOT_BITS].into())
    }

    pub fn contradict(&mut self, key: BindingKey, version: u32, now: Instant) {
        let until = now + CONTRADICTION_LASTS;
        self.set(key, Some(Doubt { key, version, reason: Reason::Contradicted, until }));
    }

    /// Ends a doubt, because the owner has been seen with its address. Returns whether another MAC
    /// had claimed that address.
    pub fn confirm(&mut self, key: BindingKey, version: u32, now: Instant) -> bool {
        let reason = self.reason(key, version, now);
        if reason.is_some() {
            self.set(key, None);
        }
        reason == Some(Reason::Contradicted)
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
