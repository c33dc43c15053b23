//! VXLAN's decapsulation (RFC 7348, RFC 8365), and the redirect VNI (fast-reroute draft §7.1).

use super::Unwrapped;
use crate::{
    forward::{Forwarder, service::Horizon},
    packet::{DropReason, Packet},
    tables::{Assignment, Meaning, Source},
    wire::{class::Marks, ethernet, vxlan},
};

impl<P: Packet> Forwarder<'_, P> {
    /// `payload` is that of UDP, and ends at `end` in its packet. No UDP checksum is verified, which
    /// RFC 7348 §5 allows: the frame has its own.
    #[inline(always)]
    pub(super) fn unwrap_vxlan(
        &self,
        payload: &[u8],
        end: usize,
        source: &Source,
        marks: Marks,
    ) -> Result<Unwrapped, DropReason> {
        let (vni, frame) = vxlan::parse(payload)?;
        let &Assignment { meaning, framing } =
            self.tables.vnis.get(vni).ok_or(DropReason::UnknownVni)?;
        if !framing.keeps_tags && ethernet::outer_vlan(frame).is_some() {
            return Err(DropReason::InnerTag);
        }
        // A redirect VNI skips every check on the circuit, so only the segment's peers may use it.
        if let Meaning::Reroute(circuit) = meaning
            && !source.may_reroute_to.contains(self.circuit(circuit)?.attachment.port)
        {
            return Err(DropReason::UntrustedSource);
        }
        let horizon = Horizon { argument: 0, ports: source.attached_to };
        Ok(Unwrapped { meaning, inner: end - frame.len()..end, marks, horizon })
    }
}
