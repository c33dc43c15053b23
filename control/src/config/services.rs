//! Checks the bridges, the I-components and the VPWS, and gives each VRF its labels.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use sidestep_dataplane::{
    tables::{ServiceId, ServiceKind},
    wire::ethernet::CUSTOMER_TAG,
};

use super::{
    BridgeDomain, Config, Kind, Pbb, Role, Service, Vpws,
    circuits::{Circuits, Owner},
    class,
    evpn::NEEDS_OWN_SERVER,
    file,
    labels::{self, Claim, Labels, Space},
    pbb,
    remotes::Remotes,
    source::{Fault, is_set, on, refuse_keys, require, span},
    time::age,
    transport::{FOR_MPLS, FOR_SRV6, FOR_VXLAN, Keys},
    underlay::port_named,
    vrfs::{self, Vrf},
};
use crate::encap::{Label, Transport, srv6::Behavior};

pub(super) const MAX_SERVICES: usize = 32_000;
/// The Ethernet Tag of a bridge domain that is alone in its EVI (rfc7432bis §6.1).
const VLAN_BASED_TAG: u32 = 0;

pub(super) fn check(file: &file::File, config: &mut Config) -> Result<(), Fault> {
    let (labels, circuits, tags) = (Labels::new(config), Circuits::default(), HashMap::new());
    let mut lowest_tags = HashMap::new();
    for (evi, tag) in file.bridge.iter().filter_map(|it| Some((&it.evi, it.ethernet_tag.as_ref()?)))
    {
        let lowest = lowest_tags.entry(evi.as_ref().0).or_insert(u32::MAX);
        *lowest = tag.as_ref().0.min(*lowest);
    }
    let mut checker = Checker { config, labels, circuits, tags, lowest_tags };
    file.bridge.iter().try_for_each(|bridge| checker.bridge(bridge))?;
    file.vpws.iter().try_for_each(|vpws| checker.vpws(vpws))?;
    let mut evis = checker.config.services.iter().map(|service| service.evi).collect();
    file.vrf.iter().try_for_each(|vrf| checker.vrf(vrf, &file.bridge, &mut evis))?;
    let places = file.bridge.iter().enumerate().filter(|(_, bridge)| bridge.ethernet_tag.is_none());
    let places = places.map(|(place, bridge)| (bridge.evi.as_ref().0, place)).collect();
    let mut isids = HashSet::new();
    for table in &file.pbb {
        let isid = table.isid.as_ref().0;
        require!(isids.insert(isid), &table.isid, "another [[pbb]] has I-SID {isid}");
        let backbone = pbb::take_backbone(table, (file, &places), checker.config)?;
        checker.component(table, backbone)?;
    }
    file.vpws.iter().try_for_each(|vpws| check_link_loss(vpws, config))
}

/// Link loss forwarding takes a whole port down, so the port must carry no other service.
fn check_link_loss(vpws: &file::Vpws, config: &Config) -> Result<(), Fault> {
    let key = [("link_loss_forwarding", on(&vpws.link_loss_forwarding))];
    if !is_set(&vpws.link_loss_forwarding) {
        return Ok(());
    }
    let port = port_named(&config.ports, &vpws.circuit.port, Role::Access)?;
    if config.evpn.is_none() {
        refuse_keys(key, "needs [evpn] and a [route_server], which tell of the far end's failure")
    } else if vpws.circuit.vlan.is_some()
        || vpws.circuit.vlans.is_some()
        || config.circuits_on(port.id).count() > 1
    {
        refuse_keys(
            key,
            "takes the whole port down: give this VPWS a port of its own, and no `vlan`",
        )
    } else {
        Ok(())
    }
}

/// Remembers what is taken, so that a second use is refused.
struct Checker<'a> {
    config: &'a mut Config,
    labels: Labels,
    circuits: Circuits,
    /// The Ethernet Tags of each EVI's bridges.
    tags: HashMap<u32, HashSet<u32>>,
    /// The lowest of them in the whole file.
    lowest_tags: HashMap<u32, u32>,
}

/// The keys that all kinds of service share.
struct Common<'a> {
    transport: Keys<'a>,
    class: (Option<class::Source>, &'a Option<class::Map>),
    advertise_color: &'a Option<file::Color>,
}

