//! Fills the workers' tables: first with the ports and circuits of the config, and then with the
//! changes that EVPN or static mode computes.

pub(crate) mod labels;
mod steering;

use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_dataplane::{
    address::widen_prefix,
    tables::{
        Behind, Binding, CircuitId, CorePort, DestinationId, Gate, Gateway, MacEntry, Path,
        PathsId, PortId, SegmentPeers, ServiceId, ServiceKind, Target, Trust, Writer,
    },
    wire::Mac,
};

use self::steering::{Use, treat};
use crate::{
    config::{Config, Mode, Role, Segment},
    encap::Encap,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Circuit {
        id: CircuitId,
        egress: Egress,
    },
    Destination {
        id: DestinationId,
        service: ServiceId,
        paths: Vec<Encap>,
    },
    Mac {
        bridge: ServiceId,
        mac: Mac,
        entry: Option<MacEntry>,
    },
    /// The B-MAC that a destination leads to.
    Behind(DestinationId, Behind),
    Redirect {
        id: DestinationId,
        service: ServiceId,
        to: Option<Encap>,
    },
    Binding {
        key: (ServiceId, IpAddr),
        entry: Option<(Binding, Trust)>,
    },
    /// The other PEs of a segment with VXLAN bridges.
    SegmentPeers(PortId, SegmentPeers),
    /// No MAC points to this destination any more.
    Unused(DestinationId),
    Prefix {
        vrf: ServiceId,
        prefix: IpNet,
        target: Option<Target>,
    },
    Paths {
        vrf: ServiceId,
        id: PathsId,
        paths: Vec<Path>,
    },
    /// No prefix of this VRF points to these paths any more.
    UnusedPaths(ServiceId, PathsId),
    /// The flood list of a bridge's gateway.
    GatewayFloods(ServiceId, Vec<Encap>),
}

/// What happens to the frames for a circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Egress {
    pub gate: Gate,
    /// The peer's reroute label, which frames go to while the circuit is down.
    pub backup: Option<Encap>,
    /// The peer's service label, which frames from our other circuits go to while this one is
    /// blocked.
    pub peer: Option<Encap>,
}

/// Returns the nth destination ID for remote MACs. These are the odd IDs: see `Circuit::destination`.
pub(crate) fn mac_destination(number: usize) -> DestinationId {
    DestinationId(2 * number as u32 + 1)
}

/// Returns a writer with empty tables.
pub(crate) fn writer(config: &Config) -> Writer {
    let node = &config.node;
    let prefixes: Vec<_> = config.routes.iter().map(|route| widen_prefix(route.prefix)).collect();
    let mut writer = match node.addresses.ipv6.zip(node.sids) {
        Some((address, sids)) => Writer::new(address, sids.locator, &node.sid_sources, &prefixes),
        None => Writer::without_locator(node.addresses.ipv6, &prefixes),
    };
    node.addresses.ipv4.into_iter().for_each(|address| writer.set_ipv4_address(address));
    writer.set_tunnel_sources(&node.tunnel_sources);
    writer.set_source_entropy(node.source_entropy_bits);
    if config.bfd.is_none() {
        writer.refuse_bfd();
    }
    if config.is_router {
        writer.forward_transit();
    }
    node.sids.into_iter().for_each(|sids| writer.set_block_length(sids.block_length));
    writer
}

