//! Checks the circuits of the bridges and the VPWS.

use std::collections::{BTreeSet, HashMap, HashSet};

use sidestep_dataplane::{
    tables::{Attachment, CircuitId, Gate, PortId, ServiceId, ServiceKind},
    wire::{
        Mac,
        ethernet::{CUSTOMER_TAG, SERVICE_TAG, Tagging},
    },
};
use toml::Spanned;

use super::{
    Circuit, Config, Limits, Role, Segment, Service, file,
    labels::{self, Claim, Labels, Space},
    ranges::Vlan,
    remotes::Remotes,
    source::{Fault, is_set, refuse_keys, require, span},
    transport::FOR_SRV6,
    underlay::port_named,
    values::Text,
};
use crate::{
    bgp::route::DfElection,
    encap::{Encap, Label, Transport, mpls, vxlan},
};

pub(super) const MAX_CIRCUITS: usize = 65_000;

/// The service whose circuits are being checked.
pub(super) struct Owner<'a> {
    pub service: &'a Service,
    pub name: &'a str,
    pub kind: ServiceKind,
    pub link_loss_forwarding: bool,
    /// The TPID of a circuit that has a VLAN and no `tpid` key.
    pub default_tpid: Option<u16>,
    /// The lowest Ethernet Tag in its EVI, for a VLAN-aware bundle.
    pub lowest_tag: Option<u32>,
}

/// Remembers which VLANs, arguments and MACs are taken, so that a second use is refused.
#[derive(Default)]
pub(super) struct Circuits {
    /// The service of each circuit, by the circuit's name, such as "ce.100". A bundle is there under
    /// the name of each of its VLANs.
    names: HashMap<String, String>,
    arguments: HashSet<(ServiceId, u16)>,
    on_segments: HashSet<(ServiceId, PortId)>,
    macs: HashSet<(ServiceId, Mac)>,
    /// In static mode, whether the bridges on each port have local bias.
    local_bias: HashMap<PortId, bool>,
}

impl Circuit {
    /// Returns the number that its DF election runs on, when the PEs have agreed on these terms.
    pub fn tag_under(&self, terms: DfElection) -> u32 {
        if terms.ac_df { self.election_tag } else { self.shared_election_tag }
    }
}

