//! A server's sysfs in a folder: two NUMA nodes, and a two-port NIC that is ready for DPDK.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

pub const CORE: &str = "0000:3b:00.0";
pub const ACCESS: &str = "0000:3b:00.1";
pub const CPUS: &str = "sys/devices/system/cpu";
pub const PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";
pub const ETHERNET: &str = "0x020000";

pub struct Machine(TempDir);

impl Machine {
    pub fn new() -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        this.write(&format!("{CPUS}/online"), "0-7");
        this.write(&format!("{CPUS}/isolated"), "5-6");
        this.write("sys/devices/system/node/node0/cpulist", "0-3");
        this.write("sys/devices/system/node/node1/cpulist", "4-7");
        this.write(&format!("{PAGES}/nr_hugepages"), "512");
        this.write(&format!("{PAGES}/free_hugepages"), "512");
        this.plug(CORE, ETHERNET, "vfio-pci", 40);
        this.plug(ACCESS, ETHERNET, "vfio-pci", 41);
        this
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// Makes the folders above it.
    pub fn path(&self, name: &str) -> PathBuf {
        let path = self.root().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), format!("{text}\n")).unwrap();
    }

    pub fn link(&self, name: &str, target: impl AsRef<Path>) {
        let _ = fs::remove_file(self.path(name));
        symlink(target, self.path(name)).unwrap();
    }

    pub fn plug(&self, address: &str, class: &str, driver: &str, group: u8) {
        for (name, text) in [("class", class), ("vendor", "0x8086"), ("numa_node", "1")] {
            self.write(&pci(address, name), text);
        }
        self.bind(address, driver);
        self.link(&pci(address, "iommu_group"), format!("../iommu_groups/{group}"));
        self.write(&format!("sys/kernel/iommu_groups/{group}/devices/{address}"), "");
    }

    pub fn bind(&self, address: &str, driver: &str) {
        self.link(&pci(address, "driver"), format!("../drivers/{driver}"));
    }

    pub fn remove_iommu(&self) {
        for nic in [CORE, ACCESS] {
            fs::remove_file(self.path(&pci(nic, "iommu_group"))).unwrap();
        }
    }
}

pub fn pci(address: &str, file: &str) -> String {
    format!("sys/bus/pci/devices/{address}/{file}")
}
