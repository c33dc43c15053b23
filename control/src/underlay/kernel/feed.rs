//! The thread that reads the kernel's tables, and then each change to them.

use std::{
    io,
    os::fd::AsFd,
    sync::{Arc, mpsc::SyncSender},
    thread,
    time::Duration,
};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::{
    libc::{
        self, RTM_GETNEIGH, RTM_GETROUTE, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK,
        RTNLGRP_NEIGH,
    },
    net::if_::if_nametoindex,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{setsockopt, sockopt},
};
use sidestep_dataplane::doorbell::Doorbell;

use super::{
    Interface,
    messages::{self, Change, Message, NEXTHOP_HEADER_LEN, Ports, RTM_GETNEXTHOP},
    requests::{self, Request},
};
use crate::bgp::LimitedLog;

const RTNLGRP_NEXTHOP: u32 = 32;
/// Room for about two thousand changes.
const RECEIVE_BUFFER: usize = 1 << 20;
const MAX_DATAGRAM: usize = 64 << 10;
/// A dump may skip a route if others change meanwhile. It is then repeated after this long a calm.
const CALM_MS: u16 = 1000;
const RETRY: Duration = Duration::from_secs(1);

pub(super) enum News {
    Change(Change),
    Dump(Vec<Change>),
    Malformed,
}

pub(super) struct Feed {
    interfaces: Vec<Interface>,
    ports: Ports,
    follows_ipv4: bool,
    changes: Socket,
    news: SyncSender<News>,
    requests: SyncSender<Request>,
    doorbell: Arc<Doorbell>,
    warnings: LimitedLog,
}

pub(super) fn socket() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    Ok(socket)
}

fn subscribe(follows_ipv4: bool) -> io::Result<Socket> {
    let socket = socket()?;
    // Only the first may exceed the system's limit, and it needs CAP_NET_ADMIN.
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
    for group in [RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_IPV6_ROUTE] {
        socket.add_membership(group)?;
    }
    if follows_ipv4 {
        socket.add_membership(RTNLGRP_IPV4_ROUTE)?;
    }
    // Linux has had nexthop objects since 5.3.
    let _ = socket.add_membership(RTNLGRP_NEXTHOP);
    Ok(socket)
}

/// Returns the next datagram from the kernel. Any process could send to the socket.
pub(super) fn receive(socket: &Socket) -> io::Result<Vec<u8>> {
    let mut datagram = Vec::with_capacity(MAX_DATAGRAM);
    loop {
        match socket.recv_from(&mut datagram, 0) {
            Ok((_, sender)) if sender.port_number() == 0 => return Ok(datagram),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => datagram.clear(),
        }
    }
}

impl Feed {
    pub fn open(
        interfaces: Vec<Interface>,
        follows_ipv4: bool,
        news: SyncSender<News>,
        requests: SyncSender<Request>,
        doorbell: Arc<Doorbell>,
    ) -> io::Result<Self> {
        let (ports, warnings) = Default::default();
        let changes = subscribe(follows_ipv4)?;
        Ok(Self { interfaces, ports, follows_ipv4, changes, news, requests, doorbell, warnings })
    }

    /// Runs for as long as the process does.
    pub fn run(mut self) {
        loop {
            match self.resync().and_then(|is_exact| self.follow(is_exact)) {
                Ok(()) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    tracing::info!("the kernel's routes have changed faster than they were read");
                }
                Err(error) => {
                    self.warnings.warn(format_args!("cannot read the kernel's routes: {error}"));
                    thread::sleep(RETRY);
                }
            }
        }
    }

    /// Sends the whole tables, and returns whether nothing has changed meanwhile. The changes that
    /// were waiting are dropped with their socket, since they are older than the dump.
    fn resync(&mut self) -> io::Result<bool> {
        self.changes = subscribe(self.follows_ipv4)?;
        self.ports = self.find_interfaces();
        // An interface loses its addresses when it is set down.
        let _ = self.requests.try_send(Request::AddAddresses);
        let (socket, mut all, mut is_exact) = (socket()?, Vec::new(), true);
        let [ipv4, ipv6] = [libc::AF_INET, libc::AF_INET6]
            .map(|family| [family as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        let dumps = [
            (RTM_GETNEXTHOP, &[0; NEXTHOP_HEADER_LEN][..]),
            (RTM_GETROUTE, &ipv6),
            (RTM_GETNEIGH, &ipv6),
        ];
        let of_ipv4 = [(RTM_GETROUTE, &ipv4[..]), (RTM_GETNEIGH, &ipv4)];
        let of_ipv4 = self.follows_ipv4.then_some(of_ipv4).into_iter().flatten();
        for (kind, header) in dumps.into_iter().chain(of_ipv4) {
            requests::send(&socket, kind, NLM_F_DUMP, header)?;
            'dump: loop {
                for message in messages::split(&receive(&socket)?) {
                    let message = message.map_err(io::Error::other)?;
                    is_exact &= message.flags() & NLM_F_DUMP_INTR == 0;
                    match message.message_type() {
                        NLMSG_ERROR if kind == RTM_GETNEXTHOP => break 'dump,
                        NLMSG_ERROR | NLMSG_DONE => break 'dump requests::outcome(&message)?,
                        _ => all.extend(self.read(Ok(message))),
                    }
                }
            }
        }
        self.tell(News::Dump(all));
        Ok(is_exact && !self.has_changes(PollTimeout::ZERO))
    }

    /// Passes changes on, until the whole tables must be read again.
    fn follow(&mut self, is_exact: bool) -> io::Result<()> {
        while is_exact || self.has_changes(CALM_MS.into()) {
            for message in messages::split(&receive(&self.changes)?) {
                match self.read(message) {
                    // When a link goes down, the kernel removes nexthop objects without a word.
                    Some(Change::Link(index)) if self.ports.contains_key(&index) => return Ok(()),
                    Some(Change::Link(_)) if self.ports != self.find_interfaces() => return Ok(()),
                    // It removes the IPv4 routes that depend on an address in the same way.
                    Some(Change::Address { address, is_present: false, .. })
                        if address.is_ipv4() =>
                    {
                        return Ok(());
                    }
                    Some(Change::Link(_)) | None => {}
                    Some(change) => self.tell(News::Change(change)),
                }
            }
        }
        Ok(())
    }

    fn has_changes(&self, wait: PollTimeout) -> bool {
        poll(&mut [PollFd::new(self.changes.as_fd(), PollFlags::POLLIN)], wait) == Ok(1)
    }

    fn find_interfaces(&self) -> Ports {
        let index = |one: &Interface| Some((if_nametoindex(one.name.as_str()).ok()?, one.port));
        self.interfaces.iter().filter_map(index).collect()
    }

    fn read(
        &mut self,
        message: Result<Message, netlink_packet_core::DecodeError>,
    ) -> Option<Change> {
        message.and_then(|message| messages::read(&message, &self.ports)).unwrap_or_else(|error| {
            self.warnings.warn(format_args!("a netlink message is ignored: {error}"));
            self.tell(News::Malformed);
            None
        })
    }

    fn tell(&self, news: News) {
        // The queue is closed only when the PE is stopping.
        let _ = self.news.send(news);
        self.doorbell.ring();
    }
}
