//! The outer headers of VXLAN and MPLS, made ahead of time.
//!
//! A template is what `labelled::encapsulate` puts before an empty frame. A worker copies it in two
//! parts of fixed size, which overlap if the headers are short, and fills in what depends on the frame.

use std::hint::black_box;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute, transmute_mut};

use super::{
    ethernet,
    flow::FlowLabel,
    ipv4, ipv6,
    labelled::{self, Departure},
    mpls::{self, Entry},
    udp, vxlan,
};
use crate::{
    encap::{Kind, Labelled},
    packet::{DropReason, Packet},
};

/// Returns the headers of a tunnel, for an empty frame.
pub(crate) fn headers(to: &Labelled, way: Departure) -> Option<Vec<u8>> {
    let mut packet = Draft(Vec::new());
    labelled::encapsulate(&mut packet, to, way).ok()?;
    Some(packet.0)
}

struct Draft(Vec<u8>);

impl Packet for Draft {
    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn trim(&mut self, start: usize, end: usize) {
        self.0 = self.0.iter().take(end).skip(start).copied().collect();
    }

    fn prepend<const N: usize>(&mut self) -> Option<&mut [u8; N]> {
        self.0.splice(..0, [0; N]);
        self.0.first_chunk_mut()
    }

    fn sibling(&self, bytes: &[u8]) -> Option<Self> {
        Some(Self(bytes.into()))
    }

    fn is_whole(&self) -> bool {
        true
    }
}

/// Headers of at least `HEAD` bytes, and at most `TAIL` more.
#[derive(Clone, Copy)]
pub(crate) struct Template<const HEAD: usize, const TAIL: usize> {
    head: [u8; HEAD],
    tail: [u8; TAIL],
    /// The length beyond `HEAD`.
    more: u8,
    /// Where the flow label is, or zero.
    flow_at: u8,
}

/// MPLS on Ethernet, with up to five labels, or four and a control word.
pub(crate) type Mpls = Template<{ ethernet::HEADER_LEN + mpls::ENTRY_LEN }, 16>;
/// VXLAN or MPLS in UDP, over IPv4.
pub(crate) type Udp4 = Template<{ size_of::<Udp4Head>() }, 12>;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Udp4Head {
    pub outer: ipv4::Outer,
    pub udp: udp::Header,
}

impl<const HEAD: usize, const TAIL: usize> Template<HEAD, TAIL> {
    /// Returns `None` if the headers are too long.
    pub fn new(headers: &[u8], to: &Labelled) -> Option<Self> {
        let more = headers.len().checked_sub(HEAD).filter(|&more| more <= TAIL)? as u8;
        let words = 1 + u8::from(to.framing.control_word);
        let has_flow = to.kind == Kind::Mpls && to.framing.flow_label;
        let flow_at =
            if has_flow { headers.len() as u8 - words * mpls::ENTRY_LEN as u8 } else { 0 };
        let tail = *[&[0; TAIL], headers].concat().last_chunk()?;
        Some(Self { head: *headers.first_chunk()?, tail, more, flow_at })
    }

    /// Returns the start of the packet.
    #[inline(always)]
    fn push<'p>(
        &self,
        frame: &'p mut impl Packet,
        more: u8,
    ) -> Result<&'p mut [u8; HEAD], DropReason> {
        let room = frame.grow(HEAD + usize::from(more)).ok_or(DropReason::NoBuffer)?;
        *room.last_chunk_mut().ok_or(DropReason::NoBuffer)? = self.tail;
        let head = room.first_chunk_mut().ok_or(DropReason::NoBuffer)?;
        *head = self.head;
        Ok(head)
    }

    #[inline(always)]
    fn add_flow_label(&self, packet: &mut impl Packet, flow: FlowLabel) {
        let place = packet.bytes_mut().get_mut(self.flow_at.into()..);
        if let Some(entry) = place.and_then(<[u8]>::first_chunk_mut) {
            *entry = Entry::of_flow(flow.get()).to_bytes();
        }
    }
}

impl Mpls {
    /// Two words beyond the first: with a transport label and a control word, say.
    const USUAL_MORE: u8 = 8;

    /// Returns whether its labels have this IP traffic class, as far as they can show it.
    #[inline(always)]
    pub fn has_class(&self, class: u8) -> bool {
        let [.., a, b, c, d] = self.head;
        let top: Entry = transmute!([a, b, c, d]);
        top.class() == class & 0xe0
    }

