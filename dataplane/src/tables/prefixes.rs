//! The prefixes of one VRF.
//!
//! They are in a trie, which cannot be changed while workers read it, and is too large to copy for
//! each change. So there are two. The writer changes the one that the workers have let go of, after it
//! has repeated there the changes that this one has missed.
//!
//! A lookup in a large trie is a chain of cache misses. So a VRF with many IPv4 prefixes also has an
//! index, which is changed in place.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;

use super::{
    PathsId, Target,
    prefix_index::{BLOCK_LENGTH, Index},
};
use crate::wire::ipv4;

/// A VRF gets its index, which takes 16 MB, with this many IPv4 prefixes.
const INDEXED_FROM: usize = 65_536;
/// A shorter prefix is left to the trie, since a change to it would touch too many entries.
const SHORTEST_INDEXED: u8 = 12;

#[derive(Clone, Default)]
struct Tries {
    ipv4: PrefixMap<Ipv4Net, Target>,
    ipv6: PrefixMap<Ipv6Net, Target>,
}

impl Tries {
    fn set(&mut self, prefix: IpNet, target: Option<Target>) {
        match (prefix, target) {
            (IpNet::V4(prefix), Some(target)) => self.ipv4.insert(prefix, target),
            (IpNet::V6(prefix), Some(target)) => self.ipv6.insert(prefix, target),
            (IpNet::V4(prefix), None) => self.ipv4.remove(&prefix),
            (IpNet::V6(prefix), None) => self.ipv6.remove(&prefix),
        };
    }

