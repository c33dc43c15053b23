//! `sidestep gen` against a PE, on memif.

use std::process::{Output, Stdio};

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_lab::{Daemon, Profile, Site, Transport, Workload};

use crate::{binary, drops, lone::Link, sidestep};

pub fn memifs(role: &str) -> String {
    [0, 1].map(|id| format!("net_memif{id},role={role},id={id},socket=gen")).join(" ")
}

/// Runs the config that `gen` prints for these options.
pub fn pe(site: &Site, devices: &str, options: &str) -> Result<Daemon> {
    let line = format!("gen --pe-config {devices} {options}");
    start(site, String::from_utf8(sidestep(&Vec::from_iter(line.split_whitespace())).stdout)?)
}

fn start(site: &Site, config: String) -> Result<Daemon> {
    let cpu = Site::cpus()?[0];
    let dpdk = format!("[dpdk]\nworkers = [{cpu}]\npoll = 'adaptive'\nhugepages = false");
    site.start("run", "tested", &(config + &dpdk))
}

pub fn generator(site: &Site, options: &str) -> Result<std::process::Command> {
    let line =
        format!("gen --json --no-hugepages --cpu {} {options}", Site::cpus()?.pop().unwrap());
    let mut command = site.namespace.command(binary());
    command.args(line.split_whitespace()).env("RUNTIME_DIRECTORY", site.path(""));
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    Ok(command)
}

fn results(output: Output) -> Result<Value> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn on_memif(site: &Site, options: &str) -> Result<Value> {
    results(generator(site, &format!("{} {options}", memifs("client")))?.output()?)
}

pub fn counts(trial: &Value) -> Value {
    json!(["sent", "lost", "duplicated", "reordered"].map(|key| &trial[key]))
}

#[apply(live_test)]
fn every_profile_takes_its_path_and_comes_back_whole() -> Result<()> {
    for (options, what, counter) in [
        ("--profile end-dx2 --size imix", "sids", "packets"),
        ("--profile arg-fr2 --vlans 3", "sids", "packets"),
        ("--profile reroute --size 1514", "circuits", "rerouted_packets"),
        ("--profile h-encaps --vlans 40 --flows 1", "circuits", "rx_packets"),
        ("--profile end-dt2u --vlans 3 --macs 500", "sids", "packets"),
        ("--profile bridge-h-encaps --vlans 3 --macs 500", "circuits", "rx_packets"),
        ("--profile routed --vlans 3 --prefixes 500", "vrfs", "routed_packets"),
        ("--transport vxlan --profile arg-fr2 --vlans 3 --macs 500", "labels", "packets"),
        ("--transport mpls --profile end-dx2 --size imix", "circuits", "tx_packets"),
        ("--transport mpls-udp --profile reroute --bridge", "circuits", "rerouted_packets"),
    ] {
        let site = Site::new(binary())?;
        let pe = pe(&site, &memifs("server"), options)?;
        let trial = &on_memif(&site, &format!("{options} --count 1000"))?["trials"][0];
        assert_eq!(counts(trial), json!([1000, 0, 0, 0]), "{options}");
        assert!(trial["p50_us"].as_f64() > Some(0.0));
        assert!(trial["p50_us"].as_f64() <= trial["max_us"].as_f64());
        assert!(pe.total(what, counter)? > 1000, "{options}");
    }
    Ok(())
}

/// The benchmark makes the same comparison. `is_ready` is a `show` subject, and a row to wait for.
fn assert_expected_bytes(
    profile: Profile,
    transport: Transport,
    is_ready: (&str, Value),
) -> Result<()> {
    let workload = Workload { vlans: Some(2), flows: 8, ..Workload::new(profile) }.over(transport);
    let site = Site::new(binary())?;
    let pe = start(&site, workload.pe_config(["net_tap0,iface=in", "net_tap1,iface=out"]))?;
    let (input, mut output) = (Link::open(&site, "in")?, Link::open(&site, "out")?);
    pe.wait_for_row(is_ready.0, is_ready.1)?;
    workload.input().try_for_each(|template| input.tap.send(&template.frame()))?;
    for expected in workload.output() {
        let what = format!("{:02x?} on {transport}", expected.frame());
        output.capture.wait_for(&what, |frame| expected.matches(frame))?;
    }
    Ok(())
}

/// A reroute both reads a tunnel's headers and writes them.
#[apply(live_test)]
fn a_pe_reroutes_on_each_transport_into_the_bytes_that_the_workload_expects() -> Result<()> {
    for transport in [Transport::Vxlan, Transport::Mpls, Transport::MplsUdp] {
        assert_expected_bytes(
            Profile::Reroute,
            transport,
            ("circuits", json!({"state": "rerouting"})),
        )?;
    }
    Ok(())
}

#[apply(live_test)]
fn a_pe_routes_on_each_transport_into_the_bytes_that_the_workload_expects() -> Result<()> {
    for transport in [Transport::Srv6, Transport::Vxlan, Transport::Mpls, Transport::MplsUdp] {
        assert_expected_bytes(
            Profile::Routed,
            transport,
            ("ip-routes", json!({"origin": "static"})),
        )?;
    }
    Ok(())
}

#[apply(live_test)]
fn frames_for_a_service_that_the_pe_lacks_count_as_lost() -> Result<()> {
    let site = Site::new(binary())?;
    let pe = pe(&site, &memifs("server"), "--vlans 3")?;
    let trial = &on_memif(&site, "--vlans 4 --flows 100 --count 1000 --rate 20k")?["trials"][0];
    assert_eq!(counts(trial), json!([1000, 250, 0, 0]));
    assert!(drops(&pe, "unknown_sid")? >= 250);
    assert!(trial["sent_mpps"].as_f64() <= Some(0.0201), "{trial}");
    Ok(())
}

#[apply(live_test)]
fn a_search_ends_at_once_if_its_limit_loses_nothing() -> Result<()> {
    let site = Site::new(binary())?;
    let _pe = pe(&site, &memifs("server"), "")?;
    let found = on_memif(&site, "--search --rate 1k --duration 500ms")?;
    assert_eq!(found["trials"].as_array().unwrap().len(), 1);
    assert_eq!(found["throughput_mpps"], found["trials"][0]["sent_mpps"]);
    Ok(())
}

#[apply(live_test)]
fn one_port_takes_its_own_jumbo_frames_back() -> Result<()> {
    let site = Site::new(binary())?;
    let output = generator(&site, "net_ring0 --size 9014 --count 5000")?.output()?;
    assert_eq!(counts(&results(output)?["trials"][0]), json!([5000, 0, 0, 0]));
    Ok(())
}

#[test]
fn a_wrong_option_is_refused_with_its_range() {
    for (option, cure) in [
        ("--size=59", "60 to 9014"),
        ("--rate=0", "from 1 to 1000M"),
        ("--rate=NaN", "from 1 to 1000M"),
        ("--duration=0s", "from 1ms to 24h"),
        ("--vlans=4095", "1..=4094"),
    ] {
        let output = sidestep(&["gen", "net_ring0", option]);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains(cure), "{option}");
    }
}
