//! One worker's queues on a port.

use std::{
    ptr,
    sync::Arc,
    time::{Duration, Instant},
};

use dpdk_sys as sys;

use super::{
    Pool, Port, kernel,
    mbuf::Mbuf,
    memif::{Bursts, Peer},
    suspension::Permit,
};
use crate::packet::{Backlog, Burst, Packet, Queue};

/// The most frames that one call asks a driver for. The vector paths of i40e, ice and iavf return
/// as many as they are asked for, but refill only 32 or 64 descriptors a call. Under overload, a
/// larger request makes them hand out the same mbuf twice.
const MAX_PER_CALL: usize = 32;

/// Far more than a TAP takes for one frame, and less than any pause that raises the fence.
const INTERRUPTION: Duration = Duration::from_millis(10);

/// What a driver needs beyond its burst calls.
pub(super) enum Quirk {
    None,
    /// A frame of under 17 bytes can hang an Intel NIC, and virtio pads no frame.
    Nic,
    /// It makes a system call for each frame. For jumbo frames, see the `kernel` module.
    Tap {
        is_jumbo: bool,
    },
    Memif(Arc<Bursts>, Arc<Peer>),
}

pub struct PortQueue {
    pub(super) id: u16,
    pub(super) index: u16,
    pub(super) pool: Pool,
    pub(super) quirk: Quirk,
    pub(super) permit: Permit,
    pub(super) _open: Arc<Port>,
}

impl PortQueue {
    /// Returns how many the driver has taken.
    ///
    /// # Safety
    /// The driver owns those from now on, so the caller must forget them.
    #[inline]
    unsafe fn offer(&mut self, packets: &mut [Mbuf]) -> usize {
        let (first, count) = (packets.as_mut_ptr(), packets.len().try_into().unwrap_or(u16::MAX));
        // SAFETY: the queue is ours alone, and `Mbuf` is a bare pointer.
        unsafe { sys::sidestep_tx_burst(self.id, self.index, first.cast(), count) }.into()
    }
}

/// Returns for how many items `send` has succeeded. It ends early if the thread has been stopped,
/// so that the worker can discard the frames that have grown old. Each item is timed by itself, or a
/// worker that merely shares its CPU would send less than it receives.
fn until_interrupted<T>(items: impl Iterator<Item = T>, mut send: impl FnMut(T) -> bool) -> usize {
    let mut last = Instant::now();
    let in_time = items.take_while(|_| {
        let now = Instant::now();
        now - std::mem::replace(&mut last, now) < INTERRUPTION
    });
    in_time.map_while(|item| send(item).then_some(())).count()
}

impl Queue for PortQueue {
    type Packet = Mbuf;

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        self.permit.renew();
        if let Quirk::Memif(bursts, peer) = &self.quirk {
            bursts.begin();
            if !peer.has_rings() {
                return;
            }
        }
        let mut may_have_more = self.permit.is_valid();
        while may_have_more && !burst.is_full() {
            let (held, asked) = (burst.len(), burst.remaining_capacity().min(MAX_PER_CALL));
            // SAFETY: the queue is ours alone. `Mbuf` is a bare pointer, and the driver fills in and
            // gives up as many as it returns.
            unsafe {
                let free = burst.as_mut_ptr().add(held).cast();
                let received = sys::sidestep_rx_burst(self.id, self.index, free, asked as u16);
                burst.set_len(held + usize::from(received));
            }
            may_have_more = burst.len() == held + asked;
        }
    }

    #[inline]
    fn transmit(&mut self, packets: &mut Backlog<Mbuf>) {
        let mut offered = if self.permit.is_valid() { packets.len() } else { 0 };
        match &self.quirk {
            Quirk::Nic => packets.iter_mut().for_each(Mbuf::pad),
            Quirk::Tap { is_jumbo: true } => {
                packets.iter_mut().for_each(|mbuf| mbuf.understate_length(kernel::TAP_LENGTH))
            }
            Quirk::Memif(_, peer) => {
                let longest = peer.longest_frame();
                if longest != usize::MAX {
                    let fits = |mbuf: &&Mbuf| mbuf.bytes().len() <= longest;
                    offered = packets.iter().take(offered).take_while(fits).count();
                }
            }
            Quirk::Tap { is_jumbo: false } | Quirk::None => {}
        }
        let Some(offered @ [_, ..]) = packets.get_mut(..offered) else { return };
        // SAFETY: the driver owns the first `taken`, so they are overwritten without being dropped.
        unsafe {
            let taken = match self.quirk {
                Quirk::Tap { .. } => {
                    until_interrupted(offered.chunks_mut(1), |one| self.offer(one) == 1)
                }
                _ => self.offer(offered),
            };
            let (first, left) = (packets.as_mut_ptr(), packets.len() - taken);
            ptr::copy(first.add(taken), first, left);
            packets.set_len(left);
        }
    }

    fn longest_frame(&self) -> Option<usize> {
        let Quirk::Memif(_, peer) = &self.quirk else { return None };
        Some(peer.longest_frame()).filter(|longest| (1..usize::MAX).contains(longest))
    }

    fn allocate(&self, bytes: &[u8]) -> Option<Mbuf> {
        self.pool.allocate(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_frame_follows_one_during_which_the_thread_was_stopped() {
        let mut sent = 0;
        let taken = until_interrupted(0..5, |_| {
            // This sleep is the fault.
            std::thread::sleep(INTERRUPTION);
            sent += 1;
            true
        });
        assert!(taken == sent && sent <= 1, "{taken} taken, {sent} sent");
    }
}
