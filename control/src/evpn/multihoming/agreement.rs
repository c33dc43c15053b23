//! The agreement by which a PE gives a role up before another takes it, however late routes are.
//!
//! The PEs of a segment exchange statements over the core. Each names its *view*: a digest of all
//! that its elections depend on. Two PEs with the same view elect the same DFs. The rules are:
//!
//! 1. A PE takes a role only when each peer that it hears has acknowledged its statement, and either
//!    has the same view or is not ready for roles.
//! 2. A PE gives a role up when the winner states the same view. Its acknowledgement leaves only
//!    after the workers have the new tables.
//!
//! With a peer that is not heard, the routes and the DF wait timer decide alone.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet},
    mem::{replace, take},
    net::IpAddr,
    time::{Duration, Instant, UNIX_EPOCH},
};

use sidestep_dataplane::{
    tables::PortId,
    wire::statement::{Presence, Statement},
};

use super::peer::Peer;
use crate::{
    config::Segment,
    evpn::{
        context::Context,
        rib::RibKey,
        timers::{Time, Timer},
    },
};

/// The pause between a peer's consent and the use of it. In this time the last frames that the peer
/// has sent cross the customer's network, and are dropped here.
const GUARD: Duration = Duration::from_millis(2);
/// How many PEs are remembered beside those that have an ES route.
const MAX_PEERS: usize = 16;

/// The source of the serials of all our statements.
#[derive(Default)]
pub(super) struct Serials(u64);

impl Serials {
    pub fn new(now: Time) -> Self {
        let run = now.wall.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        Self((run | 1) << 32)
    }

    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(1);
        self.0
    }
}

/// What we state to every peer.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Position {
    pub presence: Presence,
    pub fitness: u8,
    pub view: u32,
}

#[derive(Default)]
pub(super) struct Agreement {
    /// Every PE that has been on the segment, by the next hop of its routes.
    peers: BTreeMap<IpAddr, Peer>,
    position: Position,
    serial: u64,
    /// The serials with which we first stated that we have joined, our present presence, and our
    /// present view.
    joined_serial: u64,
    presence_serial: u64,
    view_serial: u64,
    /// Every peer must acknowledge a new serial before we take any role.
    must_ask_again: bool,
    /// A peer is to show that it lives, by acknowledging a new serial.
    must_restate: bool,
    /// From when we may take roles. `None` while a peer's consent is missing.
    consent_from: Option<Instant>,
}

impl Agreement {
    /// Returns whether the statement has anything new.
    pub fn receive(&mut self, cx: &mut Context, from: IpAddr, statement: Statement) -> bool {
        if !self.peers.contains_key(&from) {
            if self.peers.len() >= MAX_PEERS {
                return false;
            }
            cx.dirty.watched_pes = true;
        }
        self.peers.entry(from).or_default().receive(statement, self.serial, cx.now())
    }

    /// Brings the peers up to date with BFD and the routes. It is the first step for a segment.
    pub fn follow(&mut self, cx: &mut Context, segment: &Segment) {
        let routes = cx.rib.routes(RibKey::Segment(segment.esi));
        let present: BTreeSet<_> = routes.map(|route| route.next_hop).collect();
        for &address in &present {
            cx.dirty.watched_pes |= !self.peers.contains_key(&address);
            self.peers.entry(address).or_default();
        }
        for (address, peer) in &mut self.peers {
            let mut routes = cx.rib.entries(RibKey::Segment(segment.esi));
            let is_lost =
                routes.any(|(nlri, route)| route.next_hop == *address && cx.rib.is_lost(nlri));
            peer.follow_loss(cx, is_lost);
            self.must_restate |= peer.follow(cx, *address, present.contains(address));
            self.must_ask_again |= peer.is_newly_heard;
        }
        if self.peers.len() >= MAX_PEERS {
            self.peers.retain(|pe, peer| present.contains(pe) || peer.statement.is_some());
            cx.dirty.watched_pes = true;
        }
    }

    pub fn ask_again(&mut self) {
        self.must_ask_again = true;
    }

    /// Takes our new position, and decides whether we may take roles. `members` has the next hops
    /// of the other members.
    pub fn update(
        &mut self,
        cx: &mut Context,
        port: PortId,
        position: Position,
        members: &[IpAddr],
        serials: &mut Serials,
    ) {
        let (before, is_anew) =
            (replace(&mut self.position, position), take(&mut self.must_ask_again));
        let mut has_changed =
            take(&mut self.must_restate) || is_anew || before != position || self.serial == 0;
        for (address, peer) in &mut self.peers {
            let is_seen = members.contains(address);
            has_changed |= replace(&mut peer.is_seen, is_seen) != is_seen;
        }
        if has_changed {
            self.serial = serials.next();
            self.peers.values_mut().for_each(Peer::send_soon);
        }
        if is_anew || before.presence == Presence::Absent {
            self.joined_serial = self.serial;
        }
        let has_new_presence = is_anew || before.presence != position.presence;
        if has_new_presence {
            self.presence_serial = self.serial;
        }
        if has_new_presence || before.view != position.view {
            (self.view_serial, self.consent_from) = (self.serial, None);
        }

        let now = cx.now();
        let is_resuming = cx.timers.is_running(Timer::Resume(port)) && !self.hears_all();
        let has_consent = !is_resuming && self.peers.values().all(|peer| self.has_consent_of(peer));
        let guard = if self.heard().next().is_some() { GUARD } else { Duration::ZERO };
        self.consent_from = has_consent.then(|| self.consent_from.unwrap_or(now + guard));

        let deadlines = self.peers.values().filter_map(|peer| peer.next_deadline(now));
        let next = deadlines.chain(self.consent_from.filter(|&from| from > now)).min();
        cx.timers.set(Timer::Agreement(port), next);
    }

