use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

pub(crate) const STATIC: &str = include_str!("../../../docs/examples/static-pe.toml");

const SERVER: &str = include_str!("../../../docs/examples/route-server.toml");

pub(crate) fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text, Path::new("etc")).map_err(|fault| placed(&fault, text))
}

pub(crate) fn parse_server(text: &str) -> Result<ServerConfig, String> {
    ServerConfig::parse(text, Path::new("etc")).map_err(|fault| placed(&fault, text))
}

fn placed(fault: &Fault, text: &str) -> String {
    format!("{} <- {}", text.lines().nth(fault.line(text) - 1).unwrap_or(""), fault.message)
}

fn meaning(text: &str) -> String {
    format!("{:?}", parse(text).unwrap())
}

/// Each case replaces the first match of some text, and names what the message must say. The
/// fault must be on the line that was changed.
pub(super) fn assert_refusals(base: &str, cases: &[(&str, &str, &str)]) {
    for (old, new, cause) in cases {
        assert!(base.contains(old), "{old} is not in the example");
        let text = base.replacen(old, new, 1);
        let error = if base == SERVER { parse_server(&text).err() } else { parse(&text).err() };
        let error = error.unwrap_or_else(|| panic!("{new} is accepted"));
        let (line, message) = error.split_once(" <- ").unwrap();
        assert!(
            line.contains(new.lines().last().unwrap()) && message.contains(cause),
            "{new}: {error}"
        );
    }
}

#[test]
fn defaults_follow_from_what_is_written() {
    let config = parse(&STATIC.replace("iface=ce1\"", "iface=ce1\"\nmtu = 9000")).unwrap();
    assert_eq!(config.node.socket, Path::new("etc/pe1.sock"));
    assert_eq!(config.node.sid_sources, ["2001:db8::/32".parse().unwrap()]);
    assert_eq!(
        config.ports.iter().map(|port| port.settings.mtu).collect::<Vec<_>>(),
        [9100, 9000, 1500]
    );
}

#[test]
fn a_mistake_is_refused_on_its_own_line_with_its_cause() {
    assert_refusals(
        STATIC,
        &[
            ("hugepages = false", "hugepage = false", "did you mean `hugepages`?"),
            ("poll = \"adaptive\"", "poll = \"lazy\"", "one of \"busy\", \"adaptive\""),
            ("workers = [1]", "workers = [1, 1]", "listed twice"),
            ("2001:db8:1::/48", "2001:db8:1::1/48", "write 2001:db8:1::/48"),
            ("2001:db8:1::/48", "2001:db8:1::/50", "multiple of 8"),
            ("net_tap1,iface=ce1", "eth0", "PCI address"),
            ("net_tap1,iface=ce1", "net_tap0,iface=ce1", "already uses net_tap0"),
            ("iface=ce1\"", "iface=ce1\"\nmtu = 9001", "at most 9000"),
            ("2001:db8:f::2", "2001:db8:e::2", "no core port's subnet"),
            ("port = \"office\"", "port = \"core\"", "no access port is named \"core\""),
            ("vlan = 100", "vlan = 4095", "from 1 to 4094"),
            ("vlan = 200", "vlan = 100", "bridge 100 already has circuit ce.100"),
            ("function = 0xe002", "function = 0xf001", "taken by bridge 100"),
            (
                "port = \"office\"",
                "port = \"office\"\nreroute_argument = 0xaaaa",
                "another circuit",
            ),
            ("02:ce:00:00:00:01", "02:aa:00:00:00:03", "written twice"),
            ("02:ce:00:00:00:01", "03:ce:00:00:00:01", "unicast MAC"),
            ("2001:db8:2:e001:aaaa::", "2001:db8:2:e001::", "could loop"),
            ("2001:db8:3:e002::", "2001:db8:4:e002::", "no [[route]]"),
            ("2001:db8:3:e002::", "2001:db8:1:e002::", "own locator"),
            ("vlan = 200", "vlan = 200\nflood_blocked = true", "for a bridge's circuits"),
            ("mac_limit = 65536", "mac_age = 300", "with its unit"),
            ("mac_limit = 65536", "proxy_arp = true", "needs [evpn]"),
            ("mac_limit = 65536", "neighbor_limit = 9", "needs [evpn]"),
            ("2001:db8:1::1", "fe80::1", "other PEs cannot reach"),
            ("2001:db8:1::/48", "ff05:db8:1::/48", "unicast prefix"),
            ("[node]", "[node]\nsid_sources = []", "list a prefix"),
            ("[node]", "[node]\nblock_length = 48", "holds no other PE"),
            ("net_tap1,iface=ce1\"", "net_af_packet0\"\nmtu = 1961", "at most 1960"),
        ],
    );
}

