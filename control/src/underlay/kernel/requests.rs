//! What we ask of the kernel. It has a thread of its own, since a request may wait for a lock that
//! any program can hold.

use std::{io, net::IpAddr, sync::mpsc::Receiver};

use ipnet::IpNet;
use netlink_packet_core::{Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkHeader};
use netlink_packet_route::{
    AddressFamily,
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourHeader, NeighbourMessage,
        NeighbourState,
    },
};
use netlink_sys::Socket;
use nix::{
    libc::{RTM_GETNEIGH, RTM_NEWADDR, RTM_NEWNEIGH},
    net::if_::if_nametoindex,
};
use sidestep_dataplane::tables::PortId;

use super::{
    Interface, feed,
    messages::{self, Message, bytes_of},
};
use crate::bgp::LimitedLog;

pub(super) enum Request {
    AddAddresses,
    Resolve(PortId, IpAddr),
}

pub(super) fn serve(socket: &Socket, interfaces: &[Interface], inbox: Receiver<Request>) {
    let mut warnings = LimitedLog::default();
    for request in inbox {
        for Interface { port, name, addresses } in interfaces {
            let Ok(index) = if_nametoindex(name.as_str()) else { continue };
            let outcome = match request {
                Request::AddAddresses => {
                    // A host may have one family turned off, so one refusal must not stop the rest.
                    let outcomes = addresses.iter().map(|&one| add_address(socket, index, one));
                    Vec::from_iter(outcomes).into_iter().collect()
                }
                Request::Resolve(on, address) if on == *port => resolve(socket, index, address),
                Request::Resolve(..) => Ok(()),
            };
            if let Err(error) = outcome {
                warnings.warn(format_args!(
                    "the kernel refuses an address or a neighbour on {name}: {error}; see `sidestep doctor`"
                ));
            }
        }
    }
}

/// The port has the address whatever duplicate address detection might find, so that is skipped.
fn add_address(socket: &Socket, index: u32, address: IpNet) -> io::Result<()> {
    let mut message = AddressMessage::default();
    (message.header.family, message.header.index) = (family(address.addr()), index);
    (message.header.prefix_len, message.header.flags) =
        (address.prefix_len(), AddressHeaderFlags::Nodad);
    message.attributes.push(AddressAttribute::Address(address.addr()));
    // IPv4 takes the first attribute for the other end of a point-to-point link.
    message
        .attributes
        .extend(address.addr().is_ipv4().then(|| AddressAttribute::Local(address.addr())));
    match create(socket, RTM_NEWADDR, &message) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

/// NTF_USE has the kernel act as if it had a packet of its own for the address. But unlike a packet it
/// would make a permanent entry dynamic, so we look for one first.
fn resolve(socket: &Socket, index: u32, address: IpAddr) -> io::Result<()> {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address), index);
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    send(socket, RTM_GETNEIGH, 0, &bytes_of(&message))?;
    let is_permanent = |answer: Message| {
        let header = NeighbourHeader::parse(answer.payload());
        answer.message_type() == RTM_NEWNEIGH
            && header.is_ok_and(|it| it.state == NeighbourState::Permanent)
    };
    if messages::split(&feed::receive(socket)?).flatten().any(is_permanent) {
        return Ok(());
    }
    message.header.flags = NeighbourFlags::Use;
    create(socket, RTM_NEWNEIGH, &message)
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn create(socket: &Socket, kind: u16, message: &impl Emitable) -> io::Result<()> {
    send(socket, kind, NLM_F_CREATE | NLM_F_ACK, &bytes_of(message))?;
    messages::split(&feed::receive(socket)?).flatten().try_for_each(|answer| outcome(&answer))
}

pub(super) fn send(socket: &Socket, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
    let mut header = NetlinkHeader::default();
    (header.message_type, header.flags) = (kind, NLM_F_REQUEST | flags);
    header.length = (header.buffer_len() + payload.len()) as u32;
    socket.send(&[&bytes_of(&header), payload].concat(), 0).map(drop)
}

/// Reads an acknowledgement or the end of a dump. Either starts with zero or a negative errno.
pub(super) fn outcome(answer: &Message) -> io::Result<()> {
    match answer.payload().first_chunk().copied().map(i32::from_ne_bytes) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
        _ => Ok(()),
    }
}
