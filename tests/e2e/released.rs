//! What users stored with release 70ed6e3. `tests/released/` has its example configs, unchanged.

use std::fs;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::{Site, null_pe};

use crate::{binary, sidestep};

fn path(name: &str) -> String {
    format!("{}/tests/released/{name}.toml", env!("CARGO_MANIFEST_DIR"))
}

/// The summaries are those that the release prints.
#[test]
fn its_example_configs_load_whole() {
    for (name, summary) in [
        ("evpn-pe", "pe1: 2 ports, 2 services, 2 circuits"),
        ("pair-pe", "pe1: 2 ports, 1 service, 1 circuit"),
        ("pair-route-server", "route server 192.0.2.1 in AS 65000: 1 BGP neighbour"),
        ("route-server", "route server 192.0.2.254 in AS 65000: 2 BGP neighbours"),
        ("static-pe", "pe1: 3 ports, 2 services, 3 circuits"),
    ] {
        let output = sidestep(&["check", &path(name)]);
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        assert!(
            String::from_utf8_lossy(&output.stdout).trim_end().ends_with(summary),
            "{output:?}"
        );
    }
}

#[test]
fn its_drain_marker_keeps_a_pe_drained_until_undrain_removes_it() -> Result<()> {
    let site = Site::new(binary())?;
    let (_server, marker) = (site.start_route_server()?, site.path("pe1.sock.drained"));
    fs::write(&marker, "")?;
    let segment = "[[segment]]\nport = 'ce'\nesi = '00:11:22:33:44:55:66:77:88:99'";
    let pe = site.start("run", "pe1", &(null_pe(1, Site::ROUTE_SERVER, 0)? + segment))?;
    pe.wait_for_row("segments", json!({"reason": "this PE is drained"}))?;
    pe.ask("undrain")?;
    pe.wait_for_row("segments", json!({"role": "df"}))?;
    assert!(!marker.exists());
    Ok(())
}
