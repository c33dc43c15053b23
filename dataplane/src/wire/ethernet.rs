//! Ethernet headers and VLAN tags.

use std::hint::cold_path;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::Mac;
use crate::{counters::DropReason, packet::Packet};

pub(crate) const HEADER_LEN: usize = 14;
pub(crate) const TAG_LEN: usize = 4;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86dd;
const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;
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
}

/// The VLAN ID in the tag that `rest` starts with, if it starts with one.
#[inline(always)]
fn tag_at(rest: &[u8]) -> Option<u16> {
    let &[a, b, c, d] = rest.first_chunk()?;
    matches!(u16::from_be_bytes([a, b]), CUSTOMER_TAG | SERVICE_TAG)
        .then_some(u16::from_be_bytes([c, d]) & VLAN_ID)
}

#[inline(always)]
pub(crate) fn outer_vlan(frame: &[u8]) -> Option<u16> {
    tag_at(frame.get(12..)?)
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

/// Tags do not count against the MTU.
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
    let (macs, rest) = frame.split_at(frame.len().min(12));
    let tag = vlan.into_iter().flat_map(|vlan| [CUSTOMER_TAG, vlan]).flat_map(u16::to_be_bytes);
    macs.iter().copied().chain(tag).chain(rest.iter().copied()).collect()
}

/// What `set_outer_vlan` did, so that a frame can be rerouted as it was received.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Retag {
    Unchanged,
    Replaced(u16),
    Added,
}

/// Sets the outer tag's VLAN ID and keeps its priority, or adds a tag if there is none.
#[inline(always)]
pub(crate) fn set_outer_vlan(packet: &mut impl Packet, vlan: u16) -> Result<Retag, DropReason> {
    match outer_vlan(packet.bytes()) {
        Some(old) if old == vlan => Ok(Retag::Unchanged),
        Some(old) => {
            write_vlan_id(packet.bytes_mut(), vlan);
            Ok(Retag::Replaced(old))
        }
        None => {
            packet.prepend::<TAG_LEN>().ok_or(DropReason::NoBuffer)?;
            let head = packet.bytes_mut().first_chunk_mut::<16>().ok_or(DropReason::Truncated)?;
            head.copy_within(TAG_LEN.., 0);
            let tag = u32::from(CUSTOMER_TAG) << 16 | u32::from(vlan);
            head[12..].copy_from_slice(&tag.to_be_bytes());
            Ok(Retag::Added)
        }
    }
}

/// Both frames have a tag.
pub(crate) fn copy_outer_tag(from: &[u8], to: &mut [u8]) {
    if let Some((from, to)) = from.get(12..16).zip(to.get_mut(12..16)) {
        to.copy_from_slice(from);
    }
}

impl Retag {
    pub fn undo(self, packet: &mut impl Packet) {
        match self {
            Self::Unchanged => {}
            Self::Replaced(old) => write_vlan_id(packet.bytes_mut(), old),
            Self::Added => {
                if let Some(head) = packet.bytes_mut().first_chunk_mut::<16>() {
                    head.copy_within(..12, TAG_LEN);
                    packet.trim(TAG_LEN, usize::MAX);
                }
            }
        }
    }
}

#[inline(always)]
fn write_vlan_id(frame: &mut [u8], vlan: u16) {
    if let Some([.., high, low]) = frame.first_chunk_mut::<16>() {
        [*high, *low] = ((u16::from_be_bytes([*high, *low]) & !VLAN_ID) | vlan).to_be_bytes();
    }
}
