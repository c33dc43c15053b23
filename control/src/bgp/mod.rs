//! EVPN routes, and their BGP encodings.
//!
//! `route` has the types that the rest of the crate uses. `decoder` and `encoder` convert them,
//! with `nlri`, `attribute`, `communities` and `sid` for the parts of an UPDATE. `best_path` ranks
//! routes, for the PE and the route server alike. `opaque` is for those who only pass routes on.

pub(crate) mod attribute;
pub(crate) mod best_path;
pub(crate) mod communities;
mod decoder;
mod encoder;
mod limited_log;
pub(crate) mod nlri;
pub(crate) mod opaque;
pub(crate) mod route;
#[cfg(test)]
pub(crate) mod samples;
pub(crate) mod session;
pub(crate) mod sid;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use decoder::{Decoder, is_usable};
pub(crate) use encoder::Encoder;
pub(crate) use limited_log::LimitedLog;

/// How many sets of attributes a decoder or an encoder caches before it clears its cache.
const MAX_CACHED: usize = 4096;

/// The endpoint behaviours of the Reroute SIDs, to which IANA has assigned no numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Codepoints {
    pub dt2u_reroute: u16,
    pub dx2_reroute: u16,
}

impl Default for Codepoints {
    /// The first two codepoints that are reserved for private use (RFC 8986 §10.2).
    fn default() -> Self {
        Self { dt2u_reroute: 0x8000, dx2_reroute: 0x8001 }
    }
}
