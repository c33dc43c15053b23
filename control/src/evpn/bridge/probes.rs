//! Asking hosts, by ARP and ND, whether they are still there.

use std::{collections::BTreeSet, net::IpAddr};

use sidestep_dataplane::{
    tables::{CircuitId, PortId},
    wire::{Mac, arp, nd},
};

use crate::evpn::Engine;

/// Of the probes that a customer's own frames can cause.
const MAX_WAITING: usize = 4096;

/// The probes that are yet to be sent, each with the one host that it is for, if any.
#[derive(Default)]
pub(in crate::evpn) struct Probes(BTreeSet<(CircuitId, IpAddr, Option<Mac>)>);

impl Probes {
    pub fn ask_everyone(&mut self, circuit: CircuitId, ip: IpAddr) {
        self.0.insert((circuit, ip, None));
    }

    /// RFC 9161's Confirm message (§3.7 b). A broadcast could reach a new owner that is still
    /// checking the address, which would take it for a conflict.
    pub fn ask_host(&mut self, circuit: CircuitId, ip: IpAddr, host: Mac) {
        self.0.insert((circuit, ip, Some(host)));
    }

    pub fn ask_newcomer(&mut self, circuit: CircuitId, ip: IpAddr, host: Mac) {
        if self.0.len() < MAX_WAITING {
            self.ask_host(circuit, ip, host);
        }
    }
}

impl Engine {
    /// Tells whether any are left, because `send` refused one.
    pub fn send_probes(&mut self, send: impl Fn(PortId, &[u8]) -> bool, port_macs: &[Mac]) -> bool {
        while let Some(&(id, ip, host)) = self.probes.0.first() {
            if let Some(circuit) = self.config.circuit(id)
                && let Some(&mac) = port_macs.get(usize::from(circuit.attachment.port))
                && self.circuit(id).is_some_and(|state| state.is_active)
            {
                let mut frame = match ip {
                    IpAddr::V4(ip) => circuit.tagging.add_to(&arp::probe(mac, ip)),
                    IpAddr::V6(ip) => {
                        let solicitation = nd::solicitation((mac, nd::link_local(mac)), ip);
                        circuit.tagging.add_to(solicitation.as_ref())
                    }
                };
                // Only the Ethernet destination changes. A host leaves its MAC out of the answer
                // to a solicitation that has its own IPv6 address as the destination.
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
