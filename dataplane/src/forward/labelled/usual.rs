//! The quick way for a packet with the usual headers: no IP option, no UDP checksum on MPLS, and at most
//! our own label above the service's. Any other packet, and any bad one, is read again with care.

use std::hint::cold_path;

use zerocopy::{FromBytes, network_endian::U16};

use super::{Unwrapped, marks_of};
use crate::{
    forward::{Forwarder, Ingress, Outcome, pipeline::fetch_to_decapsulate, service::Horizon},
    packet::{Burst, Packet},
    tables::{Assignment, CorePort, Meaning, Source, Usual},
    wire::{
        class::Marks,
        ethernet, ipv4, ipv6,
        mpls::{self, Entry},
        udp, vxlan,
    },
};

/// A packet of this length has room for any of these headers and a tagged frame's, so that the
/// compiler can leave out all other checks of its length. No frame of 60 bytes makes a shorter one.
const SHORTEST: usize = 72;

/// The kinds of packet that have a loop of their own.
#[derive(Clone, Copy)]
pub(in crate::forward) enum Kind {
    Vxlan4,
    MplsUdp4,
    Vxlan6,
    Mpls,
}

impl Kind {
    /// Only a guess, from the EtherType and the place where a UDP port would be.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let port = |at: usize| udp::destination_port(packet.get(at..)?);
        match ethernet::Header::of(packet).ok()?.ether_type.get() {
            ethernet::MPLS => Some(Self::Mpls),
            ethernet::IPV4 if port(ipv4::Outer::LEN)? == vxlan::PORT => Some(Self::Vxlan4),
            ethernet::IPV4 if port(ipv4::Outer::LEN)? == mpls::PORT => Some(Self::MplsUdp4),
            ethernet::IPV6 if port(ipv6::Outer::LEN)? == vxlan::PORT => Some(Self::Vxlan6),
            _ => None,
        }
    }
}

