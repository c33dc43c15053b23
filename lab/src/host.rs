//! A Linux host in a namespace of its own.

use std::net::Ipv4Addr;

use anyhow::Result;

use crate::{Capture, Namespace, Tap, wait_until};

pub struct Host {
    pub namespace: Namespace,
    pub mac: [u8; 6],
    pub address: Ipv4Addr,
}

impl Host {
    pub const LINK: &str = "eth0";

    pub(crate) fn new(site: &Namespace, name: &str, number: u8) -> Result<Self> {
        let (namespace, link) = (Namespace::new()?, Self::LINK);
        let host = Self {
            namespace,
            mac: [2, 0xce, 0, 0, 0, number],
            address: [192, 0, 2, number].into(),
        };
        site.ip(&format!(
            "link add {name} up mtu 9000 type veth peer {link} address {} netns {}",
            host.mac_text(),
            host.namespace.path()
        ))?;
        // With offload, a veth leaves checksums unfinished.
        host.namespace.run(&format!("ethtool -K {link} tx off"))?;
        let address = host.address;
        host.namespace
            .ip(&format!("address add {address}/24 dev {link}\nlink set {link} mtu 1500 up"))?;
        Ok(host)
    }

    pub fn mac_text(&self) -> String {
        mac_text(self.mac)
    }

    /// Fails unless three pings of `size` bytes, unfragmented, are answered within five seconds.
    pub fn ping(&self, other: &Self, size: usize) -> Result<()> {
        let (address, payload) = (other.address, size.saturating_sub(28));
        self.namespace
            .run(&format!("ping -c 3 -i 0.01 -w 5 -M do -s {payload} {address}"))
            .map(drop)
    }

    pub fn wait_to_reach(&self, other: &Self) -> Result<()> {
        wait_until("the hosts to reach each other", || Ok(self.ping(other, 84).is_ok()))
    }

    pub fn tap(&self) -> Result<Tap> {
        Tap::open(&self.namespace, Self::LINK)
    }

    pub fn capture(&self) -> Result<Capture> {
        Capture::start(&self.namespace, Self::LINK)
    }
}

pub(crate) fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// How one of any number of further hosts announces itself, at 10.0.0.0 plus its number.
pub fn gratuitous_arp(number: u32, vlan: Option<u16>) -> Vec<u8> {
    let [_, a, b, c] = number.to_be_bytes();
    let (mac, address) = ([2, 0x77, 0, a, b, c], [10, a, b, c]);
    let tag = vlan.map(|vlan| [[0x81, 0], vlan.to_be_bytes()].concat()).unwrap_or_default();
    let request = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    [&[0xff; 6][..], &mac, &tag, &request, &mac, &address, &[0; 6], &address, &[0; 18]].concat()
}
