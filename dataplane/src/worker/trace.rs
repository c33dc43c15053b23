//! Forwarding while `sidestep trace` or `sidestep capture` is running.
//!
//! The forwarder is given one packet at a time, and the counters and transmit buffers are compared
//! before and after. So the forwarding code needs no tracing calls, and a record shows what really
//! happened. While nobody traces, this costs one load in each round.

use std::net::Ipv6Addr;

use arrayvec::ArrayVec;

use crate::{
    forward::{
        Forwarder,
        transmit::{Outbox, Sent},
    },
    packet::{Burst, DropReason, Packet},
    tables::{MAX_PORTS, PortId},
    telemetry::observer::{Exit, HEAD_LEN, Heads, Record, Watch},
    wire::ip::Envelope,
};

/// How many frames had entered each port's outbox before the traced packet.
type Marks = ArrayVec<usize, MAX_PORTS>;

/// Forwards a burst as `Forwarder::burst` does, and records the fate of each packet.
#[cold]
pub(super) fn burst<P: Packet>(
    watch: Watch,
    forwarder: &mut Forwarder<P>,
    port: PortId,
    burst: &mut Burst<P>,
) {
    if !watch.covers(port) {
        return forwarder.burst(port, burst);
    }
    let counters = forwarder.counters;
    let drops = || DropReason::ALL.iter().map(|&reason| counters.drops(reason).get());
    for packet in burst.drain(..) {
        let mut record = Record::new(port, false, packet.bytes());
        let marks: Marks = forwarder.outboxes.iter().map(Outbox::mark).collect();
        let before: ArrayVec<u64, { DropReason::ALL.len() }> = drops().collect();
        forwarder.burst(port, &mut Burst::from_iter([packet]));

        let risen = drops().zip(before).position(|(now, before)| now != before);
        record.drop = risen.and_then(|index| DropReason::ALL.get(index).copied());
        let mut heads = Heads::new();
        for (port, frame, sent) in added(forwarder.outboxes, &marks).take(record.exits.capacity()) {
            record.exits.push(exit(port, frame, sent));
            heads.push(frame.iter().copied().take(HEAD_LEN).collect());
        }
        if watch.wants(false, record.drop) {
            forwarder.shared.mailbox.observer.keep(record, heads);
        }
    }
}

fn added<'a, P: Packet>(
    outboxes: &'a [Outbox<P>],
    marks: &Marks,
) -> impl Iterator<Item = (PortId, &'a [u8], Sent)> {
    outboxes.iter().zip(marks).zip(0..).flat_map(|((outbox, &mark), port)| {
        outbox.since(mark).map(move |(packet, sent)| (PortId(port), packet.bytes(), sent))
    })
}

fn exit(port: PortId, frame: &[u8], sent: Sent) -> Exit {
    match sent {
        Sent::Tunneled | Sent::LabelSwitched(..) | Sent::Transit => Exit::Tunnel(
            port,
            Envelope::of(frame).map_or(Ipv6Addr::UNSPECIFIED, |ip| ip.destination),
        ),
        _ => sent.circuit().map_or(Exit::Answer(port), Exit::Circuit),
    }
}
