//! What a border changes in a route: the next hop, and each label that the next hop would read.
//!
//! All else passes as it is, AS_PATH and unknown attributes too. So does the ESI label of an A-D per
//! ES route, since it is under the flooding label and only the last PE reads it.

use std::{net::IpAddr, time::Instant};

use smallvec::SmallVec;

use super::allocator::{Allocator, Target};
use crate::{
    bgp::{
        attribute::{self, EXTENDED_COMMUNITIES, PMSI_TUNNEL, PREFIX_SID},
        communities,
        opaque::Nlri,
    },
    encap::{Transport, mpls},
};

const INGRESS_REPLICATION: u8 = 6;
/// The community of a route that has crossed. Without it, two borders of one AS would hand a route
/// back and forth. Its type is experimental and not transitive (RFC 7153 §2), so eBGP removes it.
const HAS_CROSSED: [u8; 8] = *b"\xc0\0border";

pub(super) type Labels = SmallVec<[u32; 2]>;

/// Rewrites one route.
pub(super) struct Rewriter<'a> {
    pub allocator: &'a mut Allocator,
    /// The route's next hop, and ours on the other side.
    pub from: IpAddr,
    pub next_hop: IpAddr,
    pub transport: Transport,
    pub now: Instant,
}

impl Rewriter<'_> {
    /// Swaps the labels of an NLRI. Returns its new attributes, and the labels that it now holds.
    pub fn rewrite(
        &mut self,
        nlri: &mut Nlri,
        attributes: &[u8],
    ) -> Result<(Vec<u8>, Labels), &'static str> {
        let mut labels = Labels::new();
        let rewritten = self.swap_all(nlri, attributes, &mut labels);
        if rewritten.is_err() {
            labels.iter().for_each(|&label| self.allocator.release(label, self.now));
        }
        Ok((rewritten?, labels))
    }

    fn swap_all(
        &mut self,
        nlri: &mut Nlri,
        attributes: &[u8],
        labels: &mut Labels,
    ) -> Result<Vec<u8>, &'static str> {
        nlri.label_fields().iter_mut().try_for_each(|field| self.swap(field, labels))?;
        let mut rewritten = Vec::with_capacity(attributes.len() + HAS_CROSSED.len());
        for (code, (flags, value)) in attribute::each(attributes) {
            let mut value = value.to_vec();
            match (code, &mut value[..]) {
                (EXTENDED_COMMUNITIES, all) => {
                    let all = all.as_chunks_mut().0.iter_mut().filter(|_| nlri.is_per_evi());
                    let mut redirects = all.filter_map(communities::esi_label_field);
                    redirects.try_for_each(|field| self.swap(field, labels))?;
                    value.extend(HAS_CROSSED);
                }
                (PMSI_TUNNEL, &mut [leaf_flags, INGRESS_REPLICATION, a, b, c, ..]) => {
                    let mut field = [a, b, c];
                    self.swap(&mut field, labels)?;
                    let endpoint = attribute::next_hop_bytes(self.next_hop);
                    value = [&[leaf_flags, INGRESS_REPLICATION][..], &field, &endpoint].concat();
                }
                (PMSI_TUNNEL, _) => return Err("its PMSI tunnel is not for ingress replication"),
                _ => {}
            }
            attribute::put(&mut rewritten, code, (flags, &value));
        }
        Ok(rewritten)
    }

    /// A field that holds no label stays as it is.
    fn swap(&mut self, field: &mut [u8; 3], labels: &mut Labels) -> Result<(), &'static str> {
        let [a, b, c] = *field;
        let Some(label) = mpls::in_field(u32::from_be_bytes([0, a, b, c])) else { return Ok(()) };
        let target = Target { next_hop: self.from, label, transport: self.transport };
        let ours =
            self.allocator.acquire(target, self.now).ok_or("this border has no label left")?;
        labels.push(ours);
        let [_, new @ ..] = (mpls::field(ours) | u32::from(c & 0xf)).to_be_bytes();
        *field = new;
        Ok(())
    }
}

/// Returns the form of MPLS that a route is for, or `None` if it is not to cross.
pub(super) fn transport_of(nlri: &Nlri, attributes: &[u8]) -> Option<Transport> {
    let find = |wanted| {
        attribute::each(attributes).find(|&(code, _)| code == wanted).map(|(_, raw)| raw.1)
    };
    let communities = find(EXTENDED_COMMUNITIES)?.as_chunks().0;
    let mut named = communities::encapsulations(communities).peekable();
    match named.peek() {
        _ if communities.contains(&HAS_CROSSED) => None,
        // A segment's routes have no label to swap, and may serve several transports.
        _ if nlri.is_of_segment() => Some(Transport::Mpls),
        _ if find(PREFIX_SID).is_some() => None,
        None => Some(Transport::Mpls),
        Some(_) => named.flatten().min().filter(|transport| transport.is_mpls()),
    }
}
