//! ICMPv6 messages (RFC 4443).

use std::net::Ipv6Addr;

use arrayvec::ArrayVec;
use zerocopy::{FromBytes, IntoBytes};

use super::{
    Mac, checksum, ethernet,
    ip::Quote,
    ipv6::{self, ICMPV6, Outer, UpperLayer},
};
use crate::packet::{DropReason, Packet};

const DESTINATION_UNREACHABLE: u8 = 1;
const PACKET_TOO_BIG: u8 = 2;
const TIME_EXCEEDED: u8 = 3;
const PARAMETER_PROBLEM: u8 = 4;
pub const ECHO_REQUEST: u8 = 128;
pub const ECHO_REPLY: u8 = 129;
const REDIRECT: u8 = 137;

/// A frame that we write ourselves. It fits IPv6's minimum MTU.
pub type Frame = ArrayVec<u8, { ethernet::HEADER_LEN + 1280 }>;

/// An error message.
#[derive(Clone, Copy, Debug)]
pub struct Problem {
    kind: u8,
    code: u8,
    /// A pointer to the fault, or an MTU.
    word: usize,
}

impl Problem {
    pub const NO_ROUTE: Self = Self { kind: DESTINATION_UNREACHABLE, code: 0, word: 0 };
    pub const HOP_LIMIT_EXCEEDED: Self = Self { kind: TIME_EXCEEDED, code: 0, word: 0 };
    pub const NO_HOST: Self = Self { kind: DESTINATION_UNREACHABLE, code: 3, word: 0 };
    pub const UNKNOWN_PORT: Self = Self { kind: DESTINATION_UNREACHABLE, code: 4, word: 0 };

    pub fn too_big(mtu: u16) -> Self {
        Self { kind: PACKET_TOO_BIG, code: 0, word: mtu.into() }
    }

    pub fn erroneous_field(pointer: usize) -> Self {
        Self::parameter(0, pointer)
    }

    pub fn unrecognized_next_header(pointer: usize) -> Self {
        Self::parameter(1, pointer)
    }

    pub fn unrecognized_option(pointer: usize) -> Self {
        Self::parameter(2, pointer)
    }

    /// The "SR Upper-layer Header Error" of RFC 8986 §4.1.1.
    pub fn sr_upper_layer(pointer: usize) -> Self {
        Self::parameter(4, pointer)
    }

    fn parameter(code: u8, pointer: usize) -> Self {
        Self { kind: PARAMETER_PROBLEM, code, word: pointer }
    }

    /// Whether the packet was addressed to this node, and not just passing through.
    pub fn is_at_destination(self) -> bool {
        self.kind == PARAMETER_PROBLEM
    }

    /// Quotes as much of the invoking packet as fits.
    pub fn frame(self, outer: Outer, invoking: &[u8]) -> Frame {
        let word = (self.word as u32).to_be_bytes();
        frame(outer, &[&[self.kind, self.code, 0, 0], &word, invoking])
    }
}

/// An error message or a redirect is never answered with an error (RFC 4443 §2.4 e.1, e.2).
pub fn may_cause_error(message: &[u8]) -> bool {
    message.first().is_some_and(|&kind| kind >= ECHO_REQUEST && kind != REDIRECT)
}

/// Joins the parts of a message, cut short where the frame is full.
pub fn frame(outer: Outer, parts: &[&[u8]]) -> Frame {
    let mut frame = Frame::new();
    let bytes = outer.as_bytes().iter().chain(parts.iter().copied().flatten());
    frame.extend(bytes.copied().take(frame.capacity()));
    seal(&mut frame);
    frame
}

/// Turns an echo request into its reply, which is from this MAC and address.
pub fn echo(
    packet: &mut impl Packet,
    message: UpperLayer,
    from: (Mac, Ipv6Addr),
) -> Result<(), DropReason> {
    let reply = Outer::new(from, Outer::parse(packet.bytes())?.0.sender(), ICMPV6);
    // The new header ends where the extension headers did.
    packet.trim(message.start - ipv6::HEADER_LEN, ethernet::HEADER_LEN + message.end);
    let Ok((outer, [kind, ..])) = Outer::mut_from_prefix(packet.bytes_mut()) else {
        return Err(DropReason::Truncated);
    };
    (*outer, *kind) = (reply, ECHO_REPLY);
    seal(packet.bytes_mut());
    Ok(())
}

/// Fills in the payload length and checksum of a message that directly follows the IPv6 header.
pub fn seal(frame: &mut [u8]) {
    let Ok((outer, message)) = Outer::mut_from_prefix(frame) else { return };
    outer.payload_length.set(message.len() as u16);
    let sum = outer.envelope().sum(ICMPV6, message);
    checksum::correct_icmp(message, sum);
}

pub fn checksum_is_right(outer: &Outer, message: &[u8]) -> bool {
    outer.envelope().sum(ICMPV6, message) == checksum::RIGHT
}

/// Returns `None` unless the message is an error.
pub fn quote(message: &[u8]) -> Option<Quote<'_>> {
    let (&[kind, ..], invoking) = message.split_first_chunk::<8>()?;
    let (header, payload) = invoking.split_first_chunk::<{ ipv6::HEADER_LEN }>()?;
    let (&[_, _, _, _, _, _, protocol, ..], &destination) = (header, header.last_chunk::<16>()?);
    (kind < ECHO_REQUEST).then_some(Quote { protocol, destination: destination.into(), payload })
}
