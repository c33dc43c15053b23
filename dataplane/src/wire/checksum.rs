//! The Internet checksum (RFC 1071).

/// What the sum of a message is if its checksum is right.
pub(crate) const RIGHT: u16 = 0xffff;

/// Returns the ones' complement sum of the bytes, as 16-bit words in network order.
#[inline(always)]
pub(crate) fn sum(bytes: &[u8]) -> u16 {
    // The sum of swapped words is the swapped sum (§2), so the words are added as the CPU loads them.
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    let all = words.iter().map(|&word| u64::from(u32::from_le_bytes(word))).sum::<u64>();
    fold(all + last).swap_bytes()
}

/// Checks whole words that are not all zero. A ones' complement sum is a remainder, and a test for no
/// remainder takes only one multiplication.
#[inline(always)]
pub(crate) fn is_right<const N: usize>(bytes: &[u8; N]) -> bool {
    let words = bytes.as_chunks().0.iter().map(|&word| u64::from(u32::from_le_bytes(word)));
    words.sum::<u64>().is_multiple_of(RIGHT.into())
}

/// Adds the carries of a sum back in.
#[inline(always)]
pub(crate) fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// Returns the checksum field that makes a message right, from its sum with the `old` field.
pub(crate) fn corrected(sum: u16, old: u16) -> u16 {
    !fold(u64::from(sum) + u64::from(!old))
}

/// Writes the checksum of an ICMP or ICMPv6 message, from its sum with the old one.
pub(crate) fn correct_icmp(message: &mut [u8], sum: u16) {
    if let [_, _, high, low, ..] = message {
        [*high, *low] = corrected(sum, u16::from_be_bytes([*high, *low])).to_be_bytes();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_is_that_of_another_implementation_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in 1..200 {
            for bytes in [vec![0xff; length], Vec::from_iter((0..length).map(|_| random.u8(..)))] {
                let theirs = etherparse::checksum::Sum16BitWords::new().add_slice(&bytes);
                assert_eq!(!sum(&bytes), theirs.ones_complement().to_be(), "{bytes:?}");
            }
        }
    }
}
