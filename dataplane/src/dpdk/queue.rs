//! One worker's queues on a port.

use std::{ptr, sync::Arc};

use dpdk_sys as sys;

use super::{Pool, Port, kernel, mbuf::Mbuf, memif::Bursts};
use crate::packet::{Backlog, Burst, Queue};

/// What a driver needs beyond its burst calls.
pub(super) enum Quirk {
    None,
    /// A frame of under 17 bytes can hang an Intel NIC, and virtio pads no frame.
    Nic,
    /// See the `kernel` module.
    JumboTap,
    Memif(Arc<Bursts>),
}

pub struct PortQueue {
    pub(super) id: u16,
    pub(super) index: u16,
    pub(super) pool: Pool,
    pub(super) quirk: Quirk,
    pub(super) _open: Arc<Port>,
}

impl Queue for PortQueue {
    type Packet = Mbuf;

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        if let Quirk::Memif(bursts) = &self.quirk {
            bursts.begin();
        }
        let (held, room) = (burst.len(), burst.remaining_capacity() as u16);
        // SAFETY: the queue is ours alone. `Mbuf` is a bare pointer, and the driver fills in and
        // gives up as many as it returns.
        unsafe {
            let free = burst.as_mut_ptr().add(held).cast();
            let received = sys::sidestep_rx_burst(self.id, self.index, free, room);
            burst.set_len(held + usize::from(received));
        }
    }

    #[inline]
    fn transmit(&mut self, packets: &mut Backlog<Mbuf>) {
        match self.quirk {
            Quirk::Nic => packets.iter_mut().for_each(Mbuf::pad),
            Quirk::JumboTap => {
                packets.iter_mut().for_each(|mbuf| mbuf.understate_length(kernel::TAP_LENGTH))
            }
            Quirk::Memif(_) | Quirk::None => {}
        }
        let offered = u16::try_from(packets.len()).unwrap_or(u16::MAX);
        let first = packets.as_mut_ptr();
        // SAFETY: the queue is ours alone. The driver now owns the first `taken`, so they are
        // overwritten without being dropped.
        unsafe {
            let taken =
                usize::from(sys::sidestep_tx_burst(self.id, self.index, first.cast(), offered));
            let left = packets.len() - taken;
            ptr::copy(first.add(taken), first, left);
            packets.set_len(left);
        }
    }

    fn allocate(&self, bytes: &[u8]) -> Option<Mbuf> {
        self.pool.allocate(bytes)
    }
}