    /// Returns the paths of a block, if all its addresses may be routed to, and have the same.
    fn index_entry(&self, block: Ipv4Net) -> Option<PathsId> {
        let (prefix, &Target::Paths(id)) = self.ipv4.get_lpm(&block)? else { return None };
        (prefix.prefix_len() >= SHORTEST_INDEXED
            && ipv4::is_routable(block.network())
            && self.ipv4.children(&block).all(|(child, _)| child == block))
        .then_some(id)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Prefixes {
    tries: Arc<Tries>,
    index: Option<Arc<Index>>,
}

/// The other pair of tries, and the changes that it has missed.
#[derive(Default)]
pub(super) struct Spare {
    tries: Option<Arc<Tries>>,
    missed: Vec<(IpNet, Option<Target>)>,
}

impl Prefixes {
    pub fn longest_match(
        &self,
        address: IpAddr,
        is_usable: impl Fn(Target) -> bool,
    ) -> Option<(IpNet, Target)> {
        let mut within = IpNet::from(address);
        loop {
            let (prefix, &target) = match within {
                IpNet::V4(net) => self.tries.ipv4.get_lpm(&net).map(|(p, to)| (p.into(), to))?,
                IpNet::V6(net) => self.tries.ipv6.get_lpm(&net).map(|(p, to)| (p.into(), to))?,
            };
            if is_usable(target) {
                return Some((prefix, target));
            }
            within = IpNet::supernet(&prefix)?;
        }
    }

    /// Returns the paths of an address, if the index has them. The index may be ahead of the caller's
    /// snapshot, which then has no such paths yet.
    #[inline(always)]
    pub fn indexed(&self, address: Ipv4Addr) -> Option<PathsId> {
        self.index.as_ref()?.get(address)
    }

    /// Asks the CPU for the entry that `indexed` will read.
    #[inline(always)]
    pub fn prefetch(&self, address: Ipv4Addr) {
        if let Some(index) = &self.index {
            index.prefetch(address);
        }
    }

    pub fn has_index(&self) -> bool {
        self.index.is_some()
    }

    /// Returns how many prefixes there are of IPv4, and of IPv6.
    pub fn counts(&self) -> [usize; 2] {
        [self.tries.ipv4.len(), self.tries.ipv6.len()]
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, Target)> {
        let ipv4 = self.tries.ipv4.iter().map(|(prefix, &target)| (prefix.into(), target));
        ipv4.chain(self.tries.ipv6.iter().map(|(prefix, &target)| (prefix.into(), target)))
    }

    pub(super) fn set(&mut self, spare: &mut Spare, prefix: IpNet, target: Option<Target>) {
        if Arc::strong_count(&self.tries) > 1 {
            let unshared = spare.catch_up().unwrap_or_else(|| self.copy());
            spare.tries = Some(std::mem::replace(&mut self.tries, unshared));
        }
        Arc::make_mut(&mut self.tries).set(prefix, target);
        spare.missed.extend(spare.tries.is_some().then_some((prefix, target)));
        match prefix {
            IpNet::V4(prefix) if self.has_index() => self.update_index(prefix),
            IpNet::V4(_) if self.tries.ipv4.len() >= INDEXED_FROM => self.build_index(),
            _ => {}
        }
    }

    fn copy(&self) -> Arc<Tries> {
        let Tries { ipv4, ipv6 } = &*self.tries;
        Arc::new(Tries { ipv4: ipv4.clone_memcpy(), ipv6: ipv6.clone_memcpy() })
    }

    fn build_index(&mut self) {
        self.index = Some(Arc::new(Index::new()));
        // A longer prefix is covered by the walk through the shorter one before it.
        let mut last = None::<Ipv4Net>;
        for prefix in self.tries.ipv4.keys().filter(|it| it.prefix_len() >= SHORTEST_INDEXED) {
            if !last.is_some_and(|last| last.contains(&prefix)) {
                self.update_index(*last.insert(prefix));
            }
        }
    }

    fn update_index(&self, changed: Ipv4Net) {
        let Some(index) = self.index.as_ref().filter(|_| changed.prefix_len() >= SHORTEST_INDEXED)
        else {
            return;
        };
        for address in (changed.network()..=changed.broadcast()).step_by(1 << (32 - BLOCK_LENGTH)) {
            let block = Ipv4Net::new_assert(address, BLOCK_LENGTH).trunc();
            index.set(address, self.tries.index_entry(block));
        }
    }
}

impl Spare {
    /// Returns the tries up to date, unless a worker still reads them.
    fn catch_up(&mut self) -> Option<Arc<Tries>> {
        let missed = std::mem::take(&mut self.missed);
        let mut tries = self.tries.take()?;
        let unshared = Arc::get_mut(&mut tries)?;
        missed.into_iter().for_each(|(prefix, target)| unshared.set(prefix, target));
        Some(tries)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Makes random changes in 10.0.0.0/14, while an old version is held for a random time.
    #[test]
    fn the_tries_and_the_index_agree_with_a_plain_search() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut prefixes, mut spare) = (Prefixes::default(), Spare::default());
        let (mut model, mut held) = (BTreeMap::new(), Vec::new());
        let address = |random: &mut fastrand::Rng| {
            Ipv4Addr::from_bits(10 << 24 | random.u32(..1 << 18) & 0x3_0fc0)
        };
        let mut answered_by_index = 0;
        for step in 0..1500 {
            if step == 300 {
                prefixes.build_index();
            }
            let length = [8, 14, 16, 20, 23, 24, 24, 24, 24, 26][random.usize(..10)];
            let prefix = IpNet::from(Ipv4Net::new_assert(address(&mut random), length).trunc());
            let target = match random.u8(..5) {
                0 | 1 => None,
                2 => Some(Target::Discard),
                _ => Some(Target::Paths(PathsId(step % 500))),
            };
            prefixes.set(&mut spare, prefix, target);
            model.insert(prefix, target);
            if random.bool() {
                held.truncate(random.usize(..2));
                held.insert(0, prefixes.clone());
            }

            let asked = address(&mut random);
            let covering = model.iter().filter(|(prefix, _)| prefix.contains(&IpAddr::V4(asked)));
            let wanted =
                covering.filter_map(|(&prefix, &target)| Some((prefix, target?))).next_back();
            assert_eq!(prefixes.longest_match(asked.into(), |_| true), wanted, "step {step}");
            if let Some(id) = prefixes.indexed(asked) {
                assert_eq!(wanted.unwrap().1, Target::Paths(id), "step {step}");
                answered_by_index += 1;
            }
        }
        assert!(answered_by_index > 100, "{answered_by_index}");
    }

    #[test]
    fn a_trie_that_workers_have_let_go_of_is_used_again_and_not_copied() {
        let (mut prefixes, mut spare) = (Prefixes::default(), Spare::default());
        let mut published = prefixes.clone();
        let mut places = std::collections::BTreeSet::new();
        for host in 0..10 {
            prefixes.set(&mut spare, IpAddr::from([10, 0, 0, host]).into(), Some(Target::Discard));
            assert_eq!(published.counts(), [host.into(), 0]);
            published = prefixes.clone();
            places.insert(Arc::as_ptr(&prefixes.tries));
        }
        assert_eq!(places.len(), 2);
    }
}
