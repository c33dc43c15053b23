//! How a frame is sent to a service on another PE.

use std::{
    collections::BTreeSet,
    fmt,
    net::{IpAddr, Ipv6Addr},
};

use zerocopy::native_endian::U32;

use crate::address;

/// The outer header that takes a frame to one service on one PE.
///
/// Elections, path selection and the code that fills the tables only compare these values and pass
/// them on, whatever the transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Encap {
    pub(crate) transport: Transport,
    colors: Colors,
    pub(crate) treatment: TreatmentId,
}

/// The highest colours of a route (RFC 9256 §8.4), in descending order. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Colors([u32; 3]);

impl Colors {
    pub fn iter(self) -> impl Iterator<Item = u32> {
        self.0.into_iter().take_while(|&color| color != 0)
    }
}

impl FromIterator<u32> for Colors {
    fn from_iter<I: IntoIterator<Item = u32>>(colors: I) -> Self {
        let mut all = BTreeSet::from_iter(colors);
        Self(std::array::from_fn(|_| all.pop_last().unwrap_or(0)))
    }
}

/// Names a class and segment lists in the tables. Zero is best effort on the shortest path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TreatmentId(pub u16);

impl From<TreatmentId> for usize {
    fn from(id: TreatmentId) -> Self {
        id.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Transport {
    /// H.Encaps.L2 with this one SID.
    Srv6(Ipv6Addr),
    Labelled(Labelled),
}

/// A PE, and the VNI or the MPLS label by which that PE knows a service. No field needs alignment,
/// which keeps a tunnel small.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Labelled {
    pub pe: Ipv6Addr,
    pub kind: Kind,
    pub label: U32,
    /// Zero, unless the frames are flooded from a segment that the PE is on too.
    pub esi_label: U32,
    pub framing: Framing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    Vxlan,
    Mpls,
    /// No flow label follows a flooding label, since an ESI label may (rfc7432bis §18.1).
    MplsFlood,
}

impl Labelled {
    /// Returns whether the packets are MPLS on Ethernet, with no IP header.
    #[inline(always)]
    pub fn is_label_switched(&self) -> bool {
        self.kind != Kind::Vxlan && !self.framing.in_udp
    }
}

/// How a service wraps its frames, beyond the label. It follows from the service's config.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Framing {
    /// MPLS: the label stack travels in UDP (RFC 7510).
    pub in_udp: bool,
    /// MPLS: four zero bytes come before the frame (RFC 4385).
    pub control_word: bool,
    /// MPLS: known unicast has a flow label at the bottom of its stack (RFC 6391).
    pub flow_label: bool,
    /// VXLAN: frames keep their VLAN tags, as those of a VLAN bundle must (RFC 8365 §5.1).
    pub keeps_tags: bool,
    /// UDP has a checksum over IPv6. Over IPv4 we never send one.
    pub udp6_checksum: bool,
}

impl Encap {
    pub fn srv6(sid: Ipv6Addr) -> Self {
        Self::by(Transport::Srv6(sid))
    }

    pub fn vxlan(vtep: IpAddr, vni: u32) -> Self {
        Self::labelled(vtep, Kind::Vxlan, vni, 0)
    }

    /// For known unicast, a VPWS, or a reroute.
    pub fn mpls(pe: IpAddr, label: u32) -> Self {
        Self::labelled(pe, Kind::Mpls, label, 0)
    }

    pub fn mpls_flood(pe: IpAddr, label: u32, esi_label: Option<u32>) -> Self {
        Self::labelled(pe, Kind::MplsFlood, label, esi_label.unwrap_or(0))
    }

    fn labelled(pe: IpAddr, kind: Kind, label: u32, esi_label: u32) -> Self {
        let (pe, label, esi_label) = (address::widen(pe), label.into(), esi_label.into());
        let framing = Framing::default();
        Self::by(Transport::Labelled(Labelled { pe, kind, label, esi_label, framing }))
    }

    pub(crate) fn by(transport: Transport) -> Self {
        let (colors, treatment) = Default::default();
        Self { transport, colors, treatment }
    }

    /// Adds the framing of the service whose frames are sent. SRv6 has none.
    pub fn framed(mut self, framing: Framing) -> Self {
        if let Transport::Labelled(labelled) = &mut self.transport {
            labelled.framing = framing;
        }
        self
    }

    /// Adds the colours of the route that the label came from.
    pub fn colored(self, colors: Colors) -> Self {
        Self { colors, ..self }
    }

    pub fn colors(self) -> Colors {
        self.colors
    }

    /// Returns the address that the underlay must have a route to: the SID, or else the PE's. An IPv4
    /// address is in its mapped form.
    pub fn endpoint(self) -> Ipv6Addr {
        match self.transport {
            Transport::Srv6(sid) => sid,
            Transport::Labelled(labelled) => labelled.pe,
        }
    }

    /// Returns the VNI or the service's MPLS label, or `None` for SRv6.
    pub fn label(self) -> Option<u32> {
        match self.transport {
            Transport::Srv6(_) => None,
            Transport::Labelled(labelled) => Some(labelled.label.get()),
        }
    }
}

impl fmt::Display for Encap {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Labelled { pe, kind, label, esi_label, .. } = match self.transport {
            Transport::Srv6(sid) => return sid.fmt(out),
            Transport::Labelled(labelled) => labelled,
        };
        let word = if kind == Kind::Vxlan { "vni" } else { "label" };
        write!(out, "{} {word} {label}", pe.to_canonical())?;
        if esi_label == 0 { Ok(()) } else { write!(out, " esi-label {esi_label}") }
    }
}
