//! Hands out this PE's SID functions, VNIs and MPLS labels, and refuses a second use of any.
//!
//! Each is written in the config, or derived from it. So it is the same after a restart, and a peer's
//! stale route still leads to the right place.

use std::{collections::HashMap, ops::Range};

use sidestep_dataplane::{tables::PortId, wire::ethernet::Tagging};
use toml::Spanned;

use super::{Config, ranges::Run, source::Fault};
use crate::encap::{Transport, mpls};

/// How many functions bridges have for their service SIDs, and again for their flooding SIDs.
const BRIDGE_FUNCTIONS: u64 = 0x3000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Space {
    Function,
    Vni,
    Mpls,
}

impl Space {
    pub fn of(transport: Transport) -> Self {
        match transport {
            Transport::Srv6 => Self::Function,
            Transport::Vxlan => Self::Vni,
            Transport::Mpls | Transport::MplsUdp => Self::Mpls,
        }
    }
}

/// A number that a table asks for, by a key or by leaving that key out.
pub(super) struct Claim<'a> {
    pub space: Space,
    pub number: u32,
    pub key: &'a str,
    pub at: Range<usize>,
}

impl<'a> Claim<'a> {
    /// `otherwise` has the derived number, and the place to blame for it.
    pub fn new<const MAX: i64>(
        space: Space,
        (key, written): (&'a str, &Option<Spanned<Run<MAX>>>),
        otherwise: (u32, Range<usize>),
    ) -> Self {
        let (number, at) = written.as_ref().map_or(otherwise, |run| (run.as_ref().0, run.span()));
        Self { space, number, key, at }
    }
}

/// The owner of each number that is taken.
pub(super) struct Labels(HashMap<(Space, u32), String>);

impl Labels {
    pub fn new(config: &Config) -> Self {
        let function = |bits: u16| (Space::Function, bits.into());
        let address = config.node.own_function().map(|bits| (function(bits), "the node's address"));
        let sids = config.sids.iter().map(|sid| (function(sid.endpoint.function), "a [[sid]]"));
        let node = config.node.label.map(|label| ((Space::Mpls, label), "the node's `label`"));
        Self(
            address
                .into_iter()
                .chain(sids)
                .chain(node)
                .map(|(key, owner)| (key, owner.into()))
                .collect(),
        )
    }

    pub fn take(
        &mut self,
        owner: &str,
        Claim { space, number, key, at }: Claim,
    ) -> Result<u32, Fault> {
        if space == Space::Mpls && !mpls::ASSIGNABLE.contains(&number) {
            let (first, last) = mpls::ASSIGNABLE.into_inner();
            return Err(Fault::within(at, format!("an MPLS label is from {first} to {last}")));
        }
        let Some(other) = self.0.insert((space, number), owner.into()) else { return Ok(number) };
        let what = match space {
            Space::Function => format!("function {number:#06x}"),
            Space::Vni => format!("VNI {number}"),
            Space::Mpls => format!("label {number}"),
        };
        Err(Fault::within(at, format!("{what} is taken by {other}: give {owner} another `{key}`")))
    }

    /// Like `take`, for a number that all circuits of one segment share.
    pub fn share(&mut self, owner: &str, claim: Claim) -> Result<u32, Fault> {
        match self.0.get(&(claim.space, claim.number)) {
            Some(known) if known == owner => Ok(claim.number),
            _ => self.take(owner, claim),
        }
    }
}

/// Returns the functions of a bridge's service SID and flooding SID.
///
/// The tags of a VLAN-aware bundle get a run of functions. The factor is the golden section of the
/// range, which puts the runs of neighbouring EVIs as far apart as can be.
pub(super) fn bridge_functions(evi: u32, ethernet_tag: u32) -> [u32; 2] {
    let factor = if ethernet_tag == 0 { 1 } else { 7595 };
    let offset = ((u64::from(evi) * factor + u64::from(ethernet_tag)) % BRIDGE_FUNCTIONS) as u32;
    [0x2000 + offset, 0x5000 + offset]
}

/// With this odd factor, a range of EVIs, of IDs or of both gives each VPWS a different function.
pub(super) fn vpws_function(evi: u32, local_id: u32) -> u32 {
    0x8000 | evi.wrapping_add(local_id.wrapping_mul(20_253)) & 0xffff
}

/// Returns a circuit's place in the range of redirect labels or VNIs. It names the wire and the VLAN
/// that a frame leaves on, so no change to the services can move it. Reordering the ports does.
pub(super) fn redirect_offset(port: PortId, tagging: Tagging, bundle: &[u16]) -> u32 {
    let vlan = match tagging {
        Tagging::Vlan { id, .. } => id,
        Tagging::Untagged => 0,
        _ => bundle.first().copied().unwrap_or(0xfff),
    };
    u32::from(port.0) << 12 | u32::from(vlan)
}
