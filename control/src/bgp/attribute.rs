//! The framing of path attributes (RFC 4271 §4.3), their faults (RFC 7606), and MP_REACH_NLRI
//! (RFC 4760 §3).

use std::{iter, net::IpAddr};

pub(crate) use rustbgpd_wire::constants::attr_type::{
    AS_PATH, EXTENDED_COMMUNITIES, LOCAL_PREF, MP_REACH_NLRI, MULTI_EXIT_DISC, NEXT_HOP, ORIGIN,
    PMSI_TUNNEL, PREFIX_SID,
};
use rustbgpd_wire::{
    DecodeError, ErrorDisposition,
    attribute::{RevisedAttributeDecode, decode_path_attributes_revised},
    constants::attr_flags::{EXTENDED_LENGTH, OPTIONAL, TRANSITIVE},
};

/// AFI 25, SAFI 70.
pub(crate) const EVPN: [u8; 3] = [0, 25, 70];

/// One attribute: its flags and its value.
pub(crate) type Raw<'a> = (u8, &'a [u8]);

/// Returns an attribute with its header. The caller makes sure that `value` fits a message.
pub(crate) fn frame(code: u8, value: &[u8]) -> Vec<u8> {
    let flags = match code {
        ORIGIN | AS_PATH | LOCAL_PREF => TRANSITIVE,
        MP_REACH_NLRI | MULTI_EXIT_DISC => OPTIONAL,
        _ => OPTIONAL | TRANSITIVE,
    };
    let mut whole = Vec::new();
    put(&mut whole, code, (flags, value));
    whole
}

pub(crate) fn put(out: &mut Vec<u8>, code: u8, (flags, value): Raw) {
    match (value.len() as u16).to_be_bytes() {
        [0, length] if flags & EXTENDED_LENGTH == 0 => out.extend([flags, code, length]),
        [high, low] => out.extend([flags | EXTENDED_LENGTH, code, high, low]),
    }
    out.extend(value);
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

/// Returns each attribute's type code, flags and value. It stops at the first bad length.
pub(crate) fn each(mut bytes: &[u8]) -> impl Iterator<Item = (u8, Raw<'_>)> {
    iter::from_fn(move || {
        let flags = *bytes.first()?;
        take(&mut bytes).map(|(code, value)| (code, (flags, value)))
    })
}

/// Decodes attributes by RFC 7606. An error means that the BGP session must be reset.
pub(crate) fn decode(bytes: &[u8]) -> Result<RevisedAttributeDecode, DecodeError> {
    decode_from(bytes, true)
}

/// The same, where a fault in an attribute that is only for iBGP may cost just that attribute.
pub(crate) fn decode_from(
    bytes: &[u8],
    is_ibgp: bool,
) -> Result<RevisedAttributeDecode, DecodeError> {
    let four_octet_as = true;
    decode_path_attributes_revised(&without_next_hop(bytes), four_octet_as, is_ibgp, &[])
}

/// NEXT_HOP is for IPv4 routes alone. Beside MP_REACH_NLRI it is ignored, whatever it holds
/// (RFC 4760 §3).
fn without_next_hop(bytes: &[u8]) -> Vec<u8> {
    let (mut kept, mut rest) = (Vec::with_capacity(bytes.len()), bytes);
    let mut before = rest;
    while let Some((code, _)) = take(&mut rest) {
        if code != NEXT_HOP {
            kept.extend(before.strip_suffix(rest).unwrap_or_default());
        }
        before = rest;
    }
    // Bytes that form no whole attribute are passed on, so that the decoder reports them.
    kept.extend(rest);
    kept
}

/// If a malformed attribute calls for treat-as-withdraw, returns a description of it.
pub(crate) fn withdrawal_reason(decoded: &RevisedAttributeDecode) -> Option<String> {
    let mut faults = decoded.malformed.iter();
    let fault = faults.find(|fault| fault.disposition != ErrorDisposition::AttributeDiscard)?;
    Some(format!("attribute {} is malformed: {}", fault.type_code, fault.error))
}

/// Returns an MP_REACH_NLRI attribute for EVPN, with its header.
pub(crate) fn mp_reach(next_hop: IpAddr, nlris: &[u8]) -> Vec<u8> {
    let hop = next_hop_bytes(next_hop);
    frame(MP_REACH_NLRI, &[&EVPN[..], &[hop.len() as u8], &hop, &[0], nlris].concat())
}

pub(crate) fn next_hop_bytes(next_hop: IpAddr) -> Vec<u8> {
    match next_hop {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Returns the next hop and the NLRIs of an MP_REACH_NLRI value, if its family is EVPN.
pub(crate) fn read_mp_reach(value: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (next_hop, nlris) = split_reach(value.strip_prefix(&EVPN)?)?;
    Some((read_next_hop(next_hop)?, nlris))
}

/// Splits the next hop from the NLRIs, and skips the reserved byte between them (RFC 4760 §3).
pub(crate) fn split_reach(value: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = value.split_first()?;
    let (next_hop, rest) = rest.split_at_checked(length.into())?;
    Some((next_hop, rest.get(1..)?))
}

pub(crate) fn read_next_hop(bytes: &[u8]) -> Option<IpAddr> {
    match bytes.len() {
        4 => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        // A link-local address may follow the global one (RFC 2545 §3). Over IPv6, some routers send an
        // IPv4 next hop in its mapped form.
        16 | 32 => bytes.first_chunk::<16>().map(|&bytes| IpAddr::from(bytes).to_canonical()),
        _ => None,
    }
}
