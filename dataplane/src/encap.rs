//! How a frame is sent to a service on another PE.

use std::{fmt, net::Ipv6Addr};

/// The outer header that takes a frame to one service on one PE.
///
/// Elections, path selection and the code that fills the tables only compare these values and pass
/// them on. So a new transport adds a variant here, and changes none of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Encap(Transport);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Transport {
    /// H.Encaps.L2 with this one SID.
    Srv6(Ipv6Addr),
}

impl Encap {
    pub fn srv6(sid: Ipv6Addr) -> Self {
        Self(Transport::Srv6(sid))
    }

    /// Returns the destination address of the outer header, which the underlay must have a route to.
    pub fn endpoint(self) -> Ipv6Addr {
        match self.0 {
            Transport::Srv6(sid) => sid,
        }
    }
}

impl fmt::Display for Encap {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Transport::Srv6(sid) => sid.fmt(out),
        }
    }
}
