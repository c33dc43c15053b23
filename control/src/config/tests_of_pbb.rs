use sidestep_dataplane::tables::PortId;

use super::tests::{assert_refusals, parse};

const PE: &str = include_str!("../../../docs/examples/pbb-pe.toml");

/// Other PEs and stored configs depend on these values.
#[test]
fn derived_backbone_macs_and_reroute_labels_never_change() {
    let derived = |text: &str| {
        let config = parse(text).unwrap();
        assert_eq!((config.services.count(), config.warnings().len()), (102, 0));
        let [segment, node] = [1, 2].map(|port| config.backbone_mac(PortId(port)).unwrap());
        let label = config.circuits.iter().next().unwrap().reroute_label.unwrap();
        format!("{segment} {node} {}", label.encap([192, 0, 2, 1].into()))
    };
    assert_eq!(derived(PE), "0e:fd:2b:a9:03:c8 0a:00:c0:00:02:01 192.0.2.1 label 266340");
    let on_srv6 =
        PE.replace("all-active", "single-active").replace("transport = \"mpls-udp\"", "").replace(
            "address = \"192.0.2.1\"",
            "address = ['192.0.2.1', '2001:db8:1::1']\nlocator = '2001:db8:1::/48'",
        );
    assert_eq!(derived(&on_srv6), "0a:02:c0:00:02:01 0a:00:c0:00:02:01 2001:db8:1:20c8:1065::");
}

#[test]
fn a_mistake_about_pbb_is_refused_with_its_cause() {
    let (backbone, isids) = ("backbone = 200", "isid = \"80001-80100\"");
    let range = "circuit = [{ port = \"ce\", vlan = \"1001-1100\" }]";
    assert_refusals(
        PE,
        &[
            (backbone, "backbone = 201", "no [[bridge]] has EVI 201"),
            (isids, "isid = '69901-70000'", "another [[pbb]] has I-SID 70000"),
            ("isid = 70000", "isid = 16777216", "16777215"),
            (
                range,
                "circuit = [{ port = 'ce', vlan = '1-100' }]",
                "I-SID 70000 already has circuit ce.100",
            ),
            ("vlan = 100 }", "vlan = '100-101' }", "needs a range in `isid` too"),
            ("vlan = 100 }", "vlan = 100, neighbor_limit = 1 }", "has no ARP proxy"),
            ("vlan = 100 }", "vlan = 100, blocked = true }", "for a PE without [evpn]"),
            ("evi = 200", "evi = 200\nproxy_arp = true", "not for a backbone"),
            ("mode = \"all-active\"", "backbone_mac = '0a:00:c0:00:02:01'", "[evpn] has B-MAC"),
            ("mode = \"all-active\"", "backbone_mac = '01:00:5e:00:00:01'", "unicast MAC"),
            ("mode = \"all-active\"\nac_df = true", "mode = 'two-esi'", "has no such mode"),
            ("mode = \"all-active\"", "mode = 'single-active'\nreverse_path = '1s'", "make a loop"),
            ("ac_df = true", "proxy_withdrawal = 'probe'", "needs `proxy_mac_ip = true`"),
        ],
    );
    for (old, new, cause) in [
        ("\"mpls-udp\"", "'vxlan'", "PBB runs on SRv6 or MPLS"),
        ("evi = 200", "evi = 200\ncircuit = [{ port = 'ce', vlan = 7 }]", "a backbone has none"),
        ("kind = \"sidestep\"", "kind = 'gobgp'", "GoBGP cannot carry"),
    ] {
        let error = parse(&PE.replace(old, new)).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_mtu_warning_counts_the_backbones_header() {
    let warnings =
        parse(&PE.replace("role = \"core\"", "role = 'core'\nmtu = 1500")).unwrap().warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("an `mtu` of 1576")), "{warnings:?}");
}
