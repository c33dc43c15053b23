//! gobgpd's paths in BGP's binary encoding, the only form in which it accepts a whole L2 Service
//! TLV.

use std::net::IpAddr;

use super::{api::EVPN, proto::Path};
use crate::bgp::{
    Decoder, Encoder,
    attribute::{self, MP_REACH_NLRI},
    nlri::{self, Received},
    route::Update,
};

/// A path's parts, as the decoder takes them.
pub(super) struct Parts {
    pub received: Received,
    pub next_hop: IpAddr,
    pub attributes: Vec<u8>,
}

impl Parts {
    pub fn decode(&self, decoder: &mut Decoder) -> Update {
        decoder.route(self.received, self.next_hop, &self.attributes)
    }
}

/// Returns the BGP peer that a path came from, or `None` for a local path.
pub(super) fn peer(path: &Path) -> Option<IpAddr> {
    address(&path.neighbor_ip)
}

/// Parses an address as gobgpd prints it, dropping any `%zone`. Its versions print "no address" in
/// different ways, which all give `None`.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    text.split('%').next()?.parse().ok().filter(|address: &IpAddr| !address.is_unspecified())
}

pub(super) fn read(path: &Path, decoder: &mut Decoder) -> Option<Parts> {
    let received = decoder.nlris(&path.nlri_binary).pop()?;
    let (mut next_hop, mut attributes) = (None, Vec::new());
    for whole in &path.pattrs_binary {
        match attribute::take(&mut &whole[..]) {
            Some((MP_REACH_NLRI, value)) => next_hop = attribute::read_mp_reach(value),
            _ => attributes.extend_from_slice(whole),
        }
    }
    Some(Parts { received, next_hop: next_hop?.0, attributes })
}

/// Encodes an update. A withdrawal has only MP_REACH_NLRI, since gobgpd may refuse one with a
/// sequence number.
pub(super) fn write(
    (nlri, attributes): &Update,
    own_address: IpAddr,
    encoder: &mut Encoder,
) -> Result<Path, String> {
    let (next_hop, mut pattrs_binary) = match attributes {
        Some(all) => (all.next_hop, encoder.attributes(nlri, all)?.to_vec()),
        None => (own_address, Vec::new()),
    };
    let nlri = nlri::encode(nlri, attributes.as_deref()).map_err(|error| error.to_string())?;
    pattrs_binary.push(attribute::mp_reach(next_hop, &nlri).into());
    Ok(Path {
        is_withdraw: attributes.is_none(),
        family: Some(EVPN),
        nlri_binary: nlri.into(),
        pattrs_binary,
        ..Path::default()
    })
}
