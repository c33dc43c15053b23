//! BFD packets, which go to the link watcher, and the peers' statements, which go to the control
//! thread. Beside the tunnels, they are the only UDP that a PE takes for itself.

use super::{Forwarder, Outcome};
use crate::{
    channel::liveness::Remote,
    packet::{DropReason, Packet},
    tables::PortId,
    wire::{
        bfd::{self, Control},
        ip::{Envelope, Quote, UDP},
        statement::{self, Statement},
        udp,
    },
};

/// Returns whether a datagram, of which the header is enough, is for BFD or holds a statement.
pub(super) fn is_meant(datagram: &[u8]) -> bool {
    let ports = [bfd::SINGLE_HOP_PORT, bfd::MULTIHOP_PORT, statement::PORT];
    udp::destination_port(datagram).is_some_and(|port| ports.contains(&port))
}

fn is_about_liveness(quote: &Quote) -> bool {
    quote.protocol == UDP && is_meant(quote.payload)
}

impl<P: Packet> Forwarder<'_, P> {
    pub(super) fn receive_liveness(
        &mut self,
        port: PortId,
        envelope: &Envelope,
        datagram: &[u8],
    ) -> Outcome {
        let (tables, source) = (self.tables, envelope.source);
        let payload = udp::payload(envelope, datagram).ok_or(DropReason::BadBfd)?;
        match udp::destination_port(datagram) {
            // Only a neighbour's packet can arrive with the full hop limit (RFC 5881 §5).
            Some(bfd::SINGLE_HOP_PORT) if envelope.hop_limit == bfd::HOP_LIMIT => {
                self.pass_to_watcher(Remote::NextHop(port, source), payload)?;
            }
            Some(bfd::SINGLE_HOP_PORT) => return Err(DropReason::BadBfd),
            _ if !tables.is_from_pe(source) => return Err(DropReason::UntrustedSource),
            Some(bfd::MULTIHOP_PORT) => self.pass_to_watcher(Remote::Pe(source), payload)?,
            _ => {
                let statement = Statement::parse(payload).ok_or(DropReason::BadBfd)?;
                let mailbox = &self.shared.mailbox;
                let queued = mailbox.liveness.statements.push((source, statement));
                queued.or(Err(DropReason::BadBfd))?;
                mailbox.control.ring();
            }
        }
        self.counters.consumed.add(1);
        Ok(())
    }

    /// Takes an ICMP or ICMPv6 error. One about our BFD or a statement is no fault: the other end runs
    /// neither.
    pub(super) fn receive_refusal(
        &mut self,
        port: PortId,
        envelope: &Envelope,
        quote: Option<Quote>,
    ) -> Outcome {
        let quote = quote.filter(is_about_liveness).ok_or(DropReason::BadIcmp)?;
        let remote = match udp::destination_port(quote.payload) {
            // A router on the way only says that it has no route.
            _ if quote.destination != envelope.source => None,
            Some(bfd::SINGLE_HOP_PORT) => Some(Remote::NextHop(port, envelope.source)),
            Some(bfd::MULTIHOP_PORT) => Some(Remote::Pe(envelope.source)),
            _ => None,
        };
        remote
            .into_iter()
            .for_each(|remote| _ = self.shared.mailbox.liveness.bfd.push((remote, None)));
        self.reporter.heartbeats += 1;
        self.counters.consumed.add(1);
        Ok(())
    }

    fn pass_to_watcher(&mut self, remote: Remote, payload: &[u8]) -> Outcome {
        let packet = Control::parse(payload).ok_or(DropReason::BadBfd)?;
        self.shared
            .mailbox
            .liveness
            .bfd
            .push((remote, Some(packet)))
            .or(Err(DropReason::BadBfd))?;
        self.reporter.heartbeats += 1;
        // A periodic packet can wait for the watcher's next look. These two need an answer.
        if packet.is_poll || packet.state != bfd::State::Up {
            self.shared.links.recheck();
        }
        Ok(())
    }
}
