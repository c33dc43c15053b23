//! The commands, as an operator meets them.

use std::fs;

use anyhow::Result;
use nix::sys::signal::Signal;
use sidestep_lab::Site;

use crate::lone::{VPWS, node};
use crate::{binary, sidestep};

#[test]
fn a_signal_stops_a_pe_cleanly_and_takes_its_socket_away() -> Result<()> {
    let site = Site::new(binary())?;
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut pe = site.start("run", "pe", &node())?;
        pe.signal(signal)?;
        assert!(pe.wait()?.success(), "{}", pe.log());
        assert!(!pe.socket.exists());
    }
    Ok(())
}

#[test]
fn a_pe_starts_past_a_stale_socket_but_not_past_a_live_one() -> Result<()> {
    let site = Site::new(binary())?;
    drop(site.start("run", "pe", &node())?);
    assert!(site.path("pe.sock").exists());
    let pe = site.start("run", "pe", &node())?;
    let error = site.start("run", "second", &node()).err().unwrap().to_string();
    assert!(error.contains("is in use by a running process"), "{error}");
    assert_eq!(pe.show("ports")?.len(), 3);
    Ok(())
}

#[test]
fn a_failure_to_start_is_one_line_with_cause_and_cure() -> Result<()> {
    let site = Site::new(binary())?;
    let many_ports: String = (3..60)
        .map(|n| {
            format!(
                "[[port]]\nname = 'p{n}'\nrole = 'access'\ndevice = 'net_null{n}'\nmtu = 9000\n"
            )
        })
        .collect();
    for (config, says) in [
        (node().replace("net_tap2,iface=other", "0000:fe:1f.7"), "sidestep-vfio status"),
        (node().replace("net_tap2,iface=other", "net_nothing0"), "check the driver's name"),
        (node().replace("iface=other", "iface=lo"), "an unused iface name"),
        (node().replace("workers = [", "workers = [1023,"), "lscpu -e"),
        (node().replace("hugepages = false", "") + &many_ports, "dpdk-hugepages.py"),
        (node().replace("pe.sock", "/proc/none/pe.sock"), "a folder that you may write"),
    ] {
        let error = site.start("run", "pe", &config).err().unwrap().to_string();
        assert!(error.contains("exit status: 1") && error.contains(says), "{error}");
        assert_eq!(error.lines().count(), 1, "{error}");
    }
    Ok(())
}

#[test]
fn check_names_the_file_the_line_and_the_cause() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("pe.toml").display().to_string();
    fs::write(&path, node().replace("poll =", "pole ="))?;
    let output = sidestep(&["check", &path]);
    assert_eq!(output.status.code(), Some(1));
    let error = String::from_utf8(output.stderr)?;
    assert!(error.starts_with(&format!("sidestep: {path}:9: unknown key `pole`")), "{error}");
    Ok(())
}

#[test]
fn every_example_config_is_valid() -> Result<()> {
    let mut checked = 0;
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples"))? {
        let path = file?.path();
        // The route server client's tests start gobgpd with this one.
        if path.ends_with("gobgpd.toml") {
            continue;
        }
        let output = sidestep(&["check", &path.display().to_string()]);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        checked += 1;
    }
    assert!(checked > 0);
    Ok(())
}

#[test]
fn show_without_a_pe_says_where_it_looked() {
    let output = sidestep(&["show", "ports", "--socket", "/proc/none.sock"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot reach /proc/none.sock"));
}

#[test]
fn check_and_run_warn_of_a_core_mtu_that_is_too_small_and_give_the_one_needed() -> anyhow::Result<()>
{
    let site = sidestep_lab::Site::new(crate::binary())?;
    for (mtu, warnings) in [(1500, 1), (1561, 1), (1562, 0)] {
        let config = node().replace("iface=core\"", &format!("iface=core\"\nmtu = {mtu}")) + VPWS;
        let (pe, file) = (site.start("run", "pe", &config)?, site.path("pe.toml"));
        let checked = |options: &[&str]| {
            let output = sidestep(&[&["check", file.to_str().unwrap()], options].concat());
            assert!(output.status.success());
            String::from_utf8(output.stdout).unwrap()
        };
        for text in [pe.log(), checked(&[]), checked(&["--json"])] {
            assert_eq!(text.matches("needs an `mtu` of 1562").count(), warnings, "{text}");
        }
    }
    Ok(())
}

#[test]
fn eal_args_reach_dpdk_and_a_wrong_one_is_named_as_the_cause() -> anyhow::Result<()> {
    let site = sidestep_lab::Site::new(crate::binary())?;
    let with = |arguments| node().replace("[dpdk]", &format!("[dpdk]\neal_args = {arguments}"));
    let _pe = site.start("run", "pe", &with("['--vdev net_tap9,iface=extra']"))?;
    site.namespace.run("ip link show extra")?;
    let other = sidestep_lab::Site::new(crate::binary())?;
    for wrong in ["['--no-such-option']", "['--iova-mode=va', 'stray']"] {
        let error = other.start("run", "pe", &with(wrong)).err().unwrap().to_string();
        assert!(
            error.contains("cannot start DPDK") && error.contains("check `eal_args`"),
            "{error}"
        );
    }
    Ok(())
}