impl<P: Packet> Forwarder<'_, P> {
    /// Takes a burst in which most packets are likely to be of this kind.
    pub(in crate::forward) fn burst_of(
        &mut self,
        kind: Kind,
        ingress: Ingress,
        usual: &Usual,
        burst: &mut Burst<P>,
    ) {
        // Each closure is a type of its own, so each kind gets a loop with no code for the others.
        match kind {
            Kind::Vxlan4 => self.loop_for(|| Kind::Vxlan4, ingress, usual, burst),
            Kind::MplsUdp4 => self.loop_for(|| Kind::MplsUdp4, ingress, usual, burst),
            Kind::Vxlan6 => self.loop_for(|| Kind::Vxlan6, ingress, usual, burst),
            Kind::Mpls => self.loop_for(|| Kind::Mpls, ingress, usual, burst),
        }
    }

    #[inline(always)]
    fn loop_for(
        &mut self,
        kind: impl Fn() -> Kind,
        ingress: Ingress,
        usual: &Usual,
        burst: &mut Burst<P>,
    ) {
        self.pipeline(
            ingress.0,
            burst,
            fetch_to_decapsulate,
            #[inline(always)]
            |this, packet| this.preview_labelled(packet),
            #[inline(always)]
            move |this, packet| match this.unwrap_usual(kind(), ingress.1, usual, packet.bytes()) {
                Some(unwrapped) => this.decapsulate(unwrapped, packet),
                None => {
                    cold_path();
                    this.lend().receive_any(ingress, usual, packet)
                }
            },
        );
    }

    #[inline(never)]
    fn receive_any(&mut self, ingress: Ingress, usual: &Usual, packet: P) -> Outcome {
        self.receive_from_core(ingress, usual, packet)
    }

    /// Takes a packet from the core that is not SRv6 with the usual headers.
    #[inline(never)]
    pub(in crate::forward) fn receive_other(
        &mut self,
        ingress: Ingress,
        usual: &Usual,
        packet: P,
    ) -> Outcome {
        if !self.tables.has_labels() {
            return self.receive_unusual(ingress, packet);
        }
        let bytes = packet.bytes();
        match Kind::of(bytes).and_then(|kind| self.unwrap_usual(kind, ingress.1, usual, bytes)) {
            Some(unwrapped) => self.decapsulate(unwrapped, packet),
            None => self.receive_with_care(ingress, packet),
        }
    }

    #[inline(always)]
    fn unwrap_usual(
        &self,
        kind: Kind,
        port: &CorePort,
        usual: &Usual,
        packet: &[u8],
    ) -> Option<Unwrapped> {
        let (source, class, datagram) = match kind {
            _ if packet.len() < SHORTEST => return None,
            Kind::Mpls if port.mac.starts(packet) => return self.usual_mpls(packet),
            Kind::Vxlan4 if usual.vxlan4.matches_first::<48>(packet) => self.usual_ipv4(packet)?,
            Kind::MplsUdp4 if usual.mpls_udp4.matches_first::<48>(packet) => {
                self.usual_ipv4(packet)?
            }
            Kind::Vxlan6 if usual.vxlan6.matches(packet) => self.usual_ipv6(packet)?,
            _ => return None,
        };
        let (header, payload) = udp::Header::ref_from_prefix(datagram).ok()?;
        let marks = marks_of(class, header);
        match kind {
            _ if header.length != U16::new(datagram.len() as u16) => None,
            Kind::MplsUdp4 => {
                self.usual_service(packet, ipv4::Outer::LEN + udp::HEADER_LEN, |_| marks)
            }
            _ => self.unwrap_vxlan(payload, packet.len(), source, marks).ok(),
        }
    }

    /// Returns the sender, the traffic class and the datagram, which fills the packet.
    #[inline(always)]
    fn usual_ipv4<'p>(&self, packet: &'p [u8]) -> Option<(&Source, u8, &'p [u8])> {
        let (outer, datagram) = ipv4::Outer::ref_from_prefix(packet).ok()?;
        if !outer.is_sound(packet.len()) {
            return None;
        }
        Some((self.tables.sources.get_ipv4(outer.source())?, outer.class, datagram))
    }

    #[inline(always)]
    fn usual_ipv6<'p>(&self, packet: &'p [u8]) -> Option<(&Source, u8, &'p [u8])> {
        let (outer, datagram) = ipv6::Outer::ref_from_prefix(packet).ok()?;
        if outer.payload_length != U16::new(datagram.len() as u16) {
            return None;
        }
        Some((self.tables.sources.get_ipv6(&outer.source)?, outer.marks().class_byte(), datagram))
    }

    #[inline(always)]
    fn usual_mpls(&self, packet: &[u8]) -> Option<Unwrapped> {
        let (header, mut stack) = ethernet::Header::ref_from_prefix(packet).ok()?;
        let top = Entry::pop(&mut stack).ok().filter(|_| header.ether_type == ethernet::MPLS)?;
        let marks = |entry: Entry| Marks::of_class_byte(entry.class());
        if top.label() == self.tables.labels.node && !top.is_bottom() {
            self.usual_service(packet, ethernet::HEADER_LEN + mpls::ENTRY_LEN, marks)
        } else {
            self.usual_service(packet, ethernet::HEADER_LEN, marks)
        }
    }

    /// For a label at `start` that is last but for a flow label.
    #[inline(always)]
    fn usual_service(
        &self,
        packet: &[u8],
        mut start: usize,
        marks: impl Fn(Entry) -> Marks,
    ) -> Option<Unwrapped> {
        let mut next_word = || {
            start += mpls::ENTRY_LEN;
            packet.get(start - mpls::ENTRY_LEN..)
        };
        let entry = Entry::pop(&mut next_word()?).ok()?;
        let &Assignment { meaning, framing } = self.tables.labels.get(entry.label())?;
        if !matches!(meaning, Meaning::Bridge(_) | Meaning::Vpws(_) | Meaning::Reroute(_)) {
            return None;
        }
        if !entry.is_bottom() {
            cold_path();
            Entry::pop(&mut next_word()?)
                .ok()
                .filter(|flow| framing.flow_label && flow.is_bottom())?;
        }
        if framing.control_word {
            mpls::pop_control_word(&mut next_word()?).ok()?;
        }
        let (inner, horizon) = (start..packet.len(), Horizon::default());
        Some(Unwrapped { meaning, inner, marks: marks(entry), horizon })
    }
}
