//! The SIDs in a Prefix-SID attribute's L2 Service TLV (RFC 9252, RFC 9819).

use std::net::Ipv6Addr;

use rustbgpd_wire::{DecodeError, Srv6SidInformation, decode_prefix_sid_services};

use super::{Codepoints, nlri::Kind, route::Attributes};
use crate::encap::srv6::{Argument, Behavior, Label, Structure};

const L2_SERVICE: u8 = 6;
const SID_INFORMATION: u8 = 1;
const SID_STRUCTURE: u8 = 1;
const LABEL_FIELD_BITS: u32 = 24;

// RFC 8986 §10.2.
const END_DX2: u16 = 21;
const END_DX2V: u16 = 22;
const END_DT2U: u16 = 23;
const END_DT2M: u16 = 24;
const OPAQUE: u16 = 0xffff;
// The same four, in the same order, with the NEXT-CSID (uSID) and REPLACE-CSID flavours.
const NEXT_CSID_DX2: u16 = 65;
const NEXT_CSID_DT2M: u16 = 68;
const REPLACE_CSID_DX2: u16 = 121;
const REPLACE_CSID_DT2M: u16 = 124;

/// For an A-D per ES route with no argument, whose other lengths mean nothing (RFC 9819 §3.1).
const NO_ARGUMENT: Structure = Structure { block: 32, node: 16, function: 16, argument: 0 };

/// A SID Information sub-TLV.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sid {
    pub value: Ipv6Addr,
    pub behavior: u16,
    /// The bits of block, node, function and argument; then the transposition's length and offset.
    pub structure: Option<[u8; 6]>,
}

/// The SIDs that a route is sent with. Nothing is transposed.
pub(super) fn encode(attributes: &Attributes, kind: Kind, codepoints: Codepoints) -> Vec<Sid> {
    let service = attributes.label.map(|Label { sid, behavior, structure }| {
        let plain = Structure { argument: 0, ..structure };
        match behavior {
            Behavior::Dx2 => information(sid, END_DX2, plain),
            Behavior::Dt2u => information(sid, END_DT2U, plain),
            Behavior::Dt2m => information(sid, END_DT2M, structure),
            Behavior::Unknown => information(sid, OPAQUE, plain),
        }
    });
    let reroute = attributes.reroute_label.map(|Label { sid, behavior, structure }| {
        let is_dx2 = behavior == Behavior::Dx2;
        let code = if is_dx2 { codepoints.dx2_reroute } else { codepoints.dt2u_reroute };
        information(sid, code, structure)
    });
    match kind {
        Kind::PerEs => {
            let argument = attributes.esi_label.and_then(|label| label.argument);
            let Argument { value, structure } =
                argument.unwrap_or(Argument { value: 0, structure: NO_ARGUMENT });
            vec![information(Field::argument(structure).place(value).into(), END_DT2M, structure)]
        }
        Kind::PerEvi => service.into_iter().chain(reroute).collect(),
        Kind::MacIp | Kind::Multicast => service.into_iter().collect(),
        Kind::Segment => Vec::new(),
    }
}

fn information(value: Ipv6Addr, behavior: u16, structure: Structure) -> Sid {
    let Structure { block, node, function, argument } = structure;
    Sid { value, behavior, structure: Some([block, node, function, argument, 0, 0]) }
}

/// The value of a Prefix-SID attribute that holds these SIDs.
pub(crate) fn write_l2_service(sids: &[Sid]) -> Vec<u8> {
    let tlv =
        |kind, value: &[u8]| [&[kind], &(value.len() as u16).to_be_bytes()[..], value].concat();
    let mut service = vec![0];
    for sid in sids {
        let [high, low] = sid.behavior.to_be_bytes();
        let structure = sid.structure.map_or(Vec::new(), |lengths| tlv(SID_STRUCTURE, &lengths));
        let value = [&[0], &sid.value.octets()[..], &[0, high, low, 0], &structure].concat();
        service.extend(tlv(SID_INFORMATION, &value));
    }
    tlv(L2_SERVICE, &service)
}

pub(crate) fn read_l2_service(value: &[u8]) -> Result<Vec<Sid>, DecodeError> {
    let read = |sid: &Srv6SidInformation| Sid {
        value: sid.sid_value,
        behavior: sid.endpoint_behavior,
        structure: sid.structures.first().map(|structure| {
            [
                structure.locator_block_length,
                structure.locator_node_length,
                structure.function_length,
                structure.argument_length,
                structure.transposition_length,
                structure.transposition_offset,
            ]
        }),
    };
    let services = decode_prefix_sid_services(value)?;
    let service = services.iter().find(|service| service.tlv_type == L2_SERVICE);
    Ok(service.iter().flat_map(|service| &service.sids).map(read).collect())
}

