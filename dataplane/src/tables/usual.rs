//! The headers that most packets to a core port have, as patterns for the quick ways.

use std::net::{Ipv4Addr, Ipv6Addr};

use zerocopy::IntoBytes;

use super::Node;
use crate::wire::{
    Mac,
    ip::UDP,
    ipv4,
    ipv6::{self, ETHERNET},
    mpls,
    pattern::Pattern,
    udp, vxlan,
};

#[derive(Clone)]
pub(crate) struct Usual {
    /// For one of our SIDs, from the first of `sid_sources`, with a frame right after the IPv6 header.
    pub srv6: Pattern,
    /// These are for the node's own address. They have no option, and are no fragment.
    pub vxlan4: Pattern,
    pub vxlan6: Pattern,
    /// It also has no UDP checksum, which we would have to verify.
    pub mpls_udp4: Pattern,
}

impl Usual {
    pub fn new(node: &Node, port: Mac) -> Self {
        let own = node.addresses;
        let srv6 = node.sid_sources.first().map_or_else(Pattern::never, |source| {
            let sids = node.locator.sids();
            let bits =
                ipv6::Outer::new((Mac::default(), source.bits()), (port, sids.bits()), ETHERNET);
            Pattern::new(bits.as_bytes(), ipv6_mask(source.mask(), sids.mask()).as_bytes())
        });
        let over_ipv4 = |udp_port, checksum_mask| {
            let bits =
                ipv4::Outer::new((Mac::default(), Ipv4Addr::UNSPECIFIED), (port, own.ipv4), UDP);
            let ip = [bits, ipv4::Outer::plain_mask()];
            let pattern = with_udp(ip.each_ref().map(|it| it.as_bytes()), udp_port, checksum_mask);
            if own.ipv4.is_unspecified() { Pattern::never() } else { pattern }
        };
        let vxlan6 = if own.ipv6.is_unspecified() {
            Pattern::never()
        } else {
            let bits =
                ipv6::Outer::new((Mac::default(), Ipv6Addr::UNSPECIFIED), (port, own.ipv6), UDP);
            let mask = ipv6_mask(Ipv6Addr::UNSPECIFIED, !Ipv6Addr::UNSPECIFIED);
            with_udp([bits.as_bytes(), mask.as_bytes()], vxlan::PORT, 0)
        };
        Self {
            srv6,
            vxlan4: over_ipv4(vxlan::PORT, 0),
            vxlan6,
            mpls_udp4: over_ipv4(mpls::PORT, !0),
        }
    }
}

/// Covers the destination MAC, the EtherType, the version, the next header, and these address bits.
fn ipv6_mask(source: Ipv6Addr, destination: Ipv6Addr) -> ipv6::Outer {
    let mut mask = ipv6::Outer::new((Mac::default(), source), (Mac::BROADCAST, destination), !0);
    mask.ethernet.ether_type.set(!0);
    mask.first_word.set(0xf << 28);
    mask.hop_limit = 0;
    mask
}

fn with_udp([bits, mask]: [&[u8]; 2], port: u16, checksum_mask: u16) -> Pattern {
    let udp_bits = udp::Header::new(0, port, 0);
    let udp_mask = udp::Header {
        length: 0.into(),
        checksum: checksum_mask.into(),
        ..udp::Header::new(0, !0, 0)
    };
    Pattern::new(&[bits, udp_bits.as_bytes()].concat(), &[mask, udp_mask.as_bytes()].concat())
}
