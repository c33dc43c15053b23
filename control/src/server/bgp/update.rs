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
        Complaints,
        attribute::{self, EVPN},
    },
    server::{
        attributes::{self, Attributes},
        hub::Member,
        nlri::Nlri,
        rib::{Changes, Group},
    },
};

/// The header, and the two lengths that follow it.
const FIXED: usize = 23;

/// Returns how many routes the neighbour has now, or how to end the session (RFC 7606 §5).
pub(super) fn read(
    update: &UpdateMessage,
    member: &Member,
    complaints: &mut Complaints,
) -> Result<usize, NotificationMessage> {
    let shortened = without_link_local(&update.path_attributes);
    let bytes = shortened.as_deref().unwrap_or(&update.path_attributes);
    let decoded = attributes::decode(bytes).map_err(|error| {
        let (code, subcode, data) = error.to_notification();
        NotificationMessage::new(code, subcode, data)
    })?;
    let find = |wanted| attributes::each(bytes).find(|it| it.0 == wanted).map(|(_, raw)| raw.1);
    let reach = find(MP_REACH_NLRI);
    // §5.2: the fault may hide NLRIs, which could then not be withdrawn.
    if reach.is_none() && update.nlri.is_empty() && attributes::condemnation(&decoded).is_some() {
        return Err(refusal(MALFORMED_ATTRIBUTE_LIST));
    }
    let nlris = |bytes| Nlri::read_all(bytes).map_err(|_| refusal(OPTIONAL_ATTRIBUTE_ERROR));
    let withdrawn = find(MP_UNREACH_NLRI).and_then(|value| value.strip_prefix(&EVPN));
    let mut count = member.learn(nlris(withdrawn.unwrap_or_default())?, Ok(None), complaints);
    if let Some(value) = reach.and_then(|value| value.strip_prefix(&EVPN)) {
        let (next_hop, routes) = split_reach(value).ok_or(refusal(OPTIONAL_ATTRIBUTE_ERROR))?;
        let read = Attributes::read(&member.hub.config, member.source, next_hop, (bytes, &decoded));
        count = member.learn(nlris(routes)?, read, complaints);
    }
    Ok(count)
}

/// The attributes, if a link-local next hop follows the global one (RFC 2545 §3). It means nothing
/// beyond this link, and `rustbgpd-wire` refuses it for EVPN.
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

/// The next hop and the NLRIs, which a reserved byte parts (RFC 4760 §3).
fn split_reach(value: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = value.split_first()?;
    let (next_hop, rest) = rest.split_at_checked(length.into())?;
    Some((next_hop, rest.get(1..)?))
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
        Some(it) => {
            let head = [&EVPN[..], &[it.next_hop.len() as u8], &it.next_hop, &[0]].concat();
            (MP_REACH_NLRI, head, &it.for_neighbors[..])
        }
        None => (MP_UNREACH_NLRI, EVPN.to_vec(), &[][..]),
    };
    let room = usize::from(MAX_MESSAGE_LEN) - FIXED - 4 - others.len();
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
    attributes::put(&mut all, code, (OPTIONAL, value));
    all.extend(others);
    out.put_slice(&MARKER);
    out.put_u16((FIXED + all.len()) as u16);
    out.put_u8(message_type::UPDATE);
    out.put_u16(0);
    out.put_u16(all.len() as u16);
    out.put_slice(&all);
}
