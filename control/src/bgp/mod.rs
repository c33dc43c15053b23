//! EVPN routes to and from BGP's encodings.
#![allow(dead_code)]

/// The endpoint behaviours of the Reroute SIDs, to which IANA has assigned no numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Codepoints {
    pub dt2u_reroute: u16,
    pub dx2_reroute: u16,
}

impl Default for Codepoints {
    /// The first two for private use (RFC 8986 §10.2).
    fn default() -> Self {
        Self { dt2u_reroute: 0x8000, dx2_reroute: 0x8001 }
    }
}
