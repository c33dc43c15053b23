//! The table of routes, and how far each peer has read it. It does no I/O.
//!
//! Peers have no queues. Instead, a log lists each NLRI once, at the position of its latest change,
//! and each peer has only its position in that log. A withdrawn NLRI stays in the log until every
//! peer that had the route has read the withdrawal. So a slow peer costs no more memory than the
//! routes that it was sent.

mod departure;
mod filter;
mod paths;
mod table;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet},
    net::Ipv4Addr,
    sync::Arc,
};

use bytes::Bytes;
use smallvec::SmallVec;

use self::table::{Change, Table, log_of};
pub(super) use self::{departure::Fate, filter::Filter, paths::Path};
use super::{attributes::Attributes, nlri::Nlri};
use crate::{
    config::{BgpPeerConfig, PeerAddress},
    proto::OPEN_GROUPS,
};

/// Whether a live session vouches for a route. Of two paths, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Freshness {
    /// Stale for longer than the restart time, here or at an earlier speaker (RFC 9494).
    LongLived,
    Stale,
    Fresh,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Pe,
    ReflectorClient,
    NonClient,
    /// An eBGP neighbour.
    External,
}

impl Role {
    pub fn of(neighbor: &BgpPeerConfig) -> Self {
        match (neighbor.external, neighbor.reflector_client) {
            (Some(_), _) => Self::External,
            (None, true) => Self::ReflectorClient,
            (None, false) => Self::NonClient,
        }
    }
}

/// One gRPC stream or BGP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Source {
    /// A later stream or session has a higher ID.
    pub id: u32,
    pub role: Role,
    pub address: PeerAddress,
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
    /// The entries before these positions are read again only because `filter` has changed.
    rereading_until: [u64; 2],
    /// Whether `filter` has changed since the peer last began to read the logs.
    must_reread: bool,
    /// The route targets that it has asked for. Without a filter it gets every route.
    filter: Option<Filter>,
    /// What the peer knows of each NLRI, indexed by slot.
    views: Vec<View>,
    /// How many views are still `Owed`. It is `None` before `Rib::mark_end_of_table`, and again
    /// once the peer has been told that it has the whole table.
    owed: Option<usize>,
    takes_long_lived: bool,
    /// Set once its stream or session has ended.
    fate: Option<Fate>,
    /// The first slot that its fate has not reached.
    swept: u32,
    /// The next hops of the routes that later sessions with the same neighbour have sent.
    refreshed: HashSet<Bytes>,
    /// The first two next hops of its routes. A PE has one for each family.
    next_hops: SmallVec<[Bytes; 2]>,
}

/// What a peer knows of an NLRI.
#[derive(Clone, Copy, PartialEq, Eq)]
enum View {
    Nothing,
    /// The route was in the table when that became complete, and has not been sent yet.
    Owed,
    Route,
}

/// Routes that share their attributes. Without attributes, they are withdrawals.
pub(super) struct Group {
    pub attributes: Option<Arc<Attributes>>,
    pub nlris: Vec<Nlri>,
    /// Withdrawals are `Stale` if the routes were lost, and not withdrawn by their PE.
    pub freshness: Freshness,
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
    /// The sessions that have ended, and whose routes are kept.
    stale: Vec<Source>,
}

