//! One simulated PE.

use std::{
    collections::BTreeMap,
    fmt::{self, Debug},
    net::Ipv6Addr,
    rc::Rc,
    sync::Arc,
};

use sidestep_dataplane::{
    address::widen_prefix,
    channel::mailbox::{FromBackbone, Mailbox},
    packet::Packet,
    tables::{DestinationId, Gate, MacEntry, PortId, Writer},
    wire::Mac,
    worker::{Shared, Worker},
};

use super::{
    BRIDGE, ODD_BRIDGE, VPWS,
    memory::{Pool, Port, Wire},
    ms,
};
use crate::{
    bgp::{
        route::Update,
        session::{Batch, SessionEvent},
    },
    config::{Config, tests::parse},
    encap::Transport,
    event::Event,
    evpn::{Engine, Time},
    fib,
};

pub const CORE: PortId = PortId(0);
/// Towards the multihomed customer.
pub const CE: PortId = PortId(1);
/// Towards a site of this PE's own.
pub const OWN: PortId = PortId(2);
pub const CORE_MAC: Mac = Mac([2, 0, 0, 0, 0, 0xf]);

/// PEs 1 to `members` share a segment. The last PE has the far end of their VPWS.
#[derive(Clone, Debug)]
pub struct Spec {
    pub pes: u8,
    pub members: u8,
    /// The segment's keys, where `{pe}` stands for the PE's number.
    pub segment: String,
    pub gobgp: bool,
    /// That of the bridges. Beside VXLAN, the VPWS uses MPLS.
    pub transport: Transport,
    /// The bridges are I-components instead, with their numbers as I-SIDs.
    pub has_pbb: bool,
    pub edit: fn(u8, String) -> String,
}

impl Spec {
    pub fn new(pes: u8, members: u8, segment: &str) -> Self {
        let (segment, transport) = (segment.into(), Transport::Srv6);
        Self {
            pes,
            members,
            segment,
            gobgp: false,
            transport,
            has_pbb: false,
            edit: |_, text| text,
        }
    }

    pub fn has_vpws(&self) -> bool {
        let is_barred = self.gobgp && self.segment.contains("single-active");
        self.pes > self.members
            && !is_barred
            && !["flow", "two-esi"].iter().any(|it| self.segment.contains(it))
    }

    fn config(&self, pe: u8) -> Config {
        let kind = if self.gobgp { "gobgp" } else { "sidestep" };
        let mut text = format!(
            "node = {{ name = 'pe{pe}', address = '{}', locator = '2001:db8:{pe}::/48', tunnel_sources = ['2001:db8::/32'] }}
            underlay = {{ udp6_checksum = false }}
            evpn = {{ router_id = '192.0.2.{pe}', asn = 65000 }}
            route_server = {{ kind = '{kind}', address = 'unix:none' }}
            route = [{{ prefix = '2001:db8::/32', via = 'fe80::1', port = 'core' }}]
            port = [
                {{ name = 'core', role = 'core', device = 'net_null0' }},
                {{ name = 'ce', role = 'access', device = 'net_null1' }},
                {{ name = 'own', role = 'access', device = 'net_null2' }},
            ]\n",
            address(pe)
        );
        let is_member = pe <= self.members;
        if is_member {
            let keys = self.segment.replace("{pe}", &pe.to_string());
            text += &format!(
                "[[segment]]\nport = 'ce'\nesi = '00:11:22:33:44:55:66:77:88:99'\n{keys}\n"
            );
        }
        let bridge = format!("[[bridge]]\ntransport = '{}'\n", self.transport.name());
        for vlan in [BRIDGE, ODD_BRIDGE] {
            let ce = if is_member {
                format!("{{ port = 'ce', vlan = {vlan} }},")
            } else {
                String::new()
            };
            text += &match self.has_pbb {
                true => format!("[[pbb]]\nbackbone = 900\nisid = {vlan}\n"),
                false => format!("{bridge}evi = {vlan}\n"),
            };
            text += &format!("circuit = [{ce} {{ port = 'own', vlan = {vlan} }}]\n");
        }
        if self.has_pbb {
            text += &format!("{bridge}evi = 900\n");
        }
        if self.has_vpws() && (is_member || pe == self.pes) {
            let (port, local, remote) = if is_member { ("ce", 12, 3) } else { ("own", 3, 12) };
            let transport = if self.transport == Transport::Srv6 { "srv6" } else { "mpls-udp" };
            text += &format!(
                "[[vpws]]\ntransport = '{transport}'\nevi = {VPWS}\nlocal_id = {local}\nremote_id = {remote}
                circuit = {{ port = '{port}', vlan = {VPWS} }}\n"
            );
        }
        parse(&(self.edit)(pe, text)).unwrap()
    }
}

