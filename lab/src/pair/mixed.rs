//! A pair with every kind of service at once, beside its bridge and its VPWS on SRv6.
//!
//! A segment has only one way of split horizon. So the VXLAN bridge is on a second segment, on the
//! ports `cx`. Its customer is a learning bridge, and its links fail together with the first one's.

use anyhow::Result;

use super::{
    customer::Switch,
    wiring::{HOST_PORT, Wiring},
};
use crate::{Host, Site, Subnet};

/// The bridged services that a mixed pair adds, each with its VLAN. All are even, which makes pe1 the DF.
pub const MIXED_VLANS: [(&str, u16); 4] =
    [("MPLS", 300), ("PBB on SRv6", 400), ("PBB on MPLS", 410), ("VXLAN", SECOND_VLAN)];
pub(super) const SECOND_VLAN: u16 = 500;
pub(super) const SECOND_PORT: &str = "cx";

pub(super) struct SecondCustomer {
    pub host: Host,
    pub switch: Switch,
    _site: Site,
}

impl SecondCustomer {
    pub fn start(wiring: &Wiring, site: Site) -> Result<Self> {
        for pe in [1, 2] {
            wiring.lay_cable(pe, SECOND_PORT, &site.namespace)?;
        }
        let host = site.host(HOST_PORT, 4)?;
        let switch = Switch::start_bridge(wiring, &site, ["cx1", "cx2"])?;
        Ok(Self { host, switch, _site: site })
    }
}

pub(super) fn add_to_config(pe: u8, config: String) -> String {
    let mut config = Subnet::add_to_config(pe, config);
    if pe != 3 {
        config += &format!(
            "[[port]]\nname = 'cx'\nrole = 'access'\ndevice = 'net_tap2,iface=cx{pe}'
            [[segment]]\nport = 'cx'\nesi = '00:11:22:33:44:55:67:77:88:99'\nmode = 'single-active'\n"
        );
    }
    let second = if pe == 3 { "ce" } else { SECOND_PORT };
    config
        + &format!(
            "[[bridge]]\nevi = 300\ntransport = 'mpls-udp'\ncircuit = [{{ port = 'ce', vlan = 300 }}]
            [[bridge]]\nevi = 400
            [[pbb]]\nisid = 70400\nbackbone = 400\ncircuit = [{{ port = 'ce', vlan = 400 }}]
            [[bridge]]\nevi = 410\ntransport = 'mpls-udp'
            [[pbb]]\nisid = 70410\nbackbone = 410\ncircuit = [{{ port = 'ce', vlan = 410 }}]
            [[bridge]]\nevi = 500\ntransport = 'vxlan'\ncircuit = [{{ port = '{second}', vlan = 500 }}]\n"
        )
}
