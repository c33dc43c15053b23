//! The traits through which forwarding sees its buffers and queues: mbufs in the product, and
//! vectors in tests.

pub(crate) mod drop_reason;
mod feed;

use arrayvec::ArrayVec;
pub(crate) use drop_reason::DropReason;
pub(crate) use feed::Feed;

/// The most packets taken from a queue in one round.
pub const BURST: usize = 256;

pub type Burst<P> = ArrayVec<P, BURST>;

/// The frames that one worker holds for one port.
pub(crate) const BACKLOG: usize = 1024;

pub type Backlog<P> = ArrayVec<P, BACKLOG>;

/// One Ethernet frame in one buffer. Dropping it frees the buffer.
pub trait Packet: Sized {
    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];

    /// Keeps only `bytes()[start..end]`, as far as they exist.
    fn trim(&mut self, start: usize, end: usize);

    /// Grows the frame by `N` bytes at the front, if there is headroom.
    fn prepend<const N: usize>(&mut self) -> Option<&mut [u8; N]>;

    /// The same for a `length` of up to 64 that is not known ahead.
    fn grow(&mut self, length: usize) -> Option<&mut [u8]> {
        let spare = 64usize.checked_sub(length)?;
        self.prepend::<64>()?;
        self.trim(spare, usize::MAX);
        self.bytes_mut().get_mut(..length)
    }

    /// A new packet from the same pool.
    fn sibling(&self, bytes: &[u8]) -> Option<Self>;

    /// False if the frame was too long for its buffer, so that `bytes()` is only its start.
    fn is_whole(&self) -> bool;
}

/// One worker's receive and transmit queue on one port.
pub trait Queue {
    type Packet: Packet;

    /// Appends what has arrived.
    fn receive(&mut self, burst: &mut Burst<Self::Packet>);

    /// Takes from the front as many packets as the port accepts, and leaves the rest.
    fn transmit(&mut self, packets: &mut Backlog<Self::Packet>);

    /// Returns a limit if the other end accepts less than the port's MTU. `transmit` stops at a
    /// longer frame.
    fn longest_frame(&self) -> Option<usize> {
        None
    }

    fn allocate(&self, bytes: &[u8]) -> Option<Self::Packet>;
}
