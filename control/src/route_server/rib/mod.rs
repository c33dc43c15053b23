//! The table of routes, and how far each peer has read it. It does no I/O.
//!
//! Peers have no queues. Instead, a log lists each NLRI once, at the position of its latest change,
//! and each peer has only its position in that log. A withdrawn NLRI stays in the log until every
//! peer that had the route has read the withdrawal. So a slow peer costs no more memory than the
//! routes that it was sent.

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    mem,
    net::{IpAddr, Ipv4Addr},
    ops::Range,
    sync::Arc,
};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{
    attributes::Attributes,
    nlri::{Key, Nlri},
    selection,
};
use crate::proto::OPEN_GROUPS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Pe,
    ReflectorClient,
    NonClient,
}

/// One gRPC stream or BGP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Source {
    /// A later stream or session has a higher ID.
    pub id: u32,
    pub role: Role,
    pub address: IpAddr,
    /// For a PE, this is the server's own router ID.
    pub router_id: Ipv4Addr,
}

impl Source {
    pub fn succeeds(&self, other: &Self) -> bool {
        (self.role, self.address) == (other.role, other.address) && self.id > other.id
    }

    /// Returns whether this source's routes are sent to `other`: the rules of RFC 4456 §6, with PEs
    /// as clients. Addresses are compared, since a PE has two streams until its old one is found
    /// dead.
    fn is_reflected_to(&self, other: &Self) -> bool {
        match (self.role, other.role) {
            (Role::NonClient, Role::NonClient) => false,
            (Role::Pe, Role::Pe) => self.address != other.address,
            (Role::Pe, _) | (_, Role::Pe) => true,
            _ => self.address != other.address,
        }
    }
}

pub(super) struct Peer {
    pub source: Source,
    pub name: String,
    /// How many routes the peer has sent us, and how many we have sent it.
    pub received: usize,
    pub sent: usize,
    /// For each log, the first position that the peer has not read.
    positions: [u64; 2],
    /// What the peer knows of each NLRI, indexed by slot.
    views: Vec<View>,
    /// How many views are still `Owed`. It is `None` once the peer has been told that it has the
    /// whole table.
    owed: Option<usize>,
    has_left: bool,
}

/// What a peer knows of an NLRI.
#[derive(Clone, Copy, PartialEq, Eq)]
enum View {
    Nothing,
    /// The route was in the table when the peer joined, and has not been sent yet.
    Owed,
    Route,
}

#[derive(PartialEq, Eq)]
struct Path {
    nlri: Nlri,
    attributes: Arc<Attributes>,
}

struct Entry {
    /// The NLRI of the latest best path, kept for its withdrawal.
    nlri: Nlri,
    /// The best comes first.
    paths: SmallVec<[Path; 1]>,
    turn: u64,
    /// How many peers have a view other than `Nothing`.
    viewers: u32,
}

/// Routes that share their attributes. Without attributes, they are withdrawals.
pub(super) struct Group {
    pub attributes: Option<Arc<Attributes>>,
    pub nlris: Vec<Nlri>,
}

#[derive(Default)]
pub(super) struct Changes {
    pub groups: Vec<Group>,
    /// These changes complete the peer's initial table.
    pub synced: bool,
}

#[derive(Default)]
pub(super) struct Rib {
    peers: BTreeMap<u32, Peer>,
    table: Table,
    joined: u32,
}

#[derive(Default)]
struct Table {
    slots: HashMap<Key, u32>,
    entries: Vec<Entry>,
    free: Vec<u32>,
    /// The slots in the order of their changes. MAC/IP routes are in the second log, which is read
    /// only when the first is done.
    logs: [BTreeMap<u64, u32>; 2],
    turns: u64,
}

