//! Sidestep's control plane: the config, EVPN, the route server and the management API.
//!
//! A route passes through the modules in this order. [`route_server`] receives it by BGP, and passes
//! it on by gRPC (`proto`). In the PE, `route_client` decodes it into the types of `bgp`, with its
//! label from `encap`. The control thread in `daemon` hands it to the engine in `evpn`, together
//! with each local `event`. The engine returns changes, which `fib` writes to the workers' tables,
//! beside the next hops that `underlay` has resolved. [`api`] shows the result to the operator.
//!
//! A node with `[border]` has no engine: `border` passes its routes from one server to another.
//!
//! [`config`] reads and checks what all of them are set up with, [`doctor`] checks the machine, and
//! `sys` talks to systemd. Each module uses only those below it in the list in docs/architecture.md.
//!
//! This crate is internal to the `sidestep` binary and promises no stable interface.

pub mod api;
mod bgp;
mod border;
pub mod config;
mod daemon;
mod dense_map;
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
