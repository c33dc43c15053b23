//! How a PE exchanges routes with its route server, of whichever kind.

mod client;
mod driver;
mod gobgp;
mod outbox;
mod sidestep;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    net::{Ipv6Addr, SocketAddr},
    path::PathBuf,
};

pub(crate) use client::Client;

use tonic::transport::ClientTlsConfig;

use crate::bgp::{Codepoints, route::Update};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    GoBgp,
    Sidestep,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub kind: Kind,
    pub address: Address,
    pub tls: Option<ClientTlsConfig>,
    /// This PE's, for the server to show.
    pub name: String,
    pub codepoints: Codepoints,
    /// The next hop of this PE's routes, by which those of an earlier run are known.
    pub own_address: Ipv6Addr,
}

/// Changes to this PE's own routes, numbered from 1.
#[derive(Debug)]
pub(crate) struct Batch {
    pub number: u64,
    pub updates: Vec<Update>,
}

/// What the client tells the engine.
#[derive(Debug)]
pub(crate) enum News {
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
