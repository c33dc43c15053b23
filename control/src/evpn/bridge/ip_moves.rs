//! An IP address that passes from one MAC to another (RFC 9721), and how far the proxy may trust a
//! binding meanwhile.

use std::time::Duration;

use hashbrown::HashMap;
use sidestep_dataplane::{
    channel::mailbox::Sighting,
    tables::{Binding, ServiceId, Trust},
    wire::Mac,
};

use super::bindings::{IpKey, Neighbor};
use crate::{
    bgp::route::{is_later, later},
    evpn::{Engine, timers::Timer},
};

/// How long other hosts are taken to have an address's former MAC in their caches.
const MEMORY: Duration = Duration::from_secs(300);
const MAX_REMEMBERED: usize = 65_536;

/// An address that has lately moved, or lost its binding.
#[derive(Clone, Copy)]
struct History {
    last: Binding,
    has_moved: bool,
}

#[derive(Default)]
pub(in crate::evpn) struct IpMoves {
    /// The MACs that still had an address when another claimed it, each with its sequence then.
    /// They are not answered with again, unless they claim it back or their sequence rises.
    displaced: HashMap<IpKey, Vec<(Mac, u32)>>,
    histories: HashMap<IpKey, History>,
}

impl IpMoves {
    /// `sequence` is that of a route. A local binding has none, and must be heard from again.
    pub fn is_displaced(&self, key: IpKey, mac: Mac, sequence: Option<u32>) -> bool {
        let mut displaced = self.displaced.get(&key).into_iter().flatten();
        displaced.any(|&(it, then)| it == mac && sequence.is_none_or(|now| !is_later(now, then)))
    }

    pub fn forget_history(&mut self, key: IpKey) {
        self.histories.remove(&key);
    }

    /// Keeps only the bridges that stay, and returns the addresses that are remembered in them.
    pub fn retain(&mut self, stays: impl Fn(ServiceId) -> bool) -> impl Iterator<Item = IpKey> {
        self.displaced.retain(|key, _| stays(key.0));
        self.histories.retain(|key, _| stays(key.0));
        self.histories.keys().copied()
    }
}

impl Engine {
    /// A binding is never made of a sighting. But a local host is probed, and its answer makes one.
    pub(in crate::evpn) fn handle_sighting(
        &mut self,
        Sighting { bridge, ip, mac, circuit }: Sighting,
    ) {
        let key = (bridge, ip);
        if !self.proxies_arp(bridge) {
            return;
        }
        let is_contested = self.displace_others(key, mac);
        // A link-local address nearly always comes from its MAC, and then cannot move to another.
        let is_link_local = matches!(ip, std::net::IpAddr::V6(ip) if ip.is_unicast_link_local());
        if let Some(circuit) = circuit
            && (is_contested || !is_link_local)
            && !self.is_duplicate_ip(key)
        {
            self.probes.ask_newcomer(circuit, ip, mac);
        }
    }

    /// Every MAC that has a binding for the address, with its sequence.
    fn holders(&self, key: IpKey) -> impl Iterator<Item = (Mac, u32)> {
        let own_sequence =
            |mac| self.claims.get(&(key.0, mac)).map_or(0, |it| it.mobility.sequence);
        let snooped = self.bindings.snooped_mac(key).map(|mac| (mac, own_sequence(mac)));
        let advertised = self.binding_routes(key).map(|(mac, it)| (mac, it.mobility().sequence));
        advertised.chain(snooped).chain(self.proxied_sequence(key))
    }

    /// `claimant` has been seen to use the address. Returns whether any other MAC held it.
    pub(in crate::evpn) fn displace_others(&mut self, key: IpKey, claimant: Mac) -> bool {
        let others: Vec<_> = self.holders(key).filter(|&(mac, _)| mac != claimant).collect();
        let is_contested = !others.is_empty();
        let before = match is_contested {
            true => self.ip_moves.displaced.insert(key, others),
            false => self.ip_moves.displaced.remove(&key),
        };
        if self.bindings.snooped_mac(key).is_some_and(|mac| mac != claimant) {
            self.challenge(key);
        }
        if is_contested || before.is_some() {
            self.dirty.bindings.insert(key);
        }
        is_contested
    }

