//! The layout of our own SIDs: locator, 16 bits of function, 16 of argument, then zeros.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Locator {
    prefix: Prefix,
    bytes: u8,
    /// The bits after the argument.
    tail: u128,
}

impl Locator {
    /// Stands in on a node without SRv6. It wants a bit that it has masked out, so holds no address.
    pub(super) const NONE: Self = Self { prefix: Prefix { bits: 1, mask: 0 }, bytes: 2, tail: 0 };

    /// `None` unless the prefix is whole bytes and leaves room for function and argument.
    pub fn new(prefix: Ipv6Net) -> Option<Self> {
        let length = prefix.prefix_len();
        (length.is_multiple_of(8) && (16..=96).contains(&length)).then(|| Self {
            prefix: prefix.into(),
            bytes: length / 8,
            tail: (1 << (96 - length)) - 1,
        })
    }

    pub fn length(self) -> u8 {
        self.bytes * 8
    }

    pub fn sid(self, function: u16, argument: u16) -> Ipv6Addr {
        let tail = u128::from(function) << 16 | u128::from(argument);
        (self.prefix.bits | tail << (96 - self.length())).into()
    }

    pub fn contains(&self, address: &[u8; 16]) -> bool {
        self.prefix.contains(address)
    }

    /// The function and argument of an address in the locator.
    pub fn split(&self, address: &[u8; 16]) -> Option<(u16, u16)> {
        self.prefix.contains(address).then(|| self.function_and_argument(address))
    }

    #[inline(always)]
    pub(crate) fn function_and_argument(&self, address: &[u8]) -> (u16, u16) {
        // The mask changes nothing, but spares a bounds check where more follows the address.
        let bytes = address.get(usize::from(self.bytes & 0xf)..).and_then(<[u8]>::first_chunk);
        let word = bytes.map_or(0, |&bytes| u32::from_be_bytes(bytes));
        ((word >> 16) as u16, word as u16)
    }

    /// What all well-formed SIDs share: the locator, and the zeros at the end.
    pub(super) fn sids(&self) -> Prefix {
        Prefix { mask: self.prefix.mask | self.tail, ..self.prefix }
    }

    /// Whether the bits after the argument are zero, as a SID's are (RFC 8986 §3.1).
    #[inline(always)]
    pub(crate) fn ends_in_zeros(&self, address: &[u8; 16]) -> bool {
        u128::from_be_bytes(*address) & self.tail == 0
    }
}

/// A prefix with its mask worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    bits: u128,
    mask: u128,
}

impl From<Ipv6Net> for Prefix {
    fn from(prefix: Ipv6Net) -> Self {
        Self { bits: prefix.network().into(), mask: prefix.netmask().into() }
    }
}

impl Prefix {
    pub(super) fn bits(self) -> Ipv6Addr {
        self.bits.into()
    }

    pub(super) fn mask(self) -> Ipv6Addr {
        self.mask.into()
    }

    #[inline(always)]
    pub(crate) fn contains(&self, address: &[u8; 16]) -> bool {
        u128::from_be_bytes(*address) & self.mask == self.bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sid_splits_into_what_it_was_made_of_at_any_locator_length() {
        for (prefix, sid) in [
            ("2001:db8:1::/48", "2001:db8:1:e001:aaaa::"),
            ("2001:db8:100::/40", "2001:db8:1e0:1aa:aa00::"),
            ("2001:db8:0:1::/64", "2001:db8:0:1:e001:aaaa::"),
            ("2001:db8::1:0:0/96", "2001:db8::1:e001:aaaa"),
        ] {
            let locator = Locator::new(prefix.parse().unwrap()).unwrap();
            let sid: Ipv6Addr = sid.parse().unwrap();
            assert_eq!(locator.sid(0xe001, 0xaaaa), sid);
            assert_eq!(locator.split(&sid.octets()), Some((0xe001, 0xaaaa)));
            assert_eq!(locator.split(&Ipv6Addr::LOCALHOST.octets()), None);
        }
    }
}
