//! The SIDs in a Prefix-SID attribute's L2 and L3 Service TLVs (RFC 9252, RFC 9819).

use std::net::Ipv6Addr;

use rustbgpd_wire::{DecodeError, Srv6SidInformation, decode_prefix_sid_services};

use super::{Codepoints, nlri::Kind, route::Attributes};
use crate::encap::{
    self,
    srv6::{Argument, Behavior, Label, Structure, Transposition},
};

const L3_SERVICE: u8 = 5;
const L2_SERVICE: u8 = 6;
const SID_INFORMATION: u8 = 1;
const SID_STRUCTURE: u8 = 1;

// The endpoint behaviours of RFC 8986 §10.2.
const END_DX6: u16 = 16;
const END_DX4: u16 = 17;
const END_DT6: u16 = 18;
const END_DT4: u16 = 19;
const END_DT46: u16 = 20;
const END_DX2: u16 = 21;
const END_DX2V: u16 = 22;
const END_DT2U: u16 = 23;
const END_DT2M: u16 = 24;
const OPAQUE: u16 = 0xffff;
// The same, in the same order, with the NEXT-CSID (uSID) and REPLACE-CSID flavours.
const NEXT_CSID_DX6: u16 = 60;
const NEXT_CSID_DT2M: u16 = 68;
const REPLACE_CSID_DX6: u16 = 116;
const REPLACE_CSID_DT2M: u16 = 124;

/// The structure that an A-D per ES route sends when it has no argument. Receivers ignore its other
/// lengths (RFC 9819 §3.1).
const NO_ARGUMENT: Structure = Structure { block: 32, node: 16, function: 16, argument: 0 };

/// A SID Information sub-TLV.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sid {
    pub value: Ipv6Addr,
    pub behavior: u16,
    /// The lengths of block, node, function and argument, and then the transposition's length and
    /// offset.
    pub structure: Option<[u8; 6]>,
}

impl Sid {
    pub fn is_transposed(&self) -> bool {
        self.structure.is_some_and(|[.., length, _]| length != 0)
    }
}

/// Returns the value of a route's Prefix-SID attribute, which is empty if it has no SID.
pub(super) fn encode(attributes: &Attributes, kind: Kind, codepoints: Codepoints) -> Vec<u8> {
    let layer3 = Vec::from_iter(attributes.vrf_label.and_then(service_sid));
    let services = [(L3_SERVICE, layer3), (L2_SERVICE, layer2_sids(attributes, kind, codepoints))];
    let filled = services.iter().filter(|(_, sids)| !sids.is_empty());
    filled.flat_map(|(service, sids)| write_service(*service, sids)).collect()
}

/// We transpose nothing.
fn service_sid(label: encap::Label) -> Option<Sid> {
    let Label { sid, behavior, structure } = label.srv6()?;
    let code = match behavior {
        Behavior::Dt2m => return Some(information(sid, END_DT2M, structure)),
        Behavior::Dx2 => END_DX2,
        Behavior::Dt2u => END_DT2U,
        Behavior::Dt4 => END_DT4,
        Behavior::Dt6 => END_DT6,
        Behavior::Dt46 => END_DT46,
        Behavior::Unknown => OPAQUE,
    };
    Some(information(sid, code, Structure { argument: 0, ..structure }))
}

fn layer2_sids(attributes: &Attributes, kind: Kind, codepoints: Codepoints) -> Vec<Sid> {
    let service = attributes.label.and_then(service_sid);
    let reroute = attributes.reroute_label.and_then(encap::Label::srv6).map(
        |Label { sid, behavior, structure }| {
            let is_dx2 = behavior == Behavior::Dx2;
            let code = if is_dx2 { codepoints.dx2_reroute } else { codepoints.dt2u_reroute };
            information(sid, code, structure)
        },
    );
    match kind {
        Kind::PerEs if attributes.has_per_es_sid() => {
            let argument = attributes.esi_label.and_then(|label| label.split_horizon.argument);
            let argument = argument.unwrap_or(Argument { value: 0, structure: NO_ARGUMENT });
            vec![information(argument.to_sid(), END_DT2M, argument.structure)]
        }
        Kind::PerEvi => service.into_iter().chain(reroute).collect(),
        Kind::MacIp | Kind::Multicast => service.into_iter().collect(),
        Kind::PerEs | Kind::Segment | Kind::Prefix => Vec::new(),
    }
}

fn information(value: Ipv6Addr, behavior: u16, structure: Structure) -> Sid {
    let Structure { block, node, function, argument } = structure;
    Sid { value, behavior, structure: Some([block, node, function, argument, 0, 0]) }
}

/// Returns the value of a Prefix-SID attribute that holds these SIDs.
pub(crate) fn write_l2_service(sids: &[Sid]) -> Vec<u8> {
    write_service(L2_SERVICE, sids)
}

fn write_service(tlv_type: u8, sids: &[Sid]) -> Vec<u8> {
    let tlv =
        |kind, value: &[u8]| [&[kind], &(value.len() as u16).to_be_bytes()[..], value].concat();
    let mut service = vec![0];
    for sid in sids {
        let [high, low] = sid.behavior.to_be_bytes();
        let structure = sid.structure.map_or(Vec::new(), |lengths| tlv(SID_STRUCTURE, &lengths));
        let value = [&[0], &sid.value.octets()[..], &[0, high, low, 0], &structure].concat();
        service.extend(tlv(SID_INFORMATION, &value));
    }
    tlv(tlv_type, &service)
}

