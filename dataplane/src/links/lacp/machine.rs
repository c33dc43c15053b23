//! One port's Receive, Mux, Periodic and Transmit machines. They do no I/O and read no clock.

use std::time::{Duration, Instant};

use super::{Rate, Settings, State, Status};
use crate::wire::lacp::{Participant, Pdu, state::*};

/// The timer constants of IEEE 802.1AX §6.4.4.
const FAST_PERIOD: Duration = Duration::from_secs(1);
const SLOW_PERIOD: Duration = Duration::from_secs(30);
const SHORT_TIMEOUT_TIME: Duration = Duration::from_secs(3);
const LONG_TIMEOUT_TIME: Duration = Duration::from_secs(90);
const PORT_PRIORITY: u16 = 0x8000;

/// How long a partner gets to reach sync after us: its Aggregate_Wait_Time, plus one lost LACPDU.
const TIME_TO_JOIN: Duration = Duration::from_secs(4);

/// The states of the Receive machine (§6.4.12).
#[derive(Clone, Copy, PartialEq)]
enum Receive {
    Disabled,
    Expired { until: Instant },
    Defaulted,
    Current { until: Instant },
}

pub(crate) struct Machine {
    settings: Settings,
    receive: Receive,
    partner: Option<Participant>,
    /// Our own identity and state, as the partner's last LACPDU reported them.
    reflection: Participant,
    attracts: bool,
    joining_until: Option<Instant>,
    /// The partner stayed out of sync while we were in sync. Remembering this keeps such a port
    /// from winning an election as a standby, only to lose it again.
    is_refused: bool,
    need_to_transmit: bool,
    /// What we last said of ourselves.
    announced: Option<Participant>,
    /// When we sent the last three LACPDUs, the latest first.
    sent_at: [Option<Instant>; 3],
}

