//! The PEs, the route server between them, and the core.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use sidestep_dataplane::{tables::PortId, wire::Mac};

use super::{
    border::Border,
    memory::Pool,
    ms,
    node::{CORE, Node, Spec},
};
use crate::{
    bgp::{
        route::{Nlri, Update},
        session::{Batch, SessionEvent},
    },
    encap::{mpls, vxlan},
    event::Event,
    evpn::Time,
};

/// Where a frame came out, as PE and port.
pub type Exit = (u8, PortId);

#[derive(Debug, Default)]
pub struct Journey {
    pub exits: Vec<Exit>,
    pub frames: Vec<Vec<u8>>,
    pub reroutes: usize,
}

pub struct Network {
    pub spec: Spec,
    pub nodes: BTreeMap<u8, Node>,
    pub now: Time,
    pub random: fastrand::Rng,
    /// The longest that a route is under way. At zero, routes keep their order.
    pub max_delay: Duration,
    /// Nothing is delivered while it is set.
    pub is_frozen: bool,
    pub pool: Pool,
    /// If there is one, every route and frame passes it.
    pub border: Option<Border>,
    under_way: BTreeMap<(Instant, usize), (u8, SessionEvent)>,
    sent: usize,
    /// Two updates of one route never overtake each other.
    last_arrival: BTreeMap<(u8, Nlri), Instant>,
}

impl Network {
    /// Returns once it has converged.
    pub fn start(spec: Spec) -> Self {
        let mut network = Self::new(spec, 0, Duration::ZERO);
        network.converge();
        network
    }

    pub fn new(spec: Spec, seed: u64, max_delay: Duration) -> Self {
        Self::empty(spec, seed, max_delay).with_pes()
    }

    pub fn with_pes(mut self) -> Self {
        for pe in 1..=self.spec.pes {
            self.nodes.insert(pe, Node::new(&self.spec, pe, &self.pool, self.now));
            self.reconnect(pe);
        }
        self
    }

    /// No PE runs yet.
    pub fn empty(spec: Spec, seed: u64, max_delay: Duration) -> Self {
        Self {
            nodes: BTreeMap::new(),
            now: Time::now(),
            random: fastrand::Rng::with_seed(seed),
            max_delay,
            is_frozen: false,
            pool: Pool::new(),
            border: None,
            under_way: BTreeMap::new(),
            sent: 0,
            last_arrival: BTreeMap::new(),
            spec,
        }
    }

    pub fn pe(&mut self, pe: u8) -> &mut Node {
        self.nodes.get_mut(&pe).unwrap()
    }

    pub fn handle_session(&mut self, pe: u8, event: SessionEvent) {
        let now = self.now;
        self.pe(pe).engine.handle_session(event, now);
    }

    pub fn tell(&mut self, pe: u8, event: Event) {
        let now = self.now;
        self.pe(pe).engine.handle(event, now);
        self.run(Duration::ZERO);
    }

    /// What was under way is lost, and the whole table comes again.
    pub fn reconnect(&mut self, pe: u8) {
        self.run(Duration::ZERO);
        self.under_way
            .retain(|_, (to, event)| *to != pe || !matches!(event, SessionEvent::Routes(_)));
        let table: Vec<_> = self.nodes.values().flat_map(Node::own_routes).collect();
        let mut table: Vec<_> = table.into_iter().map(|route| self.as_seen_by(pe, route)).collect();
        self.random.shuffle(&mut table);
        for event in [
            SessionEvent::Lost(String::new()),
            SessionEvent::Connected,
            SessionEvent::Routes(table),
            SessionEvent::Synced,
        ] {
            self.handle_session(pe, event);
        }
    }

    /// The route server withdraws a dead PE's routes.
    pub fn kill(&mut self, pe: u8) {
        let routes = self.nodes.remove(&pe).unwrap().own_routes();
        self.under_way.retain(|_, (to, _)| *to != pe);
        routes.into_iter().for_each(|(nlri, _)| self.spread((nlri, None)));
    }

    /// Takes up the spec as it is now, and returns the routes that this sends.
    pub fn reloaded(&mut self, pe: u8) -> Vec<Nlri> {
        let (spec, now) = (self.spec.clone(), self.now);
        self.run(Duration::ZERO);
        self.pe(pe).reload(&spec, pe);
        let Some(batch) = self.pe(pe).settle(now) else { return Vec::new() };
        let sent = batch.updates.iter().map(|update| update.0).collect();
        self.dispatch(pe, batch);
        sent
    }

    pub fn set_link(&mut self, pe: u8, port: PortId, up: bool) {
        self.pe(pe).set_carrier(port, up);
        self.tell(pe, Event::Link { port, up });
    }

    pub fn shut(&mut self, pe: u8, port: PortId, vlan: u16, shut: bool) {
        let circuit = self.pe(pe).circuit(port, vlan).id;
        self.tell(pe, Event::Shut { circuit, shut });
    }

    /// Outlasts every timer but those of ageing and freezing.
    pub fn converge(&mut self) {
        self.run(ms(70_000));
    }

