//! Parsing the config's values: numbers, keywords, addresses and EVPN's identifiers.

use std::{
    marker::PhantomData,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Deserializer, de, de::IntoDeserializer};
use sidestep_dataplane::{links::lacp::Rate, wire::Mac, worker::Poll};

use super::{
    Mode, Role,
    route_client::{Address, Kind},
};
use crate::bgp::route::{Algorithm, Esi, Rd, RouteTarget};

/// A value that is written as a string.
pub(super) trait FromText: Sized {
    /// Completes "expected ...".
    const EXPECTED: &str;

    fn from_text(text: &str) -> Option<Self>;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Text<T>(pub T);

impl<'de, T: FromText> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);

        impl<T: FromText> de::Visitor<'_> for Visitor<T> {
            type Value = T;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str(T::EXPECTED)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
                T::from_text(text.trim())
                    .ok_or_else(|| E::custom(format!("{text:?} is not {}", T::EXPECTED)))
            }
        }
        deserializer.deserialize_str(Visitor(PhantomData)).map(Self)
    }
}

/// An integer from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Number<T, const MIN: i64, const MAX: i64>(pub T);

impl<'de, T: TryFrom<i64>, const MIN: i64, const MAX: i64> Deserialize<'de>
    for Number<T, MIN, MAX>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(deserializer)?;
        let number = match &written {
            toml::Value::String(text) => match text.trim().to_ascii_lowercase().split_once("0x") {
                Some(("", digits)) => i64::from_str_radix(digits, 16).ok(),
                _ => text.trim().parse().ok(),
            },
            other => other.as_integer(),
        };
        number
            .filter(|number| (MIN..=MAX).contains(number))
            .and_then(|number| number.try_into().ok())
            .map(Self)
            .ok_or_else(|| {
                de::Error::custom(format!("{written} is not a whole number from {MIN} to {MAX}"))
            })
    }
}

/// Reads one of a few words, in any letter case and with `_` for `-`.
macro_rules! keywords {
    ($type:ty { $first:literal => $first_value:expr $(, $word:literal => $value:expr)* $(,)? }) => {
        impl $crate::config::values::FromText for $type {
            const EXPECTED: &str = concat!("one of \"", $first, "\"" $(, ", \"", $word, "\"")*);

            fn from_text(text: &str) -> Option<Self> {
                let text = text.replace('_', "-");
                let words = [($first, $first_value) $(, ($word, $value))*];
                words.into_iter().find_map(|(word, value)| word.eq_ignore_ascii_case(&text).then_some(value))
            }
        }
    };
}
pub(super) use keywords;

keywords!(Role { "core" => Role::Core, "access" => Role::Access });
keywords!(Poll { "busy" => Poll::Busy, "adaptive" => Poll::Adaptive });
keywords!(Rate { "fast" => Rate::Fast, "slow" => Rate::Slow });
keywords!(Kind { "gobgp" => Kind::GoBgp, "sidestep" => Kind::Sidestep });
keywords!(Mode {
    "all-active" => Mode::AllActive,
    "single-active" => Mode::SingleActive,
    "port-active" => Mode::PortActive,
    "single-flow-active" => Mode::SingleFlowActive,
    "two-esi" => Mode::TwoEsi,
});
keywords!(Algorithm {
    "modulo" => Algorithm::Modulo,
    "hrw" => Algorithm::Hrw,
    "highest-preference" => Algorithm::HighestPreference,
    "lowest-preference" => Algorithm::LowestPreference,
});

impl FromText for Ipv4Addr {
    const EXPECTED: &str = "an IPv4 address, such as \"192.0.2.1\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok().filter(|address: &Self| !address.is_unspecified())
    }
}

impl FromText for IpAddr {
    const EXPECTED: &str = "a unicast IP address, such as \"192.0.2.1\" or \"2001:db8::1\"";

    fn from_text(text: &str) -> Option<Self> {
        let address = text.parse::<Self>().ok()?.to_canonical();
        (!address.is_multicast() && !address.is_unspecified()).then_some(address)
    }
}

impl FromText for SocketAddr {
    const EXPECTED: &str = "an IP address and a port, such as \"192.0.2.1:179\" or \"[::]:179\"";

    fn from_text(text: &str) -> Option<Self> {
        let address = text.replace("localhost:", "127.0.0.1:").parse().ok();
        address.filter(|address: &Self| address.port() != 0)
    }
}

