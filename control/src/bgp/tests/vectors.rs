//! Messages from other implementations, in the folder that SIDESTEP_VECTORS names.

use std::{env, fs, path::PathBuf};

use super::{bytes, decode};
use crate::{
    bgp::{
        Codepoints, Decoder,
        attribute::{PREFIX_SID, frame},
        nlri::Received,
        route::{Layer2, Update},
        samples::{ESI, PLAIN, address, edited, mac, per_evi},
    },
    encap::srv6::{Behavior, Label, Structure},
};

fn lines(name: &str) -> Vec<Vec<u8>> {
    let folder = env::var_os("SIDESTEP_VECTORS").expect("SIDESTEP_VECTORS must name a folder");
    let path = PathBuf::from(folder).join(name);
    let text = fs::read_to_string(&path);
    text.unwrap_or_else(|error| panic!("{}: {error}", path.display())).lines().map(bytes).collect()
}

/// The attributes follow the header and two lengths.
fn routes(name: &str) -> Vec<Update> {
    lines(name).iter().flat_map(|message| decode(&message[23..], Codepoints::default())).collect()
}

#[test]
fn real_routers_vpws_routes_give_their_transposed_usids() {
    let expected = [
        ("198.51.100.154:513", "fcba:be00:3002::2", "fcba:be00:3002:e000::"),
        ("198.51.100.44:513", "fcba:be00:3001::1", "fcba:be00:3001:e000::"),
    ];
    let routes = routes("evpn-vpws-updates.hex");
    assert_eq!(routes.len(), expected.len());
    for ((nlri, attributes), (rd, next_hop, sid)) in routes.into_iter().zip(expected) {
        let attributes = attributes.unwrap();
        assert_eq!(nlri.to_string(), format!("[1][{rd}][00:00:00:00:00:00:00:00:00:00][513]"));
        assert_eq!(attributes.next_hop.to_string(), next_hop);
        let label = Label { sid: sid.parse().unwrap(), behavior: Behavior::Dx2, structure: PLAIN };
        assert_eq!((attributes.label, attributes.reroute_label), (Some(label), None));
        assert_eq!(attributes.route_targets[0].to_string(), "64497:41");
        assert_eq!(attributes.layer2, Some(Layer2 { primary: true, backup: false, mtu: 0 }));
    }
}

#[test]
fn constructed_updates_give_both_sids_transposed_or_not() {
    let route = edited(per_evi(2, 100, Behavior::Dt2u), |all| {
        all.layer2 = Some(Layer2 { primary: false, backup: true, mtu: 0 });
    });
    assert_eq!(routes("constructed-reroute-updates.hex"), [route.clone(), route]);
}

#[test]
fn gobgps_service_tlv_gives_its_structure() {
    let attribute = frame(PREFIX_SID, &lines("gobgp-l2-service-tlv.hex")[0]);
    let received = Received { nlri: mac(1, 1).0, esi: ESI, label_field: 0xe0_0100 };
    let (_, attributes) =
        Decoder::new(Codepoints::default()).route(received, address(1).into(), &attribute);
    let structure = Structure { block: 40, node: 24, function: 16, argument: 0 };
    let sid = "2001:0:5:3:e001::".parse().unwrap();
    assert_eq!(attributes.unwrap().label, Some(Label { sid, behavior: Behavior::Dt2u, structure }));
}
