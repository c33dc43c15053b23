//! Warnings about a config that is valid, but probably not what was meant.

use super::{Config, Service};
use crate::encap::Transport;

impl Config {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut all = self.mtu_warnings();
        all.extend(self.pbb_warning());
        // No route says whether its PE reads those flags, so only the operator can know.
        let segments = self.evpn.iter().flat_map(|evpn| evpn.segments.values());
        all.extend(segments.filter(|it| it.proxy_mac_ip && it.elects_one()).map(|segment| {
            format!(
                "the segment on port {:?} is {} and has `proxy_mac_ip`: a remote PE that ignores P \
                 and B flags may send to the standby, so make sure that all of them read those",
                self.port_name(segment.port),
                segment.mode.name()
            )
        }));
        all
    }

    /// An mbuf has room for the longest SRH, but not for a backbone's header as well.
    fn pbb_warning(&self) -> Option<String> {
        const LONGEST_SRH: u16 = 8 + 3 * 16;
        let is_affected = |it: &Service| it.backbone().is_some() && it.transport == Transport::Srv6;
        (self.longest_srh() > LONGEST_SRH && self.services.iter().any(is_affected)).then(|| {
            "a [[policy]] packs into 4 addresses, and PBB leaves room for 3: backbone frames that \
             take it will be dropped as `no_buffer`"
                .into()
        })
    }
}
