//! A PE's session with its route server.
//!
//! The control thread holds a `Client`. A task in `driver` keeps the connection, and sends the
//! changes that wait in `outbox`. `sidestep` and `gobgp` each speak the protocol of one kind of
//! server.

mod client;
mod driver;
mod gobgp;
mod outbox;
mod sidestep;
#[cfg(test)]
mod tests;

pub(crate) use client::Client;
