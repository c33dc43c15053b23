//! SR-IOV virtual functions, whose PF must let them receive and send any MAC.

use std::process::Command;

use serde_json::Value;

use super::{
    Finding,
    Verdict::{Fault, Ok, Warning},
    machine::{Machine, PCI},
};

/// The vendor and device IDs of VFs. In a virtual machine the PF is not visible, so only these
/// identify a VF.
const KNOWN_VFS: [(&str, &[&str]); 2] = [
    (
        "0x8086",
        &[
            "0x10ca", "0x10ed", "0x1515", "0x1520", "0x154c", "0x1565", "0x15a8", "0x15c5",
            "0x1889", "0x37cd",
        ],
    ),
    ("0x15b3", &["0x1004", "0x1014", "0x1016", "0x1018", "0x101a", "0x101c", "0x101e"]),
];

/// Returns `None` for a NIC that is no VF.
pub(super) fn examine(machine: &Machine, nic: &str) -> Option<Finding> {
    let unknown = |why: &str| {
        let found = format!("{nic} is a VF, and {why}");
        Warning.of("vf", found).advise("Make sure that its PF gives it `trust on spoofchk off`.")
    };
    let Some(pf) = machine.link(&format!("{PCI}/{nic}/physfn")) else {
        let [vendor, device] =
            ["vendor", "device"].map(|id| machine.text(&format!("{PCI}/{nic}/{id}")));
        let is_vf = KNOWN_VFS
            .iter()
            .any(|(known, devices)| *known == vendor && devices.contains(&&*device));
        return is_vf.then(|| unknown("its PF is on the host"));
    };
    let Some((interface, number)) = place(machine, &pf, nic) else {
        return Some(unknown(&format!("its PF {pf} has no interface in this namespace")));
    };
    let Some((is_trusted, checks_source)) = settings(&interface, number) else {
        return Some(unknown(&format!("`ip link show {interface}` does not give its settings")));
    };
    let cure = format!("ip link set {interface} vf {number} trust on spoofchk off");
    let vf = format!("{nic} is VF {number} of {interface}");
    Some(match (is_trusted, checks_source) {
        (true, false) => Ok.of("vf", format!("{vf}, with trust on and spoofchk off")),
        (false, _) => {
            let effect = "it receives nothing for other MACs, and may miss neighbour discovery";
            Fault.of("vf", format!("{vf}, with trust off: {effect}")).run(cure)
        }
        (true, true) => Fault
            .of("vf", format!("{vf}, with spoofchk on: it cannot send from other MACs"))
            .run(cure),
    })
}

/// Returns the PF's interface, and the VF's number on it.
fn place(machine: &Machine, pf: &str, vf: &str) -> Option<(String, u64)> {
    let folder = format!("{PCI}/{pf}");
    let leads_to_vf =
        |name: &String| machine.link(&format!("{folder}/{name}")).as_deref() == Some(vf);
    let link = machine.names(&folder).into_iter().find(leads_to_vf)?;
    let interface = machine.names(&format!("{folder}/net")).into_iter().next()?;
    Some((interface, link.strip_prefix("virtfn")?.parse().ok()?))
}

/// Returns whether `trust` and `spoofchk` are on. These are not in sysfs, so `ip` reads them by
/// netlink.
fn settings(interface: &str, number: u64) -> Option<(bool, bool)> {
    let output =
        Command::new("ip").args(["-json", "link", "show", "dev", interface]).output().ok()?;
    let links: Value = serde_json::from_slice(&output.stdout).ok()?;
    let mut vfs = links.pointer("/0/vfinfo_list")?.as_array()?.iter();
    let vf = vfs.find(|vf| vf.get("vf").and_then(Value::as_u64) == Some(number))?;
    Some((vf.get("trust")?.as_bool()?, vf.get("spoofchk")?.as_bool()?))
}
