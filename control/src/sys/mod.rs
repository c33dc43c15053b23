//! What the operating system and systemd ask of a daemon.

pub(crate) mod notify;
pub(crate) mod socket;
