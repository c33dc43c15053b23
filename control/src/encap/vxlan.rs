//! VNIs. One fills all 24 bits of a route's label field (RFC 8365 §5.1.3).

use super::Encap;

/// Where our redirect VNIs start, unless the config says otherwise. Few networks number their
/// bridges this high.
pub(crate) const REDIRECT_BASE: u32 = 0xf0_0000;

/// Some routers leave the VNI of an A-D per EVI route at zero, since VNIs are the same on all PEs.
pub(crate) fn with_default_vni(encap: Encap, own_vni: u32) -> Encap {
    match encap.label() {
        Some(0) => Encap::vxlan(encap.endpoint().to_canonical(), own_vni),
        _ => encap,
    }
}
