//! trace, capture, events, top, metrics and logs.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Child, Command, Stdio},
};

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_lab::{Daemon, Mode, Plan, RouteServer, Service, Stream, Traffic, wait_until};

use crate::{
    binary,
    lone::{HOST, Lone, REMOTE, VPWS, encapsulated, node},
    triangle,
};

/// Returns once the command says that it is listening. It ends with the PE, or after a minute, so
/// that no read of its output can hang.
pub fn listen(pe: &Daemon, words: &[&str]) -> Result<Child> {
    let mut command = Command::new("timeout");
    command
        .arg("60")
        .arg(binary())
        .args(words)
        .arg("--socket")
        .arg(&pe.socket)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let (mut child, mut line) = (command.spawn()?, String::new());
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line)?;
    assert!(line.starts_with("listening"), "{line}");
    Ok(child)
}

pub fn objects(child: &mut Child) -> impl Iterator<Item = Value> + use<> {
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

#[apply(live_test)]
fn trace_tells_each_packets_sid_argument_circuit_and_fate() -> Result<()> {
    let lone = Lone::start(&(node() + VPWS))?;
    let frame = Traffic::new(REMOTE, HOST).frame(0)?;
    let mut trace = listen(&lone.pe, &["trace", "4", "--json"])?;
    assert!(lone.pe.ask("trace").unwrap_err().to_string().contains("another trace"));
    let mut packets = objects(&mut trace);
    let mut fate = || {
        let packet = packets.next().unwrap();
        Value::from_iter(
            ["argument", "circuit", "decision", "drop_reason"].map(|key| packet[key].clone()),
        )
    };

    lone.ce.tap.send(&frame)?;
    assert_eq!(fate(), json!([null, "ce", "encapsulated", null]));
    lone.core.tap.send(&encapsulated("2001:db8:1:e001:aaaa::", &frame))?;
    assert_eq!(fate(), json!([0xaaaa, "ce", "delivered", null]));
    lone.site.set_link("ce", false)?;
    lone.pe.wait_for_row("circuits", json!({"state": "rerouting"}))?;
    lone.core.tap.send(&encapsulated("2001:db8:1:e001::", &frame))?;
    assert_eq!(fate(), json!([0, "ce", "rerouted", null]));
    lone.core.tap.send(&encapsulated("2001:db8:1:e001:aaaa::", &frame))?;
    assert_eq!(fate(), json!([0xaaaa, null, "dropped", "reroute_target_down"]));
    assert!(trace.wait()?.success());

    let trace = listen(&lone.pe, &["trace", "1", "--drops"])?;
    lone.core.tap.send(&encapsulated("2001:db8:1:e001::", &frame))?;
    lone.core.tap.send(&encapsulated("2001:db8:1:e001:7::", &frame))?;
    let text = String::from_utf8(trace.wait_with_output()?.stdout)?;
    assert!(
        text.contains("End.DX2.Reroute with Arg.FR2 0x0007")
            && text.contains("dropped as unknown_argument"),
        "{text}"
    );
    Ok(())
}

#[apply(live_test)]
fn capture_writes_what_tshark_reads_with_ports_directions_and_drop_reasons() -> Result<()> {
    let lone = Lone::start(&(node() + VPWS))?;
    let (frame, file) = (Traffic::new(REMOTE, HOST).frame(0)?, lone.site.path("out.pcapng"));
    for (drops, options, expected) in [
        (
            1,
            ["core", "-c2"],
            "core\t0x00000001\tdropped: unknown_sid\t114\ncore\t0x00000002\t\t114\n",
        ),
        (2, ["--drops", "-c1"], "core\t0x00000001\tdropped: unknown_sid\t114\n"),
    ] {
        let mut capture =
            listen(&lone.pe, &[&["capture", "-w", file.to_str().unwrap()], &options[..]].concat())?;
        lone.core.tap.send(&encapsulated("2001:db8:1:e009::", &frame))?;
        lone.pe.wait_for_row("drops", json!({"reason": "unknown_sid", "packets": drops}))?;
        lone.ce.tap.send(&frame)?;
        assert!(capture.wait()?.success());
        let fields =
            ["frame.interface_name", "frame.packet_flags_direction", "frame.comment", "frame.len"];
        let mut tshark = Command::new("tshark");
        tshark.args(["-Tfields", "-r"]).arg(&file).args(fields.map(|field| format!("-e{field}")));
        assert_eq!(String::from_utf8(tshark.output()?.stdout)?, expected);
    }
    assert!(lone.pe.ask(&format!("capture nowhere -w {}", file.display())).is_err());
    assert!(file.metadata()?.len() > 114, "a refused capture has emptied the file");
    Ok(())
}

#[apply(live_test)]
fn events_tell_of_a_move_a_cut_the_reroute_and_the_election() -> Result<()> {
    let net = triangle(Plan::new(Service::Bridge, Mode::AllActive).with(RouteServer::Sidestep))?;
    let mut events = listen(&net.pe1, &["events", "--json"])?;
    let mut seen = objects(&mut events);
    net.customer.tap()?.send(&Traffic::new(net.remote.mac, [0xff; 6]).frame(0)?)?;
    let event = seen.next().unwrap();
    assert_eq!(
        (&event["kind"], &event["fields"]["mac"]),
        (&json!("mac-move"), &json!(net.remote.mac_text()))
    );
    net.cut(1)?;
    assert_eq!(
        seen.take(3).map(|event| event["kind"].clone()).collect::<Vec<_>>(),
        ["link", "reroute", "df"]
    );
    drop(net);
    events.wait().map(drop).map_err(Into::into)
}

#[apply(live_test)]
fn top_shows_rates_load_and_what_is_rerouted_and_counters_can_be_cleared() -> Result<()> {
    let net = triangle(Plan::new(Service::Vpws, Mode::SingleActive))?;
    let mut stream = Stream::between(&net.remote, &net.customer)?;
    net.cut(1)?;
    stream.run_for(100)?;
    let top: Value = serde_json::from_str(&net.pe1.ask("top -n1 --json")?)?;
    assert_eq!(
        (&top["rerouting"][0]["name"], &top["ports"][1]["link"]),
        (&json!("ce"), &json!("down"))
    );
    let [rerouted, load] = [&top["rerouting"][0]["pps"], &top["workers"][0]["load_percent"]]
        .map(|it| it.as_f64().unwrap());
    assert!(rerouted > 0.0 && load > 0.0, "{top}");
    assert!(net.pe1.ask("top -n1 --interval 100ms")?.contains("LOAD PERCENT"));

    stream.finish()?;
    wait_until("the counters to stay at zero", || {
        net.pe1.ask("clear counters")?;
        Ok(net.pe1.total("circuits", "rerouted_packets")? + net.pe1.total("sids", "packets")? == 0)
    })
}

/// Returns the metrics of the site's one PE.
pub fn scrape(site: &sidestep_lab::Site) -> Result<String> {
    site.namespace.enter(|| {
        let (mut stream, mut text) = (TcpStream::connect("127.0.0.1:9779")?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: pe\r\n\r\n")?;
        stream.read_to_string(&mut text)?;
        Ok(text)
    })
}

#[apply(live_test)]
fn metrics_are_served_on_loopback_with_names_as_plain_text() -> Result<()> {
    let name = r#"'a"b\c'"#;
    let config = (node() + VPWS + "[metrics]").replace("\"ce\"", name).replace("'ce'", name);
    let lone = Lone::start(&config)?;
    let scrape = || scrape(&lone.site);
    assert!(scrape()?.contains("\nsidestep_unprotected_circuits 0\n"));
    assert!(lone.site.namespace.run("ss -Hltn")?.contains("127.0.0.1:9779"));

    lone.site.set_link("ce", false)?;
    lone.core
        .tap
        .send(&encapsulated("2001:db8:1:e001::", &Traffic::new(REMOTE, HOST).frame(0)?))?;
    let rerouted = r#"sidestep_circuit_rerouted_packets_total{circuit="a\"b\\c",evi="1"} 1"#;
    wait_until("the reroute to count", || Ok(scrape()?.lines().any(|line| line == rerouted)))?;
    lone.site.set_link("core", false)?;
    wait_until("the backup to be gone", || {
        Ok(scrape()?.contains("\nsidestep_unprotected_circuits 1\n"))
    })
}

#[apply(live_test)]
fn the_json_log_has_dpdks_lines_among_ours() -> Result<()> {
    let site = sidestep_lab::Site::new(binary())?;
    std::fs::write(site.path("pe.toml"), node().replace("net_tap2", "net_nothing0"))?;
    let mut command = site.namespace.command(binary());
    command.args(["run", "--log", "debug", "--log-json", "pe.toml"]);
    let mut pe = site.spawn("pe", command)?;
    pe.wait()?;
    let log = pe.log();
    let records: Vec<Value> =
        log.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    assert_eq!(records.len() + 1, log.lines().count(), "all but the last error is JSON: {log}");
    assert!(records.iter().any(|record| record["target"] == "dpdk"), "{log}");
    Ok(())
}
