//! Messages from other implementations, in the folder that SIDESTEP_VECTORS names.

use std::{env, fs, path::PathBuf, process::Command};

use sidestep_dataplane::wire::bfd::Control;

use super::{bytes, decode, tshark::run};
use crate::{
    bgp::{
        Codepoints, Decoder,
        attribute::{PREFIX_SID, frame},
        nlri::Received,
        route::{Layer2, Update},
        samples::{ESI, PLAIN, address, edited, mac, per_evi},
    },
    encap::{
        Label::Sid,
        srv6::{Behavior, Label, Structure},
    },
};

pub fn path(name: &str) -> PathBuf {
    let folder = env::var_os("SIDESTEP_VECTORS").expect("SIDESTEP_VECTORS must name a folder");
    PathBuf::from(folder).join(name)
}

pub fn lines(name: &str) -> Vec<Vec<u8>> {
    let path = path(name);
    let text = fs::read_to_string(&path);
    text.unwrap_or_else(|error| panic!("{}: {error}", path.display())).lines().map(bytes).collect()
}

/// The attributes follow the header and two lengths.
pub fn routes(name: &str) -> Vec<Update> {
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
        assert_eq!((attributes.label, attributes.reroute_label), (Some(Sid(label)), None));
        assert_eq!(attributes.route_targets[0].to_string(), "64497:41");
        assert_eq!(attributes.layer2, Some(Layer2 { primary: true, ..Layer2::default() }));
    }
}

#[test]
fn constructed_updates_give_both_sids_transposed_or_not() {
    let route = edited(per_evi(2, 100, Behavior::Dt2u), |all| {
        all.layer2 = Some(Layer2 { backup: true, ..Layer2::default() });
    });
    assert_eq!(routes("constructed-reroute-updates.hex"), [route.clone(), route]);
}

#[test]
fn gobgps_service_tlv_gives_its_structure() {
    let attribute = frame(PREFIX_SID, &lines("gobgp-l2-service-tlv.hex")[0]);
    let received = Received::new(mac(1, 1).0, ESI, 0xe0_0100);
    let (_, attributes) =
        Decoder::new(Codepoints::default()).route(received, address(1).into(), &attribute);
    let structure = Structure { block: 40, node: 24, function: 16, argument: 0 };
    let sid = "2001:0:5:3:e001::".parse().unwrap();
    assert_eq!(
        attributes.unwrap().label,
        Some(Sid(Label { sid, behavior: Behavior::Dt2u, structure }))
    );
}

#[test]
fn other_routers_bfd_packets_read_as_tshark_reads_them_and_are_written_back_alike() {
    let fields = "udp.payload bfd.sta bfd.flags.p bfd.flags.f bfd.detect_time_multiplier \
        bfd.my_discriminator bfd.your_discriminator bfd.desired_min_tx_interval \
        bfd.required_min_rx_interval";
    for name in ["bfd-multihop.pcap", "bfd-sbfd.pcap", "frr-vxlan-irb.pcap"] {
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(path(name)).args(["-Y", "bfd", "-T", "fields"]);
        let printed = run(tshark.args(fields.split(' ').flat_map(|field| ["-e", field]))).unwrap();
        assert!(printed.lines().count() >= 6, "{name}");
        // Later releases of tshark print a flag as a word.
        for line in printed.replace("True", "1").replace("False", "0").lines() {
            let (payload, expected) = line.split_once('\t').unwrap();
            let packet = Control::parse(&bytes(payload)).unwrap();
            let ours = [
                format!("{:#04x}", packet.state as u8),
                u8::from(packet.is_poll).to_string(),
                u8::from(packet.is_final).to_string(),
                packet.multiplier.to_string(),
                format!("{:#010x}", packet.my_discriminator),
                format!("{:#010x}", packet.your_discriminator),
                packet.desired_min_tx.as_micros().to_string(),
                packet.required_min_rx.as_micros().to_string(),
            ];
            assert_eq!(ours.join("\t"), expected, "{name}");
            // The last field is for the echo function, which we do not offer.
            assert_eq!(packet.to_bytes()[..20], bytes(payload)[..20], "{name}");
        }
    }
}