macro_rules! common {
    ($table:expr) => {
        Common {
            transport: Keys {
                evi: &$table.evi,
                transport: &$table.transport,
                underlay: &$table.underlay,
                function: &$table.function,
                label: &$table.label,
                control_word: &$table.control_word,
                flow_label: &$table.flow_label,
                color: &$table.color,
            },
            class: ($table.class, &$table.class_map),
            advertise_color: &$table.advertise_color,
        }
    };
}

impl Checker<'_> {
    fn bridge(&mut self, bridge: &file::Bridge) -> Result<(), Fault> {
        let can_proxy = self.config.evpn.as_ref().is_some_and(|evpn| evpn.carries_all_communities);
        if self.config.evpn.is_some() && !can_proxy {
            refuse_keys([("proxy_arp", on(&bridge.proxy_arp))], NEEDS_OWN_SERVER)?;
        }
        let (evi, ethernet_tag) = (bridge.evi.as_ref().0, self.ethernet_tag(bridge)?);
        let name = match ethernet_tag {
            VLAN_BASED_TAG => format!("bridge {evi}"),
            tag => format!("bridge {evi} with tag {tag}"),
        };
        let proxy_arp = bridge.proxy_arp.as_ref().map_or(can_proxy, |flag| *flag.as_ref());
        if !proxy_arp {
            refuse_keys([("proxy_dad", on(&bridge.proxy_dad))], "needs `proxy_arp`")?;
        }
        let defaults = BridgeDomain::new(ethernet_tag, bridge.mac_limit, &bridge.mac_age)?;
        let kind = Kind::Bridge(BridgeDomain {
            proxy_arp,
            proxy_dad: is_set(&bridge.proxy_dad),
            neighbor_limit: (bridge.neighbor_limit.as_ref())
                .map_or(defaults.neighbor_limit, |limit| limit.as_ref().0),
            neighbor_age: age(&bridge.neighbor_age)?.unwrap_or(defaults.neighbor_age),
            ..defaults
        });
        let [function, flood_function] = labels::bridge_functions(evi, ethernet_tag);
        let mut service = self.service(&name, common!(bridge), kind, (function, &bridge.vni))?;
        let flood_label = self.flood_label(&name, bridge, &service, flood_function)?;
        // A VLAN-based service has no tags on VXLAN, and a bundle needs them (RFC 8365 §5.1).
        let is_vlan_based = bridge.circuit.iter().any(|circuit| circuit.vlan.is_some())
            && bridge.circuit.iter().all(|circuit| circuit.vlans.is_none());
        service.framing.keeps_tags =
            bridge.keep_tags.as_ref().map_or(!is_vlan_based, |flag| *flag.as_ref());

        let owner = Owner {
            service: &service,
            name: &name,
            kind: ServiceKind::Bridge,
            default_tpid: default_tpid(&bridge.circuit),
            lowest_tag: self.lowest_tags.get(&evi).copied(),
            link_loss_forwarding: false,
        };
        let remotes = Remotes { config: self.config, service: &service };
        let mut remote_macs = Vec::new();
        for remote in &bridge.remote_macs {
            remote_macs.push((
                self.circuits.take_mac(&owner, &remote.mac)?,
                remotes.unicast(&remote.sid)?,
            ));
        }
        let shared_flood_list = remotes.flood_list(&bridge.flood_sids)?.unwrap_or_default();
        let mut circuits = Vec::new();
        for circuit in &bridge.circuit {
            let own = Remotes { config: self.config, service: &service }
                .flood_list(&circuit.flood_sids)?;
            let flood_list = own.unwrap_or_else(|| shared_flood_list.clone());
            circuits.push(self.circuits.add(
                self.config,
                &mut self.labels,
                &owner,
                circuit,
                flood_list,
            )?);
        }
        if let Kind::Bridge(domain) = &mut service.kind {
            (domain.flood_label, domain.remote_macs) = (flood_label, remote_macs);
        }
        self.config.services.insert(service.id, Service { circuits, ..service });
        Ok(())
    }

    /// An I-component has no label of its own, since the I-tag names it.
    fn component(&mut self, table: &pbb::Table, backbone: ServiceId) -> Result<(), Fault> {
        let (count, isid) = (self.config.services.end(), table.isid.as_ref().0);
        require!(count < MAX_SERVICES, &table.isid, "a node has at most {MAX_SERVICES} services");
        let Some((model, domain)) = self.config.service(backbone).zip(self.config.bridge(backbone))
        else {
            return Err(Fault::at(&table.backbone, "this is no bridge"));
        };
        let has_class = table.class.is_some() || table.class_map.is_some();
        let service = Service {
            id: ServiceId(count as u16),
            instance: None,
            circuits: Vec::new(),
            kind: Kind::Bridge(BridgeDomain {
                flood_label: domain.flood_label,
                pbb: Some(Pbb::Component { backbone }),
                ..BridgeDomain::new(isid, table.mac_limit, &table.mac_age)?
            }),
            class: match has_class {
                true => class::check(table.class, &table.class_map)?,
                false => model.class.clone(),
            },
            ..*model
        };
        let owner = Owner {
            service: &service,
            name: &service.title(),
            kind: ServiceKind::Bridge,
            default_tpid: default_tpid(&table.circuit),
            lowest_tag: None,
            link_loss_forwarding: false,
        };
        let mut circuits = Vec::new();
        for circuit in &table.circuit {
            let key = [("neighbor_limit", span(&circuit.neighbor_limit))];
            refuse_keys(key, "is not for [[pbb]], which has no ARP proxy: remove it")?;
            let labels = &mut self.labels;
            circuits.push(self.circuits.add(self.config, labels, &owner, circuit, Vec::new())?);
        }
        self.config.services.insert(service.id, Service { circuits, ..service });
        Ok(())
    }

    /// Bridges may share an EVI if each has a tag. They are then a VLAN-aware bundle (rfc7432bis §6.3).
    fn ethernet_tag(&mut self, bridge: &file::Bridge) -> Result<u32, Fault> {
        let evi = bridge.evi.as_ref().0;
        let tags = self.tags.entry(evi).or_default();
        let Some(written) =
            bridge.ethernet_tag.as_ref().filter(|_| !tags.contains(&VLAN_BASED_TAG))
        else {
            let hint = "for a VLAN-aware bundle, give each an `ethernet_tag`";
            require!(tags.is_empty(), &bridge.evi, "another bridge has EVI {evi}: {hint}");
            tags.insert(VLAN_BASED_TAG);
            return Ok(VLAN_BASED_TAG);
        };
        let tag = written.as_ref().0;
        require!(tags.insert(tag), written, "another bridge of EVI {evi} has tag {tag}");
        Ok(tag)
    }

    fn flood_label(
        &mut self,
        name: &str,
        bridge: &file::Bridge,
        service: &Service,
        function: u32,
    ) -> Result<Label, Fault> {
        let (transport, at) = (service.transport, bridge.evi.span());
        if transport != Transport::Srv6 {
            refuse_keys([("flood_function", span(&bridge.flood_function))], FOR_SRV6)?;
        }
        if !transport.is_mpls() {
            refuse_keys([("flood_label", span(&bridge.flood_label))], FOR_MPLS)?;
        }
        if transport != Transport::Vxlan {
            refuse_keys(
                [("vni", span(&bridge.vni)), ("keep_tags", span(&bridge.keep_tags))],
                FOR_VXLAN,
            )?;
        }
        Ok(match (transport, self.config.node.sids) {
            (Transport::Srv6, Some(sids)) => {
                let claim = Claim::new(
                    Space::Function,
                    ("flood_function", &bridge.flood_function),
                    (function, at),
                );
                Label::Sid(sids.flood(self.labels.take(name, claim)? as u16))
            }
            (Transport::Mpls | Transport::MplsUdp, _) => {
                let claim =
                    Claim::new(Space::Mpls, ("flood_label", &bridge.flood_label), (function, at));
                Label::Mpls(self.labels.take(name, claim)?)
            }
            _ => service.label,
        })
    }

    fn vpws(&mut self, vpws: &file::Vpws) -> Result<(), Fault> {
        let (evi, circuit) = (vpws.evi.as_ref().0, &vpws.circuit);
        require!(!self.tags.contains_key(&evi), &vpws.evi, "a bridge has EVI {evi}");
        if let Some(at) =
            vpws.transport.as_ref().filter(|written| written.as_ref().0 == Transport::Vxlan)
        {
            return Err(Fault::at(
                at,
                "VXLAN carries only bridges: for a VPWS over IP, use \"mpls-udp\"",
            ));
        }
        let [local_id, remote_id] =
            [&vpws.local_id, &vpws.remote_id].map(|id| id.as_ref().map_or(0, |id| id.as_ref().0));
        let mtu_check = vpws.mtu_check.as_ref().is_none_or(|check| *check.as_ref());
        let (name, kind) =
            (format!("VPWS {evi}"), Kind::Vpws(Vpws { local_id, remote_id, mtu_check }));
        let service = self.service(
            &name,
            common!(vpws),
            kind,
            (labels::vpws_function(evi, local_id), &None),
        )?;
        let bridge_keys = [
            ("macs", span(&circuit.macs)),
            ("mac_limit", span(&circuit.mac_limit)),
            ("neighbor_limit", span(&circuit.neighbor_limit)),
            ("storm_limit", span(&circuit.storm_limit)),
            ("flood_sids", span(&circuit.flood_sids)),
            ("flood_blocked", span(&circuit.flood_blocked)),
            ("split_horizon_argument", span(&circuit.split_horizon_argument)),
        ];
        refuse_keys(bridge_keys, "is for a bridge's circuits: remove it")?;
        let remotes = Remotes { config: self.config, service: &service };
        let far_end =
            vpws.remote_sid.iter().map(|end| remotes.unicast(end)).collect::<Result<_, _>>()?;
        let link_loss_forwarding = is_set(&vpws.link_loss_forwarding);
        let owner = Owner {
            service: &service,
            name: &name,
            kind: ServiceKind::Vpws,
            default_tpid: None,
            lowest_tag: None,
            link_loss_forwarding,
        };
        let circuits =
            vec![self.circuits.add(self.config, &mut self.labels, &owner, circuit, far_end)?];
        self.config.services.insert(service.id, Service { circuits, ..service });
        Ok(())
    }

    /// `evis` has the EVIs that are taken. A VRF that names no transport has that of its first bridge.
    fn vrf(
        &mut self,
        table: &vrfs::Table,
        bridges: &[file::Bridge],
        evis: &mut HashSet<u32>,
    ) -> Result<(), Fault> {
        let (evi, name) = (table.evi.as_ref().0, format!("VRF {}", table.name.as_ref()));
        require!(evis.insert(evi), &table.evi, "another service has EVI {evi}");
        let is_by_pcp = matches!(table.class, Some(class::Source::Pcp));
        require!(!is_by_pcp, &table.name, "a routed packet has no PCP: write `class = \"dscp\"`");
        let is_its =
            |bridge: &&file::Bridge| bridge.gateway.as_ref().is_some_and(|it| it.vrf == table.name);
        let model = bridges.iter().find(is_its).filter(|_| table.transport.is_none());
        let keys = Keys {
            evi: &table.evi,
            transport: model.map_or(&table.transport, |bridge| &bridge.transport),
            underlay: model
                .filter(|_| table.underlay.is_none())
                .map_or(&table.underlay, |it| &it.underlay),
            function: &table.function,
            label: &table.label,
            control_word: &None,
            flow_label: &None,
            color: &table.color,
        };
        let common = Common {
            transport: keys,
            class: (table.class, &table.class_map),
            advertise_color: &table.advertise_color,
        };
        let [function, _] = labels::bridge_functions(evi, VLAN_BASED_TAG);
        let mut service =
            self.service(&name, common, Kind::Vrf(Vrf::default()), (function, &table.vni))?;
        // A packet has no control word (RFC 9135 §5.4).
        service.framing.control_word = false;

        let mut vrf = Vrf { name: table.name.as_ref().clone(), ..Vrf::default() };
        if service.transport == Transport::Vxlan {
            let derived =
                self.config.evpn.as_ref().map(|evpn| vrfs::derived_router_mac(evpn.router_id));
            vrf.router_mac = table.router_mac.as_ref().map(|mac| mac.as_ref().0).or(derived);
        } else {
            refuse_keys(
                [("vni", span(&table.vni)), ("router_mac", span(&table.router_mac))],
                FOR_VXLAN,
            )?;
        }
        let families = [
            ("ipv4_function", &table.ipv4_function, Behavior::Dt4),
            ("ipv6_function", &table.ipv6_function, Behavior::Dt6),
        ];
        for ((key, written, behavior), label) in families.into_iter().zip(&mut vrf.family_labels) {
            match self.config.node.sids.filter(|_| service.transport == Transport::Srv6) {
                Some(sids) if written.is_some() => {
                    let claim = Claim::new(Space::Function, (key, written), Default::default());
                    *label = Some(Label::Sid(
                        sids.service(behavior, self.labels.take(&name, claim)? as u16),
                    ));
                }
                _ => refuse_keys([(key, span(written))], FOR_SRV6)?,
            }
        }
        self.config.services.insert(service.id, Service { kind: Kind::Vrf(vrf), ..service });
        Ok(())
    }

    /// Returns a service without circuits. `function` is the derived one, which serves as an MPLS label
    /// too.
    fn service(
        &mut self,
        name: &str,
        Common { transport: keys, class, advertise_color }: Common,
        kind: Kind,
        (function, vni): (u32, &Option<file::Vni>),
    ) -> Result<Service, Fault> {
        let (count, evi, at) = (self.config.services.end(), keys.evi.as_ref().0, keys.evi.span());
        require!(count < MAX_SERVICES, keys.evi, "a node has at most {MAX_SERVICES} services");
        let (transport, framing, address) = keys.check(self.config)?;
        let label = match (Space::of(transport), self.config.node.sids) {
            (space @ Space::Function, Some(sids)) => {
                let function = self
                    .labels
                    .take(name, Claim::new(space, ("function", keys.function), (function, at)))?;
                Label::Sid(sids.service(kind.behavior(), function as u16))
            }
            (space @ Space::Vni, _) => {
                Label::Vni(self.labels.take(name, Claim::new(space, ("vni", vni), (evi, at)))?)
            }
            (space, _) => {
                let claim = Claim::new(space, ("label", keys.label), (function, at));
                Label::Mpls(self.labels.take(name, claim)?)
            }
        };
        Ok(Service {
            id: ServiceId(count as u16),
            evi,
            instance: None,
            transport,
            framing,
            address,
            label,
            circuits: Vec::new(),
            kind,
            class: class::check(class.0, class.1)?,
            color: self.color(keys.color)?,
            advertised_color: advertise_color.as_ref().map(|color| color.as_ref().0),
        })
    }

    fn color(&self, written: &Option<file::Color>) -> Result<Option<u32>, Fault> {
        let Some(at) = written else { return Ok(None) };
        let color = Some(at.as_ref().0);
        let is_known = self.config.policies.iter().any(|policy| policy.color == color);
        require!(is_known, at, "no [[policy]] has this `color`");
        Ok(color)
    }
}

