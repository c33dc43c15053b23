//! Guards against what DPDK's memif driver does not check.

mod handshake;
mod peer;
mod unmap;

pub(super) use peer::Peer;
pub(super) use unmap::Bursts;