    fn has_consent_of(&self, peer: &Peer) -> bool {
        match peer.statement {
            Some(Statement { presence: Presence::Ready, view, .. }) => {
                view == self.position.view && peer.acknowledged >= self.view_serial
            }
            // It knows that we have joined, so it will ask us if it returns. That saves a round trip
            // when its link has just failed.
            Some(Statement { presence: Presence::Absent, .. }) => {
                peer.acknowledged >= self.joined_serial
            }
            // It knows that we are ready, so it will ask us before it takes a role.
            Some(_) => peer.acknowledged >= self.presence_serial,
            None => !(peer.is_seen && peer.is_doubted()),
        }
    }

    /// Returns whether every other PE on the segment knows that we have joined. `otherwise` is the
    /// answer for one that is not heard.
    pub fn is_join_known(&self, otherwise: bool) -> bool {
        self.peers.values().all(|peer| match peer.statement {
            Some(_) => peer.acknowledged >= self.joined_serial,
            None => otherwise || !peer.is_seen,
        })
    }

    pub fn may_take_roles(&self, now: Instant) -> bool {
        self.consent_from.is_some_and(|from| now >= from)
    }

    /// Returns a peer whose consent is missing.
    pub fn awaited(&self) -> Option<IpAddr> {
        self.peers.iter().find(|(_, peer)| !self.has_consent_of(peer)).map(|(&address, _)| address)
    }

    /// Returns whether this peer is heard, and would not yet take a role that our view gives it.
    pub fn is_behind(&self, peer: IpAddr) -> bool {
        self.statement_of(peer).is_some_and(|statement| statement.view != self.position.view)
    }

    /// Returns the peers that have just been heard, and hold roles.
    pub fn take_new_holders(&mut self) -> Vec<IpAddr> {
        let holder = |(&address, peer): (&IpAddr, &mut Peer)| {
            let statement = peer.statement.filter(|_| take(&mut peer.is_newly_heard))?;
            statement.holds_roles.then_some(address)
        };
        self.peers.iter_mut().filter_map(holder).collect()
    }

    pub fn has_given_up_on(&self, peer: IpAddr, now: Instant) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.is_given_up(now))
    }

    pub fn statement_of(&self, peer: IpAddr) -> Option<&Statement> {
        self.peers.get(&peer)?.statement.as_ref()
    }

    pub fn heard(&self) -> impl Iterator<Item = (IpAddr, &Statement)> {
        self.peers.iter().filter_map(|(&address, peer)| Some((address, peer.statement.as_ref()?)))
    }

    pub fn ready(&self) -> impl Iterator<Item = (IpAddr, &Statement)> {
        self.heard().filter(|(_, statement)| statement.presence == Presence::Ready)
    }

    /// Returns whether some peer is heard, and every other member is.
    pub fn hears_all(&self) -> bool {
        self.heard().next().is_some()
            && self.peers.values().all(|peer| peer.statement.is_some() || !peer.is_seen)
    }

    pub fn peers(&self) -> impl Iterator<Item = IpAddr> {
        self.peers.keys().copied()
    }

    pub fn has_missing_peer(&self, cx: &Context) -> bool {
        self.peers.iter().any(|(&address, peer)| peer.is_missing(cx, address))
    }

    /// Returns whether a PE that has been on the segment is running, and could return unannounced.
    pub fn has_unheard_peer(&self, cx: &Context) -> bool {
        let is_running = |pe| cx.rib.has_routes_of(pe) && !cx.rib.is_dead(pe);
        self.peers.iter().any(|(&address, peer)| peer.statement.is_none() && is_running(address))
    }

    /// Queues the statements that are due. It is the last step, after the circuits have settled.
    pub fn send(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        holds_roles: impl FnOnce() -> bool,
    ) {
        let (now, holds_roles) = (cx.now(), LazyCell::new(holds_roles));
        for (&address, peer) in &mut self.peers {
            if peer.take_due(self.serial, now) {
                let mut statement = Statement::default();
                statement.esi = segment.esi.0;
                statement.presence = self.position.presence;
                statement.sees_you = peer.is_seen;
                statement.holds_roles = *holds_roles;
                statement.fitness = self.position.fitness;
                statement.view = self.position.view;
                statement.serial = self.serial;
                statement.acknowledged = peer.statement.map_or(0, |theirs| theirs.serial);
                statement.wants_answer = peer.acknowledged != self.serial;
                cx.statements.push((address, statement));
            }
        }
        let retries = self.peers.values().filter_map(|peer| peer.next_retry(self.serial, now));
        cx.timers.set(Timer::Restate(segment.port), retries.min());
    }
}
