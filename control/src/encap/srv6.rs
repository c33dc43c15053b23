//! What a frame is sent with to reach a service on another PE. Elections and path selection only
//! pass labels around: this file alone knows how an SRv6 SID is laid out.

use std::net::Ipv6Addr;

use sidestep_dataplane::tables::ServiceKind;

use crate::config::Node;

/// Of a function, and of an argument, in our own SIDs.
const OWN_BITS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Label {
    /// Whole, with any transposed bits put back.
    pub sid: Ipv6Addr,
    pub behavior: Behavior,
    pub structure: Structure,
}

/// A Reroute SID has the behaviour that it is a variant of, as does a uSID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Behavior {
    Dx2,
    Dt2u,
    Dt2m,
    /// Usable, since it takes no argument (RFC 9252 §3.2.1).
    Unknown,
}

/// The bits in each part of a SID (RFC 9252 §3.2.1). All zero if the route does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    /// In the lowest `structure.argument` bits, of which there is at least one.
    pub value: u128,
    pub structure: Structure,
}

impl Argument {
    pub fn own(node: &Node, value: u16) -> Self {
        let structure = Label::own(node, Behavior::Dt2m, 0).taking_argument().structure;
        Self { value: value.into(), structure }
    }
}

impl Label {
    pub fn own(node: &Node, behavior: Behavior, function: u16) -> Self {
        let (block, length) = (node.block_length, node.locator.length());
        let structure = Structure { block, node: length - block, function: OWN_BITS, argument: 0 };
        Self { sid: node.locator.sid(function, 0), behavior, structure }
    }

    /// One of our own, with room for an argument.
    pub fn taking_argument(self) -> Self {
        Self { structure: Structure { argument: OWN_BITS, ..self.structure }, ..self }
    }

    /// The Reroute SID that goes with one of our own service SIDs.
    pub fn reroute(self, arg_fr2: u16) -> Self {
        let shift = 128 - self.structure.argument_offset() - u32::from(OWN_BITS);
        let sid = (self.sid.to_bits() | u128::from(arg_fr2) << shift).into();
        Self { sid, ..self.taking_argument() }
    }

    /// Any SID suits a bridge. Some routers give unicast and flooding one SID, and some mark every
    /// Layer 2 SID as End.DX2. What a SID does is its owner's affair, as a frame is sent the same way.
    pub fn suits(self, service: ServiceKind) -> bool {
        match self.behavior {
            Behavior::Dt2u | Behavior::Dt2m => service == ServiceKind::Bridge,
            Behavior::Dx2 | Behavior::Unknown => true,
        }
    }

    /// The flood SID for frames from a segment that this PE shares. `None` if the two routes
    /// disagree on the argument's length, which forbids sending (RFC 9819 §3.3).
    pub fn filtering(self, argument: Option<Argument>) -> Option<Ipv6Addr> {
        let length = self.structure.argument;
        let Some(argument) = argument.filter(|_| length != 0) else { return Some(self.sid) };
        let shift = 128u32.checked_sub(self.structure.argument_offset() + u32::from(length))?;
        (argument.structure.argument == length)
            .then(|| (self.sid.to_bits() | argument.value << shift).into())
    }
}
