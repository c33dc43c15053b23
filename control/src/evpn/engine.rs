//! Hands each event to the part that it concerns, and sets the order in which the parts settle.

use std::{
    collections::BTreeSet,
    mem::take,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use sidestep_dataplane::{
    links::bfd::Liveness,
    tables::{CircuitId, PortId, ServiceKind},
    wire::{Mac, statement::Statement},
};

use super::{
    bridge::Bridging,
    context::Context,
    irb::Irb,
    keys::MacKey,
    multihoming::Multihoming,
    paths::{self, Location, Paths},
    pbb::BackboneMacs,
    rib::RibKey,
    teaching::Teaching,
    timers::{Time, Timer},
};
use crate::{
    bgp::{
        route::Update,
        session::{Batch, SessionEvent},
    },
    config::{Config, Evpn, Pbb},
    event::Event,
    fib::Change,
};

/// How long the route server may take to acknowledge an empty batch, before it counts as stuck.
const SERVER_PATIENCE: Duration = Duration::from_millis(150);
/// A PE tries its route server, and its former peers, at least once a second.
const INTRODUCTIONS: Duration = Duration::from_millis(1250);

pub(crate) struct Engine {
    pub(super) cx: Context,
    pub(super) multihoming: Multihoming,
    pub(super) bridging: Bridging,
    paths: Paths,
    irb: Irb,
    backbone_macs: BackboneMacs,
    pub(super) teaching: Teaching,
}

impl Engine {
    pub fn new(config: Arc<Config>, evpn: Arc<Evpn>, now: Time) -> Self {
        let mut cx = Context::new(config, evpn, now);
        let (multihoming, bridging) = (Multihoming::new(&mut cx), Bridging::new(&mut cx));
        let (irb, backbone_macs) = (Irb::new(&mut cx), BackboneMacs::new(&cx));
        Self {
            cx,
            multihoming,
            bridging,
            paths: Paths::default(),
            irb,
            backbone_macs,
            teaching: Teaching::default(),
        }
    }

    /// Takes a reloaded config. The workers' tables start empty after a reload, so the next
    /// `settle` returns every entry again, but only those routes that have changed. The MAC table
    /// is the exception: it stays, and `macs` lists what it holds.
    pub fn reconfigure(&mut self, config: Arc<Config>, evpn: Arc<Evpn>, macs: Vec<MacKey>) {
        let (old, cx) = (self.cx.evpn.clone(), &mut self.cx);
        cx.reconfigure(config, evpn);
        self.multihoming.reconfigure(cx, &old);
        self.bridging.reconfigure(cx);
        self.paths.reconfigure(cx);
        self.irb.reconfigure(cx);
        self.backbone_macs.reconfigure(cx);
        cx.dirty.backbone_macs = true;
        self.teaching.reconfigure(cx);
        cx.dirty.macs.extend(macs);
        cx.dirty.watched_pes = true;
    }

    /// Records something that has happened on this PE.
    pub fn handle(&mut self, event: Event, now: Time) {
        let Self { cx, multihoming, bridging, .. } = self;
        cx.timers.now = now;
        match event {
            Event::Link { port, up } => multihoming.set_carrier(cx, port, up),
            Event::LacpPartner { port, is_missing } => {
                multihoming.set_lacp_partner_missing(cx, port, is_missing);
            }
            Event::NextHops { are_silent } => multihoming.set_next_hops_silent(cx, are_silent),
            Event::Liveness { pe, liveness } => self.set_liveness(pe, liveness),
            Event::Routed { pe, is_routed } => cx.rib.set_routed(pe, is_routed),
            Event::Statement { from, statement } => {
                multihoming.receive_statement(cx, from, statement)
            }
            Event::Restarted(pe) => {
                cx.rib.remove_old_segments_of(pe);
                // Its B-MACs may come back with the same sequence numbers, but without its roles.
                self.backbone_macs.of_pe(pe).for_each(|key| bridging.flush_behind(cx, key));
            }
            Event::StoodStill => multihoming.resume(cx),
            Event::SenderSeen(sender) => self.teaching.note_sender(sender, now.monotonic),
            Event::Drain(drained) => multihoming.set_drained(cx, drained),
            Event::Shut { circuit, shut } => multihoming.set_shut(cx, circuit, shut),
            Event::Bypassed(circuit) => multihoming.open_reverse_path(cx, circuit),
            Event::Ring(port, notice) => {
                if multihoming.handle_ring_notice(cx, port, notice) {
                    self.flush_port(port);
                }
            }
            Event::Flush(port) => self.flush_port(port),
            Event::MacSeen { circuit, mac } => bridging.learn_mac(cx, circuit, mac),
            Event::MacSeenBehind(seen) => bridging.learn_customer_mac(cx, seen),
            Event::BindingSnooped { circuit, ip, binding } => {
                bridging.learn_binding(cx, circuit, ip, binding);
            }
            Event::AddressSeen(sighting) => bridging.handle_sighting(cx, sighting),
            Event::ClearMacs(port) => bridging.clear_macs(cx, port),
            Event::ReleaseDuplicates => bridging.release_duplicates(cx),
        }
    }

    /// Records something that has happened on the session with the route server.
    pub fn handle_session(&mut self, event: SessionEvent, now: Time) {
        let cx = &mut self.cx;
        cx.timers.now = now;
        match event {
            SessionEvent::Connected => cx.rib.session_up(),
            SessionEvent::Routes(updates) => updates.into_iter().for_each(|one| self.receive(one)),
            SessionEvent::Stale(updates) => {
                updates.into_iter().for_each(|one| cx.rib.update_stale(one))
            }
            SessionEvent::Synced => {
                cx.rib.end_of_table(&mut cx.timers);
                cx.timers.start(Timer::Introductions, INTRODUCTIONS);
                cx.mark_all_segments();
            }
            SessionEvent::Delivered(batch) => cx.timers.delivered(batch),
            SessionEvent::Lost(_) if cx.rib.is_connected() => {
                cx.rib.session_down(&mut cx.timers);
                self.multihoming.lose_server(cx);
            }
            // Another attempt to connect has failed.
            SessionEvent::Lost(_) => {}
            SessionEvent::Slow => {}
        }
    }

    /// A silent PE with fresh routes is alive, unless those are fresh only because the route server
    /// is stuck. So the server is asked for a sign of life.
    fn set_liveness(&mut self, pe: IpAddr, liveness: Liveness) {
        let Context { rib, timers, .. } = &mut self.cx;
        rib.set_liveness(pe, liveness, timers.now.monotonic);
        let is_asked = timers.is_running(Timer::ServerProbe);
        if liveness == Liveness::Silent && rib.is_vouched_for(pe) && !is_asked {
            timers.start_after_delivery(Timer::ServerProbe, Duration::ZERO);
            timers.start(Timer::ServerPatience, SERVER_PATIENCE);
        }
    }

    fn receive(&mut self, update: Update) {
        let cx = &mut self.cx;
        cx.dirty.segments.extend(cx.rib.note_returning_peer(&update, &mut cx.timers));
        for flush in cx.rib.flushes_signalled_by(&update) {
            // First, since it probes the hosts that the flushed routes name.
            self.bridging.follow_peer_flush(cx, flush);
            cx.rib.remove_flushed(flush);
        }
        cx.rib.update(update);
    }

    fn flush_port(&mut self, port: PortId) {
        self.bridging.flush_port(&mut self.cx, port);
        self.multihoming.signal_flush(&mut self.cx, port);
        self.backbone_macs.flush_port(&self.cx, port);
        self.cx.dirty.backbone_macs = true;
    }

    fn expire(&mut self, timer: Timer) {
        let Self { cx, multihoming, bridging, .. } = self;
        if multihoming.must_repeat(cx, timer) {
            return cx.timers.start_after_delivery(timer, cx.evpn.handover_time);
        }
        match timer {
            Timer::Startup | Timer::Introductions => cx.mark_all_segments(),
            Timer::AfterWithdrawal | Timer::Restate(_) => {}
            Timer::ServerProbe | Timer::ServerPatience => {
                cx.rib.set_server_stuck(cx.timers.is_running(Timer::ServerProbe));
            }
            Timer::Leftovers => cx.rib.remove_leftovers(),
            Timer::DfWait(port)
            | Timer::Joined(port)
            | Timer::LoneWait(port)
            | Timer::Agreement(port)
            | Timer::AtOdds(port)
            | Timer::Resume(port)
            | Timer::Overlap(port)
            | Timer::Uninformed(port)
            | Timer::Newcomer(port)
            | Timer::Leave(port)
            | Timer::Yield(port) => {
                cx.dirty.segments.insert(port);
            }
            Timer::Handover(id)
            | Timer::Rejoin(id)
            | Timer::ReversePath(id)
            | Timer::LinkLoss(id) => {
                cx.dirty.circuits.insert(id);
            }
            Timer::KeepMacs(id) => {
                bridging.flush_circuit(cx, id);
                cx.dirty.circuits.insert(id);
            }
            Timer::RingFlush(port) => {
                if multihoming.take_due_ring_flush(cx, port) {
                    self.flush_port(port);
                }
            }
            Timer::DuplicateMac(mac) => bridging.unfreeze_mac(cx, mac),
            Timer::DuplicateIp(ip) => bridging.unfreeze_ip(cx, ip),
            Timer::Snooped(ip) => bridging.age_snooped(cx, ip),
            Timer::Proxied(ip) => bridging.age_proxied(cx, ip),
            Timer::IpHistory(ip) => bridging.forget_ip_history(cx, ip),
            Timer::NextHop(hop) => self.irb.miss_next_hop(cx, hop),
            Timer::SweepSegment(port) => cx.rib.sweep_segment(port, &cx.timers),
            Timer::Sweep => cx.rib.sweep(),
        }
    }

    /// Recomputes all that is dirty. Returns the changes to the workers' tables, and to our routes.
    ///
    /// Each step may mark work for a later one. Segments come before circuits and hosts also so
    /// that ES routes go out first.
    pub fn settle(&mut self, now: Time) -> (Vec<Change>, Option<Batch>) {
        self.cx.timers.now = now;
        while let Some(timer) = self.cx.timers.take_expired() {
            self.expire(timer);
        }
        self.bridging.age_macs(&mut self.cx);
        let mut backbone_macs = BTreeSet::new();
        for key in self.cx.rib.take_changed() {
            self.cx.mark_dependents(key);
            self.paths.follow_routes(&mut self.cx, key);
            self.irb.follow_routes(&mut self.cx, key);
            if let RibKey::Mac(bridge, mac) = key
                && self.cx.config.pbb(bridge) == Some(Pbb::Backbone)
            {
                backbone_macs.insert((bridge, mac));
            }
        }
        self.follow_backbone_macs(&backbone_macs);
        self.settle_pes();
        self.settle_link_loss();
        self.settle_segments();
        self.settle_circuits();
        self.multihoming.mark_outdated_views(&mut self.cx);
        self.settle_segments();
        self.settle_circuits();
        self.multihoming.send_statements(&mut self.cx);
        if take(&mut self.cx.dirty.backbone_macs) {
            self.backbone_macs.advertise(&mut self.cx, |port| self.multihoming.is_attached(port));
        }
        self.settle_hosts();
        self.settle_prefixes();

        let cx = &mut self.cx;
        if !cx.dirty.has_backlog() {
            cx.own_routes.withdraw_stale();
        }
        (take(&mut cx.changes), cx.own_routes.take_batch(&mut cx.timers))
    }

    fn follow_backbone_macs(&mut self, changed: &BTreeSet<MacKey>) {
        let cx = &mut self.cx;
        for &key in changed {
            if self.backbone_macs.follow_routes(cx, key) {
                self.bridging.flush_behind(cx, key);
            }
        }
        self.paths.follow_backbone_macs(cx, changed);
    }

    fn settle_pes(&mut self) {
        let cx = &mut self.cx;
        let changed = cx.rib.take_changed_pes();
        if !changed.is_empty() {
            changed.into_iter().for_each(|pe| self.irb.follow_pe(pe));
            self.paths.follow_pes(cx);
            cx.dirty.watched_pes = true;
            cx.mark_all_segments();
            match cx.rib.has_leftovers() {
                true if cx.timers.is_running(Timer::Leftovers) => {}
                true => cx.timers.start(Timer::Leftovers, cx.evpn.stale_time),
                false => cx.timers.stop(Timer::Leftovers),
            }
        }
        if take(&mut cx.dirty.remote_pes) {
            self.multihoming.follow_remote_pes(cx);
        }
    }

    fn settle_link_loss(&mut self) {
        let (config, cx) = (self.cx.config.clone(), &mut self.cx);
        let dirty = cx.dirty.circuits.iter().filter_map(|&id| config.circuit(id));
        for circuit in dirty.filter(|circuit| circuit.link_loss_forwarding).collect::<Vec<_>>() {
            let has_far_end = !paths::remote_ends(cx, circuit).is_empty();
            self.multihoming.forward_link_loss(cx, circuit, has_far_end);
        }
    }

    fn settle_segments(&mut self) {
        let (evpn, cx) = (self.cx.evpn.clone(), &mut self.cx);
        for segment in take(&mut cx.dirty.segments).iter().filter_map(|id| evpn.segments.get(id)) {
            self.multihoming.update_segment(cx, segment);
            if segment.is_ring() {
                self.paths.update_destinations(cx, segment.esi, None);
            }
        }
    }

    fn settle_circuits(&mut self) {
        let (config, cx) = (self.cx.config.clone(), &mut self.cx);
        for circuit in take(&mut cx.dirty.circuits).iter().filter_map(|&id| config.circuit(id)) {
            self.paths.update_circuit(cx, circuit);
            let status = self.multihoming.update_circuit(cx, circuit);
            match circuit.attachment.kind {
                ServiceKind::Bridge if config.pbb(circuit.attachment.service).is_some() => {
                    self.bridging.update_circuit(cx, circuit, status);
                    self.backbone_macs.update_circuit(cx, circuit, status);
                    cx.dirty.backbone_macs = true;
                    if status.has_changed_hands {
                        let peers =
                            Vec::from_iter(self.multihoming.peers_on(circuit.attachment.port));
                        let hosts = self.bridging.customer_macs_beyond(cx, circuit, &peers);
                        self.teaching.hand_over_component(circuit, status, hosts);
                    }
                }
                ServiceKind::Bridge => {
                    self.bridging.update_circuit(cx, circuit, status);
                    self.irb.update_circuit(cx, circuit, status.draws_packets);
                    if status.has_changed_hands {
                        self.teaching.hand_over_bridge(circuit.id, status);
                    }
                }
                ServiceKind::Vpws if status.has_changed_hands => {
                    self.teaching.hand_over_vpws(circuit.id, status, cx.now());
                }
                ServiceKind::Vpws => {}
            }
        }
    }

    fn settle_hosts(&mut self) {
        let Self { cx, bridging, paths, irb, .. } = self;
        bridging.clear_route_cache();
        cx.dirty.resume_backlog();
        // A MAC marks its bindings. A binding marks its MAC only when it raises the sequence
        // number, or starts or stops being proxied, so this loop ends after a few passes.
        while !cx.dirty.macs.is_empty() || !cx.dirty.bindings.is_empty() {
            for mac in cx.dirty.take_macs() {
                if let Some(location) = bridging.update_mac(cx, mac) {
                    irb.update_mac(cx, mac, matches!(location, Location::Local(_)));
                    paths.install_mac(cx, mac, location);
                }
            }
            for ip in take(&mut cx.dirty.bindings) {
                let host = bridging.update_binding(cx, ip);
                irb.update_host(cx, ip, host);
            }
        }
    }

    fn settle_prefixes(&mut self) {
        let Self { cx, bridging, irb, .. } = self;
        irb.settle(cx);
        irb.take_probes().into_iter().for_each(|next_hop| bridging.probe(cx, next_hop));
    }

    /// Returns the time by which `settle` must be called again, even if nothing happens.
    pub fn next_timer(&self) -> Option<Instant> {
        let at_once = self.cx.dirty.has_backlog().then(|| self.cx.now());
        let ageing = self.bridging.learning().next_timer();
        [at_once, self.cx.timers.next_expiry(), ageing].into_iter().flatten().min()
    }

    /// Returns the statements for the peers. Send them only after the workers have the changes of
    /// the `settle` that made them, since they may say that we have given a role up.
    pub fn take_statements(&mut self) -> Vec<(IpAddr, Statement)> {
        take(&mut self.cx.statements)
    }

    /// Returns the PEs that BFD should watch, if they may have changed since the last call.
    pub fn take_watched_pes(&mut self) -> Option<BTreeSet<IpAddr>> {
        take(&mut self.cx.dirty.watched_pes).then(|| {
            self.cx
                .rib
                .pes_in_use()
                .chain(self.cx.rib.pes_in_vrfs())
                .chain(self.multihoming.peers())
                .collect()
        })
    }

    /// Sends frames for the customers' switches, as `Teaching::teach` says. Call it only after the
    /// workers have the changes of `settle`. Returns true if more are to come.
    pub fn teach(&mut self, deliver: impl FnMut(CircuitId, bool, &[u8]) -> bool) -> bool {
        self.teaching.search(&self.cx, &self.bridging);
        self.teaching.teach(deliver) || self.teaching.is_searching()
    }

    /// Sends the waiting ARP and ND probes. Returns true if `send` refused one, and some are left.
    pub fn send_probes(&mut self, send: impl Fn(PortId, &[u8]) -> bool, port_macs: &[Mac]) -> bool {
        self.bridging.send_probes(&self.cx, send, port_macs)
    }
}
