//! Reading sysfs and procfs, as far as that needs no privileges.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::Error;

pub(super) const CPUS: &str = "/sys/devices/system/cpu";
pub(super) const NODES: &str = "/sys/devices/system/node";
pub(super) const PCI: &str = "/sys/bus/pci/devices";

pub(super) struct Machine {
    root: PathBuf,
}

impl Machine {
    pub fn at(root: &Path) -> Result<Self, Error> {
        let this = Self { root: root.to_owned() };
        let cpus = this.path(CPUS);
        let missing = || Error(format!("there is no {}: mount sysfs", cpus.display()));
        cpus.exists().then_some(this).ok_or_else(missing)
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()))
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).exists()
    }

    /// Returns a file's trimmed text, or an empty string if it is missing.
    pub fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_default().trim().to_owned()
    }

    /// Returns the last part of a symbolic link's target.
    pub fn link(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_str()?.to_owned())
    }

    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.flat_map(|entry| entry.file_name().into_string()).collect();
        names.sort();
        names
    }

    /// Reads a list such as `0-3,8`.
    pub fn list(&self, path: &str) -> Vec<usize> {
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
        };
        self.text(path).split(',').filter_map(range).flatten().map(usize::from).collect()
    }

    /// Returns a NIC's NUMA node, or `None` if it belongs to none.
    pub fn node_of(&self, nic: &str) -> Option<usize> {
        self.text(&format!("{PCI}/{nic}/numa_node")).parse().ok()
    }

    pub fn driver_of(&self, device: &str) -> Option<String> {
        self.link(&format!("{PCI}/{device}/driver"))
    }
}
