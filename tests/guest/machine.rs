//! The emulated NICs. pe1 and pe2 have two each, on vfio-pci. A cable joins each to a NIC of the
//! kernel's, which has the name that the PE's TAP has in a `Triangle`.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use sidestep_lab::{Daemon, Plan, Site, wait_until};

const CABLES: [&str; 4] = ["core1", "ce1", "core2", "ce2"];

/// An emulated CPU is so slow that a PE often misses the default timers.
pub const SLOW_BFD: &str = "[bfd]\ninterval = '2s'\nmultiplier = 5\n";

/// A site that has the kernel's end of every cable.
pub fn site() -> Result<Site> {
    fs::metadata("/nics").context("this test runs inside QEMU: run scripts/test-qemu")?;
    let site = Site::new(Path::new("/bin/sidestep"))?;
    for cable in CABLES {
        set_cable(cable, true)?;
        wait_until(cable, || Ok(Path::new("/sys/class/net").join(cable).exists()))?;
        let mut ip = std::process::Command::new("ip");
        assert!(
            ip.args(["link", "set", cable, "netns", &site.namespace.path()]).status()?.success()
        );
        site.namespace.ip(&format!("link set {cable} mtu 1700 up"))?;
    }
    Ok(site)
}

/// Has QEMU take the link of the NICs at both ends up or down.
pub fn set_cable(cable: &str, up: bool) -> Result<()> {
    Ok(fs::write("/dev/ttyS1", format!("{cable} {}\n", if up { "on" } else { "off" }))?)
}

/// pe1 or pe2, on its NICs and with hugepages.
pub fn start_pe(site: &Site, plan: &Plan, pe: u8) -> Result<Daemon> {
    let mut config = plan.config(pe)?.replace("hugepages = false", "") + SLOW_BFD;
    for (tap, port) in ["core", "ce"].iter().enumerate() {
        let address = fs::read_to_string(format!("/nics/{port}{pe}"))?;
        config = config.replace(&format!("net_tap{tap},iface={port}{pe}"), address.trim());
    }
    site.start("run", &format!("pe{pe}"), &config)
}

/// On TAPs, with the remote host behind it.
pub fn start_pe3(site: &Site, plan: &Plan) -> Result<Daemon> {
    let pe = site.start("run", "pe3", &(plan.config(3)? + SLOW_BFD))?;
    site.switch("core", &["core1", "core2", "core3"])?;
    site.switch("far", &["remote", "ce3"])?;
    Ok(pe)
}
