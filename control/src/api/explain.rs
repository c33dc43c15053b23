//! Describes a traced packet's way through the PE. The worker has recorded where the packet went,
//! and this file adds the names from the config.

use std::net::Ipv6Addr;

use etherparse::{IpNumber, LaxNetSlice, LaxSlicedPacket};
use sidestep_dataplane::{
    tables::ServiceId,
    telemetry::observer::{Exit, Heads, Record},
    wire::{Mac, pbb},
};

use super::{
    View,
    tunnel::{self, Tunnel},
    vrfs,
};
use crate::{
    config::{Circuit, Pbb, Role},
    encap::{Encap, Label, srv6::Behavior},
    fib::labels::{self, Own},
    proto::management::TracedPacket,
};

const ETHERNET: IpNumber = IpNumber(143);

pub(super) fn packet(pe: &View, record: &Record, heads: &Heads) -> TracedPacket {
    let mut packet = TracedPacket {
        time: humantime::format_rfc3339_micros(record.time).to_string(),
        port: pe.config.port_name(record.port).into(),
        length: record.frame.len() as u32,
        drop_reason: record.drop.map(|reason| reason.name().into()),
        ..TracedPacket::default()
    };
    let is_from_core =
        pe.config.ports.iter().any(|port| port.id == record.port && port.role == Role::Core);
    if is_from_core {
        from_core(pe, &record.frame, &mut packet);
    } else {
        from_access(pe, record, &mut packet);
    }
    let is_transit =
        is_from_core && packet.sid.is_none() && (packet.label.is_none() || pe.border.is_some());
    for (&exit, head) in record.exits.iter().zip(heads) {
        leave(pe, exit, Tunnel::read(head), is_transit, &mut packet);
    }
    if record.exits.len() > 1 {
        packet.decision = "flooded".into();
    }
    let (decision, step) = match (record.drop, record.exits.len()) {
        (Some(reason), _) => {
            ("dropped", format!("dropped as {}: {}", reason.name(), reason.meaning()))
        }
        (None, 0) => ("consumed", "taken by this node".into()),
        (None, _) => return packet,
    };
    // A drop decides the outcome only if the frame itself went nowhere. A flood may lose one copy
    // and send the rest, while a dropped packet may still cause an ICMPv6 error.
    if record.exits.is_empty() || packet.decision == "answered" {
        packet.decision = decision.into();
    }
    packet.steps.push(step);
    packet
}

/// Returns a description of the frame's addresses, and its outer VLAN.
fn ethernet(frame: &[u8]) -> Option<(String, Option<u16>)> {
    let (&destination, rest) = frame.split_first_chunk()?;
    let vlan = LaxSlicedPacket::from_ethernet(frame).ok()?.vlan_ids().first().map(|id| id.value());
    let tag = vlan.map(|vlan| format!(", VLAN {vlan}")).unwrap_or_default();
    Some((format!("frame from {} to {}{tag}", Mac(*rest.first_chunk()?), Mac(destination)), vlan))
}

/// Adds the steps of a customer's frame, as far as the frame can be read and has a circuit.
fn from_access(pe: &View, record: &Record, packet: &mut TracedPacket) {
    let Some((step, vlan)) = ethernet(&record.frame) else { return };
    packet.steps.push(step);
    let with = |vlan: Option<u16>| {
        pe.config.circuits_on(record.port).find(|circuit| match &circuit.bundle[..] {
            [] => circuit.attachment.vlan == vlan,
            bundle => vlan.is_some_and(|vlan| bundle.contains(&vlan)),
        })
    };
    if let Some(circuit) = with(vlan).or_else(|| with(None))
        && let Some(service) = pe.config.service(circuit.attachment.service)
    {
        let name = &circuit.name;
        packet.steps.push(format!("enters by circuit {name} of {}", service.title()));
        packet.circuit = Some(name.clone());
        if let Some(gateway) = pe.config.gateway(service.id)
            && record.frame.starts_with(&gateway.mac.0)
        {
            route(pe, gateway.vrf, LaxSlicedPacket::from_ethernet(&record.frame).ok(), packet);
        }
    }
}

