//! Packet buffers and their pools.

use std::{hint::assert_unchecked, ptr::NonNull, slice};

use dpdk_sys as sys;

use super::{Eal, Error, c_string, check};
use crate::packet::Packet;

const HEADROOM: usize = sys::RTE_PKTMBUF_HEADROOM as usize;

/// A pool of mbufs. It lives as long as the process, so no mbuf can outlive it.
#[derive(Clone, Copy)]
pub struct Pool(pub(super) NonNull<sys::rte_mempool>);

// SAFETY: DPDK's default pools take any number of producers and consumers.
unsafe impl Send for Pool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    /// The mbufs that each thread may keep to itself.
    pub(crate) const CACHE: usize = 512;

    /// The memory that one mbuf takes, with DPDK's own headers and padding.
    pub(crate) fn bytes_per_mbuf(frame_room: usize) -> usize {
        frame_room + HEADROOM + 512
    }

    pub(crate) fn new(_: &Eal, node: i32, mbufs: usize, frame_room: usize) -> Result<Self, Error> {
        let name = c_string(&format!("mbufs{node}"))?;
        let (cache, room) = (Self::CACHE as u32, (frame_room + HEADROOM) as u16);
        // SAFETY: the EAL runs, and DPDK copies the name.
        let (pool, errno) = unsafe {
            let pool =
                sys::rte_pktmbuf_pool_create(name.as_ptr(), mbufs as u32, cache, 0, room, node);
            (pool, sys::sidestep_errno())
        };
        NonNull::new(pool).map(Self).ok_or_else(|| {
            let cause = check(-errno, "allocate packet buffers").err().map(|error| error.0);
            Error(format!(
                "{}; reserve more hugepages on NUMA node {node}",
                cause.unwrap_or_default()
            ))
        })
    }

    /// How many mbufs are in use, and how many are free. It is exact only while no thread takes any.
    pub fn count(self) -> (u32, u32) {
        let pool = self.0.as_ptr();
        // SAFETY: pools are never freed, and any thread may count.
        unsafe { (sys::rte_mempool_in_use_count(pool), sys::rte_mempool_avail_count(pool)) }
    }

    pub(super) fn allocate(self, bytes: &[u8]) -> Option<Mbuf> {
        // SAFETY: pools are never freed, and a fresh mbuf has no other owner.
        let mut mbuf = Mbuf(NonNull::new(unsafe { sys::sidestep_mbuf_alloc(self.0.as_ptr()) })?);
        let length = u16::try_from(bytes.len()).ok()?;
        if length > mbuf.head().buf_len - mbuf.head().data_off {
            return None;
        }
        mbuf.set_length(length);
        mbuf.bytes_mut().copy_from_slice(bytes);
        Some(mbuf)
    }
}

/// The only owner of an mbuf. It is freed when dropped, or given up whole to a transmit queue.
///
/// Invariant: `data_off + data_len <= buf_len`.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::sidestep_mbuf>);

impl Mbuf {
    #[inline(always)]
    fn head(&self) -> &sys::sidestep_mbuf {
        // SAFETY: we own the mbuf.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn head_mut(&mut self) -> &mut sys::sidestep_mbuf {
        // SAFETY: we own the mbuf, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }

    #[inline(always)]
    fn set_length(&mut self, length: u16) {
        let head = self.head_mut();
        head.data_len = length;
        head.pkt_len = length.into();
    }

    /// Pads a short frame with zeros to Ethernet's minimum length.
    #[inline(always)]
    pub(super) fn pad(&mut self) {
        const MIN_LENGTH: u16 = 60;
        let sys::sidestep_mbuf { data_len, data_off, buf_len, .. } = *self.head();
        if data_len < MIN_LENGTH {
            self.set_length(MIN_LENGTH.min(buf_len - data_off));
            self.bytes_mut().iter_mut().skip(data_len.into()).for_each(|byte| *byte = 0);
        }
    }

    /// Lowers `pkt_len`, which the TAP driver checks, and leaves `data_len`, which it sends.
    pub(super) fn understate_length(&mut self, most: u32) {
        let head = self.head_mut();
        head.pkt_len = head.pkt_len.min(most);
    }
}

impl Packet for Mbuf {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        let head = self.head();
        // SAFETY: by the invariant, these bytes lie inside the buffer that we own.
        unsafe {
            slice::from_raw_parts(head.buf_addr.add(head.data_off.into()), head.data_len.into())
        }
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        let head = self.head_mut();
        // SAFETY: as in `bytes`. Buffers are never shared between mbufs.
        unsafe {
            slice::from_raw_parts_mut(head.buf_addr.add(head.data_off.into()), head.data_len.into())
        }
    }

    #[inline(always)]
    fn trim(&mut self, start: usize, end: usize) {
        let end = end.min(self.head().data_len.into());
        let start = start.min(end);
        self.head_mut().data_off += start as u16;
        self.set_length((end - start) as u16);
    }

    #[inline(always)]
    fn prepend<const N: usize>(&mut self) -> Option<&mut [u8; N]> {
        self.grow(N)?.first_chunk_mut()
    }

    #[inline(always)]
    fn grow(&mut self, length: usize) -> Option<&mut [u8]> {
        let (extra, head) = (u16::try_from(length).ok()?, self.head_mut());
        let (start, new_length) = (head.data_off.checked_sub(extra)?, head.data_len + extra);
        head.data_off = start;
        // SAFETY: a buffer's address is not null, and these bytes of its headroom are ours.
        let room = unsafe {
            assert_unchecked(!head.buf_addr.is_null());
            slice::from_raw_parts_mut(head.buf_addr.add(start.into()), length)
        };
        self.set_length(new_length);
        Some(room)
    }

    fn sibling(&self, bytes: &[u8]) -> Option<Self> {
        Pool(NonNull::new(self.head().pool)?).allocate(bytes)
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.head().nb_segs == 1
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the mbuf, and nothing can use it after this.
        unsafe { sys::sidestep_mbuf_free(self.0.as_ptr()) }
    }
}
