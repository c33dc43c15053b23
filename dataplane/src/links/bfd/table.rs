//! All of a PE's BFD sessions. It does no I/O and reads no clock.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Board, Liveness, Path, Remote, Request, Session, Status};
use crate::{
    channel::liveness::Hop,
    wire::{
        bfd::{Control, MULTIHOP_PORT, SINGLE_HOP_PORT, State},
        udp::{self, Frame},
    },
};

/// How long a session that the other end has reset may take to come up again, before that counts
/// as a failure. The other end resets it whenever one of the two has stood still.
const TIME_TO_RECOVER: Duration = Duration::from_millis(50);
/// With this many sessions, no further PE gets one unless the control thread asks for it.
const MAX_SESSIONS: usize = 4096;

struct Entry {
    request: Request,
    session: Session,
    discriminator: u32,
    turn: u8,
    status: Status,
    recovers_until: Option<Instant>,
}

#[derive(Default)]
pub(in crate::links) struct Table {
    entries: BTreeMap<Remote, Entry>,
    last_discriminator: u32,
    /// Nothing is due before this time. `None` if something is due now.
    idle_until: Option<Instant>,
    has_news: bool,
}

impl Table {
    pub fn receive(&mut self, remote: Remote, packet: Control, now: Instant) {
        self.admit(remote);
        let is_silent = |entry: &Entry| entry.session.remote().is_none();
        if self.entries.get(&remote).is_some_and(is_silent) {
            // If no PE at all was heard, it is we who were cut off. The others get time to answer
            // too, or we would rejoin our segments in the belief that the peers are dead.
            let mut pes = self.entries.values().filter(|entry| entry.is_pe());
            if pes.all(is_silent) && matches!(remote, Remote::Pe(_)) {
                self.forgive(now);
            }
        }
        if let Some(entry) = self.entries.get_mut(&remote) {
            entry.session.receive(packet, now);
            self.idle_until = None;
        }
    }

    /// A PE may have our routes while we have none of its. It would take our silence for a failure,
    /// so it gets a passive session (RFC 9468). The control thread then finds the way to it.
    fn admit(&mut self, remote: Remote) {
        let is_new = matches!(remote, Remote::Pe(_)) && !self.entries.contains_key(&remote);
        let any = self.entries.values().next().map(|entry| entry.request);
        if let Some(any) = any.filter(|_| is_new && self.entries.len() < MAX_SESSIONS) {
            let request = Request { remote, path: Path::Unresolved, is_passive: true, ..any };
            let entry = Entry::new(request, self.new_discriminator());
            self.entries.insert(remote, entry);
        }
    }

    pub fn refused(&mut self, remote: Remote) {
        self.entries.entry(remote).and_modify(|entry| entry.session.refused());
        self.idle_until = None;
    }

    /// Returns whether a pause of our own is long enough to explain a missing packet.
    pub fn is_long_pause(&self, pause: Duration) -> bool {
        self.entries.values().next().is_some_and(|any| pause > any.request.timing.interval / 2)
    }

    /// Gives every other end a whole detection time from now, because we could not have heard it.
    pub fn forgive(&mut self, now: Instant) {
        for entry in self.entries.values_mut() {
            entry.session.forgive(now);
            entry.recovers_until = entry.recovers_until.and(Some(now + TIME_TO_RECOVER));
        }
        self.idle_until = None;
    }

    /// Runs the timers, and sends what is due. Returns true if the board has new statuses.
    pub fn advance(
        &mut self,
        board: &Board,
        now: Instant,
        mut send: impl FnMut(Hop, Frame),
    ) -> bool {
        if let Some(requests) = board.take_requests() {
            self.adopt(requests);
        }
        if self.idle_until.is_none_or(|until| now >= until) {
            let mut next = now + Duration::from_secs(1);
            for entry in self.entries.values_mut() {
                while let Some(packet) = entry.session.advance(now) {
                    entry.transmit(packet, &mut send);
                }
                self.has_news |= entry.update_status(now);
                let timers = [entry.session.next_timer(now), entry.recovers_until];
                next = timers.into_iter().flatten().fold(next, Instant::min);
            }
            self.idle_until = Some(next);
        }
        let statuses = self.entries.values().map(|entry| entry.status);
        let is_published = self.has_news && board.publish(statuses);
        self.has_news &= !is_published;
        is_published
    }