impl Rib {
    /// Returns the peers whose stream or session has not ended.
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.fate.is_none())
    }

    pub fn join(
        &mut self,
        name: &str,
        role: Role,
        address: PeerAddress,
        router_id: Ipv4Addr,
    ) -> Source {
        self.joined += 1;
        let source = Source { id: self.joined, role, address, router_id };
        let peer = Peer {
            source,
            name: name.into(),
            received: 0,
            sent: 0,
            positions: [0; 2],
            rereading_until: [0; 2],
            must_reread: false,
            filter: None,
            views: Vec::new(),
            owed: None,
            takes_long_lived: role == Role::Pe,
            fate: None,
            swept: 0,
            refreshed: HashSet::new(),
            next_hops: SmallVec::new(),
        };
        self.peers.insert(source.id, peer);
        source
    }

    /// Without this, a neighbour gets no long-lived stale routes (RFC 9494 §4.3).
    pub fn send_long_lived_routes(&mut self, id: u32) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.takes_long_lived = true;
        }
    }

    /// Has the peer told that it has the whole table, once it has read the routes that are there
    /// now. Call it once for each peer.
    pub fn mark_end_of_table(&mut self, id: u32) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.fate.is_none()) else { return };
        peer.views.resize(self.table.entries.end() as usize, View::Nothing);
        peer.reread_if_due();
        let mut owed = 0;
        for (slot, entry) in self.table.entries.iter_mut() {
            let Some(view) = peer.views.get_mut(slot as usize) else { continue };
            let is_unread = entry.turn >= *log_of(&mut peer.positions, entry);
            if is_unread && *view == View::Nothing && !entry.paths.is_empty() {
                *view = View::Owed;
                entry.viewers += 1;
                owed += 1;
            }
        }
        peer.owed = Some(owed);
    }

    /// Stores routes, or withdraws them if there are no attributes. Returns how many routes the
    /// peer has in the table now.
    pub fn learn(
        &mut self,
        source: Source,
        nlris: &[Nlri],
        attributes: Option<Arc<Attributes>>,
    ) -> usize {
        match attributes {
            Some(attributes) => self.advertise(source, nlris, &attributes),
            None => nlris.iter().for_each(|nlri| self.withdraw(source, nlri)),
        }
        self.routes_of(source.id)
    }

    fn advertise(&mut self, source: Source, nlris: &[Nlri], attributes: &Arc<Attributes>) {
        let Some(peer) = self.peers.get_mut(&source.id) else { return };
        if peer.next_hops.len() < 2 && !peer.has_used(&attributes.next_hop) {
            peer.next_hops.push(attributes.next_hop.clone());
        }
        let mut slots = Vec::with_capacity(nlris.len());
        for &nlri in nlris {
            let slot = self.table.slot_for(nlri);
            self.table.change(slot, peer, Change::Set(Path::new(nlri, attributes.clone())));
            slots.push(slot);
        }
        if !self.stale.is_empty() {
            self.note_refresh(source, &attributes.next_hop);
            slots.into_iter().for_each(|slot| self.remove_stale_copies(slot, source, None));
        }
    }

    fn withdraw(&mut self, source: Source, nlri: &Nlri) {
        let Some(slot) = self.table.entries.find(&nlri.key()) else { return };
        if !self.stale.is_empty() {
            // An eBGP neighbour also withdraws a route when it starts to prefer ours.
            let path = self.table.path(slot, source.id).filter(|_| source.role != Role::External);
            let next_hop = path.map(|path| path.attributes.next_hop.clone());
            self.remove_stale_copies(slot, source, next_hop.as_ref());
        }
        if let Some(peer) = self.peers.get_mut(&source.id) {
            self.table.change(slot, peer, Change::Withdraw);
        }
    }

    /// Reads up to `most` log entries, some of which may not concern this peer. Returns `None` if
    /// there are none left.
    pub fn read(&mut self, id: u32, most: usize) -> Option<Changes> {
        let (peer, table) = (self.peers.get_mut(&id)?, &mut self.table);
        peer.views.resize(table.entries.end() as usize, View::Nothing);
        let mut slots = Vec::new();
        for (log, position) in table.logs.iter().zip(&mut peer.positions) {
            for (&turn, &slot) in log.range(*position..).take(most - slots.len()) {
                *position = turn + 1;
                slots.push(slot);
            }
        }
        let mut changes = Changes::default();
        for &slot in &slots {
            let entry = table.entries.at(slot)?;
            let route = entry.paths.first().filter(|best| {
                best.attributes.source.is_reflected_to(&peer.source)
                    && best.attributes.may_go_to(peer.source.role)
                    && (best.freshness != Freshness::LongLived || peer.takes_long_lived)
                    && peer.filter.as_ref().is_none_or(|filter| filter.passes(&best.attributes))
            });
            let has_route = peer.views.get(slot as usize) == Some(&View::Route);
            match route {
                Some(_) if has_route && entry.turn < *log_of(&mut peer.rereading_until, entry) => {}
                Some(path) => {
                    changes.add(*entry.paths.nlri(), Some(&path.attributes), path.told_freshness())
                }
                None if has_route => {
                    let freshness = if entry.is_lost { Freshness::Stale } else { Freshness::Fresh };
                    changes.add(*entry.paths.nlri(), None, freshness);
                }
                None => {}
            }
            let view = if route.is_some() { View::Route } else { View::Nothing };
            table.set_view(slot, peer, view);
        }
        changes.synced = peer.owed.take_if(|owed| *owed == 0).is_some();
        // Only at the end of the logs, or a filter that keeps changing would keep it from there.
        let is_rereading = slots.len() < most && peer.reread_if_due();
        (changes.synced || is_rereading || !slots.is_empty()).then_some(changes)
    }

    /// Has the peer read the whole table again (RFC 2918 §4).
    pub fn rewind(&mut self, id: u32) {
        if let Some(peer) = self.peers.get_mut(&id) {
            (peer.positions, peer.rereading_until) = ([0; 2], [0; 2]);
        }
    }

    /// Changes which routes the peer gets. It is then sent only the difference.
    pub fn edit_filter<T>(&mut self, id: u32, edit: impl FnOnce(&mut Filter) -> T) -> Option<T> {
        let peer = self.peers.get_mut(&id)?;
        peer.must_reread = true;
        Some(edit(peer.filter.get_or_insert_default()))
    }
}

impl Peer {
    pub fn has_used(&self, next_hop: &[u8]) -> bool {
        self.next_hops.iter().any(|known| known == next_hop)
    }

    fn reread_if_due(&mut self) -> bool {
        if self.must_reread {
            for (until, position) in self.rereading_until.iter_mut().zip(&mut self.positions) {
                *until = std::mem::take(position).max(*until);
            }
        }
        std::mem::take(&mut self.must_reread)
    }
}

impl Changes {
    fn add(&mut self, nlri: Nlri, attributes: Option<&Arc<Attributes>>, freshness: Freshness) {
        let open = if nlri.is_bulk() { OPEN_GROUPS } else { 1 };
        let fits = |group: &&mut Group| {
            group.attributes.as_ref() == attributes
                && group.freshness == freshness
                && group.nlris.first().map(Nlri::is_bulk) == Some(nlri.is_bulk())
        };
        match self.groups.iter_mut().rev().take(open).find(fits) {
            Some(group) => group.nlris.push(nlri),
            None => self.groups.push(Group {
                attributes: attributes.cloned(),
                nlris: vec![nlri],
                freshness,
            }),
        }
    }
}
