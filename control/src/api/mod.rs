//! The management API: gRPC on a Unix socket.

mod actions;
mod client;
mod routes;
mod server;
mod show;

pub use client::{Action, Subject, act, show};
pub(crate) use server::serve;

#[allow(clippy::all, clippy::restriction)]
pub(crate) mod proto {
    tonic::include_proto!("sidestep.v1");
}