impl Circuits {
    pub fn add(
        &mut self,
        config: &mut Config,
        labels: &mut Labels,
        owner: &Owner,
        written: &file::Circuit,
        remote_sids: Vec<Encap>,
    ) -> Result<CircuitId, Fault> {
        let (service, count) = (owner.service, config.circuits.end());
        require!(count < MAX_CIRCUITS, &written.port, "a node has at most {MAX_CIRCUITS} circuits");
        let (id, kind) = (CircuitId(count as u16), owner.kind);
        let port = port_named(&config.ports, &written.port, Role::Access)?;
        let vlan = written.vlan.as_ref().and_then(|vlan| vlan.as_ref().id());
        let (tagging, bundle) = (tagging(written, owner.default_tpid)?, bundle(written, service)?);
        let name = self.take_name(owner, written, &port.settings.name, (tagging, &bundle))?;
        let segment = config.segment(port.id).filter(|segment| segment.covers(kind));
        require!(
            segment.is_none() || self.on_segments.insert((service.id, port.id)),
            &written.port,
            "{} has one circuit on this segment already, and EVPN can signal no second",
            owner.name
        );
        let split_horizon_argument = bits(&written.split_horizon_argument)
            .or(segment.and_then(Segment::split_horizon_argument));
        // A ring keeps its reroute label even without fast reroute, since its PEs redirect frames by it.
        let may_reroute = segment.is_none_or(|segment| segment.fast_reroute || segment.is_ring());
        let offset = labels::redirect_offset(port.id, tagging, &bundle);
        let (reroute_argument, reroute_label) = match service.label {
            Label::Sid(sid) => {
                let key = [("redirect_label", span(&written.redirect_label))];
                refuse_keys(key, "is for VXLAN and MPLS: SRv6 has `reroute_argument`")?;
                // The I-components of a backbone share its SID, so there a segment names no one circuit.
                let derived = segment.map(|segment| match service.backbone() {
                    Some(_) => 1 + (offset % 0xffff) as u16,
                    None => segment.argument,
                });
                let argument = bits(&written.reroute_argument).or(derived);
                let argument =
                    self.take_argument(owner, written, argument.filter(|_| may_reroute))?;
                (argument, argument.map(|argument| Label::Sid(sid.reroute(argument))))
            }
            _ if may_reroute && (segment.is_some() || written.redirect_label.is_some()) => {
                (None, Some(redirect_label(config, labels, (service, &name), written, offset)?))
            }
            _ => (None, None),
        };
        if service.transport != Transport::Srv6 {
            refuse_keys([("reroute_argument", span(&written.reroute_argument))], FOR_SRV6)?;
        }
        if service.transport == Transport::Vxlan {
            let key = [("split_horizon_argument", span(&written.split_horizon_argument))];
            refuse_keys(key, "is not for VXLAN, which filters by the address of the `backup` PE")?;
        }
        if config.evpn.is_none() && service.bridge().is_some() {
            let has_bias = service.transport == Transport::Vxlan && written.backup_sid.is_some();
            require!(
                *self.local_bias.entry(port.id).or_insert(has_bias) == has_bias,
                &written.port,
                "local bias holds for a whole port: put all its bridges on VXLAN with a `backup`, or none"
            );
        }
        let has_esi_label = service.transport.is_mpls()
            && service.bridge().is_some_and(|domain| domain.pbb.is_none());
        let esi_label = split_horizon_argument.filter(|_| has_esi_label).map(|argument| {
            let number =
                segment.map_or(mpls::ESI_BASE + u32::from(argument), |segment| segment.esi_label);
            let claim =
                Claim { space: Space::Mpls, number, key: "esi_label", at: written.port.span() };
            labels.share(&format!("the segment with argument {argument:#06x}"), claim)
        });
        // A VLAN bundle elects by its lowest VLAN (rfc7432bis §8.5).
        let written_tag = written.election_tag.as_ref().map(|tag| tag.as_ref().0);
        let signalled_tag = Some(service.ethernet_tag()).filter(|&tag| tag != 0);
        let lowest_vlan = vlan.or(bundle.first().copied()).map(u32::from);
        let election_tag = written_tag.or(signalled_tag).or(lowest_vlan).unwrap_or(service.evi);
        let remotes = Remotes { config, service };
        let macs = written.macs.iter().flat_map(|macs| macs.as_ref());
        let circuit = Circuit {
            id,
            name,
            attachment: Attachment {
                port: port.id,
                vlan,
                mtu: port.settings.mtu,
                service: service.id,
                kind,
                reroute_argument: reroute_argument.unwrap_or(0),
                split_horizon_argument: split_horizon_argument.unwrap_or(0),
                proxy_arp: service.bridge().is_some_and(|domain| domain.proxy_arp),
                remote: Circuit::destination(id),
            },
            tagging,
            bundle,
            reroute_label,
            esi_label: esi_label.transpose()?,
            link_loss_forwarding: owner.link_loss_forwarding,
            election_tag,
            shared_election_tag: written_tag.or(owner.lowest_tag).unwrap_or(election_tag),
            gate: match (is_set(&written.blocked), is_set(&written.flood_blocked)) {
                (true, _) => Gate::Blocked,
                (false, true) => Gate::FloodBlocked,
                (false, false) => Gate::Open,
            },
            backup_sid: written.backup_sid.as_ref().map(|end| remotes.backup(end)).transpose()?,
            macs: macs.map(|mac| self.take_mac(owner, mac)).collect::<Result<_, _>>()?,
            remote_sids,
            limits: limits(written),
        };
        config.circuits.insert(id, circuit);
        Ok(id)
    }

    /// A bundle is named for its lowest VLAN.
    fn take_name(
        &mut self,
        owner: &Owner,
        written: &file::Circuit,
        port: &str,
        (tagging, bundle): (Tagging, &[u16]),
    ) -> Result<String, Fault> {
        let names = match tagging {
            Tagging::Vlan { id, .. } => vec![format!("{port}.{id}")],
            Tagging::Untagged => vec![format!("{port}.untagged")],
            Tagging::Bundle => bundle.iter().map(|vlan| format!("{port}.{vlan}")).collect(),
            _ => vec![port.to_owned()],
        };
        for name in &names {
            if let Some(other) = self.names.insert(name.clone(), owner.name.into()) {
                let at =
                    span(&written.vlan).or(span(&written.vlans)).unwrap_or(written.port.span());
                let cure = "use another `vlan`, or rename the port";
                return Err(Fault::within(
                    at,
                    format!("{other} already has circuit {name}: {cure}"),
                ));
            }
        }
        Ok(names.into_iter().next().unwrap_or_default())
    }

