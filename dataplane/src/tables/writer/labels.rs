//! The writer's methods for VXLAN and MPLS: our own labels, and who may send to them.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use ipnet::IpNet;

use super::Writer;
use crate::{
    encap::Framing,
    tables::{Assignment, Meaning, PortId, SegmentPeers},
};

impl Writer {
    pub fn add_vni(&mut self, vni: u32, meaning: Meaning, framing: Framing) {
        self.draft().vnis.set(vni, Some(Assignment { meaning, framing }));
    }

    pub fn add_label(&mut self, label: u32, meaning: Meaning, framing: Framing) {
        self.draft().labels.set(label, Some(Assignment { meaning, framing }));
    }

    pub fn remove_label(&mut self, label: u32) {
        self.draft().labels.set(label, None);
    }

    /// Sets the prefixes from which tunnels are accepted, beside the known PEs.
    pub fn set_tunnel_sources(&mut self, prefixes: &[IpNet]) {
        self.sources.prefixes = prefixes.into();
        self.renew_sources();
    }

    /// Sets the PEs from which tunnels and BFD are accepted.
    pub fn set_known_pes(&mut self, pes: BTreeSet<IpAddr>) {
        if self.sources.pes != pes {
            self.sources.pes = pes;
            self.renew_sources();
        }
    }

    pub fn set_segment_peers(&mut self, port: PortId, peers: SegmentPeers) {
        self.sources.segments.insert(port, peers);
        self.renew_sources();
    }

    fn renew_sources(&mut self) {
        self.draft().sources = Arc::new(self.sources.sources());
    }
}
