//! `[[pbb]]`: the I-components of PBB-EVPN (RFC 7623), and this PE's backbone MACs.
//!
//! An I-component is a bridge whose Ethernet Tag is its I-SID. It shares the EVI, the transport and
//! the labels of its backbone, which is a bridge without circuits.

use std::{collections::HashMap, net::Ipv4Addr};

use serde::Deserialize;
use sidestep_dataplane::{
    tables::{PortId, ServiceId},
    wire::Mac,
};
use toml::Spanned;

use super::{
    Config, Kind, Mode, Service, class,
    evpn::NEEDS_OWN_SERVER,
    file,
    ranges::Run,
    source::{Fault, on, refuse_keys, require, span},
    values::Number,
};
use crate::{bgp::route::Esi, encap::Transport};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pub isid: Spanned<Run<0xff_ffff>>,
    pub backbone: Spanned<Number<u32, 1, 0xff_ffff>>,
    pub mac_limit: Option<file::Limit>,
    pub mac_age: Option<file::Time>,
    pub class: Option<class::Source>,
    pub class_map: Option<class::Map>,
    #[serde(default)]
    pub circuit: Vec<file::Circuit>,
}

/// A bridge's part in PBB-EVPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pbb {
    Backbone,
    Component { backbone: ServiceId },
}

impl Service {
    pub fn pbb(&self) -> Option<Pbb> {
        self.bridge()?.pbb
    }

    /// For an I-component, returns its backbone.
    pub fn backbone(&self) -> Option<ServiceId> {
        match self.pbb()? {
            Pbb::Component { backbone } => Some(backbone),
            Pbb::Backbone => None,
        }
    }
}

impl Config {
    pub(crate) fn pbb(&self, bridge: ServiceId) -> Option<Pbb> {
        self.service(bridge)?.pbb()
    }

    /// For an I-component, returns its backbone.
    pub(crate) fn backbone_of(&self, bridge: ServiceId) -> Option<ServiceId> {
        self.service(bridge)?.backbone()
    }

    /// Returns the B-MAC that frames from this port have: its segment's, or else the node's.
    pub(crate) fn backbone_mac(&self, port: PortId) -> Option<Mac> {
        let of_segment = self.segment(port).map(|segment| segment.backbone_mac);
        of_segment.or(Some(self.evpn.as_ref()?.backbone_mac))
    }
}

/// Derives a B-MAC that no other PE has: that of a segment's port, or with `None` the node's.
pub(super) fn own_mac(router_id: Ipv4Addr, port: Option<PortId>) -> Mac {
    let [a, b, c, d] = router_id.octets();
    Mac([0x0a, port.map_or(0, |port| port.0.saturating_add(1)), a, b, c, d])
}

/// Derives the B-MAC of an all-active segment, which must be the same on all its PEs (§6.2.1.1). Two
/// ESIs that differ only within four neighbouring bytes never get the same.
pub(super) fn shared_mac(esi: Esi) -> Mac {
    let [a, b, c, d] = crc32fast::hash(&esi.0).to_be_bytes();
    Mac([0x0e, esi.0.into_iter().fold(0, u8::wrapping_add), a, b, c, d])
}

/// Makes the bridge that a table names a backbone, if it is not one yet, and returns its ID.
/// `bridges` has the place in the file of each bridge without a tag, by EVI.
pub(super) fn take_backbone(
    table: &Table,
    (file, bridges): (&file::File, &HashMap<u32, usize>),
    config: &mut Config,
) -> Result<ServiceId, Fault> {
    let (at, evi) = (&table.backbone, table.backbone.as_ref().0);
    let Some(evpn) = &config.evpn else {
        return Err(Fault::at(&table.isid, "[[pbb]] needs [evpn] and a [route_server]"));
    };
    require!(evpn.carries_all_communities, &table.isid, "[[pbb]] {NEEDS_OWN_SERVER}");
    let found = bridges.get(&evi).and_then(|&place| {
        Some((file.bridge.get(place)?, config.services.get_mut(ServiceId(place as u16))?))
    });
    let Some((written, Service { id, transport, kind: Kind::Bridge(domain), .. })) = found else {
        let cure = "add one, without circuits or an `ethernet_tag`";
        return Err(Fault::at(at, format!("no [[bridge]] has EVI {evi}: {cure}")));
    };
    require!(
        written.circuit.is_empty(),
        at,
        "bridge {evi} has circuits, and a backbone has none: move them to a [[pbb]]"
    );
    require!(
        *transport != Transport::Vxlan,
        at,
        "bridge {evi} is on VXLAN, and PBB runs on SRv6 or MPLS: change its `transport`"
    );
    let host_keys = [
        ("gateway", written.gateway.as_ref().map(|gateway| gateway.vrf.span())),
        ("proxy_arp", on(&written.proxy_arp)),
        ("proxy_dad", on(&written.proxy_dad)),
    ];
    refuse_keys(host_keys, "is not for a backbone, which has no hosts: remove it")?;
    (domain.pbb, domain.proxy_arp) = (Some(Pbb::Backbone), false);
    Ok(*id)
}

/// Refuses an I-component on a segment where it could loop, and two segments of this PE with one B-MAC.
pub(super) fn check_segments(file: &file::File, config: &Config) -> Result<(), Fault> {
    let Some(evpn) = config.evpn.as_ref().filter(|_| !file.pbb.is_empty()) else { return Ok(()) };
    let mut owners = HashMap::from([(evpn.backbone_mac, "[evpn]".to_owned())]);
    for written in &file.segment {
        let Some(segment) = evpn.segment_with(written.esi.as_ref().0) else { continue };
        let mut circuits = config.circuits_on(segment.port);
        let has_pbb = circuits.any(|circuit| config.pbb(circuit.attachment.service).is_some());
        let mode = span(&written.mode).unwrap_or(written.esi.span());
        if has_pbb && segment.is_ring() {
            let cure = format!("for an access network, use \"{}\"", Mode::SingleActive.name());
            return Err(Fault::within(mode, format!("PBB-EVPN has no such mode: {cure}")));
        }
        if has_pbb {
            // Single-active PEs have different B-MACs, so nothing would keep a flood from circling.
            let key = [("reverse_path", span(&written.reverse_path))];
            refuse_keys(key, "could make a loop with PBB, which has no ESI label: remove it")?;
        }
        let name = format!("the segment on {:?}", config.port_name(segment.port));
        if let Some(other) = owners.insert(segment.backbone_mac, name) {
            let at = span(&written.backbone_mac).unwrap_or(written.esi.span());
            let mac = segment.backbone_mac;
            let why = format!("{other} has B-MAC {mac} too: write another `backbone_mac`");
            return Err(Fault::within(at, why));
        }
    }
    Ok(())
}
