//! VXLAN and MPLS, on real ports.

mod bundles;
mod dissection;
mod floods;
mod table;
mod wire;

use sidestep_lab::{Fabric, Transport};

/// The fabric of this name, with dashes or with underscores.
pub fn fabric(name: &str) -> Fabric {
    match name.replace('_', "-").as_str() {
        "srv6" => Transport::Srv6.into(),
        "vxlan" => Transport::Vxlan.into(),
        "vxlan-ipv6" => Fabric::over_ipv6(Transport::Vxlan),
        "mpls" => Transport::Mpls.into(),
        "mpls-udp" => Transport::MplsUdp.into(),
        _ => panic!("{name} is not srv6, vxlan, vxlan-ipv6, mpls or mpls-udp"),
    }
}
