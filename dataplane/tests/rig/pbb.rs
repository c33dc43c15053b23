//! The same PE with an I-component on `CE` (VLAN 400), which is a segment, and on `OFFICE` (VLAN 400).

use sidestep_dataplane::{
    encap::{Encap, Framing},
    tables::{Attachment, Behind, Function, Meaning, ServiceId, ServiceKind},
};

use super::*;

pub const BACKBONE: ServiceId = ServiceId(8);
pub const COMPONENT: ServiceId = ServiceId(9);
pub const ISID: u32 = 0x01_1170;
pub const CE_400: CircuitId = CircuitId(8);
pub const OFFICE_400: CircuitId = CircuitId(9);
pub const NODE_BMAC: Mac = Mac([0x0a, 0, 0, 0, 0, 1]);
pub const SEGMENT_BMAC: Mac = Mac([0x0e, 0, 0, 0, 0, 1]);
pub const REMOTE_BMAC: Mac = Mac([0x0a, 0, 0, 0, 0, 3]);
pub const GROUP_BMAC: Mac = Mac([0x01, 0x1e, 0x83, 0x01, 0x11, 0x70]);
pub const BACKBONE_SID: &str = "2001:db8:1:e008::";
pub const BACKBONE_REROUTE_SID: &str = "2001:db8:1:e008:400::";
pub const BACKBONE_FLOOD_SID: &str = "2001:db8:1:f008::";
pub const BACKBONE_LABEL: u32 = 8000;
/// The destinations of the hosts behind `REMOTE_BMAC`: those that are not watched, and those that are.
pub const BEHIND_REMOTE: [DestinationId; 2] = [DestinationId(20), DestinationId(21)];

/// A backbone frame without a B-tag. `i_tag` has the priority and the I-SID.
pub fn in_backbone((from, to): (Mac, Mac), i_tag: u32, frame: &[u8]) -> Frame {
    [&to.0[..], &from.0, &[0x88, 0xe7], &i_tag.to_be_bytes(), frame].concat()
}

impl Rig {
    pub fn with_pbb() -> Self {
        let mut rig = Self::new();
        rig.change(|writer| {
            writer.add_component(COMPONENT, BACKBONE, ISID);
            writer.set_backbone_mac(None, NODE_BMAC);
            writer.set_backbone_mac(Some(CE), SEGMENT_BMAC);
            let backup = Some(ip(PEER_BRIDGE_REROUTE_SID));
            for (id, port, argument, backup) in
                [(CE_400, CE, 0x400, backup), (OFFICE_400, OFFICE, 0, None)]
            {
                let attachment = Attachment {
                    port,
                    vlan: Some(400),
                    mtu: ACCESS_MTU as u16,
                    service: COMPONENT,
                    kind: ServiceKind::Bridge,
                    reroute_argument: argument,
                    split_horizon_argument: argument,
                    proxy_arp: false,
                    remote: DestinationId(22),
                };
                writer.add_circuit(id, attachment);
                writer.set_circuit(id, Gate::Open, backup);
            }
            writer.set_destination(DestinationId(22), &[ip(REMOTE_FLOOD_SID)]);
            for (id, watched) in BEHIND_REMOTE.into_iter().zip([false, true]) {
                writer.set_paths(id, &[Encap::srv6(ip(REMOTE_BRIDGE_SID))]);
                writer.set_behind(id, Some(Behind { backbone_mac: REMOTE_BMAC, watched }));
            }
            writer.add_function(0xe008, Function::Dt2uReroute(BACKBONE));
            writer.add_function(0xf008, Function::Dt2m(BACKBONE));
            writer.add_label(BACKBONE_LABEL, Meaning::Bridge(BACKBONE), Framing::default());
            writer.set_mac(COMPONENT, OFFICE_HOST, local(OFFICE_400));
            writer.set_mac(COMPONENT, FAR_HOST, Some(MacEntry::Remote(BEHIND_REMOTE[0])));
        });
        rig
    }
}

/// One frame for each path through an I-component.
pub fn pbb_assortment() -> Vec<(PortId, Frame)> {
    let customer = |from, to| tagged(400, &udp(from, to, 1));
    let from_afar = |to, host| in_backbone((REMOTE_BMAC, to), ISID, &customer(FAR_HOST, host));
    let (known, flooded) =
        (from_afar(SEGMENT_BMAC, CE_HOST), from_afar(GROUP_BMAC, Mac::BROADCAST));
    let from_peer = in_backbone((SEGMENT_BMAC, GROUP_BMAC), ISID, &customer(CE_HOST, STRANGER));
    let label = (BACKBONE_LABEL << 12 | 0x140).to_be_bytes();
    vec![
        (WEST, to_sid(BACKBONE_SID, &known)),
        (WEST, to_sid(BACKBONE_SID, &tagged(7, &known))),
        (WEST, to_sid(BACKBONE_SID, &from_afar(NODE_BMAC, OFFICE_HOST))),
        (WEST, to_sid(BACKBONE_FLOOD_SID, &flooded)),
        (WEST, to_sid(BACKBONE_FLOOD_SID, &from_peer)),
        (WEST, to_sid(BACKBONE_REROUTE_SID, &customer(FAR_HOST, CE_HOST))),
        (
            WEST,
            [&port_mac(WEST).0[..], &router_mac(WEST).0, &[0x88, 0x47], &label, &known].concat(),
        ),
        (CE, customer(CE_HOST, FAR_HOST)),
        (CE, customer(CE_HOST, OFFICE_HOST)),
        (OFFICE, customer(OFFICE_HOST, Mac::BROADCAST)),
    ]
}
