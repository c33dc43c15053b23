//! What an ARP or ND message says, in the terms that the two protocols share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{
    Mac, arp, ethernet, icmpv6,
    ipv6::{ICMPV6, Outer},
    nd,
};

/// What ARP or neighbour discovery says about the owner of an IP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub mac: Mac,
    /// The R flag of its neighbour advertisements.
    pub router: bool,
}

/// The address that the sender uses, or is about to use.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub ip: IpAddr,
    pub mac: Mac,
    pub evidence: Evidence,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Evidence {
    /// Any ARP message, or an advertisement: enough for a binding (RFC 9161 §3.2).
    Binding { router: bool },
    /// The source of a solicitation. That does not say whether the host is a router, so it is not
    /// enough for a binding.
    Solicitation,
    /// Duplicate address detection. Many hosts say no more than this when they take an address.
    Tentative,
}

/// A host asks for the MAC of an address's owner.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    Arp(arp::Message),
    Nd { asker: (Mac, Ipv6Addr), target: Ipv6Addr },
}

impl Request {
    pub fn asker(self) -> Mac {
        match self {
            Self::Arp(message) => message.sender_mac,
            Self::Nd { asker, .. } => asker.0,
        }
    }

    pub fn target(self) -> IpAddr {
        match self {
            Self::Arp(message) => message.target.into(),
            Self::Nd { target, .. } => target.into(),
        }
    }

    /// The untagged answer that the owner would give.
    pub fn answer(self, owner: Binding) -> icmpv6::Frame {
        match self {
            Self::Arp(message) => message.reply(owner.mac).into_iter().collect(),
            Self::Nd { asker, target } => {
                nd::advertisement((owner.mac, target), asker, owner.router)
            }
        }
    }
}

pub(crate) struct Resolution {
    pub claim: Option<Claim>,
    /// From a host that has an address.
    pub request: Option<Request>,
    /// From a host that wants the target for itself: duplicate address detection, or an ARP probe.
    pub duplicate_check: Option<Request>,
    /// Any request at all, as the owner of its target would answer it.
    pub question: Option<Request>,
}

impl Resolution {
    /// A quick test, for every frame, of whether it may be ARP or ND. `tag` is the length of a VLAN
    /// tag to skip.
    #[inline(always)]
    pub fn may_be(frame: &[u8], tag: usize) -> bool {
        match frame.get(12 + tag..).and_then(<[u8]>::first_chunk::<9>) {
            Some(&[high, low, .., next_header]) => match u16::from_be_bytes([high, low]) {
                ethernet::ARP => true,
                ethernet::IPV6 => next_header == ICMPV6,
                _ => false,
            },
            None => false,
        }
    }

    pub fn parse(frame: &[u8], tag: usize) -> Option<Self> {
        let source = ethernet::Header::of(frame).ok()?.source;
        // This skips the tag by starting later, so the MACs in this view are wrong and must not be
        // read.
        let untagged = frame.get(tag..)?;
        match ethernet::Header::of(untagged).ok()?.ether_type.get() {
            ethernet::ARP => Self::of_arp(untagged.get(ethernet::HEADER_LEN..)?),
            _ => Self::of_nd(source, untagged),
        }
    }

    fn of_arp(payload: &[u8]) -> Option<Self> {
        let message =
            arp::Message::parse(payload).filter(|message| message.sender_mac.is_station())?;
        let (sender, mac) = (Ipv4Addr::from(message.sender), message.sender_mac);
        let is_host = !sender.is_unspecified() && !sender.is_multicast() && !sender.is_broadcast();
        // A gratuitous request is an announcement, which every host should hear.
        let asks = message.operation == arp::REQUEST && message.sender != message.target;
        let claim = Claim { ip: sender.into(), mac, evidence: Evidence::Binding { router: false } };
        Some(Self {
            claim: is_host.then_some(claim),
            request: (is_host && asks).then_some(Request::Arp(message)),
            duplicate_check: (sender.is_unspecified() && asks).then_some(Request::Arp(message)),
            question: (message.operation == arp::REQUEST).then_some(Request::Arp(message)),
        })
    }

    fn of_nd(source: Mac, untagged: &[u8]) -> Option<Self> {
        let (outer, bytes) = Outer::parse(untagged).ok()?;
        let kind =
            *bytes.first().filter(|&&kind| matches!(kind, nd::SOLICITATION | nd::ADVERTISEMENT))?;
        let is_sound = outer.next_header == ICMPV6 && icmpv6::checksum_is_right(outer, bytes);
        let message = nd::Message::parse(outer, bytes).filter(|_| is_sound)?;
        let (sender, target) = (outer.source(), message.target);
        let claim = |ip: Ipv6Addr, mac: Option<Mac>, evidence| {
            let is_host = !ip.is_unspecified() && !ip.is_multicast();
            mac.filter(|_| is_host).map(|mac| Claim { ip: ip.into(), mac, evidence })
        };
        let request = Request::Nd { asker: (message.mac.unwrap_or(source), sender), target };
        Some(if kind == nd::ADVERTISEMENT {
            // Without the O flag it is for an anycast address, which is not learned (§3.2).
            let mac = message.mac.filter(|_| message.overrides);
            let evidence = Evidence::Binding { router: message.router };
            let claim = claim(target, mac, evidence);
            Self { claim, request: None, duplicate_check: None, question: None }
        } else if sender.is_unspecified() {
            Self {
                claim: claim(target, Some(source), Evidence::Tentative),
                request: None,
                duplicate_check: Some(request),
                question: Some(request),
            }
        } else {
            Self {
                claim: claim(sender, message.mac, Evidence::Solicitation),
                // A solicitation with an option that we do not know is left for its target to
                // answer (§3.3 f).
                request: (!message.has_other_options).then_some(request),
                duplicate_check: None,
                question: Some(request),
            }
        })
    }
}
