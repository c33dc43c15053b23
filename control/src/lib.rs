//! Sidestep's configuration, control thread and management API.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod api;
mod bgp;
pub mod config;
mod daemon;
pub mod doctor;
mod encap;
mod event;
mod evpn;
mod fib;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod proto;
mod route_client;
pub mod route_server;
mod sys;
mod underlay;

pub use daemon::run;
#[doc(hidden)]
pub use route_server as server;

/// A failure in an operator's words: the cause, then the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<sidestep_dataplane::dpdk::Error> for Error {
    fn from(error: sidestep_dataplane::dpdk::Error) -> Self {
        Self(error.to_string())
    }
}
