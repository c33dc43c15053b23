//! ICMP messages (RFC 792).

use std::net::Ipv4Addr;

use arrayvec::ArrayVec;
use zerocopy::IntoBytes;

use super::{
    Mac, checksum, ethernet,
    ip::Quote,
    ipv4::{self, Outer},
    labelled::push,
};
use crate::packet::{DropReason, Packet};

pub const ECHO_REPLY: u8 = 0;
const DESTINATION_UNREACHABLE: u8 = 3;
const SOURCE_QUENCH: u8 = 4;
const REDIRECT: u8 = 5;
pub const ECHO_REQUEST: u8 = 8;
const TIME_EXCEEDED: u8 = 11;
const PARAMETER_PROBLEM: u8 = 12;

const HEADER_LEN: usize = 8;
/// The longest error packet (RFC 1812 §4.3.2.3).
const MAX_ERROR: usize = 576;

/// An error message.
#[derive(Clone, Copy, Debug)]
pub struct Problem {
    kind: u8,
    code: u8,
    mtu: u16,
}

impl Problem {
    pub const NO_ROUTE: Self = Self::unreachable(0);
    pub const NO_HOST: Self = Self::unreachable(1);
    pub const UNKNOWN_PROTOCOL: Self = Self::unreachable(2);
    pub const UNKNOWN_PORT: Self = Self::unreachable(3);
    pub const TTL_EXCEEDED: Self = Self { kind: TIME_EXCEEDED, code: 0, mtu: 0 };

    /// The "fragmentation needed" of path MTU discovery (RFC 1191 §4).
    pub fn too_big(mtu: u16) -> Self {
        Self { mtu, ..Self::unreachable(4) }
    }

    const fn unreachable(code: u8) -> Self {
        Self { kind: DESTINATION_UNREACHABLE, code, mtu: 0 }
    }

    /// Quotes as much of the invoking packet as fits.
    pub fn frame(self, outer: Outer, invoking: &[u8]) -> impl AsRef<[u8]> + use<> {
        let [high, low] = self.mtu.to_be_bytes();
        let head: [u8; HEADER_LEN] = [self.kind, self.code, 0, 0, 0, 0, high, low];
        let length = (HEADER_LEN + invoking.len()).min(MAX_ERROR - ipv4::HEADER_LEN);
        let mut frame = ArrayVec::<u8, { ethernet::HEADER_LEN + MAX_ERROR }>::new();
        frame.extend(outer.seal(length).as_bytes().iter().copied());
        frame.extend(head.iter().chain(invoking).copied().take(length));
        seal(frame.get_mut(Outer::LEN..).unwrap_or_default());
        frame
    }
}

fn is_error(kind: u8) -> bool {
    [DESTINATION_UNREACHABLE, SOURCE_QUENCH, REDIRECT, TIME_EXCEEDED, PARAMETER_PROBLEM]
        .contains(&kind)
}

/// An error message is never answered with an error (RFC 1122 §3.2.2).
pub fn may_cause_error(message: &[u8]) -> bool {
    message.first().is_some_and(|&kind| !is_error(kind))
}

pub fn is_sound(message: &[u8]) -> bool {
    message.len() >= HEADER_LEN && checksum::sum(message) == checksum::RIGHT
}

/// Turns an echo request into its reply, which is from this MAC.
pub fn echo(packet: &mut impl Packet, from: Mac) -> Result<(), DropReason> {
    let (&request, message) = Outer::parse(packet.bytes())?;
    let (start, length) = (ethernet::HEADER_LEN + request.header_length(), message.len());
    packet.trim(start, start + length);
    packet.bytes_mut().iter_mut().take(1).for_each(|kind| *kind = ECHO_REPLY);
    seal(packet.bytes_mut());
    let mut reply = Outer::new((from, request.destination()), request.sender(), ipv4::ICMP);
    reply.class = request.class;
    push::<{ Outer::LEN }>(packet, zerocopy::transmute!(reply.seal(length)))
}

/// Fills in a message's checksum.
pub fn seal(message: &mut [u8]) {
    let sum = checksum::sum(message);
    checksum::correct_icmp(message, sum);
}

/// Returns `None` unless the message is an error.
pub fn quote(message: &[u8]) -> Option<Quote<'_>> {
    let (&[kind, ..], invoking) = message.split_first_chunk::<HEADER_LEN>()?;
    let header @ &[first, _, _, _, _, _, _, _, _, protocol, ..] =
        invoking.first_chunk::<{ ipv4::HEADER_LEN }>()?;
    let destination = Ipv4Addr::from(*header.last_chunk::<4>()?).to_ipv6_mapped();
    let payload = invoking.get(4 * usize::from(first & 0x0f)..)?;
    is_error(kind).then_some(Quote { protocol, destination, payload })
}
