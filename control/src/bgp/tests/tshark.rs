//! Our UPDATEs, as another implementation reads them.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};

use super::{decode, encode};
use crate::{
    bgp::{
        Codepoints,
        route::Update,
        samples::{
            ESI, edited, every_type, mac_ip, multicast, on, per_es, per_evi, prefix, rd, segment,
        },
    },
    encap::{
        Transport,
        srv6::Behavior::{Dt2u, Dx2},
    },
};

fn update_message(attributes: &[u8]) -> Vec<u8> {
    let length = |more: usize| u16::try_from(attributes.len() + more).unwrap().to_be_bytes();
    [&[0xff; 16][..], &length(23), &[2, 0, 0], &length(0), attributes].concat()
}

pub fn run(command: &mut Command) -> Result<String> {
    let output = command.output().context("cannot run tshark's tools: is it installed?")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Returns a line for each route, with these fields and then tshark's remarks.
fn dissect(routes: &[Update], fields: &[&str]) -> Result<String> {
    let folder = tempfile::tempdir()?;
    let (text, capture) = (folder.path().join("updates.txt"), folder.path().join("updates.pcap"));
    let line = |route| {
        let message = update_message(&encode(route, Codepoints::default()));
        message.iter().fold("000000".to_owned(), |line, byte| format!("{line} {byte:02x}")) + "\n"
    };
    fs::write(&text, routes.iter().map(line).collect::<String>())?;
    run(Command::new("text2pcap").args(["-T", "179,179"]).arg(text).arg(&capture))?;

    let fields = [&["bgp.evpn.nlri.rt"], fields, &["_ws.expert.message"]].concat();
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(capture).args(["-T", "fields", "-E", "separator=|"]);
    run(tshark.args(fields.iter().flat_map(|field| ["-e", field])))
}

#[test]
fn tshark_reads_our_updates_with_labels_and_vnis_and_no_complaint() -> Result<()> {
    let fields = [
        "bgp.ext_com.tunnel_type",
        "bgp.evpn.nlri.mpls_ls1",
        "bgp.update.path_attribute.mpls_label_value_20bits",
        "bgp.evpn.nlri.vni",
    ];
    let of_each_kind = |transport| {
        let host = mac_ip(2, 100, 1, Some([198, 51, 100, 1].into()));
        let routes = [segment(2), per_es(2), per_evi(2, 100, Dt2u), host, multicast(2, rd(2, 100))];
        dissect(&routes.map(|route| on(transport, route)), &fields)
    };
    for (transport, kind) in [(Transport::Mpls, 10), (Transport::MplsUdp, 13)] {
        let expected = format!(
            "4|{kind}||||\n1|{kind}|0|24003||\n1|{kind}|24001|24002||\n2|{kind}|24001|||\n3|{kind}||24001||\n"
        );
        assert_eq!(of_each_kind(transport)?, expected);
    }
    // It takes a field for a VNI only after the Encapsulation community, and else shows its top 20 bits.
    let expected = "4|8||||\n1|8|0|0||\n1|8|1500|1500||\n2|8|1500|||\n3|8|||24001|\n";
    assert_eq!(of_each_kind(Transport::Vxlan)?, expected);
    Ok(())
}

#[test]
fn tshark_reads_our_updates_with_both_sids_and_no_complaint() -> Result<()> {
    let fields =
        ["bgp.prefix_sid.srv6_l2vpn.sid_value", "bgp.prefix_sid.srv6_l2vpn.srv6_endpoint_behavior"];
    let printed = dissect(&every_type(2), &fields)?;
    let first = [
        "4|||",
        "1|::bbbb:0:0:0|0x0018|",
        "1|::|0x0018|",
        "1|2001:db8:2:e001::,2001:db8:2:e001:aaaa::|0x0017,0x8000|",
        "1|2001:db8:2:e001::,2001:db8:2:e001:aaaa::|0x0015,0x8001|",
    ];
    let rest = [
        &["3|2001:db8:2:e001::|0x0018|"; 3][..],
        // A remark that it makes on every route with a MAC alone.
        &["2|2001:db8:2:e001::|0x0017|IP Address: NOT INCLUDED"; 3],
        &["2|2001:db8:2:e001::|0x0017|"; 2],
    ];
    assert_eq!(printed.lines().collect::<Vec<_>>(), [&first[..], &rest.concat()].concat());
    Ok(())
}

#[test]
fn tshark_reads_our_prefix_routes_and_their_sid() -> Result<()> {
    let fields = ["bgp.evpn.nlri.prefix_len", "bgp.prefix_sid.srv6_l3vpn.sid_value"];
    let read = dissect(&[prefix(2, "10.1.2.0/24"), prefix(2, "2001:db8:a::/64")], &fields)?;
    assert_eq!(read, "5|24|2001:db8:2:e001::|\n5|64|2001:db8:2:e001::|\n");
    Ok(())
}

#[test]
fn an_a_d_per_isid_route_has_label_0_and_es_import_and_is_read_back() -> Result<()> {
    let per_isid = edited(on(Transport::Mpls, per_evi(2, 100, Dx2)), |route| {
        (route.label, route.es_import) = (None, Some(ESI.es_import()));
        route.route_targets.clear();
    });
    let fields = [
        "bgp.evpn.nlri.etag",
        "bgp.evpn.nlri.mpls_ls1",
        "bgp.ext_com_evpn.esi.rt",
        "bgp.update.path_attribute.mpls_label_value_20bits",
    ];
    let read = dissect(std::slice::from_ref(&per_isid), &fields)?;
    assert_eq!(read, "1|12|0|11:22:33:44:55:66|24002|\n");
    assert_eq!(
        decode(&encode(&per_isid, Codepoints::default()), Codepoints::default()),
        [per_isid]
    );
    Ok(())
}
