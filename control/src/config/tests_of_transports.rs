use super::tests::{assert_refusals, parse};

pub(crate) const PE: &str = include_str!("../../../docs/examples/vxlan-mpls-pe.toml");
const BORDER: &str = include_str!("../../../docs/examples/border.toml");

#[test]
fn the_examples_give_no_warning() {
    for text in [PE, BORDER] {
        assert_eq!(parse(text).unwrap().warnings(), [""; 0]);
    }
}

#[test]
fn what_cannot_work_on_a_transport_is_explained() {
    let (vxlan, mpls, vpws) = ("vni = 10100", "local_id = 1", "transport = \"mpls-udp\"");
    let cases = [
        (vpws, "transport = 'vxlan'", "VXLAN carries only bridges"),
        (vpws, "transport = 'geneve'", "mpls-udp"),
        (vxlan, "vni = 0", "16777215"),
        (vxlan, "label = 100", "needs `transport = \"mpls\"`"),
        (vxlan, "control_word = true", "needs `transport = \"mpls\"`"),
        (vxlan, "function = 0x100", "is for SRv6"),
        (vxlan, "underlay = 'ipv6'", "no `address` of this family"),
        ("evi = 200", "evi = 200\nvni = '7-8'", "needs `transport = \"vxlan\"`"),
        (mpls, "local_id = 1\nlabel = 15", "from 16"),
        (mpls, "local_id = 1\nlabel = 16001", "taken by the node's `label`"),
        ("labels = [16002]", "labels = [1048576]", "1048575"),
        ("vlans = [\"300-309\", 320]", "vlans = [300, '299-301']", "listed twice"),
        ("vlans = [\"300-309\", 320]", "vlans = [201]", "already has circuit ce-b.201"),
        ("address = \"192.0.2.1\"", "address = ['192.0.2.1', '192.0.2.7']", "at most one"),
    ];
    assert_refusals(PE, &cases);
    let error = |old, new| parse(&PE.replacen(old, new, 1)).unwrap_err();
    assert!(error("transport = \"vxlan\"", "").contains("needs a `locator`"));
    let mixed = error("port = \"ce\", vlan = 100", "port = 'ce-b', vlan = 100");
    assert!(mixed.contains("one way of split horizon"), "{mixed}");
    assert!(error("evi = 100", "evi = 200").contains("give each an `ethernet_tag`"));
    let behind_border = PE.replace("asn = 65000", "asn = 65000\nborders = ['192.0.2.9']");
    assert!(parse(&behind_border).is_ok());
    let error =
        parse(&behind_border.replace("evi = 300", "evi = 300\nrd = '65000:300'")).unwrap_err();
    assert!(error.contains("start `rd` with 192.0.2.1"), "{error}");
}

#[test]
fn in_static_mode_local_bias_is_for_all_the_bridges_of_a_port_or_for_none() {
    let bridge = |evi, keys| {
        format!(
            "[[bridge]]\nevi = {evi}\ntransport = 'vxlan'\ncircuit = [{{ port = 'ce', vlan = {evi}{keys} }}]\n"
        )
    };
    let node = &PE[..PE.find("[[segment]]").unwrap()];
    let node =
        [&node[..node.find("[evpn]").unwrap()], &node[node.find("[[port]]").unwrap()..]].concat();
    let with = |first, second| parse(&format!("{node}{}{}", bridge(1, first), bridge(2, second)));
    let backup = ", backup = '192.0.2.2 vni 99'";
    assert!(with(backup, backup).is_ok() && with("", "").is_ok());
    assert!(with(backup, "").unwrap_err().contains("local bias holds for a whole port"));
}

#[test]
fn a_vlan_aware_bundle_has_one_rd_and_one_df_unless_it_has_ac_df() {
    let config = parse(PE).unwrap();
    let bundle = Vec::from_iter(config.instances().filter(|(service, _)| service.evi == 200));
    let [(one, first), (two, second)] = bundle[..] else { panic!("{bundle:?}") };
    assert_eq!(format!("{first:?}"), format!("{second:?}"));
    assert_eq!([one, two].map(super::Service::ethernet_tag), [200, 201]);
    let tags = config.circuits.iter().map(|it| (it.shared_election_tag, it.election_tag));
    assert_eq!(Vec::from_iter(tags), [(100, 100), (200, 200), (200, 201), (1, 1)]);
}

#[test]
fn a_core_mtu_that_is_too_small_is_named_with_the_longest_headers() {
    let text = PE.replace("role = \"core\"", "role = 'core'\nmtu = 1500");
    let warnings = parse(&text).unwrap().warnings().concat();
    assert!(warnings.contains("`mtu` of 1558 (1550 if"), "{warnings}");
}

#[test]
fn a_border_is_no_pe_and_has_next_hops_of_its_own() {
    let cases = [
        ("outside_next_hop = \"203.0.113.1\"", "outside_next_hop = '203.0.113.7'", "no address"),
        ("label = 16009", "label = 0x80000", "use a lower one"),
    ];
    assert_refusals(BORDER, &cases);
    let with_evpn = format!("{BORDER}[[bridge]]\nevi = 1\ntransport = 'mpls'\n");
    assert!(parse(&with_evpn).unwrap_err().contains("run those on another node"));
}
