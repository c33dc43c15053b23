//! The management API: gRPC on a Unix socket.

mod actions;
mod client;
mod events;
mod explain;
pub(crate) mod metrics;
mod observe;
mod routes;
mod server;
mod show;

pub use client::{Action, Feed, Subject, act, capture, follow, show};
pub use events::event_layer;
pub use proto::CapturedFrame;
pub(crate) use server::serve;

#[allow(clippy::all, clippy::restriction)]
pub(crate) mod proto {
    tonic::include_proto!("sidestep.v1");
}
