//! Routing in the lab's networks: one VRF, with the customer in one subnet and the remote host in another.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use anyhow::Result;

use crate::{Host, Stream, Traffic, stream::DISCARD_PORT, wait_until};

/// Subnet N is 10.N.0.0/24 and fd00:N::/64. Its gateway has the number 254, and this MAC.
#[derive(Clone, Copy)]
pub struct Subnet(pub u8);

impl Subnet {
    pub const CUSTOMER: Self = Self(1);
    pub const REMOTE: Self = Self(3);
    pub const GATEWAY_MAC: [u8; 6] = [0, 0, 0x5e, 0, 1, 1];
    const GATEWAY: u8 = 254;

    /// Returns the IPv4 and the IPv6 address with this number.
    pub fn addresses(self, number: u8) -> [IpAddr; 2] {
        let ipv6 = Ipv6Addr::new(0xfd00, self.0.into(), 0, 0, 0, 0, 0, number.into());
        [Ipv4Addr::new(10, self.0, 0, number).into(), ipv6.into()]
    }

    pub fn addresses_of(self, host: &Host) -> [IpAddr; 2] {
        let [.., number] = host.address.octets();
        self.addresses(number)
    }

    pub fn gateway_addresses(self) -> [IpAddr; 2] {
        self.addresses(Self::GATEWAY)
    }

    /// Returns the `gateway` key of the subnet's bridge, in the VRF "red".
    pub fn gateway_key(self) -> String {
        let [ipv4, ipv6] = self.gateway_addresses();
        format!("gateway = {{ vrf = 'red', addresses = ['{ipv4}/24', '{ipv6}/64'] }}")
    }

    /// Gives a host its addresses here, and its default routes. It sends nothing until it has to.
    pub fn join(self, host: &Host) -> Result<()> {
        let link = Host::LINK;
        for (name, value) in [("accept_ra", "0"), ("accept_dad", "0"), ("disable_ipv6", "0")] {
            host.namespace.sysctl(&format!("ipv6/conf/{link}/{name}"), value)?;
        }
        let ([ipv4, ipv6], [via4, via6]) = (self.addresses_of(host), self.gateway_addresses());
        host.namespace.ip(&format!(
            "address add {ipv4}/24 dev {link}
            address add {ipv6}/64 dev {link} nodad
            route add default via {via4}
            route add ::/0 via {via6}"
        ))
    }

    /// An `edit` for a pair's plan, which adds the VRF and the subnet of each PE's untagged frames. Both
    /// take the transport of the first service. pe3 does not have the customer's bridge, whose even EVI
    /// makes pe1 its DF.
    pub fn add_to_config(pe: u8, config: String) -> String {
        let subnet = if pe == 3 { Self::REMOTE } else { Self::CUSTOMER };
        let transport = config.lines().find(|line| line.trim().starts_with("transport"));
        let (transport, evi, gateway) =
            (transport.unwrap_or(""), 10 * subnet.0, subnet.gateway_key());
        format!(
            "{}[[bridge]]\n{transport}\nevi = {evi}\n{gateway}
            circuit = [{{ port = 'ce', vlan = 'untagged' }}]
            [[vrf]]\nname = 'red'\nevi = 5000\n",
            config.replace("[[segment]]", "[[segment]]\nproxy_mac_ip = true")
        )
    }
}

impl Host {
    /// Fails unless two pings to this address are answered within five seconds.
    pub fn ping_address(&self, address: IpAddr) -> Result<()> {
        self.namespace.run(&format!("ping -c 2 -i 0.01 -w 5 {address}")).map(drop)
    }

    pub fn wait_to_reach_address(&self, address: IpAddr) -> Result<()> {
        wait_until(&format!("{address} to answer"), || Ok(self.ping_address(address).is_ok()))
    }
}

impl Stream {
    /// Starts a stream through the sender's gateway, between these two addresses. The second is the receiver's.
    pub fn routed(from: &Host, to: &Host, addresses: [IpAddr; 2], rate: u32) -> Result<Self> {
        let traffic = Traffic { rate, ..Traffic::new(from.mac, Subnet::GATEWAY_MAC) };
        let [_, destination] = addresses;
        let sink = to.namespace.enter(|| Ok(UdpSocket::bind((destination, DISCARD_PORT))?))?;
        let mut stream = Self::start_between(traffic, addresses, from, to)?;
        stream.sink = Some(sink);
        Ok(stream)
    }
}