/// If one circuit of a bridge names its TPID, those that do not are taken to be 802.1Q.
fn default_tpid(circuits: &[file::Circuit]) -> Option<u16> {
    circuits.iter().any(|circuit| circuit.tpid.is_some()).then_some(CUSTOMER_TAG)
}

impl BridgeDomain {
    /// Returns a domain that only learns and floods, and has no flooding label yet.
    fn new(
        ethernet_tag: u32,
        mac_limit: Option<file::Limit>,
        mac_age: &Option<file::Time>,
    ) -> Result<Self, Fault> {
        Ok(Self {
            ethernet_tag,
            flood_label: Label::Vni(0),
            remote_macs: Vec::new(),
            mac_limit: mac_limit.map_or(65_536, |limit| limit.0),
            mac_age: age(mac_age)?.unwrap_or(Duration::from_secs(300)),
            proxy_arp: false,
            proxy_dad: false,
            neighbor_limit: 65_536,
            neighbor_age: Duration::from_secs(900),
            gateway: None,
            pbb: None,
        })
    }
}

impl Kind {
    /// Returns the endpoint behaviour of its service SID.
    pub fn behavior(&self) -> Behavior {
        match self {
            Self::Bridge(_) => Behavior::Dt2u,
            Self::Vpws(_) => Behavior::Dx2,
            Self::Vrf(_) => Behavior::Dt46,
        }
    }
}
