//! LACP (IEEE 802.1AX §6.4). Each port is this PE's only member of its LAG.

mod machine;
#[cfg(test)]
mod tests;

pub(crate) use machine::Machine;

pub use crate::dpdk::settings::{LacpSettings as Settings, Rate};
use crate::wire::lacp::Participant;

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

    /// Returns whether frames are sent on the port. If not, they are rerouted.
    pub(crate) fn is_up(self) -> bool {
        matches!(self, Self::Standby | Self::Bundled)
    }

    /// Returns whether the port accepts frames and takes part in the DF election. `Joining` counts,
    /// so that a standby that has just won does not lose again while its partner catches up.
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
