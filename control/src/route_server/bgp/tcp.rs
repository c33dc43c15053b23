//! BGP's sockets, with TCP MD5 (RFC 2385).

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr, SocketAddrV6},
    os::fd::{AsFd, AsRawFd},
};

use nix::{
    errno::Errno,
    libc,
    net::if_::{if_indextoname, if_nametoindex},
    sys::socket::{
        setsockopt,
        sockopt::{Ipv4Tos, Ipv4Ttl, Ipv6TClass, Ipv6Ttl, Ipv6V6Only},
    },
};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::{
    config::{BgpPeerConfig, PeerAddress},
    route_server::TRAFFIC_CLASS,
};

/// Small, because an urgent route cannot overtake the bulk routes that are already in the socket.
const SEND_BUFFER: u32 = 128 << 10;

/// A listener on `[::]` accepts IPv4 too.
pub(super) fn listen(address: SocketAddr, neighbors: &[BgpPeerConfig]) -> io::Result<TcpListener> {
    let socket = open(address.ip())?;
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        setsockopt(&socket, Ipv6V6Only, &false)?;
    }
    for (from, password) in keys(address, neighbors) {
        sign(&socket, from, password)?;
    }
    socket.bind(address)?;
    socket.listen(128)
}

/// Replaces the listener's MD5 keys. Open connections keep theirs. After an error, the old keys are
/// restored.
pub(super) fn change_keys(
    listener: &TcpListener,
    old: &[BgpPeerConfig],
    new: &[BgpPeerConfig],
) -> io::Result<()> {
    let address = listener.local_addr()?;
    let (old, new) = (keys(address, old), keys(address, new));
    let change = |from: &Keys, to: &Keys| {
        let mut gone = from.keys().filter(|peer| !to.contains_key(peer));
        to.iter().try_for_each(|(&peer, password)| sign(listener, peer, password))?;
        gone.try_for_each(|&peer| sign(listener, peer, ""))
    };
    change(&old, &new).inspect_err(|_| _ = change(&new, &old))
}

type Keys<'a> = HashMap<IpAddr, &'a str>;

/// Returns the password of each neighbour that can reach a listener, by the address that the
/// listener sees.
fn keys(listener: SocketAddr, neighbors: &[BgpPeerConfig]) -> Keys<'_> {
    let from = |neighbor: &BgpPeerConfig| match (listener, neighbor.address.ip) {
        (SocketAddr::V6(_), IpAddr::V4(from)) => Some(from.to_ipv6_mapped().into()),
        (SocketAddr::V4(_), IpAddr::V6(_)) => None,
        (_, from) => Some(from),
    };
    neighbors.iter().filter_map(|peer| from(peer).zip(peer.password.as_deref())).collect()
}

pub(super) async fn connect(neighbor: &BgpPeerConfig) -> io::Result<TcpStream> {
    let PeerAddress { ip, zone } = neighbor.address;
    let missing = |_| io::Error::other("its interface does not exist");
    let scope = zone.map_or(Ok(0), |zone| if_nametoindex(zone.as_str())).map_err(missing)?;
    let scoped = |ip, port| match ip {
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, scope).into(),
        IpAddr::V4(_) => SocketAddr::new(ip, port),
    };
    let socket = open(ip)?;
    limit_hops(&socket, neighbor);
    if let Some(password) = &neighbor.password {
        sign(&socket, ip, password)?;
    }
    if let Some(address) = neighbor.local_address {
        socket.bind(scoped(address, 0))?;
    }
    socket.connect(scoped(ip, neighbor.port)).await
}

/// Returns the address of a connection's other end, as the config would write it.
pub(super) fn peer_address(from: SocketAddr) -> PeerAddress {
    let interface = match from {
        SocketAddr::V6(from) if from.scope_id() != 0 => if_indextoname(from.scope_id()).ok(),
        _ => None,
    };
    let zone = interface.and_then(|name| name.to_str().ok()?.try_into().ok());
    PeerAddress { ip: from.ip().to_canonical(), zone }
}

/// An eBGP session stays on its link, unless it is `multihop`.
pub(super) fn limit_hops(socket: &impl AsFd, neighbor: &BgpPeerConfig) {
    if let Some(hops) = neighbor.external.map(|external| external.hop_limit.into()) {
        // An IPv6 socket may carry IPv4, and an IPv4 socket refuses the second option.
        let _ = setsockopt(socket, Ipv4Ttl, &hops);
        let _ = setsockopt(socket, Ipv6Ttl, &hops);
    }
}

fn open(like: IpAddr) -> io::Result<TcpSocket> {
    let socket = if like.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.set_nodelay(true)?;
    setsockopt(&socket, Ipv4Tos, &TRAFFIC_CLASS)?;
    if like.is_ipv6() {
        setsockopt(&socket, Ipv6TClass, &TRAFFIC_CLASS)?;
    }
    Ok(socket)
}

/// Has the kernel sign all segments to `peer`, and drop those from it that are not signed.
/// An empty password ends that.
fn sign(socket: &impl AsRawFd, peer: IpAddr, password: &str) -> io::Result<()> {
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
    match Errno::result(result) {
        Ok(_) | Err(Errno::ENOENT) => Ok(()),
        Err(error) => Err(io::Error::other(format!(
            "this kernel refuses TCP MD5, which `password` needs ({error})"
        ))),
    }
}
