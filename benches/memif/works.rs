//! What is measured. Frames go in on memif 0 and come out on memif 1; memif 2 has no peer.

use std::net::Ipv6Addr;

use etherparse::PacketBuilder;
use sidestep_dataplane::wire::Mac;

const FLOWS: usize = 1024;

const PORT_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ROUTER_MAC: Mac = Mac([2, 0, 0, 0, 0, 0xfe]);
const NODE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1);
const REMOTE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 3, 0, 0, 0, 0, 1);
const SERVICE_SID: Ipv6Addr = sid(1, 0);
const REROUTE_SID: Ipv6Addr = sid(1, 0xaaaa);
const BACKUP_SID: Ipv6Addr = sid(2, 0xaaaa);
const REMOTE_SID: Ipv6Addr = sid(3, 0);

const fn sid(node: u16, argument: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, node, 0xe001, argument, 0, 0, 0)
}

/// A work's name, the least share of testpmd's rate that it should reach, and how to make it.
pub type Row = (&'static str, Option<f64>, fn() -> Work);

pub const WORKS: &[Row] = &[
    ("End.DX2", Some(0.7), || Work {
        roles: &["core", "access"],
        services: vpws(1),
        input: arriving(SERVICE_SID, customer(1)),
        output: customer(1),
    }),
    ("Arg.FR2 delivery", Some(0.7), || Work {
        roles: &["core", "access"],
        services: vpws(1),
        input: arriving(REROUTE_SID, customer(1)),
        output: customer(1),
    }),
    ("Reroute", Some(0.7), || Work {
        roles: &["core", "core", "access"],
        services: vpws(2),
        input: arriving(SERVICE_SID, customer(1)),
        output: leaving(BACKUP_SID, customer(1)),
    }),
    ("H.Encaps.L2", None, || Work {
        roles: &["access", "core"],
        services: vpws(0),
        input: customer(1),
        output: leaving(REMOTE_SID, customer(1)),
    }),
    ("End.DT2U, 1,000 MACs", None, || Work {
        roles: &["core", "access"],
        services: bridge(1, 1000),
        input: arriving(SERVICE_SID, customer(1000)),
        output: customer(1000),
    }),
];

pub struct Work {
    /// Of each port. The last core port leads to the other PEs.
    roles: &'static [&'static str],
    services: String,
    pub input: Vec<Vec<u8>>,
    /// What a PE makes of each input.
    pub output: Vec<Vec<u8>>,
}

impl Work {
    pub fn config(&self, device: impl Fn(usize) -> String) -> String {
        let port = |(id, role)| {
            let device = device(id);
            format!(
                "[[port]]\nname = 'p{id}'\nrole = '{role}'\ndevice = '{device}'\nmac = '{PORT_MAC}'\n"
            )
        };
        let ports: String = self.roles.iter().enumerate().map(port).collect();
        let uplink = self.roles.iter().rposition(|&role| role == "core").unwrap_or_default();
        let services = &self.services;
        format!(
            "[node]
            name = 'bench'
            address = '{NODE}'
            locator = '2001:db8:1::/48'
            socket = 'pe.sock'
            [dpdk]
            workers = [1]
            poll = 'busy'
            hugepages = false
            [[route]]
            prefix = '2001:db8::/32'
            via = 'fe80::fe'
            port = 'p{uplink}'
            mac = '{ROUTER_MAC}'
            {ports}{services}"
        )
    }
}

fn vpws(port: usize) -> String {
    format!(
        "[[vpws]]
        evi = 1
        function = 0xe001
        remote_sid = '{REMOTE_SID}'
        circuit = {{ port = 'p{port}', reroute_argument = 0xaaaa, backup_sid = '{BACKUP_SID}' }}"
    )
}

fn bridge(port: usize, hosts: usize) -> String {
    let macs: Vec<_> = (0..hosts).map(|index| host(index).to_string()).collect();
    format!(
        "[[bridge]]
        evi = 1
        function = 0xe001
        circuit = [{{ port = 'p{port}', macs = {macs:?} }}]"
    )
}

fn host(index: usize) -> Mac {
    let [a, b, c, d] = (index as u32).to_be_bytes();
    Mac([2, 0xce, a, b, c, d])
}

/// 60-byte UDP frames to so many hosts.
#[expect(clippy::expect_used, reason = "a short packet always fits a vector")]
fn customer(hosts: usize) -> Vec<Vec<u8>> {
    let frame = |index: usize| {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2, 0xaa, 0, 0, 0, 1], host(index % hosts).0)
            .ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64)
            .udp((1024 + index % FLOWS) as u16, 9)
            .write(&mut frame, &[0; 18])
            .expect("a frame");
        frame
    };
    (0..FLOWS.max(hosts)).map(frame).collect()
}

/// With a flow label, as an ingress PE sets one (RFC 8986 §7).
fn arriving(sid: Ipv6Addr, frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let labels = (1..=FLOWS as u32).cycle();
    let wrap = |(frame, label)| encapsulate((ROUTER_MAC, REMOTE), (PORT_MAC, sid), label, frame);
    frames.into_iter().zip(labels).map(wrap).collect()
}

fn leaving(sid: Ipv6Addr, frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let wrap = |frame| encapsulate((PORT_MAC, NODE), (ROUTER_MAC, sid), 0, frame);
    frames.into_iter().map(wrap).collect()
}

fn encapsulate(from: (Mac, Ipv6Addr), to: (Mac, Ipv6Addr), label: u32, frame: Vec<u8>) -> Vec<u8> {
    let ethernet = [&to.0.0[..], &from.0.0, &[0x86, 0xdd]].concat();
    let (word, length) = ((6 << 28 | label).to_be_bytes(), (frame.len() as u16).to_be_bytes());
    [&ethernet[..], &word, &length, &[143, 64], &from.1.octets(), &to.1.octets(), &frame].concat()
}

/// The PE is free to choose the label.
pub fn same_but_for_flow_label(frame: &[u8], expected: &[u8]) -> bool {
    let mut frame = frame.to_vec();
    if let Some([.., 0x86, 0xdd, _, high, middle, low]) = frame.first_chunk_mut::<18>() {
        (*high, *middle, *low) = (*high & 0xf0, 0, 0);
    }
    frame == expected
}
