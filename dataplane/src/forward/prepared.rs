//! The quick way into the core, for a tunnel whose outer headers the writer has made ahead of time.

use std::hint::cold_path;

use super::{
    Forwarder, Outcome,
    srv6::{add_entropy, push_outer},
    transmit::Sent,
};
use crate::{
    packet::Packet,
    tables::{Headers, PortId, Prepared, Tags},
    wire::{class::Marks, flow::FlowLabel, template, vxlan},
};

/// What is known of a frame that enters the core. It is hashed only if its headers need that.
#[derive(Clone, Copy)]
pub(super) enum Known {
    Nothing,
    Flow(FlowLabel),
    /// It may have come from the core, and then keeps its flow and its class.
    Marks(Marks),
}

impl Known {
    #[inline(always)]
    fn flow(self, frame: &[u8]) -> FlowLabel {
        match self {
            Self::Nothing => FlowLabel::of(frame),
            Self::Flow(flow) => flow,
            Self::Marks(marks) => marks.flow(frame),
        }
    }

    /// Returns the flow and the class for a rare path, which is not worth a copy of the quick hash.
    #[inline(always)]
    pub fn resolved(self, frame: &[u8]) -> (FlowLabel, Option<u8>) {
        let flow =
            if let Self::Nothing = self { FlowLabel::of_any(frame) } else { self.flow(frame) };
        (flow, self.class())
    }

    /// Returns whether the frame may take headers for whose class `has_class` holds.
    #[inline(always)]
    fn suits(self, has_class: impl Fn(u8) -> bool) -> bool {
        let Self::Marks(marks) = self else { return true };
        has_class(marks.class_byte()) || {
            cold_path();
            marks.class().is_none()
        }
    }

    #[inline(always)]
    fn class(self) -> Option<u8> {
        if let Self::Marks(marks) = self { marks.class() } else { None }
    }
}

impl<P: Packet> Forwarder<'_, P> {
    /// Gives the frame back if the headers do not suit it, or their port is down.
    #[inline(always)]
    pub(super) fn send_prepared(
        &mut self,
        prepared @ &Prepared { port, ref headers, .. }: &Prepared,
        mut frame: P,
        known: Known,
    ) -> Result<Outcome, P> {
        if !prepared.is_ready_for(frame.bytes()) || !self.links.is_up(port) {
            return Err(frame);
        }
        match headers {
            Headers::Srv6(outer) => {
                let flow = known.flow(frame.bytes());
                let pushed = push_outer(&mut frame, outer, flow, known.class());
                Ok(self.send_if(pushed, port, frame, Sent::Tunneled))
            }
            Headers::UsualUdp4(headers, tags) if known.suits(|class| headers.has_class(class)) => {
                let flow = known.flow(frame.bytes());
                let pushed = push_udp4(&mut frame, headers, *tags, flow);
                Ok(self.send_if(pushed, port, frame, Sent::Tunneled))
            }
            Headers::Mpls(headers, depth, route)
                if known.suits(|class| headers.has_class(class)) =>
            {
                let pushed = headers.push_for(&mut frame);
                Ok(self.send_if(pushed, port, frame, Sent::LabelSwitched(*depth, *route)))
            }
            // A customer's frame makes do with `push_rare`. A rerouted one has been decapsulated too.
            Headers::Vxlan6(headers, tags)
                if let Known::Marks(marks) = known
                    && headers.has_class(marks.class_byte()) =>
            {
                let flow = known.flow(frame.bytes());
                let pushed =
                    untag(&mut frame, *tags).and_then(|()| headers.push_for(&mut frame, flow));
                Ok(self.send_if(pushed, port, frame, Sent::Tunneled))
            }
            _ => {
                let (entropy_bits, known) =
                    (self.tables.node.entropy_bits, known.resolved(frame.bytes()));
                let (frame, pushed) = push_rare(frame, headers, known, entropy_bits);
                match pushed {
                    Some(pushed) => Ok(self.send_if(pushed, port, frame, Sent::Tunneled)),
                    None => Err(frame),
                }
            }
        }
    }

    #[inline(always)]
    fn send_if(&mut self, pushed: Outcome, port: PortId, packet: P, sent: Sent) -> Outcome {
        pushed?;
        self.send(port, packet, sent)
    }
}

#[inline(always)]
fn push_udp4(
    frame: &mut impl Packet,
    headers: &template::UsualUdp4,
    tags: Tags,
    flow: FlowLabel,
) -> Outcome {
    untag(frame, tags)?;
    headers.push_for(frame, flow)
}

/// Adds headers that are too rare to be worth a copy in each place that encapsulates. Returns `None`
/// beside the frame if they do not suit it.
#[inline(never)]
fn push_rare<P: Packet>(
    mut frame: P,
    headers: &Headers,
    (flow, class): (FlowLabel, Option<u8>),
    entropy_bits: u8,
) -> (P, Option<Outcome>) {
    let pushed = match headers {
        Headers::Srv6WithEntropy(outer) => {
            let pushed = push_outer(&mut frame, outer, flow, class);
            Some(pushed.map(|()| add_entropy(&mut frame, flow, entropy_bits)))
        }
        Headers::Udp4(headers) if class.is_none_or(|it| headers.has_class(it)) => {
            Some(headers.push_for(&mut frame, flow))
        }
        Headers::Vxlan6(headers, tags) if class.is_none_or(|it| headers.has_class(it)) => {
            Some(untag(&mut frame, *tags).and_then(|()| headers.push_for(&mut frame, flow)))
        }
        _ => None,
    };
    (frame, pushed)
}

#[inline(always)]
fn untag(frame: &mut impl Packet, tags: Tags) -> Outcome {
    if tags == Tags::Removed { vxlan::untag(frame) } else { Ok(()) }
}
