//! The client's end of a memif (protocol 2.0), with one ring each way.
//!
//! A client owns the shared memory. So it can lay its frames out once and then only pass
//! descriptors, while the server has to copy every frame in and out.

use std::{
    fs::File,
    io::IoSlice,
    os::{
        fd::{AsRawFd, OwnedFd, RawFd},
        unix::fs::FileExt,
    },
    path::Path,
    sync::atomic::{AtomicU32, Ordering},
};

use anyhow::{Result, ensure};
use memmap2::MmapRaw;
use nix::{
    fcntl::{FcntlArg, SealFlag, fcntl},
    sys::{
        eventfd::{EfdFlags, EventFd},
        memfd::{MFdFlags, memfd_create},
        socket::{self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, UnixAddr},
        time::TimeVal,
    },
};
use sidestep_lab::Template;

pub const SLOTS: usize = 1024;

const CACHE_LINE: usize = 64;
const BUFFER: usize = 2048;
/// One line more than a buffer, or every frame would start in the same few cache sets.
const STRIDE: usize = BUFFER + CACHE_LINE;

// The region: two rings, the buffers that the server fills, then our frames.
const RING_BYTES: usize = 2 * CACHE_LINE + 16 * SLOTS;
const TO_SERVER: usize = 0;
const FROM_SERVER: usize = RING_BYTES;
const BUFFERS: usize = 2 * RING_BYTES;
const FRAMES: usize = BUFFERS + SLOTS * STRIDE;

const COOKIE: u32 = 0x03e3_1f20;
const NO_INTERRUPTS: u32 = 1;

/// Where a frame lies in the region.
#[derive(Clone, Copy)]
pub struct Span {
    offset: u32,
    length: u32,
}

pub struct Memif {
    file: File,
    region: MmapRaw,
    /// The frames given to `connect`.
    pub frames: Vec<Span>,
    /// The link is up while this is open.
    _socket: OwnedFd,
}

impl Memif {
    pub fn connect(path: &Path, id: u32, frames: &[Template]) -> Result<Self> {
        let control = Control::open(path, id)?;
        let mut image = vec![0; FRAMES];
        let place = |frame: &Template| {
            let span = Span { offset: image.len() as u32, length: frame.length as u32 };
            image.extend(frame.frame());
            image.resize(image.len().next_multiple_of(CACHE_LINE), 0);
            span
        };
        let frames = frames.iter().map(place).collect();
        let flags = MFdFlags::MFD_ALLOW_SEALING | MFdFlags::MFD_CLOEXEC;
        let file = File::from(memfd_create("memif", flags)?);
        file.write_all_at(&image, 0)?;
        for ring in [TO_SERVER, FROM_SERVER] {
            file.write_all_at(
                &[COOKIE, NO_INTERRUPTS].map(u32::to_le_bytes).concat(),
                ring as u64,
            )?;
        }
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
        let _socket = control.share(&file)?;
        Ok(Self { region: MmapRaw::map_raw(&file)?, file, frames, _socket })
    }

    fn ring(&self, offset: usize) -> &Ring {
        // SAFETY: the region is page-aligned, cannot shrink, and has a ring at each of the two
        // offsets. A ring is all atomics, so the server may write to it.
        #[expect(unsafe_code)]
        unsafe {
            &*self.region.as_ptr().add(offset).cast()
        }
    }

    /// Sends frames, the first of them being number `first` on this link.
    pub fn send(&self, first: usize, frames: impl Iterator<Item = Span>) {
        self.ring(TO_SERVER).post(first, frames);
    }

    /// Lends the server the buffers for these of the frames that it will send.
    pub fn lend(&self, first: usize, count: usize) {
        let buffer = |number: usize| Span {
            offset: (BUFFERS + number % SLOTS * STRIDE) as u32,
            length: BUFFER as u32,
        };
        self.ring(FROM_SERVER).post(first, (first..first + count).map(buffer));
    }

    /// How many frames the server has sent, given that it was at least `known`.
    pub fn received(&self, known: usize) -> usize {
        let tail = self.ring(FROM_SERVER).tail.0.load(Ordering::Acquire) as u16;
        known + usize::from(tail.wrapping_sub(known as u16))
    }

