//! The management API: gRPC on a Unix socket, and the Prometheus metrics.
//!
//! `client` is the side of the `sidestep` command, and `server` that of the PE. The server runs
//! each request on the control thread, through `control`. `show`, `labels`, `routes`, `sessions`,
//! `underlay` and `vrfs` make the rows, `actions` makes changes, and `events`, `observe` and `explain` make the streams.

mod actions;
mod client;
mod control;
mod events;
mod explain;
mod labels;
pub(crate) mod metrics;
mod observe;
mod routes;
mod server;
mod sessions;
mod show;
mod tunnel;
mod underlay;
mod vrfs;

pub use client::{Action, Feed, Subject, act, capture, follow, show};
pub(crate) use control::{Control, ManagedPe, Request, View};
pub use events::event_layer;
pub(crate) use server::serve;

pub use crate::proto::management::CapturedFrame;
