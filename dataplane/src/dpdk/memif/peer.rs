//! What a memif port may do with the peer that is connected to it.
//!
//! The driver uses every queue that it was configured with, whether or not the peer has a ring for
//! it, and so reads and writes the first ring twice. It also corrupts the ring when a frame takes
//! more than one of the peer's buffers. So a peer with too few rings gets no link, and a frame that
//! is longer than its buffers is never given to the driver.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::Path,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Acquire, Release},
        },
    },
};

use super::handshake;
use crate::dpdk::PortSettings;

const DEFAULT_BUFFER: usize = 2048;

/// A ring that we send on, in the memory of a client.
pub(super) struct Ring {
    pub region: File,
    pub offset: u64,
    pub slots: usize,
}

impl Ring {
    /// Returns the size of the smallest buffer, or `None` while the client has put none in the
    /// ring.
    fn smallest_buffer(&self) -> Option<usize> {
        const HEADER_LEN: u64 = 128;
        let mut descriptors = vec![[0; 16]; self.slots];
        self.region.read_exact_at(descriptors.as_flattened_mut(), self.offset + HEADER_LEN).ok()?;
        let length = |[_, _, _, _, a, b, c, d, ..]: [u8; 16]| u32::from_le_bytes([a, b, c, d]);
        descriptors
            .into_iter()
            .map(length)
            .filter(|&length| length != 0)
            .min()
            .map(|size| size as _)
    }
}

#[derive(Default)]
struct State {
    /// The rings whose buffers are yet to be measured.
    unmeasured: Vec<Ring>,
    fault: Option<String>,
}

pub(in crate::dpdk) struct Peer {
    settings: PortSettings,
    queues: usize,
    has_rings: AtomicBool,
    /// Zero while nothing may be sent, and `usize::MAX` if every frame of the port's MTU fits.
    longest_frame: AtomicUsize,
    state: Mutex<State>,
}

impl Peer {
    /// Must be called before the port starts.
    pub fn expect(settings: &PortSettings, queues: u16) -> Arc<Self> {
        let peer = Arc::new(Self {
            settings: settings.clone(),
            queues: queues.into(),
            has_rings: AtomicBool::new(false),
            longest_frame: AtomicUsize::new(0),
            state: Mutex::default(),
        });
        // A client makes the rings and buffers itself. Without `bsize` they are sized for its MTU.
        let device = &settings.device;
        if !device.is_memif_server() {
            let copies = device.argument("zero-copy") != Some("yes");
            let written = device.argument("bsize").filter(|_| copies);
            peer.has_rings.store(true, Release);
            peer.set_buffer(
                written.map_or(usize::MAX, |size| size.parse().unwrap_or(DEFAULT_BUFFER)),
            );
        }
        handshake::follow(&peer);
        peer
    }

    pub(super) fn is_server_at(&self, socket: &Path, id: u32) -> bool {
        let device = &self.settings.device;
        let own_id = device.argument("id").and_then(|id| id.parse().ok()).unwrap_or(0);
        device.is_memif_server() && socket == Path::new(device.memif_socket()) && id == own_id
    }

    /// The server may know the socket's folder by another path.
    pub(super) fn is_client_of(&self, socket: &Path) -> bool {
        let device = &self.settings.device;
        !device.is_memif_server() && socket.ends_with(file_name(device.memif_socket()))
    }

    #[inline(always)]
    pub fn has_rings(&self) -> bool {
        self.has_rings.load(Acquire)
    }

    #[inline(always)]
    pub fn longest_frame(&self) -> usize {
        self.longest_frame.load(Acquire)
    }

    /// A zero-copy client fills its rings with buffers only after it has connected, so each call
    /// checks again.
    pub fn is_ready(&self) -> bool {
        if self.longest_frame() == 0 {
            self.measure_buffers();
        }
        self.longest_frame() != 0
    }

    pub fn fault(&self) -> Option<String> {
        let state = self.state();
        let waiting = || "the memif client has lent no buffers yet".to_owned();
        state.fault.clone().or_else(|| (!state.unmeasured.is_empty()).then(waiting))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn client_connects(&self, receive_rings: usize, send_rings: Vec<Ring>) {
        self.disconnect();
        let rings = receive_rings.min(send_rings.len());
        if rings < self.queues {
            return self.refuse_rings(rings);
        }
        self.state().unmeasured = send_rings;
        self.has_rings.store(true, Release);
        self.measure_buffers();
    }

    /// The driver itself ends the connection of a client that has too many rings.
    pub(super) fn client_adds_ring(&self, index: usize) {
        if index >= self.queues {
            self.refuse_rings(index + 1);
        }
    }

    pub(super) fn server_offers(&self, rings: usize) {
        if rings < self.queues {
            self.refuse_rings(rings);
        }
    }

    pub(super) fn server_disconnects(&self, reason: &str) {
        let queues = self.queues;
        self.state().fault = Some(format!(
            "the memif server has disconnected ({reason}): it needs this `id`, and one queue each \
             way for each of the {queues} workers"
        ));
    }

    pub(super) fn disconnect(&self) {
        let mut state = self.state();
        self.has_rings.store(false, Release);
        self.longest_frame.store(0, Release);
        *state = State::default();
    }

    fn refuse_rings(&self, rings: usize) {
        self.disconnect();
        let (queues, how) = (self.queues, if rings < self.queues { "too few" } else { "too many" });
        let fault = format!(
            "the memif peer has {how} queues: give it {queues} each way, one for each worker"
        );
        tracing::warn!(port = self.settings.name, "the link stays down: {fault}");
        self.state().fault = Some(fault);
    }

    fn measure_buffers(&self) {
        let mut state = self.state();
        let sizes: Option<Vec<_>> = state.unmeasured.iter().map(Ring::smallest_buffer).collect();
        if let Some(smallest) = sizes.into_iter().flatten().min() {
            state.unmeasured.clear();
            self.set_buffer(smallest);
        }
    }

    fn set_buffer(&self, size: usize) {
        const HEADER_AND_TAGS: usize = 22;
        let needed = usize::from(self.settings.mtu) + HEADER_AND_TAGS;
        if size < needed {
            tracing::warn!(
                port = self.settings.name,
                "the memif buffers hold {size} bytes, and longer frames are dropped as `mtu`: \
                 give the client `bsize={needed}`"
            );
        }
        self.longest_frame.store(if size < needed { size } else { usize::MAX }, Release);
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
