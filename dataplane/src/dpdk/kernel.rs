//! The kernel's side of a TAP or af_packet port, for what DPDK 22.11 leaves undone.
//!
//! Its TAP driver refuses an MTU above 1,500 bytes. Only two things stand in a longer frame's way:
//! the kernel's MTU, and a check of `pkt_len` at transmit. The driver then writes `data_len` bytes,
//! so a queue that understates `pkt_len` sends the whole frame.

use std::{io, os::fd::AsRawFd, os::unix::net::UnixDatagram};

use nix::libc;

/// A length that the TAP driver accepts at its default MTU.
pub(super) const TAP_LENGTH: u32 = 1514;

pub(super) fn set_mtu(if_index: u32, mtu: u16) -> io::Result<()> {
    ask(if_index, libc::SIOCSIFMTU, mtu.into()).map(drop)
}

/// The af_packet driver always says yes.
pub(super) fn link_is_up(if_index: u32) -> bool {
    ask(if_index, libc::SIOCGIFFLAGS, 0).is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
}

/// For the requests whose argument and answer fit an int.
fn ask(if_index: u32, what: libc::Ioctl, argument: i32) -> io::Result<i32> {
    let socket = UnixDatagram::unbound()?;
    // SAFETY: zeros are a valid request, its name has room for IFNAMSIZ bytes, and these requests
    // touch nothing beyond it.
    unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_ifru.ifru_mtu = argument;
        let done = !libc::if_indextoname(if_index, request.ifr_name.as_mut_ptr()).is_null()
            && libc::ioctl(socket.as_raw_fd(), what, &mut request) == 0;
        if done { Ok(request.ifr_ifru.ifru_mtu) } else { Err(io::Error::last_os_error()) }
    }
}