    /// Returns the time by which `advance` must be called again.
    pub fn next_timer(&self) -> Option<Instant> {
        self.idle_until
    }

    fn adopt(&mut self, requests: Vec<Request>) {
        let mut before = std::mem::take(&mut self.entries);
        let has_moved =
            |new: &Request| before.get(&new.remote).is_some_and(|old| old.request != *new);
        // A next hop may have been resolved, and every session depends on those.
        if requests.iter().any(has_moved) {
            before.values_mut().for_each(|entry| entry.session.hurry());
        }
        for request in requests {
            let entry = match before.remove(&request.remote) {
                Some(known) => Entry { request, ..known },
                None => Entry::new(request, self.new_discriminator()),
            };
            self.entries.insert(request.remote, entry);
        }
        (self.idle_until, self.has_news) = (None, true);
    }

    /// They start at a random number, so that no packet for an earlier run fits a new session.
    fn new_discriminator(&mut self) -> u32 {
        self.last_discriminator = match self.last_discriminator {
            0 | u32::MAX => fastrand::u32(1..1 << 31),
            last => last + 1,
        };
        self.last_discriminator
    }
}

impl Entry {
    fn new(request: Request, discriminator: u32) -> Self {
        let session = Session::new(request.timing, discriminator);
        let status = Status {
            remote: request.remote,
            state: session.state(),
            liveness: session.liveness(),
            flaps: 0,
            remote_discriminator: None,
            interval: session.transmit_interval(),
            detection_time: None,
        };
        Self { request, session, discriminator, turn: 0, status, recovers_until: None }
    }

    fn is_pe(&self) -> bool {
        matches!(self.request.remote, Remote::Pe(_))
    }

    fn transmit(&mut self, packet: Control, send: &mut impl FnMut(Hop, Frame)) {
        self.turn = self.turn.wrapping_add(1);
        let (hop, to) = match (self.request.remote, self.request.path) {
            _ if self.request.is_passive && self.session.remote().is_none() => return,
            (Remote::Pe(address), Path::Routed(route)) => {
                (Hop::Route { route, turn: self.turn }, (address, MULTIHOP_PORT))
            }
            (Remote::NextHop(port, address), Path::Direct(mac)) => {
                (Hop::Neighbor(port, mac), (address, SINGLE_HOP_PORT))
            }
            _ => return,
        };
        // Each session has a source port of its own, from 49152 up (RFC 5881 §4).
        let from = (self.request.source, 0xc000 | self.discriminator as u16);
        send(hop, udp::frame(from, to, &packet.to_bytes()));
    }

    /// Returns whether the status has changed.
    fn update_status(&mut self, now: Instant) -> bool {
        let (before, state) = (self.status, self.session.state());
        let has_gone_down = before.state == State::Up && state != State::Up;
        let liveness = self.session.liveness();
        let recovers_until = self.recovers_until.or(has_gone_down.then(|| now + TIME_TO_RECOVER));
        self.recovers_until =
            recovers_until.filter(|&until| liveness == Liveness::Unsure && now < until);
        self.status = Status {
            remote: before.remote,
            state,
            liveness: self.recovers_until.map_or(liveness, |_| Liveness::Up),
            flaps: before.flaps + u64::from(has_gone_down),
            remote_discriminator: (self.session.remote().filter(|_| state == State::Up))
                .map(|remote| remote.my_discriminator)
                .or(before.remote_discriminator),
            interval: self.session.transmit_interval(),
            detection_time: self.session.detection_time(),
        };
        self.status != before
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;
    use crate::{links::bfd::Timing, tables::RouteId, wire::ipv6::Outer};

    fn address(pe: usize) -> Ipv6Addr {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, pe as u16)
    }

    /// Three PEs, each with a session to the other two.
    struct Mesh {
        tables: [(Table, Board); 3],
        now: Instant,
        /// Each change of liveness: who saw it, of whom, and what.
        seen: Vec<(usize, usize, Liveness)>,
        last: BTreeMap<(usize, usize), Liveness>,
    }

