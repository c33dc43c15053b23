//! MPLS label stacks (RFC 3032), and the control word after them (RFC 4385).

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U32};

use crate::packet::DropReason;

/// The UDP port of MPLS in UDP (RFC 7510 §3).
pub(crate) const PORT: u16 = 6635;
pub(crate) const ENTRY_LEN: usize = size_of::<Entry>();
pub(crate) const CONTROL_WORD: [u8; 4] = [0; 4];

pub(crate) const IPV4_EXPLICIT_NULL: u32 = 0;
pub(crate) const IPV6_EXPLICIT_NULL: u32 = 2;
/// An entropy label follows it (RFC 6790 §3).
pub(crate) const ENTROPY_INDICATOR: u32 = 7;

/// The most labels that a route may push, and that may be above a service's label on receipt.
pub const MAX_TRANSPORT_LABELS: usize = 8;

const BOTTOM: u32 = 0x100;
const TTL: u32 = 0xff;

/// One entry of a stack: 20 bits of label, 3 of traffic class, the bottom bit, and the TTL.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(transparent)]
pub(crate) struct Entry(U32);

impl Entry {
    /// `class` is an IP traffic class, whose top three bits become the entry's.
    #[inline(always)]
    pub fn new(label: u32, class: u8, is_bottom: bool) -> Self {
        Self(U32::new(label << 12 | u32::from(class >> 5) << 9 | u32::from(is_bottom) << 8 | TTL))
    }

    /// A flow label is last, and has TTL 1 so that nothing is ever forwarded by it (RFC 6391 §1.3).
    #[inline(always)]
    pub fn of_flow(label: u32) -> Self {
        Self(U32::new(label << 12 | BOTTOM | 1))
    }

    /// Returns the entry that replaces this one at a router that swaps it, unless its TTL has run out.
    pub fn swapped(self, label: u32) -> Result<Self, DropReason> {
        let rest = self.0.get() & 0xfff;
        if rest & TTL > 1 {
            Ok(Self(U32::new((label << 12 | rest) - 1)))
        } else {
            Err(DropReason::HopLimit)
        }
    }

    /// Takes the top entry off a stack.
    #[inline(always)]
    pub fn pop(stack: &mut &[u8]) -> Result<Self, DropReason> {
        let (entry, rest) = Self::read_from_prefix(stack).or(Err(DropReason::Truncated))?;
        *stack = rest;
        Ok(entry)
    }

    #[inline(always)]
    pub fn label(self) -> u32 {
        self.0.get() >> 12
    }

    /// Returns the IP traffic class that has the entry's class as its top bits.
    #[inline(always)]
    pub fn class(self) -> u8 {
        (self.0.get() >> 4) as u8 & 0xe0
    }

    #[inline(always)]
    pub fn is_bottom(self) -> bool {
        self.0.get() & BOTTOM != 0
    }

    #[inline(always)]
    pub fn to_bytes(self) -> [u8; ENTRY_LEN] {
        self.0.to_bytes()
    }
}

/// Returns the label stack that a packet starts with, as far as it is there.
pub(crate) fn stack_of(packet: &[u8]) -> &[u8] {
    let entries = packet.as_chunks().0.iter().map(|&bytes| Entry(U32::from_bytes(bytes)));
    let depth = 1 + entries.take_while(|entry| !entry.is_bottom()).count();
    packet.get(..depth * ENTRY_LEN).unwrap_or(packet)
}

/// Takes the control word off a payload. Its first nibble is 1 if the rest is OAM, and no frame (§5).
#[inline(always)]
pub(crate) fn pop_control_word(payload: &mut &[u8]) -> Result<(), DropReason> {
    let (&[first, _, _, _], rest) = payload.split_first_chunk().ok_or(DropReason::Truncated)?;
    *payload = rest;
    if first >> 4 == 0 { Ok(()) } else { Err(DropReason::BadControlWord) }
}

/// The transport labels of a route, outermost first, if there are at most `N`.
#[derive(Clone, Copy)]
pub(crate) struct Stack<const N: usize> {
    labels: [Label; N],
    depth: u8,
}

/// A label that needs no alignment.
pub(crate) type Label = zerocopy::native_endian::U32;

impl<const N: usize> Stack<N> {
    pub const EMPTY: Self = Self { labels: [Label::ZERO; N], depth: 0 };

    pub fn new(labels: impl IntoIterator<Item = impl Into<Label>>) -> Option<Self> {
        labels.into_iter().try_fold(Self::EMPTY, |mut stack, label| {
            *stack.labels.get_mut(usize::from(stack.depth))? = label.into();
            stack.depth += 1;
            Some(stack)
        })
    }

    #[inline(always)]
    pub fn labels(&self) -> &[Label] {
        self.labels.get(..self.depth.into()).unwrap_or_default()
    }
}
