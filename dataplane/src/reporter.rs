//! A worker's reports to the control thread. It holds back repeats, or one busy host would fill
//! the queue before the control thread had learned it.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    links::MOST_PORTS,
    mailbox::{Mailbox, Report},
    rate_limit::TokenBucket,
    tables::{Binding, CircuitId, PortId},
    wire::{Mac, flow::GOLDEN, ring::Notice},
};

pub(crate) struct Reporter {
    mailbox: Arc<Mailbox>,
    recent: Box<[Option<(Report, Instant)>]>,
    /// One for each port, then one for each circuit.
    rations: Box<[TokenBucket]>,
    unannounced: bool,
}

impl Reporter {
    const RECENT_BITS: u32 = 10;
    const REPEAT_AFTER: Duration = Duration::from_millis(50);
    /// Once the queue is half full, each circuit may add one report in this time. So one customer's
    /// flood leaves room for the others.
    const RATION: Duration = Duration::from_millis(1);

    pub fn new(mailbox: Arc<Mailbox>) -> Self {
        let recent = vec![None; 1 << Self::RECENT_BITS].into();
        let rations = vec![TokenBucket::default(); MOST_PORTS + (1 << u16::BITS)].into();
        Self { mailbox, recent, rations, unannounced: false }
    }

    /// The slot goes by the MAC alone, so that a host that moves and comes back is reported anew.
    #[cold]
    pub fn source(&mut self, circuit: CircuitId, mac: Mac, now: Instant) {
        let bits = mac.0.iter().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
        self.unless_repeated(Report::Source { circuit, mac }, bits, now);
    }

    #[cold]
    pub fn bypassed(&mut self, circuit: CircuitId, now: Instant) {
        self.unless_repeated(Report::Bypassed(circuit), circuit.0.into(), now);
    }

    /// Likewise, the slot goes by the address alone.
    pub fn binding(&mut self, circuit: CircuitId, ip: IpAddr, binding: Binding, now: Instant) {
        let bits = match ip {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => ip.to_bits() as u64,
        };
        self.unless_repeated(Report::Binding { circuit, ip, binding }, bits, now);
    }

    pub fn ring(&mut self, port: PortId, notice: Notice, now: Instant) {
        self.unless_repeated(Report::Ring(port, notice), !u64::from(port.0), now);
    }

    fn unless_repeated(&mut self, report: Report, bits: u64, now: Instant) {
        let index = (bits.wrapping_mul(GOLDEN) >> (64 - Self::RECENT_BITS)) as usize;
        let is_repeat = matches!(self.recent.get(index), Some(&Some((last, at)))
            if last == report && now < at + Self::REPEAT_AFTER);
        if !is_repeat
            && self.report(report, now)
            && let Some(slot) = self.recent.get_mut(index)
        {
            *slot = Some((report, now));
        }
    }

    pub fn report(&mut self, report: Report, now: Instant) -> bool {
        let origin = match report {
            Report::Ring(port, _) | Report::Neighbor { port, .. } => usize::from(port),
            Report::Source { circuit, .. }
            | Report::Binding { circuit, .. }
            | Report::Bypassed(circuit) => MOST_PORTS + usize::from(circuit),
        };
        let reports = &self.mailbox.reports;
        let is_allowed = reports.len() < reports.capacity() / 2
            || self.rations.get_mut(origin).is_some_and(|it| it.take(Self::RATION, now));
        self.unannounced |= is_allowed;
        is_allowed && reports.push(report).is_ok()
    }

    /// Once a round, since waking a thread is a system call.
    #[inline]
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.mailbox.control.ring();
        }
    }
}
