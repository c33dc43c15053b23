//! MPLS labels: their place in a route's label field, and how ours are derived.
//!
//! Each kind has a range of its own, so that none can take another's label:
//!
//! | From | Labels |
//! |---|---|
//! | 0x02000 | Service and flooding labels, which are the same 16 bits as a SID's function. BIRD loses a MAC/IP route with a longer one |
//! | 0x20000 | ESI labels, by the segment's argument |
//! | 0x40000 | Redirect labels, by the circuit's port and VLAN |
//! | 0x80000 | The labels that a border swaps |

use std::ops::RangeInclusive;

pub(crate) const IMPLICIT_NULL: u32 = 3;
/// The labels below 16 are reserved (RFC 3032 §2.1).
pub(crate) const ASSIGNABLE: RangeInclusive<u32> = 16..=0xf_ffff;

pub(crate) const ESI_BASE: u32 = 0x2_0000;
pub(crate) const REDIRECT_BASE: u32 = 0x4_0000;
pub(crate) const SWAPPED: RangeInclusive<u32> = 0x8_0000..=0xf_ffff;

/// A label is the top 20 bits of its field (rfc7432bis §7).
pub(crate) fn field(label: u32) -> u32 {
    label << 4
}

/// Returns `None` if the field holds a reserved label, as it does when it is not in use. Its low four
/// bits mean nothing, although many routers set the last.
pub(crate) fn in_field(field: u32) -> Option<u32> {
    Some(field >> 4).filter(|label| ASSIGNABLE.contains(label))
}
