//! Each NIC's driver, and the IOMMU that vfio needs.

use super::{
    Finding,
    Verdict::{Fault, Ok, Warning},
    machine::{Machine, PCI},
};

/// The vendor whose NICs stay bound to the kernel's driver, which shares them with DPDK.
const MELLANOX: &str = "0x15b3";
/// The drivers that vfio tolerates in a group, since they start no DMA.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

pub(super) fn examine(machine: &Machine, nics: &[&str]) -> Vec<Finding> {
    let mut findings: Vec<_> = nics.iter().map(|nic| driver(machine, nic)).collect();
    let needs_vfio = |nic: &&&str| {
        let is_on_uio = machine.driver_of(nic).is_some_and(|driver| driver.contains("uio"));
        is_nic(machine, nic) && !is_mellanox(machine, nic) && !is_on_uio
    };
    for nic in nics.iter().filter(needs_vfio) {
        let finding = match machine.link(&format!("{PCI}/{nic}/iommu_group")) {
            Some(number) => group(machine, nic, &number, nics),
            None => no_iommu(machine),
        };
        if findings.iter().all(|other| other.found != finding.found) {
            findings.push(finding);
        }
    }
    // IOMMU findings come first, since binding a NIC fails until they are mended.
    findings.sort_by_key(|finding| finding.check != "iommu");
    findings
}

fn is_nic(machine: &Machine, device: &str) -> bool {
    machine.text(&format!("{PCI}/{device}/class")).starts_with("0x02")
}

fn is_mellanox(machine: &Machine, nic: &str) -> bool {
    machine.text(&format!("{PCI}/{nic}/vendor")) == MELLANOX
}

fn driver(machine: &Machine, nic: &str) -> Finding {
    if !is_nic(machine, nic) {
        return Fault
            .of("driver", format!("there is no NIC at {nic}"))
            .advise("Set `device` to an address from this list:")
            .run("sidestep-vfio status");
    }
    let driver = machine.driver_of(nic).unwrap_or("no driver".into());
    let found = format!("{nic} is bound to {driver}");
    let bind = format!("sidestep-vfio bind {nic}");
    match (driver.as_str(), is_mellanox(machine, nic)) {
        ("mlx5_core" | "mlx4_core", _) | ("vfio-pci", false) => Ok.of("driver", found),
        (_, true) => Fault
            .of("driver", found + ", but DPDK needs it on the kernel's own driver")
            .run(format!("sidestep-vfio unbind {nic}")),
        ("uio_pci_generic" | "igb_uio", _) => {
            Warning.of("driver", found + ", which lets it write to all memory").run(bind)
        }
        _ => Fault.of("driver", found).run(bind),
    }
}

fn no_iommu(machine: &Machine) -> Finding {
    let has_table = |name| machine.has(&format!("/sys/firmware/acpi/tables/{name}"));
    let parameters = machine.text("/proc/cmdline");
    let veto = parameters.split(' ').find(|parameter| parameter.ends_with("iommu=off"));
    let fault = |found: &str| Fault.of("iommu", found);
    match veto {
        Some(veto) => fault(&format!("{veto} turns the IOMMU off"))
            .advise("Remove it from /etc/default/grub, run this, then reboot:")
            .run("update-grub"),
        None if has_table("DMAR") && !parameters.contains("intel_iommu=on") => {
            fault("the kernel has left Intel's IOMMU off").boot_with("intel_iommu=on iommu=pt")
        }
        None if has_table("DMAR") || has_table("IVRS") => fault("the IOMMU has not started")
            .advise("The kernel's log says why:")
            .run("dmesg | grep -E 'DMAR|AMD-Vi'"),
        None => fault("the firmware offers no IOMMU")
            .advise("Turn on VT-d or AMD-Vi in its set-up, or give a virtual machine an IOMMU."),
    }
}

/// Checks a NIC's IOMMU group, which vfio can use only as a whole. `ours` lists the config's NICs,
/// whose drivers have already been checked.
fn group(machine: &Machine, nic: &str, number: &str, ours: &[&str]) -> Finding {
    let folder = format!("/sys/kernel/iommu_groups/{number}");
    if machine.text(&format!("{folder}/name")) == "vfio-noiommu" {
        return Finding { verdict: Warning, ..no_iommu(machine) };
    }
    let mut others = machine.names(&format!("{folder}/devices"));
    others.retain(|other| {
        let is_driven =
            machine.driver_of(other).is_some_and(|driver| !HARMLESS.contains(&&*driver));
        is_driven && !ours.contains(&other.as_str())
    });
    if others.is_empty() {
        return Ok.of(
            "iommu",
            format!("{nic} is in group {number}, of which the host uses nothing else"),
        );
    }
    let list = others.join(" ");
    let fault = Fault
        .of("iommu", format!("{nic} shares group {number} with {list}, which the host drives"));
    if others.iter().all(|other| is_nic(machine, other)) {
        fault
            .advise("Move the NIC to another slot, or give up those ports too:")
            .run(format!("sidestep-vfio bind {list}"))
    } else {
        fault.advise("Move the NIC to another slot, or turn on ACS in the firmware.")
    }
}
