//! What the control thread tells the EVPN engine or the static mode, and what it asks of them.

use std::net::IpAddr;

use sidestep_dataplane::{
    channel::mailbox::{Message, Report, Sighting},
    tables::{Binding, CircuitId, PortId},
    wire::{Mac, ring::Notice},
};

/// The most work of one kind in a turn, so that no kind starves another.
pub(crate) const MAX_BATCH: usize = 4096;

/// Something that has happened on this PE.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Link {
        port: PortId,
        up: bool,
    },
    /// On a port with `lacp.fallback`: its link is up and no LACPDU comes, or no longer so.
    LacpPartner {
        port: PortId,
        is_missing: bool,
    },
    /// Whether every next hop that has a link has stopped answering.
    NextHops {
        are_silent: bool,
    },
    /// A frame from this source.
    MacSeen {
        circuit: CircuitId,
        mac: Mac,
    },
    /// A rerouted frame has passed this blocked circuit.
    Bypassed(CircuitId),
    BindingSnooped {
        circuit: CircuitId,
        ip: IpAddr,
        binding: Binding,
    },
    AddressSeen(Sighting),
    Ring(PortId, Notice),
    /// The operator's own notice of a topology change.
    Flush(PortId),
    /// The MACs learned on a port, and no more.
    ClearMacs(PortId),
    ReleaseDuplicates,
    Drain(bool),
    Shut {
        circuit: CircuitId,
        shut: bool,
    },
}

impl Event {
    pub fn reported(message: Message) -> Option<Self> {
        let report = match message {
            Message::Report(report) => report,
            Message::Sighting(sighting) => return Some(Self::AddressSeen(sighting)),
            _ => return None,
        };
        match report {
            Report::Source { circuit, mac } => Some(Self::MacSeen { circuit, mac }),
            Report::Bypassed(circuit) => Some(Self::Bypassed(circuit)),
            Report::Binding { circuit, ip, binding } => {
                Some(Self::BindingSnooped { circuit, ip, binding })
            }
            Report::Ring(port, notice) => Some(Self::Ring(port, notice)),
            Report::Neighbor { .. } => None,
        }
    }
}

/// Whether a port should attract the customer's traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PortState {
    Active,
    /// A port-active PE that is not DF, or one that has had no routes yet.
    Standby,
    /// Drained, in the start-up hold, or leaving a customer without LACP to another PE.
    OutOfService,
    /// The customer's frames could go nowhere: the core is out of reach, or a VPWS's far end is down.
    Isolated,
}
