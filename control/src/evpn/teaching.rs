//! Teaches the customer's switch which link to use, when a single-active circuit changes hands.
//!
//! The switch has learned the remote hosts on the old DF's link. While that link is up, and those
//! hosts send nothing, it would go on sending there. So it gets a frame from each on the new link.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use hashbrown::HashMap;
use sidestep_dataplane::{
    channel::mailbox::Sender,
    tables::CircuitId,
    wire::{Mac, arp, ethernet},
};

use super::{
    bridge::{Bridging, CircuitStatus},
    context::Context,
};
use crate::{config::Circuit, event::MAX_BATCH};

/// The most hosts that one circuit teaches, which is about what an access switch can learn.
const MAX_HOSTS: usize = 16_384;
/// The most hosts that are remembered for all VPWS together.
const MAX_SENDERS: usize = 262_144;
/// A switch forgets a silent host after five minutes by default, and a report may be 30 s old.
const SENDER_AGE: Duration = Duration::from_secs(330);
/// Once the peer is DF, only it can see a host move to the customer's side.
const AGE_AFTER_HANDOVER: Duration = Duration::from_secs(10);

/// A MAC, and the VLAN of its frames.
type Host = (Mac, Option<u16>);

#[derive(Default)]
struct Lesson {
    hosts: BTreeSet<Host>,
    /// The new DF is the peer, so the frames go through its Reroute SID.
    is_by_peer: bool,
}

/// How far a bridge's new DF has come in its search for the hosts to teach.
#[derive(Default)]
struct Search {
    /// The MAC at which the search of the routes goes on, once it has begun.
    next: Option<Mac>,
    found: usize,
}

#[derive(Default)]
pub(super) struct Teaching {
    /// The remote hosts of each VPWS, and when each is forgotten.
    senders: HashMap<CircuitId, BTreeMap<Host, Instant>>,
    sender_count: usize,
    next_ageing: Option<Instant>,
    searches: BTreeMap<CircuitId, Search>,
    lessons: BTreeMap<CircuitId, Lesson>,
    /// How many frames have been sent.
    pub taught: u64,
}

impl Teaching {
    pub fn reconfigure(&mut self, cx: &Context) {
        self.senders.retain(|&id, _| cx.config.circuit(id).is_some());
        self.lessons.retain(|&id, _| cx.config.circuit(id).is_some());
        self.next_ageing = None;
    }

    pub fn note_sender(&mut self, Sender { circuit, mac, vlan, is_remote }: Sender, now: Instant) {
        if self.next_ageing.is_none_or(|due| now >= due) {
            self.senders.values_mut().for_each(|hosts| hosts.retain(|_, until| now < *until));
            self.sender_count = self.senders.values().map(BTreeMap::len).sum();
            self.next_ageing = Some(now + AGE_AFTER_HANDOVER);
        }
        let hosts = self.senders.entry(circuit).or_default();
        let has_room = hosts.len() < MAX_HOSTS && self.sender_count < MAX_SENDERS;
        if !is_remote {
            // The two ends may use different VLANs, so the host is forgotten under all.
            hosts.extract_if((mac, None)..=(mac, Some(u16::MAX)), |_, _| true).for_each(drop);
        } else if has_room || hosts.contains_key(&(mac, vlan)) {
            self.sender_count += usize::from(hosts.insert((mac, vlan), now + SENDER_AGE).is_none());
        }
    }

    /// A bridge's new DF knows the hosts from their routes, and teaches them itself.
    pub fn hand_over_bridge(&mut self, circuit: CircuitId, status: CircuitStatus) {
        self.lessons.remove(&circuit);
        self.searches.remove(&circuit);
        if status.is_active {
            self.searches.insert(circuit, Search::default());
        }
    }

    pub fn is_searching(&self) -> bool {
        !self.searches.is_empty()
    }

    /// Looks through one batch of hosts for those that a bridge's new DF has to teach. There may be
    /// a million, and no gate or election must wait for them.
    pub fn search(&mut self, cx: &Context, bridging: &Bridging) {
        let mut seen = 0;
        while seen < MAX_BATCH
            && let Some((id, Search { next, found })) = self.searches.pop_first()
        {
            let Some(circuit) = cx.config.circuit(id) else { continue };
            let mut hosts = Vec::new();
            if next.is_none() {
                hosts.extend(bridging.hosts_beside(cx, circuit).take(MAX_HOSTS));
            }
            let mut routes = cx.rib.macs_from(circuit.attachment.service, next.unwrap_or_default());
            let batch: Vec<_> = routes.by_ref().take(MAX_BATCH).collect();
            seen += hosts.len() + batch.len();
            // A host with many addresses has many routes, which may reach past the batch.
            let last = batch.last().map(|&(mac, _)| mac);
            let next = routes.map(|(mac, _)| mac).find(|&mac| Some(mac) != last);

            let remote = batch.iter().filter(|it| bridging.is_across_core(cx, circuit, it.0, it.1));
            hosts.extend(remote.map(|&(mac, _)| mac));
            hosts.dedup();
            let lessons: Vec<_> = in_each_vlan(circuit, hosts).take(MAX_HOSTS - found).collect();
            let found = found + lessons.len();
            self.lessons.entry(id).or_default().hosts.extend(lessons);
            if next.is_some() && found < MAX_HOSTS {
                self.searches.insert(id, Search { next, found });
            }
        }
    }

