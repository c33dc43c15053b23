//! Ethernet headers and VLAN tags.

use std::hint::cold_path;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::Mac;
use crate::packet::{DropReason, Packet};

pub(crate) const HEADER_LEN: usize = 14;
pub(crate) const TAG_LEN: usize = 4;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const RARP: u16 = 0x8035;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const MPLS: u16 = 0x8847;
const MAC_CONTROL: u16 = 0x8808;
/// The TPIDs of IEEE 802.1Q and 802.1ad.
pub const CUSTOMER_TAG: u16 = 0x8100;
pub const SERVICE_TAG: u16 = 0x88a8;
const VLAN_ID: u16 = 0x0fff;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: U16,
}

impl Header {
    #[inline(always)]
    pub(crate) fn of(frame: &[u8]) -> Result<&Self, DropReason> {
        Self::ref_from_prefix(frame).map(|(header, _)| header).or(Err(DropReason::Truncated))
    }

    /// PAUSE and other MAC Control frames (IEEE 802.3 clause 31) must not leave their link. They
    /// may be sent to a unicast MAC, so only the EtherType identifies them.
    #[inline(always)]
    pub(crate) fn is_mac_control(&self) -> bool {
        self.ether_type == MAC_CONTROL
    }
}

/// The VLAN ID in the tag that `rest` starts with, if it starts with one.
#[inline(always)]
fn tag_at(rest: &[u8]) -> Option<u16> {
    let ([tpid, control], _) = <[U16; 2]>::read_from_prefix(rest).ok()?;
    (tpid == U16::new(CUSTOMER_TAG) || tpid == U16::new(SERVICE_TAG))
        .then(|| control.get() & VLAN_ID)
}

#[inline(always)]
pub(crate) fn outer_vlan(frame: &[u8]) -> Option<u16> {
    tag_at(frame.get(12..)?)
}

#[inline(always)]
pub(crate) fn outer_tag_length(frame: &[u8]) -> usize {
    outer_vlan(frame).map_or(0, |_| TAG_LEN)
}

/// The EtherType and what follows it, past at most two tags.
#[inline(always)]
pub(crate) fn payload(frame: &[u8]) -> Option<(u16, &[u8])> {
    let mut rest = frame.get(12..)?;
    for _ in 0..2 {
        if tag_at(rest).is_none() {
            break;
        }
        rest = rest.get(TAG_LEN..)?;
    }
    let (ether_type, payload) = rest.split_first_chunk()?;
    Some((u16::from_be_bytes(*ether_type), payload))
}

/// Returns whether a frame fits an MTU, which does not count VLAN tags.
#[inline(always)]
pub(crate) fn fits(frame: &[u8], mtu: u16) -> bool {
    let mtu = usize::from(mtu);
    frame.len() <= HEADER_LEN + mtu || {
        cold_path();
        payload(frame).is_some_and(|(_, data)| data.len() <= mtu)
    }
}

/// A frame of our own, with a tag added if it is to have one.
pub fn tagged(frame: &[u8], vlan: Option<u16>) -> Vec<u8> {
    Tagging::of(vlan).add_to(frame)
}

/// A TPID, then the priority and the VLAN ID.
type Tag = [u8; TAG_LEN];

/// Which frames a circuit takes, and what outer tag it delivers them with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Tagging {
    /// Takes what no other circuit of its port does, and leaves the tags alone.
    Transparent,
    /// Takes frames that have no tag or only a priority, and removes the outer tag.
    Untagged,
    /// Without a `tpid`, a frame keeps the TPID that it has, or gets that of 802.1Q.
    Vlan { id: u16, tpid: Option<u16> },
    /// Takes several VLANs, leaves the tags alone, and delivers no other VLAN (rfc7432bis §6.2).
    Bundle,
}

impl Tagging {
    /// Returns the tagging of a circuit that has a VLAN or none, and no `tpid`.
    pub fn of(vlan: Option<u16>) -> Self {
        vlan.map_or(Self::Transparent, |id| Self::Vlan { id, tpid: None })
    }

    /// Adds this circuit's tag to an untagged frame of our own.
    pub fn add_to(self, frame: &[u8]) -> Vec<u8> {
        let (macs, rest) = frame.split_at(frame.len().min(12));
        [macs, self.outer_tag(None).as_ref().map_or(&[], |tag| tag), rest].concat()
    }

