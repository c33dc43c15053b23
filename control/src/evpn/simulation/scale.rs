//! A network of many pairs, which must come through each kind of failure with the tables of a fresh
//! start. Each service joins the segments of two pairs, and a reflector with route target constraint
//! gives each PE only the routes that it imports.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_dataplane::links::bfd::Liveness;

use super::{
    memory::Pool,
    node::{CORE, Node, address},
    *,
};
use crate::{
    bgp::{
        route::{MAX_ET, Nlri, Update},
        session::SessionEvent,
    },
    config::tests::parse,
    event::Event,
    evpn::Time,
};

const BACKBONE: u32 = 9000;

#[derive(Clone, Copy)]
struct Size {
    pairs: u32,
    services: u32,
    /// At each end of each bridge.
    hosts: u32,
}

impl Size {
    /// Pair N has the PEs 2N + 1 and 2N + 2. Services count from 1, and their number is also their EVI
    /// or I-SID, and their VLAN.
    fn pairs_of(self, service: u32) -> [u32; 2] {
        let (first, others) = (service % self.pairs, (self.pairs - 1).min(10));
        [first, (first + 1 + service / self.pairs % others) % self.pairs]
    }

    fn pes_of(self, service: u32) -> impl Iterator<Item = u8> {
        self.pairs_of(service).into_iter().flat_map(|pair| [1, 2].map(|pe| (2 * pair + pe) as u8))
    }

    fn services_of(self, pe: u8) -> impl Iterator<Item = u32> {
        (1..=self.services).filter(move |&service| self.pes_of(service).any(|other| other == pe))
    }

    /// Of each eight services one is a VPWS, one an I-SID, and two are bridges on MPLS.
    fn kind(self, service: u32) -> u32 {
        service / self.pairs % 8
    }

    fn config(self, pe: u8) -> String {
        let (pair, address) = (u32::from(pe - 1) / 2, address(pe));
        let mode = if pair % 2 == 0 { "single-active" } else { "all-active" };
        let mut text = format!(
            "node = {{ name = 'pe{pe}', address = '{address}', locator = '2001:db8:{pe:x}::/48' }}
            evpn = {{ router_id = '192.0.2.{pe}', asn = 65000 }}
            route_server = {{ kind = 'sidestep', address = 'unix:none' }}
            route = [{{ prefix = '2001:db8::/32', via = 'fe80::1', port = 'core' }}]
            port = [
                {{ name = 'core', role = 'core', device = 'net_null0' }},
                {{ name = 'ce', role = 'access', device = 'net_null1' }},
                {{ name = 'own', role = 'access', device = 'net_null2' }},
            ]
            segment = [{{ port = 'ce', esi = '00:11:22:33:44:55:{pair:02x}:00:00:01', mode = '{mode}', ac_df = true }}]
            [[bridge]]\nevi = {BACKBONE}\n"
        );
        for service in self.services_of(pe) {
            let circuit = format!("{{ port = 'ce', vlan = {service} }}");
            let (local, remote) = if self.pairs_of(service)[0] == pair { (1, 2) } else { (2, 1) };
            let bridge =
                format!("[[bridge]]\nevi = {service}\nmac_age = '10h'\ncircuit = [{circuit}]\n");
            text += &match self.kind(service) {
                0 => format!(
                    "[[vpws]]\nevi = {service}\nlocal_id = {local}\nremote_id = {remote}\ncircuit = {circuit}\n"
                ),
                1 => format!(
                    "[[pbb]]\nisid = {service}\nbackbone = {BACKBONE}\ncircuit = [{circuit}]\n"
                ),
                2 | 3 => bridge + "transport = 'mpls-udp'\n",
                _ => bridge,
            };
        }
        text
    }
}

struct Large {
    size: Size,
    nodes: BTreeMap<u8, Node>,
    /// For each PE, those that it shares any service with.
    partners: BTreeMap<u8, BTreeSet<u8>>,
    /// The PEs that have heard of something since their tables were last checked.
    touched: BTreeSet<u8>,
    /// What each PE has been told, and a fresh one must be told too.
    facts: BTreeMap<u8, Vec<Event>>,
    without_server: BTreeSet<u8>,
    pool: Pool,
    now: Time,
}

impl Large {
    fn start(size: Size) -> Self {
        let pes = 1..=2 * size.pairs as u8;
        let partners = pes
            .clone()
            .map(|pe| (pe, size.services_of(pe).flat_map(|it| size.pes_of(it)).collect()));
        let (nodes, touched, facts, without_server) = Default::default();
        let mut this = Self {
            size,
            nodes,
            partners: partners.collect(),
            touched,
            facts,
            without_server,
            pool: Pool::new(),
            now: Time::now(),
        };
        pes.clone().for_each(|pe| this.boot(pe));
        this.converge();
        pes.for_each(|pe| this.let_hosts_speak(pe));
        this.converge();
        this
    }

