//! Sidestep's workers, and the tables that they read.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod channel;
pub mod doorbell;
pub mod dpdk;
pub mod encap;
mod forward;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod links;
pub mod packet;
mod rate_limit;
pub mod runtime;
pub mod tables;
pub mod telemetry;
pub mod wire;
pub mod worker;

// The paths under which these modules were first released.
#[doc(hidden)]
pub use {
    channel::mailbox,
    links::lacp,
    telemetry::{counters, observer},
};
