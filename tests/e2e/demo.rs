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

#[test]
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

#[test]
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
