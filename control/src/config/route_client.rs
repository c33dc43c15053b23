//! How a PE reaches its route server: the checked form of `[route_server]`.

use std::{fmt, net::SocketAddr, path::PathBuf};

use tonic::transport::ClientTlsConfig;

use super::Addresses;
use crate::bgp::Codepoints;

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
    /// This PE's name, which the server prints in `show peers`.
    pub name: String,
    pub codepoints: Codepoints,
    /// The next hops of this PE's routes. They identify those that an earlier run has left on the
    /// server.
    pub own_addresses: Addresses,
}
