//! What the host interfaces need of the kernel.

use super::{
    Finding,
    Verdict::{Fault, Ok, Warning},
    machine::Machine,
};
use crate::config::Config;

const IPV6: &str = "/proc/sys/net/ipv6/conf";

pub(super) fn examine(machine: &Machine, config: &Config) -> Vec<Finding> {
    let names = config.ports.iter().filter_map(|port| port.host_interface.as_deref());
    let names: Vec<_> = names.collect();
    if names.is_empty() {
        return Vec::new();
    }
    let mut findings = Vec::new();
    if !machine.has("/sys/class/misc/tun") {
        findings.push(Fault.of("host", "the kernel has no TAP driver loaded").run("modprobe tun"));
    }
    let sysctl = |finding: Finding, name: &str, setting: &str| {
        finding.run(format!(
            "echo net.ipv6.conf.{setting} > /etc/sysctl.d/sidestep-{name}.conf && sysctl --system"
        ))
    };
    let default = |setting: &str| machine.text(&format!("{IPV6}/default/{setting}"));
    if config.runs_ipv6() && default("disable_ipv6") != "0" {
        let found = Fault.of("host", "IPv6 is turned off on new interfaces");
        findings.push(sysctl(found, "ipv6", "default.disable_ipv6=0"));
    }
    if config.runs_ipv6() && config.is_router && default("forwarding") == "0" {
        let found = "new interfaces act as a host's, so the kernel would obey router advertisements from the core";
        findings.push(sysctl(Warning.of("host", found), "router", "default.forwarding=1"));
    }
    // A TAP of that name is most likely that of the running PE.
    for name in &names {
        let folder = format!("/sys/class/net/{name}");
        if machine.has(&folder) && !machine.has(&format!("{folder}/tun_flags")) {
            let found = Fault.of("host", format!("another interface is named {name}"));
            findings.push(found.advise("Give `host_interface` another name."));
        }
    }
    if findings.is_empty() {
        findings.push(Ok.of("host", format!("the kernel can have {}", names.join(", "))));
    }
    findings
}
