//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::{Mac, ethernet};

pub(crate) const REQUEST: u16 = 1;
const REPLY: u16 = 2;
const REVERSE_REQUEST: u16 = 3;
/// The hardware and protocol types, and the lengths of their addresses.
const FORMAT: [u8; 6] = [0, 1, 0x08, 0x00, 6, 4];

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Message {
    format: [u8; 6],
    pub operation: U16,
    pub sender_mac: Mac,
    pub sender: [u8; 4],
    target_mac: Mac,
    pub target: [u8; 4],
}

impl Message {
    pub fn parse(payload: &[u8]) -> Option<Self> {
        Self::read_from_prefix(payload)
            .ok()
            .map(|(message, _)| message)
            .filter(|message| message.format == FORMAT)
    }

    /// Returns the reply that the host with `mac` would send.
    pub fn reply(&self, mac: Mac) -> [u8; 60] {
        frame(self.sender_mac, REPLY, (mac, self.target), (self.sender_mac, self.sender))
    }
}

/// Asks who has `target`.
pub fn request((mac, address): (Mac, Ipv4Addr), target: Ipv4Addr) -> [u8; 60] {
    frame(Mac::BROADCAST, REQUEST, (mac, address.octets()), (Mac::default(), target.octets()))
}

/// Returns a request with sender address 0.0.0.0, which changes no host's cache (RFC 9161 §3.5).
pub fn probe(from: Mac, target: Ipv4Addr) -> [u8; 60] {
    request((from, Ipv4Addr::UNSPECIFIED), target)
}

/// Returns a RARP request (RFC 903) in a host's name. Switches learn from it where the host is, and
/// hosts ignore it. Hypervisors send the same after they have moved a guest.
pub fn announcement(host: Mac) -> [u8; 60] {
    frame(Mac::BROADCAST, REVERSE_REQUEST, (host, [0; 4]), (host, [0; 4]))
}

fn frame(
    destination: Mac,
    operation: u16,
    (sender_mac, sender): (Mac, [u8; 4]),
    (target_mac, target): (Mac, [u8; 4]),
) -> [u8; 60] {
    let ether_type = if operation == REVERSE_REQUEST { ethernet::RARP } else { ethernet::ARP };
    let header =
        ethernet::Header { destination, source: sender_mac, ether_type: ether_type.into() };
    let operation = operation.into();
    let message = Message { format: FORMAT, operation, sender_mac, sender, target_mac, target };
    let mut bytes = header.as_bytes().iter().chain(message.as_bytes()).copied();
    std::array::from_fn(|_| bytes.next().unwrap_or(0))
}