    /// Returns the outer tag to deliver instead of `old`. It keeps the priority of `old`.
    #[inline(always)]
    fn outer_tag(self, old: Option<Tag>) -> Option<Tag> {
        match self {
            Self::Transparent | Self::Bundle => old,
            Self::Untagged => None,
            Self::Vlan { id, tpid } => {
                let old = old.map_or(u32::from(CUSTOMER_TAG) << 16, u32::from_be_bytes);
                let tpid = tpid.map_or(old >> 16, u32::from);
                Some((tpid << 16 | u32::from(old as u16 & !VLAN_ID | id)).to_be_bytes())
            }
        }
    }

    /// Returns whether a frame already has the outer tag that it is to be delivered with.
    #[inline(always)]
    pub(crate) fn suits(self, frame: &[u8]) -> bool {
        match self {
            Self::Transparent => true,
            // Only the port knows which VLANs are the bundle's.
            Self::Bundle => false,
            Self::Untagged => outer_vlan(frame).is_none(),
            Self::Vlan { id, tpid } => {
                outer_vlan(frame) == Some(id)
                    && tpid.is_none_or(|tpid| {
                        Header::of(frame).is_ok_and(|header| header.ether_type == tpid)
                    })
            }
        }
    }

    #[inline(always)]
    pub(crate) fn apply(self, packet: &mut impl Packet) -> Result<Retag, DropReason> {
        let old = outer_tag(packet.bytes());
        let new = self.outer_tag(old);
        if new == old {
            return Ok(Retag::Unchanged);
        }
        replace_outer_tag(packet, old.is_some(), new)?;
        Ok(match (old, new) {
            (Some(old), Some(_)) => Retag::Replaced(old.into()),
            (Some(old), None) => Retag::Removed(old.into()),
            (None, _) => Retag::Added,
        })
    }
}

#[inline(always)]
fn outer_tag(frame: &[u8]) -> Option<Tag> {
    outer_vlan(frame).and(frame.get(12..)?.first_chunk().copied())
}

#[inline(always)]
fn replace_outer_tag(
    packet: &mut impl Packet,
    has_tag: bool,
    new: Option<Tag>,
) -> Result<(), DropReason> {
    if !has_tag {
        packet.prepend::<TAG_LEN>().ok_or(DropReason::NoBuffer)?;
    }
    let head = packet.bytes_mut().first_chunk_mut::<16>().ok_or(DropReason::Truncated)?;
    if !has_tag {
        head.copy_within(TAG_LEN.., 0);
    }
    match new {
        Some(tag) => head[12..].copy_from_slice(&tag),
        None => {
            head.copy_within(..12, TAG_LEN);
            packet.trim(TAG_LEN, usize::MAX);
        }
    }
    Ok(())
}

/// Removes the outer tag of a frame that has one.
#[inline(always)]
pub(crate) fn remove_outer_tag(packet: &mut impl Packet) -> Result<(), DropReason> {
    replace_outer_tag(packet, true, None)
}

/// What `Tagging::apply` did, so that a frame can be rerouted as it was received.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Retag {
    Unchanged,
    Replaced(ShortTag),
    Added,
    Removed(ShortTag),
}

/// A tag without its second byte, since the first tells the two TPIDs apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShortTag([u8; 3]);

impl From<Tag> for ShortTag {
    #[inline(always)]
    fn from([first, _, high, low]: Tag) -> Self {
        Self([first, high, low])
    }
}

impl From<ShortTag> for Tag {
    fn from(ShortTag([first, high, low]): ShortTag) -> Self {
        let tpid = if first == SERVICE_TAG.to_be_bytes()[0] { SERVICE_TAG } else { CUSTOMER_TAG };
        [first, tpid as u8, high, low]
    }
}

impl Retag {
    pub fn undo(self, packet: &mut impl Packet) -> Result<(), DropReason> {
        match self {
            Self::Unchanged => Ok(()),
            Self::Replaced(old) => replace_outer_tag(packet, true, Some(old.into())),
            Self::Added => replace_outer_tag(packet, true, None),
            Self::Removed(old) => replace_outer_tag(packet, false, Some(old.into())),
        }
    }
}

/// Gives an untagged answer the outer tag of its request, if that has one.
pub(crate) fn copy_outer_tag(request: &[u8], answer: &mut impl Packet) -> Result<(), DropReason> {
    outer_tag(request).map_or(Ok(()), |tag| replace_outer_tag(answer, false, Some(tag)))
}
