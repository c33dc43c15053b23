//! What a port is opened on: a NIC, or a virtual driver.

use std::fmt;

use super::{Error, PciAddress};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Pci(PciAddress),
    /// A vdev string, such as `net_tap0,iface=core`.
    Virtual(String),
}

impl Device {
    pub fn parse(text: &str) -> Self {
        PciAddress::parse(text).map_or_else(|| Self::Virtual(text.to_owned()), Self::Pci)
    }

    /// The name by which DPDK knows the device: its string without the arguments.
    pub fn name(&self) -> &str {
        match self {
            Self::Pci(address) => &address.name,
            Self::Virtual(text) => text.split(',').next().unwrap_or(text),
        }
    }

    pub(crate) fn is_nic(&self) -> bool {
        matches!(self, Self::Pci(_))
    }

    pub fn is_tap(&self) -> bool {
        self.name().starts_with("net_tap")
    }

    pub(super) fn is_memif(&self) -> bool {
        self.name().starts_with("net_memif")
    }

    /// DPDK also accepts "master", the older word for "server".
    pub(super) fn is_memif_server(&self) -> bool {
        let role = self.argument("role").unwrap_or_default();
        self.is_memif() && (role.contains("server") || role.contains("master"))
    }

    pub(super) fn memif_socket(&self) -> &str {
        self.argument("socket").unwrap_or("/run/memif.sock")
    }

    /// The value of one of a virtual device's arguments. If it is given twice, the last one holds.
    pub(super) fn argument(&self, key: &str) -> Option<&str> {
        let Self::Virtual(text) = self else { return None };
        text.rsplit(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    /// The file of the socket on which a virtual device waits for its peer.
    pub(super) fn listening_socket(&self) -> Option<&str> {
        let has = |key, value| self.argument(key) == Some(value);
        match self.name() {
            _ if self.is_memif_server() && has("socket-abstract", "no") => {
                Some(self.memif_socket())
            }
            name if name.contains("_vhost") && !has("client", "1") => self.argument("iface"),
            name if name.contains("virtio_user") && has("server", "1") => self.argument("path"),
            _ => None,
        }
    }

    pub(super) fn is_af_packet(&self) -> bool {
        self.name().starts_with("net_af_packet")
    }

    /// If the device cannot work with this MTU, returns the cause and the cure. af_packet cuts a
    /// frame off at the end of its 2,048-byte slot, which also holds the kernel's header.
    pub fn objection(&self, mtu: u16) -> Option<&'static str> {
        let is_unfit = self.is_af_packet() && (mtu > 1960 || self.to_string().contains("framesz="));
        is_unfit.then_some("af_packet takes an `mtu` of at most 1960, and no framesz: use a TAP")
    }

    /// Returns the vdev string to probe. A memif client gets buffers that hold its longest frame.
    pub(super) fn arguments(&self, mtu: u16) -> Result<Option<String>, Error> {
        let Self::Virtual(text) = self else { return Ok(None) };
        if let Some(objection) = self.objection(mtu) {
            return Err(Error(objection.into()));
        }
        let slot = (usize::from(mtu) + 64).next_multiple_of(1024);
        let needs_size = self.is_memif() && slot > 2048 && !text.contains("bsize=");
        Ok(Some(if needs_size { format!("{text},bsize={slot}") } else { text.clone() }))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Pci(address) => address.fmt(f),
            Self::Virtual(text) => text.fmt(f),
        }
    }
}
