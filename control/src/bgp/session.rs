//! What passes between the EVPN engine and its session with a route server.

use super::route::Update;

/// Changes to this PE's own routes, numbered from 1.
#[derive(Debug)]
pub(crate) struct Batch {
    pub number: u64,
    pub updates: Vec<Update>,
}

/// What the client tells the engine.
#[derive(Debug)]
pub(crate) enum SessionEvent {
    /// A new connection. The server's whole table follows, and then `Synced`.
    Connected,
    /// In order. A route that is unusable comes as a withdrawal.
    Routes(Vec<Update>),
    Synced,
    /// The server has taken all but the MAC/IP routes of every batch up to this number.
    Delivered(u64),
    /// The connection has ended, or could not be made, for this reason.
    Lost(String),
}
