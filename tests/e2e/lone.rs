//! One PE, with the test in the place of its peers and its customers.

use std::net::Ipv6Addr;

use anyhow::Result;
use sidestep_lab::{Capture, Daemon, Site, Tap, Traffic};

pub const PE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];
pub const HOST: [u8; 6] = [2, 0xce, 0, 0, 0, 1];
pub const REMOTE: [u8; 6] = [2, 0xaa, 0, 0, 0, 3];

/// A protected VPWS on the port `ce`.
pub const VPWS: &str = "
    [[vpws]]
    evi = 1
    function = 0xe001
    remote_sid = '2001:db8:3:e001::'
    [vpws.circuit]
    port = 'ce'
    reroute_argument = 0xaaaa
    backup_sid = '2001:db8:2:e001:bbbb::'
";

/// A node with a core port and two access ports, and no service.
pub fn node() -> String {
    format!(
        r#"
        [node]
        name = "pe"
        address = "2001:db8:1::1"
        locator = "2001:db8:1::/48"
        socket = "pe.sock"
        [dpdk]
        workers = [{}]
        poll = "adaptive"
        hugepages = false
        [[port]]
        name = "core"
        role = "core"
        device = "net_tap0,iface=core"
        mac = "02:00:00:00:00:01"
        address = "2001:db8:f::1/64"
        [[port]]
        name = "ce"
        role = "access"
        device = "net_tap1,iface=ce"
        [[port]]
        name = "other"
        role = "access"
        device = "net_tap2,iface=other"
        [[route]]
        prefix = "2001:db8::/32"
        via = "2001:db8:f::fe"
        mac = "02:00:00:00:00:fe"
        "#,
        Site::cpus().unwrap()[0]
    )
}

pub struct Link {
    pub tap: Tap,
    pub capture: Capture,
}

impl Link {
    pub fn open(site: &Site, name: &str) -> Result<Self> {
        let namespace = &site.namespace;
        Ok(Self { tap: Tap::open(namespace, name)?, capture: Capture::start(namespace, name)? })
    }

    /// The frame of this number, as the PE sent it here.
    pub fn expect(&mut self, traffic: &Traffic, number: u32) -> Result<Vec<u8>> {
        let wanted = |frame: &[u8]| traffic.number(frame) == Some(number);
        Ok(self.capture.wait_for(&format!("frame {number}"), wanted)?.bytes)
    }
}

pub struct Lone {
    pub pe: Daemon,
    pub core: Link,
    pub ce: Link,
    pub other: Link,
    pub site: Site,
}

impl Lone {
    pub fn start(config: &str) -> Result<Self> {
        let site = Site::new(crate::binary())?;
        let pe = site.start("run", "pe", config)?;
        let [core, ce, other] = ["core", "ce", "other"].map(|name| Link::open(&site, name));
        Ok(Self { pe, core: core?, ce: ce?, other: other?, site })
    }
}

/// An IPv6 packet from the remote PE.
pub fn packet(to: &str, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [from, to] = ["2001:db8:3::1", to].map(|text| text.parse::<Ipv6Addr>().unwrap().octets());
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let fixed = [0x86, 0xdd, 0x60, 0, 0, 0, high, low, next_header, 64];
    [&PE_MAC[..], &ROUTER_MAC, &fixed, &from, &to, payload].concat()
}

pub fn encapsulated(sid: &str, frame: &[u8]) -> Vec<u8> {
    packet(sid, 143, frame)
}

/// The SID and the customer's frame.
pub fn decapsulated(packet: &[u8]) -> (String, Vec<u8>) {
    assert_eq!((&packet[12..14], packet[20]), (&[0x86, 0xdd][..], 143));
    let sid: [u8; 16] = packet[38..54].try_into().unwrap();
    (Ipv6Addr::from(sid).to_string(), packet[54..].to_vec())
}
