//! Finds the MAC of a silent host, and holds its packets meanwhile (RFC 4861 §7.2.2).
//!
//! The gateway floods the request to the whole bridge. Whichever PE gets the answer learns the
//! binding and advertises it, so the packets wait for the tables to change, not for the answer.

use std::{
    collections::VecDeque,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    Origin,
    limits::{Limits, Message},
};
use crate::{
    forward::{Forwarder, Outcome},
    packet::{DropReason, Packet},
    tables::{ServiceId, Target, Vrf},
    wire::{arp, nd, routed::Fault},
};

/// The packets that one worker holds. When it is full, the oldest makes room, but only for a host's
/// first packet. Those are rate-limited, so one sender cannot push everyone's packets out at once.
pub(crate) const MAX_HELD: usize = 256;
const MAX_FOR_ONE_HOST: usize = 64;
/// As in RFC 4861 §10.
const PROBES: u8 = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How often the held packets are looked at while the tables do not change.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// A bridge, and an address in it.
type Host = (ServiceId, IpAddr);

struct Held<P> {
    packet: P,
    vrf: ServiceId,
    origin: Origin,
    host: Host,
    /// Only the first packet for a host causes probes.
    probes_left: u8,
    until: Instant,
}

pub(crate) struct Resolver<P> {
    /// Oldest first.
    held: VecDeque<Held<P>>,
    pub(super) limits: Limits,
    /// The version of the tables at the last look, and its time.
    checked: Option<(u64, Instant)>,
}

impl<P> Resolver<P> {
    pub fn new() -> Self {
        Self { held: VecDeque::with_capacity(MAX_HELD), limits: Limits::new(), checked: None }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }
}

impl<P: Packet> Forwarder<'_, P> {
    pub(super) fn hold(
        &mut self,
        vrf: &Vrf,
        origin: Origin,
        host: Host,
        sender: IpAddr,
        packet: P,
    ) -> Outcome {
        let Resolver { held, limits, .. } = &mut *self.resolver;
        let mut others = held.iter().filter(|other| other.host == host);
        let (probes_left, until) = match others.next() {
            Some(first) if others.count() + 1 < MAX_FOR_ONE_HOST && held.len() < MAX_HELD => {
                (0, first.until)
            }
            None if limits.allow(Message::Probe, vrf.id, sender, self.now) => {
                self.probe(vrf, host);
                (PROBES - 1, self.now + PROBE_INTERVAL * PROBES.into())
            }
            _ => return Err(DropReason::ResolveLimit),
        };
        let held = &mut self.resolver.held;
        if held.len() == MAX_HELD && held.pop_front().is_some() {
            self.counters.settle(Err(DropReason::ResolveLimit));
        }
        held.push_back(Held { packet, vrf: vrf.id, origin, host, probes_left, until });
        Ok(())
    }

    fn probe(&mut self, vrf: &Vrf, (bridge, host): Host) {
        let Ok(gateway) = self.gateway_in(vrf, bridge) else { return };
        let request = match (gateway.address_for(host), host) {
            (Some(IpAddr::V4(own)), IpAddr::V4(host)) => {
                self.allocate(&arp::request((gateway.mac, own), host))
            }
            (Some(IpAddr::V6(own)), IpAddr::V6(host)) => {
                self.allocate(nd::solicitation((gateway.mac, own), host).as_ref())
            }
            _ => return,
        };
        self.counters.created.add(1);
        let outcome = request.and_then(|request| self.send_from_gateway(bridge, request));
        self.counters.settle(outcome);
    }

    fn allocate(&mut self, frame: &[u8]) -> Result<P, DropReason> {
        let queue = self.queues.of(crate::tables::PortId(0));
        queue.and_then(|queue| queue.allocate(frame)).ok_or(DropReason::NoBuffer)
    }

    /// Sends the packets whose host has been found, asks again for the others, and gives up on those
    /// that have waited too long. Call it before any new packet, so that each flow stays in order.
    #[cold]
    pub fn release_held(&mut self) {
        let (version, now) = (self.tables.version, self.now);
        if self
            .resolver
            .checked
            .is_some_and(|(old, at)| old == version && now < at + CHECK_INTERVAL)
        {
            return;
        }
        self.resolver.checked = Some((version, now));
        for _ in 0..self.resolver.held.len() {
            let Some(held) = self.resolver.held.pop_front() else { return };
            let outcome = self.release(held);
            self.counters.settle(outcome);
            self.make_room();
        }
    }

    fn release(&mut self, mut held: Held<P>) -> Outcome {
        let vrf = self.vrf(held.vrf)?;
        if let Some((_, Target::Host { .. })) = vrf.lookup(held.host.1) {
            return self.route(vrf, held.origin, held.packet);
        }
        if self.now >= held.until {
            return self.report(vrf, held.origin, &held.packet, Fault::HostSilent);
        }
        if held.probes_left > 0 && self.now + PROBE_INTERVAL * held.probes_left.into() >= held.until
        {
            held.probes_left -= 1;
            self.probe(vrf, held.host);
        }
        self.resolver.held.push_back(held);
        Ok(())
    }
}
