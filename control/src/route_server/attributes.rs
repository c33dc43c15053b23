//! The path attributes of received routes: checking them (RFC 7606), ranking them, and preparing
//! them to be reflected (RFC 4456).

use std::{collections::BTreeMap, net::Ipv4Addr};

use bytes::Bytes;
use rustbgpd_wire::{
    COMMUNITY_LLGR_STALE, COMMUNITY_NO_ADVERTISE, COMMUNITY_NO_EXPORT,
    COMMUNITY_NO_EXPORT_SUBCONFED, COMMUNITY_NO_LLGR, ErrorDisposition, MAX_MESSAGE_LEN,
    PathAttribute,
    attribute::RevisedAttributeDecode,
    constants::{
        attr_flags::{OPTIONAL, PARTIAL, TRANSITIVE},
        attr_type::*,
    },
    validate::validate_update_attributes,
};

use super::{
    nlri,
    rib::{Role, Source},
    selection::Usability,
};
use crate::{
    bgp::{
        attribute::{Raw, each, put, read_next_hop, withdrawal_reason},
        best_path::{Criteria, read_preference},
        communities::{criteria, is_target},
        route::Preference,
        sid,
    },
    config::ServerConfig,
};

/// The size of MP_REACH_NLRI with its header and the longest next hop, but without NLRIs.
const MAX_MP_REACH: usize = 41;
/// The room for attributes in an UPDATE that has one NLRI.
pub(super) const MAX_BYTES: usize =
    MAX_MESSAGE_LEN as usize - UPDATE_HEADER - MAX_MP_REACH - nlri::MAX_LENGTH;
/// The BGP header, and the two length fields of an UPDATE.
pub(super) const UPDATE_HEADER: usize = 23;

/// The attributes that a group of routes shares, and the peer that sent them.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Attributes {
    pub source: Source,
    pub rank: Rank,
    pub next_hop: Bytes,
    /// The attributes as they came, except those that RFC 7606 discards.
    pub for_pes: Bytes,
    pub for_neighbors: Bytes,
    pub usability: Usability,
    /// Whether they have the LLGR_STALE community, and whether they lack NO_LLGR (RFC 9494).
    pub is_long_lived: bool,
    pub may_be_long_lived: bool,
    /// What the well-known communities allow (RFC 1997).
    may_be_advertised: bool,
    may_be_exported: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Rank {
    pub criteria: Criteria,
    /// The last tie-breakers, in which the lowest wins (RFC 4456 §9, RFC 4271 §9.1.2.2 f and g).
    pub originator: Ipv4Addr,
    pub clusters: usize,
}

impl Attributes {
    /// Returns `None` for routes that have looped back to this server, and an error for unusable
    /// ones.
    pub fn read(
        config: &ServerConfig,
        source: Source,
        next_hop: &[u8],
        (bytes, decoded): (&[u8], &RevisedAttributeDecode),
    ) -> Result<Option<Self>, String> {
        check(source, next_hop, decoded)?;
        let (mut for_pes, mut kept) = (Vec::new(), BTreeMap::new());
        for (code, raw) in each(bytes) {
            let is_sound = decoded.attributes.iter().any(|one| one.type_code() == code);
            let is_ours = matches!(code, MP_REACH_NLRI | MP_UNREACH_NLRI);
            if is_sound && !is_ours && !kept.contains_key(&code) {
                kept.insert(code, raw);
                put(&mut for_pes, code, raw);
            }
        }
        let value = |code| kept.get(&code).map_or(&[][..], |raw| raw.1);
        let number = |code| value(code).first_chunk().copied().map(u32::from_be_bytes);
        if !value(PREFIX_SID).is_empty() {
            sid::read_services(value(PREFIX_SID)).map_err(|error| error.to_string())?;
        }

        // Loop detection, by ORIGINATOR_ID and CLUSTER_LIST (RFC 4456 §8).
        let originator = number(ORIGINATOR_ID).map_or(source.router_id, Ipv4Addr::from);
        let clusters = value(CLUSTER_LIST).as_chunks().0;
        let is_pe = source.role == Role::Pe;
        let has_looped =
            originator == config.router_id || clusters.contains(&config.cluster_id.octets());
        if has_looped && !is_pe && source.role != Role::External {
            return Ok(None);
        }
        let preference = read_preference(&decoded.attributes);
        let criteria = criteria(value(EXTENDED_COMMUNITIES).as_chunks().0, preference);
        let rank = Rank { criteria, originator, clusters: clusters.len() };
        let cluster_list = [&config.cluster_id.octets(), clusters.as_flattened()].concat();
        let is_internal = matches!(source.role, Role::ReflectorClient | Role::NonClient);
        let reflected = is_internal.then_some((originator.octets(), &cluster_list[..]));
        let for_neighbors = for_neighbors(&kept, decoded, reflected);
        if for_neighbors.len().max(for_pes.len()) > MAX_BYTES {
            return Err("their attributes are too long to pass on in a BGP message".into());
        }
        let has =
            |community: u32| value(COMMUNITIES).as_chunks().0.contains(&community.to_be_bytes());
        Ok(Some(Self {
            source,
            rank,
            next_hop: Bytes::copy_from_slice(next_hop),
            for_pes: for_pes.into(),
            for_neighbors,
            usability: Usability::default(),
            is_long_lived: has(COMMUNITY_LLGR_STALE),
            may_be_long_lived: !has(COMMUNITY_NO_LLGR),
            may_be_advertised: !has(COMMUNITY_NO_ADVERTISE),
            may_be_exported: !has(COMMUNITY_NO_EXPORT) && !has(COMMUNITY_NO_EXPORT_SUBCONFED),
        }))
    }

