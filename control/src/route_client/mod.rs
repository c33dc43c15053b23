//! How a PE exchanges routes with its route server, of whichever kind.

mod client;
mod driver;
mod gobgp;
mod outbox;
mod sidestep;
#[cfg(test)]
mod tests;

pub(crate) use client::Client;
