//! The lookup in a VRF, and the way out by the path that it finds (RFC 9135 §5.4, §5.5 and §6.3).

use std::{hint::cold_path, net::IpAddr};

use zerocopy::FromBytes;

use super::{Origin, Sender};
use crate::{
    forward::{Forwarder, Outcome, route::pick_live},
    packet::{DropReason, Packet},
    tables::{Gate, Gateway, MacEntry, Path, ServiceId, Target, Tunnel, Vrf},
    wire::{
        Mac,
        class::Marks,
        ethernet,
        flow::FlowLabel,
        ip, ipv4,
        ipv6::{IPV4_IN_IP, IPV6_IN_IP},
        routed::{self, Fault, Header},
    },
};

/// Keeps the choice of a path apart from that among a bridge's paths.
const PATH_SALT: u64 = 2;

impl<'a, P: Packet> Forwarder<'a, P> {
    /// The quick way, for a plain IPv4 packet that the index sends to another PE.
    #[inline(always)]
    pub(super) fn route_from_host(&mut self, sender: Sender<'a>, mut frame: P) -> Outcome {
        let (Sender { vrf, tag, .. }, origin) =
            (sender, Origin::Circuit(sender.circuit, sender.mac));
        // Routing reads no MAC, so a tag is removed by cutting as many bytes off the front.
        if let Some(untagged) = frame.bytes_mut().get_mut(tag..)
            && let Some((outer, length)) = ipv4::Outer::parse_plain(untagged)
            && outer.ttl > 1
            && ipv4::is_routable(outer.source())
            && length <= usize::from(vrf.core_mtu)
            && let Some(id) = vrf.prefixes.indexed(outer.destination())
            && let flow = FlowLabel::of_routed(untagged)
            && let Some(Path::Routed { to, router_mac }) =
                self.pick_path(vrf.paths(id), origin, flow)
            && let Ok((outer, _)) = ipv4::Outer::mut_from_prefix(untagged)
        {
            outer.count_hop();
            frame.trim(tag, tag + ethernet::HEADER_LEN + length);
            self.send_to_vrf(vrf, (to, *router_mac), frame, (flow, IPV4_IN_IP))?;
            self.counters.routed(vrf.id).add(1);
            return Ok(());
        }
        cold_path();
        frame.trim(tag, usize::MAX);
        self.lend().route(vrf, origin, frame)
    }

    #[inline(never)]
    pub(super) fn route(&mut self, vrf: &Vrf, origin: Origin, mut frame: P) -> Outcome {
        let header @ Header { source, destination, .. } = Header::of(frame.bytes())?;
        frame.trim(0, ethernet::HEADER_LEN + header.length);
        let target = vrf.lookup(destination).map(|(_, target)| target);
        if target == Some(Target::Gateway)
            || self.ingress_gateway(origin).is_some_and(|gateway| gateway.has_address(destination))
        {
            return self.receive_as_host(vrf, origin, header, frame);
        }
        if !routed::is_routable(source) {
            return Err(DropReason::MartianSource);
        }
        if !routed::is_routable(destination) {
            return Err(DropReason::NotRoutable);
        }
        if header.hop_limit <= 1 {
            return self.report(vrf, origin, &frame, Fault::HopLimit);
        }

        let flow = FlowLabel::of_routed(frame.bytes());
        let path = match target {
            Some(Target::Subnet(bridge)) => &Path::Unresolved { bridge, address: destination },
            Some(Target::Host { symmetric: Some(id), .. })
                if let Some(path) = self.pick_path(vrf.paths(id), origin, flow) =>
            {
                path
            }
            Some(Target::Host { bridge, mac, .. }) => &Path::Bridged { bridge, mac },
            Some(Target::Paths(id)) => {
                self.pick_path(vrf.paths(id), origin, flow).ok_or(if origin == Origin::Core {
                    DropReason::BackToCore
                } else {
                    DropReason::NoRoute
                })?
            }
            _ => return self.report(vrf, origin, &frame, Fault::NoRoute),
        };
        self.follow(vrf, origin, path, (header, flow), frame)
    }