    /// With PBB-EVPN a standby learns only the hosts that flood, so the old DF teaches too.
    pub fn hand_over_component(
        &mut self,
        circuit: &Circuit,
        status: CircuitStatus,
        hosts: impl Iterator<Item = Mac>,
    ) {
        self.start_lesson(circuit.id, status, || {
            in_each_vlan(circuit, hosts).take(MAX_HOSTS).collect()
        });
    }

    /// The new DF teaches by its own link, and the old one by the peer's. But a switch forgets by
    /// itself what it has learned on a link that has gone down.
    fn start_lesson(
        &mut self,
        circuit: CircuitId,
        status: CircuitStatus,
        hosts: impl FnOnce() -> BTreeSet<Host>,
    ) {
        self.lessons.remove(&circuit);
        if status.is_active || status.is_up && status.is_protected {
            self.lessons.insert(circuit, Lesson { hosts: hosts(), is_by_peer: !status.is_active });
        }
    }

    /// A VPWS has no MAC routes, so the old DF teaches the hosts whose frames it has delivered.
    pub fn hand_over_vpws(&mut self, circuit: CircuitId, status: CircuitStatus, now: Instant) {
        let mut known = self.senders.remove(&circuit).unwrap_or_default();
        let hosts = known.iter().filter(|&(_, &until)| now < until).map(|(&host, _)| host);
        self.start_lesson(circuit, status, || hosts.collect());
        if !status.is_active {
            known.values_mut().for_each(|until| *until = (now + AGE_AFTER_HANDOVER).min(*until));
        }
        self.senders.insert(circuit, known);
    }

    /// Calls `deliver` with a circuit, whether the frame goes by the peer, and the frame. Returns
    /// true if it refused one, and some are left.
    pub fn teach(&mut self, mut deliver: impl FnMut(CircuitId, bool, &[u8]) -> bool) -> bool {
        while let Some(mut entry) = self.lessons.first_entry() {
            let (circuit, Lesson { hosts, is_by_peer }) = (*entry.key(), entry.get_mut());
            while let Some(&(mac, vlan)) = hosts.first() {
                if !deliver(circuit, *is_by_peer, &ethernet::tagged(&arp::announcement(mac), vlan))
                {
                    return true;
                }
                hosts.pop_first();
                self.taught += 1;
            }
            entry.remove();
        }
        false
    }
}

/// A switch learns in each VLAN by itself, and we do not know which one of a bundle a host is in.
fn in_each_vlan(
    circuit: &Circuit,
    hosts: impl IntoIterator<Item = Mac>,
) -> impl Iterator<Item = Host> {
    hosts.into_iter().flat_map(|mac| {
        let vlans = circuit.bundle.iter().copied().map(Some);
        vlans.chain(circuit.bundle.is_empty().then_some(None)).map(move |vlan| (mac, vlan))
    })
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::bgp::{
        route::Esi,
        samples::{edited, mac},
    };

    /// Returns how many hosts are taught after each batch. The customer's hosts have lower MACs.
    fn taught_by_batch(customers: Range<u32>, remote: Range<u32>) -> Vec<u64> {
        let mut cx = Context::sample("mode = 'single-active'");
        let (bridging, mut teaching) = (Bridging::new(&mut cx), Teaching::default());
        customers.for_each(|host| cx.rib.update(mac(2, host)));
        remote.for_each(|host| cx.rib.update(edited(mac(3, host), |it| it.esi = Esi::default())));
        let active = CircuitStatus { is_active: true, ..Default::default() };
        teaching.hand_over_bridge(CircuitId(0), active);
        let mut counts = Vec::new();
        while teaching.is_searching() {
            teaching.search(&cx, &bridging);
            teaching.teach(|_, _, _| true);
            counts.push(teaching.taught);
        }
        counts
    }

    #[test]
    fn the_search_for_hosts_goes_batch_by_batch_and_misses_none() {
        assert_eq!(taught_by_batch(0..8000, 8000..9000), [0, 192, 1000]);
    }

    #[test]
    fn the_search_ends_when_a_switch_could_learn_no_more() {
        assert_eq!(taught_by_batch(0..96, 96..30_000), [4000, 8096, 12_192, 16_288, 16_384]);
    }
}
