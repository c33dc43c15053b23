use super::tests::{assert_refusals, parse};

const PE: &str = include_str!("../../../docs/examples/routed-pe.toml");

#[test]
fn a_vrfs_identifiers_are_derived_as_a_bridges_and_it_takes_its_bridges_transport() {
    let config = parse(PE).unwrap();
    let (service, vrf) = config.vrfs().next().unwrap();
    let instance = service.instance.as_ref().unwrap();
    let derived =
        format!("{} {} {}", instance.rd, instance.route_targets[0], service.label.sid().unwrap());
    assert_eq!(derived, "192.0.2.1:5000 65000:5000 2001:db8:1:3388::");
    assert_eq!((vrf.bridges.len(), vrf.subnets.len(), config.warnings().len()), (2, 3, 0));

    let config = parse(&PE.replace("[[bridge]]", "[[bridge]]\ntransport = 'vxlan'")).unwrap();
    let (service, vrf) = config.vrfs().next().unwrap();
    assert_eq!(service.label.number(), Some(5000));
    assert_eq!(vrf.router_mac.unwrap().to_string(), "02:53:c0:00:02:01");
}

#[test]
fn a_mistake_about_routing_is_refused_with_its_cause() {
    let gateway = "gateway = { vrf = \"red\", addresses = [\"10.2.0.1/24\"] }";
    let addresses = |list| format!("gateway = {{ vrf = 'red', addresses = [{list}] }}");
    let (via, prefix) = ("via = \"10.1.0.2\"", "prefix = \"203.0.113.0/24\"");
    assert_refusals(
        PE,
        &[
            (gateway, "gateway = { vrf = 'blue' }", "no [[vrf]] is named"),
            (gateway, &addresses("'10.1.0.129/25'"), "overlaps 10.1.0.0/24 of bridge 100"),
            (gateway, &addresses("'10.0.0.1/8'"), "overlaps"),
            (gateway, &addresses("'10.2.0.0/24'"), "names a whole subnet"),
            (gateway, &addresses("'10.2.0.1'"), "prefix length"),
            (gateway, &addresses("'224.0.0.1/24'"), "no address that a router can have"),
            (gateway, &addresses("'10.2.0.1/24', '10.2.0.1/24'"), "listed twice"),
            (gateway, &format!("transport = 'mpls'\n{gateway}"), "give both one `transport`"),
            ("evi = 200", "evi = 200\nproxy_arp = false", "learns its hosts"),
            ("port = \"ce\", vlan = 200", "port = 'ce', vlans = [7, 8]", "VLAN bundle"),
            ("evi = 5000", "evi = 100", "another service has EVI 100"),
            ("evi = 5000", "evi = '5000-5001'", "takes no range"),
            ("name = \"red\"", "class = 'pcp'\nname = 'red'", "has no PCP"),
            ("evi = 5000", "evi = 5000\nvni = 7", "needs `transport = \"vxlan\"`"),
            ("evi = 5000", "evi = 5000\nipv4_function = 0x2064", "taken by bridge 100"),
            (via, "via = '10.9.0.2'", "no host in a subnet"),
            (via, "via = '10.1.0.1'", "no host in a subnet"),
            (via, "via = '2001:db8:a::2'", "not of the family"),
            (via, "to = '192.0.2.3 vni 7'", "SID"),
            (prefix, "prefix = '203.0.113.1/24'", "write \"203.0.113.0/24\""),
            (prefix, "prefix = '10.2.0.0/24'", "a gateway's subnet"),
            (prefix, "discard = true\nprefix = '10.7.0.0/16'", "one of `via`, `to` and"),
        ],
    );
    let with_gobgp =
        PE.replace("kind = \"sidestep\"", "kind = 'gobgp'").replace("proxy_mac_ip = true", "");
    assert!(parse(&with_gobgp).unwrap_err().contains("GoBGP cannot carry"));
}

#[test]
fn a_reload_keeps_each_gateway_in_its_vrf() {
    let running = parse(PE).unwrap();
    let more = "[[vrf]]\nname = 'blue'\nevi = 6000
        [[bridge]]\nevi = 300\ngateway = { vrf = 'blue', addresses = '10.1.0.1/24' }\n[[vrf]]";
    let config = parse(&PE.replace("[[vrf]]", more)).unwrap().inheriting_ids_of(&running).unwrap();
    assert_eq!(config.difference(&running), "2 services added, 0 changed, 0 removed");
    for ((service, vrf), evi) in config.vrfs().zip([100, 300]) {
        let bridge = vrf.bridge_of([10, 1, 0, 9].into()).unwrap();
        assert_eq!(
            (config.service(bridge).unwrap().evi, config.gateway(bridge).unwrap().vrf),
            (evi, service.id)
        );
    }
}
