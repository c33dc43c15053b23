//! The messages by which a ring protocol tells of a change in its topology.

use super::{Mac, ethernet, mpls};

const CFM: u16 = 0x8902;
const R_APS: u8 = 40;

/// Channel types of the associated channel of an LSP or a pseudowire.
const PSC: u8 = 0x24;
const PW_STATUS: u8 = 0x27;
const MAC_WITHDRAW: u8 = 0x28;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A BPDU with the TC flag, a TCN, a G.8032 flush event, or a pseudowire's MAC withdrawal.
    Changed,
    /// Says which of a node's two ways is out of use: a ring port in R-APS, a path in MPLS-TP, or a
    /// pseudowire in standby. It repeats for as long as the block lasts.
    Blocked { node: Mac, port: bool, flush: bool },
    /// R-APS(NR): the port that was last reported as blocked is about to be unblocked.
    Cleared,
}

impl Notice {
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        let (ether_type, payload) = ethernet::payload(frame)?;
        let header = ethernet::Header::of(frame).ok()?;
        match (header.destination.0, ether_type) {
            ([0x01, 0x80, 0xc2, 0, 0, 0 | 8], length @ ..=1500) => {
                let bpdu = payload.get(..length.into())?.strip_prefix(&[0x42, 0x42, 0x03])?;
                has_topology_change(bpdu).then_some(Self::Changed)
            }
            ([0x01, 0x19, 0xa7, 0, 0, _], CFM) => Self::of_r_aps(payload),
            (_, ethernet::MPLS) => {
                Self::of_channel(header.source, payload.get(mpls::stack_of(payload).len()..)?)
            }
            _ => None,
        }
    }

    /// Reads an R-APS message (ITU-T G.8032 §10.3).
    fn of_r_aps(pdu: &[u8]) -> Option<Self> {
        let &[_, R_APS, _, _, request, status, ref node @ ..] = pdu.first_chunk::<12>()? else {
            return None;
        };
        let (rpl_blocked, flush, port) =
            (status & 0x80 != 0, status & 0x40 == 0, status & 0x20 != 0);
        match request >> 4 {
            0b0000 if !rpl_blocked => Some(Self::Cleared),
            0b0000 | 0b0111 | 0b1011 | 0b1101 => {
                Some(Self::Blocked { node: Mac(*node), port, flush })
            }
            0b1110 if request & 0x0f == 0 => Some(Self::Changed),
            _ => None,
        }
    }

    /// Reads what follows a label stack, if it is a message of the associated channel (RFC 5586).
    fn of_channel(node: Mac, message: &[u8]) -> Option<Self> {
        const ACKNOWLEDGES: u8 = 0x80;
        const STANDBY: u8 = 0x20;
        let &[0x10, _, 0, channel, ref body @ ..] = message else { return None };
        let blocked = |port| Some(Self::Blocked { node, port, flush: true });
        match (channel, body) {
            // The Path field is 1 while the protection path carries the traffic (RFC 6378 §4.2).
            (PSC, &[_, _, _, path @ (0 | 1), ..]) => blocked(path == 1),
            (_, &[_, _, _, flags, ..]) if flags & ACKNOWLEDGES != 0 => None,
            // The PW Status TLV (RFC 6478 §5.2) has the standby bit of RFC 6870.
            (PW_STATUS, &[_, _, _, _, 0x09, 0x6a, 0, 4, _, _, _, status, ..]) => {
                blocked(status & STANDBY != 0)
            }
            // RFC 7769 §3. The whole port is flushed, whichever MACs the message lists.
            (MAC_WITHDRAW, [_, _, _, _, ..]) => Some(Self::Changed),
            _ => None,
        }
    }
}

