//! An IP address that moves from one MAC to another (RFC 9721), and how far the ARP proxy may trust
//! its binding meanwhile.

use std::time::Duration;

use hashbrown::HashMap;
use sidestep_dataplane::{
    address::is_link_local,
    channel::mailbox::Sighting,
    tables::{Binding, ServiceId, Trust},
    wire::Mac,
};

use super::{
    Bridging,
    bindings::{ActiveBinding, binding_routes},
    macs::best_route,
    proxies_arp,
};
use crate::{
    bgp::route::{is_later, later},
    evpn::{context::Context, keys::IpKey, timers::Timer},
};

/// How long we assume that other hosts keep an address's former MAC in their caches.
const HISTORY_TIME: Duration = Duration::from_secs(300);
const MAX_HISTORIES: usize = 65_536;

/// What we remember of an address that has lately moved, or lost its binding.
#[derive(Clone, Copy)]
struct History {
    last: Binding,
    has_moved: bool,
}

#[derive(Default)]
pub(super) struct IpMoves {
    /// The MACs that still had an address when another MAC was seen to use it, each with its sequence
    /// number at that time. We do not answer with such a MAC until it is seen with the address again,
    /// or its sequence number rises.
    displaced: HashMap<IpKey, Vec<(Mac, u32)>>,
    histories: HashMap<IpKey, History>,
}

impl IpMoves {
    /// `sequence` is that of the MAC's route, or `None` for a snooped binding.
    pub fn is_displaced(&self, key: IpKey, mac: Mac, sequence: Option<u32>) -> bool {
        let mut displaced = self.displaced.get(&key).into_iter().flatten();
        displaced.any(|&(old, then)| old == mac && sequence.is_none_or(|now| !is_later(now, then)))
    }

    pub fn trust(&self, key: IpKey, mac: Mac, sequence: Option<u32>) -> Trust {
        if self.is_displaced(key, mac, sequence) { Trust::Doubtful } else { Trust::Settled }
    }

    /// Keeps only the bridges that stay, and returns the addresses that have a history in them.
    pub fn retain(&mut self, stays: impl Fn(ServiceId) -> bool) -> impl Iterator<Item = IpKey> {
        self.displaced.retain(|key, _| stays(key.0));
        self.histories.retain(|key, _| stays(key.0));
        self.histories.keys().copied()
    }

    fn remember(&mut self, cx: &mut Context, key: IpKey, history: History) {
        if self.histories.len() < MAX_HISTORIES || self.histories.contains_key(&key) {
            self.histories.insert(key, history);
            cx.timers.start(Timer::IpHistory(key), HISTORY_TIME);
        }
    }
}

impl Bridging {
    /// A sighting is too weak to make a binding of. But we probe a local host, and its answer
    /// makes one.
    pub fn handle_sighting(&mut self, cx: &mut Context, sighting: Sighting) {
        let Sighting { bridge, ip, mac, circuit } = sighting;
        if !proxies_arp(cx, bridge) {
            return;
        }
        let is_disputed = self.displace_others(cx, (bridge, ip), mac);
        // A link-local address is nearly always derived from its MAC, so it cannot move to another.
        if let Some(circuit) = circuit
            && (is_disputed || !is_link_local(ip))
            && !self.duplicates.is_ip_frozen((bridge, ip))
        {
            self.probes.unicast_if_room(circuit, ip, mac);
        }
    }

    pub fn forget_ip_history(&mut self, cx: &mut Context, key: IpKey) {
        self.ip_moves.histories.remove(&key);
        cx.dirty.bindings.insert(key);
    }

    /// Returns every MAC that has a binding for the address, with its sequence number.
    fn holders(&self, cx: &Context, key: IpKey) -> impl Iterator<Item = (Mac, u32)> {
        let snooped = self.bindings.snooped_mac(key).map(|mac| {
            (mac, self.local_macs.get(&(key.0, mac)).map_or(0, |local| local.mobility.sequence))
        });
        let advertised =
            binding_routes(cx, key).map(|(mac, route)| (mac, route.mobility().sequence));
        advertised.chain(snooped).chain(self.proxies.holder(key))
    }

