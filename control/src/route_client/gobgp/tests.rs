//! Routes that our own encoder never makes, through a real gobgpd.

use anyhow::{Result, anyhow};

use super::{api::Api, path, proto::Path};
use crate::{
    bgp::{
        Codepoints, Encoder,
        attribute::{MP_REACH_NLRI, PREFIX_SID, frame, take},
        route::Update,
        samples::{address, mac, per_evi, segment},
        sid::{Sid, write_l2_service},
    },
    encap::srv6::Behavior,
    route_client::tests::rig::{Rig, server},
};

/// The route with the label field e00100, and this value in its Prefix-SID attribute.
fn with_services(route: &Update, services: &[u8]) -> Path {
    let mut encoder = Encoder::new(Codepoints::default());
    let mut path = path::write(route, address(1).into(), &mut encoder).unwrap();
    let relabel = |bytes: &[u8]| [&bytes[..bytes.len() - 3], &[0xe0, 0x01, 0]].concat().into();
    path.nlri_binary = relabel(&path.nlri_binary);
    for attribute in &mut path.pattrs_binary {
        match take(&mut &attribute[..]).unwrap().0 {
            MP_REACH_NLRI => *attribute = relabel(attribute),
            PREFIX_SID => *attribute = frame(PREFIX_SID, services).into(),
            _ => {}
        }
    }
    path
}

fn sid(value: &str, behavior: u16, argument: u8) -> Sid {
    Sid { value: value.parse().unwrap(), behavior, structure: Some([32, 16, 16, argument, 16, 48]) }
}

#[test]
fn transposed_sids_are_rebuilt_and_a_bad_route_is_withdrawn_alone() -> Result<()> {
    let rig = Rig::new(2)?;
    let (mut one, mut two) = (rig.pe(1), rig.pe(2));
    one.send(&[segment(1), mac(1, 1)]);
    two.expect(&[segment(1), mac(1, 1)])?;

    let (bridge, base) = (per_evi(1, 100, Behavior::Dt2u), sid("2001:db8:1::", 67, 0));
    let mut l3 = write_l2_service(&[sid("2001:db8:9::", 19, 0)]);
    l3[0] = 5;
    let paths = vec![
        with_services(&bridge, &write_l2_service(&[base, sid("2001:db8:1:0:aaaa::", 0x8000, 16)])),
        with_services(&mac(1, 1), &write_l2_service(&[sid("2001:db8:1::", 999, 16)])),
        with_services(&mac(1, 2), &[l3, write_l2_service(&[base])].concat()),
    ];
    let add = rig.runtime.spawn(async move {
        let (api, _) = Api::connect(&server(1)).await.map_err(|lost| anyhow!(lost.0))?;
        anyhow::Ok(api.add(paths).await?)
    });
    rig.runtime.block_on(add)??;
    let expected = [segment(1), bridge, mac(1, 2)];
    two.expect(&expected)?;
    rig.pe(2).expect(&expected)
}