/// IEEE 802.1Q §14. Each instance of an MSTP BPDU has flags of its own.
fn has_topology_change(bpdu: &[u8]) -> bool {
    const TC: u8 = 0x01;
    const FIRST_MSTI: usize = 102;
    let mut instances = bpdu.get(FIRST_MSTI..).unwrap_or_default().iter().step_by(16);
    match *bpdu {
        [0, 0, _, 0x80, ..] => true,
        [0, 0, version, 0x00 | 0x02, flags, ..] => {
            flags & TC != 0 || version >= 3 && instances.any(|flags| flags & TC != 0)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bpdu(version: u8, kind: u8, flags: u8, instances: &[u8]) -> Option<Notice> {
        let mut body = vec![0x42, 0x42, 3, 0, 0, version, kind, flags];
        body.resize(if version == 3 { 105 } else { 38 }, 0);
        body.extend(instances.iter().flat_map(|&flags| [flags].into_iter().chain([0xff; 15])));
        let head = [1, 0x80, 0xc2, 0, 0, 0, 2, 0, 0, 0, 0, 1, 0, body.len() as u8];
        Notice::of(&[&head, &body[..], &[0xff; 9]].concat())
    }

    #[test]
    fn a_bpdu_counts_only_with_a_topology_change() {
        let changed = Some(Notice::Changed);
        assert_eq!(
            [bpdu(0, 0x80, 0, &[]), bpdu(0, 0, 1, &[]), bpdu(2, 2, 0x3d, &[])],
            [changed; 3]
        );
        assert_eq!([bpdu(3, 2, 1, &[0]), bpdu(3, 2, 0x7c, &[0x7c, 0x7d])], [changed; 2]);
        assert_eq!(
            [bpdu(0, 0, 0x80, &[]), bpdu(2, 2, 0x3c, &[]), bpdu(3, 2, 0, &[0x7c])],
            [None; 3]
        );
    }

    #[test]
    fn an_r_aps_message_names_its_block() {
        let node = Mac([2, 0, 0, 0, 0, 7]);
        let r_aps = |request, status| {
            let head = [0x81, 0, 0, 9, 0x89, 0x02, 0xe1, 40, 0, 32, request, status];
            Notice::of(&[&[1, 0x19, 0xa7, 0, 0, 1], &node.0, &head[..], &node.0, &[0; 25]].concat())
        };
        assert_eq!(r_aps(0xb0, 0x20), Some(Notice::Blocked { node, port: true, flush: true }));
        assert_eq!(r_aps(0x00, 0xc0), Some(Notice::Blocked { node, port: false, flush: false }));
        assert_eq!(
            (r_aps(0x00, 0), r_aps(0xe0, 0)),
            (Some(Notice::Cleared), Some(Notice::Changed))
        );
        assert_eq!(r_aps(0x30, 0), None);
    }

    #[test]
    fn mpls_tp_and_pseudowires_tell_of_a_switch_on_their_channel() {
        let node = Mac([2, 0, 0, 0, 0, 7]);
        // A label, and the GAL at the bottom of the stack.
        let head = [0x88, 0x47, 0, 0x06, 0x40, 0xff, 0, 0, 0xd1, 0x01];
        let notice = |body: &[u8]| {
            Notice::of(&[&[1, 0, 0x5e, 0x90, 0, 0], &node.0, &head[..], body].concat())
        };
        let blocked = |port| Some(Notice::Blocked { node, port, flush: true });

        let psc =
            |request, path| notice(&[0x10, 0, 0, 0x24, request, 0x80, path, path, 0, 0, 0, 0]);
        assert_eq!(
            [psc(0x42, 0), psc(0x6a, 1), psc(0x6a, 2)],
            [blocked(false), blocked(true), None]
        );

        let status = |flags, code| {
            notice(&[0x10, 0, 0, 0x27, 0, 30, 8, flags, 9, 0x6a, 0, 4, 0, 0, 0, code])
        };
        assert_eq!(
            [status(0, 0), status(0, 0x20), status(0x80, 0x20)],
            [blocked(false), blocked(true), None]
        );

        let withdrawal =
            |flags| notice(&[0x10, 0, 0, 0x28, 0, 0, 8, flags, 0, 1, 0, 4, 0, 0, 0, 1]);
        assert_eq!([withdrawal(0), withdrawal(0x80)], [Some(Notice::Changed), None]);

        // BFD on the channel, a frame after its control word, and a message that is cut off.
        let others: [&[u8]; 3] = [
            &[0x10, 0, 0, 0x22, 0x20, 0xc0, 3, 24],
            &[0, 0, 0, 0x28, 0, 0, 0, 0],
            &[0x10, 0, 0, 0x28],
        ];
        assert_eq!(others.map(notice), [None; 3]);
    }
}
