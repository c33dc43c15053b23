//! A PE's session with its route servers.
//!
//! The control thread holds a `Client`. A task in `driver` keeps the connection, and sends the
//! changes that wait in `outbox`. `sidestep` and `gobgp` each speak the protocol of one kind of
//! server. `merge` makes several servers look like one, with a `rib` to choose among their routes.

mod client;
mod driver;
mod gobgp;
mod merge;
mod outbox;
mod raw;
mod rib;
mod sidestep;
#[cfg(test)]
mod tests;

pub(crate) use client::Client;
pub(crate) use driver::Lost;
pub(crate) use merge::State;
pub(crate) use raw::RawStream;
