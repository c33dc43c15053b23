//! Circuits that deliver without a tag or with a TPID of their own, and frames that stay on a link.

use sidestep_dataplane::{
    tables::{Attachment, ServiceKind},
    wire::ethernet::{CUSTOMER_TAG, SERVICE_TAG, Tagging},
};

use crate::rig::*;

const SITE: CircuitId = CircuitId(9);

/// Adds a protected circuit of the bridge on `LINE`, beside the VPWS that has the rest of that port.
fn rig_with(tagging: Tagging) -> Rig {
    let vlan = if let Tagging::Vlan { id, .. } = tagging { Some(id) } else { None };
    let attachment = Attachment {
        port: LINE,
        vlan,
        mtu: ACCESS_MTU as u16,
        service: BRIDGE,
        kind: ServiceKind::Bridge,
        reroute_argument: 0,
        split_horizon_argument: 0,
        proxy_arp: true,
        remote: DestinationId(1),
    };
    let mut rig = Rig::new();
    rig.change(|writer| {
        writer.add_circuit_with(SITE, attachment, tagging);
        writer.set_circuit(SITE, Gate::Open, Some(ip(PEER_BRIDGE_REROUTE_SID)));
        writer.set_mac(BRIDGE, host(1), local(SITE));
    });
    rig
}

fn service_tagged(tag: u16, frame: &[u8]) -> Frame {
    patched(&tagged(tag, frame), 12, &[0x88, 0xa8])
}

/// A frame as it comes, and as each kind of circuit delivers it.
fn deliveries() -> Vec<(Tagging, Frame, Frame)> {
    let frame = udp(FAR_HOST, host(1), 1);
    let vlan_7 = |tpid| Tagging::Vlan { id: 7, tpid };
    vec![
        (Tagging::Untagged, tagged(100, &frame), frame.clone()),
        (Tagging::Untagged, service_tagged(100, &tagged(5, &frame)), tagged(5, &frame)),
        (Tagging::Untagged, frame.clone(), frame.clone()),
        (vlan_7(Some(SERVICE_TAG)), tagged(0xa064, &frame), service_tagged(0xa007, &frame)),
        (vlan_7(Some(SERVICE_TAG)), tagged(7, &frame), service_tagged(7, &frame)),
        (vlan_7(Some(SERVICE_TAG)), frame.clone(), service_tagged(7, &frame)),
        (vlan_7(Some(CUSTOMER_TAG)), service_tagged(100, &frame), tagged(7, &frame)),
        (vlan_7(None), service_tagged(100, &frame), service_tagged(7, &frame)),
    ]
}

#[test]
fn a_circuit_delivers_with_its_own_tag_or_with_none() {
    for (tagging, arriving, delivered) in deliveries() {
        let seen = rig_with(tagging).pass(WEST, &to_sid(BRIDGE_SID, &arriving));
        assert_eq!(seen, sent([(LINE, delivered)]), "{tagging:?}");
    }
}

#[test]
fn a_frame_that_the_failing_port_refused_is_rerouted_with_the_tag_that_it_came_with() {
    for (tagging, arriving, _) in deliveries() {
        let mut rig = rig_with(tagging);
        rig.accept_only(LINE, 0);
        assert_eq!(rig.pass(WEST, &to_sid(BRIDGE_SID, &arriving)), sent([]));
        rig.set_link(LINE, false);
        let rerouted = tunneled(WEST, PEER_BRIDGE_REROUTE_SID, &arriving);
        assert_eq!(rig.run().unlabelled(), sent([rerouted]), "{tagging:?}");
    }
}

#[test]
fn an_untagged_circuit_takes_frames_with_no_tag_or_only_a_priority() {
    let (mut rig, frame) = (rig_with(Tagging::Untagged), udp(host(1), CE_HOST, 1));
    assert_eq!(rig.pass(LINE, &frame), sent([(CE, tagged(100, &frame))]));
    assert_eq!(rig.pass(LINE, &tagged(0xa000, &frame)), sent([(CE, tagged(0xa064, &frame))]));
    let other = tagged(5, &frame);
    assert_eq!(rig.pass(LINE, &other), sent([tunneled(EAST, REMOTE_LINE_SID, &other)]));
}

#[test]
fn a_pause_frame_stays_on_its_link() {
    let control = |to: Mac, opcode: [u8; 2]| {
        resized(&[&to.0[..], &OFFICE_HOST.0, &[0x88, 0x08], &opcode, &[0xff, 0xff]].concat(), 60)
    };
    let reserved = Mac([1, 0x80, 0xc2, 0, 0, 1]);
    // PAUSE, priority flow control, and a PAUSE to a station's own address.
    for frame in [control(reserved, [0, 1]), control(reserved, [1, 1]), control(CE_HOST, [0, 1])] {
        let mut rig = Rig::new();
        assert_eq!(rig.pass(LINE, &frame), dropped(LinkLocal));
        assert_eq!(rig.pass(OFFICE, &frame), dropped(LinkLocal));
        assert_eq!(rig.pass(WEST, &to_sid(LINE_SID, &frame)), dropped(LinkLocal));
    }
    let hidden = to_sid(BRIDGE_SID, &tagged(100, &control(host(1), [0, 1])));
    assert_eq!(rig_with(Tagging::Untagged).pass(WEST, &hidden), dropped(LinkLocal));
}
