//! What we know of one other PE of a segment, from its statements and from BFD.

use std::{
    mem::replace,
    net::IpAddr,
    time::{Duration, Instant},
};

use sidestep_dataplane::{
    links::bfd::Liveness,
    wire::statement::{Presence, Statement},
};

use crate::evpn::context::Context;

/// How long a statement counts while BFD is not up. After that, the path works one way at best.
const WITHOUT_BFD: Duration = Duration::from_secs(2);
/// A peer whose ES route is withdrawn without a statement has most likely ended, or lost its core
/// link. It gets this long to say otherwise, which spares the customer BFD's whole detection time.
const TIME_TO_OBJECT: Duration = Duration::from_millis(20);
/// For this long after a peer has stated that it is absent, a withdrawal of its ES route may be
/// only BGP's late report of that.
const SLOWEST_BGP: Duration = Duration::from_secs(10);
/// The two ends of a broken path notice it at different times.
const DOUBT: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// How many statements a PE gets that has never sent one. It may be another vendor's router.
const MAX_UNANSWERED: u32 = 8;

#[derive(Default)]
pub(super) struct Peer {
    /// Its latest statement. While there is one, the peer is *heard*, and we need its consent.
    pub statement: Option<Statement>,
    /// The latest of our serials that it has acknowledged.
    pub acknowledged: u64,
    /// We have its ES route.
    pub is_seen: bool,
    /// It has been heard for the first time, or again, and nothing has acted on that yet.
    pub is_newly_heard: bool,
    has_stated: bool,
    /// It was on the segment when we last knew.
    was_present: bool,
    had_es_route: bool,
    expects_withdrawal_until: Option<Instant>,
    liveness: Liveness,
    /// Its statements are ignored until BFD comes up.
    is_one_way: bool,
    heard_until: Option<Instant>,
    must_object_by: Option<Instant>,
    doubted_until: Option<Instant>,
    /// While its ES route is lost, when we stop counting it as a member.
    given_up_from: Option<Instant>,
    owes_answer: bool,
    tries: u32,
    next_try: Option<Instant>,
}

impl Peer {
    /// Returns whether the statement has anything new.
    pub fn receive(&mut self, statement: Statement, own_serial: u64, now: Instant) -> bool {
        let is_same_run = |a: u64, b: u64| a >> 32 == b >> 32;
        let is_overtaken = self.statement.is_some_and(|known| {
            is_same_run(known.serial, statement.serial) && statement.serial < known.serial
        });
        if self.is_one_way || is_overtaken {
            return false;
        }
        let before = (self.statement.map(|known| known.serial), self.acknowledged);
        if self.statement.replace(statement).is_none() {
            (self.is_newly_heard, self.doubted_until) = (true, None);
            self.heard_until = (self.liveness != Liveness::Up).then(|| now + WITHOUT_BFD);
        }
        if is_same_run(statement.acknowledged, own_serial) {
            self.acknowledged = self.acknowledged.max(statement.acknowledged);
        }
        if self.acknowledged == own_serial {
            self.must_object_by = None;
        }
        self.has_stated = true;
        self.owes_answer |= statement.wants_answer;
        before != (Some(statement.serial), self.acknowledged)
    }

    /// Takes what BFD and the routes now say. Returns true if the peer must be asked anew.
    pub fn follow(&mut self, cx: &Context, address: IpAddr, has_es_route: bool) -> bool {
        let (now, liveness) = (cx.now(), cx.rib.liveness(address));
        match (replace(&mut self.liveness, liveness) != liveness).then_some(liveness) {
            Some(Liveness::Up) => {
                (self.is_one_way, self.heard_until) = (false, None);
                self.send_soon();
            }
            Some(Liveness::Silent) => self.stop_hearing(now),
            Some(Liveness::Unsure | Liveness::Unknown) if self.statement.is_some() => {
                self.heard_until = Some(now + WITHOUT_BFD);
            }
            _ => {}
        }
        let has_passed = |time: Option<Instant>| time.is_some_and(|time| now >= time);
        self.is_one_way |= has_passed(self.heard_until);
        if has_passed(self.heard_until) || has_passed(self.must_object_by) {
            self.stop_hearing(now);
        }
        self.doubted_until = self.doubted_until.filter(|&until| now < until);
        self.was_present = match self.statement {
            Some(statement) => statement.presence != Presence::Absent,
            None => self.was_present || has_es_route,
        };

        let is_withdrawn = replace(&mut self.had_es_route, has_es_route) && !has_es_route;
        if has_es_route && self.statement.is_some() && !self.was_present {
            self.expects_withdrawal_until = Some(now + SLOWEST_BGP);
        }
        let is_surprise =
            is_withdrawn && self.expects_withdrawal_until.take().is_none_or(|until| now > until);
        let must_object = is_surprise && self.statement.is_some() && self.was_present;
        if must_object {
            self.must_object_by = Some(now + TIME_TO_OBJECT);
        }
        must_object
    }

    /// A peer that runs BFD but sends no statements cannot tell us that it has left the segment, as it
    /// will have if it has lost BGP for good. So its lost ES route counts for only `stale_time`.
    pub fn follow_loss(&mut self, cx: &Context, is_es_route_lost: bool) {
        let from = self.given_up_from.unwrap_or(cx.now() + cx.evpn.stale_time);
        self.given_up_from = (is_es_route_lost && !self.has_stated).then_some(from);
    }

    pub fn is_given_up(&self, now: Instant) -> bool {
        self.given_up_from.is_some_and(|from| now >= from)
    }

    fn stop_hearing(&mut self, now: Instant) {
        if self.statement.take().is_some() {
            self.doubted_until = Some(now + DOUBT);
        }
        (self.acknowledged, self.heard_until, self.must_object_by) = (0, None, None);
        self.is_newly_heard = false;
    }

    /// Returns whether we have only just stopped hearing it, so that it may still count on our word.
    pub fn is_doubted(&self) -> bool {
        self.doubted_until.is_some()
    }

    /// Returns whether it has vanished without leaving the segment. It may be dead, or it may be
    /// forwarding where we cannot see it.
    pub fn is_missing(&self, cx: &Context, address: IpAddr) -> bool {
        let is_gone = !cx.rib.has_routes_of(address) || cx.rib.is_dead(address);
        self.was_present && self.statement.is_none() && is_gone
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let all = [self.heard_until, self.must_object_by, self.doubted_until, self.given_up_from];
        all.into_iter().flatten().filter(|&deadline| deadline > now).min()
    }

    pub fn send_soon(&mut self) {
        (self.tries, self.next_try) = (0, None);
    }

    /// Returns whether a statement is to be sent to it now, and notes that one is.
    pub fn take_due(&mut self, own_serial: u64, now: Instant) -> bool {
        let is_retry = self.next_retry(own_serial, now).is_some_and(|due| now >= due);
        if is_retry {
            let pause = FIRST_RETRY.saturating_mul(1 << self.tries.min(16));
            self.next_try = Some(now + pause.min(LAST_RETRY));
            self.tries = self.tries.saturating_add(1);
        }
        std::mem::take(&mut self.owes_answer) || is_retry
    }

    /// A peer that has once been heard is asked for ever, so that the two find each other again even
    /// without BGP.
    pub fn next_retry(&self, own_serial: u64, now: Instant) -> Option<Instant> {
        let is_worth_it = self.has_stated || self.tries < MAX_UNANSWERED;
        (self.acknowledged != own_serial && is_worth_it).then(|| self.next_try.unwrap_or(now))
    }
}
