//! Copies of frames and their fates, for `trace` and `capture`.

use std::{
    net::Ipv6Addr,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
    time::SystemTime,
};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;

use super::counters::Count;
use crate::{
    packet::DropReason,
    tables::{CircuitId, PortId},
};

const MAX_FRAME: usize = 9400;
const RECORDS: usize = 512;
const MAX_EXITS: usize = 16;
/// Enough for the outer headers of VXLAN and MPLS.
pub(crate) const HEAD_LEN: usize = 80;

/// For each of a record's exits, the start of the frame that left there.
pub type Heads = ArrayVec<ArrayVec<u8, HEAD_LEN>, MAX_EXITS>;

/// Which frames to copy, on one port or on all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    pub port: Option<PortId>,
    pub forwarded: bool,
    pub dropped: bool,
    pub sent: bool,
}

impl Watch {
    fn pack(self) -> u16 {
        let flags =
            u8::from(self.forwarded) | u8::from(self.dropped) << 1 | u8::from(self.sent) << 2;
        u16::from_le_bytes([flags, self.port.map_or(u8::MAX, |port| port.0)])
    }

    fn unpack(bits: u16) -> Self {
        let [flags, port] = bits.to_le_bytes();
        let port = (port != u8::MAX).then_some(PortId(port));
        Self { port, forwarded: flags & 1 != 0, dropped: flags & 2 != 0, sent: flags & 4 != 0 }
    }

    pub(crate) fn wants(self, is_outgoing: bool, drop: Option<DropReason>) -> bool {
        match drop {
            Some(_) => self.dropped,
            None if is_outgoing => self.sent,
            None => self.forwarded,
        }
    }

    pub(crate) fn covers(self, port: PortId) -> bool {
        self.port.is_none_or(|only| only == port)
    }
}

/// Where a frame, or a copy of it, or an answer to it, went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Circuit(CircuitId),
    /// With the packet's destination. That is in its mapped form for IPv4, and unspecified for MPLS
    /// on Ethernet.
    Tunnel(PortId, Ipv6Addr),
    Answer(PortId),
}

pub struct Record {
    pub time: SystemTime,
    pub port: PortId,
    pub is_outgoing: bool,
    pub frame: ArrayVec<u8, MAX_FRAME>,
    /// Where the frame went. A flood lists only its first copies.
    pub exits: ArrayVec<Exit, MAX_EXITS>,
    pub drop: Option<DropReason>,
}

impl Record {
    pub(crate) fn new(port: PortId, is_outgoing: bool, bytes: &[u8]) -> Self {
        let frame = bytes.iter().copied().take(MAX_FRAME).collect();
        Self {
            time: SystemTime::now(),
            port,
            is_outgoing,
            frame,
            exits: ArrayVec::new(),
            drop: None,
        }
    }
}

pub struct Observer {
    /// A packed `Watch`, or zero while nobody is watching.
    watch: AtomicU16,
    records: ArrayQueue<(Record, Heads)>,
    /// Frames that were not copied, because the reader was behind.
    pub missed: Count,
}

impl Observer {
    pub(crate) fn new() -> Self {
        Self {
            watch: AtomicU16::new(0),
            records: ArrayQueue::new(RECORDS),
            missed: Count::default(),
        }
    }

    pub fn set(&self, watch: Option<Watch>) {
        self.watch.store(watch.map_or(0, Watch::pack), Relaxed);
    }

    pub fn take(&self) -> Option<Record> {
        self.take_with_heads().map(|(record, _)| record)
    }

    pub fn take_with_heads(&self) -> Option<(Record, Heads)> {
        self.records.pop()
    }

    #[inline(always)]
    pub(crate) fn watch(&self) -> Option<Watch> {
        Some(self.watch.load(Relaxed)).filter(|&bits| bits != 0).map(Watch::unpack)
    }

    pub(crate) fn keep(&self, record: Record, heads: Heads) {
        if self.records.push((record, heads)).is_err() {
            self.missed.add(1);
        }
    }

    /// Records a frame outside the forwarder: an LACPDU, or a frame that is being transmitted.
    #[cold]
    pub(crate) fn aside(
        &self,
        port: PortId,
        is_outgoing: bool,
        frame: &[u8],
        drop: Option<DropReason>,
    ) {
        let is_wanted = |watch: Watch| watch.covers(port) && watch.wants(is_outgoing, drop);
        if self.watch().is_some_and(is_wanted) {
            self.keep(Record { drop, ..Record::new(port, is_outgoing, frame) }, Heads::new());
        }
    }

    #[inline]
    pub(crate) fn sending<'a>(&self, port: PortId, frames: impl Iterator<Item = &'a [u8]>) {
        if self.watch().is_some() {
            frames.for_each(|frame| self.aside(port, true, frame, None));
        }
    }
}
