//! A gobgpd for each PE, in a full iBGP mesh on the site's loopback.
//!
//! No setting shortens the wait before gobgpd first dials, which is 5 to 9 s in 3.10. So all are
//! passive, and the lab dials both ends of each peering and relays between them.

use std::{
    env, fs, io,
    net::{Ipv4Addr, Shutdown, SocketAddrV4, TcpStream},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::Result;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, bind, connect, socket};

use crate::{Process, Site, wait_for, wait_until};

const BGP_PORT: u16 = 179;

/// Keeps GoBGP's own MAC mobility away from the PE's routes.
const IMPORT_POLICY: &str = r#"
[global.apply-policy.config]
import-policy-list = ["local-only"]
default-import-policy = "reject-route"

[[policy-definitions]]
name = "local-only"
[[policy-definitions.statements]]
name = "accept-local"
conditions.bgp-conditions.route-type = "local"
actions.route-disposition = "accept-route"
"#;

/// The program that SIDESTEP_GOBGPD names, or else the installed one.
pub fn gobgpd_binary() -> PathBuf {
    env::var_os("SIDESTEP_GOBGPD").map_or_else(|| "gobgpd".into(), PathBuf::from)
}

/// Returns once all peerings are up. Number N, from 1, has its API on 127.0.0.N:50051.
pub fn start_gobgp_mesh(site: &Site, binary: &Path, count: u8) -> Result<Vec<Process>> {
    let mut mesh = (1..=count)
        .map(|number| start_member(site, binary, number, count))
        .collect::<Result<Vec<_>>>()?;
    for (number, process) in (1..).zip(&mut mesh) {
        (1..number).try_for_each(|peer| introduce(site, process, number, peer))?;
    }
    mesh.iter_mut().try_for_each(|process| wait_for_peers(process, count))?;
    Ok(mesh)
}

/// Replaces a member that has ended. The others refuse it for their idle hold time of 5 s.
pub fn rejoin_gobgp_mesh(site: &Site, binary: &Path, number: u8, count: u8) -> Result<Process> {
    let mut process = start_member(site, binary, number, count)?;
    peers(number, count).try_for_each(|peer| introduce(site, &mut process, number, peer))?;
    wait_for_peers(&mut process, count)?;
    Ok(process)
}

/// Runs one gobgpd. `api` is its `--api-hosts`.
pub fn start_gobgpd(
    site: &Site,
    binary: &Path,
    name: &str,
    config: &str,
    api: &str,
) -> Result<Process> {
    let file = site.path(&format!("{name}.toml"));
    fs::write(&file, config)?;
    let mut command = site.namespace.command(binary);
    command.arg("-f").arg(file).args(["--api-hosts", api, "--pprof-disable"]);
    site.spawn(name, command)
}

fn peers(number: u8, count: u8) -> impl Iterator<Item = u8> {
    (1..=count).filter(move |&peer| peer != number)
}

fn start_member(site: &Site, binary: &Path, number: u8, count: u8) -> Result<Process> {
    let mut config = format!(
        r#"[global.config]
as = 65000
router-id = "192.0.2.{number}"
local-address-list = ["127.0.0.{number}"]
{IMPORT_POLICY}"#
    );
    config.extend(peers(number, count).map(|peer| {
        format!(
            r#"
[[neighbors]]
config = {{ neighbor-address = "127.0.0.{peer}", peer-as = 65000 }}
transport.config.passive-mode = true
[[neighbors.afi-safis]]
config.afi-safi-name = "l2vpn-evpn"
"#
        )
    }));
    let (name, api) = (format!("gobgpd{number}"), format!("127.0.0.{number}:50051"));
    start_gobgpd(site, binary, &name, &config, &api)
}

fn wait_for_peers(process: &mut Process, count: u8) -> Result<()> {
    wait_until("gobgpd's peerings", || {
        process.require_running()?;
        Ok(process.log().matches("Peer Up").count() + 1 >= count.into())
    })
}

/// The relay lasts until either end closes.
fn introduce(site: &Site, process: &mut Process, number: u8, peer: u8) -> Result<()> {
    let mut answered = |from, to| {
        wait_for(&format!("gobgpd{to} to accept a peer"), || {
            process.require_running()?;
            site.namespace.enter(|| Ok(dial(from, to).ok()))
        })
    };
    let (near, far) = (answered(peer, number)?, answered(number, peer)?);
    for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
        thread::spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            let _ = to.shutdown(Shutdown::Both);
        });
    }
    Ok(())
}

/// Succeeds once the OPEN is there to be read: a gobgpd that is not ready hangs up instead.
fn dial(from: u8, to: u8) -> io::Result<TcpStream> {
    let address =
        |host, port| SockaddrIn::from(SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, host), port));
    let socket = socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    bind(socket.as_raw_fd(), &address(from, 0))?;
    connect(socket.as_raw_fd(), &address(to, BGP_PORT))?;
    let stream = TcpStream::from(socket);
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    if stream.peek(&mut [0])? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    stream.set_read_timeout(None)?;
    Ok(stream)
}
