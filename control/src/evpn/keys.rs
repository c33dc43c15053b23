//! What identifies a host. An address means something only within its bridge domain.

use std::{net::IpAddr, ops::RangeInclusive};

use ipnet::IpNet;
use sidestep_dataplane::{tables::ServiceId, wire::Mac};

pub(crate) type MacKey = (ServiceId, Mac);
pub(crate) type IpKey = (ServiceId, IpAddr);
/// A VRF, and a prefix in it.
pub(crate) type PrefixKey = (ServiceId, IpNet);

/// Returns the range that holds every IP address of one bridge domain.
pub(super) fn ip_keys_of(bridge: ServiceId) -> RangeInclusive<IpKey> {
    (bridge, [0; 4].into())..=(bridge, [0xff_u8; 16].into())
}
