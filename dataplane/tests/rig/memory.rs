//! Packets and ports in memory. As with mbufs, all buffers are made at the start.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
    time::Duration,
};

use sidestep_dataplane::packet::{Backlog, Burst, Packet, Queue};

const HEADROOM: usize = 128;
pub const FRAME_ROOM: usize = 2048;
pub const BUFFERS: usize = 2048;

#[derive(Clone)]
pub struct Pool(Rc<RefCell<Vec<Box<[u8]>>>>);

impl Pool {
    pub fn new() -> Self {
        Self(Rc::new(RefCell::new(vec![vec![0; HEADROOM + FRAME_ROOM].into(); BUFFERS])))
    }

    /// Keeps only the start of a frame that is too long, as a NIC's first segment does.
    pub fn allocate(&self, frame: &[u8]) -> Option<Buffer> {
        let mut room = self.0.borrow_mut().pop()?;
        let length = frame.len().min(FRAME_ROOM);
        room[HEADROOM..][..length].copy_from_slice(&frame[..length]);
        let is_whole = length == frame.len();
        Some(Buffer { room, start: HEADROOM, end: HEADROOM + length, is_whole, pool: self.clone() })
    }

    pub fn in_use(&self) -> usize {
        BUFFERS - self.0.borrow().len()
    }
}

pub struct Buffer {
    room: Box<[u8]>,
    start: usize,
    end: usize,
    is_whole: bool,
    pool: Pool,
}

impl Packet for Buffer {
    fn bytes(&self) -> &[u8] {
        &self.room[self.start..self.end]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.room[self.start..self.end]
    }

    fn trim(&mut self, start: usize, end: usize) {
        let end = end.min(self.end - self.start);
        (self.start, self.end) = (self.start + start.min(end), self.start + end);
    }

    fn prepend<const N: usize>(&mut self) -> Option<&mut [u8; N]> {
        self.start = self.start.checked_sub(N)?;
        self.bytes_mut().first_chunk_mut()
    }

    fn sibling(&self, bytes: &[u8]) -> Option<Self> {
        self.pool.allocate(bytes)
    }

    fn is_whole(&self) -> bool {
        self.is_whole
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.borrow_mut().push(std::mem::take(&mut self.room));
    }
}

/// The far side of a port.
pub struct Wire {
    pub arriving: RefCell<VecDeque<Buffer>>,
    pub sent: RefCell<Vec<Buffer>>,
    /// How many more frames the port will take.
    pub accepts: Cell<usize>,
    /// For so long the worker stands still in the next transmit.
    pub pause: Cell<Option<Duration>>,
    /// This happens in the next receive, when the worker has already taken its tables.
    pub interruption: Cell<Option<Box<dyn FnOnce()>>>,
}

pub struct Port {
    pub wire: Rc<Wire>,
    pool: Pool,
}

impl Port {
    pub fn new(pool: &Pool) -> Self {
        let sent = RefCell::new(Vec::with_capacity(BUFFERS));
        let (arriving, pause, interruption) = Default::default();
        let wire = Wire { arriving, sent, accepts: Cell::new(usize::MAX), pause, interruption };
        Self { wire: Rc::new(wire), pool: pool.clone() }
    }
}

impl Queue for Port {
    type Packet = Buffer;

    fn receive(&mut self, burst: &mut Burst<Buffer>) {
        self.wire.interruption.take().into_iter().for_each(|happen| happen());
        let mut arriving = self.wire.arriving.borrow_mut();
        let count = arriving.len().min(burst.remaining_capacity());
        burst.extend(arriving.drain(..count));
    }

    fn transmit(&mut self, packets: &mut Backlog<Buffer>) {
        self.wire.pause.take().into_iter().for_each(std::thread::sleep);
        let count = packets.len().min(self.wire.accepts.get());
        self.wire.accepts.update(|accepts| accepts - count);
        self.wire.sent.borrow_mut().extend(packets.drain(..count));
    }

    fn allocate(&self, bytes: &[u8]) -> Option<Buffer> {
        self.pool.allocate(bytes)
    }
}