/// Adds the step in which a VRF looks a packet up, if that is IP. The route is as it stands now.
fn route(pe: &View, vrf: ServiceId, inner: Option<LaxSlicedPacket>, packet: &mut TracedPacket) {
    let ends = inner.and_then(|inner| tunnel::addresses(inner.net.as_ref()?));
    packet.steps.extend(ends.and_then(|(_, destination)| vrfs::lookup_step(pe, vrf, destination)));
}

/// Adds the steps of a packet from the core, as far as it is for one of our SIDs or labels.
fn from_core(pe: &View, frame: &[u8], packet: &mut TracedPacket) {
    let net = LaxSlicedPacket::from_ethernet(frame).ok().and_then(|sliced| sliced.net);
    let ends = net.as_ref().and_then(tunnel::addresses);
    if let Some((source, destination)) = ends {
        let version = if source.is_ipv4() { 4 } else { 6 };
        packet.steps.push(format!("IPv{version} from {source} to {destination}"));
    }
    if let Some(tunnel) = Tunnel::read(frame)
        && ends.is_none_or(|(_, destination)| pe.config.node.addresses.contains(destination))
    {
        return from_tunnel(pe, &tunnel, packet);
    }
    let Some(LaxNetSlice::Ipv6(ipv6)) = net else { return };
    let destination = ipv6.header().destination_addr();

    let Some((service, behavior, step, argument)) = own_sid(pe, destination) else { return };
    packet.steps.push(step);
    (packet.sid, packet.argument) = (Some(destination.to_string()), Some(argument.into()));
    if ipv6.payload().ip_number == ETHERNET {
        let is_rerouted = argument != 0 && behavior == Behavior::Dt2u;
        carried(pe, (service, is_rerouted), ipv6.payload().payload, packet);
    } else if let IpNumber::IPV4 | IpNumber::IPV6 = ipv6.payload().ip_number {
        route(pe, service, LaxSlicedPacket::from_ip(ipv6.payload().payload).ok(), packet);
    }
}

/// Adds the steps of the frame in a tunnel. A backbone's has the customer's inside it, unless the peer
/// has rerouted it.
fn carried(
    pe: &View,
    (service, is_rerouted): (ServiceId, bool),
    mut frame: &[u8],
    packet: &mut TracedPacket,
) {
    if pe.config.pbb(service) == Some(Pbb::Backbone) && !is_rerouted {
        let Ok((pbb::Header { destination, source, isid }, customer)) = pbb::Header::parse(frame)
        else {
            return;
        };
        packet.steps.push(format!("backbone frame from {source} to {destination}, I-SID {isid}"));
        frame = customer;
    }
    packet.steps.extend(ethernet(frame).map(|(step, _)| step));
}

fn from_tunnel(pe: &View, tunnel: &Tunnel, packet: &mut TracedPacket) {
    packet.steps.push(tunnel.to_string());
    let all = labels::all(pe.config);
    let find = |label: &Label| all.iter().find(|own| own.label == *label && own.service.is_some());
    if let Some(own @ &Own { service: Some(service), .. }) = tunnel.labels.iter().find_map(find) {
        let word = if let Label::Vni(_) = own.label { "VNI" } else { "label" };
        let role = match own.circuit {
            Some(circuit) if own.role() == "reroute" => {
                format!("redirect {word} of circuit {} in", circuit.name)
            }
            _ => format!("{} {word} of", own.role()),
        };
        packet.steps.push(format!("{role} {}", service.title()));
        packet.label = own.label.number();
        let frame = tunnel.payload.get(if service.framing.control_word { 4 } else { 0 }..);
        match service.vrf().map(|vrf| vrf.router_mac) {
            None => carried(pe, (service.id, false), frame.unwrap_or_default(), packet),
            Some(None) => {
                route(pe, service.id, LaxSlicedPacket::from_ip(tunnel.payload).ok(), packet)
            }
            Some(Some(_)) => {
                route(pe, service.id, LaxSlicedPacket::from_ethernet(tunnel.payload).ok(), packet)
            }
        }
    }
    let mut swaps = pe.border.into_iter().flat_map(|border| border.iter());
    if let Some((label, target)) =
        swaps.find(|&(label, _)| tunnel.labels.contains(&Label::Mpls(label)))
    {
        packet.steps.push(format!(
            "label {label} is swapped for {}",
            Encap::mpls(target.next_hop, target.label)
        ));
        packet.label = Some(label);
    }
}