/// Distinct in its low bits, for HRW.
pub fn address(pe: u8) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, pe.into(), 0, 0, 0, 0, pe.into())
}

fn wire_up(writer: &mut Writer, config: &Config) {
    fib::fill(writer, config, &[CORE_MAC; 3]);
    writer.set_labelled_next_hops(
        widen_prefix(config.routes[0].prefix),
        [((CORE, CORE_MAC), &[][..])],
    );
}

pub struct Node {
    pub config: Arc<Config>,
    pub engine: Engine,
    pub writer: Writer,
    pub shared: Shared,
    worker: Box<Worker<Port>>,
    wires: Vec<Rc<Wire>>,
    pool: Pool,
}

impl Node {
    pub fn new(spec: &Spec, pe: u8, pool: &Pool, now: Time) -> Self {
        Self::with_config(spec.config(pe), pool, now)
    }

    pub fn with_config(config: impl Into<Arc<Config>>, pool: &Pool, now: Time) -> Self {
        let config = config.into();
        let mut writer = fib::writer(&config);
        wire_up(&mut writer, &config);
        let shared = Shared {
            links: Arc::default(),
            counters: Arc::default(),
            mailbox: Arc::new(Mailbox::new(Arc::default())),
        };
        let ports: Vec<Port> = (0..3).map(|_| Port::new(pool)).collect();
        let mut node = Self {
            engine: Engine::new(config.clone(), config.evpn.clone().unwrap(), now),
            wires: ports.iter().map(|port| port.wire.clone()).collect(),
            worker: Worker::new(ports, writer.reader(), shared.clone()).into(),
            pool: pool.clone(),
            config,
            writer,
            shared,
        };
        [CORE, CE, OWN].into_iter().for_each(|port| node.set_link(port, true, now));
        node
    }

    pub fn reload(&mut self, spec: &Spec, pe: u8) {
        self.config = Arc::new(spec.config(pe).inheriting_ids_of(&self.config).unwrap());
        self.writer.start_over(fib::writer(&self.config));
        wire_up(&mut self.writer, &self.config);
        let macs = self.writer.macs().into_iter().map(|(bridge, mac, _)| (bridge, mac)).collect();
        self.engine.reconfigure(self.config.clone(), self.config.evpn.clone().unwrap(), macs);
    }

    /// Returns a new PE that is told only how things stand now: our links, shut circuits and hosts, the
    /// `table` of the network, and any further `facts`.
    pub fn afresh(&self, table: Vec<Update>, facts: &[Event], mut now: Time) -> Self {
        let mut new = Self::with_config(self.config.clone(), &self.pool, now);
        for port in [CORE, CE, OWN] {
            new.set_link(port, self.shared.links.get().is_up(port), now);
        }
        for circuit in self.config.circuits.iter() {
            let shut = self.engine.multihoming.is_shut(circuit.id);
            new.engine.handle(Event::Shut { circuit: circuit.id, shut }, now);
        }
        facts.iter().for_each(|&fact| new.engine.handle(fact, now));
        for event in [SessionEvent::Connected, SessionEvent::Routes(table), SessionEvent::Synced] {
            new.engine.handle_session(event, now);
        }
        for _ in 0..3 {
            new.catch_up(now);
            new.engine.handle_session(SessionEvent::Delivered(u64::MAX), now);
            now = Time { monotonic: now.monotonic + ms(5000), wall: now.wall + ms(5000) };
        }
        let learning = self.engine.learning();
        for circuit in self.config.circuits.iter() {
            for mac in learning.learned_on(circuit.id) {
                new.engine.handle(Event::MacSeen { circuit: circuit.id, mac }, now);
            }
            let bridge = circuit.attachment.service;
            for ((_, backbone_mac), hosts) in learning.learned_behind(bridge) {
                for &mac in hosts {
                    let seen = FromBackbone { bridge, mac, backbone_mac };
                    new.engine.handle(Event::MacSeenBehind(seen), now);
                }
            }
        }
        new.catch_up(now);
        new
    }