    /// A copy of a received frame whose buffer has not been lent again.
    pub fn frame(&self, number: usize) -> Result<Vec<u8>> {
        let descriptor = self.ring(FROM_SERVER).descriptor(number);
        let mut frame = vec![0; descriptor.length.load(Ordering::Relaxed) as usize];
        self.file.read_exact_at(&mut frame, descriptor.offset.load(Ordering::Relaxed).into())?;
        Ok(frame)
    }
}

#[repr(C)]
struct Ring {
    cookie: AtomicU32,
    flags_and_head: AtomicU32,
    tail: Line,
    descriptors: [Descriptor; SLOTS],
}

const _: () = assert!(size_of::<Ring>() == RING_BYTES);

#[repr(C, align(64))]
struct Line(AtomicU32);

#[repr(C)]
struct Descriptor {
    flags_and_region: AtomicU32,
    length: AtomicU32,
    offset: AtomicU32,
    metadata: AtomicU32,
}

impl Ring {
    #[expect(clippy::indexing_slicing, reason = "the index is reduced to the array's length")]
    fn descriptor(&self, number: usize) -> &Descriptor {
        &self.descriptors[number % SLOTS]
    }

    /// On either ring, the client moves the head and the server the tail.
    fn post(&self, mut head: usize, spans: impl Iterator<Item = Span>) {
        for span in spans {
            self.descriptor(head).length.store(span.length, Ordering::Relaxed);
            self.descriptor(head).offset.store(span.offset, Ordering::Relaxed);
            head = head.wrapping_add(1);
        }
        self.flags_and_head.store((head as u32) << 16 | NO_INTERRUPTS, Ordering::Release);
    }
}

#[derive(Clone, Copy, Debug)]
enum Message {
    Ack = 1,
    Hello,
    Init,
    AddRegion,
    AddRing,
    Connect,
    Connected,
}

/// The socket, whose messages are 128 bytes: a type, then packed little-endian fields.
struct Control(OwnedFd);

impl Control {
    fn open(path: &Path, id: u32) -> Result<Self> {
        const VERSION: u16 = 0x0200;
        let fd =
            socket::socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None)?;
        socket::setsockopt(&fd, socket::sockopt::ReceiveTimeout, &TimeVal::new(5, 0))?;
        socket::connect(fd.as_raw_fd(), &UnixAddr::new(path)?)?;
        let control = Self(fd);
        control.wait_for(Message::Hello)?;
        control.send(Message::Init, &[&VERSION.to_le_bytes(), &id.to_le_bytes()], &[])?;
        control.wait_for(Message::Ack)?;
        Ok(control)
    }

    fn share(self, region: &File) -> Result<OwnedFd> {
        let (index, size) = (0u16.to_le_bytes(), region.metadata()?.len().to_le_bytes());
        self.send(Message::AddRegion, &[&index, &size], &[region.as_raw_fd()])?;
        self.wait_for(Message::Ack)?;
        for ring in [TO_SERVER, FROM_SERVER] {
            let direction = u16::from(ring == TO_SERVER).to_le_bytes();
            let (offset, order) = ((ring as u32).to_le_bytes(), [SLOTS.ilog2() as u8]);
            let interrupt = EventFd::from_flags(EfdFlags::EFD_NONBLOCK)?;
            let fields: [&[u8]; _] = [&direction, &index, &index, &offset, &order];
            self.send(Message::AddRing, &fields, &[interrupt.as_raw_fd()])?;
            self.wait_for(Message::Ack)?;
        }
        self.send(Message::Connect, &[], &[])?;
        self.wait_for(Message::Connected)?;
        Ok(self.0)
    }

    fn send(&self, kind: Message, fields: &[&[u8]], fds: &[RawFd]) -> Result<()> {
        let mut message = [&(kind as u16).to_le_bytes()[..], &fields.concat()].concat();
        message.resize(128, 0);
        let rights = Vec::from_iter((!fds.is_empty()).then_some(ControlMessage::ScmRights(fds)));
        let data = [IoSlice::new(&message)];
        socket::sendmsg::<()>(self.0.as_raw_fd(), &data, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    fn wait_for(&self, kind: Message) -> Result<()> {
        let mut message = [0; 128];
        socket::recv(self.0.as_raw_fd(), &mut message, MsgFlags::empty())?;
        let [got, _, _, _, _, _, reason @ ..] = message;
        let reason = String::from_utf8_lossy(&reason);
        ensure!(got == kind as u8, "memif sent no {kind:?}: {}", reason.trim_end_matches('\0'));
        Ok(())
    }
}
