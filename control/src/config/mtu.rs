//! What fits the core ports once it has its outer headers.

use sidestep_dataplane::wire::pbb;

use super::{Circuit, Config, Policy, Role, Service};
use crate::encap::Transport;

const ETHERNET_HEADER: u16 = 14;
/// A frame may carry two VLAN tags beyond its port's MTU.
const TAGS: u16 = 8;

impl Config {
    /// Returns a warning for each core port that is too small for the longest frame.
    pub(super) fn mtu_warnings(&self) -> Vec<String> {
        let (srh, stack) = (self.longest_srh(), self.deepest_stack());
        let packet_of = |circuit: &Circuit| {
            let headers = headers(self.service(circuit.attachment.service)?, srh, stack);
            Some((circuit.attachment, circuit.attachment.mtu + ETHERNET_HEADER + headers))
        };
        let longest = self.circuits.iter().filter_map(packet_of).max_by_key(|&(_, length)| length);
        let Some((widest, untagged)) = longest else { return Vec::new() };
        let (access, access_mtu) = (self.port_name(widest.port), widest.mtu);
        let needed = untagged + TAGS;
        let core = self.ports.iter().filter(|port| port.role == Role::Core);
        let too_small = core.map(|port| &port.settings).filter(|port| port.mtu < needed);
        too_small
            .map(|port| {
                format!(
                    "core port {:?} needs an `mtu` of {needed} ({untagged} if no frame has a VLAN tag) \
                     and has {}: the longest frames of port {access:?}, whose MTU is {access_mtu}, \
                     will be dropped",
                    port.name, port.mtu
                )
            })
            .collect()
    }

    /// Returns the longest IP packet that a bridge or a VRF can send on every core port.
    pub(crate) fn core_mtu(&self, service: &Service) -> u16 {
        let is_in_frame = service.vrf().is_none_or(|vrf| vrf.router_mac.is_some());
        let outer = headers(service, self.longest_srh(), self.deepest_stack());
        let core = self.ports.iter().filter(|port| port.role == Role::Core);
        let smallest = core.map(|port| port.settings.mtu).min().unwrap_or(u16::MAX);
        smallest.saturating_sub(outer + if is_in_frame { ETHERNET_HEADER } else { 0 })
    }

    /// The far PE's SIDs are taken to be as long as ours: a locator, a function and an argument.
    pub(super) fn longest_srh(&self) -> u16 {
        let Some(sids) = self.node.sids else { return 0 };
        let srh = |policy: &Policy| {
            let tail = u128::from(u32::MAX) << (96 - sids.locator.length());
            policy.list.srh_length((policy.to.network().to_bits() | tail).into()) as u16
        };
        self.policies.iter().map(srh).max().unwrap_or(0)
    }

    /// A route from the kernel is taken to have one label.
    fn deepest_stack(&self) -> u16 {
        let depths = self.routes.iter().map(|route| route.labels.len() as u16);
        depths.fold(self.follows_kernel.into(), u16::max)
    }
}

/// Returns how many bytes a service's transport puts before a frame, at most.
fn headers(service: &Service, srh: u16, transport_labels: u16) -> u16 {
    const IPV6: u16 = 40;
    const UDP: u16 = 8;
    const VXLAN: u16 = 8;
    const WORD: u16 = 4;
    let ip = if service.address.is_ipv4() { 20 } else { IPV6 };
    let has_second_label =
        service.framing.flow_label || service.bridge().is_some_and(|domain| domain.pbb.is_none());
    let mpls = WORD * (1 + u16::from(has_second_label) + u16::from(service.framing.control_word));
    let backbone = service.backbone().map_or(0, |_| pbb::HEADER_LEN as u16);
    backbone
        + match service.transport {
            Transport::Srv6 => IPV6 + srh,
            Transport::Vxlan => ip + UDP + VXLAN,
            Transport::Mpls => WORD * transport_labels + mpls,
            Transport::MplsUdp => ip + UDP + mpls,
        }
}