/// Adds the ports, our SIDs and labels, the VRFs and gateways, and the circuits, which all start blocked. `macs` has each
/// port's MAC.
pub(crate) fn fill(writer: &mut Writer, config: &Config, macs: &[Mac]) {
    for (port, &mac) in config.ports.iter().zip(macs) {
        let (mut address, mtu) = (None, port.settings.mtu);
        for subnet in &port.addresses {
            match subnet.addr() {
                IpAddr::V4(ipv4) => writer.set_port_ipv4_address(port.id, ipv4),
                IpAddr::V6(ipv6) => address = Some(ipv6),
            }
        }
        let is_on_ring = config.segment(port.id).is_some_and(Segment::is_ring);
        match port.role {
            Role::Core => writer.add_core_port(port.id, CorePort { mac, address, mtu }),
            Role::Access => writer.add_access_port(port.id, mac, is_on_ring),
        }
    }
    if let Some(evpn) = &config.evpn {
        writer.set_backbone_mac(None, evpn.backbone_mac);
        evpn.segments
            .values()
            .for_each(|it| writer.set_backbone_mac(Some(it.port), it.backbone_mac));
    }
    for service in config.services.iter() {
        if let Some(backbone) = service.backbone() {
            writer.add_component(service.id, backbone, service.ethernet_tag());
        }
    }
    for circuit in config.circuits.iter() {
        writer.add_circuit_with(circuit.id, circuit.attachment, circuit.tagging);
        writer.add_to_bundle(circuit.id, circuit.bundle.iter().copied());
        let is_single_active =
            config.segment_of(circuit).is_some_and(|segment| segment.mode == Mode::SingleActive);
        if is_single_active && circuit.attachment.kind == ServiceKind::Vpws {
            writer.report_senders(circuit.id);
        }
        if let Some(frames) = circuit.limits.storm {
            writer.set_storm_limit(circuit.id, frames);
        }
    }
    let defenders = config.services.iter().filter(|it| it.bridge().is_some_and(|it| it.proxy_dad));
    defenders.for_each(|bridge| writer.answer_dad(bridge.id));
    for (service, vrf) in config.vrfs() {
        writer.add_vrf(service.id, vrf.router_mac, config.core_mtu(service));
        for bridge in vrf.bridges.iter().filter_map(|&id| config.service(id)) {
            let Some(written) = config.gateway(bridge.id) else { continue };
            let mut gateway = Gateway::new(service.id, written.mac, written.addresses.clone());
            (gateway.core_mtu, gateway.is_advertised) =
                (config.core_mtu(bridge), written.is_advertised);
            writer.add_gateway(bridge.id, gateway);
        }
    }
    labels::install(writer, config);
}

/// Publishes changes in two steps, so that no MAC points to a destination that the workers cannot
/// see yet, and no host route to a MAC that they cannot.
pub(crate) fn apply(writer: &mut Writer, config: &Config, changes: &[Change]) {
    for change in changes {
        match change {
            &Change::Circuit { id, egress } => {
                let Some(circuit) = config.circuit(id) else { continue };
                let service = circuit.attachment.service;
                let backup =
                    egress.backup.map(|to| treat(writer, config, service, Use::Reroute, to));
                let peer = egress.peer.map(|to| treat(writer, config, service, Use::Service, to));
                writer.set_egress(id, egress.gate, backup);
                writer.set_segment_peer(id, peer);
            }
            &Change::Destination { id, service, ref paths } => {
                let paths = treat_all(writer, config, service, paths);
                writer.set_paths(id, &paths);
            }
            &Change::Redirect { id, service, to } => {
                let to = to.map(|to| treat(writer, config, service, Use::Reroute, to));
                writer.set_ring_redirect(id, to);
            }
            &Change::Behind(id, behind) => writer.set_behind(id, Some(behind)),
            &Change::Binding { key, entry } => writer.set_binding_with(key, entry),
            Change::SegmentPeers(port, peers) => writer.set_segment_peers(*port, peers.clone()),
            &Change::Paths { vrf, id, ref paths } => {
                let paths = paths.iter().map(|&path| {
                    let service =
                        if let Path::BySegment { bridge, .. } = path { bridge } else { vrf };
                    path.map(|to| treat(writer, config, service, Use::Service, to))
                });
                let paths: Vec<_> = paths.collect();
                writer.set_vrf_paths(vrf, id, &paths);
            }
            &Change::GatewayFloods(bridge, ref pes) => {
                let pes = treat_all(writer, config, bridge, pes);
                writer.set_gateway_floods(bridge, &pes);
            }
            Change::Mac { .. }
            | Change::Unused(_)
            | Change::Prefix { .. }
            | Change::UnusedPaths(..) => {}
        }
    }
    writer.publish();
    for change in changes {
        match *change {
            Change::Mac { bridge, mac, entry } => writer.set_mac(bridge, mac, entry),
            Change::Unused(id) => {
                writer.set_paths(id, &[]);
                writer.set_behind(id, None);
            }
            Change::Prefix { vrf, prefix, target } => writer.set_prefix(vrf, prefix, target),
            Change::UnusedPaths(vrf, id) => writer.set_vrf_paths(vrf, id, &[]),
            _ => {}
        }
    }
    writer.publish();
}

fn treat_all(
    writer: &mut Writer,
    config: &Config,
    service: ServiceId,
    ends: &[Encap],
) -> Vec<Encap> {
    ends.iter().map(|&to| treat(writer, config, service, Use::Service, to)).collect()
}