    fn follow(
        &mut self,
        vrf: &Vrf,
        origin: Origin,
        path: &Path<Tunnel>,
        (header, flow): (Header, FlowLabel),
        mut frame: P,
    ) -> Outcome {
        let mtu = match *path {
            Path::Unresolved { bridge, address } => {
                return self.hold(vrf, origin, (bridge, address), header.source, frame);
            }
            Path::Routed { .. } => vrf.core_mtu,
            Path::Bridged { bridge, mac }
                if let Some(MacEntry::Local { circuit, .. }) =
                    self.tables.macs.get(bridge, mac) =>
            {
                let to = self.circuit(circuit)?;
                // The frame will go to the peer, so it must fit a tunnel too.
                match self.is_down(to) || to.gate == Gate::Blocked {
                    true => to.attachment.mtu.min(self.gateway_in(vrf, bridge)?.core_mtu),
                    false => to.attachment.mtu,
                }
            }
            Path::Bridged { bridge, .. } | Path::BySegment { bridge, .. } => {
                self.gateway_in(vrf, bridge)?.core_mtu
            }
        };
        if header.length > usize::from(mtu) {
            return self.report(vrf, origin, &frame, Fault::TooBig(mtu));
        }
        if origin != Origin::Own {
            ip::count_hop(frame.bytes_mut())?;
        }
        match *path {
            Path::Routed { ref to, router_mac } => {
                let protocol = match header.destination {
                    IpAddr::V4(_) => IPV4_IN_IP,
                    IpAddr::V6(_) => IPV6_IN_IP,
                };
                self.send_to_vrf(vrf, (to, router_mac), frame, (flow, protocol))
            }
            Path::Bridged { bridge, mac } => {
                routed::set_macs(frame.bytes_mut(), self.gateway_in(vrf, bridge)?.mac, mac);
                self.send_from_gateway(bridge, frame)
            }
            Path::BySegment { bridge, mac, ref to } => {
                routed::set_macs(frame.bytes_mut(), self.gateway_in(vrf, bridge)?.mac, mac);
                self.encapsulate(to, frame, flow)
            }
            Path::Unresolved { .. } => Err(DropReason::HostSilent),
        }?;
        self.counters.routed(vrf.id).add(1);
        Ok(())
    }

    /// Chooses by the flow. A PE that can be reached only by a detour is used if no other is left.
    #[inline(always)]
    fn pick_path<'p>(
        &self,
        paths: &'p [Path<Tunnel>],
        origin: Origin,
        flow: FlowLabel,
    ) -> Option<&'p Path<Tunnel>> {
        match paths {
            [only] if origin != Origin::Core => Some(only),
            _ => self.pick_one_of(paths, origin, flow),
        }
    }

    #[inline(never)]
    fn pick_one_of<'p>(
        &self,
        paths: &'p [Path<Tunnel>],
        origin: Origin,
        flow: FlowLabel,
    ) -> Option<&'p Path<Tunnel>> {
        let pick = |is_usable: &dyn Fn(&Tunnel) -> bool| {
            pick_live(paths, flow, PATH_SALT, |path| match path {
                Path::Routed { .. } if origin == Origin::Core => false,
                Path::Routed { to, .. } | Path::BySegment { to, .. } => is_usable(to),
                Path::Bridged { .. } | Path::Unresolved { .. } => true,
            })
        };
        pick(&|tunnel| self.is_live(tunnel, flow))
            .or_else(|| pick(&|tunnel| tunnel.route.is_some()))
    }

    #[inline(always)]
    fn send_to_vrf(
        &mut self,
        vrf: &Vrf,
        (to, router_mac): (&Tunnel, Option<Mac>),
        mut frame: P,
        (flow, protocol): (FlowLabel, u8),
    ) -> Outcome {
        match vrf.router_mac.zip(router_mac) {
            Some((ours, theirs)) => {
                routed::set_macs(frame.bytes_mut(), ours, theirs);
                self.encapsulate(to, frame, flow)
            }
            None => self.encapsulate_packet(to, frame, flow, protocol),
        }
    }

    /// Bridges a frame that a gateway has routed or written. If its circuit is down, this is where
    /// it is rerouted: whole, so that the peer need not route it again.
    pub(super) fn send_from_gateway(&mut self, bridge: ServiceId, frame: P) -> Outcome {
        let destination = ethernet::Header::of(frame.bytes())?.destination;
        match self.tables.macs.get(bridge, destination) {
            Some(MacEntry::Local { circuit, .. }) => {
                self.switch_locally(self.circuit(circuit)?, frame)
            }
            // The host is on the peer's side of our ring (L2GW draft §5).
            Some(MacEntry::Remote(id)) if let Some(peer) = self.tables.redirects.get(id) => {
                self.send_on(peer, frame, Marks::none())
            }
            Some(MacEntry::Remote(id)) if let paths @ [_, ..] = self.paths(id) => {
                self.send_to(paths, frame)
            }
            Some(MacEntry::Remote(id)) if let Some(tables) = self.next_tables_with(id) => {
                self.send_by_next_tables(&tables, id, frame)
            }
            Some(MacEntry::Remote(_)) | None => {
                let pes = self.tables.gateway_floods.get(bridge).map_or(&[][..], |pes| pes);
                self.flood(bridge, frame, Some(pes), |_| true)
            }
        }
    }

    /// For a moment after a reload, a prefix may name a bridge that has gone to another VRF.
    pub(super) fn gateway_in(
        &self,
        vrf: &Vrf,
        bridge: ServiceId,
    ) -> Result<&'a Gateway, DropReason> {
        let gateway = self.tables.gateways.get(bridge);
        gateway.filter(|gateway| gateway.vrf == vrf.id).ok_or(DropReason::NoVrfRoute)
    }

    pub(super) fn ingress_gateway(&self, origin: Origin) -> Option<&'a Gateway> {
        let Origin::Circuit(id, _) = origin else { return None };
        self.tables.gateways.get(self.tables.circuits.get(id)?.attachment.service)
    }
}
