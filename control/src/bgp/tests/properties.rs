use std::{net::IpAddr, sync::Arc};

use proptest::{
    collection::vec,
    option,
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};

use super::{decode, encode};
use crate::{
    bgp::{
        Codepoints,
        attribute::{PREFIX_SID, frame, mp_reach},
        communities,
        nlri::{self, Kind},
        route::{Attributes, Update},
        samples::{address, edited, every_type},
        sid::{Sid, write_l2_service},
    },
    encap::{
        self,
        srv6::{Argument, Label, Structure},
    },
};

/// A sample with other SIDs, another next hop and any communities.
fn route() -> impl Strategy<Value = Update> {
    let structure =
        (1..=48u8, 0..=32u8, 1..=24u8, 1..=24u8).prop_map(|(block, node, function, argument)| {
            Structure { block, node, function, argument }
        });
    let next_hop = any::<IpAddr>().prop_map(|ip| ip.to_canonical());
    let next_hop = next_hop.prop_filter("", |ip| !ip.is_multicast() && !ip.is_unspecified());
    let head =
        select(vec![[0, 2], [1, 2], [2, 2], [6, 0], [6, 2], [6, 4], [6, 6], [6, 8], [6, 15]]);
    let community = (head, any::<[u8; 6]>()).prop_map(|(head, value)| [&head[..], &value].concat());
    (select(every_type(1)), structure, any::<u128>(), next_hop, vec(community, 0..8)).prop_map(
        |(route, structure, bits, next_hop, communities)| {
            edited(route, |all| {
                all.next_hop = next_hop;
                communities::decode(communities.concat().as_chunks().0, Kind::MacIp, all).unwrap();
                renumber(all, structure, bits);
            })
        },
    )
}

fn renumber(attributes: &mut Attributes, structure: Structure, bits: u128) {
    let base = bits & !(u128::MAX >> structure.argument_offset());
    let value = (bits % (1 << structure.argument)).max(1);
    let shift = 128 - structure.argument_offset() - u32::from(structure.argument);
    if let Some(encap::Label::Sid(label)) = &mut attributes.label {
        let argument = if label.structure.argument == 0 { 0 } else { structure.argument };
        *label =
            Label { sid: base.into(), structure: Structure { argument, ..structure }, ..*label };
    }
    if let Some(encap::Label::Sid(label)) = &mut attributes.reroute_label {
        *label = Label { sid: (base | value << shift).into(), structure, ..*label };
    }
    if let Some(argument) =
        attributes.esi_label.as_mut().and_then(|label| label.split_horizon.argument.as_mut())
    {
        *argument = Argument { value, structure };
    }
}

fn sid() -> impl Strategy<Value = Sid> {
    let length = prop_oneof![4 => select(vec![0, 16, 24, 32, 48, 64]), 1 => any::<u8>()];
    let structure = option::weighted(0.9, prop::array::uniform6(length));
    let behavior = select(vec![21, 23, 24, 67, 124, 0x8000, 0x8001, 0xffff]);
    (any::<u128>(), behavior, structure).prop_map(|(value, behavior, structure)| Sid {
        value: value.into(),
        behavior,
        structure,
    })
}

/// What the engine relies on.
fn check(routes: Vec<Update>) {
    for (nlri, attributes) in routes {
        let Some(Attributes { label, reroute_label, es_import, route_targets, .. }) =
            attributes.map(Arc::unwrap_or_clone)
        else {
            continue;
        };
        // An A-D per I-SID route may have a label or none. No bridge imports it.
        if Kind::of(&nlri) != Kind::PerEvi || es_import.is_none() || !route_targets.is_empty() {
            assert_eq!(label.is_none(), matches!(Kind::of(&nlri), Kind::PerEs | Kind::Segment));
        }
        assert!(reroute_label.is_none() || reroute_label != label);
        let [label, reroute_label] = [label, reroute_label].map(|label| label?.srv6());
        if let Some(Label { sid, structure, .. }) = label {
            let argument = sid.to_bits().unbounded_shl(structure.argument_offset());
            assert!(argument.leading_zeros() >= structure.argument.into());
        }
        if let Some(reroute) = reroute_label {
            assert_eq!(reroute.behavior, label.unwrap().behavior);
            assert_ne!(reroute.sid, label.unwrap().sid);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn a_route_decodes_to_what_was_encoded(route in route(), code in 0x8000..0x87ffu16) {
        let codepoints = Codepoints { dt2u_reroute: code + 1, dx2_reroute: code };
        prop_assert_eq!(decode(&encode(&route, codepoints), codepoints), [route]);
    }

    #[test]
    fn a_damaged_update_gives_only_sound_routes(
        route in route(),
        edits in vec(any::<(Index, u8)>(), 0..6),
        cut in option::weighted(0.2, any::<Index>()),
    ) {
        let mut bytes = encode(&route, Codepoints::default());
        edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
        check(decode(&bytes, Codepoints::default()));
    }

    #[test]
    fn any_sids_give_only_sound_routes(route in select(every_type(1)), sids in vec(sid(), 0..4)) {
        let reach = mp_reach(address(1).into(), &nlri::encode(&route.0, route.1.as_deref()).unwrap());
        let bytes = [reach, frame(PREFIX_SID, &write_l2_service(&sids))].concat();
        check(decode(&bytes, Codepoints::default()));
    }
}
