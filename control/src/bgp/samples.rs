//! Routes for tests, as PE number `pe` would advertise them.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

use sidestep_dataplane::wire::Mac;

use super::route::{
    Attributes, Esi, EsiLabel, MAX_ET, Mobility, Nlri, Rd, Redundancy, RouteTarget, Update,
};
use crate::encap::{
    Label::{Mpls, Sid, Vni},
    SplitHorizon, Transport,
    srv6::{Argument, Behavior, Label, Structure},
};

impl Attributes {
    pub fn sid_mut(&mut self) -> &mut Label {
        let Some(Sid(label)) = &mut self.label else { panic!("{:?} is no SID", self.next_hop) };
        label
    }
}

pub const ESI: Esi = Esi([0, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88, 0x99]);
pub const PLAIN: Structure = Structure { block: 32, node: 16, function: 16, argument: 0 };
pub const WITH_ARGUMENT: Structure = Structure { argument: 16, ..PLAIN };

pub fn address(pe: u8) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, pe.into(), 0, 0, 0, 0, 1)
}

pub fn rd(pe: u8, evi: u8) -> Rd {
    Rd([0, 1, 192, 0, 2, pe, 0, evi])
}

pub fn label(pe: u8, behavior: Behavior, argument: u16) -> Label {
    let sid = Ipv6Addr::new(0x2001, 0xdb8, pe.into(), 0xe001, argument, 0, 0, 0);
    let takes_argument = argument != 0 || behavior == Behavior::Dt2m;
    Label { sid, behavior, structure: if takes_argument { WITH_ARGUMENT } else { PLAIN } }
}

fn route(nlri: Nlri, pe: u8, evi: u8, fill: impl FnOnce(&mut Attributes)) -> Update {
    let mut attributes = Attributes::new(address(pe).into());
    attributes.route_targets.push(RouteTarget([0, 2, 0xfd, 0xe8, 0, 0, 0, evi]));
    fill(&mut attributes);
    (nlri, Some(Arc::new(attributes)))
}

pub fn edited((nlri, attributes): Update, edit: impl FnOnce(&mut Attributes)) -> Update {
    let mut attributes = attributes.unwrap();
    edit(Arc::make_mut(&mut attributes));
    (nlri, Some(attributes))
}

pub fn withdrawn((nlri, _): Update) -> Update {
    (nlri, None)
}

pub fn segment(pe: u8) -> Update {
    route(Nlri::Segment { rd: rd(pe, 0), esi: ESI, originator: address(pe).into() }, pe, 0, |all| {
        all.route_targets.clear();
        all.es_import = Some(ESI.es_import());
    })
}

pub fn per_es(pe: u8) -> Update {
    route(Nlri::AutoDiscovery { rd: rd(pe, 0), esi: ESI, tag: MAX_ET }, pe, 100, |all| {
        let argument = Some(Argument { value: 0xbbbb, structure: WITH_ARGUMENT });
        all.esi_label = Some(EsiLabel {
            redundancy: Redundancy::SingleActive,
            split_horizon: SplitHorizon { argument, label: None },
        });
        // The other two layouts.
        all.route_targets.push(RouteTarget([1, 2, 192, 0, 2, 9, 0, 7]));
        all.route_targets.push(RouteTarget([2, 2, 0, 1, 0, 0, 0, 7]));
    })
}

pub fn per_evi(pe: u8, evi: u8, behavior: Behavior) -> Update {
    let tag = if behavior == Behavior::Dx2 { 12 } else { 0 };
    route(Nlri::AutoDiscovery { rd: rd(pe, evi), esi: ESI, tag }, pe, evi, |all| {
        all.label = Some(Sid(label(pe, behavior, 0)));
        all.reroute_label = Some(Sid(label(pe, behavior, 0xaaaa)));
    })
}

pub fn multicast(pe: u8, rd: Rd) -> Update {
    route(Nlri::Multicast { rd, tag: 0, originator: address(pe).into() }, pe, 100, |all| {
        all.label = Some(Sid(label(pe, Behavior::Dt2m, 0)));
    })
}

pub fn mac_ip(pe: u8, evi: u8, host: u32, ip: Option<IpAddr>) -> Update {
    let [a, b, c, d] = host.to_be_bytes();
    let nlri = Nlri::MacIp { rd: rd(pe, evi), tag: 0, mac: Mac([2, 0, a, b, c, d]), ip };
    route(nlri, pe, evi, |all| {
        (all.esi, all.label) = (ESI, Some(Sid(label(pe, Behavior::Dt2u, 0))))
    })
}

pub fn mac(pe: u8, host: u32) -> Update {
    mac_ip(pe, 100, host, None)
}

/// An IP prefix route of the VRF with EVI 50.
pub fn prefix(pe: u8, prefix: &str) -> Update {
    let nlri = Nlri::Prefix { rd: rd(pe, 50), tag: 0, prefix: prefix.parse().unwrap() };
    route(nlri, pe, 50, |all| all.vrf_label = Some(Sid(label(pe, Behavior::Dt46, 0))))
}

pub fn moved(route: Update, sequence: u32) -> Update {
    edited(route, |all| all.mobility = Some(Mobility { sticky: false, sequence }))
}

/// The same route from a PE on IPv4, with a VNI or MPLS labels in place of SIDs.
pub fn on(transport: Transport, (nlri, attributes): Update) -> Update {
    let label = if transport == Transport::Vxlan { Vni } else { Mpls };
    edited((nlri, attributes), |all| {
        let IpAddr::V6(address) = all.next_hop else { panic!("it is on IPv4 already") };
        all.next_hop = [192, 0, 2, address.segments()[2] as u8].into();
        all.encapsulations = [transport].into_iter().collect();
        all.label = all.label.and(Some(label(24_001)));
        all.reroute_label = all.reroute_label.and(Some(label(24_002)));
        if let Some(esi_label) = &mut all.esi_label {
            let label = transport.is_mpls().then_some(24_003);
            esi_label.split_horizon = SplitHorizon { argument: None, label };
        }
    })
}

/// Every type and form that GoBGP carries.
pub fn every_type(pe: u8) -> Vec<Update> {
    let all_active =
        EsiLabel { redundancy: Redundancy::AllActive, split_horizon: SplitHorizon::default() };
    let other_segment = Nlri::AutoDiscovery { rd: rd(pe, 0), esi: Esi([3; 10]), tag: MAX_ET };
    vec![
        segment(pe),
        per_es(pe),
        route(other_segment, pe, 100, |all| all.esi_label = Some(all_active)),
        per_evi(pe, 100, Behavior::Dt2u),
        per_evi(pe, 200, Behavior::Dx2),
        multicast(pe, rd(pe, 100)),
        multicast(pe, Rd([0, 0, 0xfd, 0xe8, 0, 1, 0, pe])),
        multicast(pe, Rd([0, 2, 0, 1, 0, 0, 0, pe])),
        mac(pe, 1),
        moved(mac(pe, 2), 7),
        edited(mac(pe, 3), |all| all.mobility = Some(Mobility { sticky: true, sequence: 0 })),
        mac_ip(pe, 100, 1, Some([198, 51, 100, 1].into())),
        mac_ip(pe, 100, 1, Some(address(9).into())),
    ]
}
