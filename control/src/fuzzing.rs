//! The parsers, for fuzz/.

use std::{net::Ipv6Addr, path::Path};

use crate::{
    bgp::{Codepoints, Decoder, attribute},
    config,
};

/// Decodes EVPN NLRIs with a Prefix-SID attribute's value and any further attributes.
pub fn routes(nlris: &[u8], prefix_sid: &[u8], others: &[u8]) {
    let attributes = [&attribute::frame(attribute::PREFIX_SID, prefix_sid), others].concat();
    let mut decoder = Decoder::new(Codepoints::default());
    for nlri in decoder.nlris(nlris) {
        if let (_, Some(route)) = decoder.route(nlri, Ipv6Addr::LOCALHOST.into(), &attributes)
            && let Some(reroute) = route.reroute_label
        {
            assert!(route.label.is_some_and(|service| service != reroute));
        }
    }
}

/// Decodes routes that have no SID, and passes them through a border and withdraws them again.
pub fn labels(nlris: &[u8], attributes: &[u8]) {
    let mut decoder = Decoder::new(Codepoints::default());
    for nlri in decoder.nlris(nlris) {
        if let (_, Some(route)) = decoder.route(nlri, Ipv6Addr::LOCALHOST.into(), attributes) {
            assert!(route.reroute_label.is_none() || route.reroute_label != route.label);
        }
    }
    crate::border::fuzz(nlris, attributes);
}

/// Checks a file's bytes as either kind of config.
pub fn config(bytes: &[u8]) {
    let _ = config::check_bytes(Path::new("/nonexistent/fuzz.toml"), bytes);
}

/// Reads a netlink datagram, and works out the routes that it changes.
pub fn netlink(datagram: &[u8]) {
    crate::underlay::kernel::fuzz(datagram);
}
