//! BGP's sockets, with TCP MD5 (RFC 2385).

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use nix::{
    errno::Errno,
    libc,
    sys::socket::{setsockopt, sockopt::Ipv6V6Only},
};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::config::Neighbor;

/// Small, since an urgent route cannot overtake the MAC/IP routes that the kernel has taken.
const SEND_BUFFER: u32 = 128 << 10;

/// On `[::]`, it takes IPv4 too.
pub(super) fn listen(address: SocketAddr, neighbors: &[Neighbor]) -> io::Result<TcpListener> {
    let socket = open(address.ip())?;
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        setsockopt(&socket, Ipv6V6Only, &false)?;
    }
    for neighbor in neighbors {
        let from = match (address, neighbor.address) {
            (SocketAddr::V6(_), IpAddr::V4(from)) => from.to_ipv6_mapped().into(),
            (SocketAddr::V4(_), IpAddr::V6(_)) => continue,
            (_, from) => from,
        };
        sign(&socket, from, neighbor.password.as_deref())?;
    }
    socket.bind(address)?;
    socket.listen(128)
}

pub(super) async fn connect(neighbor: &Neighbor) -> io::Result<TcpStream> {
    let socket = open(neighbor.address)?;
    sign(&socket, neighbor.address, neighbor.password.as_deref())?;
    if let Some(address) = neighbor.local_address {
        socket.bind((address, 0).into())?;
    }
    socket.connect((neighbor.address, neighbor.port).into()).await
}

fn open(like: IpAddr) -> io::Result<TcpSocket> {
    let socket = if like.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Has the kernel sign all segments to `peer`, and drop those from it that are not signed.
fn sign(socket: &TcpSocket, peer: IpAddr, password: Option<&str>) -> io::Result<()> {
    let Some(password) = password else { return Ok(()) };
    // Linux's `struct tcp_md5sig`: a socket address, the key's length at 130, and the key at 136.
    let family = |family| (family as u16).to_ne_bytes();
    let mut option = match peer {
        IpAddr::V4(peer) => [&family(libc::AF_INET)[..], &[0; 2], &peer.octets()].concat(),
        IpAddr::V6(peer) => [&family(libc::AF_INET6)[..], &[0; 6], &peer.octets()].concat(),
    };
    option.resize(130, 0);
    option.extend((password.len() as u16).to_ne_bytes());
    option.resize(136, 0);
    option.extend(password.bytes());
    option.resize(216, 0);
    let (socket, value, length) = (socket.as_raw_fd(), option.as_ptr().cast(), option.len() as _);
    #[allow(unsafe_code)]
    // SAFETY: the kernel only reads the `length` bytes at `value`, which outlive the call.
    let result =
        unsafe { libc::setsockopt(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, length) };
    Errno::result(result).map(drop).map_err(|error| {
        io::Error::other(format!("this kernel refuses TCP MD5, which `password` needs ({error})"))
    })
}
