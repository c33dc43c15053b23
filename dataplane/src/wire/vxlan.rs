//! The VXLAN header (RFC 7348 §5).

use super::ethernet;
use crate::packet::{DropReason, Packet};

pub(crate) const PORT: u16 = 4789;
pub(crate) const HEADER_LEN: usize = 8;

/// The I flag. A receiver ignores the other bits.
const HAS_VNI: u8 = 0x08;

#[inline(always)]
pub(crate) fn header(vni: u32) -> [u8; HEADER_LEN] {
    (u64::from(HAS_VNI) << 56 | u64::from(vni << 8)).to_be_bytes()
}

/// Returns the VNI and the frame in a UDP payload.
#[inline(always)]
pub(crate) fn parse(payload: &[u8]) -> Result<(u32, &[u8]), DropReason> {
    match payload.split_first_chunk::<HEADER_LEN>() {
        Some((&[flags, _, _, _, word @ ..], frame)) if flags & HAS_VNI != 0 => {
            Ok((u32::from_be_bytes(word) >> 8, frame))
        }
        Some(_) => Err(DropReason::BadVxlan),
        None => Err(DropReason::Truncated),
    }
}

/// Removes the tag of the circuit that a frame came from. A frame with a second tag cannot be sent,
/// since the other end takes no tagged frame (RFC 7348 §6.1).
#[inline(always)]
pub(crate) fn untag(frame: &mut impl Packet) -> Result<(), DropReason> {
    if ethernet::outer_vlan(frame.bytes()).is_some() {
        if frame.bytes().get(ethernet::TAG_LEN..).and_then(ethernet::outer_vlan).is_some() {
            return Err(DropReason::InnerTag);
        }
        ethernet::remove_outer_tag(frame)?;
    }
    Ok(())
}
