//! From the engine's routes to path attributes.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use rustbgpd_wire::{MAX_MESSAGE_LEN, Origin, PmsiTunnel};

use super::{
    Codepoints, MAX_CACHED,
    attribute::{EXTENDED_COMMUNITIES, ORIGIN, PMSI_TUNNEL, PREFIX_SID, frame},
    communities,
    nlri::Kind,
    route::{Attributes, Nlri},
    sid,
};
use crate::encap::Label;

/// 384 bytes of an UPDATE are left for the NLRI and the other attributes, including those that
/// reflectors add.
const MAX_COMMUNITY_BYTES: usize = MAX_MESSAGE_LEN as usize - 384;

type Encoded = Arc<[Bytes]>;

/// Encodes path attributes. Routes that share one `Attributes` are encoded once.
pub(crate) struct Encoder {
    codepoints: Codepoints,
    /// Keyed by the memory address of the `Attributes`. The entry holds the `Arc`, so that address
    /// cannot be reused.
    encoded: HashMap<(usize, Kind), (Arc<Attributes>, Encoded)>,
}

impl Encoder {
    pub fn new(codepoints: Codepoints) -> Self {
        Self { codepoints, encoded: HashMap::new() }
    }

    /// Returns a route's encoded attributes, by ascending type. The caller or the route server adds
    /// MP_REACH_NLRI, AS_PATH and LOCAL_PREF.
    pub fn attributes(
        &mut self,
        nlri: &Nlri,
        attributes: &Arc<Attributes>,
    ) -> Result<Encoded, &'static str> {
        let kind = Kind::of(nlri);
        let key = (Arc::as_ptr(attributes).addr(), kind);
        if let Some((_, encoded)) = self.encoded.get(&key) {
            return Ok(encoded.clone());
        }
        if self.encoded.len() == MAX_CACHED {
            self.encoded.clear();
        }
        let encoded = encode(attributes, kind, self.codepoints)?;
        self.encoded.insert(key, (attributes.clone(), encoded.clone()));
        Ok(encoded)
    }
}

fn encode(
    attributes: &Attributes,
    kind: Kind,
    codepoints: Codepoints,
) -> Result<Encoded, &'static str> {
    let mut all = vec![frame(ORIGIN, &[Origin::Igp as u8])];
    let communities = communities::encode(attributes);
    if communities.len() > MAX_COMMUNITY_BYTES {
        return Err("it has more route targets than fit in a BGP message");
    }
    if !communities.is_empty() {
        all.push(frame(EXTENDED_COMMUNITIES, &communities));
    }
    if kind == Kind::Multicast {
        let mut tunnel = Vec::new();
        let field = attributes.label.filter(|label| label.sid().is_none()).map_or(0, Label::field);
        PmsiTunnel::for_evpn_ingress_replication(field, attributes.next_hop).encode(&mut tunnel);
        all.push(frame(PMSI_TUNNEL, &tunnel));
    }
    let sids = sid::encode(attributes, kind, codepoints);
    if !sids.is_empty() {
        all.push(frame(PREFIX_SID, &sids));
    }
    Ok(all.into_iter().map(Bytes::from).collect())
}
