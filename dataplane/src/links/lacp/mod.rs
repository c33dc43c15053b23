//! LACP (IEEE 802.1AX §6.4). Each port is this PE's only member of its LAG.

mod machine;
#[cfg(test)]
mod tests;

pub(crate) use machine::Machine;

use crate::wire::{Mac, lacp::Participant};

/// All but the port number are the same on the PEs that share a LAG.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The link is down, or damped.
    Down,
    NoPartner,
    /// The partner has fallen silent.
    Expired,
    /// The partner does not know this port, or keeps it out of the LAG.
    Negotiating,
    /// We keep the link out of the LAG.
    Standby,
    /// One end is in sync, and the partner is yet to collect.
    Joining,
    Bundled,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::NoPartner => "no-partner",
            Self::Expired => "expired",
            Self::Negotiating => "negotiating",
            Self::Standby => "standby",
            Self::Joining => "joining",
            Self::Bundled => "bundled",
        }
    }

    /// Whether frames are sent here rather than rerouted.
    pub(crate) fn is_up(self) -> bool {
        matches!(self, Self::Standby | Self::Bundled)
    }

    /// Whether the port takes frames and stands for election. A standby that has won must not
    /// lose again while its partner catches up.
    pub(crate) fn is_attached(self) -> bool {
        self.is_up() || self == Self::Joining
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub state: State,
    pub actor: Participant,
    pub partner: Option<Participant>,
}