impl Rib {
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| !peer.has_left)
    }

    pub fn join(&mut self, name: &str, role: Role, address: IpAddr, router_id: Ipv4Addr) -> Source {
        self.joined += 1;
        let source = Source { id: self.joined, role, address, router_id };
        let view = |entry: &mut Entry| {
            entry.viewers += u32::from(!entry.paths.is_empty());
            if entry.paths.is_empty() { View::Nothing } else { View::Owed }
        };
        let views: Vec<_> = self.table.entries.iter_mut().map(view).collect();
        let peer = Peer {
            source,
            name: name.into(),
            received: 0,
            sent: 0,
            positions: [0; 2],
            owed: Some(views.iter().filter(|&&view| view == View::Owed).count()),
            views,
            has_left: false,
        };
        self.peers.insert(source.id, peer);
        source
    }

    /// Returns how many routes the peer has in the table now.
    pub fn learn(&mut self, id: u32, group: &Group) -> usize {
        let Some(peer) = self.peers.get_mut(&id) else { return 0 };
        for &nlri in &group.nlris {
            let path = group.attributes.clone().map(|attributes| Path { nlri, attributes });
            let slot = match path {
                Some(_) => Some(self.table.slot_for(nlri)),
                None => self.table.slots.get(&nlri.key()).copied(),
            };
            slot.inspect(|&slot| self.table.set(slot, peer, path));
        }
        peer.received
    }

    /// Reads up to `most` log entries, some of which may not concern this peer. Returns `None` if
    /// there are none left.
    pub fn read(&mut self, id: u32, most: usize) -> Option<Changes> {
        let (peer, table) = (self.peers.get_mut(&id)?, &mut self.table);
        peer.views.resize(table.entries.len(), View::Nothing);
        let mut slots = Vec::new();
        for (log, position) in table.logs.iter().zip(&mut peer.positions) {
            for (&turn, &slot) in log.range(*position..).take(most - slots.len()) {
                *position = turn + 1;
                slots.push(slot);
            }
        }
        let mut changes = Changes::default();
        for &slot in &slots {
            let entry = table.entries.get(slot as usize)?;
            let best = entry.paths.first().map(|best| &best.attributes);
            let route = best.filter(|best| best.source.is_reflected_to(&peer.source));
            if route.is_some() || peer.views.get(slot as usize) == Some(&View::Route) {
                changes.add(entry.nlri, route);
            }
            let view = if route.is_some() { View::Route } else { View::Nothing };
            table.set_view(slot, peer, view);
        }
        changes.synced = peer.owed.take_if(|owed| *owed == 0).is_some();
        (changes.synced || !slots.is_empty()).then_some(changes)
    }

    /// Has the peer read the whole table again (RFC 2918 §4).
    pub fn rewind(&mut self, id: u32) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.positions = [0; 2];
        }
    }

    /// Withdraws a peer's routes except for its MAC/IP routes, which `sweep` must then remove.
    pub fn leave(&mut self, id: u32) {
        let (Some(peer), table) = (self.peers.get_mut(&id), &mut self.table) else { return };
        peer.has_left = true;
        let mut slots: Vec<_> = table.logs[0].values().copied().collect();
        slots.sort_by_key(|&slot| {
            table.entries.get(slot as usize).map(|entry| entry.nlri.withdrawal_order())
        });
        slots.into_iter().for_each(|slot| table.set(slot, peer, None));
    }

    /// Removes a departed peer's paths from these slots. Returns true if further slots remain.
    pub fn sweep(&mut self, id: u32, slots: Range<u32>) -> bool {
        let (Some(peer), table) = (self.peers.get_mut(&id), &mut self.table) else { return false };
        let end = table.entries.len() as u32;
        for slot in slots.start..slots.end.min(end) {
            table.set(slot, peer, None);
            table.set_view(slot, peer, View::Nothing);
        }
        if slots.end >= end {
            self.peers.remove(&id);
        }
        slots.end < end
    }
}

impl Table {
    fn slot_for(&mut self, nlri: Nlri) -> u32 {
        *self.slots.entry(nlri.key()).or_insert_with(|| {
            let entry = Entry { nlri, paths: SmallVec::new(), turn: 0, viewers: 0 };
            let slot = self.free.pop().unwrap_or(self.entries.len() as u32);
            match self.entries.get_mut(slot as usize) {
                Some(free) => *free = entry,
                None => self.entries.push(entry),
            }
            slot
        })
    }

    /// Sets or removes a peer's path, and logs the slot if its best path has changed.
    fn set(&mut self, slot: u32, peer: &mut Peer, path: Option<Path>) {
        let Some(entry) = self.entries.get_mut(slot as usize) else { return };
        let paths = &mut entry.paths;
        let old = paths.iter().position(|path| path.attributes.source.id == peer.source.id);
        if old.and_then(|place| paths.get(place)) == path.as_ref() {
            return;
        }
        let best_before = paths.first().map(|best| best.attributes.source.id);
        if let Some(place) = old {
            paths.remove(place);
            peer.received -= 1;
        }
        peer.received += usize::from(path.is_some());
        paths.extend(path);
        if paths.len() > 1 {
            let best = selection::best(paths.iter().map(|path| (&path.nlri, &*path.attributes)));
            paths.swap(0, best);
        }
        // Only one peer's path has changed, but through MEDs that can make any other path the best.
        if old == Some(0) || paths.first().map(|best| best.attributes.source.id) != best_before {
            entry.nlri = paths.first().map_or(entry.nlri, |best| best.nlri);
            self.turns += 1;
            let log = log_of(&mut self.logs, entry);
            log.remove(&mem::replace(&mut entry.turn, self.turns));
            log.insert(self.turns, slot);
            self.free_if_unused(slot);
        }
    }

    fn set_view(&mut self, slot: u32, peer: &mut Peer, view: View) {
        let index = slot as usize;
        let Some((entry, old)) = self.entries.get_mut(index).zip(peer.views.get_mut(index)) else {
            return;
        };
        let old = mem::replace(old, view);
        peer.owed = peer.owed.map(|owed| owed - usize::from(old == View::Owed));
        peer.sent = peer.sent + usize::from(view == View::Route) - usize::from(old == View::Route);
        entry.viewers += u32::from(view != View::Nothing);
        if old != View::Nothing {
            entry.viewers -= 1;
            self.free_if_unused(slot);
        }
    }

    fn free_if_unused(&mut self, slot: u32) {
        let entry = self.entries.get(slot as usize);
        if let Some(entry) = entry.filter(|entry| entry.paths.is_empty() && entry.viewers == 0) {
            log_of(&mut self.logs, entry).remove(&entry.turn);
            self.slots.remove(&entry.nlri.key());
            self.free.push(slot);
        }
    }
}

fn log_of<'a, T>([others, macs]: &'a mut [T; 2], entry: &Entry) -> &'a mut T {
    if entry.nlri.is_mac() { macs } else { others }
}

impl Changes {
    fn add(&mut self, nlri: Nlri, attributes: Option<&Arc<Attributes>>) {
        let open = if nlri.is_mac() { OPEN_GROUPS } else { 1 };
        let fits = |group: &&mut Group| {
            group.attributes.as_ref() == attributes
                && group.nlris.first().map(Nlri::is_mac) == Some(nlri.is_mac())
        };
        match self.groups.iter_mut().rev().take(open).find(fits) {
            Some(group) => group.nlris.push(nlri),
            None => self.groups.push(Group { attributes: attributes.cloned(), nlris: vec![nlri] }),
        }
    }
}
