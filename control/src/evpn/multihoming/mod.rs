//! Multihoming: this PE's place on each Ethernet segment, and what follows for each circuit.
//!
//! `segment` joins and leaves segments, and `members` tracks who is on them. For each circuit, `election`
//! elects the DF among those members with one of the `algorithms`, and picks a peer. `backup` reads
//! that peer's labels. `circuit` then sets the circuit's gate, installs the backup and advertises the
//! A-D per EVI route.
//!
//! `agreement` keeps two PEs from holding one role at once, by the statements that each `peer` sends.
//! `reach` tells how well we can deliver a segment's frames, and `local_bias` who floods to it
//! over VXLAN.
//!
//! `port_state`, `last_resort` and `link_loss` hold the reasons for which a PE stays out of service
//! although its link is up. `ring` handles topology changes, and `status` answers `show segments`.

mod agreement;
mod algorithms;
mod backup;
mod circuit;
mod election;
mod last_resort;
mod link_loss;
mod local_bias;
mod members;
mod peer;
mod port_state;
mod reach;
mod ring;
mod segment;
mod statements;
mod status;

use std::collections::BTreeMap;

use circuit::CircuitState;
use hashbrown::HashMap;
use segment::SegmentState;
use sidestep_dataplane::{
    links::LinkSet,
    tables::{CircuitId, PortId},
};
pub(crate) use status::DfStatus;

use super::{context::Context, timers::Timer};
use crate::config::Evpn;

#[derive(Default)]
pub(super) struct Multihoming {
    /// The links that are up, or that would be if link loss forwarding did not hold them down.
    links: LinkSet,
    is_drained: bool,
    segments: BTreeMap<PortId, SegmentState>,
    circuits: HashMap<CircuitId, CircuitState>,
    last_resort: last_resort::LastResort,
    link_loss: link_loss::LinkLoss,
    rings: ring::Rings,
    serials: agreement::Serials,
    /// How often a peer has turned out to hold roles at the same time as we.
    pub clashes: u64,
}

impl Multihoming {
    pub fn new(cx: &mut Context) -> Self {
        cx.timers.start(Timer::Startup, cx.evpn.startup_hold);
        let mut this = Self { serials: agreement::Serials::new(cx.timers.now), ..Self::default() };
        this.adopt_config(cx);
        this
    }

    /// Takes the reloaded config in `cx`. `old` is the one that it replaces.
    pub fn reconfigure(&mut self, cx: &mut Context, old: &Evpn) {
        self.segments.retain(|port, state| {
            let Some((new, old)) = cx.evpn.segments.get(port).zip(old.segments.get(port)) else {
                return false;
            };
            if new.election != old.election
                && let Some(own) = state.members.get_mut(&new.address)
            {
                own.candidate.offer = new.election;
            }
            // With another ESI, mode or address it is a different segment, which we have to join.
            (new.esi, new.mode, new.address) == (old.esi, old.mode, old.address)
        });
        self.circuits.retain(|&id, _| cx.config.circuit(id).is_some());
        self.rings.reconfigure(cx);
        self.reconfigure_link_loss(cx);
        self.adopt_config(cx);
    }

    fn adopt_config(&mut self, cx: &mut Context) {
        let config = cx.config.clone();
        for &port in cx.evpn.segments.keys() {
            let mut targets: Vec<_> = config
                .circuits_on(port)
                .map(|circuit| circuit.attachment.service)
                // PBB-EVPN has no A-D per ES route (RFC 7623 §5.1).
                .filter(|&id| config.pbb(id).is_none())
                // A PE that has only the VRF needs the mass withdrawal too.
                .flat_map(|id| [Some(id), config.gateway(id).map(|gateway| gateway.vrf)])
                .filter_map(|id| config.instance(id?))
                .flat_map(|(_, instance)| instance.route_targets.clone())
                .collect();
            targets.sort();
            targets.dedup();
            self.segments.entry(port).or_default().route_targets = targets;
        }
        cx.mark_all_segments();

        for circuit in config.circuits.iter() {
            let is_new = !self.circuits.contains_key(&circuit.id);
            if is_new && cx.rib.has_synced() && config.segment_of(circuit).is_some() {
                circuit::start_rejoin(cx, circuit.id);
            }
            self.circuits.entry(circuit.id).or_default().installed = None;
            cx.dirty.circuits.insert(circuit.id);
        }
    }

    /// Returns whether a timer that has expired must run again. These timers each wait for the peers
    /// to act on a withdrawal, which they may have missed if the route server has been away.
    pub fn must_repeat(&self, cx: &Context, timer: Timer) -> bool {
        match timer {
            Timer::Leave(_) => cx.rib.has_stale_routes(),
            // The new DF's route shows that it has missed nothing. If we waited on, remote VRFs would
            // send to both of us, and our share would have no reroute left for a failure at the DF.
            Timer::Handover(id) => {
                let is_taken_over = || {
                    !cx.rib.is_any_pe_out_of_touch()
                        && cx.config.circuit(id).is_some_and(|it| self.has_successor(cx, it))
                };
                cx.rib.has_stale_routes() && !is_taken_over()
            }
            // A PE that BGP no longer reaches goes on sending here, and only known MACs are rerouted.
            Timer::KeepMacs(_) => cx.rib.has_stale_routes() || cx.rib.is_any_pe_out_of_touch(),
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use sidestep_dataplane::tables::Gate;

    use super::*;
    use crate::{
        bgp::samples::{label, per_evi, segment},
        encap::srv6::Behavior::Dt2u,
        fib::{Change, Egress},
    };

    /// Recomputes the one segment and its one circuit, and returns any change of the circuit.
    fn update(multihoming: &mut Multihoming, cx: &mut Context) -> Option<Egress> {
        let config = cx.config.clone();
        multihoming.update_segment(cx, config.segment(PortId(1)).unwrap());
        multihoming.update_circuit(cx, config.circuit(CircuitId(0)).unwrap());
        cx.changes.pop().map(|change| match change {
            Change::Circuit { egress, .. } => egress,
            other => panic!("{other:?}"),
        })
    }

    #[test]
    fn the_backup_is_installed_at_once_and_the_df_opens_its_circuit_after_the_wait() {
        let mut cx = Context::sample("mode = 'single-active'");
        let mut multihoming = Multihoming::new(&mut cx);
        [0, 1].into_iter().for_each(|port| multihoming.set_carrier(&mut cx, PortId(port), true));
        [segment(2), per_evi(2, 100, Dt2u)].into_iter().for_each(|route| cx.rib.update(route));
        assert_eq!(cx.timers.take_expired(), Some(Timer::Startup));

        let waiting = update(&mut multihoming, &mut cx).unwrap();
        assert_eq!(waiting.gate, Gate::Diverted);
        assert_eq!(waiting.backup, Some(label(2, Dt2u, 0xaaaa).encap()));

        cx.timers.delivered(1);
        cx.timers.now.monotonic += cx.evpn.df_wait;
        while cx.timers.take_expired().is_some() {}
        // VLAN 100 modulo two PEs elects the lower address, which is ours.
        assert_eq!(update(&mut multihoming, &mut cx), Some(Egress { gate: Gate::Open, ..waiting }));
    }
}
