//! The tunnels that a network's PEs use between them.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Transport {
    /// SRv6
    #[default]
    Srv6,
    /// VXLAN, which carries no VPWS
    Vxlan,
    /// MPLS on Ethernet
    Mpls,
    /// MPLS in UDP
    MplsUdp,
}

/// The value of `transport` in a config.
impl fmt::Display for Transport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(match self {
            Self::Srv6 => "srv6",
            Self::Vxlan => "vxlan",
            Self::Mpls => "mpls",
            Self::MplsUdp => "mpls-udp",
        })
    }
}
