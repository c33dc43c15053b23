//! `scripts/sidestep-vfio`, with a folder for sysfs, a veth for the NIC and a mock devbind.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use anyhow::Result;
use sidestep_lab::Namespace;

use crate::machine::{ACCESS, CORE, Machine, pci};

const DEVBIND: &str = r#"#!/bin/sh
cd "$SIDESTEP_ROOT/sys/bus/pci/devices"
case $1 in
--bind) ln -sfn "../drivers/$2" "$3/driver" ;;
--unbind) rm "$2/driver" ;;
esac"#;

/// Both NICs have the kernel's driver, and the access NIC is the interface `ce`.
struct Host {
    machine: Machine,
    namespace: Namespace,
}

impl Host {
    fn new() -> Result<Self> {
        let (machine, namespace) = (Machine::new(), Namespace::new()?);
        for (name, text) in [("bin/dpdk-devbind.py", DEVBIND), ("bin/modprobe", "#!/bin/sh")] {
            machine.write(name, text);
            fs::set_permissions(machine.path(name), Permissions::from_mode(0o755))?;
        }
        [CORE, ACCESS].iter().for_each(|nic| machine.bind(nic, "ice"));
        machine.write(&pci(ACCESS, "net/ce/mtu"), "1500");
        machine.link("sys/class/net/ce/device", machine.path(&pci(ACCESS, "")));
        namespace.ip("link add ce type veth peer far")?;
        namespace.sysctl("ipv6/conf/ce/disable_ipv6", "0")?;
        Ok(Self { machine, namespace })
    }

    fn vfio(&self, words: &str) -> Result<String> {
        let (root, folder) = (self.machine.root().display(), env!("CARGO_MANIFEST_DIR"));
        let variables = format!("SIDESTEP_ROOT={root} PATH={root}/bin:/usr/bin:/bin");
        self.namespace.run(&format!("env {variables} {folder}/scripts/sidestep-vfio {words}"))
    }

    fn drivers(&self) -> [String; 2] {
        [CORE, ACCESS].map(|nic| {
            let link = fs::read_link(self.machine.path(&pci(nic, "driver"))).unwrap_or_default();
            link.file_name().unwrap_or_default().display().to_string()
        })
    }

    #[track_caller]
    fn assert_refuses(&self, words: &str, says: &str) {
        let before = self.drivers();
        let error = self.vfio(words).unwrap_err().to_string();
        assert!(error.contains(says), "{error}");
        assert_eq!(self.drivers(), before);
    }
}

#[test]
fn nics_are_bound_by_address_or_name_and_given_back_once_no_process_has_them() -> Result<()> {
    let host = Host::new()?;
    host.vfio("bind 3B:00.0 ce")?;
    assert_eq!(host.drivers(), ["vfio-pci"; 2]);
    host.machine.link("proc/77/fd/9", "/dev/vfio/41");
    host.assert_refuses(&format!("unbind {CORE} {ACCESS}"), "process 77 is using 0000:3b:00.1");
    host.vfio(&format!("unbind {CORE}"))?;
    assert_eq!(host.drivers(), ["", "vfio-pci"]);
    assert_eq!(fs::read_to_string(host.machine.path("sys/bus/pci/drivers_probe"))?.trim(), CORE);
    Ok(())
}

#[test]
fn a_nic_that_the_host_is_using_is_refused_and_no_other_is_bound() -> Result<()> {
    let both = format!("bind {CORE} {ACCESS}");
    for (change, says) in [
        ("address add 192.0.2.1/24 dev ce", "ce has the address 192.0.2.1/24"),
        ("address add 2001:db8::1/64 dev ce", "ce has the address 2001:db8::1/64"),
        ("link set ce up", "ce is up"),
    ] {
        let host = Host::new()?;
        host.namespace.ip(change)?;
        host.assert_refuses(&both, says);
    }
    let host = Host::new()?;
    host.machine.link(&pci(ACCESS, "net/ce/upper_bond0"), "../bond0");
    host.assert_refuses(&both, "ce carries bond0");
    fs::remove_dir_all(host.machine.path(&pci(ACCESS, "net/ce")))?;
    host.assert_refuses(&both, "in another network namespace");
    host.machine.write(&pci(ACCESS, "sriov_numvfs"), "4");
    host.assert_refuses(&both, "has virtual functions");
    Ok(())
}

#[test]
fn what_cannot_work_on_vfio_is_refused_and_a_silent_failure_is_noticed() -> Result<()> {
    let host = Host::new()?;
    host.machine.plug("0000:5e:00.0", "0x010802", "nvme", 50);
    host.assert_refuses("bind 5e:00.0", "5e:00.0 is no PCI NIC");
    host.assert_refuses("bind far", "far is no PCI NIC");
    host.machine.write("bin/dpdk-devbind.py", "#!/bin/sh");
    host.assert_refuses("bind ce", "cannot bind 0000:3b:00.1");
    host.machine.remove_iommu();
    host.assert_refuses("bind ce", "is behind no IOMMU");
    host.machine.write(&pci(ACCESS, "vendor"), "0x15b3");
    host.assert_refuses("bind ce", "is a Mellanox NIC");
    Ok(())
}