    pub fn may_go_to(&self, role: Role) -> bool {
        match role {
            Role::Pe => true,
            Role::ReflectorClient | Role::NonClient => self.may_be_advertised,
            Role::External => self.may_be_advertised && self.may_be_exported,
        }
    }

    /// Returns the route targets, and the ES-Import target.
    pub fn targets(&self) -> impl Iterator<Item = u64> {
        let communities = each(&self.for_pes).filter(|&(code, _)| code == EXTENDED_COMMUNITIES);
        let communities = communities.flat_map(|(_, (_, value))| value.as_chunks().0);
        communities.filter(|one| is_target(one)).copied().map(u64::from_be_bytes)
    }

    /// Returns whether these are the same attributes from the same peer, in whatever session.
    pub fn repeats(&self, other: &Self) -> bool {
        (self.source.role, self.source.address) == (other.source.role, other.source.address)
            && self.next_hop == other.next_hop
            && self.for_pes == other.for_pes
            && self.for_neighbors == other.for_neighbors
    }

    /// Returns `for_neighbors` with one more community, or `None` if that is too long to send.
    pub fn with_community(&self, community: u32) -> Option<Bytes> {
        let mut all: BTreeMap<_, _> = each(&self.for_neighbors).collect();
        let (flags, old) = all.get(&COMMUNITIES).copied().unwrap_or((OPTIONAL | TRANSITIVE, &[]));
        let communities = [old, &community.to_be_bytes()].concat();
        all.insert(COMMUNITIES, (flags, &communities));
        Some(encode(all)).filter(|bytes| bytes.len() <= MAX_BYTES)
    }
}

fn check(source: Source, next_hop: &[u8], decoded: &RevisedAttributeDecode) -> Result<(), String> {
    if let Some(reason) = withdrawal_reason(decoded) {
        return Err(reason);
    }
    if read_next_hop(next_hop).is_none() {
        return Err("their next hop is no IP address".into());
    }
    // A PE may leave out the mandatory attributes, since `for_neighbors` adds them.
    let needs_mandatory = source.role != Role::Pe;
    match validate_update_attributes(
        &decoded.attributes,
        needs_mandatory,
        false,
        source.role == Role::External,
    ) {
        Err(error) if error.disposition != ErrorDisposition::AttributeDiscard => {
            let code = rustbgpd_wire::notification::NotificationCode::UpdateMessage;
            Err(rustbgpd_wire::notification::description(code, error.subcode).to_lowercase())
        }
        _ => Ok(()),
    }
}

/// Returns the attributes to send to BGP neighbours. A PE's routes are sent as the server's own,
/// not as reflected ones. The next reflector then names this server as their originator, so we
/// recognise them if they come back, whatever the cluster IDs.
fn for_neighbors(
    kept: &BTreeMap<u8, Raw>,
    decoded: &RevisedAttributeDecode,
    reflected: Option<([u8; 4], &[u8])>,
) -> Bytes {
    let local_pref = Preference::default().local_pref.to_be_bytes();
    let mut all = kept.clone();
    all.retain(|&code, (flags, _)| match code {
        AS4_PATH | AS4_AGGREGATOR => false,
        _ => code == MULTI_EXIT_DISC || *flags & TRANSITIVE != 0,
    });
    // An unknown transitive attribute is passed on with its Partial bit set (RFC 4271 §5).
    for one in &decoded.attributes {
        if let PathAttribute::Unknown(raw) = one
            && let Some((flags, _)) = all.get_mut(&raw.type_code)
            && raw.type_code != PREFIX_SID
        {
            *flags |= PARTIAL;
        }
    }
    for (code, value) in [(ORIGIN, &[0][..]), (AS_PATH, &[]), (LOCAL_PREF, &local_pref)] {
        all.entry(code).or_insert((TRANSITIVE, value));
    }
    if let Some((originator, clusters)) = &reflected {
        all.insert(ORIGINATOR_ID, (OPTIONAL, originator));
        all.insert(CLUSTER_LIST, (OPTIONAL, clusters));
    }
    encode(all)
}

pub(super) fn encode(all: BTreeMap<u8, Raw>) -> Bytes {
    let mut bytes = Vec::new();
    all.into_iter().for_each(|(code, raw)| put(&mut bytes, code, raw));
    bytes.into()
}