impl Machine {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            receive: Receive::Disabled,
            partner: None,
            reflection: Participant::default(),
            attracts: false,
            joining_until: None,
            is_refused: false,
            need_to_transmit: false,
            announced: None,
            sent_at: [None; 3],
        }
    }

    pub fn receive(&mut self, actor: Participant, partner: Participant, now: Instant) {
        // An LACPDU from our own system ID means a looped or miswired cable.
        if self.receive == Receive::Disabled || actor.system == self.settings.system_id {
            return;
        }
        let timeout = match self.settings.rate {
            Rate::Fast => SHORT_TIMEOUT_TIME,
            Rate::Slow => LONG_TIMEOUT_TIME,
        };
        self.receive = Receive::Current { until: now + timeout };
        (self.partner, self.reflection) = (Some(actor), partner);
        let echoed = ACTIVITY | SHORT_TIMEOUT | AGGREGATION | SYNCHRONIZATION;
        self.need_to_transmit |= !partner.matches(&self.actor(), echoed);
    }

    /// Returns the LACPDU to send, if one is due. With `attracts` false, the port signals
    /// out-of-sync, so that the customer does not use it.
    pub fn advance(&mut self, has_link: bool, attracts: bool, now: Instant) -> Option<Pdu> {
        if !has_link {
            *self = Self { sent_at: self.sent_at, ..Self::new(self.settings) };
            return None;
        }
        self.expire(now);
        if attracts && self.state() == State::Standby {
            self.joining_until = Some(now + TIME_TO_JOIN);
        }
        self.attracts = attracts;
        let partner_is_in_sync = self.partner_is(SYNCHRONIZATION);
        self.joining_until = self.joining_until.filter(|&end| now < end && !partner_is_in_sync);
        let is_overdue = attracts && self.joining_until.is_none();
        self.is_refused =
            self.is_agreed() && !partner_is_in_sync && (self.is_refused || is_overdue);
        self.transmit(now)
    }

    pub fn state(&self) -> State {
        match self.receive {
            Receive::Disabled => State::Down,
            _ if self.partner.is_none() => State::NoPartner,
            Receive::Expired { .. } | Receive::Defaulted => State::Expired,
            _ if !self.is_agreed() || self.is_refused => State::Negotiating,
            _ if !self.attracts => State::Standby,
            _ if self.partner_is(SYNCHRONIZATION | COLLECTING) => State::Bundled,
            _ => State::Joining,
        }
    }

    /// Whether the link is up, and the wait for a partner has run out.
    pub fn is_defaulted(&self) -> bool {
        self.receive == Receive::Defaulted
    }

    pub fn status(&self) -> Status {
        Status { state: self.state(), actor: self.actor(), partner: self.partner }
    }

    fn expire(&mut self, now: Instant) {
        let expired = Receive::Expired { until: now + SHORT_TIMEOUT_TIME };
        match self.receive {
            Receive::Disabled => self.receive = expired,
            Receive::Current { until } if now >= until => self.receive = expired,
            Receive::Expired { until } if now >= until => {
                (self.receive, self.partner) = (Receive::Defaulted, None);
            }
            _ => {}
        }
    }

    /// The partner is there, can aggregate, and knows who we are.
    fn is_agreed(&self) -> bool {
        matches!(self.receive, Receive::Current { .. })
            && self.partner.is_some_and(|partner| partner.is(AGGREGATION))
            && self.reflection.matches(&self.identity(), AGGREGATION)
    }

    fn partner_is(&self, bits: u8) -> bool {
        self.is_agreed() && self.partner.is_some_and(|partner| partner.is(bits))
    }

    fn identity(&self) -> Participant {
        Participant {
            system_priority: self.settings.system_priority.into(),
            system: self.settings.system_id,
            key: self.settings.key.into(),
            port_priority: PORT_PRIORITY.into(),
            port: self.settings.port_number.into(),
            state: ACTIVITY | AGGREGATION,
        }
    }

    /// Returns our state, as the Mux machine sets it (§6.4.15). An aggregator has only this port,
    /// so it need not wait for others.
    fn actor(&self) -> Participant {
        let is_in_sync =
            self.attracts && self.partner.is_some_and(|partner| partner.is(AGGREGATION));
        let bits = [
            (SHORT_TIMEOUT, self.settings.rate == Rate::Fast),
            (SYNCHRONIZATION, is_in_sync),
            (COLLECTING, is_in_sync && self.partner_is(SYNCHRONIZATION)),
            (DISTRIBUTING, is_in_sync && self.partner_is(SYNCHRONIZATION | COLLECTING)),
            (DEFAULTED, self.partner.is_none()),
            (EXPIRED, matches!(self.receive, Receive::Expired { .. })),
        ];
        let mut actor = self.identity();
        actor.state |=
            bits.into_iter().filter_map(|(bit, is_set)| is_set.then_some(bit)).sum::<u8>();
        actor
    }

    /// Sends at each change and in each period, but at most three times a second (§6.4.13,
    /// §6.4.16).
    fn transmit(&mut self, now: Instant) -> Option<Pdu> {
        let (actor, mut partner) = (self.actor(), self.partner.unwrap_or_default());
        if !matches!(self.receive, Receive::Current { .. }) {
            partner.state = partner.state & !SYNCHRONIZATION | SHORT_TIMEOUT;
        }
        let period = if partner.is(SHORT_TIMEOUT) { FAST_PERIOD } else { SLOW_PERIOD };
        let [last, second, third] = self.sent_at;
        let has_passed =
            |time, since: Option<Instant>| since.is_none_or(|since| now >= since + time);
        let is_news = self.announced != Some(actor);
        let is_due = is_news || self.need_to_transmit || has_passed(period, last);
        if !is_due || !has_passed(FAST_PERIOD, third) {
            return None;
        }
        (self.need_to_transmit, self.sent_at) = (false, [Some(now), last, second]);
        self.announced = Some(actor);
        Some(Pdu::Lacp { actor, partner })
    }
}