    /// Settles until no MAC is left in the backlog.
    fn catch_up(&mut self, now: Time) {
        self.settle(now);
        while self.engine.cx.dirty.has_backlog() {
            self.settle(now);
        }
    }

    /// Only the worker knows of it.
    pub fn set_carrier(&mut self, port: PortId, up: bool) {
        self.shared.links.set(self.shared.links.get().with(port, up));
    }

    pub fn set_link(&mut self, port: PortId, up: bool, now: Time) {
        self.set_carrier(port, up);
        self.engine.handle(Event::Link { port, up }, now);
    }

    pub fn settle(&mut self, now: Time) -> Option<Batch> {
        while let Some(report) = self.shared.mailbox.take() {
            Event::reported(report).into_iter().for_each(|event| self.engine.handle(event, now));
        }
        let (changes, batch) = self.engine.settle(now);
        fib::apply(&mut self.writer, &self.engine.cx.config, &changes);
        batch
    }

    /// What the worker sends because of one frame.
    pub fn forward(&mut self, port: PortId, frame: &[u8], now: Time) -> Vec<(PortId, Vec<u8>)> {
        self.wires[usize::from(port)].arriving.borrow_mut().extend(self.pool.allocate(frame));
        self.worker.round(now.monotonic);
        let sent = |(wire, port): (&Rc<Wire>, u8)| -> Vec<_> {
            wire.sent.borrow_mut().drain(..).map(|it| (PortId(port), it.bytes().to_vec())).collect()
        };
        self.wires.iter().zip(0..).flat_map(sent).collect()
    }

    pub fn own_routes(&self) -> Vec<Update> {
        let mut routes: Vec<_> =
            self.engine.cx.own_routes.iter().map(|(&nlri, it)| (nlri, Some(it.clone()))).collect();
        routes.sort_by_key(|route| route.0);
        routes
    }

    pub fn role(&self, vlan: u16) -> &'static str {
        self.engine.df_status(self.circuit(CE, vlan)).unwrap().role
    }

    /// Returns whether the workers would deliver a flooded frame, or on a VPWS whether the engine
    /// thinks so: there, the gate of every all-active PE is open.
    pub fn is_df(&self, vlan: u16) -> bool {
        let is_open = self.writer.egress(self.circuit(CE, vlan).id).unwrap().0 == Gate::Open;
        is_open && (vlan != VPWS || self.role(vlan) == "df")
    }

    pub fn circuit(&self, port: PortId, vlan: u16) -> &crate::config::Circuit {
        self.config.circuits_on(port).find(|it| it.attachment.vlan == Some(vlan)).unwrap()
    }

    /// All that the workers see, free of IDs that depend on history.
    pub fn tables(&self) -> BTreeMap<String, String> {
        let circuits = self.config.circuits.iter().map(|circuit| {
            let remote = self.paths(circuit.attachment.remote);
            (circuit.name.clone(), format!("{:?} {remote:?}", self.writer.circuit(circuit.id)))
        });
        let macs = self.writer.macs().into_iter().map(|(bridge, mac, entry)| {
            let place = match entry {
                MacEntry::Local { circuit, .. } => {
                    self.config.circuit(circuit).unwrap().name.clone()
                }
                MacEntry::Remote(id) => {
                    let behind =
                        self.writer.behind(id).map(|it| format!(" behind {}", it.backbone_mac));
                    format!("{:?}{}", self.paths(id), behind.unwrap_or_default())
                }
            };
            let service = self.config.service(bridge).unwrap();
            (
                format!(
                    "{} {mac}",
                    service.backbone().map_or(service.evi, |_| service.ethernet_tag())
                ),
                place,
            )
        });
        circuits.chain(macs).collect()
    }

    fn paths(&self, id: DestinationId) -> Vec<impl Debug> {
        let paths = self.writer.paths(id).into_iter();
        paths.map(|path| fmt::from_fn(move |out| write!(out, "{path}"))).collect()
    }
}