    /// Without a flow label, the frame need not be hashed.
    #[inline(always)]
    pub fn push_for(&self, frame: &mut impl Packet) -> Result<(), DropReason> {
        if (self.more, self.flow_at) == (Self::USUAL_MORE, 0) {
            return self.push(frame, Self::USUAL_MORE).map(drop);
        } else if self.flow_at == 0 {
            // The compiler would otherwise merge the two cases: see `UsualUdp4`.
            return self.push(frame, black_box(self.more)).map(drop);
        }
        let flow = FlowLabel::of_any(frame.bytes());
        self.push(frame, self.more)?;
        self.add_flow_label(frame, flow);
        Ok(())
    }
}

impl Udp4Head {
    /// Fills in a copy of `cleared`, whose IP header has no length yet.
    #[inline(always)]
    fn fill(&mut self, cleared: &Self, payload_length: usize, flow: FlowLabel) {
        let datagram = udp::HEADER_LEN + payload_length;
        self.outer.set_length(&cleared.outer, (ipv4::HEADER_LEN + datagram) as u16);
        self.udp.source_port = flow.source_port();
        self.udp.length.set(datagram as u16);
    }
}

impl Udp4 {
    pub fn without_length(mut self) -> Self {
        let head: &mut Udp4Head = transmute_mut!(&mut self.head);
        head.outer.clear_length();
        self
    }

    pub fn as_usual(&self) -> Option<UsualUdp4> {
        let (head, rest) = (*self.fields(), *self.tail.last_chunk()?);
        (usize::from(self.more) == rest.len() && self.flow_at == 0)
            .then_some(UsualUdp4 { head, rest })
    }

    fn fields(&self) -> &Udp4Head {
        zerocopy::transmute_ref!(&self.head)
    }

    pub fn has_class(&self, class: u8) -> bool {
        self.fields().outer.class == class
    }

    pub fn push_for(&self, frame: &mut impl Packet, flow: FlowLabel) -> Result<(), DropReason> {
        let length = usize::from(self.more) + frame.bytes().len();
        let head: &mut Udp4Head = transmute_mut!(self.push(frame, self.more)?);
        head.fill(self.fields(), length, flow);
        if self.flow_at != 0 {
            self.add_flow_label(frame, flow);
        }
        Ok(())
    }
}

/// A `Udp4` for VXLAN, or for MPLS with one label and a control word. Its length is a constant. With
/// one that it has to load first, the CPU would not know where the stores go, and would hold back the
/// next packet's loads.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct UsualUdp4 {
    head: Udp4Head,
    rest: [u8; 8],
}

impl UsualUdp4 {
    #[inline(always)]
    pub fn has_class(&self, class: u8) -> bool {
        self.head.outer.class == class
    }

    #[inline(always)]
    pub fn push_for(&self, frame: &mut impl Packet, flow: FlowLabel) -> Result<(), DropReason> {
        let length = self.rest.len() + frame.bytes().len();
        let room = frame.prepend::<{ size_of::<Self>() }>().ok_or(DropReason::NoBuffer)?;
        room.copy_from_slice(self.as_bytes());
        let headers: &mut Self = transmute_mut!(room);
        headers.head.fill(&self.head, length, flow);
        Ok(())
    }
}

/// VXLAN over IPv6, without a UDP checksum.
#[derive(Clone, Copy)]
pub(crate) struct Vxlan6 {
    outer: ipv6::Outer,
    vni: [u8; 3],
}

impl Vxlan6 {
    pub fn new(headers: &[u8]) -> Option<Self> {
        let (outer, rest) = ipv6::Outer::read_from_prefix(headers).ok()?;
        let &[a, b, c, _] = rest.last_chunk()?;
        Some(Self { outer, vni: [a, b, c] })
    }

    #[inline(always)]
    pub fn has_class(&self, class: u8) -> bool {
        self.outer.marks().class_byte() == class
    }

    #[inline(always)]
    pub fn push_for(&self, frame: &mut impl Packet, flow: FlowLabel) -> Result<(), DropReason> {
        let ([a, b, c], length) = (self.vni, vxlan::HEADER_LEN + frame.bytes().len());
        let udp = udp::Header::new(flow.source_port().get(), vxlan::PORT, length);
        let room = frame.prepend::<{ size_of::<Vxlan6Head>() }>().ok_or(DropReason::NoBuffer)?;
        let head: &mut Vxlan6Head = transmute_mut!(room);
        head.outer = self.outer;
        head.outer.first_word = self.outer.first_word | flow.in_wire_order();
        head.outer.payload_length = udp.length;
        (head.udp, head.vxlan) = (udp, vxlan::header(u32::from_be_bytes([0, a, b, c])));
        Ok(())
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Unaligned)]
#[repr(C)]
struct Vxlan6Head {
    outer: ipv6::Outer,
    udp: udp::Header,
    vxlan: [u8; vxlan::HEADER_LEN],
}