    impl Mesh {
        fn up() -> Self {
            let (tables, seen, last) = Default::default();
            let mut mesh = Self { tables, now: Instant::now(), seen, last };
            for (pe, (_, board)) in mesh.tables.iter().enumerate() {
                let request = |other| Request {
                    remote: Remote::Pe(address(other)),
                    source: address(pe),
                    timing: Timing::default(),
                    path: Path::Routed(RouteId(0)),
                    is_passive: false,
                };
                board.request((0..3).filter(|&other| other != pe).map(request).collect());
            }
            mesh.run(2000, &[0, 1, 2], |_, _| true);
            assert_eq!(mesh.last.values().filter(|&&last| last == Liveness::Up).count(), 6);
            mesh.seen.clear();
            mesh
        }

        fn run(&mut self, milliseconds: u32, running: &[usize], passes: fn(usize, usize) -> bool) {
            for _ in 0..milliseconds {
                self.now += Duration::from_millis(1);
                for &pe in running {
                    let (mut sent, (table, board)) = (Vec::new(), &mut self.tables[pe]);
                    table.advance(board, self.now, |_, frame| sent.push(frame));
                    for status in board.take_statuses().into_iter().flatten() {
                        let Remote::Pe(of) = status.remote else { continue };
                        let of = of.segments()[7].into();
                        if self.last.insert((pe, of), status.liveness) != Some(status.liveness) {
                            self.seen.push((pe, of, status.liveness));
                        }
                    }
                    for frame in sent {
                        let (outer, datagram) = Outer::parse(&frame).unwrap();
                        let packet =
                            Control::parse(udp::payload(&outer.envelope(), datagram).unwrap());
                        let to = outer.destination[15].into();
                        if running.contains(&to) && passes(pe, to) {
                            let from = Remote::Pe(outer.source());
                            self.tables[to].0.receive(from, packet.unwrap(), self.now);
                        }
                    }
                }
            }
        }

        fn seen_by(&self, pe: usize) -> Vec<(usize, Liveness)> {
            self.seen.iter().filter(|seen| seen.0 == pe).map(|seen| (seen.1, seen.2)).collect()
        }
    }

    #[test]
    fn a_pe_that_has_stood_still_is_found_silent_and_blames_nobody() {
        let mut mesh = Mesh::up();
        mesh.run(300, &[1, 2], |_, _| true);
        assert_eq!(mesh.seen_by(1), [(0, Liveness::Silent)]);
        mesh.run(3700, &[1, 2], |_, _| true);
        mesh.tables[0].0.forgive(mesh.now);
        mesh.run(10, &[0, 1, 2], |_, _| true);
        assert!(mesh.last.values().all(|&last| last == Liveness::Up));
        mesh.run(1000, &[0, 1, 2], |_, _| true);
        assert_eq!(mesh.seen_by(0), []);
    }

    #[test]
    fn a_pe_whose_packets_are_lost_learns_so_from_the_others() {
        let mut mesh = Mesh::up();
        mesh.run(360, &[0, 1, 2], |from, _| from != 0);
        assert_eq!([mesh.last[&(0, 1)], mesh.last[&(1, 0)]], [Liveness::Unsure, Liveness::Silent]);
    }

    #[test]
    fn a_pe_that_refuses_bfd_after_its_silence_has_not_failed() {
        let mut mesh = Mesh::up();
        for (running, expected) in [(&[0, 1][..], Liveness::Up), (&[0], Liveness::Unknown)] {
            mesh.run(400, running, |_, _| true);
            mesh.tables[0].0.refused(Remote::Pe(address(1)));
            mesh.run(1, running, |_, _| true);
            assert_eq!(mesh.last[&(0, 1)], expected);
        }
    }

    #[test]
    fn a_pe_that_was_cut_off_takes_nobody_for_dead_once_it_hears_anybody() {
        let mut mesh = Mesh::up();
        mesh.run(2000, &[0, 1, 2], |from, to| from != 0 && to != 0);
        while mesh.last[&(0, 2)] == Liveness::Silent {
            mesh.run(1, &[0, 2], |_, _| true);
        }
        assert_eq!(mesh.last[&(0, 1)], Liveness::Unsure);
        mesh.run(310, &[0, 2], |_, _| true);
        assert_eq!(mesh.last[&(0, 1)], Liveness::Silent);
    }
}
