//! One form for the underlay's IPv4 and IPv6 addresses.
//!
//! The data plane holds an IPv4 address as its IPv4-mapped IPv6 address, `::ffff:a.b.c.d` (RFC 4291
//! §2.5.5.2). So one route table and one set of BFD sessions serve both families.
//! `Ipv6Addr::to_canonical` is the way back.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

/// The bits that come before an IPv4 address in its mapped form.
const MAPPING_BITS: u8 = 96;

#[inline(always)]
pub fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

pub fn widen_prefix(prefix: IpNet) -> Ipv6Net {
    match prefix {
        IpNet::V4(prefix) => {
            Ipv6Net::new_assert(prefix.addr().to_ipv6_mapped(), MAPPING_BITS + prefix.prefix_len())
        }
        IpNet::V6(prefix) => prefix,
    }
}

/// Only IPv6 has addresses that every link may use again.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

#[inline(always)]
pub(crate) fn is_ipv4(address: Ipv6Addr) -> bool {
    address.to_ipv4_mapped().is_some()
}

/// Returns the prefix that holds every IPv4 address. No IPv6 prefix counts as covering it.
pub(crate) fn all_of_ipv4() -> Ipv6Net {
    widen_prefix(IpNet::V4(Default::default()))
}

/// Returns the prefixes of an address's own family that hold it, longest first.
pub(crate) fn covering(address: Ipv6Addr) -> impl Iterator<Item = Ipv6Net> {
    let shorter = |prefix: &Ipv6Net| prefix.supernet().filter(|_| *prefix != all_of_ipv4());
    std::iter::successors(Some(address.into()), shorter)
}
