//! EVPN NLRIs in their wire form. A route server reads only the fields that identify a route, and a
//! border also its labels.

pub(crate) const MAX_LENGTH: usize = 60;

/// An NLRI of types 1 to 5, including its type and length bytes, and padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Nlri([u8; MAX_LENGTH]);

/// What identifies a route: its type, the length of its key fields, its RD and those fields.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key([u8; 38]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an NLRI has an impossible length")]
pub(crate) struct Malformed;

impl Nlri {
    /// Skips the types whose key is unknown (RFC 7606 §5.4).
    pub fn read_all(mut bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let mut all = Vec::new();
        while let [kind, rest @ ..] = bytes {
            let length = usize::from(*rest.first().ok_or(Malformed)?);
            let (one, rest) = bytes.split_at_checked(2 + length).ok_or(Malformed)?;
            if (1..=5).contains(kind) {
                let nlri = Self(padded(&[one]));
                nlri.key_fields().ok_or(Malformed)?;
                all.push(nlri);
            }
            bytes = rest;
        }
        Ok(all)
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.get(..2 + usize::from(self.0[1])).unwrap_or_default()
    }

    /// See `route::Nlri::is_bulk`.
    pub fn is_bulk(&self) -> bool {
        matches!(self.0[0], 2 | 5)
    }

    /// Returns whether this is an A-D or an ES route. A long-lived stale one would keep a dead PE
    /// in its role as DF or primary.
    pub fn sets_roles(&self) -> bool {
        matches!(self.0[0], 1 | 4)
    }

    /// Returns whether this is an ES route or an A-D per ES route.
    pub fn is_of_segment(&self) -> bool {
        self.withdrawal_order() < 2
    }

    pub fn is_per_evi(&self) -> bool {
        self.0[0] == 1 && !self.is_of_segment()
    }

    /// Returns the route's label fields, which come last in every type that has any.
    pub fn label_fields(&mut self) -> &mut [[u8; 3]] {
        let count = match (self.0[0], self.0[1]) {
            (2, 36 | 40 | 52) => 2,
            (2 | 5, _) => 1,
            _ => usize::from(self.is_per_evi()),
        };
        let end = self.bytes().len();
        self.0.get_mut(end - 3 * count..end).unwrap_or_default().as_chunks_mut().0
    }

    /// The ES route goes first: the peer must be DF before the mass withdrawal turns remote PEs to
    /// it.
    pub fn withdrawal_order(&self) -> u8 {
        match self.bytes() {
            [4, ..] => 0,
            [1, .., 0xff, 0xff, 0xff, 0xff, _, _, _] => 1,
            _ => 2,
        }
    }

    pub fn key(&self) -> Key {
        let fields = self.key_fields().unwrap_or_default();
        Key(padded(&[&[self.0[0], fields.len() as u8], &self.0[2..10], fields]))
    }

    /// Returns the key fields after the RD (rfc7432bis §7, RFC 9136 §3.1), or `None` if the lengths
    /// disagree.
    fn key_fields(&self) -> Option<&[u8]> {
        let [kind, length, body @ ..] = &self.0;
        body.get(match (kind, length) {
            (1, 25) => 8..22,
            (2, 33 | 36) if (body[22], body[29]) == (48, 0) => 18..30,
            (2, 37 | 40) if (body[22], body[29]) == (48, 32) => 18..34,
            (2, 49 | 52) if (body[22], body[29]) == (48, 128) => 18..46,
            (3, 17 | 29) if body[12] == (length - 13) * 8 => 8..usize::from(*length),
            (4, 23 | 35) if body[18] == (length - 19) * 8 => 8..usize::from(*length),
            (5, 34) if body[22] <= 32 => 18..27,
            (5, 58) if body[22] <= 128 => 18..39,
            _ => return None,
        })
    }
}

/// Concatenates the parts as far as they fit, and pads them with zeros.
fn padded<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut array = [0; N];
    let mut room = &mut array[..];
    parts.iter().for_each(|part| _ = std::io::Write::write(&mut room, part));
    array
}
