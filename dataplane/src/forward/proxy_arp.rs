//! Snooping ARP and ND on a bridge, and answering in a host's name (RFC 9161).

use std::net::{IpAddr, Ipv4Addr};

use super::{Forwarder, Outcome};
use crate::{
    counters::DropReason,
    egress::Sent,
    packet::Packet,
    tables::{Binding, Circuit, MacEntry},
    wire::{
        Mac, arp, ethernet, icmpv6,
        ipv6::{ICMPV6, Outer},
        nd,
    },
};

impl<P: Packet> Forwarder<'_, P> {
    /// Returns the outcome if that was the end of the frame.
    #[inline(always)]
    pub(super) fn proxy(&mut self, from: &Circuit, frame: &P) -> Option<Outcome> {
        // Under a further tag is another network, with addresses of its own.
        let tag = if from.attachment.vlan.is_some() { ethernet::TAG_LEN } else { 0 };
        let untagged = frame.bytes().get(tag..)?;
        match ethernet::Header::of(untagged).ok()?.ether_type.get() {
            ethernet::ARP => self.proxy_arp(from, frame, untagged),
            ethernet::IPV6 if untagged.get(20) == Some(&ICMPV6) => {
                self.proxy_nd(from, frame, untagged)
            }
            _ => None,
        }
    }

    #[cold]
    fn proxy_arp(&mut self, from: &Circuit, frame: &P, untagged: &[u8]) -> Option<Outcome> {
        let message = arp::Message::parse(untagged.get(ethernet::HEADER_LEN..)?)?;
        let (sender, mac) = (Ipv4Addr::from(message.sender), message.sender_mac);
        if !mac.is_station() {
            return None;
        }
        if !sender.is_unspecified() && !sender.is_multicast() && !sender.is_broadcast() {
            self.reporter.binding(from.id, sender.into(), Binding { mac, router: false }, self.now);
        }
        // A gratuitous request is an announcement, which every host should hear.
        if message.operation != arp::REQUEST || message.sender == message.target {
            return self.end_probe(from, frame);
        }
        let owner = self.owner(from, frame, mac, message.target.into())?;
        Some(self.answer_for_host(from, frame, &message.reply(owner.mac)))
    }

    /// `untagged` starts four bytes into a tagged frame, so its MACs are not to be read.
    #[cold]
    fn proxy_nd(&mut self, from: &Circuit, frame: &P, untagged: &[u8]) -> Option<Outcome> {
        let (outer, bytes) = Outer::parse(untagged).ok()?;
        let kind =
            *bytes.first().filter(|&&kind| matches!(kind, nd::SOLICITATION | nd::ADVERTISEMENT))?;
        let message =
            nd::Message::parse(outer, bytes).filter(|_| icmpv6::checksum_is_right(outer, bytes))?;
        if kind == nd::ADVERTISEMENT {
            // Without the O flag it is for an anycast address, which is not learned (§3.2).
            if let Some(mac) =
                message.mac.filter(|_| message.overrides && !message.target.is_unspecified())
            {
                let binding = Binding { mac, router: message.router };
                self.reporter.binding(from.id, message.target.into(), binding, self.now);
            }
            return self.end_probe(from, frame);
        }
        let asker = message.mac.unwrap_or(ethernet::Header::of(frame.bytes()).ok()?.source);
        // A solicitation with an option that we do not know is for its target to answer (§3.3 f).
        let owner = self
            .owner(from, frame, asker, message.target.into())
            .filter(|_| !message.has_other_options)?;
        let reply =
            nd::advertisement((owner.mac, message.target), (asker, outer.source()), owner.router);
        Some(self.answer_for_host(from, frame, &reply))
    }

    /// Whom to answer for, if anyone. A unicast request tests that the host is alive, and a host on
    /// the asker's own circuit hears the request itself (§3.3 b, c).
    fn owner(&self, from: &Circuit, request: &P, asker: Mac, ip: IpAddr) -> Option<Binding> {
        let (bridge, header) =
            (from.attachment.service, ethernet::Header::of(request.bytes()).ok()?);
        let owner = self.tables.bindings.get((bridge, ip))?;
        let is_elsewhere = match self.tables.macs.get(bridge, owner.mac)? {
            MacEntry::Local { circuit, .. } => circuit != from.id,
            MacEntry::Remote(destination) => !self.paths(destination).is_empty(),
        };
        (header.destination.is_group() && owner.mac != asker && is_elsewhere).then_some(owner)
    }

    fn answer_for_host(&mut self, circuit: &Circuit, request: &P, reply: &[u8]) -> Outcome {
        let mut reply = request.sibling(reply).ok_or(DropReason::NoBuffer)?;
        if let Some(vlan) = circuit.attachment.vlan {
            ethernet::set_outer_vlan(&mut reply, vlan)?;
            // A host on 802.1ad takes no 802.1Q tag.
            ethernet::copy_outer_tag(request.bytes(), reply.bytes_mut());
        }
        self.transmit(circuit, reply, |id, _| Sent::Flooded(id))
    }

    /// The answer to a probe of ours goes no further.
    fn end_probe(&mut self, from: &Circuit, frame: &P) -> Option<Outcome> {
        let own = self.tables.access_port(from.attachment.port)?.mac;
        (ethernet::Header::of(frame.bytes()).ok()?.destination == own).then(|| {
            self.counters.consumed.add(1);
            Ok(())
        })
    }
}
