//! SRv6 service SIDs: their structure, their argument, and transposition (RFC 9252, RFC 9819).

use std::net::{IpAddr, Ipv6Addr};

use sidestep_dataplane::tables::{Locator, ServiceKind};

use super::Encap;

/// The length of the function, and of the argument, in our own SIDs.
const OWN_BITS: u8 = 16;
const LABEL_FIELD_BITS: u32 = 24;

/// A SID as a route advertises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    /// The whole SID, with any transposed bits put back.
    pub sid: Ipv6Addr,
    pub behavior: Behavior,
    pub structure: Structure,
}

/// A Reroute SID or a uSID counts as the behaviour that it is a variant of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Behavior {
    Dx2,
    Dt2u,
    Dt2m,
    /// End.DX4 and End.DX6 count as these two, since they are sent to in the same way.
    Dt4,
    Dt6,
    Dt46,
    /// Such a SID may be used as long as it has no argument (RFC 9252 §3.2.1).
    Unknown,
}

impl Behavior {
    pub fn name(self) -> &'static str {
        match self {
            Self::Dx2 => "End.DX2",
            Self::Dt2u => "End.DT2U",
            Self::Dt2m => "End.DT2M",
            Self::Dt4 => "End.DT4",
            Self::Dt6 => "End.DT6",
            Self::Dt46 => "End.DT46",
            Self::Unknown => "unknown",
        }
    }
}

/// The bits in each part of a SID (RFC 9252 §3.2.1). All zero if the route does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Structure {
    pub block: u8,
    pub node: u8,
    pub function: u8,
    pub argument: u8,
}

impl Structure {
    pub fn argument_offset(self) -> u32 {
        u32::from(self.block) + u32::from(self.node) + u32::from(self.function)
    }
}

/// A SID's argument by itself, as an A-D per ES route carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Argument {
    /// The argument, in the lowest `structure.argument` bits.
    pub value: u128,
    pub structure: Structure,
}

impl Argument {
    /// Returns the SID that an A-D per ES route carries: all zeros but for the argument.
    pub fn to_sid(self) -> Ipv6Addr {
        Field::argument(self.structure).place(self.value).into()
    }
}

/// The part of a SID that a route carries in its label field instead (RFC 9252 §4).
#[derive(Clone, Copy)]
pub(crate) struct Transposition {
    pub offset: u8,
    pub length: u8,
    /// The route's 24-bit label field, whose top `length` bits are meant.
    pub label_field: u32,
    /// An A-D per ES route transposes bits of the argument, and other routes bits of the function.
    pub is_of_argument: bool,
}

/// Makes the SIDs that this PE advertises.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OwnSids {
    pub locator: Locator,
    pub block_length: u8,
}

impl OwnSids {
    pub fn service(self, behavior: Behavior, function: u16) -> Label {
        self.label(behavior, function, 0)
    }

    /// Returns the function bits of an address in the locator.
    pub fn function_of(self, address: Ipv6Addr) -> Option<u16> {
        self.locator.split(&address.octets()).map(|(function, _)| function)
    }

    /// Returns the label for a bridge's flooded frames, which has room for Arg.FE2.
    pub fn flood(self, function: u16) -> Label {
        self.label(Behavior::Dt2m, function, OWN_BITS)
    }

    /// Returns the Arg.FE2 by which peers mark the frames that they flood from a shared segment.
    pub fn split_horizon(self, value: u16) -> Argument {
        Argument { value: value.into(), structure: self.flood(0).structure }
    }

    fn label(self, behavior: Behavior, function: u16, argument: u8) -> Label {
        let (block, node) = (self.block_length, self.locator.length() - self.block_length);
        let structure = Structure { block, node, function: OWN_BITS, argument };
        Label { sid: self.locator.sid(function, 0), behavior, structure }
    }
}

impl Label {
    pub fn encap(self) -> Encap {
        Encap::srv6(self.sid)
    }

    /// Returns how to flood a frame to this label, with the PE's Arg.FE2 if the frame came from a
    /// segment that we share with it. Returns `None` if the PE's two routes disagree on the
    /// argument's length, which forbids sending (RFC 9819 §3.3).
    pub fn flood_encap(self, argument: Option<Argument>) -> Option<Encap> {
        let length = self.structure.argument;
        let Some(argument) = argument.filter(|_| length != 0) else { return Some(self.encap()) };
        let shift = 128u32.checked_sub(self.structure.argument_offset() + u32::from(length))?;
        (argument.structure.argument == length)
            .then(|| Encap::srv6((self.sid.to_bits() | argument.value << shift).into()))
    }

