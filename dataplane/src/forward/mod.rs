//! The forwarding decisions.
//!
//! A customer's frame starts in `access`, and goes on through `bridge` or straight into the core, by
//! `encapsulate` or `prepared`. A packet from the core starts in `srv6`, which has one file for each
//! behaviour, or in `labelled`, for VXLAN and MPLS. Both hand its frame to `service`. Frames for a
//! customer leave through `circuit`, which makes the reroute decision.
//! `irb` routes between bridges, and `pbb` carries a bridge's frames in those of a backbone.
//!
//! `transit` forwards IPv6 for other nodes, by a next hop that `route` chooses. `local` and
//! `proxy_arp` answer what the PE answers itself, and `ipv4` does both for an IPv4 underlay.
//! `liveness` takes BFD, and `host` passes up what is the kernel's. Everything that is sent waits in
//! `transmit`. `pipeline` takes the packets of a burst through all that.
//!
//! Each step owns the packet. It passes the packet on, or returns the reason for dropping it, which
//! frees it.

mod access;
mod bridge;
mod circuit;
mod doubts;
mod encapsulate;
mod host;
mod ipv4;
mod irb;
mod labelled;
mod liveness;
mod local;
mod pbb;
mod pipeline;
mod prepared;
mod proxy_arp;
mod route;
mod service;
mod shared;
mod srv6;
mod transit;
pub(crate) mod transmit;

use std::time::Instant;

pub(crate) use doubts::Doubts;
pub(crate) use host::PuntLimits;
pub(crate) use irb::{MAX_HELD, Resolver};
pub use shared::Shared;
use transmit::{Outbox, Queues, Sent};

use crate::{
    channel::reporter::Reporter,
    links::LinkSet,
    packet::{Burst, DropReason, Packet},
    rate_limit::TokenBucket,
    tables::{CircuitId, CorePort, Port, PortId, Slot, Snapshot},
    telemetry::counters::Counters,
    wire::{Mac, class::Marks},
};

type Outcome = Result<(), DropReason>;

/// The core port on which a packet has come.
type Ingress<'a> = (PortId, &'a CorePort);

/// All that a decision may look at or touch, for one round of the worker's loop.
pub(crate) struct Forwarder<'a, P> {
    pub tables: &'a Snapshot,
    pub next_tables: &'a Slot<Snapshot>,
    pub links: LinkSet,
    pub now: Instant,
    pub counters: &'a Counters,
    pub shared: &'a Shared,
    pub outboxes: &'a mut [Outbox<P>],
    pub queues: &'a mut dyn Queues<P>,
    pub reporter: &'a mut Reporter,
    pub doubts: &'a mut Doubts,
    pub resolver: &'a mut Resolver<P>,
    pub icmp_errors: &'a mut TokenBucket,
    pub punt_limits: &'a mut [PuntLimits],
    pub storms: &'a mut [TokenBucket],
    /// The source of the last frame that a bridge took, which need not be looked up again.
    pub last_source: Option<(CircuitId, Mac)>,
}

impl<'a, P: Packet> Forwarder<'a, P> {
    pub fn burst(&mut self, id: PortId, burst: &mut Burst<P>) {
        match self.tables.ports.get(id) {
            // A burst is mostly of one transport, so its first packet picks the loop.
            Some(Port::Core(port, usual))
                if self.tables.has_labels()
                    && let Some(kind) =
                        burst.first().and_then(|first| labelled::Kind::of(first.bytes())) =>
            {
                self.burst_of(kind, (id, port), usual, burst);
            }
            Some(Port::Core(port, usual)) => {
                let usual = usual.as_ref();
                self.pipeline(
                    id,
                    burst,
                    pipeline::fetch_to_decapsulate,
                    #[inline(always)]
                    |this, packet| this.preview_from_core(packet),
                    #[inline(always)]
                    move |this, packet| this.receive_from_core((id, port), usual, packet),
                );
            }
            Some(Port::Access(port)) => {
                if port.is_on_ring {
                    burst.iter().for_each(|frame| self.watch_ring(id, frame.bytes()));
                }
                // Such a port has a loop of its own, so that routing costs the other ports nothing.
                if port.has_gateways {
                    return self.burst_beside_gateways(id, port, burst);
                }
                self.pipeline(
                    id,
                    burst,
                    pipeline::fetch_to_encapsulate,
                    #[inline(always)]
                    move |this, frame| this.preview_from_access(port, frame),
                    #[inline(always)]
                    move |this, frame| this.receive_from_access(port, frame),
                );
            }
            None => {
                for packet in burst.drain(..) {
                    self.counters.port(id).rx.add(1, packet.bytes().len());
                    self.counters.settle(Err(DropReason::NoCircuit));
                }
            }
        }
    }

    /// Returns a copy for a rare path. If that path had the original, the compiler would take every
    /// field for changed by it, and the usual path would load them all again for each packet.
    #[inline(always)]
    fn lend(&mut self) -> Forwarder<'_, P> {
        Forwarder {
            outboxes: self.outboxes,
            queues: self.queues,
            reporter: self.reporter,
            doubts: self.doubts,
            resolver: self.resolver,
            icmp_errors: self.icmp_errors,
            punt_limits: self.punt_limits,
            storms: self.storms,
            ..*self
        }
    }

    /// Finds another way for a frame that was waiting on a port whose link has gone down.
    pub fn salvage(&mut self, mut packet: P, sent: Sent) -> Outcome {
        match sent {
            Sent::Protected(circuit, retag, class) => {
                retag.undo(&mut packet)?;
                self.reroute(self.circuit(circuit)?, packet, Marks::of_class_byte(class))
            }
            Sent::Rerouted(_) => Err(DropReason::RerouteTargetDown),
            Sent::Tunneled | Sent::Transit => self.route_again(packet, sent),
            Sent::LabelSwitched(depth, route) => self.switch_again(packet, depth, route),
            Sent::Flooded(_) | Sent::Local => Err(DropReason::PortDown),
        }
    }

    /// Transmits from the outboxes that are filling up. Call it before anything that may add many
    /// frames, so that an outbox overflows only if its port is full. A full port is not tried again
    /// until the round's end, when its LACPDUs go first.
    pub fn make_room(&mut self) {
        transmit::flush(self.outboxes, Outbox::is_crowded, self.queues, self.shared, self.now);
    }

    #[inline(always)]
    pub fn send(&mut self, port: PortId, packet: P, sent: Sent) -> Outcome {
        self.outboxes.get_mut(usize::from(port)).ok_or(DropReason::PortDown)?.push(packet, sent)
    }
}
