//! What a worker must know to tell the kernel's frames from the PE's own.

use std::{collections::BTreeSet, net::Ipv6Addr};

use super::{LinkSet, PortId, Snapshot};

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Host {
    /// The core ports that have a host interface.
    pub ports: LinkSet,
    /// The kernel's addresses, on any interface.
    pub addresses: BTreeSet<Ipv6Addr>,
    /// The next hops with which the PE itself runs BFD. The kernel gets that of all others.
    pub bfd_next_hops: BTreeSet<(PortId, Ipv6Addr)>,
}

impl Snapshot {
    /// A SID stays the workers' even if the kernel is given it as an address. Of all that uN
    /// covers, that goes only for the bare locator.
    pub fn is_kernel_address(&self, address: Ipv6Addr) -> bool {
        let locator = self.node.locator;
        let is_sid = |(function, _)| match function {
            0 => self.endpoints.get(0).is_some() && address == locator.sid(0, 0),
            _ => {
                self.functions.get(function).is_some()
                    || self.routed_sids.get(function).is_some()
                    || self.endpoints.get(function).is_some()
            }
        };
        self.host.addresses.contains(&address)
            && !locator.split(&address.octets()).is_some_and(is_sid)
    }
}
