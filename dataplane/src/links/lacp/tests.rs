use std::time::{Duration, Instant};

use super::*;
use crate::wire::{
    Mac,
    lacp::{Pdu, state::*},
};

const ALONE: u8 = ACTIVITY | SHORT_TIMEOUT | AGGREGATION;
const BUNDLED: u8 = ALONE | SYNCHRONIZATION | COLLECTING | DISTRIBUTING;
const OUR_SYSTEM: Mac = Mac([2, 0, 0, 0, 0, 1]);

/// A port on a simulated clock, and a partner that says what it is told to.
struct Bench {
    machine: Machine,
    now: Instant,
    has_link: bool,
    attracts: bool,
    partner: Participant,
    sent: Vec<Participant>,
}

impl Bench {
    fn new(rate: Rate, attracts: bool) -> Self {
        let settings =
            Settings { system_id: OUR_SYSTEM, system_priority: 1, key: 2, port_number: 3, rate };
        let partner = Participant { system: Mac([2, 0, 0, 0, 0, 2]), ..Participant::default() };
        let (machine, now) = (Machine::new(settings), Instant::now());
        let mut this = Self { machine, now, has_link: true, attracts, partner, sent: Vec::new() };
        assert_eq!(this.wait(1), State::NoPartner);
        this
    }

    fn wait(&mut self, milliseconds: u32) -> State {
        for _ in 0..milliseconds {
            self.now += Duration::from_millis(1);
            let pdu = self.machine.advance(self.has_link, self.attracts, self.now);
            if let Some(Pdu::Lacp { actor, .. }) = pdu {
                self.sent.push(actor);
            }
        }
        self.machine.state()
    }

    fn say(&mut self, state: u8) -> State {
        self.machine.receive(Participant { state, ..self.partner }, self.last(), self.now);
        self.wait(1)
    }

    /// Once a second.
    fn keep_saying(&mut self, state: u8, seconds: usize) -> Vec<State> {
        (0..seconds).map(|_| (self.say(state), self.wait(999)).1).collect()
    }

    fn last(&self) -> Participant {
        *self.sent.last().unwrap()
    }
}

#[test]
fn a_port_is_up_only_while_its_partner_collects() {
    let mut port = Bench::new(Rate::Fast, true);
    assert_eq!(port.last().state, ALONE | DEFAULTED | EXPIRED);
    for (partner, state, ours) in [
        (ALONE, State::Negotiating, ALONE | SYNCHRONIZATION),
        (ALONE | SYNCHRONIZATION, State::Joining, BUNDLED & !DISTRIBUTING),
        (BUNDLED, State::Bundled, BUNDLED),
        (ALONE, State::Negotiating, ALONE | SYNCHRONIZATION),
        (BUNDLED & !AGGREGATION, State::Negotiating, ALONE),
    ] {
        assert_eq!((port.say(partner), port.last().state), (state, ours));
        port.wait(900);
    }
}

#[test]
fn a_silent_partner_expires_after_three_periods_and_is_then_forgotten() {
    for (rate, timeout) in [(Rate::Fast, 3000), (Rate::Slow, 90_000)] {
        let mut port = Bench::new(rate, true);
        port.say(BUNDLED);
        assert_eq!(port.last().is(SHORT_TIMEOUT), rate == Rate::Fast);
        assert_eq!([port.wait(timeout - 2), port.wait(1)], [State::Bundled, State::Expired]);
        assert_eq!([port.wait(2999), port.wait(1)], [State::Expired, State::NoPartner]);
        assert_eq!(port.say(BUNDLED), State::Bundled);
    }
}

#[test]
fn lacpdus_go_at_the_rate_that_the_partner_asks_for() {
    for (partner, expected) in [(BUNDLED, 60), (BUNDLED & !SHORT_TIMEOUT, 2)] {
        let mut port = Bench::new(Rate::Fast, true);
        port.keep_saying(partner, 5);
        let before = port.sent.len();
        port.keep_saying(partner, 60);
        assert_eq!(port.sent.len() - before, expected);
    }
}

#[test]
fn a_restless_partner_gets_three_lacpdus_a_second() {
    let mut port = Bench::new(Rate::Fast, true);
    for state in [ALONE, BUNDLED].repeat(999) {
        port.say(state);
    }
    assert_eq!(port.sent.len(), 6);
}

#[test]
fn a_partner_that_talks_of_another_port_or_is_ourselves_bundles_nothing() {
    let mut port = Bench::new(Rate::Fast, true);
    let partner = Participant { state: BUNDLED, ..port.partner };
    port.machine.receive(Participant { system: OUR_SYSTEM, ..partner }, port.last(), port.now);
    assert_eq!(port.wait(1), State::NoPartner);
    port.machine.receive(partner, Participant { port: 4.into(), ..port.last() }, port.now);
    assert_eq!(port.wait(1), State::Negotiating);
}

#[test]
fn a_link_that_returns_negotiates_anew() {
    let mut port = Bench::new(Rate::Slow, true);
    port.say(BUNDLED);
    port.has_link = false;
    assert_eq!([port.wait(1), port.say(BUNDLED)], [State::Down; 2]);
    port.has_link = true;
    assert_eq!(port.wait(1), State::NoPartner);
}

#[test]
fn a_standby_is_out_of_sync_and_stays_attached_while_it_takes_over() {
    for partner in [ALONE, ALONE | SYNCHRONIZATION] {
        let mut port = Bench::new(Rate::Fast, false);
        assert_eq!(port.keep_saying(partner, 9), [State::Standby; 9]);
        assert_eq!(port.last().state, ALONE);
        port.attracts = true;
        assert_eq!(port.keep_saying(partner, 3), [State::Joining; 3]);
        assert_eq!(port.say(BUNDLED), State::Bundled);
    }
}

#[test]
fn a_port_that_its_partner_refused_is_no_standby_until_the_partner_relents() {
    let mut port = Bench::new(Rate::Fast, false);
    port.say(ALONE);
    port.attracts = true;
    assert_eq!(port.keep_saying(ALONE, 5)[3..], [State::Joining, State::Negotiating]);
    port.attracts = false;
    assert_eq!(port.keep_saying(ALONE, 9), [State::Negotiating; 9]);
    assert_eq!(port.say(ALONE | SYNCHRONIZATION), State::Standby);
}
