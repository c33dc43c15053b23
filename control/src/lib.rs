//! Sidestep's configuration, control thread and management API.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod api;
mod bgp;
pub mod config;
pub mod doctor;
mod drain;
mod evpn;
mod fib;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod learning;
mod neighbors;
mod notify;
mod pe;
mod plane;
mod quota;
mod reload;
mod route_server;
mod run;
pub mod server;
mod socket;
mod watchdog;
mod written;

pub use run::run;

/// A failure in an operator's words: the cause, then the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<sidestep_dataplane::dpdk::Error> for Error {
    fn from(error: sidestep_dataplane::dpdk::Error) -> Self {
        Self(error.to_string())
    }
}
