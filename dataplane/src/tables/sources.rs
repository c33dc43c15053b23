//! Who may send VXLAN and MPLS in UDP to this PE, and which segments each sender shares with it.

use std::{
    array::from_fn,
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use hashbrown::HashMap;
use ipnet::IpNet;

use super::{LinkSet, PortId};
use crate::{address, wire::flow::GOLDEN};

/// The other PEs of a segment that has VXLAN bridges. VXLAN has no ESI label, so split horizon goes
/// by a packet's source address: this is local bias (RFC 8365 §8.3.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentPeers {
    /// The PEs that flood to the segment themselves, so that we must not repeat their floods there.
    pub attached: BTreeSet<IpAddr>,
    /// The PEs that may send to the segment's redirect VNIs. One that reroutes has lost its link,
    /// and may no longer be attached.
    pub may_reroute: BTreeSet<IpAddr>,
    /// The peers take us for attached, and leave it to us to flood our own frames to the segment.
    pub floods_locally: bool,
}

/// What one sender is to our segments, each of which is named by its port.
#[derive(Clone, Copy, Default)]
pub(crate) struct Source {
    pub attached_to: LinkSet,
    pub may_reroute_to: LinkSet,
}

#[derive(Clone)]
pub(crate) struct Sources {
    by_address: HashMap<u128, Source>,
    /// A cache of IPv4 PEs by their last octet, which spares most packets the hash. An empty slot holds
    /// an address with another last octet, and so matches nothing.
    by_last_octet: [(Ipv4Addr, Source); 256],
    /// The same for IPv6, whose PEs may differ in any part of the address.
    by_quick_hash: [Option<(Ipv6Addr, Source)>; 256],
    prefixes: Vec<IpNet>,
    /// The entry for a sender in `prefixes`, which shares no segment with us.
    listed: Source,
    /// The segments for which `SegmentPeers::floods_locally` holds.
    pub floods_locally: LinkSet,
}

impl Default for Sources {
    fn default() -> Self {
        Facts::default().sources()
    }
}

impl Sources {
    /// Returns `None` for a stranger.
    #[inline(always)]
    pub fn get(&self, address: Ipv6Addr) -> Option<&Source> {
        let is_listed = || self.prefixes.iter().any(|net| net.contains(&address.to_canonical()));
        self.by_address.get(&address.to_bits()).or_else(|| is_listed().then_some(&self.listed))
    }

    #[inline(always)]
    pub fn get_ipv4(&self, address: Ipv4Addr) -> Option<&Source> {
        let [.., last] = address.octets();
        match self.by_last_octet.get(usize::from(last)) {
            Some((known, source)) if *known == address => Some(source),
            _ => self.get_mapped(address),
        }
    }

    #[cold]
    fn get_mapped(&self, address: Ipv4Addr) -> Option<&Source> {
        self.get(address.to_ipv6_mapped())
    }

    /// For the source of an IPv6 packet, which must not pass for an IPv4 PE.
    #[inline(always)]
    pub fn get_ipv6(&self, address: &[u8; 16]) -> Option<&Source> {
        match self.by_quick_hash.get(quick_hash(address)) {
            Some(Some((known, source))) if known.octets() == *address => Some(source),
            _ => self.get_unmapped(address),
        }
    }

    #[cold]
    fn get_unmapped(&self, &address: &[u8; 16]) -> Option<&Source> {
        self.get(address.into()).filter(|_| !address::is_ipv4(address.into()))
    }
}

#[inline(always)]
fn quick_hash(address: &[u8; 16]) -> usize {
    let bits = u128::from_ne_bytes(*address);
    ((bits as u64 ^ (bits >> 64) as u64).wrapping_mul(GOLDEN) >> 56) as usize
}

/// What the writer has been told, from which it builds `Sources`.
#[derive(Default)]
pub(super) struct Facts {
    pub pes: BTreeSet<IpAddr>,
    pub prefixes: Vec<IpNet>,
    pub segments: BTreeMap<PortId, SegmentPeers>,
}

impl Facts {
    pub fn sources(&self) -> Sources {
        let key = |&pe| address::widen(pe).to_bits();
        let mut by_address: HashMap<_, _> =
            self.pes.iter().map(|pe| (key(pe), Source::default())).collect();
        for (&port, peers) in &self.segments {
            for pe in peers.attached.union(&peers.may_reroute) {
                let Source { attached_to, may_reroute_to } = by_address.entry(key(pe)).or_default();
                *attached_to = attached_to.with(port, peers.attached.contains(pe));
                *may_reroute_to = may_reroute_to.with(port, peers.may_reroute.contains(pe));
            }
        }
        let biased = self.segments.iter().filter(|(_, peers)| peers.floods_locally);
        let floods_locally = biased.map(|(&port, _)| port).collect();
        let mut by_last_octet =
            from_fn(|last| (Ipv4Addr::from_bits(!(last as u32)), Source::default()));
        let mut by_quick_hash = [None; 256];
        for (&pe, &source) in &by_address {
            let pe = Ipv6Addr::from_bits(pe);
            if let Some(pe) = pe.to_ipv4_mapped() {
                let place = by_last_octet.get_mut(usize::from(pe.to_bits() as u8));
                place.into_iter().for_each(|place| *place = (pe, source));
            } else if let Some(place) = by_quick_hash.get_mut(quick_hash(&pe.octets())) {
                *place = Some((pe, source));
            }
        }
        let (prefixes, listed) = (self.prefixes.clone(), Source::default());
        Sources { by_address, by_last_octet, by_quick_hash, prefixes, listed, floods_locally }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_pes_than_the_quick_tables_hold_are_all_known_and_no_stranger_is() {
        let ipv4 = |number: u16| Ipv4Addr::from_bits(number.into());
        let ipv6 = |number| Ipv6Addr::new(0x2001, 0xdb8, number, 0, 0, 0, 0, 1);
        for count in [0, 3, 1000] {
            let pes = (1..=count).flat_map(|number| [ipv4(number).into(), ipv6(number).into()]);
            let sources = Facts { pes: pes.collect(), ..Facts::default() }.sources();
            for number in 0..2000 {
                let is_known = (1..=count).contains(&number);
                assert_eq!(sources.get_ipv4(ipv4(number)).is_some(), is_known);
                assert_eq!(sources.get_ipv6(&ipv6(number).octets()).is_some(), is_known);
                assert!(sources.get_ipv6(&ipv4(number).to_ipv6_mapped().octets()).is_none());
            }
        }
    }
}
