//! The socket file that a virtual device leaves behind when its process is killed.

use std::{
    fs,
    io::ErrorKind,
    os::unix::{fs::FileTypeExt, net::UnixDatagram},
};

use super::Error;

/// Removes the file if it is a socket that no process holds. Anything else is left alone, and the
/// driver then says that the address is in use.
pub(super) fn remove(path: &str) -> Result<(), Error> {
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        return Ok(());
    }
    // The devices listen on stream or seqpacket sockets, and we connect with a datagram socket. A
    // live socket answers "wrong type" without its owner seeing a connection. Only a dead one
    // refuses.
    match UnixDatagram::unbound().and_then(|probe| probe.connect(path)) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)
            .map_err(|error| Error(format!("cannot remove the stale socket {path}: {error}"))),
        _ => Ok(()),
    }
}
