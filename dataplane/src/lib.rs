//! Sidestep's data plane: the poll-mode workers, and the tables that they read.
//!
//! A frame passes through the modules in this order. [`runtime`] has opened the ports and started a
//! [`worker`] on each CPU. The worker receives a burst from [`dpdk`], as [`packet`]s. `forward`
//! reads their headers through [`wire`], looks them up in [`tables`], checks the state of the
//! [`links`], and queues them for a port. It counts each in [`telemetry`], and reports what the
//! control thread must learn through a [`channel`]. The control thread answers by writing the
//! tables, and names each remote end by an [`encap`] value.
//!
//! Each module uses only those below it in the list in docs/architecture.md.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod address;
mod cache;
pub mod channel;
pub mod doorbell;
pub mod dpdk;
pub mod encap;
mod forward;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod host;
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
