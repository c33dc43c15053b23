//! Warnings about a config that is valid, but probably not what its author meant.

use super::{Config, Role};

/// An IPv6 header and the customer's Ethernet header.
const TUNNEL_HEADERS: u16 = 54;
/// A frame may carry two VLAN tags beyond its port's MTU.
const TAGS: u16 = 8;

impl Config {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let in_use = self.circuits.iter().map(|circuit| &circuit.attachment);
        let Some(widest) = in_use.max_by_key(|attachment| attachment.mtu) else {
            return Vec::new();
        };
        let (access, access_mtu) = (self.port_name(widest.port), widest.mtu);
        let (untagged, needed) = (access_mtu + TUNNEL_HEADERS, access_mtu + TUNNEL_HEADERS + TAGS);
        let core = self.ports.iter().filter(|port| port.role == Role::Core);
        let too_small = core.map(|port| &port.settings).filter(|port| port.mtu < needed);
        too_small
            .map(|port| {
                format!(
                    "core port {:?} needs an `mtu` of {needed} ({untagged} if no frame has a VLAN tag) \
                     and has {}: the longest frames of port {access:?}, whose MTU is {access_mtu}, \
                     will be dropped",
                    port.name, port.mtu
                )
            })
            .collect()
    }
}
