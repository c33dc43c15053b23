//! `sidestep demo`

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::Result;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

use crate::{binary, sidestep};

#[apply(live_test)]
fn the_demo_loses_at_most_a_millisecond_and_shows_the_loss_without_reroute() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let output = sidestep(&["demo", "--json", "--pcap", &folder.path().display().to_string()]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let runs = report["runs"].as_array().unwrap();
    assert_eq!(runs.len(), 4);
    for run in runs {
        let (lost_ms, paths) = (run["cut"]["lost_ms"].as_f64().unwrap(), &run["timeline"]["paths"]);
        assert_eq!(run["duplicated"], 0, "{run}");
        assert_eq!(paths["pe3 > pe1 > pe2"].is_array(), run["fast_reroute"], "{run}");
        assert!(if run["fast_reroute"] == true { lost_ms <= 1.0 } else { lost_ms > 40.0 }, "{run}");
    }
    assert_eq!(fs::read_dir(folder.path())?.count(), 4 * 6);

    // Here nothing else repairs the path.
    let output = sidestep(&["demo", "--json", "--route-server", "none", "--service", "vpws"]);
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let lost_ms = [0, 1].map(|run| report["runs"][run]["cut"]["lost_ms"].as_f64().unwrap());
    assert!(lost_ms[0] <= 1.0 && lost_ms[1] > 400.0, "{lost_ms:?}");
    Ok(())
}

#[apply(live_test)]
fn the_demo_loses_no_frame_at_the_cut_on_vxlan_and_mpls_or_when_it_routes() -> Result<()> {
    for (transport, service) in
        [("vxlan", "bridge"), ("mpls", "bridge"), ("mpls-udp", "vpws"), ("srv6", "routed")]
    {
        let options = ["--transport", transport, "--service", service, "--reroute", "on"];
        let output = sidestep(&[&["demo", "--json"], &options[..]].concat());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let [run] = &report["runs"].as_array().unwrap()[..] else { panic!("{report}") };
        assert!(run["transport"] == transport && run["service"] == service, "{run}");
        assert!(run["timeline"]["paths"]["pe3 > pe1 > pe2"].is_array(), "{run}");
        assert!(run["cut"]["lost"] == 0 && run["duplicated"] == 0, "{run}");
    }
    Ok(())
}

#[test]
fn the_demo_refuses_a_vpws_on_vxlan() {
    let output = sidestep(&["demo", "--transport", "vxlan", "--service", "vpws"]);
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(String::from_utf8_lossy(&output.stderr).contains("VXLAN carries only bridges"));
}

/// Runs one fault on the bridge, and checks the longest outage of each of its streams.
fn run_with(fault: &str, limit_ms: u64) -> Result<Value> {
    let options = ["--fault", fault, "--service", "bridge", "--mode", "single-active"];
    let output = sidestep(&[&["demo", "--json"], &options[..]].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let [run] = &report["runs"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_eq!(run["fault"], fault);
    // Known unicast, broadcast and unknown unicast, each both ways.
    let streams = run["streams"].as_array().unwrap();
    assert_eq!(streams.len(), 6);
    for cost in streams.iter().flat_map(|stream| [&stream["fault"], &stream["recovery"]]) {
        assert!(cost["sent"].as_u64() > Some(100), "{run}");
        assert!(cost["outage_ms"].as_u64().unwrap() <= limit_ms, "{run}");
        assert!(cost["doubled"] == 0 && cost["looped"] == 0, "{run}");
    }
    Ok(run.clone())
}

#[apply(live_test)]
fn the_demo_shows_the_peer_take_over_after_a_power_loss_and_from_a_silent_core() -> Result<()> {
    for fault in ["power", "core"] {
        let run = run_with(fault, 500)?;
        // Nothing but silence tells of these faults, so they cannot be free.
        assert!(run["cut"]["lost_ms"].as_f64().unwrap() > 50.0, "{run}");
        assert!(run["timeline"]["paths"]["pe3 > pe2"].is_array(), "{run}");
    }
    Ok(())
}

#[apply(live_test)]
fn the_demo_shows_that_a_route_servers_restart_moves_no_traffic() -> Result<()> {
    let run = run_with("route-server", 0)?;
    let paths: Vec<_> = run["timeline"]["paths"].as_object().unwrap().keys().collect();
    assert_eq!(paths, ["lost", "pe3 > pe1"]);
    assert_eq!(run["lost"], 0);
    Ok(())
}

#[test]
fn the_demo_refuses_a_fault_that_its_network_cannot_have() {
    let output = sidestep(&["demo", "--fault", "route-server", "--route-server", "none"]);
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("needs the bundled route server"));
}

#[apply(live_test)]
fn ctrl_c_leaves_no_process_and_no_file() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = Command::new(binary());
    command.arg("demo").env("TMPDIR", folder.path()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut demo = command.spawn()?;
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("pings")));

    let has_our_folder = |process: &Path| {
        let arguments = fs::read_to_string(process.join("cmdline")).unwrap_or_default();
        arguments.contains(folder.path().to_str().unwrap())
    };
    let processes = || {
        fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter(|entry| has_our_folder(&entry.path()))
            .count()
    };
    assert!(processes() >= 3);
    kill(Pid::from_raw(demo.id().cast_signed()), Signal::SIGINT)?;
    assert!(!demo.wait()?.success());
    assert_eq!((processes(), fs::read_dir(folder.path())?.count()), (0, 0));
    Ok(())
}