    fn boot(&mut self, pe: u8) {
        let config = parse(&self.size.config(pe)).unwrap();
        self.nodes.insert(pe, Node::with_config(config, &self.pool, self.now));
        self.connect(pe);
    }

    fn disconnect(&mut self, pe: u8) {
        self.without_server.insert(pe);
        self.post(pe, SessionEvent::Lost(String::new()));
    }

    fn connect(&mut self, pe: u8) {
        self.without_server.remove(&pe);
        let table = SessionEvent::Routes(self.table_for(pe));
        for event in [SessionEvent::Connected, table, SessionEvent::Synced] {
            self.post(pe, event);
        }
    }

    fn post(&mut self, pe: u8, event: SessionEvent) {
        if let Some(node) = self.nodes.get_mut(&pe) {
            node.engine.handle_session(event, self.now);
            self.touched.insert(pe);
        }
    }

    fn tell(&mut self, pe: u8, event: Event) {
        let node = self.nodes.get_mut(&pe).unwrap();
        if let Event::Link { port, up } = event {
            node.set_carrier(port, up);
        }
        node.engine.handle(event, self.now);
        self.touched.insert(pe);
    }

    /// Each host of the PE's customer sends a frame, if this PE is its DF.
    fn let_hosts_speak(&mut self, pe: u8) {
        let (size, pair) = (self.size, (pe - 1) / 2);
        for service in size.services_of(pe).filter(|&service| size.kind(service) > 1) {
            if self.nodes[&pe].role(service as u16) == "df" {
                let circuit = self.nodes[&pe].circuit(CE, service as u16).id;
                for [.., high, low] in (0..size.hosts).map(u32::to_be_bytes) {
                    self.tell(pe, Event::MacSeen { circuit, mac: Mac([2, 0, 0, pair, high, low]) });
                }
            }
        }
    }

    fn importers(&self, from: u8, nlri: &Nlri) -> Vec<u8> {
        let [.., high, low] = nlri.rd().0;
        let service = match (*nlri, u32::from(u16::from_be_bytes([high, low]))) {
            (Nlri::Segment { .. } | Nlri::AutoDiscovery { tag: MAX_ET, .. }, _)
            | (Nlri::MacIp { .. }, BACKBONE) => {
                return self.partners[&from].iter().copied().collect();
            }
            (Nlri::AutoDiscovery { tag, .. } | Nlri::Multicast { tag, .. }, BACKBONE) => tag,
            (_, evi) => evi,
        };
        self.size.pes_of(service).collect()
    }

    fn table_for(&self, pe: u8) -> Vec<Update> {
        let running =
            self.partners[&pe].iter().filter_map(|from| Some((*from, self.nodes.get(from)?)));
        let all = running
            .flat_map(|(from, node)| node.engine.cx.own_routes.iter().map(move |it| (from, it)));
        let imported = all.filter(|(from, (nlri, _))| self.importers(*from, nlri).contains(&pe));
        imported.map(|(_, (&nlri, route))| (nlri, Some(route.clone()))).collect()
    }

    fn reflect(&mut self, from: u8, updates: Vec<Update>) {
        let mut batches = BTreeMap::<u8, Vec<Update>>::new();
        for update in updates {
            for pe in self.importers(from, &update.0) {
                batches.entry(pe).or_default().push(update.clone());
            }
        }
        batches.into_iter().for_each(|(pe, routes)| self.post(pe, SessionEvent::Routes(routes)));
    }

    /// Runs past `hold_time` and `stale_time`.
    fn converge(&mut self) {
        let end = self.now.monotonic + ms(70_000);
        while self.now.monotonic < end {
            let now = self.now;
            let settled =
                self.nodes.iter_mut().filter_map(|(&pe, node)| Some((pe, node.settle(now)?)));
            let batches = Vec::from_iter(settled);
            let is_quiet = batches.is_empty();
            for (pe, batch) in batches {
                self.reflect(pe, batch.updates);
                self.post(pe, SessionEvent::Delivered(batch.number));
            }
            let next =
                self.nodes.values().filter_map(|node| node.engine.next_timer()).fold(end, Ord::min);
            let step = if is_quiet { next.saturating_duration_since(now.monotonic) } else { ms(1) };
            self.now = Time { monotonic: now.monotonic + step, wall: now.wall + step };
        }
    }