/// Fills in the labels, or the ESI Label's argument. An error makes the route unusable, and
/// `Some` says why its Reroute SID was discarded.
pub(super) fn decode(
    sids: &[Sid],
    kind: Kind,
    label_field: u32,
    codepoints: Codepoints,
    attributes: &mut Attributes,
) -> Result<Option<&'static str>, &'static str> {
    if kind == Kind::Segment || kind == Kind::PerEs && sids.is_empty() {
        return Ok(None);
    }
    let (reroutes, services): (Vec<_>, Vec<_>) =
        sids.iter().partition(|sid| rerouted(sid.behavior, codepoints).is_some());
    // The first valid one, or else what is wrong with the first.
    let choose = |sids: Vec<_>| {
        let rebuilt = sids.into_iter().map(|sid| rebuild(sid, kind, label_field, codepoints));
        rebuilt.min_by_key(Result::is_err)
    };
    let (service, reroute) = match (choose(services), choose(reroutes)) {
        (Some(Ok(service)), reroute) => (service, reroute),
        // With a zero argument it acts as its base behaviour (fast-reroute draft §7.2).
        (_, Some(Ok(lone))) => {
            let structure = Structure { argument: 0, ..lone.structure };
            (Label { structure, ..without_argument(lone) }, Some(Ok(lone)))
        }
        (Some(Err(fault)), _) | (None, Some(Err(fault))) => return Err(fault),
        (None, None) => return Err("it has no SRv6 L2 service SID"),
    };
    if kind == Kind::PerEs {
        let Label { sid, behavior, structure } = service;
        let value = Field::argument(structure).read(sid.to_bits());
        let filters = behavior == Behavior::Dt2m && structure.argument != 0;
        if let Some(label) = &mut attributes.esi_label {
            label.argument = filters.then_some(Argument { value, structure });
        }
        return Ok(None);
    }
    let service = without_argument(service);
    attributes.label = Some(service);
    let reroute = reroute.filter(|_| kind == Kind::PerEvi).map(|reroute| pair(service, reroute?));
    attributes.reroute_label = reroute.and_then(Result::ok);
    Ok(reroute.and_then(Result::err))
}

/// The fast-reroute draft's §7.2.3 discards the variant: the service SID beside it stays usable.
fn pair(service: Label, reroute: Label) -> Result<Label, &'static str> {
    let base = without_argument(reroute);
    if reroute.behavior != service.behavior {
        Err("it is a variant of another behaviour than the service SID's")
    } else if base.sid != service.sid {
        Err("it differs from the service SID in more than the argument")
    } else if base.sid == reroute.sid {
        Err("its argument is zero")
    } else {
        Ok(reroute)
    }
}

fn without_argument(label: Label) -> Label {
    let sid = label.sid.to_bits() & !Field::argument(label.structure).mask();
    Label { sid: sid.into(), ..label }
}

fn rerouted(code: u16, codepoints: Codepoints) -> Option<Behavior> {
    let dt2u = (code == codepoints.dt2u_reroute).then_some(Behavior::Dt2u);
    dt2u.or((code == codepoints.dx2_reroute).then_some(Behavior::Dx2))
}

/// Also says whether it may have an argument. Any compressed SID may (RFC 9800 §8).
fn behavior(code: u16, codepoints: Codepoints) -> (Behavior, bool) {
    if let Some(base) = rerouted(code, codepoints) {
        return (base, true);
    }
    let base = match code {
        NEXT_CSID_DX2..=NEXT_CSID_DT2M => code - NEXT_CSID_DX2 + END_DX2,
        REPLACE_CSID_DX2..=REPLACE_CSID_DT2M => code - REPLACE_CSID_DX2 + END_DX2,
        _ => code,
    };
    match base {
        END_DX2 | END_DX2V => (Behavior::Dx2, base != code),
        END_DT2U => (Behavior::Dt2u, base != code),
        END_DT2M => (Behavior::Dt2m, true),
        _ => (Behavior::Unknown, false),
    }
}

/// Checks a SID by RFC 9252 §3.2.1, and puts its transposed bits back.
fn rebuild(
    sid: &Sid,
    kind: Kind,
    label_field: u32,
    codepoints: Codepoints,
) -> Result<Label, &'static str> {
    let (behavior, takes_argument) = behavior(sid.behavior, codepoints);
    let Some([block, node, function, argument, length, offset]) = sid.structure else {
        return Ok(Label { sid: sid.value, behavior, structure: Structure::default() });
    };
    let structure = Structure { block, node, function, argument };
    let (offset, length) = (offset.into(), length.into());
    let transposed = Field { offset, length };
    let transposable = if kind == Kind::PerEs { argument } else { function };
    let end = Field::argument(structure).end();
    if end > u128::BITS {
        Err("the SID's structure is longer than 128 bits")
    } else if length > LABEL_FIELD_BITS.min(transposable.into()) {
        Err("the SID transposes more bits than it or a label field has")
    } else if transposed.end() > end || length == 0 && offset != 0 {
        Err("the SID's transposition offset is out of place")
    } else if argument != 0 && !takes_argument {
        Err("the SID has an argument that its behaviour is not known to take")
    } else {
        // They are the top bits of the label field.
        let bits = transposed.place((label_field >> (LABEL_FIELD_BITS - length)).into());
        let sid = sid.value.to_bits() & !transposed.mask() | bits;
        Ok(Label { sid: sid.into(), behavior, structure })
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
