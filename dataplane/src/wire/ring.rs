//! The messages by which a ring protocol tells of a change in its topology.

use super::{Mac, ethernet};

const CFM: u16 = 0x8902;
const R_APS: u8 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A BPDU with the TC flag, a TCN, or a G.8032 flush event.
    Changed,
    /// An R-APS message that names a blocked port. It repeats for as long as the block lasts.
    Blocked { node: Mac, port: bool, flush: bool },
    /// R-APS(NR): the port that was last reported as blocked is about to be unblocked.
    Cleared,
}

impl Notice {
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        let (ether_type, payload) = ethernet::payload(frame)?;
        match (ethernet::Header::of(frame).ok()?.destination.0, ether_type) {
            ([0x01, 0x80, 0xc2, 0, 0, 0 | 8], length @ ..=1500) => {
                let bpdu = payload.get(..length.into())?.strip_prefix(&[0x42, 0x42, 0x03])?;
                has_topology_change(bpdu).then_some(Self::Changed)
            }
            ([0x01, 0x19, 0xa7, 0, 0, _], CFM) => Self::of_r_aps(payload),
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
}
