//! The management API: gRPC on a Unix socket.

mod client;
mod server;
mod show;

pub use client::{Subject, show};
pub(crate) use server::serve;

#[allow(clippy::all, clippy::restriction)]
mod proto {
    tonic::include_proto!("sidestep.v1");
}
