//! Neighbour solicitations and advertisements (RFC 4861).

use std::net::Ipv6Addr;

use super::{
    Mac, icmpv6,
    ipv6::{ICMPV6, Outer},
};

pub(crate) const SOLICITATION: u8 = 135;
pub(crate) const ADVERTISEMENT: u8 = 136;

const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
/// A packet that still has this hop limit has crossed no router.
const HOP_LIMIT: u8 = 255;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

pub(crate) struct Message {
    pub target: Ipv6Addr,
    /// The link-layer address option: the sender's in a solicitation, and the target's in an
    /// advertisement.
    pub mac: Option<Mac>,
    pub has_other_options: bool,
    pub router: bool,
    pub overrides: bool,
}

impl Message {
    /// Makes the validity checks of RFC 4861 §7.1, except for the checksum.
    pub fn parse(outer: &Outer, message: &[u8]) -> Option<Self> {
        let (&[kind, code, _, _, flags, _, _, _], rest) = message.split_first_chunk()?;
        let (&target, mut options) = rest.split_first_chunk::<16>()?;
        let target = Ipv6Addr::from(target);
        let wanted = if kind == SOLICITATION { SOURCE_MAC } else { TARGET_MAC };
        let (mut mac, mut has_other_options) = (None, false);
        while let [option, units, ..] = *options {
            let (this, rest) = options.split_at_checked(8 * usize::from(units))?;
            match *this {
                [] => return None,
                [_, _, a, b, c, d, e, f] if option == wanted => mac = Some(Mac([a, b, c, d, e, f])),
                _ => has_other_options = true,
            }
            options = rest;
        }
        let addressed_well = match kind {
            SOLICITATION if outer.source().is_unspecified() => {
                mac.is_none() && outer.destination() == solicited_node(target)
            }
            SOLICITATION => true,
            _ => !outer.destination().is_multicast() || flags & SOLICITED == 0,
        };
        let is_valid = outer.hop_limit == HOP_LIMIT
            && code == 0
            && options.is_empty()
            && !target.is_multicast()
            && mac.is_none_or(Mac::is_station);
        let (router, overrides) = (flags & ROUTER != 0, flags & OVERRIDE != 0);
        (is_valid && addressed_well).then_some(Self {
            target,
            mac,
            has_other_options,
            router,
            overrides,
        })
    }
}

/// Asks who has `target`.
pub fn solicitation(from: (Mac, Ipv6Addr), target: Ipv6Addr) -> impl AsRef<[u8]> {
    let to = multicast(solicited_node(target));
    frame(from, to, [SOLICITATION, 0, SOURCE_MAC], target)
}

/// Returns an advertisement of the address in `from`. A host that has no address yet is answered by
/// multicast (§7.2.4).
pub(crate) fn advertisement(
    from: (Mac, Ipv6Addr),
    asker: (Mac, Ipv6Addr),
    router: bool,
) -> icmpv6::Frame {
    let (to, solicited) =
        if asker.1.is_unspecified() { (multicast(ALL_NODES), 0) } else { (asker, SOLICITED) };
    let router = if router { ROUTER } else { 0 };
    frame(from, to, [ADVERTISEMENT, router | solicited | OVERRIDE, TARGET_MAC], from.1)
}

fn frame(
    from: (Mac, Ipv6Addr),
    to: (Mac, Ipv6Addr),
    [kind, flags, option]: [u8; 3],
    target: Ipv6Addr,
) -> icmpv6::Frame {
    let outer = Outer { hop_limit: HOP_LIMIT, ..Outer::new(from, to, ICMPV6) };
    let head = [kind, 0, 0, 0, flags, 0, 0, 0];
    icmpv6::frame(outer, &[&head, &target.octets(), &[option, 1], &from.0.0])
}

pub(crate) fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let [.., high, low] = address.segments();
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low)
}

pub(crate) fn is_all_nodes(address: Ipv6Addr) -> bool {
    address == ALL_NODES
}

/// Returns the MAC and the address of a multicast group (RFC 2464 §7).
fn multicast(group: Ipv6Addr) -> (Mac, Ipv6Addr) {
    let [.., a, b, c, d] = group.octets();
    (Mac([0x33, 0x33, a, b, c, d]), group)
}

/// Derives a link-local address from a MAC (RFC 2464 §4 and §5).
pub fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}
