//! The events that the control thread hands to the EVPN engine or to static mode, and the port
//! states that it gets back.

use std::net::IpAddr;

use sidestep_dataplane::{
    channel::mailbox::{FromBackbone, Message, Report, Sender, Sighting},
    links::bfd::Liveness,
    tables::{Binding, CircuitId, PortId},
    wire::{Mac, ring::Notice, statement::Statement},
};

/// The control thread handles at most this many items of one kind in a turn, so that no kind
/// starves another.
pub(crate) const MAX_BATCH: usize = 4096;

/// Something that has happened on this PE.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Link {
        port: PortId,
        up: bool,
    },
    /// A port with `lacp.fallback` has a link but gets no LACPDUs, or has begun to get them again.
    LacpPartner {
        port: PortId,
        is_missing: bool,
    },
    /// Every core next hop that has a link has stopped answering, or one has answered again.
    NextHops {
        are_silent: bool,
    },
    /// What BFD now says of another PE.
    Liveness {
        pe: IpAddr,
        liveness: Liveness,
    },
    /// The kernel has gained or lost its route to another PE.
    Routed {
        pe: IpAddr,
        is_routed: bool,
    },
    /// BFD shows that this PE has started anew.
    Restarted(IpAddr),
    Statement {
        from: IpAddr,
        statement: Statement,
    },
    /// This process has not run for so long that its peers may have taken it for dead.
    StoodStill,
    /// A frame with this source MAC has come in on this circuit.
    MacSeen {
        circuit: CircuitId,
        mac: Mac,
    },
    /// A customer's frame has come from a PBB backbone.
    MacSeenBehind(FromBackbone),
    /// A rerouted frame has passed this blocked circuit.
    Bypassed(CircuitId),
    BindingSnooped {
        circuit: CircuitId,
        ip: IpAddr,
        binding: Binding,
    },
    AddressSeen(Sighting),
    SenderSeen(Sender),
    Ring(PortId, Notice),
    /// The operator has announced a topology change behind this port, with `sidestep flush`.
    Flush(PortId),
    /// The operator wants this port's learned MACs forgotten, without a topology change.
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
            Message::Sender(sender) => return Some(Self::SenderSeen(sender)),
            Message::FromBackbone(seen) => return Some(Self::MacSeenBehind(seen)),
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
    /// This PE is port-active and not the DF, or has had no routes yet.
    Standby,
    /// This PE is drained, is in its start-up hold, or leaves a customer without LACP to another
    /// PE.
    OutOfService,
    /// The customer's frames could go nowhere: the core is out of reach, or a VPWS's far end is down.
    Isolated,
}
