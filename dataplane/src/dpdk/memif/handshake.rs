//! Reads the control messages that the memif driver receives (memif protocol 2.0).
//!
//! The driver has no call that tells how many rings a peer has, or where they are. The messages say
//! both, and unlike the driver's own structures they are the same in every release of DPDK. So the
//! shim shows us each message just before the driver acts on it.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, c_int},
    fs::File,
    os::{
        fd::{BorrowedFd, RawFd},
        unix::ffi::OsStrExt,
    },
    path::PathBuf,
    slice,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use nix::sys::socket::{UnixAddr, getpeername, getsockname};

use super::peer::{Peer, Ring};

const HELLO: u16 = 2;
const INIT: u16 = 3;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECT: u16 = 6;
const DISCONNECT: u16 = 8;

const CLIENT_TO_SERVER: u16 = 1;
const MAX_LOG2_SLOTS: u16 = 15;

static LISTENER: Mutex<Listener> =
    Mutex::new(Listener { ports: Vec::new(), clients: BTreeMap::new() });

struct Listener {
    ports: Vec<Weak<Peer>>,
    /// The clients, by the file descriptor of their control socket.
    clients: BTreeMap<RawFd, Client>,
}

/// What a client of one of our ports has said so far.
struct Client {
    port: Arc<Peer>,
    regions: BTreeMap<u16, File>,
    receive_rings: usize,
    send_rings: Vec<Ring>,
    is_connected: bool,
}

/// The fields are packed and little-endian, and the first is the message's type.
struct Message<'a>(&'a [u8]);

impl Message<'_> {
    fn bytes_at<const N: usize>(&self, at: usize) -> [u8; N] {
        self.0.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }

    fn u16_at(&self, at: usize) -> u16 {
        u16::from_le_bytes(self.bytes_at(at))
    }

    fn u32_at(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.bytes_at(at))
    }
}

pub(super) fn follow(port: &Arc<Peer>) {
    LISTENER.lock().unwrap_or_else(PoisonError::into_inner).ports.push(Arc::downgrade(port));
    // SAFETY: the shim only stores the pointer, and the function lives for ever.
    unsafe { dpdk_sys::sidestep_after_memif_message(Some(on_message)) };
}

/// `length` is zero when the peer has gone, and `passed` is -1 unless a descriptor came along.
unsafe extern "C" fn on_message(socket: c_int, bytes: *const u8, length: usize, passed: c_int) {
    // SAFETY: the shim gives what `recvmsg` has just filled in, and the driver has not seen it yet.
    let (bytes, passed) = unsafe {
        let passed = (passed >= 0).then(|| BorrowedFd::borrow_raw(passed));
        (slice::from_raw_parts(bytes, length), passed)
    };
    LISTENER.lock().unwrap_or_else(PoisonError::into_inner).read(socket, &Message(bytes), passed);
}

impl Listener {
    fn read(&mut self, socket: RawFd, message: &Message, passed: Option<BorrowedFd>) {
        let kind = message.u16_at(0);
        if kind == INIT {
            self.start_client(socket, message.u32_at(4));
        } else if let Some(client) = self.clients.get_mut(&socket).filter(|_| kind != HELLO) {
            if !client.read(message, passed) {
                self.clients.remove(&socket);
            }
        } else if let Some(path) = path_of(getpeername(socket)) {
            // This descriptor's number may have belonged to a client whose socket the driver has
            // closed.
            self.clients.remove(&socket);
            self.ports().filter(|port| port.is_client_of(&path)).for_each(|port| match kind {
                HELLO => {
                    let last_ring = message.u16_at(40).min(message.u16_at(42));
                    port.server_offers(usize::from(last_ring) + 1);
                }
                DISCONNECT => {
                    let reason = String::from_utf8_lossy(&message.bytes_at::<96>(6)).into_owned();
                    port.server_disconnects(reason.split('\0').next().unwrap_or_default());
                }
                _ => {}
            });
        }
    }

    fn ports(&self) -> impl Iterator<Item = Arc<Peer>> {
        self.ports.iter().filter_map(Weak::upgrade)
    }

    fn start_client(&mut self, socket: RawFd, id: u32) {
        let path = path_of(getsockname(socket)).unwrap_or_default();
        let port = self.ports().find(|port| port.is_server_at(&path, id));
        let client = port.map(|port| {
            let (regions, send_rings) = Default::default();
            (socket, Client { port, regions, receive_rings: 0, send_rings, is_connected: false })
        });
        self.clients.remove(&socket);
        self.clients.extend(client);
    }
}

impl Client {
    /// Returns false once the client has gone.
    fn read(&mut self, message: &Message, passed: Option<BorrowedFd>) -> bool {
        match message.u16_at(0) {
            ADD_REGION => {
                let region = passed.and_then(|region| region.try_clone_to_owned().ok());
                self.regions.extend(region.map(|region| (message.u16_at(2), region.into())));
            }
            ADD_RING => self.add_ring(message),
            CONNECT => {
                self.port.client_connects(self.receive_rings, std::mem::take(&mut self.send_rings));
                self.regions.clear();
                self.is_connected = true;
            }
            kind if kind == DISCONNECT || message.0.is_empty() => {
                // A second client that the driver has turned away leaves the first one connected.
                if self.is_connected {
                    self.port.disconnect();
                }
                return false;
            }
            _ => {}
        }
        true
    }

    fn add_ring(&mut self, message: &Message) {
        let (flags, index, region) = (message.u16_at(2), message.u16_at(4), message.u16_at(6));
        self.port.client_adds_ring(index.into());
        if flags & CLIENT_TO_SERVER != 0 {
            self.receive_rings += 1;
        } else if let Some(Ok(region)) = self.regions.get(&region).map(File::try_clone) {
            let slots = 1 << (message.u16_at(12) & 0xff).min(MAX_LOG2_SLOTS);
            self.send_rings.push(Ring { region, offset: message.u32_at(8).into(), slots });
        }
    }
}

/// A socket's file, or its name in the abstract namespace.
fn path_of(address: nix::Result<UnixAddr>) -> Option<PathBuf> {
    let address = address.ok()?;
    let name = address.as_abstract().map(|name| OsStr::from_bytes(name).as_ref());
    address.path().or(name).map(PathBuf::from)
}
