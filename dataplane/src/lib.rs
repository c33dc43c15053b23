//! Sidestep's workers, and the tables that they read.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod counters;
pub mod doorbell;
pub mod dpdk;
mod egress;
mod forward;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod lacp;
pub mod links;
pub mod mailbox;
pub mod observer;
pub mod packet;
mod rate_limit;
mod reporter;
pub mod runtime;
pub mod tables;
pub mod wire;
pub mod worker;