impl FromText for Address {
    const EXPECTED: &str =
        "an IP address and a port, such as \"127.0.0.1:50051\", or \"unix:PATH\"";

    fn from_text(text: &str) -> Option<Self> {
        match text.strip_prefix("unix:") {
            Some("") => None,
            Some(path) => Some(Self::Unix(path.strip_prefix("//").unwrap_or(path).into())),
            None => SocketAddr::from_text(text).map(Self::Tcp),
        }
    }
}

impl FromText for Esi {
    const EXPECTED: &str =
        "an ESI: ten bytes, not all zero, of which the first is a type from 00 to 05";

    fn from_text(text: &str) -> Option<Self> {
        hex_bytes(text).map(Self).filter(|esi| !esi.is_reserved() && esi.0[0] <= 5)
    }
}

impl FromText for Rd {
    const EXPECTED: &str = "a route distinguisher, such as \"192.0.2.1:100\" or \"65000:100\"";

    fn from_text(text: &str) -> Option<Self> {
        administered(text).map(|(kind, [a, b, c, d, e, f])| Self([0, kind, a, b, c, d, e, f]))
    }
}

impl FromText for RouteTarget {
    const EXPECTED: &str = "a route target, such as \"65000:100\"";

    fn from_text(text: &str) -> Option<Self> {
        let (kind, [a, b, c, d, e, f]) = administered(text.trim_start_matches("target:"))?;
        Some(Self([kind, 2, a, b, c, d, e, f]))
    }
}

/// Parses an RD or a route target, and returns its type and value (RFC 4364 §4.2).
fn administered(text: &str) -> Option<(u8, [u8; 6])> {
    let (administrator, number) = text.split_once(':')?;
    let number: u32 = number.parse().ok()?;
    let (kind, administrator) = match administrator.parse::<u32>() {
        Ok(asn @ ..=0xffff) => (0, asn),
        Ok(asn) => (2, asn),
        Err(_) => (1, administrator.parse::<Ipv4Addr>().ok()?.into()),
    };
    let number_bits = if kind == 0 { 32 } else { 16 };
    let [_, _, value @ ..] =
        (u64::from(administrator) << number_bits | u64::from(number)).to_be_bytes();
    (u64::from(number) >> number_bits == 0).then_some((kind, value))
}

impl FromText for Ipv6Addr {
    const EXPECTED: &str = "a unicast IPv6 address, such as \"2001:db8::1\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse()
            .ok()
            .filter(|address: &Self| !address.is_multicast() && !address.is_unspecified())
    }
}

impl FromText for Ipv6Net {
    const EXPECTED: &str = "an IPv6 address and a prefix length, such as \"2001:db8::/32\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl FromText for IpNet {
    const EXPECTED: &str =
        "an address and a prefix length, such as \"192.0.2.0/24\" or \"2001:db8::/32\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok().filter(|prefix: &Self| prefix.addr() == prefix.addr().to_canonical())
    }
}

impl FromText for Mac {
    const EXPECTED: &str = "a unicast MAC address, such as \"02:00:00:00:00:01\"";

    fn from_text(text: &str) -> Option<Self> {
        hex_bytes(text).map(Self).filter(|mac| mac.is_station())
    }
}

/// Bytes in hex: in pairs between colons or dashes, in Cisco's fours between dots, or bare.
fn hex_bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let groups: Vec<&str> = text.split([':', '-', '.']).collect();
    let width = 2 * N / groups.len();
    let is_group =
        |group: &&str| group.len() == width && group.bytes().all(|digit| digit.is_ascii_hexdigit());
    if !width.is_multiple_of(2) || width * groups.len() != 2 * N || !groups.iter().all(is_group) {
        return None;
    }
    u128::from_str_radix(&groups.concat(), 16).ok()?.to_be_bytes().last_chunk().copied()
}

/// A value, or an array of such values.
#[derive(Clone)]
pub(super) struct OneOrMore<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Visitor<T> {
            type Value = Vec<T>;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("one value, or a list")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
                Ok(vec![T::deserialize(de::value::MapAccessDeserializer::new(table))?])
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, tables: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(tables))
            }
        }

        deserializer.deserialize_any(Visitor(PhantomData)).map(Self)
    }
}
