//! What each worker counts. Only the worker writes its counters; anyone may read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use crate::packet::drop_reason::DropReason;
use crate::{
    tables::{CircuitId, PortId, ServiceId},
    wire::punt::PuntClass,
};

/// A count with one writer, so that it needs no locked instruction.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    /// Only the writer may call this, or another thread while no frame can be counted here.
    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn add(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Traffic {
    pub packets: Count,
    pub bytes: Count,
}

impl Traffic {
    /// Only the writer may call this, or another thread while no frame can be counted here.
    pub fn clear(&self) {
        self.packets.clear();
        self.bytes.clear();
    }

    #[inline(always)]
    pub(crate) fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets);
        self.bytes.add(bytes);
    }
}

/// Aligned, so that no two workers' busiest counters share a cache line.
#[derive(Default)]
#[repr(align(64))]
pub struct PortRow {
    pub rx: Traffic,
    pub tx: Traffic,
}

#[derive(Default)]
pub struct CircuitRow {
    pub rx: Count,
    pub tx: Count,
    /// Frames that were sent to the circuit's backup.
    pub rerouted: Count,
    /// Frames that arrived on the circuit's Reroute SID.
    pub reroute_sid: Traffic,
}

#[derive(Default)]
#[repr(align(32))]
pub struct ServiceRow {
    pub service_sid: Traffic,
    pub flood_sid: Traffic,
}

/// The frames of one class that were for the kernel.
#[derive(Default)]
pub struct PuntRow {
    pub passed: Count,
    /// These are also among the drops, as `punt_limit`.
    pub limited: Count,
}

impl CircuitRow {
    pub fn clear(&self) {
        [&self.rx, &self.tx, &self.rerouted].into_iter().for_each(Count::clear);
        self.reroute_sid.clear();
    }
}

impl ServiceRow {
    pub fn clear(&self) {
        [&self.service_sid, &self.flood_sid].into_iter().for_each(Traffic::clear);
    }
}

/// One worker's counters. Received frames plus `created` equal sent frames plus `consumed` plus the
/// drops.
#[repr(align(128))]
pub struct Counters {
    /// There is a row for every possible ID, so that no index needs a check and a reload may add
    /// any.
    ports: Box<[PortRow; 1 << u8::BITS]>,
    circuits: Box<[CircuitRow; 1 << u16::BITS]>,
    services: Box<[ServiceRow; 1 << u16::BITS]>,
    /// Indexed by the function bits of an End or End.X SID.
    endpoints: Box<[Traffic; 1 << u16::BITS]>,
    /// The packets that each VRF has sent on.
    routed: Box<[Count; 1 << u16::BITS]>,
    punts: [PuntRow; PuntClass::ALL.len()],
    drops: [Count; DropReason::ALL.len()],
    /// Flooded copies beyond the first, and our own messages.
    pub created: Count,
    /// Messages for this node that were understood.
    pub consumed: Count,
    /// The rounds of the poll loop, busy or idle.
    pub rounds: Count,
    /// The time in rounds that had packets.
    pub busy_ns: Count,
}

impl Default for Counters {
    fn default() -> Self {
        fn zeroed<T: Default, const N: usize>() -> Box<[T; N]> {
            let rows: Box<[T]> = (0..N).map(|_| T::default()).collect();
            rows.try_into().unwrap_or_else(|_| unreachable!("it has N rows"))
        }
        Self {
            ports: zeroed(),
            circuits: zeroed(),
            services: zeroed(),
            endpoints: zeroed(),
            routed: zeroed(),
            punts: Default::default(),
            drops: std::array::from_fn(|_| Count::default()),
            created: Count::default(),
            consumed: Count::default(),
            rounds: Count::default(),
            busy_ns: Count::default(),
        }
    }
}

#[expect(clippy::indexing_slicing, reason = "each array has a place for every value of its index")]
impl Counters {
    #[inline(always)]
    pub fn port(&self, id: PortId) -> &PortRow {
        &self.ports[usize::from(id)]
    }

    #[inline(always)]
    pub fn circuit(&self, id: CircuitId) -> &CircuitRow {
        &self.circuits[usize::from(id)]
    }

    #[inline(always)]
    pub fn service(&self, id: ServiceId) -> &ServiceRow {
        &self.services[usize::from(id)]
    }

    pub fn endpoint(&self, function: u16) -> &Traffic {
        &self.endpoints[usize::from(function)]
    }

    #[inline(always)]
    pub fn routed(&self, vrf: ServiceId) -> &Count {
        &self.routed[usize::from(vrf)]
    }

    pub fn punts(&self, class: PuntClass) -> &PuntRow {
        &self.punts[class as usize]
    }

    #[inline(always)]
    pub fn drops(&self, reason: DropReason) -> &Count {
        &self.drops[reason as usize]
    }

    /// A worker clears one part of its counters in each round. All at once would take long enough
    /// for its receive queues to overflow.
    pub const PARTS: usize = 64;

    /// Clears one part. Part zero includes all the totals at once, so that they still add up.
    #[cold]
    pub(crate) fn clear(&self, part: usize) {
        let size = self.circuits.len() / Self::PARTS;
        self.circuits.iter().skip(part * size).take(size).for_each(CircuitRow::clear);
        self.services.iter().skip(part * size).take(size).for_each(ServiceRow::clear);
        self.endpoints.iter().skip(part * size).take(size).for_each(Traffic::clear);
        self.routed.iter().skip(part * size).take(size).for_each(Count::clear);
        if part == 0 {
            self.punts.iter().flat_map(|row| [&row.passed, &row.limited]).for_each(Count::clear);
            self.ports.iter().flat_map(|port| [&port.rx, &port.tx]).for_each(Traffic::clear);
            self.drops.iter().chain([&self.created, &self.consumed]).for_each(Count::clear);
        }
    }

    /// Counts one frame as sent on each of these circuits.
    #[inline(always)]
    pub(crate) fn count_sent(&self, circuits: impl Iterator<Item = CircuitId>) {
        // Borrowed once, or each store would make the compiler fetch the array's address again.
        let rows = &*self.circuits;
        circuits.for_each(|id| rows[usize::from(id)].tx.add(1));
    }

    /// Counts the drop, if `outcome` is one.
    #[inline(always)]
    pub(crate) fn settle(&self, outcome: Result<(), DropReason>) {
        if let Err(reason) = outcome {
            std::hint::cold_path();
            self.drops(reason).add(1);
        }
    }
}
