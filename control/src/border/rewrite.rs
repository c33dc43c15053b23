//! What a border changes in a route: the next hop, and each label that the next hop would read.
//!
//! All else passes as it is, AS_PATH and unknown attributes too. So does the ESI label of an A-D per
//! ES route, since it is under the flooding label and only the last PE reads it.

use std::{collections::HashMap, net::IpAddr, time::Instant};

use smallvec::SmallVec;

use super::allocator::{Allocator, Target};
use crate::{
    bgp::{
        LimitedLog,
        attribute::{self, EXTENDED_COMMUNITIES, PMSI_TUNNEL, PREFIX_SID},
        communities,
        opaque::{Key, Nlri},
    },
    encap::{Transport, mpls},
    proto::routes::Routes,
};

const INGRESS_REPLICATION: u8 = 6;

type Labels = SmallVec<[u32; 2]>;

/// Passes the routes of one side to the other.
pub(super) struct Crossing {
    /// Our address on the other side.
    next_hop: IpAddr,
    /// The routes that have been passed on, each with our labels in it.
    passed: HashMap<Key, Labels>,
    warnings: LimitedLog,
}

/// Hands out the labels of one route.
struct Swapper<'a> {
    allocator: &'a mut Allocator,
    from: IpAddr,
    transport: Transport,
    labels: Labels,
    now: Instant,
}

impl Swapper<'_> {
    /// A field that holds no label stays as it is.
    fn swap(&mut self, field: &mut [u8; 3]) -> Result<(), &'static str> {
        let [a, b, c] = *field;
        let Some(label) = mpls::in_field(u32::from_be_bytes([0, a, b, c])) else { return Ok(()) };
        let target = Target { next_hop: self.from, label, transport: self.transport };
        let ours =
            self.allocator.acquire(target, self.now).ok_or("this border has no label left")?;
        self.labels.push(ours);
        let [_, new @ ..] = (mpls::field(ours) | u32::from(c & 0xf)).to_be_bytes();
        *field = new;
        Ok(())
    }
}

impl Crossing {
    pub fn new(next_hop: IpAddr) -> Self {
        Self { next_hop, passed: HashMap::new(), warnings: LimitedLog::default() }
    }

    pub fn count(&self) -> usize {
        self.passed.len()
    }

    /// Adds what to send to the other side to `out`. A route that cannot cross is withdrawn there.
    pub fn pass(
        &mut self,
        group: &Routes,
        allocator: &mut Allocator,
        now: Instant,
        out: &mut Vec<Routes>,
    ) {
        let from = attribute::read_next_hop(&group.next_hop);
        let transport = mpls_transport(&group.attributes);
        let mut runs = Vec::<(Option<Vec<u8>>, Vec<u8>)>::new();
        for mut nlri in Nlri::read_all(&group.nlris).unwrap_or_default() {
            // A segment's routes have no label to swap, and may serve several transports.
            let transport = transport.or(nlri.is_of_segment().then_some(Transport::Mpls));
            let before = self.passed.remove(&nlri.key());
            let attributes = from.zip(transport).and_then(|(from, transport)| {
                let mut swapper =
                    Swapper { allocator, from, transport, labels: Labels::new(), now };
                match self.rewrite(&mut nlri, &group.attributes, &mut swapper) {
                    Ok(attributes) => {
                        self.passed.insert(nlri.key(), swapper.labels);
                        Some(attributes)
                    }
                    Err(why) => {
                        self.warnings
                            .warn(format_args!("a route from {from} does not cross: {why}"));
                        swapper.labels.into_iter().for_each(|label| allocator.release(label, now));
                        None
                    }
                }
            });
            before.iter().flatten().for_each(|&label| allocator.release(label, now));
            match runs.last_mut() {
                _ if attributes.is_none() && before.is_none() => {}
                Some((last, nlris)) if *last == attributes => nlris.extend(nlri.bytes()),
                _ => runs.push((attributes, nlri.bytes().into())),
            }
        }
        out.extend(runs.into_iter().map(|(attributes, nlris)| {
            Routes {
                nlris: nlris.into(),
                next_hop: attributes
                    .as_ref()
                    .map(|_| attribute::next_hop_bytes(self.next_hop))
                    .unwrap_or_default()
                    .into(),
                attributes: attributes.unwrap_or_default().into(),
                stale: false,
            }
        }));
    }

    /// Swaps the labels of an NLRI, and returns its new attributes.
    fn rewrite(
        &self,
        nlri: &mut Nlri,
        attributes: &[u8],
        swapper: &mut Swapper,
    ) -> Result<Vec<u8>, &'static str> {
        nlri.label_fields().iter_mut().try_for_each(|field| swapper.swap(field))?;
        let mut rewritten = Vec::with_capacity(attributes.len());
        for (code, (flags, value)) in attribute::each(attributes) {
            let mut value = value.to_vec();
            match (code, &mut value[..]) {
                (EXTENDED_COMMUNITIES, all) if nlri.is_per_evi() => {
                    let mut redirects =
                        all.as_chunks_mut().0.iter_mut().filter_map(communities::esi_label_field);
                    redirects.try_for_each(|field| swapper.swap(field))?;
                }
                (PMSI_TUNNEL, &mut [leaf_flags, INGRESS_REPLICATION, a, b, c, ..]) => {
                    let mut field = [a, b, c];
                    swapper.swap(&mut field)?;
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

    /// Forgets every route, because the sessions have ended.
    pub fn clear(&mut self, allocator: &mut Allocator, now: Instant) {
        self.passed
            .drain()
            .flat_map(|(_, labels)| labels)
            .for_each(|label| allocator.release(label, now));
    }
}

/// Returns `None` unless the routes with these attributes are for MPLS.
fn mpls_transport(attributes: &[u8]) -> Option<Transport> {
    let find = |wanted| {
        attribute::each(attributes).find(|&(code, _)| code == wanted).map(|(_, raw)| raw.1)
    };
    let communities = find(EXTENDED_COMMUNITIES).unwrap_or_default().as_chunks().0;
    let mut named = communities::encapsulations(communities).peekable();
    match named.peek() {
        _ if find(PREFIX_SID).is_some() => None,
        None => Some(Transport::Mpls),
        Some(_) => named.flatten().min().filter(|transport| transport.is_mpls()),
    }
}

/// Passes routes and then their withdrawals, which must leave no route and no label behind.
#[cfg(feature = "fuzzing")]
pub(crate) fn fuzz(nlris: &[u8], attributes: &[u8]) {
    let (mut allocator, now) = (Allocator::new(std::time::Duration::ZERO), Instant::now());
    let mut crossing = Crossing::new([192, 0, 2, 9].into());
    for next_hop in [vec![192, 0, 2, 1], Vec::new()] {
        let (nlris, attributes) = (nlris.to_vec().into(), attributes.to_vec().into());
        let group = Routes { nlris, next_hop: next_hop.into(), attributes, stale: false };
        crossing.pass(&group, &mut allocator, now, &mut Vec::new());
    }
    let (added, freed): (Vec<_>, Vec<_>) =
        allocator.take_changes(now).into_iter().partition(|change| change.1.is_some());
    assert_eq!((crossing.count(), added.len()), (0, freed.len()));
}
