//! Where each MAC of PBB-EVPN is. A customer's MAC is where its last frame came from: on a circuit, or
//! behind a backbone MAC (RFC 7623 §6.1). It has no route, and so no sequence number.

use std::net::IpAddr;

use sidestep_dataplane::{channel::mailbox::FromBackbone, tables::Behind, wire::Mac};

use super::Bridging;
use crate::{
    config::{Circuit, Pbb},
    evpn::{context::Context, keys::MacKey, paths::Location, rib::RibKey},
};

impl Bridging {
    pub fn learn_customer_mac(&mut self, cx: &mut Context, seen: FromBackbone) {
        let learned = self.learning.learn_behind(seen, cx.now());
        cx.dirty.macs.extend(learned.map(|(key, _)| key));
    }

    /// Forgets the hosts behind a B-MAC, in all I-SIDs of its backbone.
    pub fn flush_behind(&mut self, cx: &mut Context, backbone_mac: MacKey) {
        cx.dirty
            .macs
            .extend(self.learning.flush_behind(backbone_mac).into_iter().map(|(key, _)| key));
    }

    pub(super) fn locate_in_pbb(
        &self,
        cx: &Context,
        key @ (bridge, mac): MacKey,
        pbb: Pbb,
    ) -> Location {
        let behind = match pbb {
            Pbb::Component { .. } => self.learning.behind(key),
            Pbb::Backbone => (cx.rib.routes(RibKey::Mac(bridge, mac)).next())
                .map(|_| Behind { backbone_mac: mac, watched: false }),
        };
        let local = self.learning.entry(key).map(|(_, entry)| Location::Local(entry));
        local.or(behind.map(Location::Behind)).unwrap_or(Location::Unknown)
    }

    /// Returns the hosts that a circuit's customer surely reaches through this PE. Those behind one of
    /// the segment's `peers` are left out, since they may be the customer's own.
    pub fn customer_macs_beyond<'a>(
        &'a self,
        cx: &'a Context,
        circuit: &'a Circuit,
        peers: &'a [IpAddr],
    ) -> impl Iterator<Item = Mac> {
        let is_far = move |&((backbone, mac), _): &(MacKey, _)| {
            let mut routes = cx.rib.routes(RibKey::Mac(backbone, mac)).peekable();
            routes.peek().is_some() && routes.all(|route| !peers.contains(&route.next_hop))
        };
        let far = self.learning.learned_behind(circuit.attachment.service).filter(is_far);
        self.hosts_beside(cx, circuit).chain(far.flat_map(|(_, hosts)| hosts.iter().copied()))
    }
}
