//! Sends a worker's reports to the control thread. Repeats are suppressed, or one busy host would
//! fill the queue before the control thread had learned it.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
    time::{Duration, Instant},
};

use super::mailbox::{FromBackbone, Mailbox, Message, Report, Sender, Sighting};
use crate::{
    rate_limit::TokenBucket,
    tables::{Binding, CircuitId, MAX_PORTS, PortId},
    wire::{Mac, flow::GOLDEN, ring::Notice},
};

pub(crate) struct Reporter {
    mailbox: Arc<Mailbox>,
    recent: Box<[Option<(Message, Instant)>]>,
    /// The rate limits: one for each port, one for all that comes from the core, one for each
    /// circuit, and then one for each I-component.
    budgets: Box<[TokenBucket]>,
    /// The hosts last reported by `sender`, each with the time of its report.
    senders: Box<[Option<(Sender, Instant)>]>,
    unannounced: bool,
    /// How many of this round's packets were BFD's or the IGP's. They come even while no customer sends.
    pub heartbeats: usize,
}

impl Reporter {
    const RECENT_BITS: u32 = 10;
    const REPEAT_AFTER: Duration = Duration::from_millis(50);
    /// Once the queue is half full, each circuit may add one report in this time. So one customer's
    /// flood leaves room for the others.
    const MIN_INTERVAL: Duration = Duration::from_millis(1);

    pub fn new(mailbox: Arc<Mailbox>) -> Self {
        let recent = vec![None; 1 << Self::RECENT_BITS].into();
        let budgets = vec![TokenBucket::default(); MAX_PORTS + 1 + (2 << u16::BITS)].into();
        let senders = vec![None; 1 << Self::RECENT_BITS].into();
        Self { mailbox, recent, budgets, senders, unannounced: false, heartbeats: 0 }
    }

    /// Reports a source MAC. Its slot in `recent` depends on the MAC alone, so a host that moves
    /// away and back is reported again.
    #[cold]
    pub fn source(&mut self, circuit: CircuitId, mac: Mac, now: Instant) {
        self.unless_repeated(Message::Report(Report::Source { circuit, mac }), bits(mac), now);
    }

    #[cold]
    pub fn source_behind(&mut self, seen: FromBackbone, now: Instant) {
        self.unless_repeated(Message::FromBackbone(seen), bits(seen.mac), now);
    }

    /// Reports a host on a VPWS. No table ever stops these reports, so each slot allows only one a
    /// second, and repeats the same one far less often.
    #[inline(never)]
    pub fn sender(&mut self, sender: Sender, now: Instant) {
        let index = Self::slot(bits(sender.mac) ^ u64::from(sender.circuit.0) << 48);
        let is_too_soon = matches!(self.senders.get(index), Some(&Some((last, at)))
            if now < at + Duration::from_secs(if last == sender { 30 } else { 1 }));
        if !is_too_soon
            && self.send(Message::Sender(sender), now)
            && let Some(slot) = self.senders.get_mut(index)
        {
            *slot = Some((sender, now));
        }
    }

    #[cold]
    pub fn bypassed(&mut self, circuit: CircuitId, now: Instant) {
        self.unless_repeated(Message::Report(Report::Bypassed(circuit)), circuit.0.into(), now);
    }

    /// Reports a binding. Its slot in `recent` depends on the address alone, for the same reason.
    pub fn binding(&mut self, circuit: CircuitId, ip: IpAddr, binding: Binding, now: Instant) {
        let report = Message::Report(Report::Binding { circuit, ip, binding });
        self.unless_repeated(report, low_bits(ip), now);
    }

    /// Lets the next report about this address pass, even if it repeats the last.
    pub fn allow_repeat_of(&mut self, ip: IpAddr) {
        if let Some(slot) = self.recent.get_mut(Self::slot(low_bits(ip))) {
            *slot = None;
        }
    }

    pub fn sighting(&mut self, sighting: Sighting, now: Instant) {
        self.unless_repeated(Message::Sighting(sighting), low_bits(sighting.ip), now);
    }

    pub fn ring(&mut self, port: PortId, notice: Notice, now: Instant) {
        self.unless_repeated(Message::Report(Report::Ring(port, notice)), !u64::from(port.0), now);
    }

    pub fn unresolved(&mut self, port: PortId, address: Ipv6Addr, now: Instant) {
        self.unless_repeated(Message::Unresolved(port, address), low_bits(address.into()), now);
    }

    /// Reports a neighbour that a frame for the kernel names. The host interfaces' thread wakes the
    /// control thread when it passes that frame up.
    pub fn overheard(&mut self, port: PortId, address: Ipv6Addr, mac: Mac, now: Instant) {
        let unannounced = self.unannounced;
        self.report(Report::Neighbor { port, address, mac }, now);
        self.unannounced = unannounced;
    }

    fn slot(bits: u64) -> usize {
        (bits.wrapping_mul(GOLDEN) >> (64 - Self::RECENT_BITS)) as usize
    }

    fn unless_repeated(&mut self, message: Message, bits: u64, now: Instant) {
        let index = Self::slot(bits);
        let is_repeat = matches!(self.recent.get(index), Some(&Some((last, at)))
            if last == message && now < at + Self::REPEAT_AFTER);
        if !is_repeat
            && self.send(message, now)
            && let Some(slot) = self.recent.get_mut(index)
        {
            *slot = Some((message, now));
        }
    }

    pub fn report(&mut self, report: Report, now: Instant) {
        self.send(Message::Report(report), now);
    }

    fn send(&mut self, message: Message, now: Instant) -> bool {
        let of_circuit = |circuit| MAX_PORTS + 1 + usize::from(circuit);
        let origin = match message {
            Message::Report(Report::Ring(port, _) | Report::Neighbor { port, .. })
            | Message::Unresolved(port, _) => port.into(),
            Message::Report(
                Report::Source { circuit, .. }
                | Report::Binding { circuit, .. }
                | Report::Bypassed(circuit),
            )
            | Message::Sender(Sender { circuit, .. }) => of_circuit(circuit),
            Message::Sighting(sighting) => sighting.circuit.map_or(MAX_PORTS, of_circuit),
            Message::FromBackbone(seen) => {
                MAX_PORTS + 1 + (1 << u16::BITS) + usize::from(seen.bridge)
            }
        };
        let reports = &self.mailbox.reports;
        let is_allowed = reports.len() < reports.capacity() / 2
            || self
                .budgets
                .get_mut(origin)
                .is_some_and(|budget| budget.take(Self::MIN_INTERVAL, now));
        self.unannounced |= is_allowed;
        is_allowed && reports.push(message).is_ok()
    }

    /// Wakes the control thread if there are new reports. That is a system call, so it is done once
    /// in each round.
    #[inline]
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.mailbox.control.ring();
        }
    }
}

fn bits(mac: Mac) -> u64 {
    mac.0.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
}

/// Returns the low bits of an address, which differ most from one host to the next.
pub(crate) fn low_bits(ip: IpAddr) -> u64 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits() as u64,
    }
}
