//! Asking hosts, by ARP and ND, whether they are still there.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
};

use ipnet::IpNet;
use sidestep_dataplane::{
    tables::{CircuitId, PortId},
    wire::{Mac, arp, nd},
};

use super::Bridging;
use crate::{config::Circuit, evpn::context::Context};

/// A customer's own frames can cause probes, so they must not make the queue grow without end.
const MAX_QUEUED: usize = 4096;

/// The probes that are yet to be sent. Each has the MAC of its one host, or none for a broadcast.
#[derive(Default)]
pub(super) struct Probes(BTreeSet<(CircuitId, IpAddr, Option<Mac>)>);

impl Probes {
    pub fn broadcast(&mut self, circuit: CircuitId, ip: IpAddr) {
        self.0.insert((circuit, ip, None));
    }

    /// Queues RFC 9161's Confirm message (§3.7 b). A broadcast could reach a new owner that is still
    /// doing duplicate address detection, which would take it for a conflict.
    pub fn unicast(&mut self, circuit: CircuitId, ip: IpAddr, host: Mac) {
        self.0.insert((circuit, ip, Some(host)));
    }

    pub fn unicast_if_room(&mut self, circuit: CircuitId, ip: IpAddr, host: Mac) {
        if self.0.len() < MAX_QUEUED {
            self.unicast(circuit, ip, host);
        }
    }
}

impl Bridging {
    /// Returns true if `send` refused a probe, and some are left.
    pub fn send_probes(
        &mut self,
        cx: &Context,
        send: impl Fn(PortId, &[u8]) -> bool,
        port_macs: &[Mac],
    ) -> bool {
        while let Some(&(id, ip, host)) = self.probes.0.first() {
            if let Some(circuit) = cx.config.circuit(id)
                && let Some(&mac) = port_macs.get(usize::from(circuit.attachment.port))
                && self.status(id).is_active
            {
                let mut frame = match ip {
                    IpAddr::V4(ip) => {
                        circuit.tagging.add_to(&match gateway_of_next_hop(cx, circuit, ip) {
                            Some(gateway) => arp::request(gateway, ip),
                            None => arp::probe(mac, ip),
                        })
                    }
                    IpAddr::V6(ip) => {
                        let solicitation = nd::solicitation((mac, nd::link_local(mac)), ip);
                        circuit.tagging.add_to(solicitation.as_ref())
                    }
                };
                // A unicast probe differs only in its Ethernet destination. If the IPv6 destination
                // were unicast too, the host would leave its MAC out of the answer.
                if let Some((host, destination)) = host.zip(frame.first_chunk_mut()) {
                    *destination = host.0;
                }
                if !send(circuit.attachment.port, &frame) {
                    return true;
                }
            }
            self.probes.0.pop_first();
        }
        false
    }
}

/// Returns the gateway's MAC and address, if `ip` is the next hop of a static route. We ask for such a
/// host while it starts, when it would take a probe without a sender's address for a conflict (RFC 5227).
fn gateway_of_next_hop(cx: &Context, circuit: &Circuit, ip: Ipv4Addr) -> Option<(Mac, Ipv4Addr)> {
    let gateway = cx.config.gateway(circuit.attachment.service)?;
    cx.config.vrf(gateway.vrf)?.prefixes_via.get(&ip.into())?;
    gateway.addresses.iter().find_map(|own| match own {
        IpNet::V4(own) if own.contains(&ip) => Some((gateway.mac, own.addr())),
        _ => None,
    })
}
