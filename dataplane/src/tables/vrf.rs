//! IP-VRFs, and the gateways that join bridges to them (RFC 9135).

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Choices, PathsId, ServiceId, Tunnel, prefixes::Prefixes, table::Table};
use crate::{
    encap::Encap,
    wire::{Mac, nd},
};

/// What a prefix leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The address of one of the VRF's gateways.
    Gateway,
    /// A connected subnet. Each host in it whose MAC is known has a route of its own.
    Subnet(ServiceId),
    /// A host in one of our bridges. If its PE has asked for symmetric IRB, our own hosts' packets
    /// go by `symmetric`. One that has already crossed the core is bridged.
    Host {
        bridge: ServiceId,
        mac: Mac,
        symmetric: Option<PathsId>,
    },
    /// While this set has no path, the next shorter prefix is used.
    Paths(PathsId),
    Discard,
}

/// One way to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path<T = Encap> {
    /// To the VRF of another PE. With VXLAN, the packet is in a frame to that PE's Router's MAC.
    Routed { to: T, router_mac: Option<Mac> },
    /// To a next hop in one of our bridges.
    Bridged { bridge: ServiceId, mac: Mac },
    /// The same, by one PE of the next hop's segment (RFC 9136 §4.3).
    BySegment { bridge: ServiceId, mac: Mac, to: T },
    /// To a next hop whose MAC has to be asked for.
    Unresolved { bridge: ServiceId, address: IpAddr },
}

impl<T> Path<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Path<U> {
        match self {
            Self::Routed { to, router_mac } => Path::Routed { to: convert(to), router_mac },
            Self::Bridged { bridge, mac } => Path::Bridged { bridge, mac },
            Self::BySegment { bridge, mac, to } => Path::BySegment { bridge, mac, to: convert(to) },
            Self::Unresolved { bridge, address } => Path::Unresolved { bridge, address },
        }
    }
}

#[derive(Clone)]
pub(crate) struct Vrf {
    pub id: ServiceId,
    /// Our Router's MAC, which only a VRF on VXLAN has.
    pub router_mac: Option<Mac>,
    /// The longest packet that fits every core port, once it has the VRF's outer headers.
    pub core_mtu: u16,
    /// One gateway address of each family, for the errors about packets from the core.
    pub addresses: Vec<IpAddr>,
    pub prefixes: Prefixes,
    pub(super) paths: Table<PathsId, Choices<Path<Tunnel>>>,
}

impl Vrf {
    #[inline(always)]
    pub fn paths(&self, id: PathsId) -> &[Path<Tunnel>] {
        self.paths.get(id).map_or(&[], |paths| paths)
    }

    /// Returns the longest prefix of an address that leads anywhere.
    pub fn lookup(&self, address: IpAddr) -> Option<(IpNet, Target)> {
        let is_usable = |target| !matches!(target, Target::Paths(id) if self.paths(id).is_empty());
        self.prefixes.longest_match(address, is_usable)
    }
}

/// The payloads that a VRF's SID takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Families {
    /// End.DT4
    Ipv4,
    /// End.DT6
    Ipv6,
    /// End.DT46
    Both,
}

#[derive(Clone, Copy)]
pub(crate) struct RoutedSid {
    pub vrf: ServiceId,
    pub families: Families,
}

/// A bridge's interface in a VRF. It has the same MAC and addresses on every PE (RFC 9135 §4.1).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gateway {
    pub vrf: ServiceId,
    pub mac: Mac,
    /// Each has the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// The longest packet that fits every core port, once it has the bridge's outer headers.
    pub core_mtu: u16,
    /// It also serves the hosts of PEs that only bridge, whose frames reach it through the core.
    pub is_advertised: bool,
}

impl Gateway {
    pub fn new(vrf: ServiceId, mac: Mac, addresses: Vec<IpNet>) -> Self {
        Self { vrf, mac, addresses, core_mtu: u16::MAX, is_advertised: false }
    }

    /// With IPv6, that includes the link-local address that follows from its MAC.
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| {
            own.addr() == address || own.addr().is_ipv6() && address == nd::link_local(self.mac)
        })
    }

    /// Returns its address in a host's subnet, or else its first of that family.
    pub(crate) fn address_for(&self, host: IpAddr) -> Option<IpAddr> {
        let of_family = self.addresses.iter().filter(|own| own.addr().is_ipv4() == host.is_ipv4());
        of_family.min_by_key(|own| !own.contains(&host)).map(IpNet::addr)
    }
}
