//! The socket of the handshake. A message has 128 bytes: a type, then packed little-endian fields.

use std::{
    io::{IoSlice, IoSliceMut},
    os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd},
};

use anyhow::{Context, Result, ensure};
use nix::sys::{
    socket::{
        self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
    },
    time::TimeVal,
};

pub const VERSION: [u8; 2] = 0x0200_u16.to_le_bytes();

pub const ACK: u16 = 1;
pub const HELLO: u16 = 2;
pub const INIT: u16 = 3;
pub const ADD_REGION: u16 = 4;
pub const ADD_RING: u16 = 5;
pub const CONNECT: u16 = 6;
pub const CONNECTED: u16 = 7;

pub struct Message {
    bytes: [u8; 128],
    /// The file that came with it.
    pub passed: Option<OwnedFd>,
}

impl Message {
    pub fn kind(&self) -> u16 {
        self.field(0, 2) as u16
    }

    pub fn field(&self, at: usize, length: usize) -> usize {
        let bytes = self.bytes.iter().skip(at).take(length);
        bytes.rev().fold(0, |number, &byte| number << 8 | usize::from(byte))
    }

    /// Why the other end has disconnected.
    pub fn reason(&self) -> String {
        String::from_utf8_lossy(&self.bytes[6..]).trim_end_matches('\0').to_owned()
    }
}

/// The link is up while this is open.
pub struct Control(pub OwnedFd);

impl Control {
    pub fn new() -> Result<Self> {
        let (family, kind) = (AddressFamily::Unix, SockType::SeqPacket);
        Self::on(socket::socket(family, kind, SockFlag::SOCK_CLOEXEC, None)?)
    }

    /// The timeout allows for a forwarder that reads a million routes before it opens its ports.
    fn on(socket: OwnedFd) -> Result<Self> {
        socket::setsockopt(&socket, socket::sockopt::ReceiveTimeout, &TimeVal::new(120, 0))?;
        Ok(Self(socket))
    }

    pub fn accept(&self) -> Result<Self> {
        let accepted = socket::accept4(&self.0, SockFlag::SOCK_CLOEXEC);
        Self::on(accepted.context("no memif client has connected")?)
    }

    pub fn send(&self, kind: u16, fields: &[&[u8]], fds: &[RawFd]) -> Result<()> {
        let mut message = [&kind.to_le_bytes()[..], &fields.concat()].concat();
        message.resize(128, 0);
        let rights = Vec::from_iter((!fds.is_empty()).then_some(ControlMessage::ScmRights(fds)));
        let data = [IoSlice::new(&message)];
        socket::sendmsg::<()>(self.0.as_raw_fd(), &data, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    pub fn receive(&self) -> Result<Message> {
        let (mut bytes, mut space) = ([0; 128], vec![0; 256]);
        let (mut data, flags) = ([IoSliceMut::new(&mut bytes)], MsgFlags::MSG_CMSG_CLOEXEC);
        let got = socket::recvmsg::<()>(self.0.as_raw_fd(), &mut data, Some(&mut space), flags)?;
        let passed = got.cmsgs()?.find_map(|part| match part {
            ControlMessageOwned::ScmRights(fds) => fds.first().copied().map(own),
            _ => None,
        });
        Ok(Message { bytes, passed })
    }

    pub fn wait_for(&self, kind: u16) -> Result<()> {
        let message = self.receive()?;
        ensure!(message.kind() == kind, "memif sent no message {kind}: {}", message.reason());
        Ok(())
    }
}

#[expect(unsafe_code)]
fn own(fd: RawFd) -> OwnedFd {
    // SAFETY: the caller has just got it from the kernel, and keeps no copy.
    unsafe { OwnedFd::from_raw_fd(fd) }
}
