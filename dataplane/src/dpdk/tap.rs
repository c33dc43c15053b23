//! Frames above 1,500 bytes on the TAP driver of DPDK 22.11, which refuses a larger MTU.
//!
//! Only two things stand in their way: the kernel's MTU, which `set_kernel_mtu` raises, and a
//! check of `pkt_len` at transmit. The driver then writes `data_len` bytes, so a queue that
//! understates `pkt_len` sends the whole frame.

use std::{io, os::fd::AsRawFd, os::unix::net::UnixDatagram};

use nix::libc;

/// A length that the driver accepts at its default MTU.
pub(super) const ACCEPTED_LENGTH: u32 = 1514;

pub(super) fn set_kernel_mtu(if_index: u32, mtu: u16) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_mtu: mtu.into() },
    };
    // SAFETY: the name has room for IFNAMSIZ bytes, and SIOCSIFMTU only reads the request.
    let done = unsafe {
        !libc::if_indextoname(if_index, request.ifr_name.as_mut_ptr()).is_null()
            && libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFMTU, &request) == 0
    };
    if done { Ok(()) } else { Err(io::Error::last_os_error()) }
}
