//! Takes a burst through forwarding so that no packet has to wait for memory.
//!
//! A NIC leaves each frame outside the CPU's cache, and a large PE's tables do not fit there either.
//! Fetching one cache line takes as long as forwarding several packets. So three stages work on
//! different packets of the burst at once:
//!
//! | Stage | Works on | Does |
//! |---|---|---|
//! | Fetch | A packet far ahead | Asks the CPU for its headers |
//! | Preview | A packet a little ahead | Reads those, and asks for the table lines that they lead to |
//! | Forward | The next packet | Makes the decision |
//!
//! The first two only give hints to the CPU. So a burst gives the same frames as its packets would
//! one at a time, and a transport is correct whatever its preview does.

use super::{Forwarder, Outcome};
use crate::{
    cache::{CACHE_LINE, prefetch},
    packet::{Burst, DropReason, Feed, Packet},
    tables::PortId,
};

/// How many packets the first two stages are ahead of the last.
const FETCH_AHEAD: usize = 16;
const PREVIEW_AHEAD: usize = 8;

/// The fetch stage for a customer's frame: its header, and the room for an outer one before it.
#[inline(always)]
pub(super) fn fetch_to_encapsulate(frame: &[u8]) {
    prefetch(frame.as_ptr());
    prefetch(frame.as_ptr().wrapping_sub(CACHE_LINE));
}

/// The fetch stage for a packet from the core, whose inner header ends in its second line.
#[inline(always)]
pub(super) fn fetch_to_decapsulate(packet: &[u8]) {
    prefetch(packet.as_ptr());
    prefetch(packet.as_ptr().wrapping_add(CACHE_LINE));
}

impl<P: Packet> Forwarder<'_, P> {
    #[inline(always)]
    pub(super) fn pipeline(
        &mut self,
        port: PortId,
        burst: &mut Burst<P>,
        fetch: impl Fn(&[u8]),
        preview: impl Fn(&Self, &[u8]),
        forward: impl Fn(&mut Self, P) -> Outcome,
    ) {
        self.pipeline_in_groups::<1>(port, burst, fetch, preview, forward);
    }

    /// Previews so many packets at a time. A prefetch that misses the TLB stalls the CPU, but those
    /// that follow closely share that wait.
    #[inline(always)]
    pub(super) fn pipeline_in_groups<const GROUP: usize>(
        &mut self,
        port: PortId,
        burst: &mut Burst<P>,
        fetch: impl Fn(&[u8]),
        preview: impl Fn(&Self, &[u8]),
        forward: impl Fn(&mut Self, P) -> Outcome,
    ) {
        // A preview repeats part of the lookups, which is wasted if the tables are in the cache.
        if self.tables.outgrow_cache {
            self.run_stages::<GROUP>(port, burst, fetch, preview, forward);
        } else {
            self.run_stages::<GROUP>(port, burst, fetch, |_, _| {}, forward);
        }
    }

    /// Not inlined, so that the loop for each kind of port has all the registers to itself.
    #[inline(never)]
    fn run_stages<const GROUP: usize>(
        &mut self,
        port: PortId,
        burst: &mut Burst<P>,
        fetch: impl Fn(&[u8]),
        preview: impl Fn(&Self, &[u8]),
        forward: impl Fn(&mut Self, P) -> Outcome,
    ) {
        let (count, mut bytes) = (burst.len(), 0);
        let fetch_ahead = FETCH_AHEAD + GROUP - 1;
        burst.iter().take(fetch_ahead).for_each(|packet| fetch(packet.bytes()));
        if GROUP > 1 {
            burst.iter().take(PREVIEW_AHEAD).for_each(|packet| preview(self, packet.bytes()));
        }
        let mut packets = Feed::new(burst);
        while let Some(packet) = packets.next() {
            if let Some(ahead) = packets.rest().get(fetch_ahead - 1) {
                fetch(ahead.bytes());
            }
            if (count - 1 - packets.rest().len()).is_multiple_of(GROUP)
                && let Some(rest) = packets.rest().get(PREVIEW_AHEAD - 1..)
            {
                rest.iter().take(GROUP).for_each(|ahead| preview(self, ahead.bytes()));
            }
            bytes += packet.bytes().len();
            let outcome =
                if packet.is_whole() { forward(self, packet) } else { Err(DropReason::Oversize) };
            self.counters.settle(outcome);
        }
        self.counters.port(port).rx.add(count, bytes);
    }
}