/// If the address is one of our SIDs, returns its service, its behaviour, its description and its argument.
fn own_sid(pe: &View, address: Ipv6Addr) -> Option<(ServiceId, Behavior, String, u16)> {
    let locator = pe.config.node.sids?.locator;
    let (function, argument) = locator.split(&address.octets())?;
    let mut all = labels::all(pe.config).into_iter();
    let own = all.find(|own| own.label.sid() == Some(locator.sid(function, 0)))?;
    let (service, base) = (own.service?, own.label.srv6()?.behavior);
    let behavior = match base {
        Behavior::Dt2m if argument != 0 => format!("End.DT2M with Arg.FE2 {argument:#06x}"),
        Behavior::Dt2u | Behavior::Dx2 if argument != 0 => {
            format!("{}.Reroute with Arg.FR2 {argument:#06x}", base.name())
        }
        _ => base.name().into(),
    };
    Some((service.id, base, format!("SID of {}: {behavior}", service.title()), argument))
}

fn leave(
    pe: &View,
    exit: Exit,
    tunnel: Option<Tunnel>,
    is_transit: bool,
    packet: &mut TracedPacket,
) {
    let (decision, circuit, step) = match exit {
        Exit::Circuit(id) => {
            let circuit = pe.config.circuit(id);
            (
                "delivered",
                circuit,
                format!("delivered on circuit {}", circuit.map_or("", |circuit| &circuit.name)),
            )
        }
        Exit::Tunnel(port, destination) => {
            let to = (!destination.is_unspecified())
                .then(|| format!("to {} ", destination.to_canonical()));
            let by = tunnel.as_ref().map(|tunnel| format!("by {tunnel} "));
            let way = format!(
                "{}{}on port {}",
                to.unwrap_or_default(),
                by.unwrap_or_default(),
                pe.config.port_name(port)
            );
            match protected_by(pe, destination, tunnel.as_ref()) {
                // Of what comes from the core, only a packet for a service is encapsulated again.
                _ if is_transit => ("forwarded", None, format!("forwarded {way}")),
                Some(circuit) => (
                    "rerouted",
                    Some(circuit),
                    format!("circuit {} does not deliver: rerouted {way}", circuit.name),
                ),
                None => ("encapsulated", None, format!("encapsulated {way}")),
            }
        }
        Exit::Answer(port) => {
            ("answered", None, format!("answered on port {}", pe.config.port_name(port)))
        }
    };
    packet.decision = decision.into();
    packet.circuit = packet.circuit.take().or(circuit.map(|circuit| circuit.name.clone()));
    packet.steps.push(step);
}

/// Returns the circuit whose backup a packet has gone to. MPLS on Ethernet has no `destination`.
fn protected_by<'a>(
    pe: &View<'a>,
    destination: Ipv6Addr,
    tunnel: Option<&Tunnel>,
) -> Option<&'a Circuit> {
    let is_taken = |backup: Encap| {
        let has_label = |label| {
            tunnel.is_some_and(|tunnel| tunnel.labels.iter().any(|its| its.number() == Some(label)))
        };
        backup.label().is_none_or(has_label)
            && (backup.endpoint() == destination
                || destination.is_unspecified() && backup.label().is_some())
    };
    pe.config.circuits.iter().find(|circuit| {
        pe.writer.egress(circuit.id).and_then(|(_, backup)| backup).is_some_and(is_taken)
    })
}
