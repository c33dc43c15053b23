//! Split horizon for VXLAN, which has no ESI label (RFC 8365 §8.3.1).
//!
//! A PE floods its own frames to all its segments, whether or not it is their DF. In turn, no PE
//! floods a peer's frames to a segment that the peer is on. So a frame is lost or doubled whenever two
//! PEs disagree on who is attached, and a PE that joins plays its part only once the peers know of it.

use sidestep_dataplane::{tables::SegmentPeers, wire::statement::Presence};

use super::segment::SegmentState;
use crate::{
    config::{Circuit, Segment},
    encap::Transport,
    evpn::{context::Context, rib::RibKey, timers::Timer},
    fib::Change,
};

impl SegmentState {
    /// A standby that knows no redirect VNIs leaves its floods to us, so we must not filter them.
    pub fn note_redirect_vnis(&mut self, cx: &mut Context, segment: &Segment, circuit: &Circuit) {
        if !segment.elects_one() || !cx.config.is_on_vxlan(circuit) {
            return;
        }
        let mut has_changed = false;
        for route in cx.rib.routes(RibKey::PerEvi(segment.esi, circuit.attachment.service)) {
            has_changed |= match route.reroute_label {
                Some(_) => self.without_redirect.remove(&route.next_hop),
                None => self.without_redirect.insert(route.next_hop),
            };
        }
        if has_changed {
            self.update_local_bias(cx, segment);
        }
    }

    pub fn update_local_bias(&mut self, cx: &mut Context, segment: &Segment) {
        // Without statements, all that we can do is to give our ES route some time.
        let has_route_spread = !cx.timers.is_running(Timer::LoneWait(segment.port));
        self.is_announced = self.members.contains_key(&segment.address)
            && (self.is_announced || self.agreement.is_join_known(has_route_spread));
        if !segment.transports.contains(&Transport::Vxlan) {
            return;
        }
        let mut peers = SegmentPeers::default();
        peers.may_reroute = self.agreement.peers().collect();
        if segment.has_local_bias() {
            let members = self.members.values().map(|member| member.candidate.origin.next_hop);
            // A statement comes before the ES route does.
            let present =
                self.agreement.heard().filter(|(_, theirs)| theirs.presence != Presence::Absent);
            peers.attached = members.chain(present.map(|(peer, _)| peer)).collect();
            peers
                .attached
                .retain(|pe| *pe != segment.address && !self.without_redirect.contains(pe));
            peers.floods_locally = self.is_announced;
        }
        if cx.segment_peers.insert(segment.port, peers.clone()).as_ref() != Some(&peers) {
            cx.changes.push(Change::SegmentPeers(segment.port, peers));
        }
    }
}
