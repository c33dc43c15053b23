//! The header of a backbone frame (IEEE 802.1ah), which PBB-EVPN puts before a customer's frame
//! (RFC 7623 §6.5).

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U32};

use super::{Mac, ethernet};
use crate::packet::{DropReason, Packet};

/// The backbone's MACs and the I-tag. We send no B-tag, since the label names the backbone.
pub const HEADER_LEN: usize = size_of::<Wire>();

const I_TAG: u16 = 0x88e7;
const ISID: u32 = 0xff_ffff;
/// The priority and the drop eligibility, which a VLAN tag and an I-tag both start with.
const PRIORITY: u8 = 0xf0;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Wire {
    ethernet: ethernet::Header,
    i_tag: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub isid: u32,
}

impl Header {
    /// Returns the header of a frame for all PEs of an I-SID (RFC 7623 §6.4.2).
    pub(crate) fn for_flood(source: Mac, isid: u32) -> Self {
        let [_, a, b, c] = isid.to_be_bytes();
        Self { destination: Mac([0x01, 0x1e, 0x83, a, b, c]), source, isid }
    }

    /// Returns the header, and the customer's frame after it. A B-tag is passed over.
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let &ethernet::Header { destination, source, .. } = ethernet::Header::of(frame)?;
        // After a B-tag, the MACs in this view are wrong and must not be read.
        let untagged = frame.get(ethernet::outer_tag_length(frame)..).unwrap_or_default();
        match Wire::ref_from_prefix(untagged) {
            Ok((wire, customer))
                if wire.ethernet.ether_type == I_TAG && customer.len() >= ethernet::HEADER_LEN =>
            {
                Ok((Self { destination, source, isid: wire.i_tag.get() & ISID }, customer))
            }
            _ => Err(DropReason::BadITag),
        }
    }

    /// Puts this header before a customer's frame. The I-tag takes the priority of that frame's tag.
    pub(crate) fn push(self, frame: &mut impl Packet) -> Result<(), DropReason> {
        let bytes = frame.bytes();
        let control = ethernet::outer_vlan(bytes).and(bytes.get(ethernet::HEADER_LEN));
        let priority = u32::from(control.map_or(0, |control| control & PRIORITY)) << 24;
        let Self { destination, source, isid } = self;
        let ethernet = ethernet::Header { destination, source, ether_type: I_TAG.into() };
        let wire = Wire { ethernet, i_tag: (priority | isid).into() };
        *frame.prepend::<HEADER_LEN>().ok_or(DropReason::NoBuffer)? = zerocopy::transmute!(wire);
        Ok(())
    }
}

/// Returns the customer's frame in a backbone frame as we send it, and any other frame as it is. The
/// flow and the class are read from this, since all of a site's frames have the same B-MACs.
#[inline(always)]
pub(crate) fn customer_frame(frame: &[u8]) -> &[u8] {
    match Wire::ref_from_prefix(frame) {
        Ok((wire, customer)) if wire.ethernet.ether_type == I_TAG => customer,
        _ => frame,
    }
}