    /// A MAC that has given the address up starts afresh if it takes it again.
    pub(in crate::evpn) fn forget_former_holders(&mut self, key: IpKey) {
        if let Some(mut displaced) = self.ip_moves.displaced.remove(&key) {
            displaced.retain(|&(mac, _)| self.holders(key).any(|holder| holder.0 == mac));
            self.ip_moves.displaced.extend((!displaced.is_empty()).then_some((key, displaced)));
        }
    }

    /// The sequence that a local MAC needs to take an address from other MACs (RFC 9721 §5.2, §6.1).
    pub(in crate::evpn) fn sequence_to_take(
        &self,
        key @ (bridge, _): IpKey,
        mac: Mac,
    ) -> Option<u32> {
        // A peer may number a MAC's routes apart, and then the highest counts (§6.6).
        let highest = |(holder, sequence)| {
            let of_mac = self.best_route((bridge, holder)).map(|route| route.mobility().sequence);
            of_mac.map_or(sequence, |of_mac| later(sequence, of_mac))
        };
        let rival = self.holders(key).filter(|it| it.0 != mac).map(highest).reduce(later)?;
        // A PE of the same segment may have made this move already, and we share its sequence (§5.3).
        if self.holders(key).any(|(holder, sequence)| holder == mac && is_later(sequence, rival)) {
            return None;
        }
        let own = self.claims.get(&(bridge, mac)).map(|claim| claim.mobility.sequence);
        Some(own.map_or(rival, |own| later(own, rival)).wrapping_add(1))
    }

    /// Notes how the binding in force has changed, and returns the workers' entry for the address.
    pub(in crate::evpn) fn record_binding(
        &mut self,
        key: IpKey,
        before: Option<Binding>,
        mut now: Option<&mut Neighbor>,
    ) -> Option<(Binding, Trust)> {
        let history = self.ip_moves.histories.get(&key).copied();
        let has_moved = history.is_some_and(|it| it.has_moved);
        let last = before.or(history.map(|it| it.last));
        match (last, now.as_ref().map(|it| it.binding)) {
            (Some(old), Some(new)) if old.mac != new.mac => {
                self.remember(key, History { last: new, has_moved: true });
                // An address that was free in between has been handed on, and is no duplicate.
                if before.is_some() && now.as_ref().is_some_and(|it| it.trust != Trust::Immutable) {
                    self.count_ip_move(key, old.mac, new.mac);
                }
            }
            (Some(last), None) if before.is_some() => {
                self.remember(key, History { last, has_moved })
            }
            _ => {}
        }

        let history = self.ip_moves.histories.get(&key);
        let Some(neighbor) = now.as_mut() else {
            return history.map(|it| (it.last, Trust::Doubtful));
        };
        let is_duplicate =
            self.is_duplicate_ip(key) || self.is_frozen((key.0, neighbor.binding.mac));
        match neighbor.trust {
            Trust::Immutable => {}
            _ if is_duplicate => (neighbor.origin, neighbor.trust) = ("duplicate", Trust::Doubtful),
            Trust::Settled if history.is_some_and(|it| it.has_moved) => {
                neighbor.trust = Trust::Moved
            }
            _ => {}
        }
        Some((neighbor.binding, neighbor.trust))
    }

    fn remember(&mut self, key: IpKey, history: History) {
        let histories = &mut self.ip_moves.histories;
        if histories.len() < MAX_REMEMBERED || histories.contains_key(&key) {
            histories.insert(key, history);
            self.clock.start(Timer::IpHistory(key), MEMORY);
        }
    }
}