#[test]
fn other_spellings_mean_the_same() {
    for (clean, other) in [
        ("\"adaptive\"", "\"Adaptive\""),
        ("02:ce:00:00:00:01", "02-CE-00-00-00-01"),
        ("02:ce:00:00:00:01", "02ce.0000.0001"),
        ("0xe001", "57345"),
        ("0xe001", "\"0xE001\""),
        ("\"2001:db8:1::1\"", "\" 2001:DB8:1:0::1 \""),
    ] {
        assert_eq!(meaning(&STATIC.replace(clean, other)), meaning(STATIC), "{other}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", STATIC.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    for bytes in [
        windows.clone().into_bytes(),
        STATIC.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(STATIC, u16::to_le_bytes),
    ] {
        assert_eq!(source::decode(&bytes).as_deref(), Ok(STATIC));
    }
    assert_eq!(source::decode(b"[node]\nname = \"z\xfcrich\""), Err(2));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_causes_no_panic_and_no_empty_message(edits in prop::collection::vec((0..STATIC.len(), any::<u8>()), 1..4)) {
        let mut bytes = STATIC.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(Err(error)) = source::decode(&bytes).map(|text| parse(&text)) {
            prop_assert!(!error.ends_with(" <- "));
        }
    }
}

const EVPN: &str = include_str!("../../../docs/examples/evpn-pe.toml");

#[test]
fn derived_values_stay_the_same_when_services_and_segments_are_added() {
    let derived = |text: &str| {
        let config = parse(text).unwrap();
        let services = config.services.iter().map(|it| (it, it.instance.as_ref().unwrap()));
        let describe = |(service, instance): (&Service, &Instance)| {
            let reroute = config.circuit(service.circuits[0]).unwrap().reroute_label;
            let sid = reroute.unwrap_or(service.label).sid().unwrap();
            format!("{} {} {sid}", instance.rd, instance.route_targets[0])
        };
        services.filter(|(it, _)| it.evi >= 100).map(describe).collect::<Vec<_>>()
    };
    let more = "[[port]]\nname = 'b'\nrole = 'access'\ndevice = 'net_null0'
        [[segment]]\nport = 'b'\nesi = '0000.0000.0000.0000.0001'
        [[bridge]]\nevi = 7\ncircuit = [{ port = 'b' }]\n[[segment]]";
    let expected = [
        "192.0.2.1:100 65000:100 2001:db8:1:2064:2f72::",
        "192.0.2.1:200 65000:200 2001:db8:1:b624:2f72::",
    ];
    assert_eq!(derived(EVPN), expected);
    assert_eq!(derived(&EVPN.replace("[[segment]]", more)), expected);
}

#[test]
fn what_gobgp_cannot_carry_is_refused_with_the_alternative() {
    let (mode, cure) = ("mode = \"all-active\"", "sidestep route-server");
    assert_refusals(
        EVPN,
        &[
            (mode, "mode = 'port-active'", "`mode = \"port-active\"` needs"),
            (mode, "mode = 'single-flow-active'", cure),
            (mode, "df_algorithm = 'hrw'", "`df_algorithm` needs"),
            (mode, "carving_time = true", cure),
            (mode, "proxy_mac_ip = true", cure),
            ("evi = 100", "evi = 100\nproxy_arp = true", cure),
            ("\"00:11:22", "\"01:11:22", "unless its last byte is 00"),
            ("local_id = 12", "local_id = 12\nmtu_check = true", cure),
        ],
    );
    let error = parse(&EVPN.replace("all-active\"", "single-active\"")).unwrap_err();
    assert!(error.contains("a VPWS on a single-active segment") && error.contains(cure), "{error}");
}

#[test]
fn a_mistake_about_evpn_is_refused_on_its_own_line() {
    assert_refusals(
        EVPN,
        &[
            ("00:11:22:33:44:55:66:77:88:99", "00:00:00:00:00:00:00:00:00:00", "not all zero"),
            ("evi = 100", "evi = 70000", "write `rd`"),
            ("evi = 100", "evi = 100\nroute_targets = ['70000:70000']", "not a route target"),
            ("evi = 100", "evi = 100\nflood_sids = []", "without [evpn]"),
            (
                "vlan = 100",
                "vlan = 100\n[[bridge.circuit]]\nport = 'ce'",
                "one circuit on this segment",
            ),
            ("mode = \"all-active\"", "preference = 7", "elects by preference"),
            ("mode = \"all-active\"", "reverse_path = '1s'", "is for single-active"),
            ("asn = 65000", "asn = 65000\ndx2_reroute_behavior = 0x8000", "different codepoints"),
            ("127.0.0.1:50051", "gobgp.example", "an IP address and a port"),
        ],
    );
    assert_refusals(STATIC, &[("evi = 200", "evi = 200\nlocal_id = 1", "needs [evpn]")]);
}

#[test]
fn a_mistake_in_a_route_servers_config_is_refused_on_its_own_line() {
    let (grpc, unix) = ("grpc = \"unix:route-server.sock\"", "unix:route-server.sock");
    let tcp = "grpc = '127.0.0.1:1'\ntls = { certificate = 'a', key = 'b', ca = 'c' }";
    assert_refusals(
        SERVER,
        &[
            (unix, "192.0.2.254:50051", "needs mutual TLS"),
            (unix, "[::]:50051", "needs mutual TLS"),
            (grpc, tcp, "there is no file etc/a"),
            (grpc, "tls = { certificate = 'a', key = 'b', ca = 'c' }", "is for TCP"),
            (grpc, "socket = 'show.sock'", "whose `grpc` is TCP"),
            (grpc, "pe_timeout = '100ms'", "at least 300ms"),
            ("[::]:1179", "::", "an IP address and a port"),
            ("1179\"", "1179\"\nhold_time = '2s'", "from 3s"),
            ("1179\"", "1179\"\nsend_hold_time = '90s'", "longer than `hold_time`"),
            ("1179\"", "1179\"\nrestart_time = '4096s'", "from 1s to 4095s"),
            ("1179\"", "1179\"\nrestart_time = '1500ms'", "whole seconds"),
            ("1179\"", "1179\"\nstale_time = '0s'", "at least 1s"),
            ("1179\"", "1179\"\nlong_lived_stale_time = '200d'", "up to 16777215s"),
            ("1179\"", "1179\"\ngraceful_restart = false\nstale_time = '9s'", "turned off"),
            ("192.0.2.7", "2001:db8:ff::1", "has this address already"),
            ("password = \"change me\"", "password = ''", "1 to 80 bytes"),
            ("password = \"change me\"", "local_address = '192.0.2.1'", "IP version"),
            ("route_limit = 100000", "port = 179", "is for dialling"),
            ("route_limit = 100000", "remote_as = 1", "unknown key `remote_as`"),
        ],
    );
    for (listen, cause) in [("", "needs `listen`"), ("listen = '[::1]:179'", "other IP version")] {
        let error = parse_server(&SERVER.replace("listen = \"[::]:1179\"", listen)).unwrap_err();
        assert!(error.contains("192.0.2.7") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_path_that_cannot_be_a_socket_is_refused_under_every_key() {
    let longest = "x".repeat(103 - "etc/".len());
    assert!(parse(&STATIC.replace("pe1.sock", &longest)).is_ok());
    let too_long = format!("{longest}x");
    for (path, cause) in [(&*too_long, "up to 103 bytes"), ("run/", "name a file")] {
        let on_tcp = format!("127.0.0.1:1\"\nsocket = \"{path}");
        assert_refusals(STATIC, &[("pe1.sock", path, cause)]);
        assert_refusals(EVPN, &[("127.0.0.1:50051", &format!("unix:{path}"), cause)]);
        assert_refusals(
            SERVER,
            &[
                ("unix:route-server.sock", &format!("unix:{path}"), cause),
                ("unix:route-server.sock", &on_tcp, cause),
            ],
        );
    }
}

#[test]
fn a_config_of_the_other_kind_is_refused_with_its_command() {
    assert!(parse(SERVER).unwrap_err().contains("give it to `sidestep route-server`"));
    assert!(parse_server(EVPN).unwrap_err().contains("give it to `sidestep run`"));
}

#[test]
fn a_pe_needs_tls_to_reach_a_route_server_beyond_loopback() {
    let (ours, address) = (EVPN.replace("\"gobgp\"", "\"sidestep\""), "127.0.0.1:50051\"");
    assert!(parse(&ours).is_ok());
    assert_refusals(
        &ours,
        &[
            (address, "192.0.2.254:50051\"", "add [route_server.tls]"),
            (address, "[::1]:1\"\nserver_name = 'a'", "needs [route_server.tls]"),
        ],
    );
    assert_refusals(EVPN, &[(address, "[::1]:1\"\nserver_name = 'a'", "`kind = \"sidestep\"`")]);
}

#[test]
fn a_pe_may_have_several_route_servers_and_the_weakest_sets_what_routes_carry() {
    let first = "[[route_server]]\nkind = 'sidestep'\naddress = 'unix:a'\nstale_time = '1m'\n";
    let both = EVPN.replace("[route_server]", &format!("{first}[[route_server]]"));
    let evpn = parse(&both).unwrap().evpn.unwrap();
    assert_eq!((evpn.route_servers.len(), evpn.stale_time.as_secs()), (2, 60));
    assert!(!evpn.carries_all_communities);
    assert_refusals(
        &both,
        &[
            ("127.0.0.1:50051", "unix:a", "has this address already"),
            ("kind = \"gobgp\"", "knid = 'gobgp'", "did you mean `kind`"),
        ],
    );
}

#[test]
fn ranges_mean_what_their_services_mean_written_out() {
    let base = &EVPN[..EVPN.find("[[bridge]]").unwrap()];
    let bridge = |evi: &str, vlan: &str| {
        format!("[[bridge]]\nevi = {evi}\n[[bridge.circuit]]\nport = 'ce'\nvlan = {vlan}\n")
    };
    let vpws = |id: &str, vlan: &str| {
        format!(
            "[[vpws]]\nevi = 9\nlocal_id = {id}\nremote_id = {id}\ncircuit = {{ port = 'ce', vlan = {vlan} }}\n"
        )
    };
    let ranged = [base, &bridge("'1-2'", "'0x10 - 17'"), &vpws("'5..6'", "'30-31'")].concat();
    let plain =
        [base, &bridge("1", "16"), &bridge("2", "17"), &vpws("5", "30"), &vpws("6", "31")].concat();
    assert_eq!(meaning(&ranged), meaning(&plain));
    assert_refusals(
        &ranged,
        &[
            ("'0x10 - 17'", "'16-18'", "make them alike"),
            ("'0x10 - 17'", "'17-16'", "as \"16-17\""),
            ("'0x10 - 17'", "'4094-4095'", "from 1 to 4094"),
            ("'1-2'", "'1-16000000'", "at most 32000 services"),
            ("'1-2'", "'1-2'\nroute_targets = ['1:1']", "the same for each service"),
            ("'1-2'", "'1-2'\nfunction = 7", "the same for each service"),
            ("remote_id = '5..6'", "remote_id = 5", "has this far end"),
        ],
    );
    assert!(parse(&ranged.replace("'1-2'", "1")).unwrap_err().contains("a range in `evi` too"));
}

#[test]
fn a_range_that_would_fill_the_memory_is_refused() {
    let circuits = "{ port = 'ce' },".repeat(100);
    let error = parse(&format!("{EVPN}[[bridge]]\nevi = '1-30000'\ncircuit = [{circuits}]"));
    assert!(error.unwrap_err().contains("repeat too many"));
}

#[test]
fn a_next_hop_has_one_mac() {
    let route = |n| {
        format!(
            "[[route]]\nprefix = 'fd0{n}::/16'\nvia = '2001:db8:f::9'\nmac = '0200.0000.000{n}'\n"
        )
    };
    assert!(
        parse(&format!("{STATIC}{}{}", route(1), route(2))).unwrap_err().contains("another `mac`")
    );
}

#[test]
fn a_reload_keeps_the_ids_of_what_stays_and_names_what_needs_a_restart() {
    let running = parse(EVPN).unwrap();
    let changed = EVPN.replace("evi = 100", "evi = 7").replace("remote_id = 3", "remote_id = 4");
    let config = parse(&changed).unwrap().inheriting_ids_of(&running).unwrap();
    let ids: Vec<_> =
        config.services.iter().map(|it| (it.evi, it.id.0, it.circuits[0].0)).collect();
    assert_eq!(ids, [(200, 1, 1), (7, 2, 2)]);
    assert_eq!(config.difference(&running), "1 service added, 1 changed, 1 removed");
    let slower = parse(&EVPN.replace("asn = 65000", "asn = 65000\ndf_wait = '9s'")).unwrap();
    assert!(slower.difference(&running).ends_with("0 removed; [evpn] or a segment has changed"));

    for (old, new, part) in [
        ("workers = [1]", "workers = [0]", "[dpdk]"),
        ("iface=ce1", "iface=ce2", "port \"ce\""),
        (":50051", ":50052", "[route_server]"),
    ] {
        let error =
            parse(&EVPN.replace(old, new)).unwrap().inheriting_ids_of(&running).unwrap_err();
        assert!(error.starts_with(part) && error.ends_with("needs a restart"), "{error}");
    }
}

#[test]
fn a_port_may_not_have_the_name_of_another_ports_circuit() {
    let fault = parse(&STATIC.replace("\"office\"", "\"ce.100\"")).unwrap_err();
    assert!(fault.contains("already has circuit ce.100"), "{fault}");
}

#[test]
fn the_spaces_of_a_web_page_read_as_plain_ones_except_inside_quotes() {
    let read = |text: &str| meaning(&source::decode(text.as_bytes()).unwrap());
    for space in ["\u{a0}", "\u{202f}", "\u{2003}", "\u{3000}", " \u{200b}", "\u{feff} "] {
        let spaced =
            STATIC.replace(" = ", &format!("{space}={space}")).replace(", ", &format!(",{space}"));
        assert_eq!(read(&spaced.replace('\n', &format!("{space}\n{space}{space}"))), read(STATIC));
    }
    let quoted = "a\u{a0}=\u{a0}'b\u{a0}# \"c'\u{a0}#\u{a0}'\nd\u{a0}=\u{a0}\"\\\"\u{a0}\"";
    let expected = "a = 'b\u{a0}# \"c' #\u{a0}'\nd = \"\\\"\u{a0}\"";
    assert_eq!(source::decode(quoted.as_bytes()).unwrap(), expected);
}

#[test]
fn a_line_that_pasting_has_spoiled_is_refused_with_its_cause() {
    for (line, cause) in [
        ("```toml", "Markdown code fence"),
        ("  ```", "Markdown code fence"),
        ("name = “pe1”", "curly quotes"),
        ("mode = all–active", "long dash"),
    ] {
        let text = format!("[node]\n{line}\n");
        let as_table = |text: &str, _: &Path| Ok(toml::from_str::<toml::Table>(text)?);
        let error = source::interpret(Path::new("pe.toml"), text.as_bytes(), as_table).unwrap_err();
        assert!(error.0.starts_with("pe.toml:2: ") && error.0.contains(cause), "{error}");
    }
}

#[test]
fn a_circuit_may_be_untagged_or_name_its_tpid() {
    let taggings = |first: &str, second: &str| {
        let circuits = format!("[{{ port = 'ce', {first} }}, {{ port = 'ce', {second} }}]");
        let config =
            parse(&format!("{STATIC}\n[[bridge]]\nevi = 7\ncircuit = {circuits}")).unwrap();
        let added = config.circuits.iter().filter(|it| it.attachment.service == ServiceId(1));
        added.map(|circuit| (circuit.name.clone(), circuit.tagging)).collect::<Vec<_>>()
    };
    let vlan = |id, tpid| (format!("ce.{id}"), Tagging::Vlan { id, tpid });
    let untagged = ("ce.untagged".to_owned(), Tagging::Untagged);
    assert_eq!(taggings("vlan = 7", "vlan = ' Untagged'"), [vlan(7, None), untagged]);
    assert_eq!(
        taggings("vlan = 7", "vlan = 8, tpid = 0x88a8"),
        [vlan(7, Some(0x8100)), vlan(8, Some(0x88a8))]
    );
}

#[test]
fn a_mistake_in_tags_eal_args_or_link_keys_is_refused_with_its_cause() {
    let eal = |arguments| format!("hugepages = false\neal_args = {arguments}");
    assert_refusals(
        STATIC,
        &[
            ("vlan = 100", "vlan = 'native'", "neither \"untagged\" nor"),
            ("vlan = 100", "vlan = 100\ntpid = 0x9100", "0x8100 for 802.1Q"),
            ("vlan = 100", "vlan = 'untagged'\ntpid = 0x88a8", "needs a numbered `vlan`"),
            ("iface=ce1\"", "iface=ce1\"\nflow_control = true", "is for a NIC"),
            ("[[vpws]]", "[[vpws]]\nlink_loss_forwarding = true", "needs [evpn]"),
            ("hugepages = false", &eal("['-l 0-3']"), "choose the CPUs with `workers`"),
            ("hugepages = false", &eal("['--lcores=1']"), "choose the CPUs with `workers`"),
            ("hugepages = false", &eal("['legacy-mem']"), "starts with a dash"),
        ],
    );
    assert_refusals(
        include_str!("../../../docs/examples/evpn-pe.toml"),
        &[("[[vpws]]", "[[vpws]]\nlink_loss_forwarding = true", "a port of its own")],
    );
}
