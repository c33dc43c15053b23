//! Checks each service's transport, and that the services of one segment go together.

use std::{net::IpAddr, sync::Arc};

use toml::Spanned;

use super::{
    Config, Service, file,
    source::{Fault, is_set, refuse_keys, require, span},
    values::{Text, keywords},
};
use crate::encap::{Framing, Transport};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    Ipv4,
    Ipv6,
}

keywords!(Family { "ipv4" => Family::Ipv4, "ipv6" => Family::Ipv6 });
keywords!(Transport {
    "srv6" => Transport::Srv6,
    "vxlan" => Transport::Vxlan,
    "mpls" => Transport::Mpls,
    "mpls-udp" => Transport::MplsUdp,
});

/// The keys about the transport that bridges and VPWS share.
pub(super) struct Keys<'a> {
    pub evi: &'a file::Evi,
    pub transport: &'a Option<Spanned<Text<Transport>>>,
    pub underlay: &'a Option<Spanned<Text<Family>>>,
    pub function: &'a Option<file::Function>,
    pub label: &'a Option<file::Labels>,
    pub control_word: &'a Option<file::Flag>,
    pub flow_label: &'a Option<file::Flag>,
    pub color: &'a Option<file::Color>,
}

pub(super) const FOR_SRV6: &str =
    "is for SRv6, and this service has another `transport`: remove it";
pub(super) const FOR_MPLS: &str = "needs `transport = \"mpls\"` or \"mpls-udp\"";
pub(super) const FOR_VXLAN: &str = "needs `transport = \"vxlan\"`";

impl Keys<'_> {
    /// Returns the transport, its framing, and the node's address for it.
    pub fn check(&self, config: &Config) -> Result<(Transport, Framing, IpAddr), Fault> {
        let transport =
            self.transport.as_ref().map(|written| written.as_ref().0).unwrap_or_default();
        if transport != Transport::Srv6 {
            refuse_keys(
                [("function", span(self.function)), ("color", span(self.color))],
                FOR_SRV6,
            )?;
        } else if config.node.sids.is_none() {
            let why = "SRv6 is the default transport, and needs a `locator` in [node]: add one, or choose another `transport`";
            return Err(Fault::at(self.evi, why));
        }
        let mut framing = framing(config, transport);
        if transport.is_mpls() {
            framing.control_word = self.control_word.as_ref().is_none_or(|flag| *flag.as_ref());
            framing.flow_label = is_set(self.flow_label);
        } else {
            let keys = [
                ("label", span(self.label)),
                ("control_word", span(self.control_word)),
                ("flow_label", span(self.flow_label)),
            ];
            refuse_keys(keys, FOR_MPLS)?;
        }
        Ok((transport, framing, self.address(config, transport)?))
    }

    fn address(&self, config: &Config, transport: Transport) -> Result<IpAddr, Fault> {
        let own = config.node.addresses;
        let Some(at) = self.underlay else {
            return Ok(if transport == Transport::Srv6 { own.primary() } else { own.for_labels() });
        };
        let address = match at.as_ref().0 {
            Family::Ipv4 if transport == Transport::Srv6 => {
                return Err(Fault::at(at, "SRv6 runs on IPv6 only"));
            }
            Family::Ipv4 => own.ipv4.map(IpAddr::V4),
            Family::Ipv6 => own.ipv6.map(IpAddr::V6),
        };
        address.ok_or_else(|| Fault::at(at, "the node has no `address` of this family: add one"))
    }
}

/// Returns what follows from a transport alone. VXLAN has no UDP checksum by default (RFC 7348 §5),
/// and MPLS over IPv6 has one (RFC 7510 §3.1).
pub(crate) fn framing(config: &Config, transport: Transport) -> Framing {
    let mut framing = Framing::default();
    framing.in_udp = transport == Transport::MplsUdp;
    framing.udp6_checksum = config.udp6_checksum.unwrap_or(transport.is_mpls());
    framing
}

/// Gives each segment the address and the transports of its services.
pub(super) fn check_segments(file: &file::File, config: &mut Config) -> Result<(), Fault> {
    let Some(mut evpn) = config.evpn.take() else { return Ok(()) };
    for segment in Arc::get_mut(&mut evpn).into_iter().flat_map(|evpn| evpn.segments.values_mut()) {
        let Some(at) =
            file.segment.iter().map(|table| &table.esi).find(|esi| esi.as_ref().0 == segment.esi)
        else {
            continue;
        };
        let circuits = config
            .circuits_on(segment.port)
            .filter(|circuit| segment.covers(circuit.attachment.kind));
        let services: Vec<&Service> =
            circuits.filter_map(|circuit| config.service(circuit.attachment.service)).collect();
        let Some(first) = services.first() else { continue };
        // The PEs of a segment know each other by the next hop of their routes.
        if let Some(other) = services.iter().find(|other| other.address != first.address) {
            let (one, two) = ((first.evi, first.address), (other.evi, other.address));
            return Err(Fault::at(
                at,
                format!(
                    "on this segment EVI {} has next hop {} and EVI {} has {}, but a segment has one: give both `underlay = \"ipv6\"`",
                    one.0, one.1, two.0, two.1
                ),
            ));
        }
        let bridges = || services.iter().filter(|service| service.bridge().is_some());
        let with_vxlan =
            |wanted| bridges().find(|bridge| (bridge.transport == Transport::Vxlan) == wanted);
        if let Some((vxlan, other)) = with_vxlan(true).zip(with_vxlan(false)) {
            require!(
                segment.is_ring(),
                at,
                "bridge {} is on vxlan and bridge {} on {}, but a segment has one way of split horizon (RFC 8365 §8.3.1): move one to another segment, or to the other's `transport`",
                vxlan.evi,
                other.evi,
                other.transport.name()
            );
        }
        segment.address = first.address;
        segment.transports = services.iter().map(|service| service.transport).collect();
    }
    config.evpn = Some(evpn);
    Ok(())
}
