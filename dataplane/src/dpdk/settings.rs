//! What the config says about one port.

use std::time::Duration;

use super::Device;
use crate::wire::Mac;

#[derive(Clone, Debug)]
pub struct PortSettings {
    pub name: String,
    pub device: Device,
    pub mtu: u16,
    /// Used instead of the device's own address.
    pub mac: Option<Mac>,
    pub link: Policy,
}

/// What a port needs, beyond a carrier, to count as up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub up_delay: Duration,
    pub lacp: Option<LacpSettings>,
}

/// The LACP identity of a port. The PEs that share a LAG differ only in `port_number`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LacpSettings {
    pub system_id: Mac,
    pub system_priority: u16,
    pub key: u16,
    pub port_number: u16,
    pub rate: Rate,
}

/// How often the partner is asked to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    Fast,
    Slow,
}
