//! PCI addresses, and what sysfs says of them.

use std::{fmt, fs, path::Path};

use super::Error;

/// Drivers that leave a NIC to DPDK, or share it with DPDK.
const USABLE_DRIVERS: [&str; 5] =
    ["vfio-pci", "uio_pci_generic", "igb_uio", "mlx5_core", "mlx4_core"];

/// A PCI address in its long form, with any driver arguments that follow it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PciAddress {
    pub(super) name: String,
    arguments: Option<String>,
}

impl PciAddress {
    /// Reads `[domain:]bus:device.function[,arguments]`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (address, arguments) = match text.split_once(',') {
            Some((address, arguments)) => (address, Some(arguments.to_owned())),
            None => (text, None),
        };
        let hex = |digits| u32::from_str_radix(digits, 16).ok();
        let (slot, function) = address.split_once('.')?;
        let (rest, device) = slot.rsplit_once(':')?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        let (domain, bus, device, function) =
            (hex(domain)?, hex(bus)?, hex(device)?, hex(function)?);
        Some(Self { name: format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"), arguments })
    }

    /// Checks sysfs first, since the EAL skips a missing or busy NIC without an error.
    pub(crate) fn require_usable(&self) -> Result<(), Error> {
        let name = &self.name;
        let device = Path::new("/sys/bus/pci/devices").join(name);
        if !device.exists() {
            return Err(Error(format!(
                "there is no PCI device {name}: `sidestep-vfio status` lists the NICs"
            )));
        }
        let link = fs::read_link(device.join("driver")).unwrap_or_default();
        let driver = link.file_name().and_then(|name| name.to_str()).unwrap_or("no driver");
        if USABLE_DRIVERS.contains(&driver) {
            return Ok(());
        }
        Err(Error(format!("{name} is bound to {driver}: run `sidestep-vfio bind {name}`")))
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.arguments {
            Some(arguments) => write!(f, "{},{arguments}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_upper_case_addresses_get_the_form_of_sysfs() {
        let long = |text| PciAddress::parse(text).map(|address| address.to_string());
        assert_eq!(long("3B:00.1").as_deref(), Some("0000:3b:00.1"));
        assert_eq!(long("0001:3b:00.0,a=1.5").as_deref(), Some("0001:3b:00.0,a=1.5"));
        assert_eq!(long("net_tap0,iface=a:b.c"), None);
    }
}
