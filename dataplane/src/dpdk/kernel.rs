//! The kernel's side of a TAP or af_packet port, where we do what DPDK 22.11 leaves undone.
//!
//! DPDK's TAP driver refuses an MTU above 1,500 bytes. Only two things stop a longer frame: the
//! kernel's MTU, and the driver's check of `pkt_len` at transmit. We raise the first. The driver
//! writes `data_len` bytes, so a queue that understates `pkt_len` gets the whole frame past the
//! second.

use std::{ffi::c_int, io, os::fd::AsRawFd, os::unix::net::UnixDatagram};

use nix::{errno::Errno, libc};

/// A length that the TAP driver accepts at its default MTU.
pub(super) const TAP_LENGTH: u32 = 1514;

pub(super) struct Interface {
    index: c_int,
    /// Kept open, so that running out of file descriptors cannot be mistaken for a link that is
    /// down.
    socket: UnixDatagram,
}

impl Interface {
    pub fn new(index: u32) -> io::Result<Self> {
        Ok(Self { index: index.cast_signed(), socket: UnixDatagram::unbound()? })
    }

    pub fn set_mtu(&self, mtu: u16) -> io::Result<()> {
        self.ask(libc::SIOCSIFMTU, mtu.into()).map(drop)
    }

    /// Asks the kernel, since the af_packet driver always reports its link as up.
    pub fn link_is_up(&self) -> bool {
        self.ask(libc::SIOCGIFFLAGS, 0).is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
    }

    /// Makes an interface ioctl whose argument and result fit an int.
    fn ask(&self, what: libc::Ioctl, argument: c_int) -> io::Result<c_int> {
        let socket = self.socket.as_raw_fd();
        // SAFETY: zeros are a valid request, and these requests touch nothing beyond it.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index;
            Errno::result(libc::ioctl(socket, libc::SIOCGIFNAME, &mut request))?;
            request.ifr_ifru.ifru_mtu = argument;
            Errno::result(libc::ioctl(socket, what, &mut request))?;
            Ok(request.ifr_ifru.ifru_mtu)
        }
    }
}
