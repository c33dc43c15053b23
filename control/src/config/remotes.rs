//! The remote ends that a static config lists: SIDs, or PEs with their VNIs or labels.

use std::{
    collections::HashSet,
    net::{IpAddr, Ipv6Addr},
};

use toml::Spanned;

use super::{
    Config, Service, file,
    source::{Fault, require},
    values::FromText,
};
use crate::encap::{Encap, Transport, mpls};

const MAX_FLOOD_SIDS: usize = 500;

/// It is written as `show` prints it.
#[derive(Clone, Copy)]
pub(super) enum Remote {
    Sid(Ipv6Addr),
    Vni(IpAddr, u32),
    /// The second label is an ESI label.
    Label(IpAddr, u32, Option<u32>),
}

impl FromText for Remote {
    const EXPECTED: &str = "a SID such as \"2001:db8:2:2064::\", or a PE and its VNI or label such as \
        \"192.0.2.2 vni 100\" or \"192.0.2.2 label 24001\"";

    fn from_text(text: &str) -> Option<Self> {
        let label = |text: &str| text.parse().ok().filter(|label| mpls::ASSIGNABLE.contains(label));
        let text = text.to_ascii_lowercase();
        Some(match Vec::from_iter(text.split_whitespace())[..] {
            [sid] => Self::Sid(Ipv6Addr::from_text(sid)?),
            [pe, "vni", vni] => Self::Vni(
                IpAddr::from_text(pe)?,
                vni.parse().ok().filter(|vni| (1..1 << 24).contains(vni))?,
            ),
            [pe, "label", first] => Self::Label(IpAddr::from_text(pe)?, label(first)?, None),
            [pe, "label", first, "esi-label", second] => {
                Self::Label(IpAddr::from_text(pe)?, label(first)?, Some(label(second)?))
            }
            _ => return None,
        })
    }
}

/// Checks the remote ends of one service.
#[derive(Clone, Copy)]
pub(super) struct Remotes<'a> {
    pub config: &'a Config,
    pub service: &'a Service,
}

impl Remotes<'_> {
    pub fn unicast(self, written: &file::Remote) -> Result<Encap, Fault> {
        let has_esi_label = matches!(written.as_ref().0, Remote::Label(_, _, Some(_)));
        require!(!has_esi_label, written, "only a flooded frame has an ESI label: remove it");
        self.check(written, false)
    }

    pub fn flood_list(
        self,
        written: &Option<Spanned<Vec<file::Remote>>>,
    ) -> Result<Option<Vec<Encap>>, Fault> {
        let mut seen = HashSet::new();
        let mut check = |written| {
            let end = self.check(written, true)?;
            require!(
                seen.len() < MAX_FLOOD_SIDS,
                written,
                "list at most {MAX_FLOOD_SIDS} SIDs or PEs"
            );
            require!(
                seen.insert(end),
                written,
                "{end} is listed twice, and would get every frame twice"
            );
            Ok(end)
        };
        written.as_ref().map(|ends| ends.as_ref().iter().map(&mut check).collect()).transpose()
    }

    /// A backup must be a Reroute SID or a redirect label, which is never rerouted again. Two PEs with
    /// each other's service SID as backup would bounce a frame for ever.
    pub fn backup(self, written: &file::Remote) -> Result<Encap, Fault> {
        let end = self.unicast(written)?;
        match (written.as_ref().0, self.config.node.sids) {
            (Remote::Sid(sid), Some(sids)) => require!(
                sid.to_bits() << (sids.locator.length() + 16) != 0,
                written,
                "{sid} has no argument, and could loop: use the peer's Reroute SID"
            ),
            _ => require!(
                end.label() != self.service.label.number(),
                written,
                "{end} is the service's own, and could loop: use the peer's `redirect_label`"
            ),
        }
        Ok(end)
    }

    fn check(self, written: &file::Remote, is_for_floods: bool) -> Result<Encap, Fault> {
        let (end, encap) = match (written.as_ref().0, self.service.transport) {
            (Remote::Sid(sid), Transport::Srv6) => (sid.into(), Encap::srv6(sid)),
            (Remote::Vni(pe, vni), Transport::Vxlan) => (pe, Encap::vxlan(pe, vni)),
            (Remote::Label(pe, label, esi_label), transport) if transport.is_mpls() => {
                match is_for_floods {
                    true => (pe, Encap::mpls_flood(pe, label, esi_label)),
                    false => (pe, Encap::mpls(pe, label)),
                }
            }
            (_, transport) => {
                let form = match transport {
                    Transport::Srv6 => "a SID",
                    Transport::Vxlan => "\"ADDRESS vni NUMBER\"",
                    Transport::Mpls | Transport::MplsUdp => "\"ADDRESS label NUMBER\"",
                };
                return Err(Fault::at(
                    written,
                    format!("this service is on {}: write {form}", transport.name()),
                ));
            }
        };
        let fault = self.service.why_unsuitable(end).or_else(|| self.config.why_unreachable(end));
        fault.map_or(Ok(encap), |why| Err(Fault::at(written, why)))
    }
}
