//! UPDATE messages, to and from groups of routes.

use bytes::{BufMut, BytesMut};
use rustbgpd_wire::{
    MAX_MESSAGE_LEN, NotificationMessage, UpdateMessage,
    constants::{
        MARKER,
        attr_flags::OPTIONAL,
        attr_type::{MP_REACH_NLRI, MP_UNREACH_NLRI},
        message_type,
    },
    notification::{
        NotificationCode,
        update_subcode::{MALFORMED_ATTRIBUTE_LIST, OPTIONAL_ATTRIBUTE_ERROR},
    },
};

use crate::{
    bgp::{
        LimitedLog,
        attribute::{self, EVPN, split_reach},
    },
    route_server::{
        attributes::{Attributes, UPDATE_HEADER},
        hub::Member,
        nlri::Nlri,
        rib::{Changes, Group},
    },
};

/// Applies an UPDATE. Returns how many routes the neighbour now has, or the NOTIFICATION that must
/// end the session (RFC 7606 §5).
pub(super) fn read(
    update: &UpdateMessage,
    member: &Member,
    warnings: &mut LimitedLog,
) -> Result<usize, NotificationMessage> {
    let shortened = without_link_local(&update.path_attributes);
    let bytes = shortened.as_deref().unwrap_or(&update.path_attributes);
    let decoded = attribute::decode(bytes).map_err(|error| {
        let (code, subcode, data) = error.to_notification();
        NotificationMessage::new(code, subcode, data)
    })?;
    let find =
        |wanted| attribute::each(bytes).find(|found| found.0 == wanted).map(|(_, raw)| raw.1);
    let reach = find(MP_REACH_NLRI);
    // A malformed attribute may hide NLRIs, which could then not be withdrawn. So the session is
    // reset (§5.2).
    if reach.is_none() && update.nlri.is_empty() && attribute::withdrawal_reason(&decoded).is_some()
    {
        return Err(refusal(MALFORMED_ATTRIBUTE_LIST));
    }
    let nlris = |bytes| Nlri::read_all(bytes).map_err(|_| refusal(OPTIONAL_ATTRIBUTE_ERROR));
    let withdrawn = find(MP_UNREACH_NLRI).and_then(|value| value.strip_prefix(&EVPN));
    let mut count = member.learn(nlris(withdrawn.unwrap_or_default())?, Ok(None), warnings);
    if let Some(value) = reach.and_then(|value| value.strip_prefix(&EVPN)) {
        let (next_hop, routes) = split_reach(value).ok_or(refusal(OPTIONAL_ATTRIBUTE_ERROR))?;
        let read = Attributes::read(&member.hub.config, member.source, next_hop, (bytes, &decoded));
        count = member.learn(nlris(routes)?, read, warnings);
    }
    Ok(count)
}

/// If a link-local next hop follows the global one (RFC 2545 §3), returns the attributes without
/// it. It means nothing beyond this link, and `rustbgpd-wire` refuses it for EVPN.
fn without_link_local(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut rest = bytes;
    loop {
        let before = bytes.strip_suffix(rest)?;
        if let (MP_REACH_NLRI, value) = attribute::take(&mut rest)? {
            let (next_hop, nlris) = split_reach(value.strip_prefix(&EVPN)?)?;
            let global = attribute::read_next_hop(next_hop).filter(|_| next_hop.len() == 32)?;
            return Some([before, &attribute::mp_reach(global, nlris), rest].concat());
        }
    }
}

fn refusal(subcode: u8) -> NotificationMessage {
    NotificationMessage::new(NotificationCode::UpdateMessage, subcode, Default::default())
}

pub(super) fn write(changes: &Changes, out: &mut BytesMut) {
    changes.groups.iter().for_each(|group| write_group(group, out));
    if changes.synced {
        // End-of-RIB (RFC 4724 §2).
        write_message(MP_UNREACH_NLRI, &EVPN, &[], out);
    }
}

fn write_group(group: &Group, out: &mut BytesMut) {
    let (code, head, others) = match &group.attributes {
        Some(route) => {
            let head = [&EVPN[..], &[route.next_hop.len() as u8], &route.next_hop, &[0]].concat();
            (MP_REACH_NLRI, head, &route.for_neighbors[..])
        }
        None => (MP_UNREACH_NLRI, EVPN.to_vec(), &[][..]),
    };
    let room = usize::from(MAX_MESSAGE_LEN) - UPDATE_HEADER - 4 - others.len();
    let mut value = head.clone();
    for nlri in group.nlris.iter().map(Nlri::bytes) {
        if value.len() + nlri.len() > room {
            write_message(code, &value, others, out);
            value.truncate(head.len());
        }
        value.extend(nlri);
    }
    write_message(code, &value, others, out);
}

/// The attribute with the NLRIs comes first (RFC 7606 §5.1).
fn write_message(code: u8, value: &[u8], others: &[u8], out: &mut BytesMut) {
    let mut all = Vec::new();
    attribute::put(&mut all, code, (OPTIONAL, value));
    all.extend(others);
    out.put_slice(&MARKER);
    out.put_u16((UPDATE_HEADER + all.len()) as u16);
    out.put_u8(message_type::UPDATE);
    out.put_u16(0);
    out.put_u16(all.len() as u16);
    out.put_slice(&all);
}
