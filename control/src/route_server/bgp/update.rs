//! UPDATE messages, to and from groups of routes.

use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use rustbgpd_wire::{
    COMMUNITY_LLGR_STALE, COMMUNITY_NO_LLGR, MAX_MESSAGE_LEN, NotificationMessage, UpdateMessage,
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

use super::{
    add_path::{self, AdjRibIn},
    external, membership,
};
use crate::{
    bgp::{
        LimitedLog,
        attribute::{self, EVPN, split_reach},
    },
    config::External,
    route_server::{
        attributes::{Attributes, UPDATE_HEADER},
        hub::Member,
        nlri::Nlri,
        rib::{Changes, Freshness, Group, Role},
    },
};

/// What a session needs to read UPDATEs.
pub(super) struct Reader {
    pub external: Option<External>,
    /// `None` unless the neighbour sends path identifiers.
    pub paths: Option<AdjRibIn>,
    pub takes_memberships: bool,
    pub warnings: LimitedLog,
}

impl Reader {
    /// Applies an UPDATE. Returns how many routes the neighbour now has in its family, or the
    /// NOTIFICATION that must end the session (RFC 7606 §5).
    pub fn read(
        &mut self,
        update: &UpdateMessage,
        member: &Member,
    ) -> Result<usize, NotificationMessage> {
        let (config, malformed) = (&member.hub.config, || refusal(OPTIONAL_ATTRIBUTE_ERROR));
        let stripped = self.paths.as_ref().map(|_| add_path::strip(&update.path_attributes));
        let (plain, ids) = stripped.map(|it| it.ok_or_else(malformed)).transpose()?.unzip();
        let (bytes, ids) =
            (plain.as_deref().unwrap_or(&update.path_attributes), ids.unwrap_or_default());
        let shortened = without_link_local(bytes);
        let bytes = shortened.as_deref().unwrap_or(bytes);
        let mut decoded =
            attribute::decode_from(bytes, self.external.is_none()).map_err(|error| {
                let (code, subcode, data) = error.to_notification();
                NotificationMessage::new(code, subcode, data)
            })?;
        let find =
            |wanted| attribute::each(bytes).find(|found| found.0 == wanted).map(|(_, raw)| raw.1);
        let (reach, is_usable) =
            (find(MP_REACH_NLRI), attribute::withdrawal_reason(&decoded).is_none());
        // A malformed attribute may hide NLRIs, which could then not be withdrawn. So the session is
        // reset (§5.2).
        if reach.is_none() && update.nlri.is_empty() && !is_usable {
            return Err(refusal(MALFORMED_ATTRIBUTE_LIST));
        }
        let nlris = |bytes| Nlri::read_all(bytes).map_err(|_| malformed());
        let withdrawn = find(MP_UNREACH_NLRI).and_then(|value| value.strip_prefix(&EVPN));
        let mut count =
            self.learn(member, (&nlris(withdrawn.unwrap_or_default())?, &ids.withdrawn), None);
        if let Some(value) = reach.and_then(|value| value.strip_prefix(&EVPN)) {
            let (next_hop, routes) = split_reach(value).ok_or_else(malformed)?;
            let has_looped = self.external.is_some_and(|neighbor| {
                let visits = external::import(&mut decoded, config.asn);
                visits > neighbor.allowas_in || visits > 0 && is_of_own_pe(member, next_hop)
            });
            let read = match has_looped {
                true => Ok(None),
                false => Attributes::read(config, member.source, next_hop, (bytes, &decoded)),
            };
            let attributes = member.accept(read, &mut self.warnings);
            count = self.learn(member, (&nlris(routes)?, &ids.advertised), attributes);
        }
        if self.takes_memberships {
            count = count.max(membership::read(bytes, member, is_usable).ok_or_else(malformed)?);
        }
        Ok(count)
    }

    fn learn(
        &mut self,
        member: &Member,
        routes: (&[Nlri], &[u32]),
        attributes: Option<Arc<Attributes>>,
    ) -> usize {
        match &mut self.paths {
            Some(paths) => paths.learn(member, routes, attributes, &mut self.warnings),
            None => member.learn(routes.0, attributes),
        }
    }
}

/// With `allowas_in`, our own routes come back. They must not outlive their withdrawal.
fn is_of_own_pe(member: &Member, next_hop: &[u8]) -> bool {
    let (rib, address) = (member.hub.rib(), attribute::read_next_hop(next_hop));
    let mut pes = rib.peers().filter(|peer| peer.source.role == Role::Pe);
    pes.any(|pe| Some(pe.source.address.ip) == address || pe.has_used(next_hop))
}

/// End-of-RIB is an UPDATE that only withdraws, and names no route (RFC 4724 §2).
pub(super) fn is_end_of_rib(update: &UpdateMessage, family: [u8; 3]) -> bool {
    let mut rest = &update.path_attributes[..];
    attribute::take(&mut rest) == Some((MP_UNREACH_NLRI, &family)) && rest.is_empty()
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

/// `knows_long_lived` says whether the neighbour understands the communities of RFC 9494.
pub(super) fn write(changes: &Changes, to: &Member, knows_long_lived: bool, out: &mut BytesMut) {
    let export = |(next_hop, attributes): (_, Bytes)| match to.source.role {
        Role::External => Some((next_hop, external::export(&attributes, to.hub.config.asn)?)),
        _ => Some((next_hop, attributes)),
    };
    for group in &changes.groups {
        for nlris in group.nlris.chunk_by(|one, next| one.sets_roles() == next.sets_roles()) {
            let forbids_long_lived =
                knows_long_lived && nlris.first().is_some_and(Nlri::sets_roles);
            let path = path_to_send(group, forbids_long_lived).and_then(export);
            write_routes(EVPN, nlris.iter().map(Nlri::bytes), path, out);
        }
    }
    if changes.synced {
        write_end_of_rib(EVPN, out);
    }
}

pub(super) fn write_end_of_rib(family: [u8; 3], out: &mut BytesMut) {
    write_message(MP_UNREACH_NLRI, &family, &[], out);
}

/// Returns the next hop and the attributes, or `None` if the routes are to be withdrawn.
fn path_to_send(group: &Group, forbids_long_lived: bool) -> Option<(&[u8], Bytes)> {
    let route = group.attributes.as_ref()?;
    let attributes = if group.freshness == Freshness::LongLived && !route.is_long_lived {
        route.with_community(COMMUNITY_LLGR_STALE)?
    } else if forbids_long_lived && route.may_be_long_lived && route.source.role == Role::Pe {
        route.with_community(COMMUNITY_NO_LLGR).unwrap_or_else(|| route.for_neighbors.clone())
    } else {
        route.for_neighbors.clone()
    };
    Some((&route.next_hop, attributes))
}

/// Without a `path`, the routes are withdrawn.
pub(super) fn write_routes<'a>(
    family: [u8; 3],
    nlris: impl Iterator<Item = &'a [u8]>,
    path: Option<(&[u8], Bytes)>,
    out: &mut BytesMut,
) {
    let (code, head, others) = match &path {
        Some((next_hop, attributes)) => {
            let head = [&family[..], &[next_hop.len() as u8], next_hop, &[0]].concat();
            (MP_REACH_NLRI, head, &attributes[..])
        }
        None => (MP_UNREACH_NLRI, family.to_vec(), &[][..]),
    };
    let room = usize::from(MAX_MESSAGE_LEN) - UPDATE_HEADER - 4 - others.len();
    let mut value = head.clone();
    for nlri in nlris {
        if value.len() + nlri.len() > room {
            write_message(code, &value, others, out);
            value.truncate(head.len());
        }
        value.extend(nlri);
    }
    if value.len() > head.len() {
        write_message(code, &value, others, out);
    }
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