    /// Makes a fact hold for a PE, or with `holds` false tells it of the fact's end.
    fn state(&mut self, pe: u8, event: Event, holds: bool) {
        self.facts.insert(pe, Vec::from_iter(holds.then_some(event)));
        self.tell(pe, event);
    }

    fn set_power(&mut self, pe: u8, is_on: bool) {
        if is_on {
            self.boot(pe);
        } else {
            let routes = self.nodes.remove(&pe).unwrap().own_routes();
            self.reflect(pe, routes.into_iter().map(|(nlri, _)| (nlri, None)).collect());
        }
        self.set_bfd(pe, is_on);
    }

    fn set_bfd(&mut self, pe: u8, is_up: bool) {
        let liveness = if is_up { Liveness::Up } else { Liveness::Silent };
        for other in self.partners[&pe].clone().into_iter().filter(|&other| other != pe) {
            self.state(other, Event::Liveness { pe: address(pe).into(), liveness }, true);
        }
    }

    /// Returns the tables of a new PE that is told only how things stand for this one.
    fn fresh_tables(&self, pe: u8) -> BTreeMap<String, String> {
        let facts = self.facts.get(&pe).map_or(&[][..], Vec::as_slice);
        let mut fresh = self.nodes[&pe].afresh(self.table_for(pe), facts, self.now);
        if self.without_server.contains(&pe) {
            // That is after the time that `afresh` has let pass.
            let later = Time { monotonic: self.now.monotonic + ms(20_000), ..self.now };
            fresh.engine.handle_session(SessionEvent::Lost(String::new()), later);
            fresh.settle(later);
        }
        fresh.tables()
    }

    fn digest(&self, pe: u8) -> u32 {
        crc32fast::hash(format!("{:?}", self.nodes[&pe].tables()).as_bytes())
    }
}

/// Each is called with false for the failure, and with true for its repair.
type Failure = (&'static str, fn(&mut Large, bool));

const FAILURES: [Failure; 8] = [
    ("a single-active link", |net, up| net.tell(1, Event::Link { port: CE, up })),
    ("an all-active link", |net, up| net.tell(3, Event::Link { port: CE, up })),
    ("a core link", |net, up| net.tell(1, Event::Link { port: CORE, up })),
    ("shut circuits", |net, up| {
        let circuits = net.nodes[&1].config.circuits.iter().step_by(3).map(|circuit| circuit.id);
        Vec::from_iter(circuits)
            .into_iter()
            .for_each(|circuit| net.tell(1, Event::Shut { circuit, shut: !up }));
    }),
    ("a drain", |net, up| net.state(1, Event::Drain(!up), !up)),
    ("a silent path", |net, up| net.set_bfd(3, up)),
    ("a PE's power", |net, up| net.set_power(1, up)),
    ("a route server", |net, up| if up { net.connect(1) } else { net.disconnect(1) }),
];

/// Returns how many routes the network has.
fn fail_in_every_way(size: Size) -> usize {
    let mut net = Large::start(size);
    let at_start = BTreeMap::from_iter(net.nodes.keys().map(|&pe| (pe, net.digest(pe))));
    net.touched.clear();
    for (name, set_up) in FAILURES {
        set_up(&mut net, false);
        net.converge();
        let touched = net.touched.clone();
        for (&pe, node) in net.nodes.iter().filter(|(pe, _)| touched.contains(pe)) {
            let (old, new) = (node.tables(), net.fresh_tables(pe));
            let difference = old.iter().zip(&new).find(|(old, new)| old != new);
            assert!(old == new, "{name}: pe{pe} differs from a fresh one in {difference:?}");
        }

        set_up(&mut net, true);
        net.converge();
        (1..=4).for_each(|pe| net.let_hosts_speak(pe));
        net.converge();
        for pe in std::mem::take(&mut net.touched) {
            assert_eq!(net.digest(pe), at_start[&pe], "{name}: pe{pe} is not as at the start");
        }
        println!("{name}: {} PEs heard of it", touched.len());
    }
    net.nodes.values().map(|node| node.engine.route_counts().0).sum()
}

#[test]
fn ten_pes_converge_after_each_kind_of_failure() {
    assert!(fail_in_every_way(Size { pairs: 5, services: 200, hosts: 30 }) > 10_000);
}

#[test]
#[ignore = "it takes minutes and gigabytes: run `scripts/test a_hundred_pes -- --ignored`"]
fn a_hundred_pes_converge_after_each_kind_of_failure() {
    let routes = fail_in_every_way(Size { pairs: 50, services: 4000, hosts: 165 });
    println!("{routes} routes");
    assert!(routes > 1_000_000);
}
