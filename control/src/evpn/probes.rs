//! Asking hosts, by ARP and ND, whether they are still there.

use std::net::IpAddr;

use sidestep_dataplane::{
    tables::PortId,
    wire::{Mac, arp, ethernet, nd},
};

use super::Engine;

impl Engine {
    /// Tells whether any are left, because `send` refused one.
    pub fn send_probes(&mut self, send: impl Fn(PortId, &[u8]) -> bool, port_macs: &[Mac]) -> bool {
        while let Some(&(id, ip)) = self.probes.first() {
            if let Some(circuit) = self.config.circuit(id).map(|it| it.attachment)
                && let Some(&mac) = port_macs.get(usize::from(circuit.port))
                && self.circuit(id).is_some_and(|state| state.is_active)
            {
                let frame = match ip {
                    IpAddr::V4(ip) => ethernet::tagged(&arp::probe(mac, ip), circuit.vlan),
                    IpAddr::V6(ip) => {
                        let solicitation = nd::solicitation((mac, nd::link_local(mac)), ip);
                        ethernet::tagged(solicitation.as_ref(), circuit.vlan)
                    }
                };
                if !send(circuit.port, &frame) {
                    return true;
                }
            }
            self.probes.pop_first();
        }
        false
    }
}
