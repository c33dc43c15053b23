mod attributes;
mod labels;
mod prefixes;
mod properties;
mod sids;
mod tshark;
#[cfg(feature = "vectors")]
pub mod vectors;
#[cfg(feature = "vectors")]
mod vectors_with_labels;

use super::{
    Codepoints, Decoder, Encoder,
    attribute::{self, MP_REACH_NLRI},
    nlri,
    route::Update,
};

/// All the path attributes of an UPDATE that advertises this route.
fn encode((nlri, attributes): &Update, codepoints: Codepoints) -> Vec<u8> {
    let attributes = attributes.as_ref().unwrap();
    let others = Encoder::new(codepoints).attributes(nlri, attributes).unwrap();
    let nlri = nlri::encode(nlri, Some(attributes)).unwrap();
    [attribute::mp_reach(attributes.next_hop, &nlri), others.concat()].concat()
}

/// The routes that an UPDATE with these path attributes advertises.
fn decode(mut bytes: &[u8], codepoints: Codepoints) -> Vec<Update> {
    let (mut reach, mut others) = (None, Vec::new());
    loop {
        let before = bytes;
        match attribute::take(&mut bytes) {
            Some((MP_REACH_NLRI, value)) => reach = attribute::read_mp_reach(value),
            Some(_) => others.extend(&before[..before.len() - bytes.len()]),
            None => break others.extend(bytes),
        }
    }
    let Some((next_hop, nlris)) = reach else { return Vec::new() };
    let mut decoder = Decoder::new(codepoints);
    decoder.nlris(nlris).into_iter().map(|nlri| decoder.route(nlri, next_hop, &others)).collect()
}

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}