    fn take_argument(
        &mut self,
        owner: &Owner,
        written: &file::Circuit,
        argument: Option<u16>,
    ) -> Result<Option<u16>, Fault> {
        let (sid, name) = match owner.service.backbone() {
            Some(backbone) => (backbone, "its backbone"),
            None => (owner.service.id, owner.name),
        };
        if argument.is_some_and(|argument| !self.arguments.insert((sid, argument))) {
            return Err(Fault::within(
                span(&written.reroute_argument).unwrap_or(written.port.span()),
                format!("another circuit of {name} has this `reroute_argument`: choose another"),
            ));
        }
        Ok(argument)
    }

    pub fn take_mac(&mut self, owner: &Owner, written: &Spanned<Text<Mac>>) -> Result<Mac, Fault> {
        let mac = written.as_ref().0;
        require!(
            self.macs.insert((owner.service.id, mac)),
            written,
            "{mac} is written twice in {}",
            owner.name
        );
        Ok(mac)
    }
}

fn redirect_label(
    config: &Config,
    labels: &mut Labels,
    (service, circuit): (&Service, &str),
    written: &file::Circuit,
    offset: u32,
) -> Result<Label, Fault> {
    let space = Space::of(service.transport);
    let (base, label): (_, fn(u32) -> Label) = match space {
        Space::Vni => (
            config.evpn.as_ref().map_or(vxlan::REDIRECT_BASE, |evpn| evpn.redirect_vni_base),
            Label::Vni,
        ),
        Space::Mpls | Space::Function => (mpls::REDIRECT_BASE, Label::Mpls),
    };
    let claim = Claim::new(
        space,
        ("redirect_label", &written.redirect_label),
        (base + offset, written.port.span()),
    );
    labels.take(&format!("circuit {circuit}"), claim).map(label)
}

fn tagging(circuit: &file::Circuit, default_tpid: Option<u16>) -> Result<Tagging, Fault> {
    let vlan = circuit.vlan.as_ref().map(|vlan| *vlan.as_ref());
    let Some(id) = vlan.and_then(Vlan::id) else {
        refuse_keys([("tpid", span(&circuit.tpid))], "needs a numbered `vlan`")?;
        return Ok(match (vlan, &circuit.vlans) {
            (Some(_), _) => Tagging::Untagged,
            (None, Some(_)) => Tagging::Bundle,
            (None, None) => Tagging::Transparent,
        });
    };
    let Some(written) = &circuit.tpid else { return Ok(Tagging::Vlan { id, tpid: default_tpid }) };
    let tpid = written.as_ref().0;
    let is_known = matches!(tpid, CUSTOMER_TAG | SERVICE_TAG);
    require!(is_known, written, "`tpid` is 0x8100 for 802.1Q, or 0x88a8 for 802.1ad");
    Ok(Tagging::Vlan { id, tpid: Some(tpid) })
}

/// Returns the VLANs of a VLAN bundle (rfc7432bis §6.2), in ascending order.
fn bundle(circuit: &file::Circuit, service: &Service) -> Result<Vec<u16>, Fault> {
    let Some(at) = &circuit.vlans else { return Ok(Vec::new()) };
    require!(circuit.vlan.is_none(), at, "a circuit has `vlan` or `vlans`: remove one");
    require!(!at.as_ref().0.is_empty(), at, "list at least one VLAN");
    let keeps_tags = service.transport != Transport::Vxlan || service.framing.keeps_tags;
    require!(keeps_tags, at, "a VLAN bundle needs its tags: remove `keep_tags = false`");
    let mut vlans = BTreeSet::new();
    for vlan in at.as_ref().0.iter().flat_map(|run| run.numbers()) {
        require!(vlans.insert(vlan as u16), at, "VLAN {vlan} is listed twice");
    }
    Ok(vlans.into_iter().collect())
}

fn bits(written: &Option<file::SidBits>) -> Option<u16> {
    written.as_ref().map(|bits| bits.as_ref().0)
}

fn limits(circuit: &file::Circuit) -> Limits {
    let most = |limit: &Option<Spanned<file::Limit>>| {
        limit.as_ref().map_or(usize::MAX, |limit| limit.as_ref().0)
    };
    Limits {
        macs: most(&circuit.mac_limit),
        neighbors: most(&circuit.neighbor_limit),
        storm: circuit.storm_limit.as_ref().map(|limit| limit.as_ref().0),
    }
}