/// Returns the SIDs of the L2 Service TLV, and those of the L3 one.
pub(crate) fn read_services(value: &[u8]) -> Result<[Vec<Sid>; 2], DecodeError> {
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
    Ok([L2_SERVICE, L3_SERVICE].map(|wanted| {
        let service = services.iter().find(|service| service.tlv_type == wanted);
        service.iter().flat_map(|service| &service.sids).map(read).collect()
    }))
}

/// Returns the first valid SID of an L3 Service TLV, or `None` if it has no SID at all.
pub(super) fn decode_layer3(
    sids: &[Sid],
    label_field: u32,
    codepoints: Codepoints,
) -> Option<Result<encap::Label, &'static str>> {
    let rebuilt = sids.iter().map(|sid| match sid.structure {
        Some([.., 1..=u8::MAX, _]) if label_field == 0 => {
            Err("its SID is transposed, and it has no label to take those bits from")
        }
        _ => rebuild(sid, Kind::Prefix, label_field, codepoints),
    });
    let best = rebuilt.min_by_key(Result::is_err)?;
    Some(best.map(|label| encap::Label::Sid(label.without_argument())))
}

/// Fills in a route's labels, or its ESI Label's argument. An error means that the route is
/// unusable. `Ok(Some(reason))` means that only its Reroute SID was discarded.
pub(super) fn decode(
    sids: &[Sid],
    kind: Kind,
    label_field: u32,
    codepoints: Codepoints,
    attributes: &mut Attributes,
) -> Result<Option<&'static str>, &'static str> {
    if kind == Kind::Segment {
        return Ok(None);
    }
    let (reroutes, services): (Vec<_>, Vec<_>) =
        sids.iter().partition(|sid| rerouted(sid.behavior, codepoints).is_some());
    // Take the first valid SID. If none is valid, keep the error of the first.
    let choose = |sids: Vec<_>| {
        let rebuilt = sids.into_iter().map(|sid| rebuild(sid, kind, label_field, codepoints));
        rebuilt.min_by_key(Result::is_err)
    };
    let (service, reroute) = match (choose(services), choose(reroutes)) {
        (Some(Ok(service)), reroute) => (service, reroute),
        // A Reroute SID may come alone. With a zero argument it acts as the service SID
        // (fast-reroute draft §7.2).
        (_, Some(Ok(lone))) => {
            let structure = Structure { argument: 0, ..lone.structure };
            (Label { structure, ..lone.without_argument() }, Some(Ok(lone)))
        }
        (Some(Err(fault)), _) | (None, Some(Err(fault))) => return Err(fault),
        (None, None) => return Err("it has no SRv6 L2 service SID"),
    };
    if kind == Kind::PerEs {
        if let Some(label) = &mut attributes.esi_label {
            label.split_horizon.argument = service.split_horizon_argument();
        }
        return Ok(None);
    }
    let service = service.without_argument();
    attributes.label = Some(encap::Label::Sid(service));
    // A bad Reroute SID is discarded alone: the service SID beside it stays usable.
    let reroute =
        reroute.filter(|_| kind == Kind::PerEvi).map(|reroute| reroute?.check_reroute_of(service));
    attributes.reroute_label = reroute.and_then(Result::ok).map(encap::Label::Sid);
    Ok(reroute.and_then(Result::err))
}

fn rerouted(code: u16, codepoints: Codepoints) -> Option<Behavior> {
    let dt2u = (code == codepoints.dt2u_reroute).then_some(Behavior::Dt2u);
    dt2u.or((code == codepoints.dx2_reroute).then_some(Behavior::Dx2))
}

/// Returns the behaviour of a codepoint, and whether its SID may have an argument. Any compressed
/// SID may (RFC 9800 §8).
fn behavior(code: u16, codepoints: Codepoints) -> (Behavior, bool) {
    if let Some(base) = rerouted(code, codepoints) {
        return (base, true);
    }
    let base = match code {
        NEXT_CSID_DX6..=NEXT_CSID_DT2M => code - NEXT_CSID_DX6 + END_DX6,
        REPLACE_CSID_DX6..=REPLACE_CSID_DT2M => code - REPLACE_CSID_DX6 + END_DX6,
        _ => code,
    };
    match base {
        END_DX2 | END_DX2V => (Behavior::Dx2, base != code),
        END_DT2U => (Behavior::Dt2u, base != code),
        END_DT2M => (Behavior::Dt2m, true),
        END_DX6 | END_DT6 => (Behavior::Dt6, base != code),
        END_DX4 | END_DT4 => (Behavior::Dt4, base != code),
        END_DT46 => (Behavior::Dt46, base != code),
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
    let transposition =
        Transposition { offset, length, label_field, is_of_argument: kind == Kind::PerEs };
    let label = Label { sid: sid.value, behavior, structure }.restore(transposition)?;
    if argument != 0 && !takes_argument {
        return Err("the SID has an argument that its behaviour is not known to take");
    }
    Ok(label)
}
