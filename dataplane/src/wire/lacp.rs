//! LACPDUs and Marker PDUs (IEEE 802.1AX §6.4.2 and §6.5.3).

use std::fmt;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::Mac;

const SLOW_PROTOCOLS: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 0x02];
const ETHER_TYPE: [u8; 2] = [0x88, 0x09];
const LACP: u8 = 1;
const MARKER: u8 = 2;
const VERSION: u8 = 1;

/// The bits of `Participant::state`.
pub(crate) mod state {
    pub const ACTIVITY: u8 = 0x01;
    pub const SHORT_TIMEOUT: u8 = 0x02;
    pub const AGGREGATION: u8 = 0x04;
    pub const SYNCHRONIZATION: u8 = 0x08;
    pub const COLLECTING: u8 = 0x10;
    pub const DISTRIBUTING: u8 = 0x20;
    pub const DEFAULTED: u8 = 0x40;
    pub const EXPIRED: u8 = 0x80;
}

/// One end of a link: the actor or the partner.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Participant {
    pub(crate) system_priority: U16,
    pub(crate) system: Mac,
    pub(crate) key: U16,
    pub(crate) port_priority: U16,
    pub(crate) port: U16,
    pub(crate) state: u8,
}

impl Participant {
    pub(crate) fn is(&self, bits: u8) -> bool {
        self.state & bits == bits
    }

    /// Whether the two are the same port, and agree on these bits of its state.
    pub(crate) fn matches(&self, other: &Self, bits: u8) -> bool {
        let masked = |end: &Self| Self { state: end.state & bits, ..*end };
        masked(self) == masked(other)
    }
}

impl fmt::Display for Participant {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} key {} port {}", self.system, self.key, self.port)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pdu {
    Lacp {
        actor: Participant,
        partner: Participant,
    },
    /// A Marker PDU's requester port, system and transaction ID. We answer markers, and never send
    /// one.
    Marker([u8; 12]),
}

impl Pdu {
    /// Returns whether a frame is for LACP. Other slow protocols, and tagged frames, are the
    /// customer's traffic.
    #[inline]
    pub fn is_meant(frame: &[u8]) -> bool {
        matches!(frame.get(12..15), Some([0x88, 0x09, LACP | MARKER]))
            && frame.starts_with(&SLOW_PROTOCOLS)
    }

    /// Later versions only add to the end, so the version is not looked at (§6.4.12).
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let participant = |tlv: &[u8]| match tlv {
            [_, 20, value @ ..] => Some(Participant::read_from_prefix(value).ok()?.0),
            _ => None,
        };
        match frame.get(14..)? {
            [LACP, _, tlvs @ ..] => Some(Self::Lacp {
                actor: participant(tlvs)?,
                partner: participant(tlvs.get(20..)?)?,
            }),
            [MARKER, _, 1, 16, request @ ..] => request.first_chunk().copied().map(Self::Marker),
            _ => None,
        }
    }

    /// The LACPDU, or the response to the marker.
    pub fn frame(&self, source: Mac) -> Vec<u8> {
        let mut frame = [&SLOW_PROTOCOLS[..], &source.0, &ETHER_TYPE].concat();
        frame.extend(match self {
            Self::Lacp { actor, partner } => {
                let (actor, partner, reserved) = (actor.as_bytes(), partner.as_bytes(), &[0; 3]);
                [&[LACP, VERSION, 1, 20], actor, reserved, &[2, 20], partner, reserved, &[3, 16]]
                    .concat()
            }
            Self::Marker(request) => [&[MARKER, VERSION, 2, 16], &request[..]].concat(),
        });
        frame.resize(124, 0);
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lacpdu_is_read_back_unless_it_is_cut_short() {
        let actor = Participant { key: 7.into(), state: 0x3f, ..Participant::default() };
        let pdu = Pdu::Lacp { actor, partner: Participant { port: 9.into(), ..actor } };
        let frame = pdu.frame(Mac([2; 6]));
        assert!(Pdu::is_meant(&frame));
        for length in 0..=frame.len() {
            assert_eq!(Pdu::parse(&frame[..length]), (length >= 53).then_some(pdu), "{length}");
        }
    }
}