    /// Records that `user` has been seen with the address. Returns whether any other MAC held it.
    pub(super) fn displace_others(&mut self, cx: &mut Context, key: IpKey, user: Mac) -> bool {
        let others: Vec<_> = self.holders(cx, key).filter(|&(mac, _)| mac != user).collect();
        let is_disputed = !others.is_empty();
        let before = match is_disputed {
            true => self.ip_moves.displaced.insert(key, others),
            false => self.ip_moves.displaced.remove(&key),
        };
        if self.bindings.snooped_mac(key).is_some_and(|mac| mac != user) {
            self.verify_snooped(cx, key);
        }
        if is_disputed || before.is_some() {
            cx.dirty.bindings.insert(key);
        }
        is_disputed
    }

    /// A MAC that has given the address up is no longer displaced, so it is trusted if it returns.
    pub(super) fn forget_former_holders(&mut self, cx: &Context, key: IpKey) {
        if let Some(mut displaced) = self.ip_moves.displaced.remove(&key) {
            displaced.retain(|&(mac, _)| self.holders(cx, key).any(|(holder, _)| holder == mac));
            self.ip_moves.displaced.extend((!displaced.is_empty()).then_some((key, displaced)));
        }
    }

    /// Returns the sequence number that a local MAC needs to take an address from other MACs, if it
    /// needs a new one (RFC 9721 §5.2, §6.1).
    pub(super) fn sequence_to_take(&self, cx: &Context, key: IpKey, mac: Mac) -> Option<u32> {
        // A PE may number a MAC's routes separately, and then the highest number counts (§6.6).
        let highest = |(holder, sequence)| {
            let of_mac = best_route(cx, (key.0, holder)).map(|route| route.mobility().sequence);
            of_mac.map_or(sequence, |of_mac| later(sequence, of_mac))
        };
        let rivals = self.holders(cx, key).filter(|&(holder, _)| holder != mac);
        let rival = rivals.map(highest).reduce(later)?;
        // Our peer may have advertised this move already, and we share its number (§5.3).
        let mut holders = self.holders(cx, key);
        if holders.any(|(holder, sequence)| holder == mac && is_later(sequence, rival)) {
            return None;
        }
        let own = self.local_macs.get(&(key.0, mac)).map(|local| local.mobility.sequence);
        Some(own.map_or(rival, |own| later(own, rival)).wrapping_add(1))
    }

    /// Notes a move or a loss in the address's history, and lowers the trust in `now` accordingly.
    /// Returns the entry for the workers' table.
    pub(super) fn record_binding(
        &mut self,
        cx: &mut Context,
        key: IpKey,
        before: Option<Binding>,
        now: Option<&mut ActiveBinding>,
    ) -> Option<(Binding, Trust)> {
        let history = self.ip_moves.histories.get(&key).copied();
        match (before.or(history.map(|history| history.last)), &now) {
            (Some(old), Some(new)) if old.mac != new.binding.mac => {
                self.ip_moves.remember(cx, key, History { last: new.binding, has_moved: true });
                // An address that was free in between has been reassigned, and is no duplicate.
                if before.is_some() && new.trust != Trust::Immutable {
                    self.duplicates.count_ip_move(cx, key, old.mac, new.binding.mac);
                }
            }
            (Some(last), None) if before.is_some() => {
                let has_moved = history.is_some_and(|history| history.has_moved);
                self.ip_moves.remember(cx, key, History { last, has_moved });
            }
            _ => {}
        }

        let history = self.ip_moves.histories.get(&key);
        let Some(active) = now else {
            return history.map(|history| (history.last, Trust::Doubtful));
        };
        let is_duplicate =
            self.duplicates.is_ip_frozen(key) || self.is_frozen((key.0, active.binding.mac));
        match active.trust {
            Trust::Immutable => {}
            _ if is_duplicate => (active.origin, active.trust) = ("duplicate", Trust::Doubtful),
            Trust::Settled if history.is_some_and(|history| history.has_moved) => {
                active.trust = Trust::Moved;
            }
            _ => {}
        }
        Some((active.binding, active.trust))
    }
}