    pub fn run(&mut self, length: Duration) {
        let end = self.now.monotonic + length;
        loop {
            self.settle();
            let timers = self.nodes.values().filter_map(|node| node.engine.next_timer());
            let arrival = self.under_way.keys().next().filter(|_| !self.is_frozen).map(|key| key.0);
            let next = timers.chain(arrival).min().filter(|&next| next <= end);
            let step = next.unwrap_or(end).saturating_duration_since(self.now.monotonic);
            self.now = Time { monotonic: self.now.monotonic + step, wall: self.now.wall + step };
            if next.is_none() {
                return;
            }
            if next == arrival
                && let Some((_, (to, event))) = self.under_way.pop_first()
            {
                self.handle_session(to, event);
            }
        }
    }

    fn settle(&mut self) {
        let now = self.now;
        let settled = self.nodes.iter_mut().filter_map(|(&pe, node)| Some((pe, node.settle(now)?)));
        for (pe, batch) in settled.collect::<Vec<_>>() {
            self.dispatch(pe, batch);
        }
    }

    fn dispatch(&mut self, pe: u8, batch: Batch) {
        batch.updates.into_iter().for_each(|update| self.spread(update));
        self.post(self.now.monotonic + ms(1), pe, SessionEvent::Delivered(batch.number));
    }

    fn as_seen_by(&mut self, pe: u8, update: Update) -> Update {
        match &mut self.border {
            Some(border) => border.pass(pe, update),
            None => update,
        }
    }

    /// Also to the route's own PE, as a reflector may.
    fn spread(&mut self, update: Update) {
        for pe in self.nodes.keys().copied().collect::<Vec<_>>() {
            let repeats = usize::from(!self.max_delay.is_zero() && self.random.u8(..5) == 0);
            for _ in 0..=repeats {
                let arrival =
                    self.now.monotonic + ms(2) + self.max_delay.mul_f64(self.random.f64());
                let last = self.last_arrival.entry((pe, update.0)).or_insert(arrival);
                *last = arrival.max(*last);
                let arrival = *last;
                let update = self.as_seen_by(pe, update.clone());
                self.post(arrival, pe, SessionEvent::Routes(vec![update]));
            }
        }
    }

    fn post(&mut self, arrival: Instant, to: u8, event: SessionEvent) {
        self.sent += 1;
        self.under_way.insert((arrival, self.sent), (to, event));
    }

    /// Sends a customer's frame in, and follows every copy of it out.
    pub fn send(&mut self, at: Exit, vlan: u16, (from, to): (Mac, Mac)) -> Journey {
        let [high, low] = vlan.to_be_bytes();
        self.inject(at, [&to.0[..], &from.0, &[0x81, 0, high, low, 0x88, 0xb5], &[0; 46]].concat())
    }

    pub fn inject(&mut self, (pe, port): Exit, frame: Vec<u8>) -> Journey {
        let (mut journey, now) = (Journey::default(), self.now);
        let mut copies = VecDeque::from([(pe, (port, frame), 0, false)]);
        while let Some((pe, (port, frame), hops, was_rerouted)) = copies.pop_front() {
            assert!(hops <= 2, "a frame crossed the core {hops} times");
            let Some(node) = self.nodes.get_mut(&pe) else { continue };
            if !node.shared.links.get().is_up(port) {
                continue;
            }
            for (port, mut bytes) in node.forward(port, &frame, now) {
                if port != CORE {
                    journey.exits.push((pe, port));
                    journey.frames.push(bytes);
                    continue;
                }
                assert!(!was_rerouted, "a rerouted frame was sent on");
                self.border.iter().for_each(|border| border.swap(&mut bytes));
                // The third group of each address is the number of its PE.
                let (to, is_rerouted) = (bytes[43], is_rerouted(&bytes));
                journey.reroutes += usize::from(is_rerouted);
                copies.push_back((to, (CORE, bytes), hops + 1, is_rerouted));
            }
        }
        journey.exits.sort();
        journey
    }

    /// A host says something, and the network has time to learn of it.
    pub fn announce(&mut self, at: Exit, vlan: u16, mac: Mac) {
        self.send(at, vlan, (mac, Mac::BROADCAST));
        self.run(ms(100));
    }

    /// The members that are DF for a VLAN.
    pub fn dfs(&self, vlan: u16) -> Vec<u8> {
        let members = self.nodes.range(..=self.spec.members);
        members.filter(|(_, node)| node.role(vlan) == "df").map(|(&pe, _)| pe).collect()
    }
}

/// Reads a packet from the core, which has an IPv6 header.
fn is_rerouted(packet: &[u8]) -> bool {
    let field = |at: usize| u32::from_be_bytes([0, packet[at], packet[at + 1], packet[at + 2]]);
    match (packet[20], u16::from_be_bytes([packet[56], packet[57]])) {
        (17, 4789) => field(66) >= vxlan::REDIRECT_BASE,
        (17, _) => field(62) >> 4 >= mpls::REDIRECT_BASE,
        // In the SID: the function, which floods from 0x5000 to 0x7fff, and the argument.
        _ => !(0x50..0x80).contains(&packet[44]) && packet[46..48] != [0, 0],
    }
}
