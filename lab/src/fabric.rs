//! A transport on an underlay, and the addresses and config keys that follow from the two.

use std::fmt;

use crate::{Service, Transport};

/// How the PEs of a network reach each other.
///
/// A transport alone converts to one: SRv6 on IPv6, and any other on IPv4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fabric {
    transport: Transport,
    is_ipv6: bool,
}

impl From<Transport> for Fabric {
    fn from(transport: Transport) -> Self {
        Self { transport, is_ipv6: transport == Transport::Srv6 }
    }
}

impl Default for Fabric {
    fn default() -> Self {
        Transport::Srv6.into()
    }
}

impl Fabric {
    pub fn over_ipv6(transport: Transport) -> Self {
        Self { transport, is_ipv6: true }
    }

    pub fn transport(self) -> Transport {
        self.transport
    }

    pub fn is_ipv6(self) -> bool {
        self.is_ipv6
    }

    /// A PE's `node.address`.
    pub fn address(self, pe: u8) -> String {
        if self.is_ipv6 { format!("2001:db8:{pe}::1") } else { format!("192.0.2.{pe}") }
    }

    /// The prefix that leads to a PE.
    pub fn prefix(self, pe: u8) -> String {
        if self.is_ipv6 { format!("2001:db8:{pe}::/48") } else { format!("192.0.2.{pe}/32") }
    }

    /// The prefix that holds every PE.
    pub(crate) fn block(self) -> &'static str {
        if self.is_ipv6 { "2001:db8::/32" } else { "192.0.2.0/24" }
    }

    /// The address of a PE or a router on the core's subnet.
    pub(crate) fn core_address(self, station: u8) -> String {
        match self.is_ipv6 {
            true => format!("2001:db8:f::{station:x}"),
            false => format!("203.0.113.{station}"),
        }
    }

    /// The key that gives a PE's core port its address.
    pub(crate) fn core_port_key(self, pe: u8) -> String {
        format!("address = \"{}/{}\"", self.core_address(pe), if self.is_ipv6 { 64 } else { 24 })
    }

    /// The keys of `[node]` by which other PEs name this one.
    pub(crate) fn node_keys(self, pe: u8) -> String {
        let address = format!("address = \"{}\"", self.address(pe));
        match self.transport {
            Transport::Srv6 => format!("{address}\nlocator = \"{}\"", self.prefix(pe)),
            Transport::Mpls => format!("{address}\nlabel = {}", node_label(pe)),
            Transport::Vxlan | Transport::MplsUdp => address,
        }
    }

    /// A route to a PE on the same subnet. With MPLS it pushes the label that the PE pops.
    pub(crate) fn direct_route(self, pe: u8) -> String {
        let (prefix, via) = (self.prefix(pe), self.core_address(pe));
        let route = format!("[[route]]\nprefix = \"{prefix}\"\nvia = \"{via}\"\n");
        match self.transport {
            Transport::Mpls => format!("{route}labels = [{}]\n", node_label(pe)),
            _ => route,
        }
    }

    /// The fabric that a service takes. VXLAN carries no VPWS, so there a VPWS takes MPLS in UDP,
    /// which crosses the same core.
    pub(crate) fn of(self, service: Service) -> Self {
        match (self.transport, service) {
            (Transport::Vxlan, Service::Vpws) => Self { transport: Transport::MplsUdp, ..self },
            _ => self,
        }
    }

    /// The line that puts a service on this fabric. SRv6 has none, as release 0.1.0 lacks the key.
    pub fn transport_key(self, service: Service) -> String {
        match self.of(service).transport {
            Transport::Srv6 => String::new(),
            transport => format!("transport = \"{transport}\"\n"),
        }
    }
}

fn node_label(pe: u8) -> u32 {
    16_000 + u32::from(pe)
}

impl fmt::Display for Fabric {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let is_usual = *self == self.transport.into();
        write!(out, "{}{}", self.transport, if is_usual { "" } else { " over IPv6" })
    }
}
