//! The framing of path attributes (RFC 4271 §4.3), and MP_REACH_NLRI (RFC 4760 §3).

use std::net::IpAddr;

use rustbgpd_wire::constants::attr_flags::{EXTENDED_LENGTH, OPTIONAL, TRANSITIVE};
pub(crate) use rustbgpd_wire::constants::attr_type::{
    EXTENDED_COMMUNITIES, MP_REACH_NLRI, ORIGIN, PMSI_TUNNEL, PREFIX_SID,
};

/// AFI 25, SAFI 70.
pub(crate) const EVPN: [u8; 3] = [0, 25, 70];

/// A whole attribute. The caller keeps `value` within the size of a message.
pub(crate) fn frame(code: u8, value: &[u8]) -> Vec<u8> {
    let flags = match code {
        ORIGIN => TRANSITIVE,
        MP_REACH_NLRI => OPTIONAL,
        _ => OPTIONAL | TRANSITIVE,
    };
    match (value.len() as u16).to_be_bytes() {
        [0, length] => [&[flags, code, length], value].concat(),
        [high, low] => [&[flags | EXTENDED_LENGTH, code, high, low], value].concat(),
    }
}

/// Takes the first attribute off `bytes`, and returns its code and value.
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (code, length, rest) = match **bytes {
        [flags, code, length, ref rest @ ..] if flags & EXTENDED_LENGTH == 0 => {
            (code, length.into(), rest)
        }
        [_, code, high, low, ref rest @ ..] => (code, u16::from_be_bytes([high, low]), rest),
        _ => return None,
    };
    let (value, rest) = rest.split_at_checked(length.into())?;
    *bytes = rest;
    Some((code, value))
}

/// The whole attribute.
pub(crate) fn mp_reach(next_hop: IpAddr, nlris: &[u8]) -> Vec<u8> {
    let with = |hop: &[u8]| [&EVPN[..], &[hop.len() as u8], hop, &[0], nlris].concat();
    let value = match next_hop {
        IpAddr::V4(address) => with(&address.octets()),
        IpAddr::V6(address) => with(&address.octets()),
    };
    frame(MP_REACH_NLRI, &value)
}

/// The next hop and the NLRIs in the attribute's value, if it is for EVPN.
pub(crate) fn read_mp_reach(value: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (&length, rest) = value.strip_prefix(&EVPN)?.split_first()?;
    let (hop, rest) = rest.split_at_checked(length.into())?;
    Some((read_next_hop(hop)?, rest.get(1..)?))
}

pub(crate) fn read_next_hop(bytes: &[u8]) -> Option<IpAddr> {
    match bytes.len() {
        4 => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        // A link-local address may follow the global one (RFC 2545 §3).
        16 | 32 => bytes.first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    }
}
