//! What the tables hold.

use std::{net::Ipv6Addr, sync::Arc};

use smallvec::SmallVec;

use super::{Choices, Locator, Tunnel, Usual, sid::Prefix};
use crate::wire::{
    Mac,
    ethernet::{self, Tagging},
    labelled,
};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($int:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $int);

        impl From<$name> for usize {
            #[inline(always)]
            fn from(id: $name) -> Self {
                id.0 as Self
            }
        }
    )*};
}

ids! {
    PortId(u8);
    /// A bridge, a VPWS or a VRF. Below `u16::MAX`.
    ServiceId(u16);
    CircuitId(u16);
    /// Below 2^24.
    DestinationId(u32);
    RouteId(u16);
    /// The paths that prefixes of one VRF share. Below `u16::MAX`.
    PathsId(u16);
}

#[derive(Clone)]
pub(crate) struct Node {
    pub addresses: labelled::Addresses,
    /// The node or one of its ports has an IPv4 address. Without one, IPv4 is left to the kernel.
    pub runs_ipv4: bool,
    pub locator: Locator,
    /// Who may send to our SIDs (RFC 8754 §5.1).
    pub sid_sources: SmallVec<[Prefix; 2]>,
    pub runs_bfd: bool,
    /// It forwards IP between its core ports.
    pub is_router: bool,
    /// The leading bits of the locator that all nodes share.
    pub block_length: u8,
    /// How many low bits of SRv6's source address carry the flow's hash.
    pub entropy_bits: u8,
}

impl Node {
    /// Returns whether this is one of the node's own addresses, as opposed to a port's.
    pub fn has_address(&self, address: Ipv6Addr) -> bool {
        let own = [self.addresses.ipv4.to_ipv6_mapped(), self.addresses.ipv6];
        own.contains(&address) && !address.to_canonical().is_unspecified()
    }

    #[inline(always)]
    pub fn trusts(&self, source: &[u8; 16]) -> bool {
        self.sid_sources.iter().any(|prefix| prefix.contains(source))
    }
}

#[derive(Clone)]
pub(crate) enum Port {
    Core(CorePort, Box<Usual>),
    Access(AccessPort),
}

#[derive(Clone, Copy, Debug)]
pub struct CorePort {
    pub mac: Mac,
    pub address: Option<Ipv6Addr>,
    pub mtu: u16,
}

impl CorePort {
    pub fn link_local(&self) -> Ipv6Addr {
        crate::wire::nd::link_local(self.mac)
    }
}

#[derive(Clone)]
pub(crate) struct AccessPort {
    pub mac: Mac,
    /// Its ring protocol's messages are to be reported.
    pub is_on_ring: bool,
    pub has_bridges: bool,
    pub has_gateways: bool,
    /// The circuit of each VLAN ID. Zero stands for frames that have no tag, or one that only
    /// carries a priority (IEEE 802.1Q §9.6).
    by_vlan: Arc<[Option<CircuitId>; 4096]>,
    /// The circuit that takes what no other does. It fills the gaps of `by_vlan`.
    other: Option<CircuitId>,
}

impl AccessPort {
    pub fn new(mac: Mac, is_on_ring: bool) -> Self {
        Self {
            mac,
            is_on_ring,
            has_bridges: false,
            has_gateways: false,
            by_vlan: Arc::new([None; _]),
            other: None,
        }
    }

    pub fn attach(&mut self, id: CircuitId, tagging: Tagging) {
        let by_vlan = Arc::make_mut(&mut self.by_vlan);
        let vlan = match tagging {
            Tagging::Vlan { id: vlan, .. } => vlan,
            Tagging::Untagged => 0,
            Tagging::Bundle => return,
            Tagging::Transparent => {
                let before = self.other.replace(id);
                return by_vlan
                    .iter_mut()
                    .filter(|gap| **gap == before)
                    .for_each(|gap| *gap = Some(id));
            }
        };
        by_vlan.get_mut(usize::from(vlan)).into_iter().for_each(|slot| *slot = Some(id));
    }

    #[inline(always)]
    pub fn circuit_for(&self, frame: &[u8]) -> Option<CircuitId> {
        *self.by_vlan.get(usize::from(ethernet::outer_vlan(frame).unwrap_or(0)))?
    }
}

/// The behaviour that a SID's function stands for.
#[derive(Clone, Copy, Debug)]
pub enum Function {
    Dt2uReroute(ServiceId),
    Dt2m(ServiceId),
    Dx2Reroute(CircuitId),
}

#[derive(Clone, Default)]
pub(crate) struct Bridge {
    /// By ascending Arg.FR2. Circuits without one have zero, and come first.
    pub circuits: SmallVec<[(u16, CircuitId); 4]>,
    /// The ARP proxy answers duplicate address detection too.
    pub answers_dad: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServiceKind {
    Bridge,
    Vpws,
}

/// The properties of a circuit that come from the config.
#[derive(Clone, Copy, Debug)]
pub struct Attachment {
    pub port: PortId,
    pub vlan: Option<u16>,
    pub mtu: u16,
    pub service: ServiceId,
    pub kind: ServiceKind,
    /// Arg.FR2, or zero.
    pub reroute_argument: u16,
    /// Arg.FE2, or zero.
    pub split_horizon_argument: u16,
    pub proxy_arp: bool,
    /// Where its frames enter the core: a bridge floods to every path, a VPWS picks one.
    pub remote: DestinationId,
}

/// What the election, or the operator, lets through a circuit whose link is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// An all-active non-DF: it delivers no flooded frame.
    FloodBlocked,
    /// A single-active non-DF: only rerouted frames pass.
    Blocked,
    /// Blocked while the DF changes: unicast that still comes here is rerouted.
    Diverted,
    /// Unicast is rerouted, while the customer may still send here.
    Draining,
    /// The operator has shut the circuit down, and it counts as down.
    Shut,
}

impl Gate {
    /// Whether the customer's frames are let in.
    #[inline(always)]
    pub fn forwards(self) -> bool {
        matches!(self, Self::Open | Self::FloodBlocked | Self::Draining)
    }
}

/// Aligned, so that none straddles two cache lines.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct Circuit {
    pub id: CircuitId,
    pub attachment: Attachment,
    pub tagging: Tagging,
    pub gate: Gate,
    pub duty: Duty,
}

const _: () = assert!(size_of::<Circuit>() == 32);

/// What a circuit's frames need beyond what its kind of service does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duty {
    None,
    /// On a VPWS: their source MACs are reported, in both directions.
    ReportsSenders,
    /// On a bridge: it is an I-component, and they cross the core in backbone frames.
    Pbb,
}

impl Circuit {
    /// Returns the length of a frame's tag, if that is the circuit's own or only carries a priority.
    /// What is under any other tag belongs to another network.
    #[inline(always)]
    pub fn own_tag_length(&self, frame: &[u8]) -> usize {
        let vlan = ethernet::outer_vlan(frame);
        let is_own = vlan.is_some() && (vlan == self.attachment.vlan || vlan == Some(0));
        if is_own { ethernet::TAG_LEN } else { 0 }
    }
}

/// The paths to one remote site, or a flood list. MACs point here, so that a mass withdrawal
/// touches no MAC.
pub(crate) type Destination = Choices<Tunnel>;