    /// Returns the Reroute SID that goes with one of our own service SIDs.
    pub fn reroute(self, arg_fr2: u16) -> Self {
        let structure = Structure { argument: OWN_BITS, ..self.structure };
        let sid = self.sid.to_bits() | Field::argument(structure).place(arg_fr2.into());
        Self { sid: sid.into(), structure, ..self }
    }

    /// Returns whether a service of this kind may send to the label. Any SID suits a bridge: some
    /// routers use one SID for unicast and flooding, and some mark every Layer 2 SID as End.DX2. The
    /// frame is sent the same way in each case.
    pub fn suits(self, service: ServiceKind) -> bool {
        match service {
            ServiceKind::Bridge => true,
            ServiceKind::Vpws => matches!(self.behavior, Behavior::Dx2 | Behavior::Unknown),
        }
    }

    /// Returns whether packets to this address may be sent to the label.
    pub fn takes_packets_to(self, address: IpAddr) -> bool {
        match self.behavior {
            Behavior::Dt4 => address.is_ipv4(),
            Behavior::Dt6 => address.is_ipv6(),
            Behavior::Dt46 | Behavior::Unknown => true,
            Behavior::Dx2 | Behavior::Dt2u | Behavior::Dt2m => false,
        }
    }

    pub fn is_marked_for_vpws(self) -> bool {
        self.behavior == Behavior::Dx2
    }

    /// Returns the Arg.FE2 in the SID of an A-D per ES route, if it has one.
    pub fn split_horizon_argument(self) -> Option<Argument> {
        let Self { sid, behavior, structure } = self;
        let value = Field::argument(structure).read(sid.to_bits());
        (behavior == Behavior::Dt2m && structure.argument != 0)
            .then_some(Argument { value, structure })
    }

    /// Returns the label with its argument bits set to zero.
    pub fn without_argument(self) -> Self {
        let sid = self.sid.to_bits() & !Field::argument(self.structure).mask();
        Self { sid: sid.into(), ..self }
    }

    /// Checks that this is a Reroute SID of `service` (fast-reroute draft §7.2.3).
    pub fn check_reroute_of(self, service: Self) -> Result<Self, &'static str> {
        let base = self.without_argument();
        if self.behavior != service.behavior {
            Err("it is a variant of another behaviour than the service SID's")
        } else if base.sid != service.sid {
            Err("it differs from the service SID in more than the argument")
        } else if base.sid == self.sid {
            Err("its argument is zero")
        } else {
            Ok(self)
        }
    }

    /// Checks a received SID's structure (RFC 9252 §3.2.1), and puts its transposed bits back.
    pub fn restore(self, transposition: Transposition) -> Result<Self, &'static str> {
        let Transposition { offset, length, label_field, is_of_argument } = transposition;
        let Structure { function, argument, .. } = self.structure;
        let transposed = Field { offset: offset.into(), length: length.into() };
        let transposable = if is_of_argument { argument } else { function };
        let end = Field::argument(self.structure).end();
        if end > u128::BITS {
            Err("the SID's structure is longer than 128 bits")
        } else if transposed.length > LABEL_FIELD_BITS.min(transposable.into()) {
            Err("the SID transposes more bits than it or a label field has")
        } else if transposed.end() > end || length == 0 && offset != 0 {
            Err("the SID's transposition offset is out of place")
        } else {
            let bits = label_field >> (LABEL_FIELD_BITS - transposed.length);
            let sid = self.sid.to_bits() & !transposed.mask() | transposed.place(bits.into());
            Ok(Self { sid: sid.into(), ..self })
        }
    }
}

/// A run of bits in a SID, counted from the left.
#[derive(Clone, Copy)]
struct Field {
    offset: u32,
    length: u32,
}

impl Field {
    fn argument(structure: Structure) -> Self {
        Self { offset: structure.argument_offset(), length: structure.argument.into() }
    }

    fn end(self) -> u32 {
        self.offset + self.length
    }

    fn mask(self) -> u128 {
        u128::MAX.unbounded_shr(self.offset) & !u128::MAX.unbounded_shr(self.end())
    }

    fn place(self, value: u128) -> u128 {
        value.unbounded_shl(u128::BITS.saturating_sub(self.end())) & self.mask()
    }

    fn read(self, sid: u128) -> u128 {
        (sid & self.mask()).unbounded_shr(u128::BITS.saturating_sub(self.end()))
    }
}
